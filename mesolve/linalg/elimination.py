"""Choose the elimination that suits a chain's structure."""

from mesolve._memory import require_memory
from mesolve.linalg.banded import BYTES_PER_ENTRY, BandedFactors, bandwidths
from mesolve.linalg.chain import Chain, Factors

_ALTERNATIVES = 'Use method="iterative", a smaller population, or bounds= to solve a smaller chain.'


def factorise(chain: Chain) -> Factors:
    """Factors of a chain in which every state can reach an exit."""
    lower, upper = bandwidths(chain)
    needed = BYTES_PER_ENTRY * chain.size * (lower + 1 + upper)
    require_memory(needed, f"Eliminating {chain.size:,} states", _ALTERNATIVES)
    return BandedFactors(chain)

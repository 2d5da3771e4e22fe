"""Choose the elimination that suits a chain's structure."""

from collections.abc import Callable
from dataclasses import dataclass

from mesolve._memory import require_memory
from mesolve.linalg.banded import BYTES_PER_ENTRY, BandedFactors, bandwidths
from mesolve.linalg.chain import Chain, Factors

Progress = Callable[[float], None]

_ALTERNATIVES = 'Use method="iterative", a smaller population, or bounds= to solve a smaller chain.'
_SECONDS_PER_BAND_UPDATE = 2.5e-9


@dataclass(slots=True)
class Plan:
    """How a chain will be eliminated ("banded" or "frontal"), its peak memory, and a rough time."""

    name: str
    states: int
    bytes: float
    seconds: float
    _eliminate: Callable[[Progress | None], Factors]

    def factorise(self, *, progress: Progress | None = None) -> Factors:
        """Eliminate, if memory allows. `progress` is told the fraction done, in the caller's thread."""
        require_memory(self.bytes, f"Eliminating {self.states:,} states", _ALTERNATIVES)
        factors = self._eliminate(progress)
        if progress is not None:
            progress(1.0)
        return factors


def analyse(chain: Chain) -> Plan:
    """The cheaper way to eliminate a chain, from its structure alone."""
    size = chain.size
    lower, upper = bandwidths(chain)
    seconds = _SECONDS_PER_BAND_UPDATE * size * (lower + 1) * (upper + 1)
    return Plan("banded", size, BYTES_PER_ENTRY * size * (lower + 1 + upper), seconds, lambda _: BandedFactors(chain))


def factorise(chain: Chain, *, progress: Progress | None = None) -> Factors:
    """Factors of a chain in which every state can reach an exit."""
    return analyse(chain).factorise(progress=progress)

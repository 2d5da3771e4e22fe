"""Choose the elimination that suits a chain's structure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from mesolve._errors import TooLargeError
from mesolve._memory import require_memory
from mesolve.linalg.acyclic import BlockFactors, Layers, acyclic_ends
from mesolve.linalg.banded import BYTES_PER_ENTRY, BandedFactors, bandwidths
from mesolve.linalg.chain import Chain, TriangularFactors

ProgressCallback = Callable[[float], None]

ALTERNATIVES = 'Use method="iterative", or bounds= to solve a smaller chain.'
_SECONDS_PER_UPDATE = 5e-9
# Below either of these, a search for a better order costs more than it could save.
_NARROW_BAND, _QUICK_SECONDS = 120, 2e-3
_ANALYSIS_BYTES_PER_JUMP, _ANALYSIS_BYTES_PER_STATE = 28, 200
_MOST_JUMPS = 2**31 - 1


@dataclass(slots=True)
class Plan:
    """How a chain will be eliminated ("banded", "frontal" or "triangular"), its peak memory, and a rough time."""

    name: str
    states: int
    bytes: float
    seconds: float
    _eliminate: Callable[[ProgressCallback | None], TriangularFactors]

    def factorise(self, *, progress: ProgressCallback | None = None) -> TriangularFactors:
        """Eliminate, if memory allows. `progress` is told the fraction done, in the caller's thread."""
        require_memory(self.bytes, f"Eliminating {self.states:,} states", ALTERNATIVES)
        factors = self._eliminate(progress)
        if progress is not None:
            progress(1.0)
        return factors


def analyse(chain: Chain, *, whole: bool = True) -> Plan:
    """The cheaper way to eliminate a chain, from its structure alone. Only a `whole` one may have acyclic ends."""
    lower, upper = bandwidths(chain)
    updates = (lower + 1) * (upper + 1)
    memory, seconds = BYTES_PER_ENTRY * chain.size * (lower + 1 + upper), _SECONDS_PER_UPDATE * chain.size * updates
    banded = Plan("banded", chain.size, memory, seconds, lambda _: BandedFactors(chain))
    if updates <= _NARROW_BAND or seconds <= _QUICK_SECONDS:
        return banded
    if whole and (layers := acyclic_ends(chain)):
        return _block_plan(chain, layers)
    frontal = _frontal_plan(chain)
    return frontal if frontal.seconds < banded.seconds else banded


def _block_plan(chain: Chain, layers: Layers) -> Plan:
    if not layers.core.any():
        return Plan("triangular", chain.size, 0.0, 0.0, lambda _: BlockFactors(chain, layers, None))
    core = analyse(chain.restricted(layers.core), whole=False)
    return replace(core, _eliminate=lambda progress: BlockFactors(chain, layers, core._eliminate(progress)))


def _frontal_plan(chain: Chain) -> Plan:
    jumps, purpose = chain.targets.size, f"Ordering {chain.size:,} states for elimination"
    if jumps > _MOST_JUMPS:
        raise TooLargeError(f"{purpose} is limited to {_MOST_JUMPS:,} jumps, not {jumps:,}. {ALTERNATIVES}")
    require_memory(_ANALYSIS_BYTES_PER_JUMP * jumps + _ANALYSIS_BYTES_PER_STATE * chain.size, purpose, ALTERNATIVES)
    # Imported here, so that one-species problems never pay for loading it.
    from mesolve.linalg.frontal.factors import FrontalFactors
    from mesolve.linalg.frontal.schedule import Schedule

    schedule = Schedule.of(chain)
    seconds = schedule.seconds / schedule.threads()
    return Plan("frontal", chain.size, schedule.peak_bytes(), seconds, partial(FrontalFactors, chain, schedule))


def factorise(chain: Chain, *, progress: ProgressCallback | None = None) -> TriangularFactors:
    """Factors of a chain in which every state can reach an exit."""
    return analyse(chain).factorise(progress=progress)

"""Find the stable state that the start falls to, follow its ways out to any further ones, and add up their rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.model.system import System
from mesolve.reference.wkb.several_species.exits import SLOW_ENVIRONMENT, ExitSearch, WayOut
from mesolve.reference.wkb.several_species.hamiltonian import Hamiltonian
from mesolve.reference.wkb.several_species.metastability import log_green, slowest_mode
from mesolve.reference.wkb.several_species.portrait import Destination, PhasePortrait, RestPoint
from mesolve.reference.wkb.several_species.rates import RateExpansion
from mesolve.reference.wkb.several_species.search import Guess, PathSearch
from mesolve.reference.wkb.several_species.targets import polyhedra

_MOST_BASINS = 16
# A way with no prefactor is ignored if a prefactor within a factor exp(2) of the others' moves the time by under 10%.
_UNKNOWN_PREFACTOR, _NEGLIGIBLE = 2.0, 0.1


@dataclass(eq=False)
class StableState:
    """A stable state, on the face of the species that are present there."""

    search: PathSearch
    ways: list[WayOut]

    @property
    def counts(self) -> Floats:
        return self.search.home.counts


@dataclass
class Metastability:
    """`main` is the basin whose lifetime sets the time. `reason` says why `log_time` is NaN."""

    regime: str
    portrait: PhasePortrait
    basins: list[StableState] = field(default_factory=list)
    main: int = 0
    log_time: float = math.nan
    action: float = math.nan
    reason: str | None = None


class EscapeAnalysis:
    """`guesses` holds the times and all the counts of paths to start the search from."""

    def __init__(self, system: System, guesses: Sequence[Guess] = ()) -> None:
        self._system, self._guesses = system, guesses
        rates, start = RateExpansion(system), system.start.astype(float)
        self._regions = polyhedra(rates)
        if not (system.propensities(system.start) != 0).any() or (self._regions and system.ended(system.start)[0]):
            raise SolveError(
                f"the process has already ended at the start state {system.state_text(system.start)}. "
                "Give other start counts, or another until."
            )
        rates = rates.restricted(rates.closure(rates.present & (system.start > 0)), start[rates.free])
        if not rates.free.size:
            raise SolveError("no reaction ever changes an abundant species, so there is nothing to approximate.")
        self.start: Floats = start[rates.free]
        hamiltonian = Hamiltonian(rates)
        _check_rates(rates, self.start)
        if not hamiltonian.switching_rate(self.start + 1) > 1e-12 * rates.leading(self.start[None] + 1).max():
            raise SolveError("wkb needs an environment that forgets its state, but this one can settle in two ways.")
        self.portrait = PhasePortrait(hamiltonian, start[None])
        self._portraits = {rates.present.tobytes(): self.portrait}

    def result(self) -> Metastability:
        fate = self.portrait.destination(self.start)
        if fate == "cycle":
            raise SolveError(
                "the mean field does not come to rest from the start. It has a limit cycle, or oscillations that "
                "hardly decay, and wkb needs a stable state. Use solve or simulate."
            )
        if (home := self._home(fate)) is None:
            reason = "the mean field has no stable state within reach of the start, so there is no barrier to cross"
            return Metastability("runaway" if fate == "runaway" else "no stable state", self.portrait, reason=reason)
        basins = [self._basin(self.portrait, home)]
        if not basins[0].ways:
            self._check_global_attraction(basins[0].search)
            reason = "no way leads out of the stable state" + f"; {SLOW_ENVIRONMENT}" * basins[0].search.switches_slowly
            return Metastability("stationary", self.portrait, basins, reason=reason)
        if self._can_end(basins[0]):
            for basin in basins:
                for way in basin.ways:
                    if isinstance(way.destination, RestPoint) and self._index(way.destination, basins) is None:
                        basins.append(self._basin(basin.search.portrait, way.destination))
                if len(basins) > _MOST_BASINS:
                    raise SolveError(f"wkb follows at most {_MOST_BASINS} stable states. Use solve or simulate.")
            targets = [[self._index(way.destination, basins) for way in basin.ways] for basin in basins]
            if any(-1 in row for row in targets):
                return self._combined(basins, targets)
        result = self._combined(basins[:1], [[-1] * len(basins[0].ways)])
        result.regime = "switching"
        return result

    def _has_ended(self, point: RestPoint) -> bool:
        rates = self.portrait.rates
        if any(region.seen_from(self._system.start.astype(float)).holds(point.counts) for region in self._regions):
            return True
        firing = rates.firing(point.present)
        return not self._regions and not rates.jumps[firing].any() and not any(firing[b.channel] for b in rates.bursts)

    def _home(self, fate: Destination) -> RestPoint | None:
        """Where the start falls to; or, if that is no lasting state, the nearest one."""
        lasting = [point for point in self.portrait.points if point.stable and not self._has_ended(point)]
        lasting = [point for point in lasting if point.present.any()]
        if isinstance(fate, RestPoint) and fate in lasting:
            return fate
        return min(lasting, key=lambda point: np.abs(np.sqrt(point.n) - np.sqrt(self.start)).sum(), default=None)

    def _can_end(self, basin: StableState) -> bool:
        """With no `until`, a process that can neither stop nor run away only switches."""
        ended = any(way.destination == "runaway" for way in basin.ways)
        return bool(self._regions) or ended or any(map(self._has_ended, self.portrait.points))

    def _index(self, destination: Destination | None, basins: list[StableState]) -> int | None:
        """The number of its basin; -1 for an end, and None if it is new."""
        if not isinstance(destination, RestPoint) or self._has_ended(destination):
            return -1
        same = (k for k, basin in enumerate(basins) if np.allclose(basin.counts, destination.counts, rtol=1e-6))
        return next(same, None)

    def _basin(self, portrait: PhasePortrait, point: RestPoint) -> StableState:
        if (point.present != portrait.rates.present).any():
            if (portrait.rates.closure(point.present) != point.present).any():
                raise SolveError(
                    f"at the stable state {self._system.state_text(point.counts.round(3))} a species has the count 0 "
                    "and yet can be made, so the law is not Gaussian there. Use solve or simulate."
                )
            if (key := point.present.tobytes()) not in self._portraits:
                face = Hamiltonian(portrait.rates.restricted(point.present, point.n))
                self._portraits[key] = PhasePortrait(face, np.array([other.counts for other in portrait.points]))
            portrait = self._portraits[key]
            point = min(portrait.points, key=lambda other: np.abs(other.counts - point.counts).max())
        if not point.n.size:
            raise SolveError(
                f"the process can come to rest at {self._system.state_text(point.counts.round(3))}, where until does "
                "not hold. Add that state to until."
            )
        rates = portrait.rates
        _check_rates(rates, point.n)
        search = PathSearch(portrait, point, [(times, counts[:, rates.free]) for times, counts in self._guesses])
        if not np.linalg.eigvalsh(np.nan_to_num(search.covariance / np.sqrt(np.outer(point.n, point.n))))[0] > 1e-12:
            raise SolveError("the reactions that fire at the stable state do not move the counts in every direction.")
        ways = ExitSearch(search, self._regions).ways()
        for way in ways:
            _check_rates(rates, way.path.at_shares(np.linspace(0, 0.99, 30)))
        return StableState(search, ways)

    def _check_global_attraction(self, search: PathSearch) -> None:
        """A basin can also be bounded by a cycle, which no search for fixed points finds."""
        home, generator = search.home.n[None], np.random.default_rng(0)
        for factors in np.exp(generator.normal(0, 1.5, (6, 1, home.size))):
            n = search.portrait.within(home, home * factors, 0.05)[0]
            if search.portrait.destination(n) in ("cycle", "runaway"):
                raise SolveError(
                    "the mean field has a limit cycle or a runaway beside its stable state, but wkb found no saddle "
                    "between them. Use solve or simulate."
                )

    def _combined(self, basins: list[StableState], targets: list[list[int | None]]) -> Metastability:
        ways = [way for basin in basins for way in basin.ways]
        sources = [k for k, basin in enumerate(basins) for _ in basin.ways]
        cells = (np.array(sources), np.array([k for row in targets for k in row], np.int64))
        actions, logs = np.array([(way.path.action, way.path.log_prefactor) for way in ways]).T

        def matrix(values: Floats, add: np.ufunc = np.logaddexp) -> Floats:
            rates = np.full((len(basins), len(basins) + 1), -math.inf)
            add.at(rates, cells, values)
            return rates

        depths = np.diag(log_green(matrix(-actions, np.maximum), np.maximum))
        if not np.isfinite(depths).all():
            raise SolveError(
                "the process can reach a stable state from which wkb finds no way to an end, so it gives no mean time. "
                "Add that state to until, or use first_passage for the chance of ending."
            )
        unknown = np.isnan(logs)
        typical = float(logs[~unknown][actions[~unknown].argmin()]) if not unknown.all() else 0.0

        def log_time(assumed: float | Floats) -> float:
            return slowest_mode(matrix(np.where(unknown, typical + assumed, logs) - actions))[0]

        main = int(np.argmax(depths >= depths.max() * (1 - 1e-7)))
        result = Metastability(self._regime(basins[main]), self.portrait, basins, main, action=float(depths[main]))
        slowest = log_time(-_UNKNOWN_PREFACTOR)
        # An end that the mean field does not reach, or an action that has not settled, is harmless only if unused.
        for k, way in enumerate(ways):
            stray = way.destination in ("cycle", "neutral") and len(targets) + bool(self._regions) > 1
            if stray or math.isinf(way.path.error):
                raised = (
                    np.where(unknown, typical - _UNKNOWN_PREFACTOR, logs) - actions + 4.0 * (np.arange(len(ways)) == k)
                )
                if slowest - slowest_mode(matrix(raised))[0] > _NEGLIGIBLE:
                    fault = "leads to no stable state and no end" if stray else "has an action that does not settle"
                    end = self._system.state_text(way.end.round(3))
                    raise SolveError(f"the way out through {end} {fault}. Use solve or simulate.")
        if slowest - log_time(_UNKNOWN_PREFACTOR) > _NEGLIGIBLE:
            effects = [log_time(_UNKNOWN_PREFACTOR * (2 * (np.arange(len(ways)) == k) - 1)) for k in range(len(ways))]
            result.reason = ways[int(np.argmin(np.where(unknown, effects, math.inf)))].path.reason
        else:
            without = log_time(-math.inf)
            result.log_time = without if without - slowest < _NEGLIGIBLE else slowest
        return result

    def _regime(self, basin: StableState) -> str:
        way = basin.ways[0]
        if way.kind != "saddle":
            return "extinction"
        return "runaway over a barrier" if way.destination == "runaway" else "extinction over a barrier"


def _check_rates(rates: RateExpansion, n: Floats) -> None:
    """Refuse a rate that is negative or undefined at the states nearest to n."""
    system, whole = rates.system, np.round(np.atleast_2d(n))
    states = (rates.offsets[:, None] + whole @ rates.slopes).reshape(-1, len(system.species))
    states = states[(states >= 0).all(axis=1) & (states == np.round(states)).all(axis=1)]
    values = system.propensities(states)
    if (bad := np.argwhere(~np.isfinite(values) | (values < 0))).size:
        raise system.rate_error(int(bad[0, 1]), states[bad[0, 0]])

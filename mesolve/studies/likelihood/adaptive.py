"""Small probabilities from the time loop of `evolve`: for rates that vary in time, stiff schemes and large counts.

Its error is absolute. Here it may leak only a small share of the least probability that is wanted, and its steps are
judged in a norm that weighs the watched states by one over their probability, which makes their error relative.
"""

from collections.abc import Callable

import numpy as np

from mesolve._kernels import Floats, Ints
from mesolve._progress import Progress
from mesolve._time_limit import allowed_seconds
from mesolve.model.system import System
from mesolve.solvers.evolution.projection import AdaptiveProjection
from mesolve.solvers.evolution.rates import ConstantRates, TimeDependentRates
from mesolve.solvers.evolution.recorder import Recorder
from mesolve.solvers.evolution.terms import split_rates
from mesolve.solvers.evolution.time_loop import TimeLoop
from mesolve.solvers.options import checked_max_states, walls_of
from mesolve.space.window import Window, WindowBuilder
from mesolve.studies.likelihood.segments import Segment, Visit, row_ranks, started_at

# A smaller probability counts as 0.
LEAST_PROBABILITY = 1e-250
_ATOL, _FIRST_FLOOR = 1e-9, 1e-8
# Gives each state of a window the number of its watched set, or -1.
Watch = Callable[[Window], Ints]
# Told of the law at each time: its number, the window, the law, and the labels. Returns the least probability wanted.
Look = Callable[[int, Window, Floats, Ints], float]


class _WatchfulProjection(AdaptiveProjection):
    def __init__(self, builder: WindowBuilder, times: Floats, floor: float, watch: Watch) -> None:
        super().__init__(builder, times, _ATOL, 1e-13 * floor, for_reports=False)
        self._floor, self._watch = floor, watch

    def lay(self, states: Ints, masses: Floats, now: float, probe: float) -> None:
        super().lay(states, masses, now, probe)
        self.labels = self._watch(self.window)

    def weigh(self) -> Floats:
        masses = np.bincount(self.labels + 1, self.law[:-1])
        masses[0] = 1.0
        return np.asarray(super().weigh() + np.append(3 / np.maximum(masses, self._floor)[self.labels + 1], 0.0))


class _Observer(Recorder):
    def __init__(self, projection: _WatchfulProjection, times: Floats, look: Look, passage: bool) -> None:
        super().__init__(projection.builder.system, times, _ATOL, None, passage=passage)
        self._projection, self._look, self.least = projection, look, 1.0

    def add(self, states: Ints, values: Floats, law: Floats, error: float) -> None:
        self.least = min(self.least, self._look(self.count, self._projection.window, law[:-1], self._projection.labels))
        super().add(states, values, law, error)


def follow(
    system: System,
    origin: tuple[Ints, Floats, float],
    times: Floats,
    watch: Watch,
    look: Look,
    *,
    passage: bool = False,
    walls: Ints | None = None,
) -> Recorder:
    """Carry the states and masses of `origin` from its time to `times`, again until what is wanted is resolved."""
    timed, network = split_rates(system) if system.structure.time_dependent else ([], system.network)
    walls, floor = walls_of(system, None) if walls is None else walls, _FIRST_FLOOR
    absorbing = passage or system.structure.document.until is not None
    while True:
        builder = WindowBuilder(system, network, walls, absorbing=absorbing, max_states=checked_max_states(None))
        projection = _WatchfulProjection(builder, times, floor, watch)
        rates = TimeDependentRates(projection, timed) if timed else ConstantRates(projection)
        observer = _Observer(projection, times, look, passage)
        TimeLoop(rates, observer, allowed_seconds()).run(origin[0], origin[1], Progress(), origin[2])
        if observer.least >= floor or floor <= LEAST_PROBABILITY:
            return observer
        floor = max(observer.least / 1e3 if observer.least else min(floor**2, 1e-40), LEAST_PROBABILITY)


def log_probabilities(
    system: System, observed: list[int], segments: list[Segment], targets: Ints, visit: Visit | None
) -> Floats:
    """For the rows of these segments, in their order."""
    logs: list[Floats] = []
    states, masses = system.start[np.newaxis], np.ones(1)
    for segment in segments:
        if segment.start is not None:
            system, states, masses = started_at(system, segment.start), segment.start[np.newaxis], np.ones(1)
        watcher = _CountWatcher(observed, segment, targets, visit)
        follow(system, (states, masses, segment.begin), segment.times, watcher.watch, watcher.look)
        states, masses = watcher.given or (states, masses)
        logs += [np.log(p, out=np.full(p.size, -np.inf), where=p >= LEAST_PROBABILITY) for p in watcher.sums.values()]
    return np.concatenate(logs)


class _CountWatcher:
    """Watches the states that match a segment's targets. `given` is the law given its last row."""

    def __init__(self, observed: list[int], segment: Segment, targets: Ints, visit: Visit | None) -> None:
        self._observed, self._segment, self._visit = observed, segment, visit
        wanted = targets[np.concatenate(segment.rows)]
        self._distinct, cells = np.unique(wanted, axis=0, return_inverse=True)
        self._cells = np.split(cells.ravel(), np.cumsum([rows.size for rows in segment.rows])[:-1])
        self.sums: dict[int, Floats] = {}
        self.given: tuple[Ints, Floats] | None = None

    def watch(self, window: Window) -> Ints:
        ranks = row_ranks(np.concatenate([self._distinct, window.states[:, self._observed]]))
        labels = np.full(ranks.size, -1)
        labels[ranks[: len(self._distinct)]] = np.arange(len(self._distinct))
        return labels[ranks[len(self._distinct) :]]

    def look(self, k: int, window: Window, law: Floats, labels: Ints) -> float:
        self.sums[k] = sums = np.bincount(labels + 1, law, len(self._distinct) + 1)[self._cells[k] + 1].astype(
            np.float64
        )
        matches = (labels == self._cells[k][-1]) & (law > 0)
        self.given = (window.states[matches], law[matches] / sums[-1]) if sums[-1] else None
        if self._visit is not None:
            self._visit(self._segment.rows[k], window.states, law)
        return float(sums.min()) if self._segment.times[k] > self._segment.begin else 1.0

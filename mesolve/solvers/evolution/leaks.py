"""Estimate what the probability that leaks from a window could do to the moments.

A lost mass m starts where its jump lands and follows dx/dt = sum of change_r rate_r(x). It adds m (x - mean)^2 to a
variance, which matters however small m is if x grows without limit.
"""

import math

import numpy as np

from mesolve._errors import SolveError, TooLargeError
from mesolve._kernels import Floats, Ints, inlined, kernel
from mesolve.linalg.propagation.generator import ROUNDING
from mesolve.model.flow import MeanJumps, mean_rate
from mesolve.model.limits import MAX_COUNT
from mesolve.model.meanfield import mean_jumps
from mesolve.model.program import STACK_SIZE, Network, run
from mesolve.space.window import Window, WindowBuilder

# The lost probability may change a variance by this many times atol, relative to the variance or to 1.
MOMENT_SLACK = 100.0
_MOST_TIMES, _MOST_STEPS, _STEP = 64, 2000, 0.1
# No window can follow a law over more jumps than this. A law narrower than the second must take them one by one.
_FARTHEST, _BROAD = 1e9, 3e4
# One species makes this many jumps in a few seconds.
_QUICK = 2e5


class LeakEstimate:
    """Keeps each lost mass, and its counts at some of the requested times (NaN where unknown).

    Paths keep within `span`, a span of time that holds no reset and no pulse that their long steps could miss.
    """

    def __init__(self, builder: WindowBuilder, times: Floats, atol: float, follows_all: bool) -> None:
        self._builder, self._allowed = builder, MOMENT_SLACK * atol
        self._least_mass = 0.0 if follows_all else self._allowed / float(MAX_COUNT) ** 2
        # No wall can lie below the start.
        self._smaller = "a smaller population" if builder.system.start.max() > 1000 else "bounds= for a smaller chain"
        self.advice = f"Ask for earlier times or {self._smaller}, or sample runs with simulate."
        self.rows = np.unique(np.linspace(times.size - 1, 0, min(times.size, _MOST_TIMES)).astype(np.int64))
        self._times, self._jumps = times[self.rows], mean_jumps(builder.system, typical=True)
        stops = [reset.trigger for reset in builder.system.structure.resets]
        self._stops = np.array(stops + [len(builder.system.changes)] * builder.absorbing, np.int64)
        self.span = (0.0, float(times[-1]))
        self.sent: list[tuple[float, Floats]] = []

    def send(self, window: Window, fluxes: Floats, lost: float, time: float) -> None:
        """Share `lost` among the reactions by the `fluxes` of the window's leaks, and follow each one's largest."""
        if not (total := fluxes.sum()) > 0:
            return
        reactions = window.reactions[window.leaks]
        for r, share in enumerate((np.bincount(reactions, fluxes) / total).tolist()):
            if lost * share > self._least_mass:
                landing = self._landing(window, int(np.argmax(fluxes * (reactions == r))))
                self.sent.append((lost * share, self.path(landing, time)))

    def foresee(self, window: Window, law: Floats, leak: float, time: float) -> None:
        """Give up at once if the law, whose entries above `leak` must be kept, will outgrow any window."""
        builder, held = self._builder, window.states[law[:-1] >= min(leak, law.max())].astype(np.float64)
        centre = window.states[law[:-1].argmax()].astype(np.float64)
        bulk, steps = self.path(centre, time), np.maximum(np.abs(self._jumps.steps).max(axis=0), 1)
        edges = [self.path(edge, time) for edge in held[held[:, builder.free].argmax(axis=0)]]
        travel, spread = (np.fmax.reduce(np.abs(x - bulk) / steps, axis=None, initial=0) for x in (centre, edges))
        rounding = 0.0 if spread > _BROAD else travel * ROUNDING / 8
        if travel > _FARTHEST or rounding * MOMENT_SLACK > self._allowed:
            raise self._too_far(centre, steps, time, travel)
        edge = window.states[np.flatnonzero(law > 1e4 * leak)[-1:]]
        if spread > builder.max_states or self._diffuses_away(edge, steps, time):
            raise TooLargeError(
                f"the counts spread over more than max_states={builder.max_states:,} states by t={self._times[-1]:g}. "
                f"{self.advice}"
            )

    def _too_far(self, centre: Floats, steps: Floats, time: float, travel: float) -> TooLargeError:
        """A larger atol and the simulator are advised only for a journey that they can make."""
        builder, end = self._builder, float(self._times[-1])
        times = np.geomspace(max(time, 1e-30 * end), end, 400)
        walls = builder.walls.astype(np.float64)
        path = _follow(builder.system.network, self._jumps, self._stops, walls, centre.copy(), time, times)[0]
        is_far = (np.abs(path - centre) / steps).max(axis=1) > min(_QUICK, travel / 10)
        earlier = f"times up to about {times[is_far.argmax()]:.1g}" if is_far.any() else "earlier times"
        advice = f"Ask for {earlier} or {self._smaller}"
        if travel <= _FARTHEST:
            atol = 10.0 ** math.ceil(math.log10(travel * ROUNDING / 4))
            advice += f", or sample runs with simulate. With atol={atol:g} it can be followed, but may take hours"
        return TooLargeError(
            f"a count makes about {travel:.0e} jumps in one direction by t={end:g}, too far to follow its "
            f"distribution. {advice}."
        )

    def _diffuses_away(self, edge: Ints, steps: Floats, time: float) -> bool:
        """Whether a lone species has no barrier from `edge` up to the most states allowed, and time to get there."""
        builder, system = self._builder, self._builder.system
        structure = system.structure
        if len(system.species) > 1 or system.draws or structure.resets or structure.time_dependent or not edge.size:
            return False
        counts = np.geomspace(edge[0, 0] + 1, edge[0, 0] + 1 + builder.max_states * steps[0], 200).round()
        if counts[-1] > builder.walls[0] or (builder.absorbing and system.ended(counts).any()):
            return False
        with np.errstate(all="ignore"):
            rates, jumps = system.propensities(counts[1:]), system.changes[:, 0]
            drift, noise, widths = rates @ jumps, rates @ jumps**2, np.diff(counts)
            action = (2 * np.abs(drift) / noise * widths).sum()
            return bool(action < 2 and (2 * (counts[1:] - counts[0]) / noise * widths).sum() < self._times[-1] - time)

    def excess(self, moments: Floats) -> float:
        """The most that the lost masses add to any variance, as a multiple of what is allowed."""
        count = len(self._builder.system.species)
        means, variances = moments[self.rows, 0, :count], moments[self.rows, 1, :count]
        added = sum(mass * np.fmax((path - means) ** 2, 0.0) for mass, path in self.sent)
        return float((added / np.maximum(variances, 1.0)).max() / self._allowed)

    def _landing(self, window: Window, leak: int) -> Floats:
        jump = window.leaks[leak]
        return np.asarray(window.states[window.generator.sources[jump]] + self._jumps.steps[window.reactions[jump]])

    def path(self, state: Floats, time: float) -> Floats:
        system, walls = self._builder.system, self._builder.walls.astype(np.float64)
        if self._builder.absorbing and system.ended(state)[0]:
            return np.where(self._times[:, np.newaxis] >= time, state, np.nan)
        seen = int(np.searchsorted(self._times, self.span[1], "right"))
        times, time = np.append(self._times[:seen], self.span[1]), max(time, self.span[0])
        path, escape = _follow(system.network, self._jumps, self._stops, walls, state.copy(), time, times)
        if escape < math.inf:
            raise SolveError(
                f"the population can explode or run away: from {system.state_text(state.round())}, which it can "
                f"reach, it passes {MAX_COUNT:.0e} by about t={escape:.3g}, so its moments are out of reach. "
                "Ask for earlier times, stop the process with until=, or use bounds= to solve a finite chain."
            )
        return np.concatenate([path[:seen], np.full((self._times.size - seen, state.size), np.nan)])


@inlined
def _drift(network: Network, jumps: MeanJumps, state: Floats, time: float, stack: Floats, drift: Floats) -> float:
    """Fill `drift`, and return the fastest relative change."""
    drift[:] = 0.0
    for r in range(len(jumps.steps)):
        rate = mean_rate(network, r, state, time, stack)
        for s in range(state.size if 0.0 < rate < math.inf else 0):
            drift[s] += rate * (jumps.steps[r, s] - jumps.losses[r, s] * state[s])
    speed = 0.0
    for s in range(state.size):
        speed = max(speed, abs(drift[s]) / (state[s] + 1.0))
    return speed


@kernel
def _follow(
    network: Network, jumps: MeanJumps, stops: Ints, walls: Floats, state: Floats, time: float, times: Floats
) -> tuple[Floats, float]:
    """Heun's method, coarsely. Returns the counts at `times`, and when they passed the limit on counts, if ever.

    It gives up where a condition of `stops` changes, and after a fixed number of steps.
    """
    path, stack = np.full((times.size, state.size), np.nan), np.empty(STACK_SIZE)
    drifts, trial, held = np.empty((2, state.size)), np.empty(state.size), np.empty(stops.size)
    row, step, left = 0, math.inf, times[-1] - time
    for attempt in range(_MOST_STEPS):
        while row < times.size and times[row] <= time:
            for s in range(state.size if attempt or times[row] == time else 0):
                path[row, s] = state[s]
            row += 1
        for k in range(stops.size):
            holds = run(network.program, stops[k], state, time, stack)
            if attempt and holds != held[k]:
                return path, math.inf
            held[k] = holds
        if row == times.size:
            break
        speed = _drift(network, jumps, state, time, stack, drifts[0])
        step = min(2.0 * step, _STEP / speed, times[row] - time, left / 50.0)
        for s in range(state.size):
            trial[s] = min(max(state[s] + step * drifts[0, s], 0.0), walls[s])
        if _drift(network, jumps, trial, time + step, stack, drifts[1]) * step > 2.0 * _STEP:
            step /= 8.0
            continue
        time = times[row] if step == times[row] - time else time + step
        for s in range(state.size):
            state[s] = min(max(state[s] + step * (drifts[0, s] + drifts[1, s]) / 2.0, 0.0), walls[s])
            if state[s] > MAX_COUNT:
                return path, time
    return path, math.inf

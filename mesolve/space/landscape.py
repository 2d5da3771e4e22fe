"""Survey a scheme with several free species, far beyond any cut.

Probes are made by leaps: one reaction fired any number of times in a row. So they keep to what the
start can reach. From each probe the mean-field flow is followed, until it settles or runs away.
"""

import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, kernel, leaf
from mesolve.model.program import STACK_SIZE, Network, has_ended, propensity
from mesolve.space.drift import Moves, moves_of
from mesolve.space.rays import landmarks
from mesolve.space.request import Request

# The longest leap of each walk. Each keeps to its own scale, so that small counts are probed as densely as large ones.
_SCALES = np.concatenate([np.geomspace(2, 1e9, 48), np.geomspace(1e12, 1e48, 8)])
_LEAPS = 12
_SWITCH_CEILING, _SLOW = 2, 0.1
_PROBES_FOLLOWED, _FLOW_STEPS, _LARGEST_CHANGE, _ESCAPED = 160, 1500, 0.2, 1e30
_SETTLED, _ENDED, _RAN_AWAY, _UNKNOWN = range(4)


@dataclass(frozen=True)
class Landscape:
    """Rows are states, with counts that need not be whole.

    `modes` are the fixed points that attract some probe. `sinks` are those inside the target, where the
    likeliest routes to it end. `path` is the flow from the start.
    """

    modes: Floats
    sinks: Floats
    path: Floats
    probes: Floats
    runaway: bool


def survey(request: Request) -> Landscape:
    system = request.system
    flows = _Flows(request)
    start = system.start.astype(np.float64)
    generator = np.random.default_rng(0)
    leaps = _LEAPS + 2 * len(system.species)
    draws = generator.random((_SCALES.size, leaps, 3))
    marks = np.append(landmarks(system), 0.0)
    probes = _leap(system.network, flows.moves, start, flows.walls, request.absorbing, marks, draws)
    probes = np.unique(np.concatenate([start[np.newaxis], probes]), axis=0)
    ended = system.ended(probes) & request.absorbing
    living = generator.permutation(probes[~ended])[:_PROBES_FOLLOWED]
    seeds = request.covered_starts
    if seeds is not None and len(seeds):
        living = np.concatenate([living, seeds[generator.integers(len(seeds), size=16)]])
    ends, outcomes, path = flows.follow(np.concatenate([living, start[np.newaxis]]), request.absorbing)
    sinks, settled, _ = flows.follow(np.concatenate([ends[outcomes == _ENDED][:24], probes[ended][:24]]), False)
    return Landscape(
        modes=np.concatenate([flows.isolated(ends[outcomes == _SETTLED]), _modes_of_slow_switches(request, living)]),
        sinks=flows.isolated(sinks[settled == _SETTLED]),
        path=path,
        probes=probes,
        runaway=bool((outcomes == _RAN_AWAY).any()),
    )


def _modes_of_slow_switches(request: Request, probes: Floats) -> Floats:
    """Where the other species settle while a gene stays on or off, if it stays so for long enough."""
    system, free = request.system, request.system.conservation.free
    frozen = np.array([system.conservation.ceiling(system.start, s) <= _SWITCH_CEILING for s in free.tolist()])
    if frozen.all() or not frozen.any():
        return probes[:0]
    flows = _Flows(request, frozen)
    ends, outcomes, _ = flows.follow(probes, request.absorbing)
    modes = flows.isolated(ends[outcomes == _SETTLED])
    rates, changes = system.propensities(modes), np.abs(system.changes[:, free])
    turnover = (rates @ changes[:, ~frozen] / (modes[:, free[~frozen]] + 1)).max(axis=1)
    return modes.compress(rates @ changes[:, frozen].any(axis=1) < _SLOW * turnover, axis=0)


class _Flows:
    """`frozen` marks free species that are held at their counts."""

    def __init__(self, request: Request, frozen: Bools | None = None) -> None:
        self._system = system = request.system
        self._moving = np.ones(system.conservation.free.size, np.bool_) if frozen is None else ~frozen
        self.moves, self.walls = moves_of(request.system), request.walls.astype(np.float64)
        self.walls[self.walls > 1e18] = math.inf
        self.moves.steps[:, system.conservation.free[~self._moving]] = 0.0
        # Fractions of a gene that is either on or off could otherwise react with each other.
        self.moves.steps[~system.conservation.allows(system.start, system.reactants)] = 0.0

    def follow(self, starts: Floats, absorbing: bool) -> tuple[Floats, Ints, Floats]:
        """Where each flow ends, how it ends, and the path of the last."""
        system, conservation = self._system, self._system.conservation
        ends, outcomes = starts.copy(), np.empty(len(starts), np.int64)
        path, steps = np.empty((_FLOW_STEPS, starts.shape[1])), 0
        for k, state in enumerate(ends):
            outcomes[k], steps = _flow(
                system.network, self.moves, conservation.free, conservation.slopes, self.walls, absorbing, state, path
            )
        return ends, outcomes, path[:steps]

    def isolated(self, points: Floats) -> Floats:
        """The distinct points that the flow comes back to after a nudge: not those on a line of fixed points."""
        distinct = np.empty((0, points.shape[1]))
        for point in points:
            if not _near(distinct, point).any():
                distinct = np.concatenate([distinct, point[np.newaxis]])
        conservation = self._system.conservation
        shrink = 1 - 0.03 * np.linspace(0.5, 1, conservation.free.size) * self._moving
        nudged = conservation.complete(distinct[:, conservation.free] * shrink, self._system.start)
        return distinct.compress(_near(self.follow(nudged, False)[0], distinct), axis=0)


def _near(points: Floats, others: Floats) -> Bools:
    return np.asarray((np.abs(points - others) <= 0.05 + 2e-3 * np.abs(others)).all(axis=1))


@leaf
def _rate(network: Network, r: int, state: Floats, stack: Floats) -> float:
    return propensity(network, r, state, 0.0, stack)


@leaf
def _can_leap(
    network: Network,
    r: int,
    step: Floats,
    times: float,
    state: Floats,
    walls: Floats,
    absorbing: bool,
    work: Floats,
    stack: Floats,
) -> bool:
    """Whether reaction r can fire for the last of so many times."""
    for s in range(state.size):
        work[s] = state[s] + (times - 1) * step[s]
        if not 0.0 <= work[s] + step[s] <= walls[s]:
            return False
    if times > 1 and absorbing and has_ended(network, work, 0.0, stack):
        return False
    return 0.0 < _rate(network, r, work, stack) < 1e304


@kernel
def _leap(
    network: Network, moves: Moves, start: Floats, walls: Floats, absorbing: bool, marks: Floats, draws: Floats
) -> Floats:
    """Each walk's states. A leap that is too long is shortened to the last state from which it can fire."""
    walks, leaps, _ = draws.shape
    probes = np.empty((walks * leaps, start.size))
    work, step, stack = np.empty(start.size), np.empty(start.size), np.empty(STACK_SIZE)
    reactions = network.mass_action.size
    for walk in range(walks):
        state = start.copy()
        for leap in range(leaps):
            for attempt in range(reactions):
                r = (int(draws[walk, leap, 0] * reactions) + attempt) % reactions
                for s in range(start.size):
                    step[s] = np.ceil(moves.steps[r, s]) - (moves.losses[r, s] > 0.0 and state[s] > 0.0)
                if _can_leap(network, r, step, 1.0, state, walls, absorbing, work, stack):
                    break
            else:
                probes[walk * leaps + leap] = state
                continue
            wanted = _SCALES[walk] ** math.sqrt(draws[walk, leap, 1])
            if draws[walk, leap, 2] < 0.2:
                wanted = marks[int(draws[walk, leap, 1] * marks.size)]
            low, high = 1.0, max(np.floor(wanted), 1.0) + 1.0
            while high - low > max(1.0, 1e-15 * high):
                middle = np.floor((low + high) / 2)
                if _can_leap(network, r, step, middle, state, walls, absorbing, work, stack):
                    low = middle
                else:
                    high = middle
            for s in range(start.size):
                state[s] += low * step[s]
                probes[walk * leaps + leap, s] = state[s]
            if absorbing and has_ended(network, state, 0.0, stack):
                state = start.copy()
    return probes


@leaf
def _drift(
    network: Network, moves: Moves, free: Ints, state: Floats, drift: Floats, gross: Floats, stack: Floats
) -> float:
    """The net and gross flux of each free species. Returns the sum of the rates, or NaN if one is negative."""
    total = 0.0
    for j in range(free.size):
        drift[j] = gross[j] = 0.0
    for r in range(network.mass_action.size):
        rate = _rate(network, r, state, stack)
        total += rate if rate >= 0.0 else math.nan
        for j in range(free.size):
            flux = rate * (moves.steps[r, free[j]] - moves.losses[r, free[j]] * state[free[j]])
            drift[j] += flux
            gross[j] += abs(flux)
    return total


@leaf
def _solve_in_place(matrix: Floats, vector: Floats) -> None:
    """Gaussian elimination with row pivoting; a singular matrix leaves inf or NaN."""
    size = vector.size
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        vector[k], vector[pivot] = vector[pivot], vector[k]
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for i in range(size):
            if i != k and matrix[i, k] != 0.0:
                factor = matrix[i, k] / matrix[k, k]
                vector[i] -= factor * vector[k]
                for j in range(k, size):
                    matrix[i, j] -= factor * matrix[k, j]
    for k in range(size):
        vector[k] /= matrix[k, k]


@kernel
def _flow(
    network: Network,
    moves: Moves,
    free: Ints,
    slopes: Floats,
    walls: Floats,
    absorbing: bool,
    state: Floats,
    path: Floats,
) -> tuple[int, int]:
    """Move `state` along the flow by linearly implicit Euler steps, which stiffness does not slow."""
    size, species = slopes.shape
    drift, gross, other, change = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    jacobian, matrix = np.empty((size, size)), np.empty((size, size))
    work, stack = np.empty(species), np.empty(STACK_SIZE)
    duration, escaped = 0.0, max(_ESCAPED, 1e15 * state.max())
    for taken in range(len(path)):
        for s in range(species):
            path[taken, s], work[s] = state[s], np.rint(state[s])
            if state[s] > escaped:
                return _RAN_AWAY, taken + 1
        if absorbing and has_ended(network, work, 0.0, stack):
            return _ENDED, taken + 1
        total = _drift(network, moves, free, state, drift, gross, stack)
        if not total < math.inf:
            # A rate may overflow at a far probe, and yet pull the counts down.
            has_grown = state.max() > 1.1 * path[0].max()
            return _RAN_AWAY if total == math.inf and has_grown else _UNKNOWN, taken + 1
        pace = 0.0
        for j in range(size):
            count = state[free[j]]
            for s in range(species):
                work[s] = state[s] + 1e-6 * (count + 1e-3) * slopes[j, s]
            _drift(network, moves, free, work, other, change, stack)
            for i in range(size):
                slope = (other[i] - drift[i]) / (1e-6 * (count + 1e-3))
                jacobian[i, j] = slope if math.isfinite(slope) else 0.0
        for j in range(size):
            held = state[free[j]] < 1e-6 if drift[j] < 0.0 else state[free[j]] >= walls[free[j]]
            if held or abs(drift[j]) <= 1e-11 * gross[j]:
                drift[j] = 0.0
            for i in range(size * held):
                jacobian[j, i] = 0.0
            # A species that has died away must stop feeding the others.
            if held and 0.0 < state[free[j]] < 1e-6:
                state[free[j]] = 0.0
            pace = max(pace, abs(drift[j]) / (state[free[j]] + 1.0))
        if pace == 0.0:
            return _SETTLED, taken + 1
        duration = duration or _LARGEST_CHANGE / pace
        largest = math.inf
        for _ in range(200):
            for i in range(size):
                change[i] = duration * drift[i]
                for j in range(size):
                    matrix[i, j] = (i == j) - duration * jacobian[i, j]
            _solve_in_place(matrix, change)
            largest, growth = 0.0, 0.0
            for s in range(species):
                work[s] = state[s]
                for j in range(size):
                    work[s] += change[j] * slopes[j, s]
                relative = abs(work[s] - state[s]) / (abs(state[s]) + 1.0)
                largest = max(largest, relative) if work[s] >= min(state[s], 0.0) - 1e-7 else math.inf
            # A step longer than the time scale of a growing species would run against its growth.
            for j in range(size):
                growth = max(growth, duration * jacobian[j, j]) if drift[j] * change[j] < 0.0 else growth
            if largest <= _LARGEST_CHANGE and growth < 1.0:
                break
            duration /= 2
        else:
            return _UNKNOWN, taken + 1
        for s in range(species):
            state[s] = min(max(work[s], 0.0), walls[s])
        duration *= 1.0 if largest > _LARGEST_CHANGE / 2 else 2.0
    # A flow that chatters about a step in a rate never settles, but it does stop moving.
    for s in range(species):
        if abs(state[s] - path[len(path) // 2, s]) > 0.25 * (state[s] + 1.0):
            return _UNKNOWN, len(path)
    return _SETTLED, len(path)

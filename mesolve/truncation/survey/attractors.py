"""Find the attractors of a scheme with several free species, far beyond any cut.

Probes are made by leaps: one reaction fired any number of times in a row. So they keep to what the
start can reach. From each probe the mean-field flow is followed, until it settles or runs away.
"""

import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, kernel, leaf
from mesolve.model.flow import ENDED, RAN_AWAY, SETTLED, MeanJumps
from mesolve.model.meanfield import MeanField
from mesolve.model.program import STACK_SIZE, Network, has_ended, propensity
from mesolve.space.request import Request
from mesolve.truncation.constants import PROBE_SCALES, PROBES_FOLLOWED
from mesolve.truncation.survey.drift import can_escape
from mesolve.truncation.survey.rays import RAY, breakpoints, with_crossings

_LEAPS = 12
_SWITCH_CEILING, _SLOW = 2, 0.1
_MOST_ESCAPES = 16


@dataclass(frozen=True)
class Attractors:
    """Rows are states, with counts that need not be whole.

    `modes` are the fixed points that attract some probe. `sinks` are those inside the target, where the
    likeliest routes to it end. `path` is the flow from the start.
    """

    modes: Floats
    sinks: Floats
    path: Floats
    probes: Floats
    runaway: bool


def find_attractors(request: Request, walls: Floats | None = None) -> Attractors:
    """`walls` replace the user's bounds."""
    system, start = request.system, request.system.start.astype(np.float64)
    field = MeanField(system, typical=True, walls=request.walls if walls is None else walls)
    generator = np.random.default_rng(0)
    draws = generator.random((PROBE_SCALES.size, _LEAPS + 2 * len(system.species), 3))
    marks = np.append(breakpoints(system), 0.0)
    probes = _leap(system.network, field.jumps, start, field.walls, request.absorbing, marks, draws)
    probes = np.unique(np.concatenate([start[np.newaxis], probes]), axis=0)
    ended = system.ended(probes) & request.absorbing
    living = generator.permutation(probes[~ended])[:PROBES_FOLLOWED]
    seeds = request.covered_starts
    if seeds is not None and len(seeds):
        living = np.concatenate([living, seeds[generator.integers(len(seeds), size=16)]])
    ends, outcomes, path = field.flow(np.concatenate([living, start[np.newaxis]]), request.absorbing)
    escapes = ends[outcomes == RAN_AWAY]
    if len(escapes) and walls is None and ((barriers := _barriers(request, probes)) < field.walls).any():
        return find_attractors(request, np.minimum(barriers, field.walls))
    kinds = np.unique(np.rint(np.log2(np.minimum(escapes, 1e3) + 1)), axis=0, return_index=True)[1]
    sinks, settled, _ = field.flow(np.concatenate([ends[outcomes == ENDED][:24], probes[ended][:24]]))
    return Attractors(
        modes=np.concatenate([_isolated(field, ends[outcomes == SETTLED]), _modes_of_slow_switches(request, living)]),
        sinks=_isolated(field, sinks[settled == SETTLED]),
        path=path,
        probes=probes,
        runaway=kinds.size > _MOST_ESCAPES or any(can_escape(request, state) for state in escapes[kinds]),
    )


def _barriers(request: Request, probes: Floats) -> Floats:
    """By species: a count that it cannot step over, and at which the process ends whatever the others; or inf."""
    system, barriers = request.system, np.full(len(request.system.species), np.inf)
    if not request.absorbing or system.structure.resets:
        return barriers
    for s, slopes in zip(system.conservation.free.tolist(), system.conservation.slopes, strict=True):
        if system.changes[:, s].max() > 1 or any(d.species == s and d.law != "survivors" for d in system.draws):
            continue
        origin = system.start - system.start[s] * slopes
        counts = with_crossings(system, origin, slopes, np.union1d(RAY, breakpoints(system)))
        counts = counts[counts > max(system.start[s], request.cover[s] if request.by_start else 0)]
        for count in counts[system.ended(origin + counts[:, np.newaxis] * slopes)][:1]:
            moved = probes - probes[:, s : s + 1] * slopes + count * slopes
            barriers[s] = count if system.ended(moved).all() else np.inf
    return barriers


def _modes_of_slow_switches(request: Request, probes: Floats) -> Floats:
    """Where the other species settle while a gene stays on or off, if it stays so for long enough."""
    system, free = request.system, request.system.conservation.free
    frozen = np.array([system.conservation.ceiling(system.start, s) <= _SWITCH_CEILING for s in free.tolist()])
    if frozen.all() or not frozen.any():
        return probes[:0]
    field = MeanField(system, typical=True, walls=request.walls, frozen=frozen)
    ends, outcomes, _ = field.flow(probes, request.absorbing)
    modes = _isolated(field, ends[outcomes == SETTLED])
    rates, changes = field.rates(modes), np.abs(system.changes[:, free])
    turnover = (rates @ changes[:, ~frozen] / (modes[:, free[~frozen]] + 1)).max(axis=1)
    return modes.compress(rates @ changes[:, frozen].any(axis=1) < _SLOW * turnover, axis=0)


def _isolated(field: MeanField, points: Floats) -> Floats:
    """The distinct points that the flow comes back to after a nudge: not those on a line of fixed points."""
    distinct = np.empty((0, points.shape[1]))
    for point in points:
        if not _near(distinct, point).any():
            distinct = np.concatenate([distinct, point[np.newaxis]])
    conservation = field.system.conservation
    shrink = 1 - 0.03 * np.linspace(0.5, 1, conservation.free.size) * ~field.frozen
    nudged = conservation.complete(distinct[:, conservation.free] * shrink, field.system.start)
    return distinct.compress(_near(field.flow(nudged)[0], distinct), axis=0)


def _near(points: Floats, others: Floats) -> Bools:
    return np.asarray((np.abs(points - others) <= 0.05 + 2e-3 * np.abs(others)).all(axis=1))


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
    return 0.0 < propensity(network, r, work, 0.0, stack) < 1e304


@kernel
def _leap(
    network: Network, jumps: MeanJumps, start: Floats, walls: Floats, absorbing: bool, marks: Floats, draws: Floats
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
                    step[s] = np.ceil(jumps.steps[r, s]) - (jumps.losses[r, s] > 0.0 and state[s] > 0.0)
                if _can_leap(network, r, step, 1.0, state, walls, absorbing, work, stack):
                    break
            else:
                for s in range(start.size):
                    probes[walk * leaps + leap, s] = state[s]
                continue
            wanted = PROBE_SCALES[walk] ** math.sqrt(draws[walk, leap, 1])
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

"""Compiled breadth-first search: where each state's reactions lead, and at what rates."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, inlined, leaf
from mesolve.linalg.wide import plus, times, widen
from mesolve.model.program import STACK_SIZE, Network, has_ended, propensity, run_seldom
from mesolve.model.system import System
from mesolve.space.channels import Channels
from mesolve.space.domain import Domain, within_faces
from mesolve.space.index import Index, slot_of

# Where a jump lands, if not on a numbered state: outside the cut, or outside it but in the target.
LEAK, OUTSIDE_TARGET, _BLOCKED, _NO_ROOM = -1, -2, -3, -4
# Why the search stopped.
PAUSED, STATES_FULL, JUMPS_FULL, BAD_RATE, BAD_RESET = range(5)
# The entries of `Search.tally`.
STATES, EXPANDED, SEEDS_TO_EXPAND, CULPRIT = range(4)
_LONGEST_CASCADE = 100


class Resets(NamedTuple):
    """Each row of `assignments` is a reset, a species and an expression. The other arrays are scratch space."""

    triggers: Ints
    assignments: Ints
    holds: Bools
    fires: Bools
    before: Floats


_NO_RESETS = Resets(
    np.empty(0, np.int64), np.empty((0, 3), np.int64), np.empty(0, np.bool_), np.empty(0, np.bool_), np.empty(0)
)


class Search(NamedTuple):
    """The tables being filled, and scratch space. State i's jumps are `starts[i]:starts[i+1]`."""

    tally: Ints
    states: Floats
    ended: Bools
    starts: Ints
    targets: Int32s
    rate_m: Floats
    rate_e: Int32s
    reactions: Int32s
    landing: Floats
    features: Floats
    stack: Floats


def resets_of(system: System) -> Resets:
    resets = system.structure.resets
    if not resets:
        return _NO_RESETS
    rows = [(k, *assignment) for k, reset in enumerate(resets) for assignment in reset.assignments]
    flags = np.zeros((2, len(resets)), np.bool_)
    triggers = np.array([reset.trigger for reset in resets], np.int64)
    return Resets(triggers, np.array(rows, np.int64).reshape(-1, 3), flags[0], flags[1], np.empty(len(system.species)))


def new_search(species: int, free: int, states: int, jumps: int) -> Search:
    return Search(
        np.zeros(4, np.int64),
        np.empty((states, species)),
        np.empty(states, np.bool_),
        np.zeros(states + 1, np.int64),
        np.empty(jumps, np.int32),
        np.empty(jumps),
        np.empty(jumps, np.int32),
        np.empty(jumps, np.int32),
        np.empty(species),
        np.empty(2 * free),
        np.empty(STACK_SIZE),
    )


@inlined
def apply_resets(network: Network, resets: Resets, origin: Floats, state: Floats, time: float, stack: Floats) -> int:
    """Fire the resets that the move from `origin` to `state` triggers. Returns a faulty one, or -1."""
    program, last = network.program, -1
    for k in range(resets.triggers.size):
        resets.holds[k] = run_seldom(program, resets.triggers[k], origin, time, stack) > 0.0
    for _ in range(_LONGEST_CASCADE):
        last = -1
        for k in range(resets.triggers.size):
            holds = run_seldom(program, resets.triggers[k], state, time, stack) > 0.0
            resets.fires[k], resets.holds[k] = holds and not resets.holds[k], holds
        for row in range(len(resets.assignments)):
            k = resets.assignments[row, 0]
            if not resets.fires[k]:
                continue
            if k != last:
                last = k
                for s in range(state.size):
                    resets.before[s] = state[s]
            value = run_seldom(program, resets.assignments[row, 2], resets.before, time, stack)
            if not (0.0 <= value < 2.0**53 and abs(value - np.rint(value)) < 1e-9):
                return int(k)
            state[resets.assignments[row, 1]] = np.rint(value)
        if last < 0:
            break
    return last


@inlined
def land(channels: Channels, r: int, c: int, rate: float, state: Floats, landing: Floats) -> tuple[float, int]:
    """Write where channel c of reaction r leads, and return its share of the reaction's rate."""
    m, e = widen(rate)
    m, e = times(m, e, channels.weight_m[c], channels.weight_e[c])
    for s in range(state.size):
        left, n = channels.survivors[c, s], int(state[s])
        if left >= 0 and channels.joint_rows[r, s] >= 0:
            row = channels.joint_rows[r, s] + n
            m, e = times(m, e, channels.joint_m[row, left], channels.joint_e[row, left])
        elif left > n:
            return 0.0, 0
        elif left >= 0:
            row = channels.tables[r, s]
            m, e = times(m, e, channels.factorial_m[n], channels.factorial_e[n])
            m, e = times(m, e, channels.deaths_m[row, n - left], channels.deaths_e[row, n - left])
        landing[s] = (n if left < 0 else left) + channels.changes[c, s]
    return m, e


@inlined
def _number(domain: Domain, index: Index, search: Search, is_open: bool) -> int:
    """The number of the state landed on, which is entered if new; or LEAK, _BLOCKED or _NO_ROOM."""
    landing, in_box = search.landing, not is_open
    for s in range(landing.size):
        if landing[s] > domain.walls[s]:
            return _BLOCKED
        in_box &= domain.low[s] <= landing[s] <= domain.high[s]
    if not in_box:
        return LEAK
    slot = slot_of(index, search.states, landing)
    if index.slots[slot] == 0 and within_faces(domain, landing, search.features):
        size = search.tally[STATES]
        if size == len(search.states):
            return _NO_ROOM
        for s in range(landing.size):
            search.states[size, s] = landing[s]
        index.slots[slot] = search.tally[STATES] = size + 1
    return int(index.slots[slot]) - 1


@leaf
def expand(
    network: Network,
    channels: Channels,
    resets: Resets,
    domain: Domain,
    index: Index,
    search: Search,
    absorbing: bool,
    time: float,
    pause_at: int,
) -> int:
    """Expand states until there are none left or `pause_at` is reached. It can resume after any stop."""
    tally, landing, stack = search.tally, search.landing, search.stack
    while tally[EXPANDED] < min(tally[STATES], pause_at):
        i = tally[EXPANDED]
        state, count = search.states[i], search.starts[i]
        if count + channels.open.size > search.targets.size:
            return JUMPS_FULL
        search.ended[i] = has_ended(network, state, time, stack)
        is_still = absorbing and search.ended[i] and i >= tally[SEEDS_TO_EXPAND]
        for r in range(network.mass_action.size):
            rate = 0.0 if is_still else propensity(network, r, state, time, stack)
            if not 0.0 <= rate < math.inf:
                tally[CULPRIT] = r
                return BAD_RATE
            if rate == 0.0:
                continue
            first = count
            for c in range(channels.starts[r], channels.starts[r + 1]):
                m, e = land(channels, r, c, rate, state, landing)
                if m == 0.0:
                    continue
                if resets.triggers.size:
                    tally[CULPRIT] = apply_resets(network, resets, state, landing, time, stack)
                    if tally[CULPRIT] >= 0:
                        return BAD_RESET
                target = _number(domain, index, search, channels.open[c])
                if target == _NO_ROOM:
                    return STATES_FULL
                if target == LEAK and absorbing and has_ended(network, landing, time, stack):
                    target = OUTSIDE_TARGET
                if count > first and search.targets[count - 1] == target:
                    last = count - 1
                    search.rate_m[last], search.rate_e[last] = plus(m, e, search.rate_m[last], search.rate_e[last])
                elif target > _BLOCKED and target != i:
                    search.targets[count], search.reactions[count] = target, r
                    search.rate_m[count], search.rate_e[count] = m, e
                    count += 1
        search.starts[i + 1] = count
        tally[EXPANDED] += 1
    return PAUSED

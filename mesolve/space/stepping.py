"""Compiled breadth-first search: where each state's reactions lead, and at what rates."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, leaf
from mesolve.linalg.wide import plus, times, widen
from mesolve.model.program import STACK_SIZE, Network, has_ended, propensity, run
from mesolve.model.system import System
from mesolve.space.channels import Channels
from mesolve.space.cut import Cut, within_faces
from mesolve.space.index import Index, slot_of

# Where a jump lands, if not on a numbered state: outside the cut, or outside it but in the target.
LEAK, OUTSIDE_TARGET, _NOWHERE = -1, -2, -3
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


@leaf
def apply_resets(network: Network, resets: Resets, origin: Floats, state: Floats, time: float, stack: Floats) -> int:
    """Fire the resets that the move from `origin` to `state` triggers. Returns a faulty one, or -1."""
    program, last = network.program, -1
    for k in range(resets.triggers.size):
        resets.holds[k] = run(program, resets.triggers[k], origin, time, stack) > 0.0
    for _ in range(_LONGEST_CASCADE):
        last = -1
        for k in range(resets.triggers.size):
            holds = run(program, resets.triggers[k], state, time, stack) > 0.0
            resets.fires[k], resets.holds[k] = holds and not resets.holds[k], holds
        for row in range(len(resets.assignments)):
            k = resets.assignments[row, 0]
            if not resets.fires[k]:
                continue
            if k != last:
                last = k
                for s in range(state.size):
                    resets.before[s] = state[s]
            value = run(program, resets.assignments[row, 2], resets.before, time, stack)
            if not (0.0 <= value < 2.0**53 and abs(value - np.rint(value)) < 1e-9):
                return k
            state[resets.assignments[row, 1]] = np.rint(value)
        if last < 0:
            break
    return last


@leaf
def expand(
    network: Network,
    channels: Channels,
    resets: Resets,
    cut: Cut,
    index: Index,
    search: Search,
    absorbing: bool,
    time: float,
    pause_at: int,
) -> int:
    """Expand states until there are none left or `pause_at` is reached. It can resume after any stop."""
    tally, states, landing, stack = search.tally, search.states, search.landing, search.stack
    while tally[EXPANDED] < min(tally[STATES], pause_at):
        i = tally[EXPANDED]
        state = states[i]
        count = search.starts[i]
        if count + channels.open.size > search.targets.size:
            return JUMPS_FULL
        search.ended[i] = has_ended(network, state, time, stack)
        is_still = absorbing and search.ended[i] and i >= tally[SEEDS_TO_EXPAND]
        for r in range(0 if is_still else network.mass_action.size):
            rate = propensity(network, r, state, time, stack)
            if rate == 0.0:
                continue
            if not 0.0 < rate < math.inf:
                tally[CULPRIT] = r
                return BAD_RATE
            first = count
            for c in range(channels.starts[r], channels.starts[r + 1]):
                m, e = widen(rate)
                m, e = times(m, e, channels.weight_m[c], channels.weight_e[c])
                for s in range(state.size):
                    left = channels.survivors[c, s]
                    landing[s] = (state[s] if left < 0 else left) + channels.changes[c, s]
                    if left > state[s]:
                        m = 0.0
                    elif left >= 0:
                        n, row = int(state[s]), channels.tables[r, s]
                        m, e = times(m, e, channels.factorial_m[n], channels.factorial_e[n])
                        m, e = times(m, e, channels.deaths_m[row, n - left], channels.deaths_e[row, n - left])
                if m == 0.0:
                    continue
                if resets.triggers.size and (faulty := apply_resets(network, resets, state, landing, time, stack)) >= 0:
                    tally[CULPRIT] = faulty
                    return BAD_RESET
                in_box, blocked = True, False
                for s in range(state.size):
                    in_box &= cut.low[s] <= landing[s] <= cut.high[s]
                    blocked |= landing[s] > cut.walls[s]
                target = _NOWHERE if blocked else LEAK
                if in_box and not channels.open[c]:
                    slot = slot_of(index, states, landing)
                    target = index.slots[slot] - 1
                    if target == LEAK and within_faces(cut, landing, search.features):
                        if tally[STATES] == len(states):
                            return STATES_FULL
                        target = tally[STATES]
                        index.slots[slot] = tally[STATES] = target + 1
                        for s in range(state.size):
                            states[target, s] = landing[s]
                if target == LEAK and absorbing and has_ended(network, landing, time, stack):
                    target = OUTSIDE_TARGET
                if target in (_NOWHERE, i):
                    continue
                if count > first and search.targets[count - 1] == target:
                    count -= 1
                    m, e = plus(m, e, search.rate_m[count], search.rate_e[count])
                search.targets[count], search.reactions[count] = target, r
                search.rate_m[count], search.rate_e[count] = m, e
                count += 1
        search.starts[i + 1] = count
        tally[EXPANDED] += 1
    return PAUSED

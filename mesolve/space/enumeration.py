"""List the states that are reachable within a cut, and the jumps between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesolve._errors import SchemeError, TooLargeError
from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve._memory import require_memory
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.wide import Wide, plus
from mesolve.model.program import Network
from mesolve.model.system import System
from mesolve.space import stepping
from mesolve.space.channels import channels_within
from mesolve.space.cut import Cut
from mesolve.space.index import box_volume, empty_index, enter_all, lexicographic_order, locate
from mesolve.space.stepping import CULPRIT, EXPANDED, LEAK, SEEDS_TO_EXPAND, STATES, Search

MAX_STATES = 20_000_000
_MAX_OUTCOMES = 2e9
_OUTCOMES_BETWEEN_PAUSES = 4_000_000
_FIRST_CAPACITY = 2**13
# By the number of free species: boxes up to this size get room for all their states at once.
_LIKELY_FILLED = {1: MAX_STATES, 2: 2_000_000}
# What a solve goes on to need, copies and work vectors included.
_BYTES_PER_STATE, _BYTES_PER_COUNT, _BYTES_PER_JUMP = 150, 32, 52
_SMALLER = "Use a smaller population, or bounds= to solve a smaller chain."


def too_many_states(max_states: int, reason: str = "") -> TooLargeError:
    return TooLargeError(
        f"this needs more than max_states={max_states:,} states{reason}. "
        "Raise max_states, use a smaller population, or use bounds= to solve a smaller chain."
    )


@dataclass
class Space:
    """States in lexicographic order of the free species, and the chain that reflects at the cut.

    `leaks` is each state's rate of leaving the cut, which the chain leaves out. The chain's exits are
    the jumps that land outside the cut but in the target. `ended` marks the states where `until` holds.
    """

    system: System
    cut: Cut
    states: Ints
    chain: Chain
    leaks: Wide
    ended: Bools

    @property
    def size(self) -> int:
        return len(self.states)

    @cached_property
    def is_complete(self) -> bool:
        """Whether the cut takes nothing away."""
        return not self.leaks.mantissa.any()

    @cached_property
    def exposed(self) -> Bools:
        """The states at the cut: those that leak, and not just by a rare burst."""
        leaking = self.leaks.mantissa > 0
        if self.system.draws:
            leaking &= (self.leaks / (self.chain.total_rates() + self.leaks)).to_float() > 1e-3
        return leaking

    @cached_property
    def classes(self) -> Classes:
        return Classes(self.chain)

    @cached_property
    def start(self) -> int:
        return int(self.rows_of(self.system.start[np.newaxis])[0])

    def never_ending(self) -> Bools:
        """The states from which the target cannot be reached."""
        classes = self.classes
        return ~classes.leading_to(classes.containing(self.ended | (self.chain.exits.mantissa > 0)))[classes.labels]

    def rows_of(self, states: Ints) -> Ints:
        """Each state's number; -1 where it is not in the space."""
        return locate(self.chain.points, states.take(self.cut.free, axis=1))

    def without(self, dropped: Bools) -> "Space":
        """Jumps into the dropped states become leaks."""
        keep = ~dropped
        chain = self.chain.restricted(keep, exiting=np.zeros_like(keep))
        leaks = self.leaks + self.chain.rates_into(dropped)
        return Space(self.system, self.cut, self.states[keep], chain, leaks[keep], self.ended[keep])


def explore(
    system: System,
    cut: Cut,
    *,
    absorbing: bool,
    seeds: Ints | None = None,
    leave_start: bool = False,
    max_states: int = MAX_STATES,
) -> Space:
    """Everything reachable from the start state and from `seeds`.

    With `absorbing`, nothing leaves a state where `until` holds, except with `leave_start` the start state.
    """
    first = system.start[np.newaxis]
    if seeds is not None:
        first = np.concatenate([first, seeds[(seeds != system.start).any(axis=1)]])
    search, order = search_from(system, cut, first, absorbing, max_states, leaving=int(leave_start))
    starts, targets, rate_m, rate_e, outside_m, outside_e = _renumber(search, order)
    states = search.states.take(order, axis=0).astype(np.int64)
    points = states if states.shape[1] == cut.free.size else states.take(cut.free, axis=1)
    chain = Chain(starts, targets, Wide(rate_m, rate_e), Wide(outside_m[1], outside_e[1]), points)
    return Space(system, cut, states, chain, Wide(outside_m[0], outside_e[0]), search.ended[order])


def search_from(
    system: System,
    cut: Cut,
    seeds: Ints,
    absorbing: bool,
    max_states: int,
    *,
    leaving: int = 0,
    network: Network | None = None,
    time: float = 0.0,
) -> tuple[Search, Ints]:
    """The raw tables, numbered as found, seeds first, and the order that sorts their states.

    The seeds must be distinct and inside the cut. The first `leaving` of them are expanded even if ended.
    """
    if len(seeds) > max_states:
        raise too_many_states(max_states)
    channels, resets = channels_within(system, cut), stepping.resets_of(system)
    outcomes, volume = channels.open.size, box_volume(cut)
    most = min(volume, max_states, 2**31 - 2)
    capacity = max(len(seeds), min(most, volume if volume <= _LIKELY_FILLED.get(cut.free.size, 0) else _FIRST_CAPACITY))
    search = _allocate(system, capacity, capacity * len(system.changes) + outcomes)
    search.states[: len(seeds)] = seeds
    search.tally[STATES], search.tally[SEEDS_TO_EXPAND] = len(seeds), leaving
    tally, index = search.tally, empty_index(cut, capacity)
    enter_all(index, search.states[: len(seeds)])
    while tally[EXPANDED] < tally[STATES]:
        pause_at = tally[EXPANDED] + 1 + _OUTCOMES_BETWEEN_PAUSES // outcomes
        status = stepping.expand(
            network or system.network, channels, resets, cut, index, search, absorbing, time, pause_at
        )
        if status in (stepping.BAD_RATE, stepping.BAD_RESET):
            raise search_fault(system, search, status, time)
        if tally[STATES] * outcomes > _MAX_OUTCOMES:
            raise TooLargeError(f"the reactions have more than {_MAX_OUTCOMES:.0e} outcomes in all. {_SMALLER}")
        if status == stepping.JUMPS_FULL:
            search = _grown(system, search, capacity, 2 * search.targets.size)
        elif status == stepping.STATES_FULL:
            if capacity >= most:
                raise too_many_states(max_states)
            capacity = min(3 * capacity, most)
            search, index = _grown(system, search, capacity, search.targets.size), empty_index(cut, capacity)
            enter_all(index, search.states[: tally[STATES]])
    return search, lexicographic_order(index, search.states[: tally[STATES]])


def _allocate(system: System, states: int, jumps: int) -> Search:
    needed = states * (_BYTES_PER_STATE + _BYTES_PER_COUNT * len(system.species)) + jumps * _BYTES_PER_JUMP
    require_memory(needed, f"Room for {states:,} states and {jumps:,} jumps", _SMALLER)
    return stepping.new_search(len(system.species), system.conservation.free.size, states, jumps)


def _grown(system: System, search: Search, states: int, jumps: int) -> Search:
    larger = _allocate(system, states, jumps)._replace(tally=search.tally)
    for name in Search._fields:
        old = getattr(search, name)
        getattr(larger, name)[: len(old)] = old
    return larger


def search_fault(system: System, search: Search, status: int, time: float) -> SchemeError:
    state, culprit = search.states[search.tally[EXPANDED]], int(search.tally[CULPRIT])
    if status == stepping.BAD_RATE:
        return system.rate_error(culprit, state, time if system.structure.time_dependent else None)
    return system.structure.resets[culprit].source.place.error(
        f"after a jump from {system.state_text(state)}, this reset gives a count that is not a whole number "
        "from 0 up, or the resets trigger each other without end."
    )


@kernel
def _renumber(search: Search, order: Ints) -> tuple[Ints, Int32s, Floats, Int32s, Floats, Int32s]:
    """Sorted rows of jumps; and by state, leaks in row 0 and jumps to outside targets in row 1."""
    size, total = order.size, search.starts[order.size]
    numbers = np.empty(size, np.int32)
    for i in range(size):
        numbers[order[i]] = i
    starts, targets = np.zeros(size + 1, np.int64), np.empty(total, np.int32)
    m, e = np.empty(total), np.empty(total, np.int32)
    outside_m, outside_e = np.zeros((2, size)), np.zeros((2, size), np.int32)
    count = 0
    for i in range(size):
        for k in range(search.starts[order[i]], search.starts[order[i] + 1]):
            if search.targets[k] >= 0:
                targets[count], m[count], e[count] = numbers[search.targets[k]], search.rate_m[k], search.rate_e[k]
                count += 1
            else:
                row = 0 if search.targets[k] == LEAK else 1
                outside_m[row, i], outside_e[row, i] = plus(
                    outside_m[row, i], outside_e[row, i], search.rate_m[k], search.rate_e[k]
                )
        starts[i + 1] = count
    return starts, targets[:count], m[:count], e[:count], outside_m, outside_e

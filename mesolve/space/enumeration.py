"""List the states that are reachable within a domain, and the jumps between them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import SchemeError, SolveError, StateLimitError, TooLargeError
from mesolve._kernels import Floats, Int32s, Ints, kernel
from mesolve._memory import require_memory
from mesolve.linalg.wide import plus
from mesolve.model.program import Network
from mesolve.model.system import System
from mesolve.space import stepping
from mesolve.space.channels import channels_within, joint_outcomes
from mesolve.space.domain import Domain, box
from mesolve.space.index import box_volume, empty_index, enter_all, hashed_index, lexicographic_order
from mesolve.space.stepping import CULPRIT, EXPANDED, LEAK, SEEDS_TO_EXPAND, STATES, Search

if TYPE_CHECKING:
    from mesolve.space.staged import StagedSearch

MAX_STATES = 20_000_000
_MAX_OUTCOMES = 2e9
_OUTCOMES_BETWEEN_PAUSES = 4_000_000
# Draws on several species join nearly every pair of states. Each allowed state pays for so many of those pairs.
_PAIRS_PER_STATE = 8
_LARGE_POPULATION = 100
_FIRST_CAPACITY = 2**13
# By the number of free species: boxes up to this size get room for all their states at once.
_LIKELY_FILLED = {1: MAX_STATES, 2: 2_000_000}
# What a solve goes on to need, copies and work vectors included.
_BYTES_PER_STATE, _BYTES_PER_COUNT, _BYTES_PER_JUMP = 150, 32, 52
_SMALLER = "Use bounds= to solve a smaller chain, or more nodes."


def too_many_states(max_states: int, reason: str = "", population: float = 0) -> TooLargeError:
    """`population` is the largest count at the start or at a mode, where that is what takes the states."""
    smaller = "a smaller population, or " if population >= _LARGE_POPULATION else ""
    return StateLimitError(
        f"this needs more than max_states={max_states:,} states{reason}. "
        f"Raise max_states, or use {smaller}bounds= to solve a smaller chain.",
        max_states,
    )


def search_from(
    system: System,
    domain: Domain,
    seeds: Ints,
    absorbing: bool,
    max_states: int,
    *,
    leaving: int = 0,
    network: Network | None = None,
    time: float = 0.0,
    staged: "StagedSearch | None" = None,
) -> tuple[Search, Ints]:
    """The raw tables, numbered as found, seeds first, and the order that sorts their states.

    The seeds must be distinct and inside the domain. The first `leaving` of them are expanded even if ended.
    The tables have the states that `staged` reactions reach, but not their jumps.
    """
    if len(seeds) > max_states:
        raise too_many_states(max_states)
    channels, resets = channels_within(system, domain, staged.reactions if staged else ()), stepping.resets_of(system)
    outcomes, volume = channels.open.size or 1, box_volume(domain)
    most, joint = min(volume, max_states, 2**31 - 2), joint_outcomes(system, channels)
    capacity = max(
        len(seeds), min(most, volume if volume <= _LIKELY_FILLED.get(domain.free.size, 0) else _FIRST_CAPACITY)
    )
    search = _allocate(system, capacity, capacity * len(system.changes) + outcomes)
    search.states[: len(seeds)] = seeds
    search.tally[STATES], search.tally[SEEDS_TO_EXPAND] = len(seeds), leaving
    tally, index = search.tally, empty_index(domain, capacity)
    enter_all(index, search.states[: len(seeds)])
    while tally[EXPANDED] < tally[STATES] or (staged and not staged.is_done(search)):
        pause_at = tally[EXPANDED] + 1 + _OUTCOMES_BETWEEN_PAUSES // outcomes
        status = stepping.expand(
            network or system.network, channels, resets, domain, index, search, absorbing, time, pause_at
        )
        if status in (stepping.BAD_RATE, stepping.BAD_RESET):
            raise search_fault(system, search, status, time)
        if staged and tally[EXPANDED] == tally[STATES]:
            status = staged.extend(search, index)
        _require_few_pairs(system, joint, int(tally[STATES]), max_states)
        if tally[STATES] * outcomes > _MAX_OUTCOMES:
            raise TooLargeError(f"the reactions have more than {_MAX_OUTCOMES:.0e} outcomes in all. {_SMALLER}")
        if status == stepping.JUMPS_FULL:
            search = _grown(system, search, capacity, 2 * search.targets.size)
        elif status == stepping.STATES_FULL:
            if capacity >= most:
                raise too_many_states(max_states)
            capacity = min(3 * capacity, most)
            search, index = _grown(system, search, capacity, search.targets.size), empty_index(domain, capacity)
            enter_all(index, search.states[: tally[STATES]])
    return search, lexicographic_order(index, search.states[: tally[STATES]])


def most_pairs(max_states: int) -> int:
    """How many jumps a reaction that draws several species may have listed."""
    return _PAIRS_PER_STATE * max(max_states, MAX_STATES)


def _require_few_pairs(system: System, joint: dict[int, int], states: int, max_states: int) -> None:
    """Not a `TooLargeError`, since iteration would be no quicker."""
    for r, outcomes in joint.items():
        if (pairs := states * min(outcomes, states)) > most_pairs(max_states):
            raise SolveError(
                f"'{system.reaction_text(r)}' draws several species at once, so it joins most pairs of the {states:,} "
                "or more states. Listing those would take minutes, and a reset, digits, a period, a sensitivity, a "
                'relaxation time, paths and any method but "auto" need the list. '
                "Use bounds= to solve a smaller chain, or simulate; "
                f"or to go on, raise max_states above {pairs / _PAIRS_PER_STATE:.1e}."
            )


def expand_once(
    system: System, domain: Domain, states: Floats, absorbing: bool, leaving: int = 0, staged: tuple[int, ...] = ()
) -> Search:
    """The tables of these states' own jumps, wherever they land. Bursts go as deep as the domain has them."""
    channels, size = channels_within(system, domain, staged), len(states)
    search = _allocate(system, size * (channels.open.size + 1), size * channels.open.size)
    search.states[:size], search.tally[STATES], search.tally[SEEDS_TO_EXPAND] = states, size, leaving
    unlimited, index = box(system, domain.walls, domain.walls), hashed_index(domain, len(search.states))
    enter_all(index, search.states[:size])
    resets = stepping.resets_of(system)
    status = stepping.expand(system.network, channels, resets, unlimited, index, search, absorbing, 0.0, size)
    if status != stepping.PAUSED:
        raise search_fault(system, search, status, 0.0)
    return search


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
def sorted_rows(
    search: Search, order: Ints, numbers: NDArray[Any]
) -> tuple[Ints, NDArray[Any], NDArray[np.int16], Floats, Int32s, Floats, Int32s]:
    """The jumps of the states in `order`: row starts, `numbers` of targets, reactions and rates.

    A jump to a negative number is left out. The last two hold each state's leaks in row 0, and in row 1 its jumps
    to the target outside the domain.
    """
    size, total = order.size, search.starts[order.size]
    starts, targets, reactions = np.zeros(size + 1, np.int64), np.empty(total, numbers.dtype), np.empty(total, np.int16)
    m, e = np.empty(total), np.empty(total, np.int32)
    outside_m, outside_e = np.zeros((2, size)), np.zeros((2, size), np.int32)
    count = 0
    for i in range(size):
        for k in range(search.starts[order[i]], search.starts[order[i] + 1]):
            target = numbers[search.targets[k]] if search.targets[k] >= 0 else search.targets[k]
            if target >= 0:
                targets[count], reactions[count] = target, search.reactions[k]
                m[count], e[count] = search.rate_m[k], search.rate_e[k]
                count += 1
            else:
                row = 0 if target == LEAK else 1
                outside_m[row, i], outside_e[row, i] = plus(
                    outside_m[row, i], outside_e[row, i], search.rate_m[k], search.rate_e[k]
                )
        starts[i + 1] = count
    return starts, targets[:count], reactions[:count], m[:count], e[:count], outside_m, outside_e

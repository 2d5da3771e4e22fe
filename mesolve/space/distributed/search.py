"""Find the reachable states, each rank searching a part, and deal them out in lexicographic slabs.

A state is known by its key, its position in the cut's box. During the search a hash of the key picks its
owner, which spreads every frontier evenly.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints, kernel, leaf
from mesolve._memory import require_memory
from mesolve.linalg.distributed.team import Route, Team
from mesolve.space import stepping
from mesolve.space.channels import channels_within
from mesolve.space.cut import Cut, within_faces
from mesolve.space.enumeration import search_fault, too_many_states
from mesolve.space.index import Index, box_volume, enter_all
from mesolve.space.request import Request
from mesolve.space.stepping import EXPANDED, SEEDS_TO_EXPAND, STATES, Search

_JUMPS_PER_BATCH = 2**17
# A frontier smaller than this is followed for several steps before the ranks compare notes.
_SMALL_FRONTIER = 256
_SAMPLES = 512
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# The peak of a whole solve, as validation/benchmark_scaling.py measures it.
_BYTES_PER_STATE, _BYTES_PER_JUMP = 350, 45
_MORE_NODES = "Use more nodes, a smaller population, or bounds= to solve a smaller chain."


class Box:
    """Converts between the free counts of a cut's states and their keys, which sort in the same order."""

    def __init__(self, cut: Cut) -> None:
        if box_volume(cut) >= 2**63:
            raise SolveError(
                "the counts span more than 9e18 combinations, which the iterative method cannot number. "
                'Use method="direct", or tighter bounds=.'
            )
        self._low, self._extents = cut.low[cut.free], (cut.high - cut.low + 1)[cut.free]
        self._strides = np.array([math.prod(self._extents[j + 1 :].tolist()) for j in range(cut.free.size)])

    def keys(self, points: Ints) -> Ints:
        """-1 for a point outside the box."""
        return _keys(np.ascontiguousarray(points, np.int64), self._low, self._extents, self._strides)

    def points(self, keys: Ints) -> Ints:
        return _points(keys, self._low, self._strides)


class Stepper:
    """Takes batches of states one jump further. It ignores the cut's faces, unless it is to go on from there."""

    def __init__(self, request: Request, cut: Cut) -> None:
        self.request, self.cut, self.box = request, cut, Box(cut)
        system = request.system
        self._channels, self._resets = channels_within(system, cut), stepping.resets_of(system)
        self._faceless = cut._replace(limits=np.empty(0))
        self.outcomes = self._channels.open.size
        self.batch = max(_JUMPS_PER_BATCH // self.outcomes, 1)
        jumps = self.batch * self.outcomes
        self._search = stepping.new_search(len(system.species), cut.free.size, self.batch + jumps, jumps)
        self._start = int(self.box.keys(system.start[np.newaxis, cut.free])[0])

    def states(self, keys: Ints) -> Floats:
        """The counts of all species."""
        system, points = self.request.system, self.box.points(keys)
        if points.shape[1] == len(system.species):
            return points.astype(np.float64)
        return np.rint(system.conservation.complete(points, system.start))

    def batches(self, keys: Ints, count: int) -> Iterator[Ints]:
        """`count` consecutive parts, the last of which may be empty. The start, if it is to be left, begins one."""
        done = 0
        for _ in range(count):
            part = keys[done : done + self.batch]
            if self.request.by_start and (later := np.flatnonzero(part[1:] == self._start)).size:
                part = part[: later[0] + 1]
            done += part.size
            yield part

    def step(self, keys: Ints, at_least: int = 0) -> tuple[Search, Ints]:
        """The jumps of these states, and of more up to `at_least`; and the keys of all the states involved."""
        request, search, cut = self.request, self._search, self.cut
        expanded = min(max(keys.size, at_least), self.batch)
        slots = np.zeros(2 ** (expanded * (self.outcomes + 1)).bit_length(), np.int32)
        index = Index(slots, np.empty(0, np.int64), cut.free, cut.low)
        search.states[: keys.size], search.tally[:] = self.states(keys), 0
        search.tally[STATES] = keys.size
        search.tally[SEEDS_TO_EXPAND] = request.by_start and keys.size > 0 and keys[0] == self._start
        enter_all(index, search.states[: keys.size])
        limits, network = cut if expanded > keys.size else self._faceless, request.system.network
        status = stepping.expand(
            network, self._channels, self._resets, limits, index, search, request.absorbing, 0.0, expanded
        )
        if status != stepping.PAUSED:
            raise search_fault(request.system, search, status, 0.0)
        return search, self.box.keys(search.states[: search.tally[STATES]].take(cut.free, axis=1).astype(np.int64))


class Explored(NamedTuple):
    """This rank's states in an earlier cut, and which of them have a jump that left it."""

    box: Box
    keys: Ints
    at_edge: Bools


def reachable_keys(team: Team, stepper: Stepper, max_states: int, earlier: Explored | None) -> Ints:
    """This rank's slab of the states that the request's starts can reach, in ascending order."""
    seen = _Seen()
    keys, is_open = _resumed(team, stepper, earlier) or _seeds(team, stepper)
    is_new = seen.add(keys)
    found, frontier = [keys[is_new]], keys[is_new & is_open]
    checked, expanded, jumps = 0, 1, 0
    while True:
        waiting, held = np.sum(team.gathered((frontier.size, sum(map(len, found)))), axis=0).tolist()
        if held > max_states:
            raise too_many_states(max_states)
        if held > 1.1 * checked or not waiting:
            checked, needed = held, held * (_BYTES_PER_STATE + _BYTES_PER_JUMP * jumps / expanded)
            purpose = f"Solving for {held:,} states" + " or more" * bool(waiting)
            require_memory(needed * team.ranks_on_node / team.size, purpose, _MORE_NODES)
        if not waiting:
            return _slab(team, np.sort(np.concatenate(found)))
        batch = next(stepper.batches(frontier, 1))
        search, keys = stepper.step(batch, _SMALL_FRONTIER)
        expanded, jumps = expanded + search.tally[EXPANDED], jumps + search.starts[search.tally[EXPANDED]]
        keys, is_open = _to_owners(team, keys[batch.size :], np.arange(batch.size, keys.size) >= search.tally[EXPANDED])
        is_new = seen.add(keys)
        is_new[is_new] = _inside(stepper.cut, stepper.states(keys[is_new]))
        found.append(keys[is_new])
        frontier = np.concatenate([frontier[batch.size :], np.sort(keys[is_new & is_open])])


def _seeds(team: Team, stepper: Stepper) -> tuple[Ints, Bools]:
    """The keys that this rank begins with, and which of them have yet to be expanded."""
    request = stepper.request
    starts = [request.system.start[np.newaxis], *([] if request.covered_starts is None else [request.covered_starts])]
    keys = stepper.box.keys(np.concatenate(starts)[:, stepper.cut.free])
    keys = keys[(_owners(keys, team.size) == team.rank) & (keys >= 0)]
    return keys, np.ones(keys.size, np.bool_)


def _resumed(team: Team, stepper: Stepper, earlier: Explored | None) -> tuple[Ints, Bools] | None:
    """If the cut holds all of the earlier one, the search need only go on from its edge."""
    if earlier is None:
        return None
    keys = stepper.box.keys(earlier.box.points(earlier.keys))
    if team.count(keys < 0) or team.count(~_inside(stepper.cut, stepper.states(keys))):
        return None
    return _to_owners(team, keys, earlier.at_edge)


def _to_owners(team: Team, keys: Ints, is_open: Bools) -> tuple[Ints, Bools]:
    route = Route(team, _owners(keys, team.size))
    return route.send(keys), route.send(is_open)


def _slab(team: Team, keys: Ints) -> Ints:
    """A sample sort."""
    if team.size == 1:
        return keys
    stride = max(int(team.offsets(keys.size)[-1]) // (_SAMPLES * team.size), 1)
    samples = np.sort(np.concatenate(team.gathered(keys[::stride])))
    splitters = samples[np.arange(1, team.size) * samples.size // team.size]
    return np.sort(Route(team, np.searchsorted(splitters, keys, side="right")).send(keys), kind="stable")


def _owners(keys: Ints, ranks: int) -> Ints:
    """Runs of keys stay together, so that a batch's states share most of their neighbours."""
    return (((keys >> 12).astype(np.uint64) * _MIXER) >> np.uint64(40)).astype(np.int64) % ranks


class _Seen:
    """A set of keys."""

    def __init__(self) -> None:
        self._slots, self._size = np.full(1024, -1), 0

    def add(self, keys: Ints) -> Bools:
        """Which of the keys were new."""
        if 2 * (self._size + keys.size) > self._slots.size:
            held = self._slots[self._slots >= 0]
            self._slots = np.full(2 ** (3 * (self._size + keys.size)).bit_length(), -1)
            _enter(self._slots, held, np.empty(held.size, np.bool_))
        is_new = np.empty(keys.size, np.bool_)
        _enter(self._slots, keys, is_new)
        self._size += int(np.count_nonzero(is_new))
        return is_new


@leaf
def _enter(slots: Ints, keys: Ints, is_new: Bools) -> None:
    for k in range(keys.size):
        mixed = np.uint64(keys[k] >> 2) * _MIXER
        slot = (np.int64(mixed >> np.uint64(28)) * 4 + (keys[k] & 3)) & (slots.size - 1)
        while slots[slot] >= 0 and slots[slot] != keys[k]:
            slot = (slot + 1) & (slots.size - 1)
        is_new[k], slots[slot] = slots[slot] < 0, keys[k]


@kernel
def _inside(cut: Cut, states: Floats) -> Bools:
    inside, features = np.empty(len(states), np.bool_), np.empty(2 * cut.free.size)
    for i in range(len(states)):
        inside[i] = within_faces(cut, states[i], features)
    return inside


@kernel
def _keys(points: Ints, low: Ints, extents: Ints, strides: Ints) -> Ints:
    keys = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        for j in range(low.size):
            if not 0 <= points[i, j] - low[j] < extents[j]:
                keys[i] = -1
                break
            keys[i] += (points[i, j] - low[j]) * strides[j]
    return keys


@kernel
def _points(keys: Ints, low: Ints, strides: Ints) -> Ints:
    points = np.empty((keys.size, low.size), np.int64)
    for i in range(keys.size):
        rest = keys[i]
        for j in range(low.size):
            whole = rest // strides[j]
            points[i, j], rest = low[j] + whole, rest - whole * strides[j]
    return points

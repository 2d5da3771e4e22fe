"""Under MPI: find the reachable states, each rank searching a part, and deal them out in lexicographic slabs.

A state is known by its key, its position in the domain's box. During the search a hash of the key picks its
owner, which spreads every frontier evenly.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints, kernel, leaf
from mesolve.linalg.communicator import Communicator, Route
from mesolve.linalg.directory import Directory
from mesolve.linalg.solver import require_iterative_memory
from mesolve.space import stepping
from mesolve.space.channels import channels_within
from mesolve.space.domain import Domain
from mesolve.space.enumeration import search_fault, sorted_rows, too_many_states
from mesolve.space.index import Index, box_volume, enter_all
from mesolve.space.request import Request
from mesolve.space.stepping import EXPANDED, LEAK, OUTSIDE_TARGET, SEEDS_TO_EXPAND, STATES, Search

_JUMPS_PER_BATCH = 2**17
# A frontier smaller than this is followed for several steps before the ranks compare notes.
_SMALL_FRONTIER = 256
_SAMPLES = 512
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class KeyBox:
    """Converts between the free counts of a domain's states and their keys, which sort in the same order."""

    def __init__(self, domain: Domain) -> None:
        if box_volume(domain) >= 2**63:
            raise SolveError(
                "the counts span more than 9e18 combinations, which the iterative method cannot number. "
                'Use method="direct", or tighter bounds=.'
            )
        self._low, self._extents = domain.low[domain.free], (domain.high - domain.low + 1)[domain.free]
        self._strides = np.array([math.prod(self._extents[j + 1 :].tolist()) for j in range(domain.free.size)])

    def keys(self, points: Ints) -> Ints:
        """-1 for a point outside the box."""
        return _keys(np.ascontiguousarray(points, np.int64), self._low, self._extents, self._strides)

    def points(self, keys: Ints) -> Ints:
        return _points(keys, self._low, self._strides)


class BatchExpander:
    """Takes batches of states one jump further. It ignores the domain's faces, unless it is to go on from there."""

    def __init__(self, request: Request, domain: Domain) -> None:
        self.request, self.domain, self.box = request, domain, KeyBox(domain)
        system = request.system
        self._channels, self._resets = channels_within(system, domain), stepping.resets_of(system)
        self._faceless = domain._replace(limits=np.empty(0))
        self.outcomes = self._channels.open.size
        self.batch = max(_JUMPS_PER_BATCH // self.outcomes, 1)
        jumps = self.batch * self.outcomes
        self._search = stepping.new_search(len(system.species), domain.free.size, self.batch + jumps, jumps)
        self._start = int(self.box.keys(system.start[np.newaxis, domain.free])[0])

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
        request, search, domain = self.request, self._search, self.domain
        expanded = min(max(keys.size, at_least), self.batch)
        slots = np.zeros(2 ** (expanded * (self.outcomes + 1)).bit_length(), np.int32)
        index = Index(slots, np.empty(0, np.int64), domain.free, domain.low)
        search.states[: keys.size], search.tally[:] = self.states(keys), 0
        search.tally[STATES] = keys.size
        search.tally[SEEDS_TO_EXPAND] = request.by_start and keys.size > 0 and keys[0] == self._start
        enter_all(index, search.states[: keys.size])
        limits, network = domain if expanded > keys.size else self._faceless, request.system.network
        status = stepping.expand(
            network, self._channels, self._resets, limits, index, search, request.absorbing, 0.0, expanded
        )
        if status != stepping.PAUSED:
            raise search_fault(request.system, search, status, 0.0)
        return search, self.box.keys(search.states[: search.tally[STATES]].take(domain.free, axis=1).astype(np.int64))


class Explored(NamedTuple):
    """This rank's states in an earlier domain, and which of them have a jump that left it."""

    points: Ints
    at_edge: Bools


def distributed_rows(
    comm: Communicator, request: Request, domain: Domain, max_states: int, earlier: Explored | None
) -> tuple[Ints, Bools, list[NDArray[Any]]]:
    """This rank's states, which of them have ended, and their `sorted_rows` with global numbers as targets."""
    expander = BatchExpander(request, domain)
    keys = _reachable_keys(comm, expander, max_states, earlier)
    directory, offsets = Directory(comm, expander.box.points(keys)), comm.offsets(keys.size)
    parts, ended, done = [], [], offsets[comm.rank]
    for batch in expander.batches(keys, math.ceil(int(np.diff(offsets).max()) / expander.batch) + 1):
        search, found = expander.step(batch)
        rows, order = np.arange(batch.size), batch.size + np.argsort(found[batch.size :])
        numbers = np.empty(found.size, np.int64)
        numbers[rows], numbers[order] = done + rows, directory.numbers(expander.box.points(found[order]))
        beyond = np.flatnonzero(numbers < 0)
        numbers[beyond] = np.where(
            request.absorbing & request.system.ended(search.states[beyond]), OUTSIDE_TARGET, LEAK
        )
        starts, *others = sorted_rows(search, rows, numbers)
        parts.append((np.diff(starts), *others))
        ended.append(search.ended[rows])
        done += batch.size
    lengths, *columns = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    return expander.states(keys).astype(np.int64), np.concatenate(ended), [np.append(0, np.cumsum(lengths)), *columns]


def _reachable_keys(comm: Communicator, expander: BatchExpander, max_states: int, earlier: Explored | None) -> Ints:
    """This rank's slab of the states that the request's starts can reach, in ascending order."""
    seen = _Seen()
    keys, is_open = _resumed(comm, expander, earlier) or _seeds(comm, expander)
    is_new = seen.add(keys)
    found, frontier = [keys[is_new]], keys[is_new & is_open]
    checked, expanded, jumps = 0, 1, 0
    while True:
        waiting, held = np.sum(comm.allgather((frontier.size, sum(map(len, found)))), axis=0).tolist()
        if held > max_states:
            raise too_many_states(max_states)
        if held > 1.1 * checked or not waiting:
            checked = held
            require_iterative_memory(comm, held, held * jumps / expanded, more=waiting > 0)
        if not waiting:
            return _slab(comm, np.sort(np.concatenate(found)))
        batch = next(expander.batches(frontier, 1))
        search, keys = expander.step(batch, _SMALL_FRONTIER)
        expanded, jumps = expanded + search.tally[EXPANDED], jumps + search.starts[search.tally[EXPANDED]]
        keys, is_open = _to_owners(comm, keys[batch.size :], np.arange(batch.size, keys.size) >= search.tally[EXPANDED])
        is_new = seen.add(keys)
        is_new[is_new] = expander.domain.contains(expander.states(keys[is_new]))
        found.append(keys[is_new])
        frontier = np.concatenate([frontier[batch.size :], np.sort(keys[is_new & is_open])])


def _seeds(comm: Communicator, expander: BatchExpander) -> tuple[Ints, Bools]:
    """The keys that this rank begins with, and which of them have yet to be expanded."""
    keys = expander.box.keys(expander.request.seeds[:, expander.domain.free])
    keys = keys[(_owners(keys, comm.size) == comm.rank) & (keys >= 0)]
    return keys, np.ones(keys.size, np.bool_)


def _resumed(comm: Communicator, expander: BatchExpander, earlier: Explored | None) -> tuple[Ints, Bools] | None:
    """If the cut holds all of the earlier one, the search need only go on from its edge."""
    if earlier is None:
        return None
    keys = expander.box.keys(earlier.points)
    if comm.count(keys < 0) or comm.count(~expander.domain.contains(expander.states(keys))):
        return None
    return _to_owners(comm, keys, earlier.at_edge)


def _to_owners(comm: Communicator, keys: Ints, is_open: Bools) -> tuple[Ints, Bools]:
    route = Route(comm, _owners(keys, comm.size))
    return route.send(keys), route.send(is_open)


def _slab(comm: Communicator, keys: Ints) -> Ints:
    """A sample sort."""
    stride = max(int(comm.offsets(keys.size)[-1]) // (_SAMPLES * comm.size), 1)
    samples = np.sort(np.concatenate(comm.allgather(keys[::stride])))
    splitters = samples[np.arange(1, comm.size) * samples.size // comm.size]
    return np.sort(Route(comm, np.searchsorted(splitters, keys, side="right")).send(keys), kind="stable")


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

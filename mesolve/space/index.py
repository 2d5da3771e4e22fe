"""A table from states to their numbers: a plain array where the domain's box is small, else a hash table."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined, leaf
from mesolve.space.domain import Domain

_MOST_DIRECT_SLOTS = 2**27
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Index(NamedTuple):
    """`slots` holds state numbers plus one, so that 0 is empty. `strides` is empty in a hash table.

    Counts are held as doubles, which is how expressions take them; they are exact below 2^53.
    """

    slots: Int32s
    strides: Ints
    free: Ints
    low: Ints


def box_volume(domain: Domain) -> int:
    return math.prod((domain.high - domain.low + 1)[domain.free].tolist())


def hashed_index(domain: Domain, capacity: int) -> Index:
    return Index(np.zeros(2 ** (2 * capacity).bit_length(), np.int32), np.empty(0, np.int64), domain.free, domain.low)


def empty_index(domain: Domain, capacity: int) -> Index:
    """Room for `capacity` states of the domain's box."""
    volume = box_volume(domain)
    if volume > _MOST_DIRECT_SLOTS:
        return hashed_index(domain, capacity)
    extents = (domain.high - domain.low + 1)[domain.free].tolist()
    strides = np.array([math.prod(extents[j + 1 :]) for j in range(len(extents))])
    return Index(np.zeros(volume, np.int32), strides, domain.free, domain.low)


@inlined
def slot_of(index: Index, states: Floats, state: Floats) -> int:
    """Where `state`, which must lie in the box, is or belongs."""
    slot = 0
    if index.strides.size:
        for j in range(index.free.size):
            slot += (int(state[index.free[j]]) - index.low[index.free[j]]) * index.strides[j]
        return slot
    key = np.uint64(0)
    for j in range(index.free.size):
        key = (key + np.uint64(state[index.free[j]])) * _MIXER
        key ^= key >> np.uint64(29)
    mask = index.slots.size - 1
    slot = int(np.int64(key >> np.uint64(1))) & mask
    while index.slots[slot]:
        same = True
        for j in range(index.free.size):
            same &= states[index.slots[slot] - 1, index.free[j]] == state[index.free[j]]
        if same:
            break
        slot = (slot + 1) & mask
    return slot


@leaf
def enter_all(index: Index, states: Floats) -> None:
    for i in range(len(states)):
        index.slots[slot_of(index, states, states[i])] = i + 1


def lexicographic_order(index: Index, states: Floats) -> Ints:
    if index.strides.size and index.slots.size < 16 * len(states):
        return index.slots[index.slots > 0].astype(np.int64) - 1
    if index.strides.size:
        return np.argsort((states[:, index.free] - index.low[index.free]) @ index.strides)
    return np.lexsort(states[:, index.free[::-1]].T)

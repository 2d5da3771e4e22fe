"""A table from states to their numbers: a plain array where the cut's box is small, else a hash table."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined, kernel, leaf
from mesolve.space.cut import Cut

_MOST_DIRECT_SLOTS = 2**26
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Index(NamedTuple):
    """`slots` holds state numbers plus one, so that 0 is empty. `strides` is empty in a hash table.

    Counts are held as doubles, which is how expressions take them; they are exact below 2^53.
    """

    slots: Int32s
    strides: Ints
    free: Ints
    low: Ints


def box_volume(cut: Cut) -> int:
    return math.prod((cut.high - cut.low + 1)[cut.free].tolist())


def empty_index(cut: Cut, capacity: int) -> Index:
    """Room for `capacity` states of the cut's box."""
    volume = box_volume(cut)
    if volume > _MOST_DIRECT_SLOTS:
        return Index(np.zeros(2 ** (2 * capacity).bit_length(), np.int32), np.empty(0, np.int64), cut.free, cut.low)
    extents = (cut.high - cut.low + 1)[cut.free].tolist()
    strides = np.array([math.prod(extents[j + 1 :]) for j in range(len(extents))])
    return Index(np.zeros(volume, np.int32), strides, cut.free, cut.low)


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
    return np.lexsort(states[:, index.free[::-1]].T)


@kernel
def locate(points: Ints, wanted: Ints) -> Ints:
    """The row of each wanted point among `points`, which are in lexicographic order; -1 where it is absent."""
    rows = np.full(len(wanted), -1)
    guess = 0
    for w in range(len(wanted)):
        low, high = 0, len(points) - 1
        while low <= high:
            # Wanted points are mostly consecutive, so the first guess is the row after the last one found.
            middle = guess if low <= guess <= high else (low + high) // 2
            difference = 0
            for j in range(points.shape[1]):
                difference = difference or points[middle, j] - wanted[w, j]
            if difference == 0:
                rows[w], guess = middle, middle + 1
                break
            low, high = (middle + 1, high) if difference < 0 else (low, middle - 1)
    return rows

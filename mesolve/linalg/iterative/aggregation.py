"""Coarser and coarser versions of a chain, made by lumping neighbouring states.

Two states are lumped if they lie in one cell of a lattice and a strong jump joins them, so that a slow
reaction, such as a promoter's switch, is still resolved on the coarse levels. No lump spans two ranks.
"""

from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined, kernel
from mesolve.linalg.communicator import Halo
from mesolve.linalg.iterative.rows import Block, Rows

# A correction that is constant on each lump comes out too small for diffusion.
OVERCORRECTION = 1.5
_STRONG = 0.1
_COARSEST, _COARSEST_PER_RANK = 100, 4
_LEAST_REDUCTION = 3.0
_WIDENINGS = 6


@dataclass(frozen=True, slots=True)
class Lumping:
    """State i belongs to lump `labels[i]`; lump J has the `members[starts[J]:starts[J+1]]`. `halo` is the lumps'."""

    labels: Int32s
    ghost_labels: Int32s
    starts: Int32s
    members: Int32s
    halo: Halo

    @staticmethod
    def of(fine: Halo, labels: Int32s) -> "Lumping":
        sizes = np.bincount(labels)
        offsets = fine.comm.offsets(sizes.size)
        ghosts, ghost_labels = np.unique(fine.fetch(labels + offsets[fine.comm.rank]), return_inverse=True)
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        members = _members(labels, starts)
        return Lumping(labels, ghost_labels.astype(np.int32), starts, members, Halo(fine.comm, offsets, ghosts))

    def lumped(self, matrix: Rows, shares: Floats, shape: Floats) -> Rows:
        """Sum each lump's rows, weighted by `shares`, and its columns, weighted by `shape`."""
        halo, ghost_shape = self.halo, matrix.halo.fetch(shape)
        inner = _merged(matrix.inner, self.starts, self.members, shares, self.labels, shape, halo.size)
        outer = _merged(
            matrix.outer, self.starts, self.members, shares, self.ghost_labels, ghost_shape, halo.ghosts.size
        )
        return Rows(Block(*inner), Block(*outer), halo)

    def shares(self, weights: Floats, shape: Floats) -> tuple[Floats, Floats]:
        """From the logarithms of the rows' weights: their shares within the lumps, and the lumps' own logarithms."""
        return _shares(self.starts, self.members, weights, shape)


def lumpings(rates: Rows, points: Ints) -> list[Lumping]:
    """From the finest level down to one that is small enough to eliminate."""
    comm, steps = rates.halo.comm, []
    shifts = np.zeros(points.shape[1], np.int64)
    while rates.halo.total > max(_COARSEST, _COARSEST_PER_RANK * comm.size):
        step = Lumping.of(rates.halo, _labels(rates, points, shifts))
        ones = np.ones(rates.halo.size)
        rates, points = step.lumped(rates, ones, ones), points[step.members[step.starts[:-1]]]
        steps.append(step)
    return steps


def _labels(rates: Rows, points: Ints, shifts: Ints) -> Int32s:
    """Widen the cells, whose sides are 2^`shifts`, until there are few enough lumps."""
    halo = rates.halo
    for attempt in range(_WIDENINGS):
        for _ in range(1 if attempt else min(max(shifts.size, 2), 3)):
            shifts[np.argmin(shifts)] += 1
        labels = _components(rates.inner, rates.outer, points, np.minimum(shifts, 62))
        if _LEAST_REDUCTION * halo.comm.offsets(int(labels.max(initial=-1)) + 1)[-1] <= halo.total:
            return labels
    return labels // np.int32(4)


@inlined
def _root(parents: Int32s, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


@kernel
def _components(inner: Block, outer: Block, points: Ints, shifts: Ints) -> Int32s:
    """Rows that depend on no other are solved by any smoother, and all go into one lump."""
    size = len(points)
    strongest, parents = np.zeros(size), np.empty(size, np.int32)
    for i in range(size):
        parents[i] = i
        for k in range(inner.starts[i], inner.starts[i + 1]):
            if inner.columns[k] != i:
                strongest[i] = max(strongest[i], inner.values[k])
        for k in range(outer.starts[i], outer.starts[i + 1]):
            strongest[i] = max(strongest[i], outer.values[k])
    idle = -1
    for i in range(size):
        if strongest[i] == 0.0:
            idle = parents[i] = i if idle < 0 else idle
            continue
        for k in range(inner.starts[i], inner.starts[i + 1]):
            j, apart = inner.columns[k], 0
            for axis in range(shifts.size):
                apart |= (points[i, axis] ^ points[j, axis]) >> shifts[axis]
            if apart == 0 and inner.values[k] >= _STRONG * strongest[i] and strongest[j] > 0.0:
                a, b = _root(parents, i), _root(parents, int(j))
                parents[max(a, b)] = min(a, b)
    labels, count = np.empty(size, np.int32), 0
    for i in range(size):
        labels[i] = count if parents[i] == i else labels[parents[i]]
        count += parents[i] == i
    return labels


@kernel
def _members(labels: Int32s, starts: Int32s) -> Int32s:
    members, cursor = np.empty(labels.size, np.int32), starts.copy()
    for i in range(labels.size):
        members[cursor[labels[i]]] = i
        cursor[labels[i]] += 1
    return members


@kernel
def _merged(
    block: Block, firsts: Int32s, members: Int32s, shares: Floats, labels: Int32s, shape: Floats, width: int
) -> tuple[Int32s, Int32s, Floats]:
    starts, places = np.zeros(firsts.size, np.int32), np.full(width, -1, np.int32)
    columns, values = np.empty(block.values.size, np.int32), np.empty(block.values.size)
    count = 0
    for lump in range(firsts.size - 1):
        first = count
        for member in range(firsts[lump], firsts[lump + 1]):
            i = members[member]
            for k in range(block.starts[i], block.starts[i + 1]):
                j = block.columns[k]
                if places[labels[j]] < first:
                    places[labels[j]], columns[count], values[count] = count, labels[j], 0.0
                    count += 1
                values[places[labels[j]]] += shares[i] * block.values[k] * shape[j]
        starts[lump + 1] = count
    return starts, columns[:count], values[:count]


@kernel
def _shares(firsts: Int32s, members: Int32s, weights: Floats, shape: Floats) -> tuple[Floats, Floats]:
    shares, lumped = np.empty(weights.size), np.empty(firsts.size - 1)
    for lump in range(lumped.size):
        top, total = -np.inf, 0.0
        for i in members[firsts[lump] : firsts[lump + 1]]:
            top = max(top, weights[i])
        for i in members[firsts[lump] : firsts[lump + 1]]:
            shares[i] = np.exp(weights[i] - top)
            total += shares[i] * shape[i]
        for i in members[firsts[lump] : firsts[lump + 1]]:
            shares[i] /= total
        lumped[lump] = top + np.log(total)
    return shares, lumped

"""A chain's jumps as an undirected graph, and the directions in which it is worth cutting."""

from __future__ import annotations

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Int32s, Ints, kernel, leaf
from mesolve.linalg.chain import Chain

_SAMPLE = 500
_COORDINATE_BITS = 24  # so that a sum of coordinates fits 32 bits
_MOST_AXES = 24


class Graph(NamedTuple):
    """State i's neighbours are `neighbours[starts[i]:starts[i+1]]`, with repeats.

    Beside each is the number of the jump to it, or the complement (~) of the number of the jump from it.
    """

    starts: Ints
    neighbours: Int32s
    jumps: Int32s

    @staticmethod
    def of(chain: Chain) -> Graph:
        graph = Graph(np.zeros(chain.size + 2, np.int64), *np.empty((2, 2 * chain.targets.size), np.int32))
        _connect(chain.starts, chain.targets, graph)
        return graph._replace(starts=graph.starts[:-1])

    def hubs(self) -> Bools:
        """States with so many neighbours, such as the target of a reset, that every cut would need them."""
        degrees = np.diff(self.starts)
        return np.asarray(degrees > max(10 * degrees.mean(), degrees.size**0.5))


@leaf
def _connect(starts: Ints, targets: Int32s, graph: Graph) -> None:
    filled = graph.starts[1:]
    for k in range(targets.size):
        filled[targets[k] + 1] += 1
    for i in range(starts.size - 1):
        filled[i + 1] += filled[i] + starts[i + 1] - starts[i]
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            j = targets[k]
            graph.neighbours[filled[i]], graph.jumps[filled[i]] = j, k
            graph.neighbours[filled[j]], graph.jumps[filled[j]] = i, ~k
            filled[i] += 1
            filled[j] += 1


def heights(graph: Graph, points: Ints, hubs: Bools) -> Int32s:
    """Each state's height in each of the most promising directions: [state, direction, 0].

    The last index leaves room for a second number, and the last direction is left free.
    """
    axes = _varying_axes(points)
    directions = _best_directions(graph, axes, hubs)
    table = np.empty((axes.shape[1], len(directions) + 1, 2), np.int32)
    _project(axes, directions, table)
    return table


def _varying_axes(points: Ints) -> Int32s:
    """One row an axis, starting from zero and coarsened if huge."""
    axes = []
    for column in points.T[:_MOST_AXES]:
        low = column.min()
        if extent := int(column.max()) - int(low):
            axes.append((column - low) >> max(0, extent.bit_length() - _COORDINATE_BITS))
    return np.array(axes, np.int32).reshape(len(axes), len(points))


def _candidates(dimensions: int) -> Int32s:
    """Axes and diagonals, one of each opposite pair."""
    if dimensions <= 5:
        signs = [s for s in product((0, 1, -1), repeat=dimensions) if s > (0,) * dimensions]
        return np.array(signs, np.int32).reshape(len(signs), dimensions)
    axes = np.eye(dimensions, dtype=np.int32)
    pairs = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    return np.array([*axes, *pairs, axes.sum(axis=0)], np.int32)


def _best_directions(graph: Graph, axes: Int32s, hubs: Bools) -> Int32s:
    """Those in which jumps climb least, for the spread of the states. Judged on a sample."""
    candidates = _candidates(len(axes))
    sample = np.random.default_rng(0).integers(hubs.size, size=_SAMPLE)
    sample = sample[~hubs[sample]]
    if not (candidates.size and sample.size):
        return candidates
    up, down = _climbs(graph, axes, hubs, sample, candidates)
    spread = (candidates @ axes[:, sample]).std(axis=1)
    share = (np.minimum(up, down) + 1) / (spread + 1e-9)
    candidates[down < up / 1.5] *= -1
    return candidates[np.argsort(share, kind="stable")[: min(3 * len(axes), 16)]]


@kernel
def _climbs(graph: Graph, axes: Int32s, hubs: Bools, sample: Ints, directions: Int32s) -> tuple[Ints, Ints]:
    """By direction, the sum over the sample of the largest step up to a neighbour, and of that down."""
    up, down = np.empty(len(directions), np.int64), np.empty(len(directions), np.int64)
    for d in range(len(directions)):
        up[d] = down[d] = 0
        for i in sample:
            highest = lowest = 0
            for k in range(graph.starts[i], graph.starts[i + 1]):
                j, step = graph.neighbours[k], 0
                if not hubs[j]:
                    for a in range(len(axes)):
                        step += directions[d, a] * (axes[a, j] - axes[a, i])
                highest, lowest = max(highest, step), min(lowest, step)
            up[d] += highest
            down[d] -= lowest
    return up, down


@leaf
def _project(axes: Int32s, directions: Int32s, table: Int32s) -> None:
    for i in range(len(table)):
        for d in range(len(directions)):
            height = 0
            for a in range(len(axes)):
                height += directions[d, a] * axes[a, i]
            table[i, d, 0] = height

"""The symbolic factorisation: which states each front holds, and where each rate goes in it.

States are named by their position in the order of elimination. A front holds its pivots, then its
boundary: the later states that its pivots, or its descendants' pivots, are joined to.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Int32s, Ints, leaf
from mesolve.linalg.frontal.graph import Graph


class Tree(NamedTuple):
    """Front f has pivots `firsts[f]:firsts[f+1]` and boundary `boundary[edges[f]:edges[f+1]]`.

    `slots` runs beside `boundary`, and gives each state's row in the parent. A missing child is -1.
    `entries[entry_starts[f]:entry_starts[f+1]]` are the chain's own jumps: (number, row, column).
    """

    firsts: Ints
    children: Ints
    edges: Ints
    boundary: Int32s
    slots: Int32s
    entry_starts: Ints
    entries: Int32s

    @staticmethod
    def of(graph: Graph, order: Int32s, fronts: Ints) -> Tree:
        count, size = len(fronts), order.size
        positions, rows, owners = np.empty_like(order), np.empty_like(order), np.full_like(order, -1)
        positions[order] = np.arange(size, dtype=np.int32)
        firsts, (edges, entry_starts) = np.append(fronts[:, 1], size), np.zeros((2, count + 1), np.int64)
        entries = np.empty((graph.jumps.size // 2, 3), np.int32)
        tree = Tree(firsts, _children(fronts), edges, order[:0], order[:0], entry_starts, entries)
        done = 0
        while done < count:
            room = (0, tree.boundary.size + 5 * size)
            tree = tree._replace(boundary=np.pad(tree.boundary, room), slots=np.pad(tree.slots, room))
            done = _trace(graph, order, positions, tree, done, rows, owners)
        return tree._replace(boundary=tree.boundary[: edges[-1]], slots=tree.slots[: edges[-1]])


def _children(fronts: Ints) -> Ints:
    """A front's last child comes just before it; the other ends where the last one starts."""
    starts, firsts, stops = fronts.T
    last = np.where(starts < firsts, np.arange(len(fronts)) - 1, -1)
    other = np.searchsorted(stops, starts[last], side="right") - 1
    return np.stack([np.where((last >= 0) & (starts[last] > starts), other, -1), last], axis=1)


@leaf
def _trace(graph: Graph, order: Int32s, positions: Int32s, tree: Tree, done: int, rows: Int32s, owners: Int32s) -> int:
    """Fill in the fronts from `done` on, while there is sure to be room. Returns how many are then done.

    `rows[j]` is the row of state j in front `owners[j]`.
    """
    for f in range(done, len(tree.children)):
        first, stop, edge, entry = tree.firsts[f], tree.firsts[f + 1], tree.edges[f], tree.entry_starts[f]
        if edge + order.size > tree.boundary.size:
            return f
        offset = stop - first - edge
        for j in range(first, stop):
            rows[j], owners[j] = j - first, f
        for child in tree.children[f]:
            if child < 0:
                continue
            for k in range(tree.edges[child], tree.edges[child + 1]):
                j = tree.boundary[k]
                if owners[j] != f:
                    rows[j], owners[j], tree.boundary[edge] = edge + offset, f, j
                    edge += 1
                tree.slots[k] = rows[j]
        for i in range(first, stop):
            for k in range(graph.starts[order[i]], graph.starts[order[i] + 1]):
                j, jump = positions[graph.neighbours[k]], graph.jumps[k]
                if j < i:
                    continue
                if owners[j] != f:
                    rows[j], owners[j], tree.boundary[edge] = edge + offset, f, j
                    edge += 1
                tree.entries[entry, 0] = jump if jump >= 0 else ~jump
                tree.entries[entry, 1] = rows[i] if jump >= 0 else rows[j]
                tree.entries[entry, 2] = rows[j] if jump >= 0 else rows[i]
                entry += 1
        tree.edges[f + 1], tree.entry_starts[f + 1] = edge, entry
    return len(tree.children)

"""Triangular solves with M = L U: L y = b up the tree of fronts, then U x = y down it; for x M = b, the transposes.

On the way up, what a front owes to its boundary is left in `carry` for its parent, so that subtrees
never write to the same place and the order of every sum is fixed.
"""

from __future__ import annotations

from typing import NamedTuple

from mesolve._kernels import Floats, Int32s, Ints, leaf
from mesolve.linalg.frontal.native import prefetch
from mesolve.linalg.frontal.pivot_blocks import Work, pass_on, take
from mesolve.linalg.frontal.scaled import ZERO, Panel, Scaled, add, add_product, power, split
from mesolve.linalg.frontal.tree import Tree
from mesolve.linalg.wide import BITS, normal

PLAIN = -1
_PREFETCHED = 1024


class Store(NamedTuple):
    """The panels of the fronts start:stop. Those of front f begin at `offsets[f] - offsets[start]`.

    `widths` has each block's width at its first pivot and at its last. `scales_at` has, at its first
    pivot, where its exponents are in `scales`, or PLAIN if they are all zero.
    """

    start: int
    stop: int
    offsets: Ints
    values: Floats
    scales: Ints
    widths: Int32s
    scales_at: Ints


@leaf
def from_wide(m: Floats, e: Int32s, order: Int32s, x: Scaled) -> None:
    for i in range(order.size):
        x[0][i], x[1][i] = split(m[order[i]], BITS * e[order[i]])


@leaf
def to_wide(x: Scaled, order: Int32s, m: Floats, e: Int32s) -> None:
    for i in range(order.size):
        steps = (x[1][i] + BITS // 2) // BITS
        m[order[i]], e[order[i]] = normal(x[0][i] * power(x[1][i] - BITS * steps), steps)


@leaf
def collect(tree: Tree, f: int, x: Scaled, carry: Scaled, local: Scaled) -> Scaled:
    """Front f's part of a vector: its pivots' entries, plus what its children carry."""
    first, pivots = tree.firsts[f], tree.firsts[f + 1] - tree.firsts[f]
    size = pivots + tree.edges[f + 1] - tree.edges[f]
    m, e = local
    _copy(x, first, local, 0, pivots)
    for i in range(pivots, size):
        m[i], e[i] = 0.0, ZERO
    for child in tree.children[f]:
        if child >= 0:
            for k in range(tree.edges[child], tree.edges[child + 1]):
                i = tree.slots[k]
                m[i], e[i] = add(m[i], e[i], carry[0][k], carry[1][k])
    return m[:size], e[:size]


@leaf
def hand_up(tree: Tree, f: int, local: Scaled, carry: Scaled) -> None:
    rest = tree.edges[f + 1] - tree.edges[f]
    _copy(local, local[0].size - rest, carry, tree.edges[f], rest)


@leaf
def _copy(source: Scaled, start: int, target: Scaled, at: int, count: int) -> None:
    from_m, from_e, to_m, to_e = source[0][start:], source[1][start:], target[0][at:], target[1][at:]
    for i in range(count):
        to_m[i], to_e[i] = from_m[i], from_e[i]


@leaf
def _panels(store: Store, f: int, pivot: int, k: int, size: int, work: Work) -> Panel:
    values = store.values[store.offsets[f] - store.offsets[store.start] + k * (2 * size - k) :]
    return values, work.zeros if store.scales_at[pivot] == PLAIN else store.scales[store.scales_at[pivot] :]


@leaf
def _prefetch(tree: Tree, store: Store, f: int, outward: bool) -> None:
    """The half of a small front's panels that a pass will read. The processor cannot foresee the gaps between them."""
    if store.start <= f < store.stop:
        start, stop = store.offsets[f] - store.offsets[store.start], store.offsets[f + 1] - store.offsets[store.start]
        corner = (tree.firsts[f + 1] - tree.firsts[f]) ** 2
        middle = (start + corner + stop) // 2
        first, last = (start + corner, middle) if outward else (middle, stop)
        for k in range(first, min(last, first + _PREFETCHED), 8):
            prefetch(store.values, k)
        for k in range(start, start + min(corner, _PREFETCHED) * (not outward), 8):
            prefetch(store.values, k)


@leaf
def forward_solve(tree: Tree, store: Store, left: bool, x: Scaled, carry: Scaled, local: Scaled, work: Work) -> None:
    scratch = (work.band, work.terms, work.zeros)
    for f in range(store.start, store.stop):
        first, pivots = tree.firsts[f], tree.firsts[f + 1] - tree.firsts[f]
        _prefetch(tree, store, f + 1, left)
        m, e = collect(tree, f, x, carry, local)
        k = 0
        while k < pivots:
            width = int(store.widths[first + k])
            values, scales = _panels(store, f, first + k, k, m.size, work)
            end = k + width
            if left:
                outward = (values[width * width :], scales[width:])
                add_product((m[end:], e[end:]), outward, False, (m[k:end], e[k:end]), scratch)
            else:
                pass_on((m, e), k, width, (values, scales), work)
            k = end
        _copy(local, 0, x, first, pivots)
        hand_up(tree, f, (m, e), carry)


@leaf
def backward_solve(tree: Tree, store: Store, left: bool, x: Scaled, local: Scaled, work: Work) -> None:
    scratch = (work.band, work.terms, work.zeros)
    m, e = local
    for f in range(store.stop - 1, store.start - 1, -1):
        first, pivots = tree.firsts[f], tree.firsts[f + 1] - tree.firsts[f]
        _prefetch(tree, store, f - 1, not left)
        _copy(x, first, local, 0, pivots)
        size = end = pivots
        for j in tree.boundary[tree.edges[f] : tree.edges[f + 1]]:
            m[size], e[size] = x[0][j], x[1][j]
            size += 1
        while end:
            width = int(store.widths[first + end - 1])
            k = end - width
            values, scales = _panels(store, f, first + k, k, size, work)
            block, skip = (m[k:end], e[k:end]), size - k if left else width
            add_product(block, (values[skip * width :], scales[skip:]), True, (m[end:size], e[end:size]), scratch)
            if left:
                add_product(block, (values, scales), False, take(block, work), scratch)
            end = k
        _copy(local, 0, x, first, pivots)

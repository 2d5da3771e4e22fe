"""Nested dissection (George 1973): order each separator after the two parts that it keeps apart.

In each direction a state has a height, and a reach: the greatest height among itself and its remaining
neighbours. The states with height <= t < reach separate those below t from those above, whatever the
heights are, so the lattice is only a hint. Two histograms give the size of that separator for every t.
Where no direction gives a good cut, the distance from an outlying state is tried as a height.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Int32s, Ints, leaf
from mesolve.linalg.frontal.graph import Graph, heights
from mesolve.linalg.frontal.task_pool import TaskPool

_HEIGHT, _REACH = 0, 1
_BINS = 4096
_SMALL = 200  # parts below this size are not worth exact reaches or a second opinion
_ONE_JOB = 40_000
_SMALLEST_CLUSTER = 8
_LOPSIDED, _NO_CUT = 1e3, 1e30


class _Parts(NamedTuple):
    """Each part is a range of `order`. No jump joins two parts, so threads can share all of this."""

    order: Int32s
    spare: Int32s
    table: Int32s
    removed: Bools


def dissect(graph: Graph, points: Ints, leaf_size: int, pool: TaskPool) -> tuple[Int32s, Ints]:
    """The states in order of elimination, and the fronts, children first.

    A front is a row (start, first, stop): its pivots are first:stop in that order, and those of its
    descendants are start:first.
    """
    hubs = graph.hubs()
    order = np.concatenate([np.flatnonzero(~hubs), np.flatnonzero(hubs)]).astype(np.int32)
    size, ordinary = order.size, order.size - int(hubs.sum())
    parts = _Parts(order, np.empty_like(order), heights(graph, points, hubs), hubs)
    pool.share([partial(_find_reaches, graph, parts, order[i : i + _ONE_JOB]) for i in range(0, size, _ONE_JOB)])
    found = [np.array([[0, ordinary, size]])] if ordinary < size else []
    pending = [(0, ordinary)]

    def divide(start: int, stop: int) -> None:
        counts = np.empty((parts.table.shape[1], _BINS + 1, 2), np.int32)
        bounds = np.empty((3, parts.table.shape[1]), np.int64)
        if stop - start <= _ONE_JOB:
            fronts = np.empty((2 * (stop - start), 3), np.int64)
            count = _divide(graph, parts, start, stop, leaf_size, fronts, counts, bounds)
        else:
            fronts = np.empty((3, 3), np.int64)
            count = _divide(graph, parts, start, stop, stop - start - 1, fronts, counts, bounds)
            pending.extend((int(a), int(b)) for a, _, b in fronts[1:count])
            count = 1
        found.append(fronts[:count].copy())

    while pending:
        jobs = [partial(divide, *part) for part in pending]
        pending.clear()
        pool.share(jobs)
    fronts = np.concatenate(found)
    return order, fronts[np.lexsort((-fronts[:, 0], fronts[:, 2]))]


@leaf
def _find_reaches(graph: Graph, parts: _Parts, states: Int32s) -> None:
    table = parts.table
    for i in states:
        for d in range(table.shape[1] - 1):
            reach = table[i, d, _HEIGHT]
            for j in graph.neighbours[graph.starts[i] : graph.starts[i + 1]]:
                if not parts.removed[j]:
                    reach = max(reach, table[j, d, _HEIGHT])
            table[i, d, _REACH] = reach


@leaf
def _divide(
    graph: Graph, parts: _Parts, start: int, stop: int, leaf_size: int, fronts: Ints, counts: Int32s, bounds: Ints
) -> int:
    """Cut a part until its pieces are leaves. Lists the fronts, parents first, and returns their number."""
    fronts[0, 0], fronts[0, 1], fronts[0, 2] = start, start, stop
    count, f = 1, -1
    while f + 1 < count:
        f += 1
        start, stop = fronts[f, 0], fronts[f, 2]
        if stop - start <= leaf_size:
            continue
        states, spare = parts.order[start:stop], parts.spare[start:stop]
        free = parts.table.shape[1] - 1
        cost, cut, direction, level = _best_cut(parts.table, states, 0, free, counts, bounds)
        if cost >= _LOPSIDED or (states.size > _SMALL and cut**1.5 > 2 * states.size):
            _measure_distances(graph, parts, states, spare)
            other = _best_cut(parts.table, states, free, free + 1, counts, bounds)
            if other[0] < cost:
                cost, cut, direction, level = other
        if cost == _NO_CUT:
            continue
        below, above = _partition(parts, states, spare, direction, level)
        middle, first = start + below, start + below + above
        if states.size > _SMALL:
            _refresh_reaches(graph, parts, parts.order[first:stop], spare)
        _cluster(parts.table, parts.order[first:stop])
        fronts[f, 1] = first
        fronts[count, 0], fronts[count, 1], fronts[count, 2] = start, start, middle
        fronts[count + 1, 0], fronts[count + 1, 1], fronts[count + 1, 2] = middle, middle, first
        count += 2
    return count


@leaf
def _best_cut(
    table: Int32s, states: Int32s, first: int, stop: int, counts: Int32s, bounds: Ints
) -> tuple[float, int, int, int]:
    """The cost, size, direction and level of the cut that is smallest for the parts that it leaves."""
    size = states.size
    best = (_NO_CUT, size, first, 0)
    for d in range(first, stop):
        low, high = _extremes(table, states, d)
        shift = 0
        while (high - low) >> shift >= min(_BINS, 4 * size):
            shift += 1
        bins = ((high - low) >> shift) + 1
        for t in range(bins):
            counts[d, t, _HEIGHT] = counts[d, t, _REACH] = 0
        bounds[0, d], bounds[1, d], bounds[2, d] = low, high, shift
    for i in states:
        for d in range(np.uint32(first), np.uint32(stop)):
            height, reach = table[np.uint32(i), d, _HEIGHT], min(table[np.uint32(i), d, _REACH], bounds[1, d])
            counts[d, np.uint64((height - bounds[0, d]) >> bounds[2, d]), _HEIGHT] += 1
            counts[d, np.uint64((reach - bounds[0, d]) >> bounds[2, d]), _REACH] += 1
    for d in range(first, stop):
        below, above = 0, size
        for t in range((bounds[1, d] - bounds[0, d]) >> bounds[2, d]):
            below += counts[d, t, _REACH]
            above -= counts[d, t, _HEIGHT]
            cut, smaller = size - below - above, min(below, above)
            if smaller == 0:
                continue
            cost = (cut + 0.5) / (below * above) if 16 * smaller >= size else _LOPSIDED * size / smaller
            if cost < best[0]:
                best = (cost, cut, d, bounds[0, d] + ((t + 1) << bounds[2, d]) - 1)
    return best


@leaf
def _partition(parts: _Parts, states: Int32s, spare: Int32s, direction: int, level: int) -> tuple[int, int]:
    """Reorder as below, above, separator, each in its old order. Returns the sizes of the first two."""
    below = above = cut = 0
    for i in states:
        if parts.table[i, direction, _REACH] <= level:
            states[below] = i
            below += 1
        elif parts.table[i, direction, _HEIGHT] > level:
            spare[above] = i
            above += 1
        else:
            cut += 1
            spare[states.size - cut] = i
            parts.removed[i] = True
    for k in range(above):
        states[below + k] = spare[k]
    for k in range(cut):
        states[below + above + k] = spare[states.size - 1 - k]
    return below, above


@leaf
def _cluster(table: Int32s, states: Int32s) -> None:
    """Order a separator so that each aligned run of 2^k states is compact, by halving it repeatedly.

    Such runs become blocks, and rates to a compact block span few decades.
    """
    half = 1
    while 2 * half < states.size:
        half *= 2
    while half >= _SMALLEST_CLUSTER:
        for start in range(0, states.size - half, 2 * half):
            run = states[start : start + 2 * half]
            longest = direction = 0
            for d in range(table.shape[1] - 1):
                low, high = _extremes(table, run, d)
                if high - low > longest:
                    longest, direction = high - low, d
            if longest:
                _select(table[:, direction, _HEIGHT], run, half)
        half //= 2


@leaf
def _extremes(table: Int32s, states: Int32s, direction: int) -> tuple[int, int]:
    low = high = table[states[0], direction, _HEIGHT]
    for i in states:
        height = table[np.uint32(i), direction, _HEIGHT]
        low, high = min(low, height), max(high, height)
    return low, high


@leaf
def _select(keys: Int32s, states: Int32s, count: int) -> None:
    """Move the `count` states with the lowest keys to the start (Hoare's selection)."""
    low, high = 0, states.size - 1
    while low < high:
        i, j, key = low, high, keys[states[count]]
        while i <= j:
            while keys[states[i]] < key:
                i += 1
            while keys[states[j]] > key:
                j -= 1
            if i <= j:
                states[i], states[j] = states[j], states[i]
                i, j = i + 1, j - 1
        low, high = (i if j < count else low), (j if count < i else high)


@leaf
def _refresh_reaches(graph: Graph, parts: _Parts, separator: Int32s, touched: Int32s) -> None:
    """Stale reaches are safe, being too high, but after long jumps they would spoil every later cut."""
    count = 0
    for i in separator:
        for j in graph.neighbours[graph.starts[i] : graph.starts[i + 1]]:
            if not parts.removed[j]:
                parts.removed[j], touched[count] = True, j
                count += 1
    for j in touched[:count]:
        parts.removed[j] = False
    _find_reaches(graph, parts, touched[:count])


@leaf
def _measure_distances(graph: Graph, parts: _Parts, states: Int32s, queue: Int32s) -> None:
    """Fill the free direction by breadth-first search, each component higher than the one before."""
    table, free = parts.table, parts.table.shape[1] - 1
    origin = states[0]
    for _ in range(2):
        for i in states:
            table[i, free, _HEIGHT] = -1
        count = unseen = height = 0
        for head in range(states.size):
            if head == count:
                while table[origin, free, _HEIGHT] >= 0:
                    origin = states[unseen]
                    unseen += 1
                queue[count], table[origin, free, _HEIGHT] = origin, height + 1
                count += 1
            i = queue[head]
            height = table[i, free, _REACH] = table[i, free, _HEIGHT]
            for j in graph.neighbours[graph.starts[i] : graph.starts[i + 1]]:
                if parts.removed[j]:
                    continue
                if table[j, free, _HEIGHT] < 0:
                    queue[count], table[j, free, _HEIGHT] = j, height + 1
                    count += 1
                if table[j, free, _HEIGHT] > height:
                    table[i, free, _REACH] = height + 1
        origin = queue[states.size - 1]

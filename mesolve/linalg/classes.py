"""Communicating classes, and what can reach what.

Tarjan's algorithm (SIAM J. Comput. 1, 146, 1972) is written out here because it also gives the order of the classes,
which SciPy's `connected_components` does not promise, and because a sweep calls it on many thousands of small chains.
Under MPI each rank first contracts the classes among its own states, and all ranks search the small graph that remains.
"""

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.chain import Chain


class Classes:
    """`labels` numbers each state's class so that no jump leads to a higher number. Values by class are global."""

    def __init__(self, chain: Chain) -> None:
        self._comm, self._exiting = chain.comm, chain.exits.mantissa > 0
        starts, targets, nodes = (
            (chain.starts, chain.targets, slice(None)) if chain.comm.size == 1 else _condensed(chain)
        )
        labels, order, self.count = _tarjan(starts, targets)
        self.labels, self._graph = labels[nodes], (starts, targets, labels, order)
        # On one process: the states by ascending label.
        self.order = order

    def sizes(self, among: Bools | slice = slice(None)) -> Ints:
        return self._comm.allreduce(np.bincount(self.labels[among], minlength=self.count))

    def containing(self, states: Bools | Ints) -> Bools:
        """By class: whether it holds any of these states."""
        marked = np.zeros(self.count, np.bool_)
        marked[self.labels[states]] = True
        return self._comm.allreduce(marked, np.logical_or)

    def largest(self, values: Floats) -> Floats:
        """By class: the greatest of its states' values."""
        largest = np.full(self.count, -np.inf)
        np.maximum.at(largest, self.labels, values)
        return self._comm.allreduce(largest, np.maximum)

    def closed(self) -> Bools:
        """By class: whether no jump and no exit leaves it."""
        return _closed(*self._graph[:3], self.count) & ~self.containing(self._exiting)

    def leading_to(self, marked: Bools) -> Bools:
        """By class: whether it is, or can reach, a marked class."""
        return _longest(*self._graph, marked, False) > 0

    def marks_upstream(self, marked: Bools) -> Ints:
        """By class: the most marked classes on any path that ends there, itself included."""
        return _longest(*self._graph, marked, True)

    def states_leading_to(self, states: Bools) -> Bools:
        return self.leading_to(self.containing(states))[self.labels]


def _condensed(chain: Chain) -> tuple[Ints, Int32s, Ints]:
    """The graph whose nodes are the classes within each rank, and the node of each of this rank's states."""
    comm, foreign = chain.comm, chain.targets >= chain.size
    inner = chain.targets.copy()
    inner[foreign] = np.searchsorted(chain.starts, np.flatnonzero(foreign), side="right") - 1
    labels, _, count = _tarjan(chain.starts, inner)
    offsets = comm.offsets(count)
    nodes = (labels + offsets[comm.rank]).astype(np.int32)
    sources, targets = np.repeat(nodes, np.diff(chain.starts)), chain.halo.extended(nodes)[chain.targets]
    apart = sources != targets
    edges = np.concatenate(comm.allgather(np.unique(sources[apart] * offsets[-1] + targets[apart])))
    starts = np.searchsorted(edges, np.arange(offsets[-1] + 1) * offsets[-1])
    return starts, (edges % offsets[-1]).astype(np.int32), nodes.astype(np.int64)


@kernel
def _tarjan(starts: Ints, targets: Int32s) -> tuple[Int32s, Int32s, int]:
    size = starts.size - 1
    labels, order = np.full(size, -1, np.int32), np.empty(size, np.int32)
    found_at, lowest = np.zeros(size, np.int32), np.empty(size, np.int32)
    path, waiting = np.empty(size, np.int32), np.empty(size, np.int32)
    cursor = starts[:-1].copy()
    count = visited = labelled = pending = 0
    for root in range(size):
        path[0], depth = root, int(found_at[root] == 0)
        while depth:
            i = path[depth - 1]
            if found_at[i] == 0:
                visited += 1
                found_at[i] = lowest[i] = visited
                waiting[pending] = i
                pending += 1
            if cursor[i] < starts[i + 1]:
                j = targets[cursor[i]]
                if found_at[j] == 0:
                    path[depth] = j
                    depth += 1
                    continue
                cursor[i] += 1
                if labels[j] < 0:
                    lowest[i] = min(lowest[i], lowest[j])
                continue
            depth -= 1
            if lowest[i] == found_at[i]:
                while labels[i] < 0:
                    pending -= 1
                    labels[waiting[pending]], order[labelled] = count, waiting[pending]
                    labelled += 1
                count += 1
    return labels, order, count


@kernel
def _closed(starts: Ints, targets: Int32s, labels: Int32s, count: int) -> Bools:
    closed = np.ones(count, np.bool_)
    for i in range(labels.size):
        for k in range(starts[i], starts[i + 1]):
            if labels[targets[k]] != labels[i]:
                closed[labels[i]] = False
    return closed


@kernel
def _longest(starts: Ints, targets: Int32s, labels: Int32s, order: Int32s, marked: Bools, forward: bool) -> Ints:
    marks = marked.astype(np.int64)
    for step in range(order.size):
        i = order[order.size - 1 - step if forward else step]
        for k in range(starts[i], starts[i + 1]):
            here, there = labels[i], labels[targets[k]]
            if here != there:
                settled, other = (here, there) if forward else (there, here)
                marks[other] = max(marks[other], marks[settled] + marked[other])
    return marks

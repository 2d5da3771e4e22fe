"""Split a tree of fronts into tasks, and estimate their time and memory."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, leaf
from mesolve.linalg.chain import Chain
from mesolve.linalg.frontal.dissection import dissect
from mesolve.linalg.frontal.graph import Graph
from mesolve.linalg.frontal.pivot_blocks import WIDEST
from mesolve.linalg.frontal.task_pool import allowed_threads, task_pool
from mesolve.linalg.frontal.tree import Tree

LEAF_SIZE = 28
# One thread's costs, roughly.
_SECONDS_PER_FLOP, _SECONDS_PER_ENTRY, _SECONDS_PER_FRONT = 2.5e-11, 2e-9, 4e-6
# A task must outweigh the cost of handing it over, and end soon after an interrupt.
SHORTEST_TASK, _LONGEST_TASK = 0.01, 0.1
_TASKS_PER_TREE, _WORTH_SHARING = 24, 6
_SCALED_BYTES = 16
SCALES_PER_VALUE = 1 / 16


@dataclass(frozen=True, slots=True)
class Task:
    """The fronts start:stop. They form a whole subtree, or else are one front that threads can share."""

    start: int
    stop: int
    shared: bool
    largest: int
    arena: int
    seconds: float


@dataclass(frozen=True, slots=True)
class Schedule:
    """Front f keeps its panels at `offsets[f]` and is built at `places[f]`, both less its task's least."""

    order: Int32s
    tree: Tree
    sizes: Ints
    offsets: Ints
    places: Ints
    tasks: list[Task]
    parents: list[int]
    flops: float
    seconds: float

    @staticmethod
    def of(chain: Chain, *, leaf_size: int = LEAF_SIZE, shortest_task: float = SHORTEST_TASK) -> Schedule:
        graph = Graph.of(chain)
        with task_pool(parallel=True) as pool:
            order, fronts = dissect(graph, chain.points, leaf_size, pool)
        return Schedule.of_tree(order, Tree.of(graph, order, fronts), shortest_task)

    @staticmethod
    def of_tree(order: Int32s, tree: Tree, shortest_task: float = SHORTEST_TASK) -> Schedule:
        rests = np.diff(tree.edges)
        sizes = np.diff(tree.firsts) + rests
        flops = 2 / 3 * (sizes**3.0 - rests**3.0)
        seconds = _SECONDS_PER_FLOP * flops + _SECONDS_PER_ENTRY * sizes**2.0 + _SECONDS_PER_FRONT
        offsets = np.append(0, np.cumsum(sizes**2 - rests**2))
        places, lowest = np.zeros((2, sizes.size), np.int64)
        _lay_out(tree.children, sizes, places, lowest)
        grain = min(max(seconds.sum() / _TASKS_PER_TREE, shortest_task), _LONGEST_TASK)
        # Sharing a front takes kernels of its own, which a small job would spend far longer compiling.
        grain = math.inf if seconds.sum() < _WORTH_SHARING * shortest_task else grain
        tasks, parents = _tasks(tree, sizes, places, lowest, seconds, grain)
        return Schedule(order, tree, sizes, offsets, places, tasks, parents, flops.sum(), seconds.sum())

    def threads(self) -> int:
        return allowed_threads() if len(self.tasks) > 1 else 1

    def peak_bytes(self) -> float:
        """Beyond the chain and this analysis, if every front needs exponents."""
        kept = waiting = peak = 0.0
        # By task: what its children leave it, and the most that their subtrees could hold at once.
        held, most = [0.0] * (len(self.tasks) + 1), [0.0] * (len(self.tasks) + 1)
        for t, task in enumerate(self.tasks):
            kept += 8.0 * (1 + SCALES_PER_VALUE) * float(self.offsets[task.stop] - self.offsets[task.start])
            rest = _SCALED_BYTES * float(self.tree.edges[task.stop] - self.tree.edges[task.stop - 1]) ** 2
            front = _SCALED_BYTES * float(task.arena) + 8.0 * WIDEST * task.largest
            passed = front if task.shared else rest
            peak = max(peak, kept + waiting + front)
            waiting += passed - held[t]
            held[self.parents[t]] += passed
            most[self.parents[t]] += max(most[t], held[t] + front)
        # Each further thread works on another branch meanwhile.
        ahead = min((self.threads() - 1) * max(held), most[-1])
        vectors = _SCALED_BYTES * (self.tree.boundary.size + 4.0 * self.order.size)
        return peak + ahead + vectors


def _tasks(
    tree: Tree, sizes: Ints, places: Ints, lowest: Ints, seconds: Floats, grain: float
) -> tuple[list[Task], list[int]]:
    """Tasks, children first, and the number of each one's parent."""
    elapsed = np.append(0.0, np.cumsum(seconds))
    found: list[tuple[Task, int]] = []
    pending = [(sizes.size - 1, -1)]
    while pending:
        f, parent = pending.pop()
        shared = bool(elapsed[f + 1] - elapsed[lowest[f]] > grain)
        own = slice(f if shared else int(lowest[f]), f + 1)
        if shared:
            pending.extend((int(child), len(found)) for child in tree.children[f] if child >= 0)
        arena = int((places[own] - places[f] + sizes[own] ** 2).max())
        found.append((Task(own.start, own.stop, shared, int(sizes[own].max()), arena, seconds[own].sum()), parent))
    return [task for task, _ in found[::-1]], [len(found) - 1 - parent for _, parent in found[::-1]]


@leaf
def _lay_out(children: Ints, sizes: Ints, places: Ints, lowest: Ints) -> None:
    """Place each front after its parent and its elder sibling, and find its first descendant."""
    for f in range(sizes.size - 1, -1, -1):
        place = places[f] + sizes[f] * sizes[f]
        for child in children[f]:
            if child >= 0:
                places[child] = place
                place += sizes[child] * sizes[child]
    for f in range(sizes.size):
        lowest[f] = f
        for child in children[f]:
            if child >= 0:
                lowest[f] = min(lowest[f], lowest[child])

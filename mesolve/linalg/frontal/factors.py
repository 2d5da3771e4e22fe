"""Run a schedule: eliminate its fronts on a pool of threads, then solve with them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from mesolve._errors import SolveError
from mesolve._memory import require_memory
from mesolve.linalg.chain import Chain
from mesolve.linalg.elimination import ALTERNATIVES
from mesolve.linalg.frontal import assembly
from mesolve.linalg.frontal.pivot_blocks import TILE, WIDEST, Front, Work, next_block, update_rows
from mesolve.linalg.frontal.scaled import Scaled, empty
from mesolve.linalg.frontal.schedule import SCALES_PER_VALUE, Schedule, Task
from mesolve.linalg.frontal.task_pool import TaskPool, task_pool
from mesolve.linalg.frontal.triangular import Store, backward_solve, collect, forward_solve, from_wide, hand_up, to_wide
from mesolve.linalg.wide import Wide

_ROWS_PER_JOB = 512
_PARALLEL_SOLVE = 2_000_000  # entries of the factors


class FrontalFactors:
    def __init__(self, chain: Chain, schedule: Schedule, progress: Callable[[float], None] | None = None) -> None:
        self._schedule = schedule
        with task_pool(parallel=len(schedule.tasks) > 1, progress=progress) as pool:
            elimination = _Elimination(chain, schedule, pool)
            pool.traverse(elimination.run, schedule.parents, upward=True)
        self._stores = elimination.stores

    def left(self, source: Wide) -> Wide:
        return self._solve(source, left=True)

    def right(self, reward: Wide) -> Wide:
        return self._solve(reward, left=False)

    def _solve(self, given: Wide, *, left: bool) -> Wide:
        schedule, tree = self._schedule, self._schedule.tree
        x, carry = _ordered(given, schedule), empty(tree.boundary.size)

        def up(t: int) -> None:
            size = schedule.tasks[t].largest
            forward_solve(tree, self._stores[t], left, x, carry, empty(size), Work.up_to(size, width=0))

        def down(t: int) -> None:
            size = schedule.tasks[t].largest
            backward_solve(tree, self._stores[t], left, x, empty(size), Work.up_to(size, width=0))

        with task_pool(parallel=len(schedule.tasks) > 1 and schedule.offsets[-1] > _PARALLEL_SOLVE) as pool:
            pool.traverse(up, schedule.parents, upward=True)
            pool.traverse(down, schedule.parents, upward=False)
        answer = Wide.zeros(len(given))
        to_wide(x, schedule.order, answer.mantissa, answer.exponent)
        return answer


def _ordered(vector: Wide, schedule: Schedule) -> Scaled:
    if len(vector) != schedule.order.size:
        raise ValueError(f"a vector of length {len(vector)} does not fit {schedule.order.size} states")
    x = empty(len(vector))
    from_wide(vector.mantissa, vector.exponent, schedule.order, x)
    return x


def _no_way_out() -> SolveError:
    return SolveError("some states have no way out, so the time spent in them is infinite")


class _Elimination:
    """The state that tasks share. Each writes only what belongs to its own fronts."""

    def __init__(self, chain: Chain, schedule: Schedule, pool: TaskPool) -> None:
        self.stores: dict[int, Store] = {}
        self._schedule, self._tree, self._pool = schedule, schedule.tree, pool
        self._rates = (chain.rates.mantissa, chain.rates.exponent)
        self._exits, self._carry = _ordered(chain.exits, schedule), empty(schedule.tree.boundary.size)
        self._blocks = (np.empty(chain.size, np.int32), np.empty(chain.size, np.int64))
        self._scaled = np.zeros(schedule.sizes.size, np.bool_)
        self._contributions: dict[int, Front] = {}
        self._arenas: dict[int, Scaled] = {}

    def run(self, t: int) -> None:
        task, offsets = self._schedule.tasks[t], self._schedule.offsets
        # There is room for a scale beside every value, but only the pages that get used cost memory.
        store = Store(task.start, task.stop, offsets, *empty(offsets[task.stop] - offsets[task.start]), *self._blocks)
        used = self._shared_front(task, store) if task.shared else self._subtree(task, store)
        self.stores[t] = store._replace(scales=store.scales[:used].copy())
        if used > SCALES_PER_VALUE * store.values.size:
            self._check_memory()

    def _check_memory(self) -> None:
        """Extreme ranges need narrow blocks, and so more exponents than the estimate allowed for."""
        stores = list(self.stores.values())
        values, scales = sum(s.values.size for s in stores), sum(s.scales.size for s in stores)
        needed = 8.0 * (self._schedule.offsets[-1] - values) * (1 + scales / values)
        require_memory(needed, f"The rest of eliminating {self._schedule.order.size:,} states", ALTERNATIVES)

    def _subtree(self, task: Task, store: Store) -> int:
        arena, vectors = self._arena(), (self._exits, self._carry, empty(task.largest))
        tile, work = np.empty(TILE), Work.up_to(task.largest)
        used = assembly.eliminate_subtree(
            self._tree, store, self._rates, vectors, self._schedule.places, self._scaled, arena, tile, work
        )
        if used == assembly.NO_WAY_OUT:
            raise _no_way_out()
        root = task.stop - 1
        size, rest = self._schedule.sizes[root], int(self._tree.edges[root + 1] - self._tree.edges[root])
        corner = (slice(size - rest, size),) * 2
        m, e = arena[0][: size**2].reshape(size, size)[corner], arena[1][: size**2].reshape(size, size)[corner]
        exponents = e.flatten() if self._scaled[root] else np.empty(rest * rest, np.int64)
        self._contributions[root] = Front(m.flatten(), exponents, rest)
        self._pool.advance(task.seconds / self._schedule.seconds)
        return used

    def _arena(self) -> Scaled:
        """One for each thread, since fresh pages cost more than the small fronts built in them."""
        if (thread := threading.get_ident()) not in self._arenas:
            self._arenas[thread] = empty(max(task.arena for task in self._schedule.tasks if not task.shared))
        return self._arenas[thread]

    def _shared_front(self, task: Task, store: Store) -> int:
        tree, f, size = self._tree, task.start, task.largest
        front, scaled = self._assemble(f, size)
        leaving, work = collect(tree, f, self._exits, self._carry, empty(size)), Work.up_to(size)
        first, pivots = int(tree.firsts[f]), int(tree.firsts[f + 1] - tree.firsts[f])
        k, width, used = 0, WIDEST, 0
        while k < pivots:
            panels = (store.values[k * (2 * size - k) :], store.scales[used:])
            width, scaled = next_block(front, scaled, leaving, k, pivots - k, width, panels, work)
            if width == 0:
                raise _no_way_out()
            self._by_rows(partial(_update, front, scaled, k, width, panels), k + width, size)
            used = assembly.record_block(store, first + k, width, size - k, scaled, used)
            k += width
            self._pool.advance(width / pivots * task.seconds / self._schedule.seconds)
        hand_up(tree, f, leaving, self._carry)
        self._scaled[f], self._contributions[f] = scaled, front
        return used

    def _assemble(self, f: int, size: int) -> tuple[Front, bool]:
        tree, front = self._tree, Front(*empty(size * size), size)
        children = [int(c) for c in tree.children[f] if c >= 0]
        scaled = assembly.needs_exponents(tree, f, self._rates) or bool(self._scaled[children].any())
        self._by_rows(partial(assembly.clear_rows, front, scaled), 0, size)
        assembly.add_rates(front, scaled, tree, f, self._rates)
        for c in children:
            child, slots = self._contributions.pop(c), tree.slots[tree.edges[c] : tree.edges[c + 1]]
            job = partial(assembly.add_child, front, scaled, child, bool(self._scaled[c]), slots)
            self._by_rows(job, child.size - slots.size, child.size)
        return front, scaled

    def _by_rows(self, job: Callable[[int, int], None], start: int, stop: int) -> None:
        """The split does not depend on the number of threads, so neither does the rounding."""
        count = 2 * -((start - stop) // (2 * _ROWS_PER_JOB))
        cuts = [start + (stop - start) * i // max(count, 1) for i in range(count + 1)]
        self._pool.share([partial(job, cuts[i], cuts[i + 1]) for i in range(count)])


def _update(front: Front, scaled: bool, k: int, width: int, panels: Scaled, start: int, stop: int) -> None:
    update_rows(front, scaled, k, width, panels, start, stop, np.empty(TILE if scaled else 0))

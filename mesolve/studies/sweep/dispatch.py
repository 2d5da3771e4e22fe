"""Hand out points in batches, record what comes back, and go on when a worker dies."""

import queue
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress

from mesolve._errors import SolveError
from mesolve.studies.sweep.grid import Grid
from mesolve.studies.sweep.points import CRASHED, Batch, blas, failure, solve_batch
from mesolve.studies.sweep.task import SweepTask
from mesolve.studies.sweep.worker_pool import WorkerPool

_BATCH_SECONDS, _SHORTEST_SECONDS = 0.25, 0.02
# When each worker has lost two batches and this many more are lost, with none solved, the points are not to blame.
_MOST_LOSSES = 10


class Dispatch:
    """The points of a lost batch go to the back of the queue. Those lost twice run last and one at a time,
    so that a point that merely shared a batch, or the memory, with a fatal one is not blamed.
    """

    def __init__(self, task: SweepTask, grid: Grid, pool: WorkerPool, record: Callable[[Batch], None]) -> None:
        self._task, self._grid, self._pool, self._record = task, grid, pool, record
        self._waiting: deque[int] = deque()
        self._running: dict[Future[Batch], list[int]] = {}
        self._finished: queue.SimpleQueue[Future[Batch]] = queue.SimpleQueue()
        self._lost_once: set[int] = set()
        self._suspects: list[int] = []
        self._pace = _BATCH_SECONDS
        self._batches = self._losses = 0
        self._spent = 0.0
        self._is_started = not pool.start_seconds

    def run(self, points: Iterable[int]) -> None:
        self._waiting.extend(points)
        try:
            # Batches that run in threads of this process then restore the limit to the same value.
            with blas().limit(limits=self._pool.threads):
                while self._waiting or self._running:
                    self._step()
                for point in sorted(self._suspects):
                    self._try_alone(point)
        finally:
            for future in self._running:
                with suppress(Exception):
                    future.cancel()

    def _step(self) -> None:
        if not self._finished.empty():
            self._collect(self._finished.get())
        elif self._waiting and self._has_room():
            points = self._take(_BATCH_SECONDS)
            future = self._submit(points)
            self._running[future] = points
            future.add_done_callback(self._finished.put)
        elif self._waiting and self._pool.helps:
            points = self._take(_BATCH_SECONDS / 2)
            self._accept(points, solve_batch(self._task, points, self._grid.rows(points), self._pool.threads))
        else:
            # A timeout keeps Ctrl-C working on every platform.
            with suppress(queue.Empty):
                self._collect(self._finished.get(timeout=0.5))

    def _has_room(self) -> bool:
        pool, waiting = self._pool, len(self._waiting)
        # The first batch loads the kernels, so its time says nothing.
        self._is_started |= self._batches > 1 and self._spent + self._pace * waiting > pool.start_seconds
        # A second batch in each worker's queue hides the latency, but at the end it would leave others idle.
        depth = 2 if waiting > 2 * pool.workers else 1
        return self._is_started and len(self._running) < depth * pool.workers

    def _take(self, seconds: float) -> list[int]:
        share = len(self._waiting) / (3 * (self._pool.workers + self._pool.helps))
        count = max(1, int(min(seconds / self._pace, max(share, _SHORTEST_SECONDS / self._pace))))
        return [self._waiting.popleft() for _ in range(min(count, len(self._waiting)))]

    def _submit(self, points: list[int]) -> Future[Batch]:
        try:
            rows = self._grid.rows(points)
            return self._pool.executor.submit(solve_batch, self._task, points, rows, self._pool.threads)
        except Exception as error:
            while not self._finished.empty():
                if not (future := self._finished.get()).cancelled() and future.exception() is None:
                    self._record(future.result())
            raise _stopped(f"the executor takes no more work ({error})") from error

    def _collect(self, future: Future[Batch]) -> None:
        points = self._running.pop(future)
        try:
            batch = future.result()
        except Exception as error:
            self._losses += 1
            if not self._batches and self._losses >= _MOST_LOSSES + 2 * self._pool.workers:
                raise _stopped(f"the workers keep failing ({error!r})") from error
            self._suspects += [point for point in points if point in self._lost_once]
            self._waiting.extend(point for point in points if point not in self._lost_once)
            self._lost_once.update(points)
        else:
            self._accept(points, batch)

    def _accept(self, points: list[int], batch: Batch) -> None:
        self._record(batch)
        self._waiting.extendleft(reversed(points[len(batch.outcomes) :]))
        if self._batches:
            self._spent += batch.seconds
            self._pace = max(batch.seconds / len(batch.outcomes), 1e-4)
        self._batches += 1

    def _try_alone(self, point: int) -> None:
        future = self._submit([point])
        try:
            batch = future.result()
        except Exception as error:
            cause = error if isinstance(error, ChildProcessError) else repr(error)
            batch = Batch([failure(point, CRASHED, f"the worker died at this point ({cause}). Out of memory?")])
        self._record(batch)


def _stopped(cause: str) -> SolveError:
    return SolveError(f"{cause}. With a path, finished points are kept: run the sweep again for the rest.")

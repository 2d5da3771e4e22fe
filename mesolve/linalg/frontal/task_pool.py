"""Threads for kernels that release the GIL. None outlives its pool, so forking stays safe."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

_POLL_SECONDS = 0.1


class _Blas:
    """Keeps BLAS on one thread while any pool is at work. Its limit is global, hence the count of users."""

    def __init__(self) -> None:
        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        # Where SciPy has its own BLAS, another's limit (PETSc sets one) says nothing about ours.
        self._libraries = [found for found in libraries if "scipy" in Path(found.filepath).parent.name] or libraries
        self._lock = threading.Lock()
        self._users = 0
        self._limits: list[int] = []

    def allowed(self) -> int:
        """The limit that the user has set."""
        with self._lock:
            limits = self._limits if self._users else [library.num_threads for library in self._libraries]
        return max(1, min(limits, default=os.cpu_count() or 1))

    @contextmanager
    def serial(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limits = [library.num_threads for library in self._libraries]
                self._set([1] * len(self._limits))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._set(self._limits)

    def _set(self, limits: list[int]) -> None:
        for library, limit in zip(self._libraries, limits, strict=True):
            if library.num_threads != limit:
                library.set_num_threads(limit)

    def after_fork(self) -> None:
        """Other threads' pools do not exist in the child."""
        if self._users:
            self._set(self._limits)
        self._lock, self._users = threading.Lock(), 0


_BLAS = _Blas()
allowed_threads, serial_blas = _BLAS.allowed, _BLAS.serial
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.after_fork)


@dataclass(frozen=True)
class _Traversal:
    """One traversal. A closure that submitted itself would be a cycle, and keep the factors until a collection."""

    work: Callable[[int], None]
    blockers: list[int]
    followers: list[list[int]]
    finished: SimpleQueue[BaseException | None]


class TaskPool:
    def __init__(self, threads: int, progress: Callable[[float], None] | None) -> None:
        self.threads = threads
        self._executor = ThreadPoolExecutor(threads, "mesolve")
        self._progress = progress
        self._owner = threading.get_ident()
        self._lock = threading.Lock()
        self._fraction = 0.0
        self._stopped = False

    def advance(self, fraction: float) -> None:
        """Record work done. Only the thread that made the pool reports it."""
        with self._lock:
            self._fraction += fraction
        if self._progress is not None and threading.get_ident() == self._owner:
            self._progress(min(self._fraction, 1.0))

    def share(self, jobs: Sequence[Callable[[], object]]) -> None:
        """Run independent jobs in this thread and in any that are idle."""
        waiting = deque(jobs)

        def drain() -> None:
            while not self._stopped:
                try:
                    job = waiting.popleft()
                except IndexError:
                    return
                job()
            raise CancelledError

        helpers = [self._executor.submit(drain) for _ in range(min(self.threads, len(jobs)) - 1)]
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    def traverse(self, work: Callable[[int], None], parents: Sequence[int], *, upward: bool) -> None:
        """Call `work` on each node of a tree, after its children or else after its parent. The root is last."""
        nodes = range(len(parents))
        if self.threads == 1:
            for node in nodes if upward else reversed(nodes):
                work(node)
            return
        blockers, followers = [0 for _ in nodes], [list[int]() for _ in nodes]
        for node in nodes[:-1]:
            before, after = (node, parents[node]) if upward else (parents[node], node)
            blockers[after] += 1
            followers[before].append(after)
        finished: SimpleQueue[BaseException | None] = SimpleQueue()
        traversal = _Traversal(work, blockers, followers, finished)
        for node in [node for node in nodes if not blockers[node]]:
            self._executor.submit(self._follow, traversal, node)
        self._wait(finished, len(nodes))

    def _follow(self, traversal: _Traversal, node: int) -> None:
        """Going straight on to a follower frees the children's memory soonest."""
        try:
            ready = [node]
            while ready and not self._stopped:
                traversal.work(node := ready[0])
                with self._lock:
                    for follower in traversal.followers[node]:
                        traversal.blockers[follower] -= 1
                    ready = [follower for follower in traversal.followers[node] if not traversal.blockers[follower]]
                for follower in ready[1:]:
                    self._executor.submit(self._follow, traversal, follower)
                traversal.finished.put(None)
        except BaseException as error:
            traversal.finished.put(error)

    def _wait(self, finished: SimpleQueue[BaseException | None], count: int) -> None:
        while count:
            try:
                if (error := finished.get(timeout=_POLL_SECONDS)) is not None:
                    raise error
                count -= 1
            except Empty:
                pass
            self.advance(0.0)

    def shutdown(self) -> None:
        self._stopped = True
        self._executor.shutdown(cancel_futures=True)


@contextmanager
def task_pool(*, parallel: bool, progress: Callable[[float], None] | None = None) -> Iterator[TaskPool]:
    """A pool with as many threads as BLAS is allowed, or with one."""
    pool = TaskPool(allowed_threads() if parallel else 1, progress)
    with _BLAS.serial():
        try:
            yield pool
        finally:
            pool.shutdown()

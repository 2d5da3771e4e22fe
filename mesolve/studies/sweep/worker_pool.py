"""Who solves the points: this machine's cores, the user's executor, or the ranks of an MPI job."""

import sys
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

from mesolve._cores import usable_cores
from mesolve._errors import Error, SchemeError, SolveError
from mesolve._ranks import alone
from mesolve.linalg.communicator import Communicator
from mesolve.model.scheme import system_of
from mesolve.studies.sweep.task import SweepTask
from mesolve.studies.sweep.workers import Workers

_Result = TypeVar("_Result")

_MOST_WORKERS = 4096
# An executor need not say how many workers it has.
_ASSUMED_WORKERS = 256
# With more ranks than this, the first is better spent keeping the others busy.
_MOST_RANKS_HELPED = 8
_WORKER_START_SECONDS = 1.5


@dataclass(frozen=True, slots=True)
class WorkerPool:
    """`workers` run behind `executor`, each with `threads` for BLAS. If `helps`, this process solves points too.

    The executor is left alone until the sweep looks set to last `start_seconds`.
    """

    executor: Executor
    workers: int
    threads: int = 1
    helps: bool = False
    start_seconds: float = 0.0


def with_pool(
    work: Callable[[WorkerPool], _Result],
    task: SweepTask,
    points: int,
    executor: Any,
    workers: int | None,
    comm: Communicator,
) -> _Result:
    if workers is not None and (isinstance(workers, bool) or workers not in range(1, _MOST_WORKERS + 1)):
        raise SchemeError(f"workers must be a whole number from 1 to {_MOST_WORKERS}, not {workers!r}.")
    if comm.size > 1:
        return _on_ranks(work, comm)
    with alone():
        if executor is not None:
            return work(_borrowed(executor, workers))
        pool = _local(task, points, int(workers or usable_cores()))
        with pool.executor:
            return work(pool)


def _local(task: SweepTask, points: int, cores: int) -> WorkerPool:
    count = min(cores, points) if sys.executable else 1
    threads = max(1, min(cores, usable_cores()) // count)
    # A point with one free species is quick and small. Any other is kept out of this process, which it might kill.
    is_light = system_of(task.scheme).conservation.free.size == 1 and task.solver not in ("evolve", "simulate")
    if count == 1 or is_light:
        return WorkerPool(Workers(max(count - 1, 1), threads), count - 1, threads, True, _WORKER_START_SECONDS)
    return WorkerPool(Workers(count, threads), count, threads)


def _borrowed(executor: Any, workers: int | None) -> WorkerPool:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise SchemeError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}.")
    known = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return WorkerPool(executor, int(workers or known or _ASSUMED_WORKERS))


def _on_ranks(work: Callable[[WorkerPool], _Result], comm: Communicator) -> _Result:
    """The first rank does the `work`, the others serve it, and all get its result or its error."""
    from mpi4py.futures import MPICommExecutor

    result: Any = None
    try:
        with MPICommExecutor(comm.mpi, use_pkl5=True) as executor, alone():
            if executor is not None:
                result = work(WorkerPool(executor, comm.size - 1, helps=comm.size <= _MOST_RANKS_HELPED))
    except Exception as error:
        if comm.rank == 0:
            comm.bcast(error if isinstance(error, Error) else SolveError(f"the first rank failed: {error!r}"))
        raise
    shared: _Result = comm.bcast(result)
    if isinstance(shared, Error):
        raise shared
    return result if comm.rank == 0 else shared

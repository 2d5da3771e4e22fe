"""The ranks that share one call, and how they talk without ever waiting for one that has failed.

Every exchange begins with a barrier. A rank that has met an error brings it to the next barrier,
whichever exchange that belongs to, and then all ranks raise it.
"""

import importlib.util
import os
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import SchemeError, SolveError
from mesolve._kernels import Ints
from mesolve._ranks import is_collective, launched_ranks
from mesolve.linalg.communicator import SERIAL, Communicator
from mesolve.linalg.petsc import HOW_TO_INSTALL

_T = TypeVar("_T")
_Array = TypeVar("_Array", bound=NDArray[Any])

# A failed rank waits this long for a barrier. The others may be stuck inside PETSc, and are then aborted.
_PATIENCE_SECONDS = 30.0
_SPIN_SECONDS, _NAP_SECONDS = 0.02, 0.001


class MpiCommunicator(Communicator):
    """Use it inside `collective`."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self.mpi, self._objects = comm, pkl5.Intracomm(comm)
        self.rank, self.size = int(comm.rank), int(comm.size)
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = int(node.size)
        node.Free()
        self._known: BaseException | None = None

    @contextmanager
    def collective(self) -> Iterator[None]:
        try:
            yield
            self.barrier()
        except BaseException as error:
            if error is not self._known:
                self.barrier(error)
            raise

    def barrier(self, error: BaseException | None = None) -> None:
        """Raise the first rank's error, if any has one."""
        mine, failures = np.array([error is not None], np.int64), np.zeros(1, np.int64)
        request, started = self.mpi.Iallreduce(mine, failures), time.monotonic()
        while not request.Test():
            waited = time.monotonic() - started
            if error is not None and waited > _PATIENCE_SECONDS:
                print(f"Error on rank {self.rank}: {error or type(error).__name__}", file=sys.stderr, flush=True)
                self.mpi.Abort(2 if isinstance(error, SchemeError) else 3)
            if waited > _SPIN_SECONDS:
                time.sleep(_NAP_SECONDS)
            else:
                os.sched_yield()
        if failures[0]:
            errors = self.mpi.allgather(error and _portable(error))
            first = next(rank for rank, found in enumerate(errors) if found is not None)
            self._known = error if error is not None and first == self.rank else errors[first]
            raise cast(BaseException, self._known)

    def allgather(self, value: _T) -> list[_T]:
        self.barrier()
        return list(self._objects.allgather(value))

    def gather(self, value: _T) -> list[_T]:
        self.barrier()
        return list(self._objects.gather(value) or [])

    def bcast(self, value: _T | None) -> _T:
        self.barrier()
        return cast(_T, self._objects.bcast(value))

    def alltoallv(self, values: _Array, sent: Ints, received: Ints) -> _Array:
        arrived = np.empty(int(received.sum()), values.dtype)
        self.barrier()
        self.mpi.Alltoallv([np.ascontiguousarray(values), sent], [arrived, received])
        return cast(_Array, arrived)


def current_communicator() -> Communicator:
    """All ranks for a collective call, else this one. Without mpi4py ranks cannot talk, and each works for itself."""
    return _world() if is_collective() and importlib.util.find_spec("mpi4py") else SERIAL


@cache
def _world() -> MpiCommunicator:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise SolveError(f"mpi4py could not be loaded ({error}). {HOW_TO_INSTALL}") from error
    if MPI.COMM_WORLD.size != launched_ranks()[1]:
        raise SolveError(
            f"{launched_ranks()[1]} ranks were started, but mpi4py sees {MPI.COMM_WORLD.size}. "
            "Use the mpiexec of the MPI library that mpi4py and PETSc were built with."
        )
    return MpiCommunicator(MPI.COMM_WORLD.Dup())


def _portable(error: BaseException) -> BaseException:
    try:
        return cast(BaseException, pickle.loads(pickle.dumps(error)))
    except Exception:
        return SolveError(f"{type(error).__name__}: {error}")

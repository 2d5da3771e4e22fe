"""The ranks that share one call, and how they talk without ever waiting for one that has failed.

Every exchange begins with a barrier. A rank that has met an error brings it to the next barrier,
whichever exchange that belongs to, and then all ranks raise it. A rank whose program ends says how many
barriers it has passed, so that none waits for it at a later one.
"""

import atexit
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
from mesolve._ranks import post, shared_communicator
from mesolve.linalg.communicator import SERIAL, Communicator

_T = TypeVar("_T")
_Array = TypeVar("_Array", bound=NDArray[Any])

# A failed rank waits this long for a barrier. The others may be stuck inside PETSc, and are then aborted.
_PATIENCE_SECONDS = 30.0
_SPIN_SECONDS, _NAP_SECONDS = 0.02, 0.001
_ENDED_TAG = 32748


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
        self._barriers = 0
        self._ended: dict[int, int] = {}
        atexit.register(self._say_ended)

    def free(self) -> None:
        atexit.unregister(self._say_ended)
        self.mpi.free()

    def _say_ended(self) -> None:
        """The first rank hears from all, and all from the first."""
        from mpi4py import MPI

        if not MPI.Is_finalized():
            for rank in [0] if self.rank else range(1, self.size):
                post(self.mpi, (self.rank, self._barriers), rank, _ENDED_TAG)

    def _abort_if_deserted(self, error: BaseException | None) -> None:
        while self.mpi.iprobe(tag=_ENDED_TAG):
            self._ended.update([self.mpi.recv(tag=_ENDED_TAG)])
        for rank in (rank for rank, passed in self._ended.items() if passed < self._barriers):
            advice = "For a call that only some ranks make, use mesolve.use_communicator."
            self._abort(error or SolveError(f"rank {rank} has ended without making this call. {advice}"))

    def _abort(self, error: BaseException) -> None:
        print(f"Error on rank {self.rank}: {error or type(error).__name__}", file=sys.stderr, flush=True)
        self.mpi.Abort(2 if isinstance(error, SchemeError) else 3)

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
        self._barriers += 1
        while not request.Test():
            waited = time.monotonic() - started
            if error is not None and waited > _PATIENCE_SECONDS:
                self._abort(error)
            if waited > _SPIN_SECONDS:
                self._abort_if_deserted(error)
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
    """The ranks that share a call made now, on a copy of their communicator that carries no message of the user's."""
    if (comm := shared_communicator()) is None:
        return SERIAL
    if (known := comm.Get_attr(_cache_key())) is None:
        comm.Set_attr(_cache_key(), known := MpiCommunicator(comm.Dup()))
    return cast(Communicator, known)


@cache
def _cache_key() -> int:
    """The copy is freed with the original."""
    from mpi4py import MPI

    return int(MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.free()))


def require_same_call(comm: Communicator, call: object) -> None:
    """Otherwise a rank would be handed the answer to another's question."""
    calls = comm.allgather(call)
    if strays := [rank for rank, call in enumerate(calls) if call != calls[0]]:
        raise SchemeError(
            f"under mpiexec all ranks share each call, but rank {strays[0]} asked a different question from rank 0. "
            "To solve many schemes side by side, use sweep, or mesolve.use_communicator(None)."
        )


def _portable(error: BaseException) -> BaseException:
    try:
        return cast(BaseException, pickle.loads(pickle.dumps(error)))
    except Exception:
        return SolveError(f"{type(error).__name__}: {error}")

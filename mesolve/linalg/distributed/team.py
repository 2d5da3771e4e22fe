"""The ranks that share one call, and how they talk without ever waiting for one that has failed.

Every exchange begins with a roll call. A rank that has met an error answers the next roll call with it,
whichever exchange that belongs to, and then all ranks raise it.
"""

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
from mesolve._kernels import Bools, Floats, Ints
from mesolve._ranks import is_collective, launched_ranks
from mesolve.linalg.petsc import HOW_TO_INSTALL
from mesolve.linalg.wide import Wide

_T = TypeVar("_T")
_Array = TypeVar("_Array", bound=NDArray[Any])

# A failed rank waits this long for a roll call. The others may be stuck inside PETSc, and are then aborted.
_PATIENCE_SECONDS = 30.0
_SPIN_SECONDS, _NAP_SECONDS = 0.02, 0.001


class Team:
    """All ranks must call the same methods in the same order, inside `together`."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self.comm, self._objects = comm, pkl5.Intracomm(comm)
        self.rank, self.size = int(comm.rank), int(comm.size)
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = int(node.size)
        node.Free()
        self._known: BaseException | None = None

    @contextmanager
    def together(self) -> Iterator[None]:
        """An exception on any rank inside is raised on all of them."""
        try:
            yield
            self.roll_call()
        except BaseException as error:
            if self.size > 1 and error is not self._known:
                self.roll_call(error)
            raise

    def roll_call(self, error: BaseException | None = None) -> None:
        """Raise the first rank's error, if any has one. Call it before handing control to PETSc."""
        if self.size == 1:
            return
        mine, failures = np.array([error is not None], np.int64), np.zeros(1, np.int64)
        request, started = self.comm.Iallreduce(mine, failures), time.monotonic()
        while not request.Test():
            waited = time.monotonic() - started
            if error is not None and waited > _PATIENCE_SECONDS:
                print(f"Error on rank {self.rank}: {error or type(error).__name__}", file=sys.stderr, flush=True)
                self.comm.Abort(2 if isinstance(error, SchemeError) else 3)
            if waited > _SPIN_SECONDS:
                time.sleep(_NAP_SECONDS)
            else:
                os.sched_yield()
        if failures[0]:
            errors = self.comm.allgather(error and _portable(error))
            first = next(rank for rank, found in enumerate(errors) if found is not None)
            self._known = error if error is not None and first == self.rank else errors[first]
            raise cast(BaseException, self._known)

    def gathered(self, value: _T) -> list[_T]:
        """Every rank's value, on every rank."""
        self.roll_call()
        return list(self._objects.allgather(value)) if self.size > 1 else [value]

    def on_first(self, value: _T) -> list[_T]:
        """Every rank's value on the first rank, and none on the others."""
        self.roll_call()
        return list(self._objects.gather(value) or []) if self.size > 1 else [value]

    def from_first(self, value: _T | None) -> _T:
        self.roll_call()
        return cast(_T, self._objects.bcast(value) if self.size > 1 else value)

    def count(self, marks: Bools) -> int:
        return sum(self.gathered(int(np.count_nonzero(marks))))

    def largest(self, values: Floats | float, least: float = -np.inf) -> float:
        """The greatest entry on any rank; NaN if there is one."""
        return float(np.max(self.gathered(np.max(values, initial=least))))

    def summed(self, values: Wide) -> Wide:
        """The ranks' short vectors, added entry by entry."""
        first, *others = self.gathered(values)
        return sum(others, first)

    def total(self, values: Wide) -> Wide:
        return self.summed(values.sum())

    def where_largest(self, values: Floats | Bools) -> int:
        """The position of the greatest entry, counted through the ranks in order."""
        best = int(np.argmax(values)) if values.size else 0
        peaks, places, sizes = zip(
            *self.gathered((float(values[best]) if values.size else -np.inf, best, values.size)), strict=True
        )
        rank = int(np.argmax(peaks))
        return int(sum(sizes[:rank]) + places[rank])

    def offsets(self, size: int) -> Ints:
        """Where each rank's items begin, counted through the ranks in order; and their total."""
        return np.cumsum([0, *self.gathered(size)])

    def swapped(self, values: _Array, sent: Ints, received: Ints) -> _Array:
        """Send `sent[r]` consecutive values to each rank r, and receive `received[r]` from it."""
        if self.size == 1:
            return values
        arrived = np.empty(int(received.sum()), values.dtype)
        self.roll_call()
        self.comm.Alltoallv([np.ascontiguousarray(values), sent], [arrived, received])
        return cast(_Array, arrived)


class Route:
    """Takes each item to its owner, and brings an answer back."""

    def __init__(self, team: Team, owners: Ints) -> None:
        self._team = team
        is_sorted = team.size == 1 or bool((owners[1:] >= owners[:-1]).all())
        self._order: Ints | slice = slice(None) if is_sorted else np.argsort(owners.astype(np.uint16), kind="stable")
        self._sent, ones = np.bincount(owners, minlength=team.size), np.ones(team.size, np.int64)
        self._received = team.swapped(self._sent, ones, ones)

    def send(self, values: _Array) -> _Array:
        return self._team.swapped(cast(_Array, values[self._order]), self._sent, self._received)

    def reply(self, answers: _Array) -> _Array:
        """`answers` has an entry for each item that `send` delivered."""
        arrived = self._team.swapped(answers, self._received, self._sent)
        ordered = np.empty_like(arrived)
        ordered[self._order] = arrived
        return cast(_Array, ordered)


def current_team() -> Team:
    """All ranks for a collective call, else this one."""
    return _team(is_collective())


@cache
def _team(is_shared: bool) -> Team:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise SolveError(f"mpi4py could not be loaded ({error}). {HOW_TO_INSTALL}") from error
    if is_shared and MPI.COMM_WORLD.size != launched_ranks()[1]:
        raise SolveError(
            f"{launched_ranks()[1]} ranks were started, but mpi4py sees {MPI.COMM_WORLD.size}. "
            "Use the mpiexec of the MPI library that mpi4py and PETSc were built with."
        )
    return Team(MPI.COMM_WORLD.Dup() if is_shared else MPI.COMM_SELF)


def _portable(error: BaseException) -> BaseException:
    try:
        return cast(BaseException, pickle.loads(pickle.dumps(error)))
    except Exception:
        return SolveError(f"{type(error).__name__}: {error}")

"""The processes that share a chain, and what they exchange. With one process, nothing here touches MPI.

Ranks own consecutive states. A state's global number counts through the ranks in order.
"""

import operator
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.wide import Wide

_T = TypeVar("_T")
_Array = TypeVar("_Array", bound=NDArray[Any])
NO_STATES = np.empty(0, np.int64)


class Communicator:
    """One process. `MpiCommunicator` is for several, which must all call the same methods in the same order."""

    rank, size, ranks_on_node = 0, 1, 1
    mpi: Any = None

    def collective(self) -> AbstractContextManager[None]:
        """An exception on any rank inside is raised on all of them."""
        return nullcontext()

    def barrier(self) -> None:
        """Wait for all ranks, and raise if one has failed. Call it before handing control to PETSc."""

    def allgather(self, value: _T) -> list[_T]:
        return [value]

    def gather(self, value: _T) -> list[_T]:
        """Empty on every rank but the first."""
        return [value]

    def bcast(self, value: _T | None) -> _T:
        return cast(_T, value)

    def alltoallv(self, values: _Array, sent: Ints, received: Ints) -> _Array:
        """Send `sent[r]` consecutive values to each rank r, and receive `received[r]` from it."""
        return values

    def any(self, values: NDArray[Any] | float) -> bool:
        return any(self.allgather(bool(np.count_nonzero(values))))

    def count(self, marks: Bools) -> int:
        return sum(self.allgather(int(np.count_nonzero(marks))))

    def max(self, values: NDArray[Any] | float, least: float = -np.inf) -> float:
        """The greatest entry on any rank; NaN if there is one."""
        mine = np.maximum.reduce(values, None, np.float64, initial=least)
        return float(mine if self.size == 1 else np.max(self.allgather(mine)))

    def min(self, values: NDArray[Any] | float) -> float:
        mine = np.minimum.reduce(values, None, np.float64, initial=np.inf)
        return float(mine if self.size == 1 else np.min(self.allgather(mine)))

    def allreduce(self, values: _Array, operation: np.ufunc = np.add) -> _Array:
        return values if self.size == 1 else cast(_Array, operation.reduce(self.allgather(values)))

    def add(self, values: Wide) -> Wide:
        """The ranks' short vectors, added entry by entry."""
        return values if self.size == 1 else reduce(operator.add, self.allgather(values))

    def total(self, values: Wide) -> Wide:
        return self.add(values.sum())

    def normalised(self, values: Wide) -> Wide:
        return values / self.total(values)

    def argmax(self, values: Floats | Bools) -> int:
        """The global number of the first greatest entry."""
        best = int(np.argmax(values)) if values.size else 0
        peaks, places, sizes = zip(
            *self.allgather((float(values[best]) if values.size else -np.inf, best, values.size)), strict=True
        )
        rank = peaks.index(max(peaks))
        return int(sum(sizes[:rank]) + places[rank])

    def offsets(self, size: int) -> Ints:
        """Where each rank's items begin, and their total."""
        return np.cumsum([0, *self.allgather(size)])


SERIAL = Communicator()


class Route:
    """Takes each item to its owner, and brings an answer back."""

    def __init__(self, comm: Communicator, owners: Ints) -> None:
        self._comm = comm
        is_sorted = comm.size == 1 or bool((owners[1:] >= owners[:-1]).all())
        self._order: Ints | slice = slice(None) if is_sorted else np.argsort(owners.astype(np.uint16), kind="stable")
        self._sent, ones = np.bincount(owners, minlength=comm.size), np.ones(comm.size, np.int64)
        self._received = comm.alltoallv(self._sent, ones, ones)

    def send(self, values: _Array) -> _Array:
        return self._comm.alltoallv(cast(_Array, values[self._order]), self._sent, self._received)

    def reply(self, answers: _Array) -> _Array:
        """`answers` has an entry for each item that `send` delivered."""
        arrived = self._comm.alltoallv(answers, self._received, self._sent)
        ordered = np.empty_like(arrived)
        ordered[self._order] = arrived
        return cast(_Array, ordered)


_NO_ROUTE = Route(SERIAL, NO_STATES)


class Halo:
    """The `ghosts` are the other ranks' states that this rank's rows mention, by their ascending global numbers."""

    def __init__(self, comm: Communicator, offsets: Ints | tuple[int, int], ghosts: Ints = NO_STATES) -> None:
        self.comm, self.offsets, self.ghosts = comm, np.asarray(offsets), ghosts
        self.first, self.total = int(offsets[comm.rank]), int(offsets[-1])
        self.size = int(offsets[comm.rank + 1]) - self.first
        self.route = self.route_to(ghosts) if comm.size > 1 else _NO_ROUTE
        self.asked = self.route.send(ghosts) - self.first if comm.size > 1 else NO_STATES

    def route_to(self, states: Ints) -> Route:
        return Route(self.comm, np.searchsorted(self.offsets, states, side="right") - 1)

    def fetch(self, values: _Array) -> _Array:
        """The ghosts' values."""
        return self.route.reply(cast(_Array, values[self.asked]))

    def extended(self, values: _Array) -> _Array:
        """This rank's values, and then the ghosts'."""
        return values if self.comm.size == 1 else cast(_Array, np.concatenate([values, self.fetch(values)]))

    def extended_wide(self, values: Wide) -> Wide:
        return Wide(self.extended(values.mantissa), self.extended(values.exponent))

    def lookup(self, values: _Array, states: Ints) -> _Array:
        """The values at these global numbers, wherever they are held."""
        route = self.route_to(states)
        return route.reply(cast(_Array, values[route.send(states) - self.first]))

    def marks(self, states: Ints | int) -> Bools:
        """Which of this rank's states are among these global numbers."""
        rows, marked = np.atleast_1d(states) - self.first, np.zeros(self.size, np.bool_)
        marked[rows[(rows >= 0) & (rows < self.size)]] = True
        return marked

    def numbers(self, marked: Bools) -> Ints:
        """The global numbers of the marked states of all ranks."""
        return np.concatenate(self.comm.allgather(np.flatnonzero(marked) + self.first))

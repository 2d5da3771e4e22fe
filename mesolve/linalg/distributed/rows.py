"""One rank's rows of a square sparse matrix. Ranks own consecutive rows, and the same columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._kernels import Bools, Floats, Int32s, Ints, leaf
from mesolve.linalg.distributed.team import Route, Team
from mesolve.linalg.wide import Wide

_Array = TypeVar("_Array", bound=NDArray[Any])


class Block(NamedTuple):
    """Compressed rows, with no column twice in a row."""

    starts: Int32s
    columns: Int32s
    values: Floats

    @staticmethod
    def of(matrix: Any) -> Block:
        """From a SciPy matrix. Repeated entries are summed, columns sorted and zeros kept."""
        rows = matrix.tocsr()
        rows.sum_duplicates()
        return Block(rows.indptr.astype(np.int32, copy=False), rows.indices.astype(np.int32, copy=False), rows.data)

    def matrix(self, width: int) -> Any:
        """A SciPy view."""
        return sparse.csr_array((self.values, self.columns, self.starts), shape=(self.starts.size - 1, width))

    def rows_of(self, entries: Ints) -> Ints:
        return np.searchsorted(self.starts, entries.astype(np.int32), side="right") - 1


class Halo:
    """The `ghosts` are the other ranks' states that this rank's rows mention, by their ascending global numbers."""

    def __init__(self, team: Team, offsets: Ints, ghosts: Ints) -> None:
        self.team, self.offsets, self.ghosts = team, offsets, ghosts
        self.first, self.total = int(offsets[team.rank]), int(offsets[-1])
        self.size = int(offsets[team.rank + 1]) - self.first
        self.route = self.route_to(ghosts)
        self.asked = self.route.send(ghosts) - self.first

    def route_to(self, states: Ints) -> Route:
        return Route(self.team, np.searchsorted(self.offsets, states, side="right") - 1)

    def fetch(self, values: _Array) -> _Array:
        """The ghosts' values."""
        return self.route.reply(cast(_Array, values[self.asked]))

    def fetch_wide(self, values: Wide) -> Wide:
        return Wide(self.fetch(values.mantissa), self.fetch(values.exponent))

    def marks(self, states: Ints | int) -> Bools:
        """Which of this rank's states are among these global numbers."""
        rows, marked = np.atleast_1d(states) - self.first, np.zeros(self.size, np.bool_)
        marked[rows[(rows >= 0) & (rows < self.size)]] = True
        return marked


@dataclass(frozen=True, slots=True)
class Rows:
    """`inner` has this rank's own columns, and always an entry on the diagonal. `outer` has a column a ghost."""

    inner: Block
    outer: Block
    halo: Halo

    @staticmethod
    def of(team: Team, offsets: Ints, inner: Block, rows: Ints, columns: Ints, values: Floats) -> Rows:
        """The last three list the entries in other ranks' columns, which are given by their global numbers."""
        ghosts, numbers = np.unique(columns, return_inverse=True)
        outer = sparse.coo_array((values, (rows, numbers)), shape=(inner.starts.size - 1, ghosts.size))
        return Rows(inner, Block.of(outer), Halo(team, offsets, ghosts))

    def outer_entries(self) -> tuple[Ints, Ints, Floats]:
        """Local rows, global columns and values."""
        outer = self.outer
        return outer.rows_of(np.arange(outer.values.size)), self.halo.ghosts[outer.columns], outer.values

    def transposed(self) -> Rows:
        halo, (rows, columns, values) = self.halo, self.outer_entries()
        route, inner = halo.route_to(columns), Block.of(self.inner.matrix(halo.size).T)
        arrived = route.send(columns) - halo.first, route.send(rows + halo.first), route.send(values)
        return Rows.of(halo.team, halo.offsets, inner, *arrived)

    def times(self, vector: Floats | Bools) -> Floats:
        halo, vector = self.halo, vector.astype(np.float64, copy=False)
        product = self.inner.matrix(halo.size) @ vector
        return np.asarray(product + self.outer.matrix(halo.ghosts.size) @ halo.fetch(vector))

    def reached_from(self, seeds: Bools) -> Bools:
        """The seeds, and the states that a path of positive entries, from row to column, leads to."""
        return self.flooded(np.where(seeds, 0.0, -np.inf), np.full(seeds.size, -np.inf)) > -np.inf

    def flooded(self, values: Floats, preferred: Floats) -> Floats:
        """Spread the finite `values` in place, as in `reached_from`. A state takes a finite `preferred` instead."""
        halo, queue = self.halo, np.empty(values.size, np.int32)
        rows, columns = self.outer_entries()[0][self.outer.values > 0], self.outer.columns[self.outer.values > 0]
        fresh = np.flatnonzero(values > -np.inf)
        while any(halo.team.gathered(fresh.size > 0)):
            _flood(self.inner, fresh, values, preferred, queue)
            offered = np.full(halo.ghosts.size, -np.inf)
            np.maximum.at(offered, columns, values[rows])
            offered = halo.route.send(offered)
            is_new = (offered > -np.inf) & (values[halo.asked] == -np.inf)
            values[halo.asked[is_new]] = offered[is_new]
            fresh = np.unique(halo.asked[is_new])
        return values


@leaf
def _flood(block: Block, seeds: Ints, values: Floats, preferred: Floats, queue: Int32s) -> None:
    for k in range(seeds.size):
        queue[k] = seeds[k]
    done, size = 0, seeds.size
    while done < size:
        i = queue[done]
        done += 1
        if preferred[i] > -np.inf:
            values[i] = preferred[i]
        for k in range(block.starts[i], block.starts[i + 1]):
            j = block.columns[k]
            if values[j] == -np.inf and block.values[k] > 0.0:
                values[j], queue[size] = values[i], j
                size += 1

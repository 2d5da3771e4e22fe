"""One rank's rows of a square sparse matrix. Ranks own consecutive rows, and the same columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mesolve._errors import SolveError
from mesolve._kernels import Floats, Int32s, Ints, inlined, leaf
from mesolve.linalg.chain import Chain
from mesolve.linalg.communicator import Communicator, Halo
from mesolve.linalg.wide import Wide

# Rates are doubles here, and must leave room for the mantissas that they multiply.
_RATE_RANGE = (1e-150, 1e70)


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


@dataclass(frozen=True, slots=True)
class Rows:
    """`inner` has this rank's own columns, and always an entry on the diagonal. `outer` has a column a ghost."""

    inner: Block
    outer: Block
    halo: Halo

    @staticmethod
    def of(comm: Communicator, offsets: Ints, inner: Block, rows: Ints, columns: Ints, values: Floats) -> Rows:
        """The last three list the entries in other ranks' columns, which are given by their global numbers."""
        ghosts, numbers = np.unique(columns, return_inverse=True)
        outer = sparse.coo_array((values, (rows, numbers)), shape=(inner.starts.size - 1, ghosts.size))
        return Rows(inner, Block.of(outer), Halo(comm, offsets, ghosts))

    def outer_entries(self) -> tuple[Ints, Ints, Floats]:
        """Local rows, global columns and values."""
        outer = self.outer
        return outer.rows_of(np.arange(outer.values.size)), self.halo.ghosts[outer.columns], outer.values

    def transposed(self) -> Rows:
        halo, (rows, columns, values) = self.halo, self.outer_entries()
        route, inner = halo.route_to(columns), Block.of(self.inner.matrix(halo.size).T)
        arrived = route.send(columns) - halo.first, route.send(rows + halo.first), route.send(values)
        return Rows.of(halo.comm, halo.offsets, inner, *arrived)

    def times(self, vector: Floats) -> Floats:
        halo = self.halo
        product = self.inner.matrix(halo.size) @ vector
        return np.asarray(product + self.outer.matrix(halo.ghosts.size) @ halo.fetch(vector))

    def flooded(self, values: Floats, preferred: Floats) -> Floats:
        """Spread the finite `values` in place from row to column. A state takes a finite `preferred` instead."""
        halo, queue = self.halo, np.empty(values.size, np.int32)
        rows, columns = self.outer_entries()[0][self.outer.values > 0], self.outer.columns[self.outer.values > 0]
        fresh = np.flatnonzero(values > -np.inf)
        while any(halo.comm.allgather(fresh.size > 0)):
            _flood(self.inner, fresh, values, preferred, queue)
            offered = np.full(halo.ghosts.size, -np.inf)
            np.maximum.at(offered, columns, values[rows])
            offered = halo.route.send(offered)
            is_new = (offered > -np.inf) & (values[halo.asked] == -np.inf)
            values[halo.asked[is_new]] = offered[is_new]
            fresh = np.unique(halo.asked[is_new])
        return values


def foreign_jumps(chain: Chain) -> tuple[Ints, Ints]:
    """The jumps to other ranks, and the states that they leave."""
    if chain.targets.size + chain.size >= 2**31:
        raise SolveError(f"one rank would hold {chain.targets.size:,} jumps, and the limit is 2^31. Use more ranks.")
    foreign = np.flatnonzero(chain.targets >= chain.size)
    return foreign, np.searchsorted(chain.starts, foreign, side="right") - 1


def rows_of(chain: Chain) -> Rows:
    halo, values, (foreign, sources) = chain.halo, doubles(chain.rates), foreign_jumps(chain)
    outer = sources, halo.ghosts[chain.targets[foreign] - chain.size], values[foreign]
    # Each row gains a zero on its diagonal, into which its jumps to other ranks are merged.
    columns = chain.targets.copy()
    columns[foreign], values[foreign] = sources, 0.0
    ends, diagonal = chain.starts[1:], np.arange(chain.size + 1)
    starts = (chain.starts + diagonal).astype(np.int32)
    inner = Block(starts, np.insert(columns, ends, diagonal[:-1]), np.insert(values, ends, 0.0))
    return Rows.of(halo.comm, halo.offsets, Block.of(inner.matrix(chain.size)), *outer)


def doubles(rates: Wide) -> Floats:
    (least, most), values = _RATE_RANGE, rates.to_float()
    if values.min(initial=least, where=rates.mantissa > 0) < least or values.max(initial=0.0) > most:
        raise SolveError(
            f"some jumps have rates outside {least:g} to {most:g}, which the iterative method cannot hold. "
            'Use method="direct".'
        )
    return values


@inlined
def row_product(block: Block, i: int, vector: Floats) -> float:
    """Unsigned numbers spare each look-up a test of its sign, which halves the time."""
    total = 0.0
    for k in range(np.uint32(block.starts[i]), np.uint32(block.starts[i + 1])):
        total += block.values[k] * vector[np.uint32(block.columns[k])]
    return total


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

"""A generator some of whose rates are multiplied by polynomials in time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints
from mesolve.linalg.propagation.bursts import BurstTable, stack_bursts
from mesolve.linalg.propagation.generator import RateMatrix


class Drives(NamedTuple):
    """The runs of all the groups in one table: group g has the rows `starts[g]:starts[g+1]`, the undriven come last.

    `outflows` has a row for each group, and `columns` too. `shared` is the column that a whole group has, or -1.
    `bursts` are those of undriven jumps, which have no runs.
    """

    starts: Ints
    table: Ints
    rates: Floats
    outflows: Floats
    columns: Int32s
    shared: Ints
    bursts: BurstTable


@dataclass
class DrivenMatrix:
    """A jump from state i in `groups[g]` has its rate multiplied by entry `columns[g, i]` of a vector of factors."""

    base: RateMatrix
    groups: list[Ints]
    columns: Int32s

    def at(self, factors: Floats) -> RateMatrix:
        rates = self.base.rates.copy()
        for jumps, columns in zip(self.groups, self.columns, strict=True):
            rates[jumps] *= np.maximum(factors, 0.0)[columns[self.base.sources[jumps]]]
        return self.base.with_rates(rates)

    def fastest(self, factors: Floats) -> float:
        """The largest total rate of any state."""
        outflows = self.drives.outflows
        return float((outflows[-1] + (outflows[:-1] * factors[self.columns]).sum(axis=0)).max())

    @cached_property
    def staged_groups(self) -> list[int]:
        """The group of each staged reaction, or -1."""
        return [next((g for g, jumps in enumerate(self.groups) if j in jumps), -1) for j in self.base.staged_jumps()]

    @cached_property
    def drives(self) -> Drives:
        undriven = np.ones(self.base.rates.size, np.bool_)
        undriven[np.concatenate(self.groups)] = False
        base, outflow = self.base, self.base.part(np.flatnonzero(undriven)).outflow
        bursts = tuple(burst for burst in base.bursts if undriven[burst.jumps[0]])
        for burst in bursts:
            undriven[burst.jumps] = False
        parts = [base.part(jumps) for jumps in (*self.groups, np.flatnonzero(undriven))]
        places = np.cumsum([0, *(part.runs.rates.size for part in parts)])
        tables = [part.runs.table + np.array([0, 0, 0, place]) for part, place in zip(parts, places, strict=False)]
        return Drives(
            np.cumsum([0, *map(len, tables)]),
            np.concatenate(tables),
            np.concatenate([part.runs.rates for part in parts]),
            np.array([*(part.outflow for part in parts[:-1]), outflow]),
            self.columns,
            np.array([row[0] if (row == row[0]).all() else -1 for row in self.columns], np.int64),
            stack_bursts(bursts, base.sources, base.targets, base.rates, base.size),
        )


class Polynomials(NamedTuple):
    """Row k of `coefficients` multiplies (time / `length`)^k. There is a column for each factor."""

    coefficients: Floats
    length: float

    def at(self, time: float) -> Floats:
        powers = (time / self.length) ** np.arange(len(self.coefficients))
        return np.asarray(np.einsum("k,kc->c", powers, self.coefficients))

    def part(self, start: float, length: float) -> "Polynomials":
        """The same functions, with the time counted from `start`."""
        count = len(self.coefficients)
        change = np.zeros((count, count))
        change[0, 0] = 1.0
        for k in range(1, count):
            change[k] = start / self.length * change[k - 1]
            change[k, 1:] += length / self.length * change[k - 1, :-1]
        return Polynomials(np.einsum("kj,kc->jc", change, self.coefficients, order="C"), length)

    def ceilings(self) -> Floats:
        return np.asarray(np.abs(self.coefficients).sum(axis=0))

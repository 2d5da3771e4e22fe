"""The blocks of a block-diagonal chain, and sums over each."""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.wide import Wide


class Parts(NamedTuple):
    """Runs of consecutive states. The last axis of an array runs over the states, or over the parts."""

    firsts: Ints
    sizes: Ints

    @staticmethod
    def of(sizes: Ints) -> "Parts":
        return Parts(np.cumsum(sizes) - sizes, sizes)

    def reduce(self, operation: np.ufunc, values: Floats | Bools) -> Floats:
        return np.asarray(operation.reduceat(values, self.firsts, axis=-1))

    def ends(self, states: Bools) -> tuple[Ints, Ints]:
        """The first and the last of these states in each part; they mean nothing in a part that has none."""
        rows = np.append(np.flatnonzero(states), 0)
        return rows[rows[:-1].searchsorted(self.firsts)], rows[rows[:-1].searchsorted(self.firsts + self.sizes) - 1]

    def totals(self, values: Wide) -> Wide:
        return values.sum_by(np.repeat(np.arange(self.sizes.size), self.sizes), self.sizes.size)

    def repeated(self, values: Wide) -> Wide:
        return Wide(np.repeat(values.mantissa, self.sizes), np.repeat(values.exponent, self.sizes))

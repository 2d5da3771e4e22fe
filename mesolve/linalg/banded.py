"""Subtraction-free elimination of a banded chain, in wide numbers throughout.

Eliminating state k passes its jumps and its exit rate on to the states that jump into it. Its pivot
is the sum of its remaining rates, not an updated diagonal, so nothing ever cancels (Grassmann, Taksar
and Heyman 1985; Alfa, Xue and Ye 2002).

Row i of the band holds columns i - lower to i + upper. Afterwards the entries left of the diagonal are
the rates into each state at the time it was eliminated, those right of it are the probabilities of
the jumps out, and the diagonal is the mean holding time, 1 / pivot.
"""

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats, Int32s, Ints, kernel, leaf
from mesolve.linalg.chain import Chain
from mesolve.linalg.wide import Wide, over, plus, plus_product, times

BYTES_PER_ENTRY = 12


def bandwidths(chain: Chain) -> tuple[int, int]:
    """The longest jump down and the longest jump up, in state numbers."""
    return _bandwidths(chain.starts, chain.targets)


class BandedFactors:
    def __init__(self, chain: Chain) -> None:
        self._lower, upper = bandwidths(chain)
        shape = (chain.size, self._lower + 1 + upper)
        self._m, self._e = np.zeros(shape), np.zeros(shape, np.int32)
        rates, exits = chain.rates, chain.exits.copy()
        _fill(self._m, self._e, self._lower, chain.starts, chain.targets, rates.mantissa, rates.exponent)
        if not _eliminate(self._m, self._e, self._lower, exits.mantissa, exits.exponent):
            raise SolveError("some states have no way out, so the time spent in them is infinite")

    def left(self, source: Wide) -> Wide:
        x = source.copy()
        _solve_left(self._m, self._e, self._lower, x.mantissa, x.exponent)
        return x

    def right(self, reward: Wide) -> Wide:
        x = reward.copy()
        _solve_right(self._m, self._e, self._lower, x.mantissa, x.exponent)
        return x


@kernel
def _bandwidths(starts: Ints, targets: Int32s) -> tuple[int, int]:
    lower = upper = 0
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            lower, upper = max(lower, i - targets[k]), max(upper, targets[k] - i)
    return lower, upper


@leaf
def _fill(m: Floats, e: Int32s, lower: int, starts: Ints, targets: Int32s, rate_m: Floats, rate_e: Int32s) -> None:
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            c = lower + targets[k] - i
            m[i, c], e[i, c] = plus(m[i, c], e[i, c], rate_m[k], rate_e[k])


@leaf
def _eliminate(m: Floats, e: Int32s, lower: int, exit_m: Floats, exit_e: Int32s) -> bool:
    size, width = m.shape
    for k in range(size):
        end = min(width, lower + size - k)
        pivot_m, pivot_e = exit_m[k], exit_e[k]
        for c in range(lower + 1, end):
            pivot_m, pivot_e = plus(pivot_m, pivot_e, m[k, c], e[k, c])
        if pivot_m == 0.0:
            return False
        m[k, lower], e[k, lower] = over(1.0, 0, pivot_m, pivot_e)
        for c in range(lower + 1, end):
            m[k, c], e[k, c] = over(m[k, c], e[k, c], pivot_m, pivot_e)
        leave_m, leave_e = over(exit_m[k], exit_e[k], pivot_m, pivot_e)
        for d in range(1, min(lower + 1, size - k)):
            i = k + d
            in_m, in_e = m[i, lower - d], e[i, lower - d]
            if in_m == 0.0:
                continue
            exit_m[i], exit_e[i] = plus_product(exit_m[i], exit_e[i], in_m, in_e, leave_m, leave_e)
            # What lands on the diagonal is a return to i; the pivot overwrites it.
            for c in range(lower + 1, end):
                m[i, c - d], e[i, c - d] = plus_product(m[i, c - d], e[i, c - d], in_m, in_e, m[k, c], e[k, c])
    return True


@leaf
def _solve_left(m: Floats, e: Int32s, lower: int, xm: Floats, xe: Int32s) -> None:
    size, width = m.shape
    for k in range(size):
        if xm[k] != 0.0:
            for d in range(1, min(width - lower, size - k)):
                c = lower + d
                xm[k + d], xe[k + d] = plus_product(xm[k + d], xe[k + d], xm[k], xe[k], m[k, c], e[k, c])
    for k in range(size - 1, -1, -1):
        total, exponent = xm[k], xe[k]
        for d in range(1, min(lower + 1, size - k)):
            i = k + d
            total, exponent = plus_product(total, exponent, xm[i], xe[i], m[i, lower - d], e[i, lower - d])
        xm[k], xe[k] = times(total, exponent, m[k, lower], e[k, lower])


@leaf
def _solve_right(m: Floats, e: Int32s, lower: int, xm: Floats, xe: Int32s) -> None:
    size, width = m.shape
    for k in range(size):
        total, exponent = xm[k], xe[k]
        for d in range(1, min(lower, k) + 1):
            total, exponent = plus_product(total, exponent, m[k, lower - d], e[k, lower - d], xm[k - d], xe[k - d])
        xm[k], xe[k] = times(total, exponent, m[k, lower], e[k, lower])
    for k in range(size - 1, -1, -1):
        total, exponent = xm[k], xe[k]
        for d in range(1, min(width - lower, size - k)):
            total, exponent = plus_product(total, exponent, m[k, lower + d], e[k, lower + d], xm[k + d], xe[k + d])
        xm[k], xe[k] = total, exponent

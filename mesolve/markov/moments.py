"""Sums over a law: marginals, and the mean and variance of a function of the state, at any magnitude.

The variance comes from a second pass about the mean, corrected by that pass's own mean (Chan, Golub and LeVeque,
Amer. Statist. 37, 242, 1983). Positive and negative terms are summed apart, in wide numbers.
"""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, kernel, leaf
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.wide import Wide, narrow, normal, plus, times, widen

# A function's values are mantissas of either sign, times 2^(512 e). With no exponents they are plain doubles.
Signed = tuple[Floats, Ints]


class Moments(NamedTuple):
    """The mean is `sign * size`. `absolute` is the mean of the absolute value."""

    sign: float
    size: Wide
    absolute: Wide
    variance: Wide


def moments(comm: Communicator, law: Wide, values: Signed) -> Moments:
    """A function that is constant where the law lives has exactly that mean, and a variance of exactly 0."""
    first = comm.allgather(_first_pass(law.mantissa, law.exponent, *values))
    about_zero = sum((Wide(*part[:2]) for part in first[1:]), Wide(*first[0][:2]))
    origin = _origin(about_zero.mantissa, about_zero.exponent, *max(part[2] for part in first)[2:])
    about_origin = comm.add(Wide(*_sums(law.mantissa, law.exponent, *values, *origin)))
    sign, m, e = _finish(
        about_zero.mantissa, about_zero.exponent, about_origin.mantissa, about_origin.exponent, *origin
    )
    return Moments(sign, *(Wide(m[k : k + 1], e[k : k + 1]) for k in range(3)))


def marginal(comm: Communicator, law: Wide, counts: Ints) -> tuple[Ints, Wide]:
    """The distinct counts, ascending, and the probability of each."""
    parts = comm.allgather(_summed_by(counts, law))
    return _summed_by(np.concatenate([part[0] for part in parts]), Wide.joined([part[1] for part in parts]))


def _summed_by(counts: Ints, values: Wide) -> tuple[Ints, Wide]:
    if counts.size and (span := int(np.ptp(counts)) + 1) <= counts.size:
        labels = counts - counts.min()
        present = np.flatnonzero(np.bincount(labels))
        return present + counts.min(), values.sum_by(labels, span)[present]
    distinct, labels = np.unique_inverse(counts)
    return distinct, values.sum_by(labels, distinct.size)


@leaf
def _minus(m1: float, e1: int, m2: float, e2: int) -> tuple[float, int]:
    """For mantissas of either sign."""
    e = e2 if m1 == 0.0 else e1 if m2 == 0.0 else max(e1, e2)
    difference = narrow(m1, e1 - e) - narrow(m2, e2 - e)
    size, shift = widen(abs(difference))
    return (-size if difference < 0.0 else size), e + shift if size else 0


@kernel
def _sums(pm: Floats, pe: Int32s, gm: Floats, ge: Ints, origin_m: float, origin_e: int) -> tuple[Floats, Int32s]:
    """With d = g - origin: the sums of p d where that is positive, of -p d where it is negative, and of p d^2."""
    m, e = np.zeros(3), np.zeros(3, np.int32)
    for i in range(pm.size):
        if pm[i] > 0.0:
            d, exponent = _minus(gm[i], int(ge[i]) if ge.size else 0, origin_m, origin_e)
            term, scale = times(pm[i], pe[i], abs(d), exponent)
            k = int(d < 0.0)
            m[k], e[k] = plus(m[k], e[k], term, scale)
            term, scale = times(term, scale, abs(d), exponent)
            m[2], e[2] = plus(m[2], e[2], term, scale)
    return m, e


@kernel
def _first_pass(pm: Floats, pe: Int32s, gm: Floats, ge: Ints) -> tuple[Floats, Int32s, tuple[int, float, float, int]]:
    """The sums about zero; and the greatest probability, exponent first, with the value there."""
    peak = (-(2**31), 0.0, 0.0, 0)
    for i in range(pm.size):
        if pm[i] > 0.0 and (pe[i] > peak[0] or (pe[i] == peak[0] and pm[i] > peak[1])):
            peak = (int(pe[i]), pm[i], gm[i], int(ge[i]) if ge.size else 0)
    m, e = _sums(pm, pe, gm, ge, 0.0, 0)
    return m, e, peak


@leaf
def _origin(m: Floats, e: Int32s, peak_m: float, peak_e: int) -> tuple[float, int]:
    """The mean; or the value at the peak, if that differs from it by no more than rounding."""
    mean, exponent = _minus(m[0], int(e[0]), m[1], int(e[1]))
    gap, scale = _minus(mean, exponent, peak_m, peak_e)
    return (peak_m, peak_e) if narrow(abs(gap), scale - exponent) <= 1e-12 * abs(mean) else (mean, exponent)


@kernel
def _finish(
    zero_m: Floats, zero_e: Int32s, m: Floats, e: Int32s, origin_m: float, origin_e: int
) -> tuple[float, Floats, Int32s]:
    out_m, out_e = np.empty(3), np.empty(3, np.int32)
    shift, scale = _minus(m[0], int(e[0]), m[1], int(e[1]))
    mean, out_e[0] = _minus(origin_m, origin_e, -shift, scale)
    out_m[0] = abs(mean)
    out_m[1], out_e[1] = plus(zero_m[0], zero_e[0], zero_m[1], zero_e[1])
    square, scale = normal(shift * shift, 2 * scale)
    variance, exponent = _minus(m[2], int(e[2]), square, scale)
    out_m[2], out_e[2] = (variance, exponent) if variance > 0.0 else (0.0, 0)
    return (-1.0 if mean < 0.0 else 1.0), out_m, out_e

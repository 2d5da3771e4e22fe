"""Numbers m * 2^e with a whole exponent each, in a form that vectorises, and their products with panels.

Unlike `wide`, the exponent counts single bits, so a group of numbers can be shifted to use all of a
double's range. Zero is (0, ZERO). Otherwise m is at least 1, and since a sum is not renormalised, less
than twice the number of terms that went into it: far below 2^40.

A panel is a matrix of doubles, each zero or in [SMALLEST, LARGEST], with one exponent per row. The
product of two doubles in that range neither overflows nor underflows, which makes BLAS safe.
"""

from __future__ import annotations

import numpy as np

from mesolve._kernels import Floats, Ints, leaf
from mesolve.linalg.frontal.native import from_bits, gemv, to_bits

Scaled = tuple[Floats, Ints]
Panel = tuple[Floats, Ints]

ZERO = -(2**58)
NONZERO = ZERO // 2  # a sum of a few exponents is above this unless one of them is ZERO
RANGE = 500
SMALLEST, LARGEST = 2.0**-RANGE, 2.0**RANGE
# A group is shifted so that its top exponent is TOP. It then fits if its exponents span at most SPAN.
TOP = RANGE - 40
SPAN = TOP + RANGE
_BIAS, _FRACTION_BITS = 1023, 52
_FRACTION, _ONE = 2**_FRACTION_BITS - 1, _BIAS << _FRACTION_BITS


def empty(size: int) -> Scaled:
    return np.empty(size), np.empty(size, np.int64)


@leaf
def power(e: int) -> float:
    """2^e, but never so small as to be a denormal, which would be slow."""
    result: float = from_bits((max(e, -2 * RANGE) + _BIAS) << _FRACTION_BITS)
    return result


@leaf
def split(value: float, e: int) -> tuple[float, int]:
    """value * 2^e, for a value that is not a denormal."""
    bits = to_bits(value)
    m = from_bits((bits & _FRACTION) | _ONE)
    return (m if bits else 0.0), (e + (bits >> _FRACTION_BITS) - _BIAS if bits else ZERO)


@leaf
def add(m1: float, e1: int, m2: float, e2: int) -> tuple[float, int]:
    e = max(e1, e2)
    return m1 * power(e1 - e) + m2 * power(e2 - e), e


@leaf
def clear(m: Floats, e: Ints) -> None:
    for i in range(m.size):
        m[i], e[i] = 0.0, ZERO


@leaf
def split_all(m: Floats, e: Ints) -> None:
    """Give plain doubles their exponents, in place."""
    for i in range(m.size):
        m[i], e[i] = split(m[i], 0)


@leaf
def accumulate(m: Floats, e: Ints, terms: Floats, exponents: Ints, shift: int) -> None:
    """Add terms * 2^(exponents + shift)."""
    for i in range(m.size):
        term, exponent = split(terms[i], exponents[i] + shift)
        m[i], e[i] = add(m[i], e[i], term, exponent)


@leaf
def in_range(values: Floats) -> bool:
    outside = 0
    for i in range(values.size):
        outside |= ((values[i] < SMALLEST) & (values[i] != 0.0)) | (values[i] > LARGEST)
    return outside == 0


@leaf
def _next_band(m: Floats, e: Ints, shifts: Ints, ceiling: int, band: Floats) -> tuple[int, int]:
    """Shift into range the largest numbers with exponents below `ceiling`, and put zeros for the others.

    Returns their top exponent, and that of the numbers which were too small to join them.
    """
    top = below = ZERO
    for i in range(m.size):
        exponent = e[i] + shifts[i]
        top = max(top, exponent if exponent < ceiling else ZERO)
    for i in range(m.size):
        exponent = e[i] + shifts[i]
        small = exponent < top - SPAN
        value = m[i] * power(min(exponent - top, 0) + TOP)
        band[i] = 0.0 if small | (exponent > top) else value
        below = max(below, exponent if small else ZERO)
    return top, below


@leaf
def add_product(y: Scaled, panel: Panel, flip: bool, x: Scaled, scratch: tuple[Floats, Floats, Ints]) -> None:
    """y += panel x, or x panel if flipped, for x of any range: it is taken one band of exponents at a time.

    `scratch` is two vectors to overwrite and one of zeros.
    """
    band, terms, zeros = scratch
    rows, columns = (x[0].size, y[0].size) if flip else (y[0].size, x[0].size)
    before, after = (panel[1], zeros) if flip else (zeros, panel[1])
    below = -ZERO if rows else ZERO
    while below > NONZERO:
        top, below = _next_band(x[0], x[1], before, below + 1, band)
        if top > NONZERO:
            gemv(rows, columns, (panel[0], columns), flip, band, terms)
            accumulate(y[0], y[1], terms, after, top - TOP)

"""Numbers with many digits: gmpy2's MPFR floats, held in NumPy arrays of objects.

Import this module only where more digits were asked for. Arithmetic rounds to the precision of the innermost
`working_digits`, and to 53 bits outside any.
"""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gmpy2
import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Floats, Ints

Numbers = NDArray[np.object_]

_SMALLEST_PLAIN = -5


@contextmanager
def working_digits(digits: float) -> Iterator[Any]:
    """Decimal digits, and a practically unlimited exponent.

    The garbage collector rests meanwhile: an elimination makes millions of tuples, and no cycles.
    """
    bits, was_collecting = math.ceil(digits * math.log2(10)), gc.isenabled()
    gc.disable()
    try:
        with gmpy2.context(precision=bits, emin=gmpy2.get_emin_min(), emax=gmpy2.get_emax_max()) as context:
            yield context
    finally:
        if was_collecting:
            gc.enable()


def filled(size: int, value: float = 0) -> Numbers:
    return np.full(size, gmpy2.mpfr(value), object)


def rounded(values: NDArray[Any]) -> Numbers:
    """Doubles, whole numbers or fractions, as floats of the working precision."""
    return np.asarray(values.astype(object) * gmpy2.mpfr(1))


def each(function: Any, values: NDArray[Any]) -> Numbers:
    """The function of each value, which it gets as a Python object."""
    return np.fromiter(map(function, values.tolist()), object, values.size)


def sum_by(values: Numbers, labels: Ints, size: int) -> Numbers:
    """Entry k is the sum of the values labelled k."""
    sums = filled(size)
    np.add.at(sums, labels, values)
    return sums


def split(values: Numbers) -> tuple[Floats, Ints]:
    """Doubles m and whole numbers e with values = m 2^e. Well inside the range of doubles, e is 0."""
    mantissas, exponents = values.astype(np.float64), np.zeros(values.size, np.int64)
    far = np.flatnonzero(((np.abs(mantissas) < 1e-290) | (np.abs(mantissas) > 1e290)) & values.astype(np.bool_))
    with working_digits(20):
        if far.size:
            exponents[far], mantissas[far] = zip(*map(gmpy2.frexp, values[far].tolist()), strict=True)
    return mantissas, exponents


def log10_sizes(values: Numbers) -> Floats:
    mantissas, exponents = split(values)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log10(np.abs(mantissas)) + exponents * math.log10(2))


def decimal_text(value: Any, digits: int) -> str:
    """Rounded to so many significant digits, zeros included, as `decimal.Decimal` reads it."""
    if not gmpy2.is_regular(value):
        return str(float(value)) if value else "0"
    figures, point, _ = value.digits(10, digits) if digits > 1 else _one_figure(value)
    sign, figures = ("-", figures[1:]) if figures[0] == "-" else ("", figures)
    if _SMALLEST_PLAIN < point <= 0:
        return f"{sign}0.{'0' * -point}{figures}"
    before = point if 0 < point <= digits else 1
    text = f"{sign}{figures[:before]}.{figures[before:]}".rstrip(".")
    return text if before == point else f"{text}e{point - 1:+d}"


def _one_figure(value: Any) -> tuple[str, int, int]:
    """MPFR's `digits` gives two at least."""
    figure, _, exponent = format(value, ".0e").partition("e")
    return figure.partition(".")[0], int(exponent) + 1, 0

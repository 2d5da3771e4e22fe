"""Non-negative numbers with double precision and a practically unlimited exponent.

A number is a pair (m, e) that stands for m * 2^(512 e). It is normal when m is in [2^-256, 2^256), or
when m and e are both 0. Products of normal mantissas cannot overflow, and rescaling multiplies by a
power of two, so each operation rounds once, exactly as the same operation on doubles would.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mesolve._kernels import Floats, Int32s, Ints, kernel, leaf

BITS = 512
_UP, _DOWN = 2.0**BITS, 2.0**-BITS
_HIGH, _LOW = 2.0 ** (BITS // 2), 2.0 ** -(BITS // 2)
# log10(2^512) in two parts; the first has few enough bits that its product with an exponent is exact.
_DECADES_HEAD = 154.12735748291016
_DECADES_TAIL = 2.970482156994343e-07


@leaf
def normal(m: float, e: int) -> tuple[float, int]:
    """Normalise a pair whose mantissa is within one step, 2^512, of the normal range."""
    if m >= _HIGH:
        return m * _DOWN, e + 1
    if m < _LOW:
        return (m * _UP, e - 1) if m > 0.0 else (0.0, 0)
    return m, e


@leaf
def widen(value: float) -> tuple[float, int]:
    m, e = normal(value, 0)
    return normal(m, e)


@leaf
def narrow(m: float, e: int) -> float:
    """The nearest double: 0 or inf when out of range."""
    if e == 0:
        return m
    step = _UP if e > 0 else _DOWN
    for _ in range(min(abs(e), 3)):
        m *= step
    return m


@leaf
def times(m1: float, e1: int, m2: float, e2: int) -> tuple[float, int]:
    return normal(m1 * m2, e1 + e2)


@leaf
def over(m1: float, e1: int, m2: float, e2: int) -> tuple[float, int]:
    return normal(m1 / m2, e1 - e2)


@leaf
def plus(m1: float, e1: int, m2: float, e2: int) -> tuple[float, int]:
    if e1 == e2:
        return normal(m1 + m2, e1)
    if m2 == 0.0:
        return m1, e1
    if m1 == 0.0 or e2 > e1 + 1:
        return m2, e2
    if e1 > e2 + 1:
        return m1, e1
    if e1 > e2:
        return normal(m1 + m2 * _DOWN, e1)
    return normal(m2 + m1 * _DOWN, e2)


@leaf
def plus_product(m: float, e: int, m1: float, e1: int, m2: float, e2: int) -> tuple[float, int]:
    """The first number plus the product of the other two."""
    product, exponent = times(m1, e1, m2, e2)
    return plus(m, e, product, exponent)


@kernel
def _widen_all(values: Floats) -> tuple[Floats, Int32s]:
    m, e = np.empty(values.size), np.empty(values.size, np.int32)
    for i in range(values.size):
        m[i], e[i] = widen(values[i])
    return m, e


@kernel
def _narrow_all(m: Floats, e: Int32s) -> Floats:
    values = np.empty(m.size)
    for i in range(m.size):
        values[i] = narrow(m[i], e[i])
    return values


_PLUS, _TIMES, _OVER = range(3)


@kernel
def _combine(operation: int, m1: Floats, e1: Int32s, m2: Floats, e2: Int32s) -> tuple[Floats, Int32s]:
    size = m2.size if m1.size == 1 else m1.size
    m, e = np.empty(size), np.empty(size, np.int32)
    for k in range(size):
        i, j = k * (m1.size > 1), k * (m2.size > 1)
        if operation == _PLUS:
            m[k], e[k] = plus(m1[i], e1[i], m2[j], e2[j])
        elif operation == _TIMES:
            m[k], e[k] = times(m1[i], e1[i], m2[j], e2[j])
        elif m1[i] == 0.0:
            m[k], e[k] = 0.0, 0
        else:
            m[k], e[k] = over(m1[i], e1[i], m2[j], e2[j])
    return m, e


@kernel
def _sum_by(m: Floats, e: Int32s, labels: Ints, size: int) -> tuple[Floats, Int32s]:
    """Sums by label, or one sum if there are no labels. Compensated, so that length costs no digits."""
    top = np.full(size, -(2**31), np.int32)
    for i in range(m.size):
        k = labels[i] if labels.size else 0
        if m[i] > 0.0 and e[i] > top[k]:
            top[k] = e[i]
    total, lost = np.zeros(size), np.zeros(size)
    for i in range(m.size):
        k = labels[i] if labels.size else 0
        if m[i] > 0.0 and e[i] >= top[k] - 1:
            term = narrow(m[i], e[i] - top[k]) - lost[k]
            grown = total[k] + term
            lost[k] = (grown - total[k]) - term
            total[k] = grown
    for k in range(size):
        total[k], top[k] = normal(total[k], top[k])
    return total, top


@kernel
def _log10(m: Floats, e: Int32s) -> Floats:
    logs = np.empty(m.size)
    for i in range(m.size):
        logs[i] = e[i] * _DECADES_HEAD + (e[i] * _DECADES_TAIL + math.log10(m[i])) if m[i] else -math.inf
    return logs


@kernel
def _largest_log(m: Floats, e: Int32s) -> float:
    top, largest = 0, 1.0
    for i in range(m.size):
        if m[i] > 0.0 and abs(e[i]) >= top:
            size = m[i] if e[i] > 0 else 1.0 / m[i] if e[i] < 0 else max(m[i], 1.0 / m[i])
            top, largest = abs(e[i]), size if abs(e[i]) > top else max(size, largest)
    return top * math.log(_UP) + math.log(largest)


_NO_LABELS = np.empty(0, np.int64)


class Wide:
    """A vector of wide numbers. Either operand of `+ * /` may have length one; 0 / 0 is 0."""

    __slots__ = ("exponent", "mantissa")

    def __init__(self, mantissa: Floats, exponent: Int32s) -> None:
        self.mantissa = mantissa
        self.exponent = exponent

    @staticmethod
    def of(values: ArrayLike) -> Wide:
        """From finite, non-negative doubles."""
        if type(values) is float and _LOW <= values < _HIGH:
            return Wide(np.array([values]), np.zeros(1, np.int32))
        return Wide(*_widen_all(np.array(values, np.float64, ndmin=1).ravel()))

    @staticmethod
    def from_log10(logs: Floats) -> Wide:
        """Only as accurate as the logarithms: for estimates and scalings."""
        exponent = np.rint(np.where(np.isfinite(logs), logs, 0.0) / _DECADES_HEAD)
        mantissa = 10.0 ** (logs - exponent * _DECADES_HEAD - exponent * _DECADES_TAIL)
        return Wide(mantissa, exponent.astype(np.int32)) * Wide.of(1.0)

    @staticmethod
    def zeros(size: int) -> Wide:
        return Wide(np.zeros(size), np.zeros(size, np.int32))

    @staticmethod
    def indicator(size: int, where: Any) -> Wide:
        """One at the given indices or mask, zero elsewhere."""
        vector = Wide.zeros(size)
        vector.mantissa[where] = 1.0
        return vector

    @staticmethod
    def joined(parts: list[Wide]) -> Wide:
        return Wide(np.concatenate([p.mantissa for p in parts]), np.concatenate([p.exponent for p in parts]))

    def __len__(self) -> int:
        return self.mantissa.size

    def __getitem__(self, where: Any) -> Wide:
        return Wide(np.ascontiguousarray(self.mantissa[where]), np.ascontiguousarray(self.exponent[where]))

    def __setitem__(self, where: Any, values: Wide) -> None:
        self.mantissa[where] = values.mantissa
        self.exponent[where] = values.exponent

    def _combined(self, operation: int, other: Wide) -> Wide:
        if self.mantissa.size != 1 and other.mantissa.size not in (1, self.mantissa.size):
            raise ValueError(f"lengths {len(self)} and {len(other)} do not match")
        return Wide(*_combine(operation, self.mantissa, self.exponent, other.mantissa, other.exponent))

    def __add__(self, other: Wide) -> Wide:
        return self._combined(_PLUS, other)

    def __mul__(self, other: Wide) -> Wide:
        return self._combined(_TIMES, other)

    def __truediv__(self, other: Wide) -> Wide:
        return self._combined(_OVER, other)

    def copy(self) -> Wide:
        return Wide(self.mantissa.copy(), self.exponent.copy())

    def scattered(self, size: int, where: Any) -> Wide:
        """A longer vector with these values at `where` and zeros elsewhere."""
        vector = Wide.zeros(size)
        vector[where] = self
        return vector

    def sum(self) -> Wide:
        return Wide(*_sum_by(self.mantissa, self.exponent, _NO_LABELS, 1))

    def sum_by(self, labels: Ints | Int32s, size: int) -> Wide:
        """Entry k is the sum of the entries labelled k."""
        return Wide(*_sum_by(self.mantissa, self.exponent, labels.astype(np.int64, copy=False), size))

    def normalised(self) -> Wide:
        return self / self.sum()

    def to_float(self) -> Floats:
        return _narrow_all(self.mantissa, self.exponent)

    def log10(self) -> Floats:
        return _log10(self.mantissa, self.exponent)

    def largest_log(self) -> float:
        """The largest natural logarithm, in magnitude, among the entries that are not zero."""
        return _largest_log(self.mantissa, self.exponent)

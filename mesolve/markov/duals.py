"""Positive numbers that carry the gradient of their logarithm, and the elimination of a tiny chain made of them.

The gradient of a sum's logarithm is a weighted mean, and that of a product is a sum. So an elimination that never
subtracts (Grassmann, Taksar and Heyman, Oper. Res. 33, 1107, 1985) gives gradients as accurate as those of its input,
however far apart the rates are.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.wide import Wide

_OPPOSITE = np.array([[-1.0], [1.0], [1.0]])


@dataclass(frozen=True, slots=True)
class Dual:
    """`slopes` has three rows: the gradient of ln `value`, its error from rounding, and its error from the cut."""

    value: Wide
    slopes: Floats

    def __mul__(self, other: Dual) -> Dual:
        return Dual(self.value * other.value, self.slopes + other.slopes)

    def __truediv__(self, other: Dual) -> Dual:
        return Dual(self.value / other.value, self.slopes + other.slopes * _OPPOSITE)

    def __add__(self, other: Dual) -> Dual:
        value = self.value + other.value
        return Dual(value, ratio(self.value, value) * self.slopes + ratio(other.value, value) * other.slopes)

    def minus(self, other: Dual) -> Dual:
        """The size of the difference. Whatever cancels shows in the errors."""
        large, small = (self, other) if ratio(other.value, self.value) <= 1 else (other, self)
        share = ratio(small.value, large.value)
        rest = max(1 - share, 2.0**-53)
        slopes = (large.slopes + share * small.slopes * _OPPOSITE) / rest
        slopes[1] += np.abs(slopes[0]) * 2.0**-50 / rest
        return Dual(large.value * Wide.of(rest), slopes)

    def share(self, other: Dual) -> Dual:
        """Itself over the sum of both. Where that is nearly 1, its gradient is tiny, and still accurate."""
        total = self.value + other.value
        return Dual(self.value / total, ratio(other.value, total) * (self / other).slopes)


# A state's rates to other states, by their global numbers; and under names, its exits and the rewards that it collects.
Row = dict[int | str, Dual]


def ratio(a: Wide, b: Wide) -> float:
    return float((a / b).to_float()[0])


def total(terms: Iterable[Dual | None]) -> Dual | None:
    """None stands for 0."""
    present = [term for term in terms if term]
    return sum(present[1:], present[0]) if present else None


def outflow(row: Row, *exits: str) -> Dual | None:
    return total(rate for key, rate in row.items() if isinstance(key, int) or key in exits)


def eliminate(rows: dict[int, Row], state: int, leaving: Dual) -> None:
    """Take out a state whose total rate is `leaving`. Those that lead to it take over its jumps and rewards."""
    row = rows.pop(state)
    for origin, other in rows.items():
        if rate := other.pop(state, None):
            share = rate / leaving
            for key, value in row.items():
                if key != origin:
                    other[key] = other[key] + share * value if key in other else share * value


def reduced(rows: dict[int, Row], kept: int, *exits: str) -> Row:
    """The row of one state once all others are eliminated. Each must lead to it or to an exit."""
    rows = {state: dict(row) for state, row in rows.items()}
    for state in [state for state in rows if state != kept]:
        leaving = outflow(rows[state], *exits)
        assert leaving
        eliminate(rows, state, leaving)
    return rows[kept]

"""Richardson extrapolation, with errors, of values y known at growing sizes x.

The model is a sum of leading terms, such as x, log x and 1, and of m corrections x^-s, x^-2s, ... It is
interpolated through the largest sizes. A coefficient's error is the most that it changes with one
correction fewer, with one or two more, or without the largest one or two sizes, plus the noise in y as
the fit amplifies it. Each coefficient takes the m that makes this error least.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats

# A term is the power of x, or LOG.
LOG = math.inf
# The steps s that occur: 1 for a barrier, and fractions at critical points and in tails.
STEPS = (1.0, 1 / 2, 1 / 3)

# Where the model is wrong, estimates drift by a few times their errors. Only far more than that is proof.
_SIGNIFICANT, _DRIFT, _NEGLIGIBLE = 30.0, 10.0, 3.0
_UNCONFIRMED = 2.0
_MOST_POINTS, _FEWEST_THINNED, _WIDEST_SPAN = 12, 9, 200.0
_ROUNDING = 2.0**-52


class Extrapolated(NamedTuple):
    value: float = math.nan
    error: float = math.inf

    @property
    def is_significant(self) -> bool:
        return abs(self.value) > _SIGNIFICANT * self.error

    @property
    def is_negligible(self) -> bool:
        """Whether it may well be zero."""
        return not abs(self.value) > _NEGLIGIBLE * self.error

    @property
    def strength(self) -> float:
        return abs(self.value) / self.error if 0 < self.error < math.inf else 0.0


@dataclass(frozen=True, slots=True)
class Series:
    """`sizes` ascend, and `noise` bounds the absolute error of each value."""

    sizes: Floats
    values: Floats
    noise: Floats

    def __len__(self) -> int:
        return self.sizes.size

    def part(self, rows: slice | np.ndarray) -> "Series":
        return Series(self.sizes[rows], self.values[rows], self.noise[rows])

    def thinned(self) -> "Series":
        """A few sizes in roughly geometric steps. Crowded ones would only amplify the noise."""
        if len(self) <= _MOST_POINTS:
            return self
        logs = np.log(self.sizes)
        for span in (_WIDEST_SPAN, _WIDEST_SPAN**2):
            wanted = np.linspace(max(logs[0], logs[-1] - math.log(span)), logs[-1], _MOST_POINTS)
            rows = np.unique(np.abs(logs[:, None] - wanted).argmin(axis=0))
            if rows.size >= _FEWEST_THINNED:
                return self.part(rows)
        return self.part(np.unique(np.append(rows, np.linspace(rows[0], len(self) - 1, _FEWEST_THINNED).astype(int))))

    def fit(self, leading: Sequence[float], step: float) -> list[Extrapolated]:
        """The coefficients of the leading terms, and then of the first correction."""
        count = len(leading)
        orders = range(len(self) - count + 1)
        terms = [*leading, *(-step * j for j in orders[1:])]
        full = [self._interpolated(terms[: count + m], count + 1, len(self)) for m in orders]
        best = [Extrapolated()] * (count + 1)
        # One point to spare can agree by chance, and all the more with the flexible corrections of a small step.
        for m in orders[: -1 if step >= 1 else -2]:
            model, (values, noise) = terms[: count + m], full[m]
            stops = range(max(len(self) - 2, len(model)), len(self))
            others = [*full[max(m - 1, 0) : m + 2], *(self._interpolated(model, count + 1, stop) for stop in stops)]
            changes = [np.abs(other - values) for other, _ in others]
            changes += [np.abs(other - values) - its_noise for other, its_noise in full[m + 2 : m + 3]]
            errors = np.max(changes, axis=0) / min(step, 1) * (1 if len(stops) > 1 else _UNCONFIRMED) + noise
            found = map(Extrapolated, values.tolist(), errors.tolist())
            best = [new if new.error < old.error else old for new, old in zip(found, best, strict=True)]
        return best

    def best(self, leading: Sequence[float], steps: Sequence[float] = STEPS) -> Extrapolated:
        """The first leading coefficient, from the step that pins it down best, unless another contradicts it."""
        estimates = [self.fit(leading, step)[0] for step in steps]
        value, error = min(estimates, key=lambda estimate: estimate.error)
        gaps = [abs(other.value - value) - _DRIFT * other.error for other in estimates if other.error < math.inf]
        return Extrapolated(value, max([error, *gaps]))

    def _interpolated(self, terms: Sequence[float], kept: int, stop: int) -> tuple[Floats, Floats]:
        """The first coefficients of the model through the points just before `stop`, and their noise."""
        window = self.part(slice(stop - len(terms), stop))
        top = self.sizes[-1]
        with np.errstate(all="ignore"):
            basis = np.column_stack([np.log(window.sizes) if t == LOG else (window.sizes / top) ** t for t in terms])
            try:
                inverse = np.linalg.inv(basis)
            except np.linalg.LinAlgError:
                return np.full(kept, math.nan), np.full(kept, math.inf)
            scaled = inverse @ window.values
            for _ in range(2):
                scaled = scaled + inverse @ (window.values - basis @ scaled)
            slack = np.abs(window.values - basis @ scaled) + _ROUNDING * (np.abs(basis) @ np.abs(scaled))
            units = np.array([1.0 if t == LOG else top**-t for t in terms])
            values, noise = scaled * units, np.abs(inverse) @ (window.noise + slack) * units
        return np.append(values, 0.0)[:kept], np.append(noise, 0.0)[:kept]


def logarithms(log10: Floats, error_estimate: Floats) -> tuple[Floats, Floats]:
    """Natural logarithms of a solver's values, and their noise: its own error, and the resolution of a double."""
    values = log10 * math.log(10)
    return values, error_estimate + 2 * _ROUNDING * np.abs(values)


def with_error(value: float, error: float) -> str:
    """A value to the digits that its error leaves, such as 1.0417 +/- 0.0003."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    last = math.floor(math.log10(error))
    shown = math.ceil(error / 10.0**last * 0.999) * 10.0**last
    value = round(value, -last) + 0.0
    digits = min(max(math.floor(math.log10(abs(value))) - last + 1, 1), 15) if value else 1
    text = f"{value:.{max(-last, 0)}f}" if 1e-4 <= abs(value) < 1e6 and last > -16 else f"{value:.{digits}g}"
    return f"{text} +/- {shown:.1g}"

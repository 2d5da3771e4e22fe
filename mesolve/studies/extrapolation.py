"""Generalised Richardson extrapolation, with errors, of values y known at growing sizes N.

A model is a sum of leading terms, such as 1, log N and N, and of the first m groups of corrections, such as 1/N, 1/N^2,
... It is interpolated through the largest sizes. One Gaussian elimination gives the fits for every m (Brezinski, Numer.
Math. 35, 175, 1980). A coefficient's error is the most that it changes with one group fewer, with one or two more, or
without the largest one or two sizes, plus the noise in y as the fit amplifies it. Each coefficient takes the m that
makes this error least. The terms form a Chebyshev system, so the worst noise is that which alternates in sign.

A model's `misfit` is that error for the value which it predicts beyond the largest size. The right model's is far
smaller than any other's, which is how models are told apart.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import gmpy2
import numpy as np

from mesolve._kernels import Floats
from mesolve._multiprecision import Numbers, decimal_text, each, filled, working_digits

# Noise and errors are doubles, and must not underflow.
MOST_DIGITS = 250

# Where the model is wrong, estimates drift by a few times their errors. Only far more than that is proof.
_SIGNIFICANT, _NEGLIGIBLE = 30.0, 3.0
_UNCONFIRMED = 2.0
_MOST_POINTS, _FEWEST_THINNED, _WIDEST_SPAN = 14, 9, 200.0
_ROUNDING = 2.0**-52
_BEYOND = 3
# A fraction counts if it was found without so many of the digits that confirm it.
_WITHHELD = 1e8


class Monomial(NamedTuple):
    """N^power (log N)^logs (log log N)^loglogs."""

    power: Fraction = Fraction(0)
    logs: int = 0
    loglogs: int = 0


ONE, LOG, LOGLOG, LINEAR = Monomial(), Monomial(logs=1), Monomial(loglogs=1), Monomial(Fraction(1))


class Corrections(NamedTuple):
    """Group j has N^(-j step), times the powers of log N up to the lesser of j and `logs`."""

    step: Fraction = Fraction(1)
    logs: int = 0

    def groups(self, first: Monomial = ONE) -> Iterator[list[Monomial]]:
        """The corrections to the term `first`."""
        for j in itertools.count(1):
            yield [Monomial(first.power - j * self.step, k) for k in range(max(min(j, self.logs), first.logs) + 1)]


# Whole powers go with a barrier, and fractions with critical points and tails.
WHOLE, HALVES, THIRDS = (Corrections(Fraction(1, k)) for k in (1, 2, 3))


class Extrapolated(NamedTuple):
    """`value` may have many digits. Arithmetic on it outside `Series.precision` rounds to a double's."""

    value: Any = math.nan
    error: float = math.inf

    @property
    def is_significant(self) -> bool:
        return bool(abs(self.value) > _SIGNIFICANT * self.error)

    @property
    def is_negligible(self) -> bool:
        """Whether it may well be zero."""
        return not abs(self.value) > _NEGLIGIBLE * self.error

    @property
    def strength(self) -> float:
        return float(abs(self.value) / self.error) if 0 < self.error < math.inf else 0.0

    def widened(self, factor: float) -> "Extrapolated":
        return Extrapolated(self.value, factor * self.error)

    def exponential(self) -> "Extrapolated":
        with working_digits(MOST_DIGITS):
            value = gmpy2.exp(self.value)
            return Extrapolated(value, float(value * gmpy2.expm1(self.error)))

    def rounded(self) -> tuple[float, float]:
        """As doubles. The error includes that rounding, and is NaN if the value is."""
        value = float(self.value)
        return value, self.error + _ROUNDING * abs(value) if math.isfinite(value) else abs(value * self.error)

    def fraction(self) -> Fraction | None:
        """The first convergent that is right but for the last eight digits, if those are right too."""
        if not (self.error * _WITHHELD < 0.1 and gmpy2.is_finite(self.value)):
            return None
        value = rest = Fraction(*map(int, self.value.as_integer_ratio()))
        earlier, latest = (0, 1), (1, 0)
        while True:
            whole = math.floor(rest)
            earlier, latest = latest, (whole * latest[0] + earlier[0], whole * latest[1] + earlier[1])
            if (gap := abs(value - Fraction(*latest))) <= self.error * _WITHHELD:
                return Fraction(*latest) if gap <= self.error else None
            rest = 1 / (rest - whole)

    def text(self) -> str:
        """The digits that its error leaves, the last of which may be off by one; "nan" if there are none."""
        if not (self.error < math.inf and gmpy2.is_finite(self.value)):
            return "nan"
        if not self.error:
            return f"{float(self.value):.15g}"
        last = math.ceil(math.log10(2 * self.error))
        digits = math.floor(gmpy2.log10(abs(self.value))) - last + 1 if self.value else 0
        return decimal_text(gmpy2.mpfr(self.value, 1), digits) if digits > 0 else f"0e{last:+d}"


class Fit(NamedTuple):
    coefficients: dict[Monomial, Extrapolated]
    misfit: float


@dataclass(frozen=True, slots=True)
class Series:
    """`points` are the sizes, as ascending `mpq`. `noise` bounds the absolute error of each value."""

    points: tuple[Any, ...]
    values: Numbers
    noise: Floats

    @staticmethod
    def of(sizes: Sequence[float | Fraction] | Floats, values: Any, noise: Any) -> "Series":
        """A size that is a double stands for its shortest decimal."""
        exact = tuple(gmpy2.mpq(size if isinstance(size, Fraction) else Fraction(repr(float(size)))) for size in sizes)
        numbers = [value if isinstance(value, gmpy2.mpfr) else gmpy2.mpfr(float(value), 53) for value in values]
        return Series(exact, np.array(numbers, object), np.array(noise, float))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def sizes(self) -> Floats:
        return np.array(self.points, float)

    @property
    def doubles(self) -> Floats:
        return self.values.astype(np.float64)

    def precision(self) -> Any:
        """A context in which rounding adds nothing to the noise."""
        finest = max(float(self.noise.min(initial=1.0)), 10.0**-MOST_DIGITS)
        return working_digits(20 * math.ceil((25 + 2 * len(self) - math.log10(finest)) / 20))

    def column(self, term: Monomial) -> Numbers:
        return _column(self.points, term, gmpy2.get_context().precision)

    def part(self, rows: slice | np.ndarray) -> "Series":
        return Series(tuple(np.array(self.points, object)[rows]), self.values[rows], self.noise[rows])

    def plus(self, multiple: Any, term: Monomial, sign: int = 1) -> "Series":
        """The values times a `sign`, plus a multiple of the term."""
        with self.precision():
            multiple = gmpy2.mpq(multiple) if isinstance(multiple, Fraction) else multiple
            return replace(self, values=sign * self.values + multiple * self.column(term))

    def thinned(self) -> "Series":
        """A few sizes in roughly geometric steps. Crowded ones would only amplify the noise of doubles."""
        most = _MOST_POINTS if self.noise.max(initial=0.0) > 1e-20 else 5 * _MOST_POINTS
        if len(self) <= most:
            return self
        logs = np.log(self.sizes)
        for span in (_WIDEST_SPAN, _WIDEST_SPAN**2):
            wanted = np.linspace(max(logs[0], logs[-1] - math.log(span)), logs[-1], most)
            rows = np.unique(np.abs(logs[:, None] - wanted).argmin(axis=0))
            if rows.size >= _FEWEST_THINNED:
                return self.part(rows)
        return self.part(np.unique(np.append(rows, np.linspace(rows[0], len(self) - 1, _FEWEST_THINNED).astype(int))))

    def fit(self, leading: Sequence[Monomial], corrections: Corrections, kept: int = 0, first: Monomial = ONE) -> Fit:
        """The coefficients of the leading terms, and of so many corrections to the term `first`."""
        terms, ends = list(leading), [len(leading)]
        for group in corrections.groups(first):
            if len(terms) >= max(len(self), len(leading) + kept):
                break
            terms += group
            ends.append(len(terms))
        ends, wanted = [end for end in ends if end <= len(self)], terms[: len(leading) + kept]
        best = [Extrapolated()] * (len(wanted) + 1)
        with self.precision():
            windows = [self._nested(terms, len(wanted), dropped) for dropped in range(min(3, len(self)))]
            # One point to spare can agree by chance, and all the more with the flexible corrections of a small step.
            for m, end in enumerate(ends[: -1 if corrections.step == 1 else -2]):
                (values, noise), *shorter = ((v[end], n[end]) for v, n in windows if end < len(v))
                others = [windows[0][0][near] for near in ends[max(m - 1, 0) : m + 2]] + [v for v, _ in shorter]
                changes = [np.abs(other - values).astype(float) for other in others]
                for far in ends[m + 2 : m + 3]:
                    changes.append(np.abs(windows[0][0][far] - values).astype(float) - windows[0][1][far])
                errors = np.max(changes, axis=0) / float(corrections.step) * _UNCONFIRMED ** (len(shorter) < 2) + noise
                errors[end:-1] = math.inf
                found = map(Extrapolated, values.tolist(), errors.tolist())
                best = [new if new.error < old.error else old for new, old in zip(found, best, strict=True)]
        return Fit(dict(zip(wanted, best, strict=False)), best[-1].error)

    def _nested(self, terms: list[Monomial], kept: int, dropped: int) -> tuple[Numbers, Floats]:
        """Row k is for the first k terms through k points: `kept` coefficients and the prediction; and their noise."""
        rows = np.arange(len(self) - dropped)[::-1][: len(terms)]
        size, beyond = rows.size, (_BEYOND * self.points[-1],)
        table = filled((size + kept + 1) * (size + 2)).reshape(-1, size + 2)
        for k, term in enumerate(terms[:size]):
            table[:size, k], table[-1, k] = (
                self.column(term)[rows],
                _column(beyond, term, gmpy2.get_context().precision)[0],
            )
            table[size + k : size + kept][:1, k] += 1
        table[:size, -2], table[:size, -1] = self.values[rows], table[:size, -1] + self.noise[rows] * (-1.0) ** rows
        values, noise = filled((size + 1) * (kept + 1)).reshape(size + 1, -1), np.zeros((size + 1, kept + 1))
        for k in range(size):
            table[k + 1 :, k + 1 :] -= np.multiply.outer(table[k + 1 :, k] / table[k, k], table[k, k + 1 :])
            values[k + 1], noise[k + 1] = -table[size:, -2], np.abs(table[size:, -1]).astype(float)
        return values, np.maximum.accumulate(noise)


@lru_cache(maxsize=4096)
def _column(points: tuple[Any, ...], term: Monomial, bits: int) -> Numbers:
    """`bits` is the working precision."""
    if term == LOG:
        return each(gmpy2.log, np.array(points, object))
    logs = _column(points, LOG, bits)
    if term.loglogs:
        return each(gmpy2.log, logs)
    return np.asarray(logs**term.logs * each(gmpy2.exp, logs * gmpy2.mpq(term.power)))


def logarithms(log10: Floats, error_estimate: Floats) -> tuple[Floats, Floats]:
    """Natural logarithms of a solver's values, and their noise: its own error, and the resolution of a double."""
    values = log10 * math.log(10)
    return values, error_estimate + 2 * _ROUNDING * np.abs(values)


def with_error(value: Any, error: float) -> str:
    """A value to the digits that its error leaves, and to twelve at most, such as 1.0417 +/- 0.0003."""
    value = float(value)
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    error = max(error, 1e-12 * abs(value))
    last = math.floor(math.log10(error))
    shown = math.ceil(error / 10.0**last * 0.999) * 10.0**last
    value = round(value, -last) + 0.0
    digits = min(max(math.floor(math.log10(abs(value))) - last + 1, 1), 15) if value else 1
    text = f"{value:.{max(-last, 0)}f}" if 1e-4 <= abs(value) < 1e6 and last > -16 else f"{value:.{digits}g}"
    return f"{text} +/- {shown:.1g}"


def raised(name: str, power: float | Fraction) -> str:
    base = f"({name})" if "/" in name and not name.startswith("log(") else name
    simple = Fraction(power).limit_denominator(12)
    text = str(simple) if math.isclose(simple, power) else f"{float(power):g}"
    return base if power == 1 else f"{base}^({text})" if "/" in text or "-" in text else f"{base}^{text}"


def term_text(coefficient: str, name: str, power: float | Fraction, logs: int = 0) -> str:
    """Such as a*log(N)/N^(1/2), in the notation of formulas."""
    factors = [(name[2:], -power) if name.startswith("1/") else (name, power), (f"log({name})", logs)]
    above = [coefficient, *(raised(base, exponent) for base, exponent in factors if exponent > 0)]
    return "/".join(["*".join(above), *(raised(base, -exponent) for base, exponent in factors if exponent < 0)])

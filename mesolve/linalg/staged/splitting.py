"""Solves with a staged chain, by eliminating its listed jumps and iterating on the others.

Write M = L - J, with J the staged jumps. Then x M = b reads x = c + x K, where c = b L^-1, and K = J L^-1 carries a
path from one staged jump to the next. Neither has a negative entry. Right solves are the mirror image.

1. Partial sums of c + c K + c K^2 + ... find the size of every entry. Where they are slow, Newton's method on the
   logarithms takes over, and `diffusion` preconditions all that follows.
2. In units of that estimate, GMRES corrects all entries alike.
3. If z - z K >= x, no entry's relative error exceeds max(z / x) times the largest relative residual. That condition
   is about the number of staged jumps on a path, however many listed jumps lie between them.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mesolve._kernels import Floats
from mesolve.linalg.solver import ROUGH
from mesolve.linalg.staged.diffusion import Diffusion
from mesolve.linalg.wide import Wide

ROUNDING = 2.0**-52
# Partial sums have settled if half as many terms again change no entry by more than this factor.
_SETTLED = 3.0
# An earlier solution serves as the estimate if the two sources are proportional within this factor.
_SIMILAR = 30.0
# With more terms than this in a partial sum, a preconditioner pays. It serves until x has moved by the factor.
_SLOW, _STALE = 70, 1e10
_NEWTON_STEPS, _SMOOTHING_STEPS, _NEAR_DECADES = 16, 3, 0.7
_BASIS, _MOST_CYCLES, _MOST_IDLE_CYCLES, _DEEPEST_REDUCTION = 60, 60, 4, 1e-9
_CERTIFIED_FROM, _NOISE, _WORST_CONDITION = 1e-4, 64 * ROUNDING, 1e7


class UnsettledError(Exception):
    """The iteration has stopped gaining, or its result cannot be vouched for."""


class Equation(NamedTuple):
    """x = c + K x. `first` is c, and `step` multiplies by K. `diffusion` makes a preconditioner near x, if it can."""

    first: Wide
    step: Callable[[Wide], Wide]
    diffusion: Callable[[Wide], Diffusion | None]


class FixedPoint:
    """Solves equations that share one K, and remembers what helps with the next."""

    def __init__(self) -> None:
        # The most terms that a partial sum has needed.
        self._terms, self._may_diffuse = 0, True
        self._diffusion: Diffusion | None = None
        self._earlier: dict[str, tuple[Wide, Wide]] = {}
        # A vector s, a z with z - K z >= s, and max(z / s).
        self._certificate: tuple[Wide, Wide, float] | None = None

    def solve(self, equation: Equation, name: str, tolerance: float) -> tuple[Wide, float]:
        """The solution and its error, which exceeds `tolerance` only through rounding."""
        x, error = self._refined(equation, self._from_earlier(equation.first) or self._partial_sum(equation), tolerance)
        self._earlier[name] = equation.first, x
        return x, error

    def _from_earlier(self, first: Wide) -> Wide | None:
        """As K is not negative, solutions are at least as nearly proportional as their sources.

        A source that resembles an earlier solution has much the same shape too, if K is slow to change it.
        """
        for before, x in self._earlier.values():
            if _spread(first, before) < _SIMILAR:
                return x * (first.sum() / before.sum())
        for _, x in self._earlier.values() if self._terms > _SLOW else ():
            if _spread(first, x) < _SIMILAR**2:
                return x * (first.sum() / x.sum() * Wide.of(float(self._terms)))
        return None

    def _partial_sum(self, equation: Equation) -> Wide:
        total, term, count, may_leap = equation.first, equation.first, 0, True
        while True:
            before, more = total, max(count // 2, 2)
            for _ in range(more):
                term = equation.step(term)
                total = total + term
            count += more
            self._terms = max(self._terms, count)
            if (before / total).to_float().min(where=total.mantissa > 0, initial=1.0) * _SETTLED > 1:
                return total
            if may_leap and count > _SLOW and np.array_equal(before.mantissa > 0, total.mantissa > 0):
                may_leap = False
                with suppress(UnsettledError):
                    return self._by_newton(equation, total)

    def _by_newton(self, equation: Equation, x: Wide) -> Wide:
        """On ln((c + K x) / x) = 0. That is convex in ln x, so exact steps converge from any start."""
        present = x.mantissa > 0
        for _ in range(_NEWTON_STEPS):
            if not self._accelerator(equation, x):
                break
            image = equation.step(x)
            growth = np.where(present, ((equation.first + image) / x).log10(), 0.0)
            if not np.abs(growth).max() < 100:
                break
            carried = (image / x).to_float()
            leap = self._correction(equation, x, carried, growth, 1e-3, 10**-growth)[0]
            x = x * Wide.from_log10(np.clip(leap, -1e4, 1e4))
            for _ in range(_SMOOTHING_STEPS):
                x = equation.first + equation.step(x)
            if np.abs(leap).max() < _NEAR_DECADES:
                return x
        raise UnsettledError

    def _refined(self, equation: Equation, x: Wide, tolerance: float) -> tuple[Wide, float]:
        present, least, idle, condition, change = x.mantissa > 0, math.inf, 0, math.inf, math.inf
        for _ in range(_MOST_CYCLES):
            image = equation.step(x)
            carried = (image / x).to_float()
            residual = np.where(present, ((equation.first + image) / x).to_float() - 1, 0.0)
            size = float(np.abs(residual).max())
            if tolerance >= ROUGH and (not size or (change < 0.3 and size < 1e-3)):
                return x, math.inf
            if condition == math.inf and size < _CERTIFIED_FROM and change < 0.3 and tolerance < ROUGH:
                condition = self._condition(equation, x, carried)
            if (error := condition * (size + ROUNDING)) <= tolerance:
                return x, error
            least, idle = (size, 0) if size < least / 2 else (least, idle + 1)
            self._may_diffuse &= idle < 2
            if idle > _MOST_IDLE_CYCLES or not size < 1e100:
                break
            wanted = max(tolerance / (condition if condition < math.inf else 100), ROUNDING) / max(size, ROUNDING)
            reduction = 1e-3 if size <= _NOISE else max(min(wanted / 10, 1e-3), _DEEPEST_REDUCTION)
            correction, left = self._correction(equation, x, carried, residual, reduction)
            x, change = x * Wide.of(np.clip(1 + correction, 0.05, 1e100)), float(np.abs(correction).max())
            if size <= _NOISE and condition < math.inf and left <= ROUNDING:
                # The residual was mostly rounding, and the correction shows what that does to the answer.
                return x, 2 * change + condition * (left + ROUNDING)
        raise UnsettledError

    def _correction(
        self,
        equation: Equation,
        scale: Wide,
        carried: Floats,
        residual: Floats,
        reduction: float,
        weights: Floats | float = 1.0,
    ) -> tuple[Floats, float]:
        """In units of `scale`, whose own image is `carried`: y with y - K y = residual, and the most that it lacks."""

        def image(y: Floats) -> Floats:
            # Products take no negative numbers, so y rides on all ones.
            size = float(np.abs(y).max())
            if not 0 < size < math.inf:
                return np.zeros(y.size)
            return size * weights * ((equation.step(scale * Wide.of(1 + y / size)) / scale).to_float() - carried)

        def series(y: Floats) -> Floats:
            """Where paths need many jumps to get anywhere, one basis vector must stand for several."""
            total = y
            for _ in range(self._terms // _BASIS):
                total = y + image(total)
            return total

        def operator(y: Floats) -> Floats:
            correction = precondition(y)
            return correction - image(correction)

        precondition = self._accelerator(equation, scale) or series
        size, matrix = float(np.abs(residual).max()) or 1.0, LinearOperator((residual.size,) * 2, operator, dtype=float)
        with np.errstate(all="ignore"):
            correction = precondition(
                gmres(matrix, residual / size, rtol=reduction, restart=_BASIS, maxiter=1)[0] * size
            )
            left = float(np.abs(residual - correction + image(correction)).max())
        if not left < math.inf:
            raise UnsettledError
        return correction, left

    def _accelerator(self, equation: Equation, scale: Wide) -> Diffusion | None:
        if self._terms <= _SLOW or not self._may_diffuse:
            return None
        if self._diffusion is None or not _spread(scale, self._diffusion.scale) < _STALE:
            self._diffusion = None  # frees the old factors first
            self._diffusion = equation.diffusion(scale)
            self._may_diffuse = self._diffusion is not None
        return self._diffusion

    def _condition(self, equation: Equation, x: Wide, carried: Floats) -> float:
        present = x.mantissa > 0
        if self._certificate and np.array_equal(present, self._certificate[0].mantissa > 0):
            scale, bound, best = self._certificate
            if (condition := float((x / scale).to_float().max() * (bound / x).to_float().max())) < 2 * best:
                return condition
        z, residual = np.zeros(present.size), present.astype(np.float64)
        for _ in range(_MOST_IDLE_CYCLES):
            z += self._correction(equation, x, carried, residual, 3e-3)[0]
            if not np.abs(z).max() < _WORST_CONDITION:
                break
            bound = x * Wide.of(z := np.maximum(z, present))
            residual = present - z + (equation.step(bound) / x).to_float()
            if (left := float(residual.max())) < 0.5:
                self._certificate = x, bound / Wide.of(1 - left), float(z.max()) / (1 - left)
                return self._certificate[2]
        raise UnsettledError


def _spread(a: Wide, b: Wide) -> float:
    """The greatest of a / b over the least; inf unless they are zero at the same states."""
    if not np.array_equal(present := a.mantissa > 0, b.mantissa > 0):
        return math.inf
    return float(10 ** min(np.ptp((a / b).log10()[present]), 300))

"""Solves with a staged chain, by eliminating its listed jumps and iterating on the others.

Write M = L - J, with J the staged jumps. Then x M = b reads x = c + x K, where c = b L^-1, and K = J L^-1 carries a
path from one staged jump to the next. Neither has a negative entry. Right solves are the mirror image.

1. Partial sums of c + c K + c K^2 + ... find the size of every entry.
2. In units of that estimate, GMRES (Saad and Schultz 1986) corrects all entries alike.
3. If z - z K >= x, no entry's relative error exceeds max(z / x) times the largest relative residual. That condition
   is about the number of staged jumps on a path, however many listed jumps lie between them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mesolve._kernels import Floats
from mesolve.linalg.solver import ROUGH
from mesolve.linalg.wide import Wide

Product = Callable[[Wide], Wide]

ROUNDING = 2.0**-52
# Partial sums have settled if half as many terms again change no entry by more than this factor.
_SETTLED = 3.0
# An earlier solution serves as the estimate if the two sources are proportional within this factor.
_SIMILAR = 30.0
_BASIS, _MOST_CYCLES, _MOST_IDLE_CYCLES, _DEEPEST_REDUCTION = 60, 60, 4, 1e-9
_CERTIFIED_FROM, _NOISE, _WORST_CONDITION = 1e-4, 64 * ROUNDING, 1e7


class UnsettledError(Exception):
    """The iteration has stopped gaining, or its result cannot be vouched for."""


class FixedPoint:
    """Solves x = c + K x, and remembers what helps the next solve with the same K."""

    def __init__(self) -> None:
        self._power = 1
        self._earlier: dict[str, tuple[Wide, Wide]] = {}
        # A vector s, a z with z - K z >= s, and max(z / s).
        self._certificate: tuple[Wide, Wide, float] | None = None

    def solve(self, step: Product, first: Wide, name: str, tolerance: float) -> tuple[Wide, float]:
        """`step` multiplies by K, and `first` is c. The error returned exceeds `tolerance` only through rounding."""
        x = self._from_earlier(first, name) or self._partial_sum(step, first)
        x, error = self._refined(step, first, x, tolerance)
        self._earlier[name] = first, x
        return x, error

    def _from_earlier(self, first: Wide, name: str) -> Wide | None:
        """As K is not negative, solutions are at least as nearly proportional as their sources."""
        if name not in self._earlier:
            return None
        before, x = self._earlier[name]
        if not np.array_equal(present := first.mantissa > 0, before.mantissa > 0):
            return None
        return (
            x * (first.sum() / before.sum())
            if np.ptp((first / before).log10()[present]) < math.log10(_SIMILAR)
            else None
        )

    def _partial_sum(self, step: Product, first: Wide) -> Wide:
        total, term, count = first, first, 0
        while True:
            before, more = total, max(count // 2, 2)
            for _ in range(more):
                term = step(term)
                total = total + term
            count += more
            if (before / total).to_float().min(where=total.mantissa > 0, initial=1.0) * _SETTLED > 1:
                # Where paths need many jumps to get anywhere, one basis vector must stand for several.
                self._power = max(self._power, count // _BASIS + 1)
                return total

    def _refined(self, step: Product, first: Wide, x: Wide, tolerance: float) -> tuple[Wide, float]:
        present, least, idle, condition, change = x.mantissa > 0, math.inf, 0, math.inf, math.inf
        for _ in range(_MOST_CYCLES):
            image = step(x)
            carried = (image / x).to_float()
            residual = np.where(present, ((first + image) / x).to_float() - 1, 0.0)
            size = float(np.abs(residual).max())
            if tolerance >= ROUGH and (not size or (change < 0.3 and size < 1e-3)):
                return x, math.inf
            if condition == math.inf and size < _CERTIFIED_FROM and change < 0.3 and tolerance < ROUGH:
                condition = self._condition(step, x, carried)
            if (error := condition * (size + ROUNDING)) <= tolerance:
                return x, error
            least, idle = (size, 0) if size < least / 2 else (least, idle + 1)
            if idle > _MOST_IDLE_CYCLES or not size < 1e100:
                break
            wanted = max(tolerance / (condition if condition < math.inf else 100), ROUNDING) / max(size, ROUNDING)
            reduction = 1e-3 if size <= _NOISE else max(min(wanted / 10, 1e-3), _DEEPEST_REDUCTION)
            correction, left = self._correction(step, x, carried, residual, reduction)
            x, change = x * Wide.of(np.clip(1 + correction, 0.05, 1e100)), float(np.abs(correction).max())
            if size <= _NOISE and condition < math.inf and left <= ROUNDING:
                # The residual was mostly rounding, and the correction shows what that does to the answer.
                return x, 2 * change + condition * (left + ROUNDING)
        raise UnsettledError

    def _correction(
        self, step: Product, scale: Wide, carried: Floats, residual: Floats, reduction: float
    ) -> tuple[Floats, float]:
        """In units of `scale`, whose own image is `carried`: y with y - K y = residual, and the most that it lacks."""

        def image(y: Floats) -> Floats:
            # Products take no negative numbers, so y rides on all ones.
            size = float(np.abs(y).max())
            if not 0 < size < math.inf:
                return np.zeros(y.size)
            return size * ((step(scale * Wide.of(1 + y / size)) / scale).to_float() - carried)

        def operator(y: Floats) -> Floats:
            later = y
            for _ in range(self._power):
                later = image(later)
            return y - later

        size, matrix = float(np.abs(residual).max()) or 1.0, LinearOperator((residual.size,) * 2, operator, dtype=float)
        with np.errstate(all="ignore"):
            term = root = gmres(matrix, residual / size, rtol=reduction, restart=_BASIS, maxiter=1)[0] * size
            correction = root.copy()
            for _ in range(self._power - 1):
                correction += (term := image(term))
            left = float(np.abs(residual - root + image(term)).max())
        if not left < math.inf:
            raise UnsettledError
        return correction, left

    def _condition(self, step: Product, x: Wide, carried: Floats) -> float:
        present = x.mantissa > 0
        if self._certificate and np.array_equal(present, self._certificate[0].mantissa > 0):
            scale, bound, best = self._certificate
            if (condition := float((x / scale).to_float().max() * (bound / x).to_float().max())) < 2 * best:
                return condition
        z, residual = np.zeros(present.size), present.astype(np.float64)
        for _ in range(_MOST_IDLE_CYCLES):
            z += self._correction(step, x, carried, residual, 3e-3)[0]
            if not np.abs(z).max() < _WORST_CONDITION:
                break
            bound = x * Wide.of(z := np.maximum(z, present))
            residual = present - z + (step(bound) / x).to_float()
            if (left := float(residual.max())) < 0.5:
                self._certificate = x, bound / Wide.of(1 - left), float(z.max()) / (1 - left)
                return self._certificate[2]
        raise UnsettledError

"""Solve one side of a chain's equations so that every entry is accurate, with a bound that proves it.

1. Multilevel aggregation finds a scale s within a small factor of the answer, entry by entry.
2. In units of s the matrix A is an M-matrix with a unit diagonal. If A z >= 1 for some z, no error can
   exceed max(z) times the largest residual. One rough solve finds such a z.
3. Krylov corrections are added, each from an exact residual, until that bound meets the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg.distributed import magnitudes
from mesolve.linalg.distributed.aggregation import Lumping
from mesolve.linalg.distributed.equations import Equations
from mesolve.linalg.distributed.ksp import Krylov
from mesolve.linalg.distributed.rows import Rows
from mesolve.linalg.wide import Wide

ROUNDING = 2.0**-52
# In decades: how little a cycle must change the scale, and how far the answer may then stray from it.
_SETTLED, _STRAY = 0.7, 2.0
_MOST_CYCLES, _SUSPECT_CYCLES, _MOST_IDLE_CYCLES, _FULL_STRIDE = 1000, 30, 8, 50.0
_MOST_FRAMES, _MOST_CORRECTIONS, _MOST_PASSES = 8, 20, 3
_CERTIFIED_FROM, _DEEPEST_REDUCTION = 1e-4, 1e-10
_WORST_CONDITION = 1e12
# The row weight of a state that takes no part, as a logarithm.
_ABSENT = -1e30


@dataclass(slots=True)
class Effort:
    """What the solves have cost, and which Krylov method ran."""

    cycles: int = 0
    iterations: int = 0
    name: str = ""


@dataclass(slots=True)
class Frame:
    """A scale, and all that is prepared for it. `condition` is max(z), once it is known."""

    scale: Wide
    matrix: Rows
    krylov: Krylov
    condition: float = math.inf


@dataclass
class Refiner:
    """`weights` are natural logarithms of row weights under which no column of the unscaled matrix sums below 0.

    `diagnose` is called when a solve is in trouble, and raises if it finds the cause.
    """

    equations: Equations
    steps: list[Lumping]
    weights: Floats | float
    effort: Effort
    diagnose: Callable[[], None] = lambda: None
    _frame: Frame | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._team = self.equations.rates.halo.team

    def release(self) -> None:
        """Free the matrices that are kept for the next solve."""
        if self._frame is not None:
            frame, self._frame = self._frame, None
            frame.krylov.close()

    def solve(self, source: Wide, x: Wide, tolerance: float) -> tuple[Wide, float, float]:
        """The solution, a bound on its relative error, and the condition max(z / x).

        The estimate `x` must be positive exactly where the solution is.
        """
        for _ in range(_MOST_FRAMES):
            if self._frame is None or self._distance(self._frame, x) > _STRAY:
                self.release()
                self._frame = self._framed(source, x)
                x = self._frame.scale
            x, error, condition = self._refine(self._frame, source, x, tolerance)
            if error <= tolerance:
                return x, error + 2 * ROUNDING, condition
            self.release()
        raise self._failure()

    def rough(self, source: Wide, x: Wide) -> Wide:
        """Right to within a small factor as a rule, with no proof."""
        self.release()
        return self._settled(source, x)[0]

    def _failure(self) -> SolveError:
        self.release()
        self.diagnose()
        return SolveError(
            f"the iterative solver ({self.effort.name}) did not converge. Check PETSc's options if you set any, "
            'or use method="direct".'
        )

    def _row_weights(self, scale: Wide) -> Floats:
        logs = math.log(10) * scale.log10() + np.log(self.equations.totals) + self.weights
        return np.maximum(logs, _ABSENT)

    def _settled(self, source: Wide, x: Wide) -> tuple[Wide, Rows]:
        matrix, least, idle = None, math.inf, 0
        for cycle in range(_MOST_CYCLES):
            if cycle == _SUSPECT_CYCLES:
                self.diagnose()
            matrix, scaled_source = self.equations.scaled(x, matrix), self.equations.scaled_source(source, x)
            factors = magnitudes.factors(matrix, scaled_source, self._row_weights(x), self.steps)
            factors[x.mantissa == 0] = 1.0
            x = x * Wide.of(factors)
            self.effort.cycles += 1
            change = self._team.largest(np.abs(np.log10(factors)))
            least, idle = (change, 0) if change < least or change > _FULL_STRIDE else (least, idle + 1)
            if change <= _SETTLED or idle > _MOST_IDLE_CYCLES:
                break
        assert matrix is not None
        return x, matrix

    def _framed(self, source: Wide, x: Wide) -> Frame:
        x, matrix = self._settled(source, x)
        matrix = self.equations.scaled(x, matrix)
        krylov = Krylov(matrix, self._row_weights(x), self.steps)
        self.effort.name = krylov.name
        return Frame(x, matrix, krylov)

    def _distance(self, frame: Frame, x: Wide) -> float:
        """In decades; inf unless the two are zero at the same states."""
        present, ratios = x.mantissa > 0, np.inf
        if np.array_equal(present, frame.scale.mantissa > 0):
            ratios = np.abs((x / frame.scale).log10()[present]).max(initial=0.0)
        return self._team.largest(ratios)

    def _correction(self, frame: Frame, residual: Floats, reduction: float) -> tuple[Floats, Floats]:
        """The correction, and the residual that it leaves."""
        correction, iterations = frame.krylov.solve(residual, reduction)
        self.effort.iterations += iterations
        if not self._team.largest(np.abs(correction), 0.0) < 1e200:
            raise self._failure()
        left = residual - frame.matrix.times(correction)
        return correction, left

    def _certify(self, frame: Frame) -> None:
        present = frame.scale.mantissa > 0
        z, residual = np.zeros(present.size), present.astype(np.float64)
        for _ in range(4):
            correction, residual = self._correction(frame, residual, 1e-3)
            z += correction
            left, largest = self._team.largest(np.abs(residual)), self._team.largest(np.abs(z))
            if largest > _WORST_CONDITION:
                break
            if left < 0.5:
                frame.condition = largest / (1 - left)
                return
        raise self._failure()

    def _refine(self, frame: Frame, source: Wide, x: Wide, tolerance: float) -> tuple[Wide, float, float]:
        """Stops early, with an infinite error, if the answer strays from the frame."""
        team, present, before = self._team, x.mantissa > 0, math.inf
        for _ in range(_MOST_CORRECTIONS):
            y = np.where(present, (x / frame.scale).to_float(), 1.0)
            residual = self.equations.residual(source, x) * y
            size = team.largest(np.abs(residual), 0.0)
            if frame.condition == math.inf and size < _CERTIFIED_FROM:
                self._certify(frame)
            condition = frame.condition * team.largest(1 / y)
            if condition < math.inf and size * condition <= tolerance:
                return x, size * condition, condition
            if not size < before / 2:
                break
            correction, left = self._reduced(frame, residual, tolerance / condition / 1.2)
            change = np.where(present, correction / y, 0.0)
            x, before = x * Wide.of(np.maximum(1 + change, 10 ** -(2 * _STRAY))), size
            if team.largest(np.abs(change), 0.0) < 0.1 and (error := 1.2 * left * condition) <= tolerance:
                return x, error, 1.2 * condition
            if self._distance(frame, x) > _STRAY:
                return x, math.inf, math.inf
        raise self._failure()

    def _reduced(self, frame: Frame, residual: Floats, target: float) -> tuple[Floats, float]:
        """A correction, and a bound on the residual that it leaves. With no target yet, the correction is rough.

        Rounding x itself leaves a larger residual than the target, so the last steps must all add to one correction.
        """
        total, left = np.zeros(residual.size), self._team.largest(np.abs(residual), 0.0)
        for _ in range(_MOST_PASSES):
            reduction = max(target / left / 10, _DEEPEST_REDUCTION) if target else _CERTIFIED_FROM
            correction, residual = self._correction(frame, residual, reduction)
            total += correction
            # The residual that is left was itself computed in doubles.
            noise = 4 * ROUNDING * self._team.largest(np.abs(total), 0.0)
            left = self._team.largest(np.abs(residual), 0.0) + noise
            if left <= target or noise > target / 2:
                break
        return total, left

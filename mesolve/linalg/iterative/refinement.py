"""Solve one side of a chain's equations so that every entry is accurate, with a bound that proves it.

1. Multilevel aggregation finds a scale s within a small factor of the answer, entry by entry.
2. In units of s the matrix A is an M-matrix with a unit diagonal. If A z >= 1 for some z, no error can
   exceed max(z) times the largest residual. One rough solve finds such a z.
3. Krylov corrections are added, each from an exact residual, until that bound meets the tolerance.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg.iterative import magnitudes
from mesolve.linalg.iterative.aggregation import Lumping
from mesolve.linalg.iterative.equations import Equations
from mesolve.linalg.iterative.ksp import KspSolver
from mesolve.linalg.iterative.multigrid import MultigridSolver
from mesolve.linalg.iterative.rows import Rows
from mesolve.linalg.wide import Wide

ROUNDING = 2.0**-52
# In decades: how little a cycle must change the scale, and how far the answer may then stray from it.
_SETTLED, _STRAY = 0.7, 2.0
_MOST_CYCLES, _SUSPECT_CYCLES, _MOST_IDLE_CYCLES, _FULL_STRIDE = 1000, 30, 8, 50.0
_AGGREGATED, _MOST_SCALINGS, _MOST_CORRECTIONS, _MOST_PASSES = 4, 24, 20, 3
_CERTIFIED_FROM, _DEEPEST_REDUCTION = 1e-4, 1e-10
_WORST_CONDITION = 1e12
# The row weight of a state that takes no part, as a logarithm.
_ABSENT = -1e30

Diagnosis = Callable[[], None]


class _StalledError(Exception):
    """The corrections have stopped reducing the residual."""


@dataclass(slots=True)
class SolveStatistics:
    """What the solves have cost, and which Krylov method ran."""

    uses_petsc: bool
    cycles: int = 0
    iterations: int = 0
    name: str = ""


@dataclass(slots=True)
class Scaling:
    """A scale, and all that is prepared for it. `condition` is max(z), once it is known."""

    scale: Wide
    matrix: Rows
    krylov: KspSolver | MultigridSolver
    condition: float = math.inf


@dataclass
class IterativeRefinement:
    """`weights` are natural logarithms of row weights under which no column of the unscaled matrix sums below 0.

    A solve that is in trouble calls its `diagnose`, which raises if it finds the cause.
    """

    equations: Equations
    steps: list[Lumping]
    weights: Floats | float
    statistics: SolveStatistics
    _scaling: Scaling | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._comm = self.equations.rates.halo.comm

    def release(self) -> None:
        """Free the matrices that are kept for the next solve."""
        if self._scaling is not None:
            scaling, self._scaling = self._scaling, None
            scaling.krylov.close()

    def solve(self, source: Wide, x: Wide, tolerance: float, diagnose: Diagnosis) -> tuple[Wide, float, float]:
        """The solution, a bound on its relative error, and the condition max(z / x).

        The estimate `x` must be positive exactly where the solution is.
        """
        with suppress(_StalledError):
            for attempt in range(_MOST_SCALINGS):
                if self._scaling is None or self._distance(self._scaling, x) > _STRAY:
                    self.release()
                    # Aggregation may keep undoing what the corrections find. Then they go on alone.
                    scale, matrix = self._settled(source, x, diagnose) if attempt < _AGGREGATED else (x, None)
                    self._scaling = self._rescaled(scale, matrix)
                    x = self._scaling.scale
                x, error, condition = self._refine(self._scaling, source, x, tolerance)
                if error <= tolerance:
                    return x, error + 2 * ROUNDING, condition
                self.release()
        self.release()
        diagnose()
        also = ", or check PETSc's options if you set any" * self.statistics.uses_petsc
        raise SolveError(f'the iterative solver ({self.statistics.name}) did not converge. Use method="direct"{also}.')

    def rough(self, source: Wide, x: Wide, diagnose: Diagnosis = lambda: None) -> Wide:
        """Right to within a small factor as a rule, with no proof."""
        self.release()
        return self._settled(source, x, diagnose)[0]

    def _row_weights(self, scale: Wide) -> Floats:
        logs = math.log(10) * scale.log10() + np.log(self.equations.totals) + self.weights
        return np.maximum(logs, _ABSENT)

    def _settled(self, source: Wide, x: Wide, diagnose: Diagnosis) -> tuple[Wide, Rows]:
        matrix, least, idle = None, math.inf, 0
        for cycle in range(_MOST_CYCLES):
            if cycle == _SUSPECT_CYCLES:
                diagnose()
            matrix, scaled_source = self.equations.scaled(x, matrix), self.equations.scaled_source(source, x)
            factors = magnitudes.factors(matrix, scaled_source, self._row_weights(x), self.steps)
            factors[x.mantissa == 0] = 1.0
            x = x * Wide.of(factors)
            self.statistics.cycles += 1
            change = self._comm.max(np.abs(np.log10(factors)))
            least, idle = (change, 0) if change < least or change > _FULL_STRIDE else (least, idle + 1)
            if change <= _SETTLED or idle > _MOST_IDLE_CYCLES:
                break
        assert matrix is not None
        return x, matrix

    def _rescaled(self, x: Wide, matrix: Rows | None) -> Scaling:
        matrix = self.equations.scaled(x, matrix)
        krylov = (KspSolver if self.statistics.uses_petsc else MultigridSolver)(
            matrix, self._row_weights(x), self.steps
        )
        self.statistics.name = krylov.name
        return Scaling(x, matrix, krylov)

    def _distance(self, scaling: Scaling, x: Wide) -> float:
        """In decades; inf unless the two are zero at the same states."""
        present, ratios = x.mantissa > 0, np.inf
        if np.array_equal(present, scaling.scale.mantissa > 0):
            ratios = np.abs((x / scaling.scale).log10()[present]).max(initial=0.0)
        return self._comm.max(ratios)

    def _correction(self, scaling: Scaling, residual: Floats, reduction: float) -> tuple[Floats, Floats]:
        """The correction, and the residual that it leaves."""
        correction, iterations = scaling.krylov.solve(residual, reduction)
        self.statistics.iterations += iterations
        if not self._comm.max(np.abs(correction), 0.0) < 1e200:
            raise _StalledError
        left = residual - scaling.matrix.times(correction)
        return correction, left

    def _certify(self, scaling: Scaling) -> None:
        present = scaling.scale.mantissa > 0
        z, residual = np.zeros(present.size), present.astype(np.float64)
        for _ in range(4):
            correction, residual = self._correction(scaling, residual, 1e-3)
            z += correction
            left, largest = self._comm.max(np.abs(residual)), self._comm.max(np.abs(z))
            if largest > _WORST_CONDITION:
                break
            if left < 0.5:
                scaling.condition = largest / (1 - left)
                return
        raise _StalledError

    def _refine(self, scaling: Scaling, source: Wide, x: Wide, tolerance: float) -> tuple[Wide, float, float]:
        """Stops early, with an infinite error, if the answer strays from the scaling."""
        comm, present, before = self._comm, x.mantissa > 0, math.inf
        for _ in range(_MOST_CORRECTIONS):
            y = np.where(present, (x / scaling.scale).to_float(), 1.0)
            residual = self.equations.residual(source, x) * y
            size = comm.max(np.abs(residual), 0.0)
            if scaling.condition == math.inf and size < _CERTIFIED_FROM:
                self._certify(scaling)
            condition = scaling.condition * comm.max(1 / y)
            if condition < math.inf and size * condition <= tolerance:
                return x, size * condition, condition
            if not size < before / 2:
                break
            correction, left = self._reduced(scaling, residual, tolerance / condition / 1.2)
            change = np.where(present, correction / y, 0.0)
            x, before = x * Wide.of(np.maximum(1 + change, 10 ** -(2 * _STRAY))), size
            if comm.max(np.abs(change), 0.0) < 0.1 and (error := 1.2 * left * condition) <= tolerance:
                return x, error, 1.2 * condition
            if self._distance(scaling, x) > _STRAY:
                return x, math.inf, math.inf
        raise _StalledError

    def _reduced(self, scaling: Scaling, residual: Floats, target: float) -> tuple[Floats, float]:
        """A correction, and a bound on the residual that it leaves. With no target yet, the correction is rough.

        Rounding x itself leaves a larger residual than the target, so the last steps must all add to one correction.
        """
        total, left = np.zeros(residual.size), self._comm.max(np.abs(residual), 0.0)
        for _ in range(_MOST_PASSES):
            reduction = max(target / left / 10, _DEEPEST_REDUCTION) if target else _CERTIFIED_FROM
            correction, residual = self._correction(scaling, residual, reduction)
            total += correction
            # The residual that is left was itself computed in doubles.
            noise = 4 * ROUNDING * self._comm.max(np.abs(total), 0.0)
            left = self._comm.max(np.abs(residual), 0.0) + noise
            if left <= target or noise > target / 2:
                break
        return total, left

"""SciPy's BiCGSTAB on one scaled matrix, preconditioned by W-cycles on the lumped chains. It needs no PETSc.

Each level is smoothed by symmetric Gauss-Seidel sweeps, and corrected by a constant on each lump (plain aggregation, as
in Notay, Electron. Trans. Numer. Anal. 37, 123, 2010). It runs on one process.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab

from mesolve._kernels import Floats, Int32s, leaf
from mesolve.linalg.iterative.aggregation import OVERCORRECTION, Lumping
from mesolve.linalg.iterative.rows import Block, Rows, row_product

MOST_ITERATIONS = 300


class MultigridSolver:
    """The counterpart of `KspSolver`."""

    name = "BiCGSTAB with multigrid"

    def __init__(self, matrix: Rows, weights: Floats, steps: list[Lumping]) -> None:
        self._matrix = matrix.inner.matrix(matrix.halo.size)
        self._levels: list[tuple[Block, Floats, Int32s, Floats]] = []
        for step in steps:
            ones = np.ones(matrix.halo.size)
            shares, weights = step.shares(weights, ones)
            pivots = np.maximum(matrix.inner.matrix(ones.size).diagonal(), 1e-15)
            self._levels.append((matrix.inner, 1 / pivots, step.labels, shares))
            matrix = step.lumped(matrix, shares, ones)
        coarsest = matrix.inner.matrix(matrix.halo.size).toarray()
        self._inverse = np.linalg.inv(coarsest + 1e-15 * np.eye(len(coarsest)))

    def solve(self, source: Floats, reduction: float) -> tuple[Floats, int]:
        """The solution and the number of iterations. Whether it is good enough is for the caller to judge."""
        size, iterations = np.abs(source).max(), list[None]()
        if not 0 < size < np.inf:
            return np.zeros_like(source), 0
        cycle = LinearOperator(self._matrix.shape, lambda b: self._cycle(0, b, np.zeros(b.size)), dtype=np.float64)
        options = {"rtol": reduction, "maxiter": MOST_ITERATIONS, "callback": lambda _: iterations.append(None)}
        with np.errstate(all="ignore"):
            return bicgstab(self._matrix, source / size, M=cycle, **options)[0] * size, len(iterations)

    def close(self) -> None:
        """There is nothing to free."""

    def _cycle(self, level: int, source: Floats, y: Floats) -> Floats:
        if level == len(self._levels):
            return np.asarray(self._inverse @ source)
        block, inverse_pivots, labels, shares = self._levels[level]
        _smooth(block, inverse_pivots, source, y)
        coarse = np.zeros(self._levels[level + 1][1].size if level + 1 < len(self._levels) else len(self._inverse))
        _restrict(block, source, y, labels, shares, coarse)
        correction = np.zeros(coarse.size)
        for _ in range(2 if level + 1 < len(self._levels) else 1):
            correction = self._cycle(level + 1, coarse, correction)
        y += (OVERCORRECTION * correction)[labels]
        _smooth(block, inverse_pivots, source, y)
        return y


@leaf
def _smooth(block: Block, inverse_pivots: Floats, source: Floats, y: Floats) -> None:
    for visit in range(2 * y.size):
        i = min(visit, 2 * y.size - 1 - visit)
        y[i] += (source[i] - row_product(block, i, y)) * inverse_pivots[i]


@leaf
def _restrict(block: Block, source: Floats, y: Floats, labels: Int32s, shares: Floats, coarse: Floats) -> None:
    """Add each residual, by its share, to its lump."""
    for i in range(y.size):
        coarse[labels[i]] += shares[i] * (source[i] - row_product(block, i, y))

"""The order of magnitude of every unknown, by multilevel aggregation (after Horton and Leutenegger, 1994).

A Krylov method sees only the largest entries. This iteration instead multiplies a positive estimate by
positive factors, found level by level, so it gains decades everywhere at once.
"""

import numpy as np

from mesolve._kernels import Floats, kernel, leaf
from mesolve.linalg.iterative.aggregation import Lumping
from mesolve.linalg.iterative.rows import Block, Rows

# One cycle changes no value by more than this factor, which keeps every product within the range of doubles.
_MOST_CHANGE = 1e60
_LEAST_PIVOT = 1e-15


def factors(matrix: Rows, source: Floats, weights: Floats, steps: list[Lumping]) -> Floats:
    """One W-cycle for `matrix` y = `source`, from y = 1.

    `weights` are the logarithms of row weights under which no column of the matrix has a negative sum.
    The coarse matrices inherit that, and so have positive solutions.
    """
    return _cycle(matrix, source, weights, steps, np.ones(source.size))


def _cycle(matrix: Rows, source: Floats, weights: Floats, steps: list[Lumping], y: Floats) -> Floats:
    if not steps:
        return _eliminated(matrix, source)
    step, halo = steps[0], matrix.halo
    _relax(matrix.inner, matrix.outer, source, halo.fetch(y), y)
    shares, coarse_weights = step.shares(weights, y)
    coarse = step.lumped(matrix, shares, y)
    coarse_source, correction = np.bincount(step.labels, shares * source).astype(np.float64), np.ones(step.halo.size)
    for _ in range(2 if len(steps) > 1 else 1):
        correction = _cycle(coarse, coarse_source, coarse_weights, steps[1:], correction)
    y *= correction[step.labels]
    _relax(matrix.inner, matrix.outer, source, halo.fetch(y), y)
    return y


def _eliminated(matrix: Rows, source: Floats) -> Floats:
    halo = matrix.halo
    own = slice(halo.first, halo.first + halo.size)
    rows = np.zeros((halo.size, halo.total + 1))
    rows[:, own], rows[:, -1] = matrix.inner.matrix(halo.size).toarray(), source
    rows[:, halo.ghosts] = matrix.outer.matrix(halo.ghosts.size).toarray()
    return _solve_dense(np.concatenate(halo.comm.allgather(rows)))[own].copy()


@leaf
def _limited(value: float) -> float:
    return min(value, _MOST_CHANGE) if value > 1 / _MOST_CHANGE else 1 / _MOST_CHANGE


@leaf
def _relax(inner: Block, outer: Block, source: Floats, ghosts: Floats, y: Floats) -> None:
    """A Gauss-Seidel sweep forwards, and one backwards."""
    for visit in range(2 * y.size):
        i = visit if visit < y.size else 2 * y.size - 1 - visit
        total, pivot = source[i], _LEAST_PIVOT
        for k in range(inner.starts[i], inner.starts[i + 1]):
            if inner.columns[k] == i:
                pivot = max(pivot, inner.values[k])
            else:
                total -= inner.values[k] * y[inner.columns[k]]
        for k in range(outer.starts[i], outer.starts[i + 1]):
            total -= outer.values[k] * ghosts[outer.columns[k]]
        y[i] = _limited(total / pivot)


@kernel
def _solve_dense(rows: Floats) -> Floats:
    """The last column is the source. Without pivoting, only the diagonal suffers a subtraction."""
    size = len(rows)
    for k in range(size):
        rows[k, k] = max(rows[k, k], _LEAST_PIVOT)
        for i in range(k + 1, size):
            if rows[i, k] != 0.0:
                factor = rows[i, k] / rows[k, k]
                for j in range(k + 1, size + 1):
                    rows[i, j] -= factor * rows[k, j]
    y = np.empty(size)
    for k in range(size - 1, -1, -1):
        total = rows[k, size]
        for j in range(k + 1, size):
            total -= rows[k, j] * y[j]
        y[k] = _limited(total / rows[k, k])
    return y

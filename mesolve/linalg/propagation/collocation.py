"""Stiff rates that vary in time, by Radau IIA collocation, with a rule of lower order to measure the error.

The stages obey P_j = p + h sum over l of a_jl P_l Q(c_l h) (Hairer and Wanner, Solving ODEs II, section IV.5).
They are found by sweeps of implicit Euler steps, each with the subtraction-free resolvent at its own time
(deferred correction, with the triangular splitting of Weiser 2015). A stage's slope is read off its solve, so the
rates are never multiplied into a law, and the rounding does not grow with the stiffness.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mesolve._kernels import Floats
from mesolve.linalg.propagation.driven import DrivenMatrix, Polynomials
from mesolve.linalg.propagation.generator import ROUNDING, StepRequest
from mesolve.linalg.propagation.resolvent import Resolvent

STAGES = (10, 12)
_MOST_SWEEPS = 60


class _Rule(NamedTuple):
    """`lower` is the triangular stand-in for the Butcher matrix, and `rest` what it leaves."""

    nodes: Floats
    lower: Floats
    rest: Floats


def collocate(generator: DrivenMatrix, factors: Polynomials, law: Floats, request: StepRequest) -> tuple[Floats, float]:
    """The law after `factors.length`, and the estimate of the probability misplaced."""
    coarse, fine = map(_radau, STAGES)
    slopes = np.zeros((coarse.nodes.size, law.size))
    rough, _ = _sweep(coarse, generator, factors, law, slopes, request)
    slopes = np.einsum("jl,ln->jn", _interpolation(coarse.nodes, fine.nodes), slopes)
    result, unsettled = _sweep(fine, generator, factors, law, slopes, request)
    error = (np.abs(result - rough) * request.weights).sum() + unsettled + abs(result.sum() - law.sum())
    return np.maximum(result, 0.0), float(error) + 8 * ROUNDING


def _sweep(
    rule: _Rule, generator: DrivenMatrix, factors: Polynomials, law: Floats, slopes: Floats, request: StepRequest
) -> tuple[Floats, float]:
    """Improve `slopes`, the stages' derivatives times the span. Returns the last stage and its latest changes."""
    span, steps = factors.length, np.diag(rule.lower)
    resolvents = [
        Resolvent(generator.at(factors.at(c * span)), d * span) for c, d in zip(rule.nodes, steps, strict=True)
    ]
    stages, change = np.zeros_like(slopes), math.inf
    for _ in range(_MOST_SWEEPS):
        known, previous = law + np.einsum("jl,ln->jn", rule.rest, slopes), stages.copy()
        for j, resolvent in enumerate(resolvents):
            source = known[j] + np.einsum("l,ln->n", rule.lower[j, :j], slopes[:j])
            stages[j] = resolvent(source, 1e-3 * request.leak)
            slopes[j] = (stages[j] - source) / steps[j]
        before, change = change, float(np.abs(stages - previous).sum(axis=1).max())
        if change <= request.error / 20 or before <= change < 200 * ROUNDING:
            break
    return stages[-1], 2 * change + max(resolvent.error for resolvent in resolvents)


def _interpolation(nodes: Floats, points: Floats) -> Floats:
    """The matrix that takes a polynomial's values at `nodes` to those at `points`."""
    known, wanted = (legendre.legvander(2 * x - 1, nodes.size - 1) for x in (nodes, points))
    return np.asarray(np.linalg.solve(known.T, wanted.T).T, np.float64)


@cache
def _radau(stages: int) -> _Rule:
    """The nodes are the zeros of P_s - P_(s-1); the Butcher matrix integrates their interpolant from 0."""
    series = legendre.Legendre([0.0] * (stages - 1) + [-1.0, 1.0])
    roots = np.sort(series.roots().real)
    nodes = np.append((roots - series(roots) / series.deriv()(roots) + 1)[:-1] / 2, 1.0)
    points, weights = legendre.leggauss(stages)
    butcher = np.array([c / 2 * weights @ _interpolation(nodes, c * (points + 1) / 2) for c in nodes])
    upper = butcher.T.copy()
    for k in range(stages - 1):
        upper[k + 1 :] -= np.outer(upper[k + 1 :, k] / upper[k, k], upper[k])
    lower = np.tril(upper.T)
    return _Rule(nodes, lower, butcher - lower)

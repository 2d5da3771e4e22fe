"""Minimise a cost, minus the log-likelihood, and find its profile intervals.

The minimum comes from SciPy's trust-region Newton method, with derivatives by central differences. The profile of x_i
is the least cost over the other coordinates, and its interval is where that is within z^2/2 of the minimum (Venzon
and Moolgavkar 1988). A cost may be infinite.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from mesolve._kernels import Floats

Cost = Callable[[Floats], float]

_DIFFERENCE, _MOST_ITERATIONS = 3e-4, 150
# The search ends when a Newton step promises less than this.
_GAIN = 1e-7
# A direction is flat if its standard error is over 5, which in a logarithm is a factor of 150.
_FLAT = 0.04


class Optimum(NamedTuple):
    x: Floats
    cost: float
    gradient: Floats
    hessian: Floats

    def curvatures(self) -> tuple[Floats, Floats, float]:
        """The Hessian's eigenvalues and vectors, and the level below which an eigenvalue counts as 0."""
        values, vectors = np.linalg.eigh(self.hessian)
        return values, vectors, max(_FLAT, 1e-7 * float(values[-1]), 1e-7 * abs(self.cost))

    def gain(self) -> float:
        """What a Newton step promises; infinite on a saddle."""
        values, vectors, floor = self.curvatures()
        steps = (self.gradient @ vectors) ** 2 / np.maximum(values, floor)
        return float(steps.sum() / 2) if values[0] > -floor else math.inf

    def regularised(self) -> Floats:
        values, vectors, floor = self.curvatures()
        return np.asarray(vectors * np.maximum(values, floor) @ vectors.T)


class BetterPoint(Exception):
    """A profile found a lower cost than the supposed minimum."""

    def __init__(self, x: Floats) -> None:
        self.x = x


def _expansion(cost: Cost, x: Floats, value: float) -> Optimum | None:
    """None beside a point that is not allowed."""
    steps = _DIFFERENCE * np.eye(x.size)
    above, below = (np.array([cost(x + sign * step) for step in steps]) for sign in (1, -1))
    if not np.isfinite([above, below]).all():
        return None
    bends = above + below - 2 * value
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(x.size), 2):
        both = cost(x + steps[i] + steps[j]) + cost(x - steps[i] - steps[j]) - 2 * value
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    found = Optimum(x.copy(), value, (above - below) / (2 * _DIFFERENCE), hessian / _DIFFERENCE**2)
    return found if np.isfinite(hessian).all() else None


def minimum(cost: Cost, start: Floats) -> tuple[Optimum | None, bool]:
    """The best point found, and whether the search converged there."""
    best = _expansion(cost, start, cost(start))
    if best is None:
        return None, False
    points = [best]

    def value(x: Floats) -> float:
        # Derivatives are worth their cost only at a point that is better than the last.
        if (found := cost(x)) < points[-1].cost:
            if (expanded := _expansion(cost, x, found)) is None:
                return math.inf
            points.append(expanded)
        return found

    def at(x: Floats) -> Optimum:
        value(x)
        return next((point for point in reversed(points) if np.array_equal(point.x, x)), points[-1])

    def stop(intermediate_result: Any) -> None:
        if points[-1].gain() < _GAIN:
            raise StopIteration

    if best.gain() >= _GAIN:
        options = {"initial_trust_radius": 0.5, "max_trust_radius": 2.0, "gtol": 0.0, "maxiter": _MOST_ITERATIONS}
        derivatives = {"jac": lambda x: at(x).gradient, "hess": lambda x: at(x).hessian}
        minimize(value, start, method="trust-exact", callback=stop, options=options, **derivatives)
    if points[-1].gain() < 1e3 * _GAIN:
        value(points[-1].x - np.linalg.solve(points[-1].regularised(), points[-1].gradient))
    # The noise in a large cost can stall the search just short of its goal, far within the standard errors.
    return points[-1], points[-1].gain() < 1e3 * _GAIN


def profile_end(cost: Cost, best: Optimum, i: int, z: float, limit: float) -> tuple[float, bool]:
    """The end of coordinate i's interval on the way to `limit`, and False if it is where the cost turns infinite.

    It is infinite if it has not come by `limit`.
    """
    hessian, others, sign = (
        best.regularised(),
        np.delete(np.arange(best.x.size), i),
        math.copysign(1, limit - best.x[i]),
    )
    covariance = np.linalg.inv(hessian)
    # In these coordinates the cost of the others is nearly the unit bowl that BFGS starts from.
    scaling = np.linalg.cholesky(np.linalg.inv(hessian[np.ix_(others, others)]))
    slope, reach = sign * covariance[i] / covariance[i, i], abs(limit - best.x[i])
    inside, outside, anchor = (0.0, 0.0), (math.inf, math.inf), best.x
    distance = min(z * math.sqrt(covariance[i, i]), 1.0, reach)
    for _ in range(60):
        x, value = _constrained(cost, anchor + slope * (distance - inside[0]), others, scaling, anchor)
        if value < best.cost - 1e-3:
            raise BetterPoint(x)
        root = math.sqrt(2 * max(value - best.cost, 0.0))
        if abs(root - z) < 2e-3:
            return float(best.x[i] + sign * (distance + (z - root) * (distance - inside[0]) / (root - inside[1]))), True
        if root > z:
            outside = distance, root
        elif distance >= reach:
            return sign * math.inf, True
        else:
            rise = (root - inside[1]) / (distance - inside[0])
            slope, anchor, inside = (x - anchor) / (distance - inside[0]), x, (distance, root)
        width = outside[0] - inside[0]
        if width < 1e-5 * inside[0]:
            break
        if width == math.inf:
            distance = min(distance + min((z - root) / max(rise, 1e-9), distance, 3.0), reach)
        else:
            share = (z - inside[1]) / (outside[1] - inside[1]) if outside[1] < 5 * z else 0.5
            distance = inside[0] + width * min(max(share, 0.02), 0.98)
    return float(best.x[i] + sign * inside[0]), outside[1] < math.inf


def _constrained(cost: Cost, guess: Floats, others: Any, scaling: Floats, fallback: Floats) -> tuple[Floats, float]:
    """The least cost over the `others`, from this guess, or from the values in `fallback` if it is not allowed."""
    if not others.size:
        return guess, cost(guess)
    if cost(guess) == math.inf:
        guess[others] = fallback[others]
        if cost(guess) == math.inf:
            return guess, math.inf

    def point(y: Floats) -> Floats:
        x = guess.copy()
        # A step of many decades could take very long to evaluate.
        x[others] += 3 * np.tanh(scaling @ y / 3)
        return x

    ceiling = cost(guess) + 100
    options = {"gtol": 0.02, "eps": 1e-3, "maxiter": 40}
    result = minimize(lambda y: min(cost(point(y)), ceiling), np.zeros(others.size), method="BFGS", options=options)
    return point(result.x), float(result.fun)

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

from mesolve._kernels import Floats, Ints

Cost = Callable[[Floats], float]

_DIFFERENCE, _MOST_ITERATIONS = 3e-4, 150
# The search ends when a Newton step promises less than this.
_GAIN = 1e-7
# The noise in a large cost can stall it just short of that, far within the standard errors.
_STALLED = 1e-4
# A direction is flat if its standard error is over 5, which in a logarithm is a factor of 150.
_FLAT = 0.04
# With a standard error over 1, the curvature at the optimum says little about that at an interval's end.
_SHALLOW = 1.0
# A step of many decades could take very long to evaluate.
_LONGEST_STEP, _FAR = 3.0, 10.0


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


def minimum(cost: Cost, start: Floats, goal: float = _GAIN, enough: float = -math.inf) -> tuple[Optimum | None, bool]:
    """The best point found, and whether the search converged there. It also stops at a cost below `enough`."""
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
        if points[-1].gain() < goal or points[-1].cost < enough:
            raise StopIteration

    if best.gain() >= goal:
        options = {"initial_trust_radius": 0.5, "max_trust_radius": 2.0, "gtol": 0.0, "maxiter": _MOST_ITERATIONS}
        derivatives = {"jac": lambda x: at(x).gradient, "hess": lambda x: at(x).hessian}
        minimize(value, start, method="trust-exact", callback=stop, options=options, **derivatives)
    if points[-1].gain() < _STALLED:
        value(points[-1].x - np.linalg.solve(points[-1].regularised(), points[-1].gradient))
    return points[-1], points[-1].gain() < _STALLED


def profile_end(cost: Cost, best: Optimum, start: Floats, i: int, z: float, limit: float) -> tuple[float, bool]:
    """The end of coordinate i's interval on the way to `limit`, and False if it is where the cost turns infinite.

    It is infinite if it has not come by `limit`. Around a flat optimum the other coordinates may be stranded on a
    plateau, so a point counts as outside only if it is so from their values in `start` too.
    """
    hessian, others, sign = (
        best.regularised(),
        np.delete(np.arange(best.x.size), i),
        math.copysign(1, limit - best.x[i]),
    )
    covariance, (values, _, floor) = np.linalg.inv(hessian), best.curvatures()
    is_flat = values[0] < max(floor, _SHALLOW)
    # In these coordinates the cost of the others is nearly the unit bowl that BFGS starts from.
    scaling = np.linalg.cholesky(np.linalg.inv(hessian[np.ix_(others, others)]))
    slope, reach = sign * covariance[i] / covariance[i, i], abs(limit - best.x[i])
    # Well inside the interval, the exact profile is of no use, and may lie at infinity.
    enough = best.cost + z * z / 4
    inside, outside, anchor = (0.0, 0.0), (math.inf, math.inf), best.x
    distance = min(z * math.sqrt(covariance[i, i]), 1.0, reach)
    for _ in range(60):
        x = anchor + np.clip(slope * (distance - inside[0]), -_LONGEST_STEP, _LONGEST_STEP)
        x[i] = best.x[i] + sign * distance
        # Along a plateau the slope is by chance, and would lead to rates that are too far apart to solve for.
        if others.size and (np.abs(x - start).max() > _FAR or cost(x) == math.inf):
            x[others] = anchor[others]
        if others.size and cost(x) < math.inf:
            x = _by_newton(cost, x, others, enough) if is_flat else _by_bfgs(cost, x, others, scaling)
        if others.size and is_flat and cost(x) > best.cost + z * z / 2 - 0.01:
            x = min(x, _by_newton(cost, np.where(np.arange(x.size) == i, x, start), others, enough), key=cost)
        value = cost(x)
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
            distance = min(distance + min((z - root) / max(rise, 1e-9), distance, _LONGEST_STEP), reach)
        else:
            share = (z - inside[1]) / (outside[1] - inside[1]) if outside[1] < 5 * z else 0.5
            distance = inside[0] + width * min(max(share, 0.02), 0.98)
    return float(best.x[i] + sign * inside[0]), outside[1] < math.inf


def _by_newton(cost: Cost, guess: Floats, others: Ints, enough: float = -math.inf) -> Floats:
    """The point of least cost over the `others`, or the first that costs less than `enough`."""
    if not enough <= cost(guess) < math.inf:
        return guess

    def point(y: Floats) -> Floats:
        x = guess.copy()
        x[others] = y
        return x

    found = minimum(lambda y: cost(point(y)), guess[others], 10 * _STALLED, enough)[0]
    return guess if found is None else point(found.x)


def _by_bfgs(cost: Cost, guess: Floats, others: Ints, scaling: Floats) -> Floats:
    """The same with fewer evaluations, where `scaling` is about right."""

    def point(y: Floats) -> Floats:
        x = guess.copy()
        x[others] += _LONGEST_STEP * np.tanh(scaling @ y / _LONGEST_STEP)
        return x

    ceiling = cost(guess) + 100
    options = {"gtol": 0.02, "eps": 1e-3, "maxiter": 10}
    result = minimize(lambda y: min(cost(point(y)), ceiling), np.zeros(others.size), method="BFGS", options=options)
    x = point(result.x)
    return x if result.success and np.abs(x - guess).max() < 1 else _by_newton(cost, x, others)

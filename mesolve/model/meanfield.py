"""The mean-field equation, in which m reactants meet at n^m / m!, and its fixed points."""

import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Floats
from mesolve.model.system import System

_STARTS, _NEWTON_STEPS = 600, 80
_MARGINAL = 1e-6


@dataclass(frozen=True)
class FixedPoint:
    """`stability` is "stable", "unstable", "saddle" or "marginal"."""

    counts: Floats
    stability: str


def fluxes(system: System, states: Floats) -> Floats:
    """What each reaction adds to each species per unit time, indexed by state, reaction and species."""
    rates = np.stack([system.evaluate(r, states) for r in range(len(system.changes))], axis=1)
    for r, s in zip(*np.nonzero(system.reactants * system.network.mass_action[:, np.newaxis]), strict=True):
        order = int(system.reactants[r, s])
        rates[:, r] *= (states[:, s] / math.exp(math.lgamma(order + 1) / order)) ** order
    steps = np.tile(system.changes.astype(np.float64), (len(states), 1, 1))
    for draw in system.draws:
        lost = (1 - draw.parameter) * states[:, draw.species]
        steps[:, draw.reaction, draw.species] += -lost if draw.law == "survivors" else draw.parameter
    return np.asarray(rates[:, :, np.newaxis] * steps)


def fixed_points(system: System) -> list[FixedPoint]:
    """The fixed points that Newton's method finds from starts over many decades, with the start's conserved totals."""
    conservation = system.conservation
    size, generator = conservation.free.size, np.random.default_rng(0)
    ceilings = np.array([min(conservation.ceiling(system.start, s), 1e12) for s in conservation.free.tolist()])
    points = 10 ** generator.uniform(-2, np.log10(ceilings + 1), (_STARTS, size))
    points[::3] = 10 ** generator.uniform(-1, 3, points[::3].shape)
    points[::4] = generator.uniform(0, 1, points[::4].shape) * np.minimum(ceilings, 1e6)
    points = np.minimum(points, ceilings) * (generator.random(points.shape) > 0.15)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            drift, jacobian = _drift(system, points)[0], _jacobian(system, points)
            scale = np.abs(jacobian).max(axis=2, keepdims=True) + 1e-300
            step = np.linalg.pinv(jacobian / scale, rtol=1e-12) @ np.nan_to_num(drift[:, :, np.newaxis] / scale)
            points = np.clip(points - np.nan_to_num(step[:, :, 0]), 0.0, np.minimum(10 * points + 1, ceilings))
            points[points < 1e-14] = 0.0
        drift, gross = _drift(system, points)
        states = conservation.complete(points, system.start)
        found = (
            (np.abs(drift) <= 1e-9 * gross).all(axis=1) & (states > -1e-9).all(axis=1) & np.isfinite(gross).all(axis=1)
        )
        distinct = _distinct(points[found])
        kinds = map(_stability, _jacobian(system, distinct), _jacobian(system, distinct, fluxwise=True))
    states = np.maximum(conservation.complete(distinct, system.start), 0.0)
    return [FixedPoint(state, kind) for state, kind in zip(states, kinds, strict=True)]


def _drift(system: System, points: Floats) -> tuple[Floats, Floats]:
    """The net and the gross flux of the free species."""
    parts = fluxes(system, system.conservation.complete(points, system.start))[:, :, system.conservation.free]
    return parts.sum(axis=1), np.abs(parts).sum(axis=1)


def _jacobian(system: System, points: Floats, fluxwise: bool = False) -> Floats:
    """By forward differences; `fluxwise` takes the gross flux, as the scale against which a slope is zero."""
    here = _drift(system, points)[fluxwise]
    columns = []
    for j, unit in enumerate(np.eye(points.shape[1])):
        step = 1e-7 * points[:, j : j + 1] + 1e-9
        columns.append((_drift(system, points + step * unit)[fluxwise] - here) / step)
    return np.nan_to_num(np.stack(columns, axis=2), posinf=0.0, neginf=0.0)


def _distinct(points: Floats) -> Floats:
    kept: list[Floats] = []
    for point in points[np.lexsort(points.T[::-1])]:
        if not kept or not np.isclose(kept, point, rtol=1e-4, atol=1e-9).all(axis=1).any():
            kept.append(point)
    return np.reshape(kept, (-1, points.shape[1]))


def _stability(jacobian: Floats, gross: Floats) -> str:
    growth, zero = np.linalg.eigvals(jacobian).real, _MARGINAL * np.abs(gross).max(axis=1).min() + 1e-300
    if (growth > zero).any():
        return "saddle" if (growth < -zero).any() else "unstable"
    return "stable" if (growth < -zero).all() else "marginal"

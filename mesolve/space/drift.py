"""The mean motion of a scheme, as the truncation sees it."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats
from mesolve.model.system import System

# The variance of the root of a Poisson count, whatever its mean.
POISSON_SPREAD = 0.25
_TOTAL_LOSS = 1e-9


class Moves(NamedTuple):
    """Reaction r moves a count n by `steps[r] - losses[r] * n`, one column a species.

    A catastrophe's loss is its mean in the logarithm of the count, since that is what decides whether
    a population outgrows its catastrophes.
    """

    steps: Floats
    losses: Floats


def moves_of(system: System) -> Moves:
    steps = system.changes.astype(np.float64)
    losses = np.zeros_like(steps)
    for draw in system.draws:
        if draw.law == "survivors":
            losses[draw.reaction, draw.species] = -math.log(max(draw.parameter, _TOTAL_LOSS))
        else:
            steps[draw.reaction, draw.species] += draw.parameter
    return Moves(steps, losses)


def spread_at(system: System, state: Floats) -> Floats:
    """The covariance of the roots of the free counts about a fixed point, by the linear-noise approximation.

    It is kept within reason, and is that of Poisson noise where the point is not stable.
    """
    from scipy.linalg import solve_continuous_lyapunov

    conservation, moves = system.conservation, moves_of(system)
    counts = state[conservation.free]
    nudges = 1e-6 * (counts + 1)
    states = np.concatenate([state[np.newaxis], state + nudges[:, np.newaxis] * conservation.slopes])
    steps = (moves.steps - moves.losses * states[:, np.newaxis])[:, :, conservation.free]
    rates = system.propensities(states)
    drifts = np.einsum("kr,krs->ks", rates, steps)
    jacobian = (drifts[1:] - drifts[0]).T / nudges
    poisson = POISSON_SPREAD * np.eye(counts.size)
    if not np.isfinite(jacobian).all() or np.linalg.eigvals(jacobian).real.max() >= -1e-9 * np.abs(jacobian).max():
        return poisson
    covariance = solve_continuous_lyapunov(jacobian, -(steps[0].T * rates[0]) @ steps[0])
    sizes, axes = np.linalg.eigh(covariance / (4 * np.sqrt(np.outer(counts + 1, counts + 1))))
    return np.asarray(axes * np.clip(sizes, 0.6 * POISSON_SPREAD, 40 * POISSON_SPREAD) @ axes.T)


def is_overflow(system: System, r: int, state: Floats) -> bool:
    """Whether an invalid rate is a fine number that doubles cannot compute, as opposed to a fault."""
    from mpmath import mp

    from mesolve.model.precise import evaluate_precisely

    values = system.structure.table.named(system.constants) | dict(zip(system.species, state.tolist(), strict=True))
    with mp.workprec(53):
        return bool(evaluate_precisely(system.structure.expressions[r], values) >= 0)

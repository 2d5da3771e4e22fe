"""The mean motion of a scheme, as the truncation sees it."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats
from mesolve.model.system import System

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


def landmarks(system: System) -> Floats:
    """Counts next to the scheme's own constants, where a threshold or a narrow feature of a rate would be."""
    constants = np.abs(system.constants)
    near = np.floor(constants[(constants >= 2) & (constants < 1e15)])
    return np.concatenate([near - 1, near, near + 1])


def is_overflow(system: System, r: int, state: Floats) -> bool:
    """Whether an invalid rate is a fine number that doubles cannot compute, as opposed to a fault."""
    from mpmath import mp

    from mesolve.model.precise import evaluate_precisely

    values = system.structure.table.named(system.constants) | dict(zip(system.species, state.tolist(), strict=True))
    with mp.workprec(53):
        return bool(evaluate_precisely(system.structure.expressions[r], values) >= 0)

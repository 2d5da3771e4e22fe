"""The finite region of state space that one solve works on."""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Ints, inlined
from mesolve.model.system import System

NO_LIMIT = 2**62
_NO_FACES = np.empty((0, 0))
_NO_LIMITS = np.empty(0)


class Cut(NamedTuple):
    """A state x is inside if low <= x <= high and, with n = x[free], faces @ (n, sqrt n) <= limits.

    `walls` are the user's bounds. They belong to the model: a jump through one does not exist, whereas
    a jump out of the rest of the cut is a leak. Bursts rarer than 10^-burst_depth leak as well.
    """

    free: Ints
    low: Ints
    high: Ints
    walls: Ints
    faces: Floats = _NO_FACES
    limits: Floats = _NO_LIMITS
    burst_depth: float = np.inf


def box(system: System, high: Ints, walls: Ints, burst_depth: float = np.inf) -> Cut:
    """The cut with an upper limit for each species and no faces."""
    return Cut(system.conservation.free, np.zeros_like(high), np.minimum(high, walls), walls, burst_depth=burst_depth)


def per_species(system: System, counts: dict[str, int], default: int) -> Ints:
    return np.array([counts.get(name, default) for name in system.species], np.int64)


@inlined
def face_value(faces: Floats, k: int, features: Floats) -> float:
    value = 0.0
    for j in range(features.size):
        value += faces[k, j] * features[j]
    return value


@inlined
def fill_features(free: Ints, state: Floats, features: Floats) -> None:
    for j in range(free.size):
        features[j] = state[free[j]]
        features[free.size + j] = np.sqrt(features[j])


@inlined
def within_faces(cut: Cut, state: Floats, features: Floats) -> bool:
    """`features` is scratch space for twice as many numbers as there are free species."""
    if cut.limits.size:
        fill_features(cut.free, state, features)
    for k in range(cut.limits.size):  # noqa: SIM110 (Numba has no all())
        if face_value(cut.faces, k, features) > cut.limits[k]:
            return False
    return True

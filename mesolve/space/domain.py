"""The finite set of counts that one solve works on. Its edge is the cut."""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, inlined, kernel
from mesolve.model.system import System

NO_LIMIT = 2**62
_NO_FACES = np.empty((0, 0))
_NO_LIMITS = np.empty(0)


class Domain(NamedTuple):
    """A state x is inside if low <= x <= high and, with n = x[free], faces @ (n, sqrt n) <= limits.

    `walls` are the user's bounds. They belong to the model: a jump through one does not exist, whereas
    a jump out of the rest of the domain is a leak. Bursts rarer than 10^-burst_depth leak as well.
    """

    free: Ints
    low: Ints
    high: Ints
    walls: Ints
    faces: Floats = _NO_FACES
    limits: Floats = _NO_LIMITS
    burst_depth: float = np.inf

    def contains(self, states: Floats) -> Bools:
        return _contains(self, np.ascontiguousarray(states, np.float64))

    def grown(self, high: Ints) -> "Domain":
        """The box from zero to these counts, with bursts twice as deep."""
        high = np.minimum(high, self.walls)
        return Domain(self.free, np.zeros_like(high), high, self.walls, burst_depth=2 * self.burst_depth)


def box(system: System, high: Ints, walls: Ints, burst_depth: float = np.inf) -> Domain:
    """The domain with an upper limit for each species and no faces."""
    return Domain(
        system.conservation.free, np.zeros_like(high), np.minimum(high, walls), walls, burst_depth=burst_depth
    )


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
def within_faces(domain: Domain, state: Floats, features: Floats) -> bool:
    """`features` is scratch space for twice as many numbers as there are free species."""
    if domain.limits.size:
        fill_features(domain.free, state, features)
    for k in range(domain.limits.size):  # noqa: SIM110 (Numba has no all())
        if face_value(domain.faces, k, features) > domain.limits[k]:
            return False
    return True


@kernel
def _contains(domain: Domain, states: Floats) -> Bools:
    inside, features = np.empty(len(states), np.bool_), np.empty(2 * domain.free.size)
    for i in range(len(states)):
        inside[i] = within_faces(domain, states[i], features)
        for s in range(states.shape[1]):
            inside[i] &= domain.low[s] <= states[i, s] <= domain.high[s]
    return inside

"""The shape of a cut in several species: faces in many directions, each pushed out as far as it must go.

Half of the faces are flat in the counts. The others are flat in their square roots, in which Poisson
noise is the same everywhere; those can hollow the cut out between the two arms of a switch.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, kernel
from mesolve.space.cut import face_value, fill_features

_MOST_SPECIES_FOR_PAIRS = 8


def directions(typical: Floats) -> Floats:
    """Rows of weights on (counts, roots of counts). The first rows are the axes upwards, then downwards."""
    size = typical.size
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    if size <= 3:
        steps = range(-2, 3) if size == 2 else range(-1, 2)
        mixed = [w for w in itertools.product(steps, repeat=size) if np.count_nonzero(w) > 1 and math.gcd(*w) == 1]
        slanted = np.array(mixed, np.float64)
    else:
        pairs = itertools.combinations(range(size), 2) if size <= _MOST_SPECIES_FOR_PAIRS else ()
        slanted = np.array([np.ones(size), *(axes[i] + sign * axes[j] for i, j in pairs for sign in (1, -1))])
    flat = np.concatenate([axes, slanted / np.sqrt(typical + 4)])
    return np.block([[flat, np.zeros_like(flat)], [np.zeros_like(slanted), slanted]])


def heights(faces: Floats, points: Floats) -> Floats:
    """Each face's value at its own point; `points` may have further leading axes."""
    return np.asarray((faces * np.concatenate([points, np.sqrt(points)], axis=-1)).sum(axis=-1))


def outwards(faces: Floats) -> Floats:
    """For each face, the sign of the move in each count that raises it."""
    return np.sign(sum(np.split(faces, 2, axis=1)))


def around(faces: Floats, points: Floats, radius: float, jumps: Floats) -> Floats:
    """Limits that leave room around the points: `radius` in the roots of the counts, and one jump more."""
    signs = outwards(faces)
    share = signs / np.linalg.norm(signs, axis=1, keepdims=True)
    roots = np.maximum(np.sqrt(points)[:, np.newaxis] + radius * share, 0.0)
    return np.asarray(heights(faces, np.maximum(roots**2 + signs * jumps, 0.0)).max(axis=0))


@dataclass
class Profile:
    """For each face and each whole depth d: the highest state no deeper than d, and whether it is at the cut."""

    height: Floats
    point: Floats
    exposed: Bools

    @staticmethod
    def of(faces: Floats, points: Ints, depth: Floats, exposed: Bools, levels: int) -> "Profile":
        height, rows = _highest(faces, points, depth, levels)
        return Profile(height, points[rows].astype(np.float64), exposed[rows])


def pushed_out(faces: Floats, profile: Profile, jumps: Floats, urgency: float) -> Floats:
    """Limits that hold the profile's last depth, extrapolated where the present cut hides it.

    A state at the cut is passed by at least the fraction `urgency` of its counts.
    """
    level = profile.height.shape[1] - 1
    signs, last = outwards(faces), profile.point[:, -1]

    def past(fraction: float | Floats, steps: float) -> Floats:
        grown = last * (1 + np.reshape(fraction, (-1, 1))) ** signs + steps * signs * jumps
        return heights(faces, np.maximum(grown, 0.0))

    limits, bold, most = past(urgency * profile.exposed[:, -1], 1.5), past(0.6, 4.0), past(1.5, 12.0)
    for k in np.flatnonzero(profile.exposed.any(axis=1)):
        seen = int(np.argmax(profile.exposed[k]))
        guess = bold[k] if seen < 3 else _extrapolated(profile.height[k], seen, level)
        limits[k] = max(limits[k], min(guess, most[k]))
    return limits


def _extrapolated(height: Floats, seen: int, level: int) -> float:
    """Fit height = a + b * depth^power, between a Gaussian tail (1/2) and a geometric one (1)."""
    quarter, half, whole = np.interp([seen / 4, seen / 2, seen], np.arange(height.size), height)
    power = 0.75 if half <= quarter or whole <= half else np.clip(math.log2((whole - half) / (half - quarter)), 0.6, 1)
    return float(whole + (whole - half) * ((level / seen) ** power - 1) / (1 - 0.5**power))


@kernel
def _highest(faces: Floats, points: Ints, depth: Floats, levels: int) -> tuple[Floats, Ints]:
    height, rows = np.full((len(faces), levels + 1), -np.inf), np.zeros((len(faces), levels + 1), np.int64)
    free, state, features = np.arange(points.shape[1]), np.empty(points.shape[1]), np.empty(faces.shape[1])
    for i in range(len(points)):
        if not depth[i] <= levels:
            continue
        level = math.ceil(max(depth[i], 0.0))
        for j in range(state.size):
            state[j] = points[i, j]
        fill_features(free, state, features)
        for k in range(len(faces)):
            value = face_value(faces, k, features)
            if value > height[k, level]:
                height[k, level], rows[k, level] = value, i
    for k in range(len(faces)):
        for level in range(1, levels + 1):
            if height[k, level - 1] >= height[k, level]:
                height[k, level], rows[k, level] = height[k, level - 1], rows[k, level - 1]
    return height, rows

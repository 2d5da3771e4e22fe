"""The shape of a domain in several species: faces in many directions, each pushed out as far as it must go.

Half of the faces are flat in the counts. The others are flat in their square roots, in which Poisson
noise is the same everywhere; those can hollow the domain out between the two arms of a switch.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, kernel
from mesolve.linalg.communicator import Communicator
from mesolve.space.domain import face_value, fill_features

_MOST_SPECIES_FOR_PAIRS = 8
# For two species and for more. Falling short costs a further solve; going too far costs a little, or then a lot.
_OVERSHOOT = (1.25, 1.1)
_FEWEST_LEVELS = 3
_THINNING, _FATTENING = 0.15, 0.5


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


def around(faces: Floats, points: Floats, spread: Floats, jumps: Floats) -> Floats:
    """Limits that hold an ellipse, and one jump more, around each point.

    The ellipse lies in the roots of the counts, and has the covariance `spread` at one standard deviation.
    """
    flat, curved = np.split(faces, 2, axis=1)
    roots = np.sqrt(points)[:, np.newaxis]
    gradients = 2 * flat * (roots + 1) + curved
    steps = gradients @ spread
    steps /= np.sqrt((steps * gradients).sum(axis=-1, keepdims=True))
    # Over steps as large as the root itself, a Poisson law is thinner than a Gaussian upwards and fatter downwards.
    skew = (1 + np.abs(steps) / (roots + 1)) ** np.where(steps > 0, -_THINNING, _FATTENING)
    roots = np.maximum(roots + steps * skew, 0.0)
    # Where an ellipse is clipped at zero, another face's point may be the highest.
    rings = np.maximum(roots**2 + outwards(faces) * jumps, 0.0)
    return np.asarray(np.max([(ring @ flat.T + np.sqrt(ring) @ curved.T).max(axis=0) for ring in rings], axis=0))


@dataclass
class DepthProfile:
    """For each face and each whole depth d: the highest state no deeper than d, and whether it is at the cut.

    `rim` is the height of each face that passes every state, however deep, by one count.
    """

    height: Floats
    point: Floats
    exposed: Bools
    rim: Floats

    @staticmethod
    def of(
        comm: Communicator, faces: Floats, points: Ints, depth: Floats, exposed: Bools, levels: int
    ) -> "DepthProfile":
        mine = None
        if len(points):
            height, rows = _highest(faces, points, depth, levels)
            mine = height, points[rows].astype(np.float64), exposed[rows], _rim(faces, points)
        heights, *others, rims = map(np.array, zip(*filter(None, comm.allgather(mine)), strict=True))
        best = (np.argmax(heights, axis=0), *np.indices(heights.shape[1:]))
        return DepthProfile(heights[best], others[0][best], others[1][best], rims.max(axis=0))


def pushed_out(faces: Floats, present: Floats, profile: DepthProfile, jumps: Floats, urgency: float) -> Floats:
    """Limits that hold the profile's last depth, extrapolated where the `present` limits hide it.

    A state at the cut is passed by at least the fraction `urgency` of its counts.
    """
    level = profile.height.shape[1] - 1
    signs, points = outwards(faces), profile.point.swapaxes(0, 1)

    def past(points: Floats, fraction: float, steps: float) -> Floats:
        return heights(faces, np.maximum(points * (1 + fraction) ** signs + steps * signs * jumps, 0.0))

    hidden = (profile.exposed | (past(points, 0.0, 1.0) > present).T) & (profile.height > -np.inf)
    limits, urgent = past(points[-1], 0.0, 1.5), past(points[-1], urgency, 1.5)
    bold, most = past(points[-1], 0.6, 4.0), past(points[-1], 1.5, 12.0)
    overshoot = _OVERSHOOT[jumps.size > 2]
    seen = np.where(hidden.any(axis=1), np.argmax(hidden, axis=1), level + 1)
    for k in range(len(faces)):
        if seen[k] <= level:
            guess = bold[k] if seen[k] < _FEWEST_LEVELS else _extrapolated(profile.height[k], seen[k], overshoot)
            limits[k] = max(urgent[k], min(guess, most[k]))
        elif _FEWEST_LEVELS <= seen.min() <= level:
            # Other faces may hold this one's contour back without touching it.
            limits[k] = max(limits[k], min(_extrapolated(profile.height[k], seen.min(), min(overshoot, 1.0)), most[k]))
    return limits


def _extrapolated(height: Floats, seen: int, factor: float) -> float:
    """Fit height = a + b * depth^power, between a Gaussian tail (1/2) and a geometric one (1)."""
    known = np.flatnonzero(height > -np.inf)
    # The last decade before a cut is thinned by the cut itself.
    depth, level = seen - 1, height.size - 1
    quarter, half, whole = np.interp([depth / 4, depth / 2, depth], known, height[known])
    power = 0.75 if half <= quarter or whole <= half else np.clip(math.log2((whole - half) / (half - quarter)), 0.6, 1)
    return float(whole + factor * (whole - half) * ((level / depth) ** power - 1) / (1 - 0.5**power))


@kernel
def _rim(faces: Floats, points: Ints) -> Floats:
    size = points.shape[1]
    rim, features = np.full(len(faces), -np.inf), np.empty(2 * size)
    up, down = np.ones(2 * size), np.ones(2 * size)
    for i in range(len(points)):
        # Only the ends of each run along the last axis can be the highest.
        if 0 < i < len(points) - 1 and points[i - 1, -1] + 1 == points[i, -1] == points[i + 1, -1] - 1:
            continue
        for j in range(size):
            count = float(points[i, j])
            features[j], features[size + j] = count, math.sqrt(count)
            up[size + j] = math.sqrt(count + 1) - features[size + j]
            down[j], down[size + j] = min(count, 1.0), features[size + j] - math.sqrt(max(count - 1, 0.0))
        for k in range(len(faces)):
            step = 0.0
            for j in range(2 * size):
                step = max(step, faces[k, j] * up[j], -faces[k, j] * down[j])
            rim[k] = max(rim[k], face_value(faces, k, features) + step)
    return rim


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

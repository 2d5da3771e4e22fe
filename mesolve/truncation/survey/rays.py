"""Look along a line of states for where a scheme changes: where it ends, and where a reaction first fires."""

import numpy as np

from mesolve._kernels import Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.model.system import System

# The counts at which a ray is looked at.
RAY = np.concatenate([np.arange(24.0), np.geomspace(24, 1e12, 600).round()])


def breakpoints(system: System) -> Floats:
    """Counts next to the scheme's own constants, where a threshold or a narrow feature of a rate would be."""
    near = [size // 1 for size in map(abs, system.constants.tolist()) if 2 <= size < MAX_COUNT]
    return np.array([count + shift for shift in (-1, 0, 1) for count in near])


def with_crossings(
    system: System, origin: Floats, direction: Floats, counts: Floats, gaps: list[int] | None = None
) -> Floats:
    """The ascending `counts`, and those on either side of where one of the `gaps`, by default `until`'s, changes sign.

    Count n stands for the state origin + n * direction. A sparse scan would step over a target like 2*A == N.
    """
    gaps = system.structure.until_gaps if gaps is None else gaps
    if not gaps:
        return counts
    found, exact = [counts], counts[counts < MAX_COUNT]
    for gap in gaps:

        def signs(at: Floats, gap: int = gap) -> Floats:
            return np.sign(system.evaluate(gap, origin + at[:, np.newaxis] * direction))

        along = signs(exact)
        turns = np.flatnonzero(along[:-1] * along[1:] < 0)
        low, high = exact[turns], exact[turns + 1]
        while (high - low > 1).any():
            middle = np.floor((low + high) / 2)
            same = signs(middle) == along[turns]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found += [low, high]
    return np.unique(np.concatenate(found))


def first_firings(system: System, states: Floats) -> Floats:
    """For each reaction that fires at any of these states, the first at which it does.

    A reaction that needs a large count, however rare, may be the only way to the end.
    """
    fires = system.propensities(states) > 0
    return states[np.argmax(fires, axis=0)[fires.any(axis=0)]] if len(states) else states

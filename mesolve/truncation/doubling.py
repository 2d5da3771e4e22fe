"""Domains for a heavy tail: boxes that double in the species that need it, within a budget."""

import math

import numpy as np

from mesolve._kernels import Ints
from mesolve.model.limits import MAX_COUNT
from mesolve.problems.answer import Findings
from mesolve.space.boundary import without_traps
from mesolve.space.explorer import Explorer
from mesolve.space.statespace import StateSpace
from mesolve.truncation.constants import ESSENTIAL_JUMPS, HOPELESS_DOUBLINGS, OPTIONAL_JUMPS
from mesolve.truncation.refinement import Review
from mesolve.truncation.survey.drift import is_scale_free

# Values that keep changing although the cut lies far beyond everything that matters belong to no infinite chain.
_RESOLVED_DOUBLINGS = 3


class Doubling:
    """Takes over from `space`. The `heavy` species double.

    If the last plan `has_restarted`, it moved another species' limit, and the cuts before are no part of the sequence.
    """

    def __init__(self, explorer: Explorer, space: StateSpace, heavy: Ints) -> None:
        self._explorer, self._request, self._heavy = explorer, explorer.request, heavy
        self._domain = space.domain.grown(space.domain.high)
        self._first_jumps = self._jumps = _jumps(space)
        self._is_scale_free: bool | None = None
        self._shortfalls: list[float] = []
        self._resolved = 0
        self.has_restarted = False

    def next_space(self, findings: Findings) -> StateSpace:
        space = self._explorer.explore(self._domain)
        return space if findings.runaway else without_traps(space, findings.modes)

    def may_extrapolate(self, space: StateSpace, review: Review) -> bool:
        if self._heavy.size > 1 or review.reached >= review.needed or self._request.decades:
            return False
        if self._is_scale_free is None:
            heavy = int(self._heavy[0])
            top = space.states[:, heavy] == space.comm.max(space.states[:, heavy])
            likeliest = space.comm.argmax(
                top if review.depth is None else np.where(top, -np.minimum(review.depth, 1e300), -np.inf)
            )
            self._is_scale_free = is_scale_free(self._request, space.state(likeliest).astype(np.float64), heavy)
        return self._is_scale_free

    def plan(self, space: StateSpace, review: Review, shortfall: float) -> bool:
        """Choose the next box; False if there is to be none. `shortfall` is the main quantity's error, if too large."""
        jumps, earlier = _jumps(space), self._jumps
        self._jumps, high = jumps, self._domain.high.copy()
        self._shortfalls.append(shortfall)
        is_stalled = shortfall > 0 and (math.inf in self._shortfalls[-2:] or shortfall > self._shortfalls[-2:][0] / 20)
        self._resolved = self._resolved + 1 if is_stalled and review.reached >= review.needed else 0
        # A law that still peaks at the cut is too many doublings away from converging.
        is_urgent = shortfall > 0 and (review.reached >= 1 or self._request.by_start)
        budget = max(ESSENTIAL_JUMPS, 8 * self._first_jumps) if is_urgent else max(OPTIONAL_JUMPS, self._first_jumps)
        is_hopeless = self._shortfalls[2:][-HOPELESS_DOUBLINGS:] == [math.inf] * HOPELESS_DOUBLINGS
        if jumps * max(jumps / earlier, 2) > budget or is_hopeless or self._resolved >= _RESOLVED_DOUBLINGS:
            return False
        narrow = self._too_narrow(space, review)
        self.has_restarted = bool(narrow)
        high[narrow or self._heavy] = np.minimum(2 * high[narrow or self._heavy], MAX_COUNT)
        self._domain = self._domain.grown(high)
        return True

    def _too_narrow(self, space: StateSpace, review: Review) -> list[int]:
        """The other species whose limit cuts into what matters. The sequence of cuts would not show that."""
        if review.depth is None:
            return []
        high, reach = space.domain.high, np.abs(space.system.changes).max(axis=0) + 1
        edge = space.exposed & (space.states[:, self._heavy] < high[self._heavy] / 2).all(axis=1)
        others = np.setdiff1d(space.domain.free, self._heavy).tolist()
        depths = (space.comm.min(review.depth[edge & (space.states[:, s] > high[s] - reach[s])]) for s in others)
        return [s for s, depth in zip(others, depths, strict=True) if depth < review.needed - 3]


def _jumps(space: StateSpace) -> int:
    return max(sum(space.comm.allgather(space.chain.jump_count)), 1)

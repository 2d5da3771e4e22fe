"""The sequence of cuts for a shared space. Every rank surveys the scheme, and so reaches the same decisions."""

import contextlib
import dataclasses

import numpy as np

from mesolve._errors import SolveError, TooLargeError
from mesolve._kernels import Floats, Ints
from mesolve.linalg.distributed.team import Team
from mesolve.space.cut import Cut, box
from mesolve.space.distributed.boundary import turn_back
from mesolve.space.distributed.search import Explored
from mesolve.space.distributed.share import Share, explore_together
from mesolve.space.drift import moves_of
from mesolve.space.faces import Profile, heights, outwards
from mesolve.space.landscape import survey
from mesolve.space.line import Line
from mesolve.space.region import HOPELESS_ROUNDS, HOPELESS_STATES, MOST_PINS, SEARCHED_FOR_AN_END, WIDER_PILOTS
from mesolve.space.request import Request
from mesolve.space.shaping import Shaper

_SOLVED_WHOLE = 20_000


class Cuts:
    """`cut` is the present one. One free species is cut as `Line` first would, and several as `Shaper` says.

    `landmarks` are the states to pin: the mean field's modes, and any that a solver adds.
    """

    def __init__(self, team: Team, request: Request) -> None:
        self.team, self.request = team, request
        self.is_line = request.system.conservation.free.size == 1
        self.shaper = None if request.is_bounded or self.is_line else Shaper(request)
        self._landscape = self.shaper.landscape if self.shaper else survey(request)
        self.landmarks = np.rint(self._landscape.modes[:MOST_PINS]).astype(np.int64)
        self.cut, self.runaway = request.whole(), False
        self._pilot: Cut | None = None
        self._explored: Explored | None = None
        self._depths: list[float] = []
        self._is_whole = self.shaper is not None and self._ends_by_itself()
        if self.shaper is not None:
            self.runaway = self._landscape.runaway and not self._is_whole
        elif not request.is_bounded:
            line = Line(request)
            self.runaway = line.runaway
            # Only a first passage is defined for a runaway.
            if request.by_start or not line.runaway:
                self.cut = line.first_space().cut

    def explore(self) -> Share:
        """The states of the present cut, widened if it has lost the way from the start to the target."""
        share = explore_together(self.team, self.request, self.cut, self.request.max_states, self._explored)
        self._explored = share.explored
        if self.shaper and self._pilot and not share.holds_start(share.reaches_target()):
            del share
            self.cut, self._pilot = self.shaper.widen(self._pilot), None
            return self.explore()
        if self.shaper and not self.runaway and not share.is_complete:
            turn_back(share, self.shaper.centres[:MOST_PINS])
        return share

    def first(self, limits: Floats | None = None) -> Share:
        """The first cut is a pilot, unless good `limits` for the shaper's faces are known already."""
        shaper = self.shaper
        if shaper is None or self._is_whole:
            return self.explore()
        if limits is not None:
            pilot, start = shaper.pilot(), self.request.system.start[np.newaxis, self.cut.free]
            limits = np.maximum(limits, heights(shaper.faces, np.maximum(start + 2 * outwards(shaper.faces), 0.0)))
            self._pilot = pilot if shaper.expects_target else None
            self.cut = shaper.widen(pilot._replace(limits=limits))
            return self.explore()
        for attempt in range(WIDER_PILOTS + 1):
            self.cut = shaper.pilot(attempt)
            share = self.explore()
            if self.request.absorbing and share.holds_start(share.reaches_target()):
                self._pilot = self.cut
            if self._pilot or share.is_complete or not shaper.expects_target or share.total > HOPELESS_STATES:
                break
        return share

    def _ends_by_itself(self) -> bool:
        """Whether the whole space is small, or is closed in spite of the mean field. If so, it becomes the cut."""
        request, landscape = self.request, self._landscape
        system, most = request.system, SEARCHED_FOR_AN_END if landscape.runaway else _SOLVED_WHOLE
        far = landscape.probes.max() > _SOLVED_WHOLE and not (landscape.runaway and system.structure.resets)
        if system.draws or far:
            return False
        side = int(2 ** (62 / system.conservation.free.size)) - 2
        high = request.walls.copy()
        high[system.conservation.free] = side
        cut = box(system, high, request.walls)
        with contextlib.suppress(TooLargeError), self.team.together():
            is_inside = system.start[cut.free].max() <= side and max(request.covered_free()) <= side
            if is_inside and explore_together(self.team, request, cut, min(most, request.max_states)).is_complete:
                self.cut = cut
                return True
        return False

    def add_landmark(self, state: Ints) -> bool:
        """Whether it was new, and there was room for it."""
        if len(self.landmarks) >= 2 * MOST_PINS or (self.landmarks == state).all(axis=1).any():
            return False
        self.landmarks = np.concatenate([self.landmarks, state[np.newaxis]])
        return True

    def reached(self, share: Share, depth: Floats) -> tuple[float, bool]:
        """How many decades down the cut lies, and whether its agreement with the one before would count."""
        if self.shaper:
            at_start = share.chain.halo.marks(share.start)
            depth[at_start] = np.minimum(depth[at_start], self.shaper.needed - 2)
        depths = self._depths
        depths.append(-self.team.largest(-depth[share.exposed]))
        if len(depths) > HOPELESS_ROUNDS and share.total > HOPELESS_STATES and max(depths[-3:]) < 4:
            raise SolveError(
                f"the distribution shows no sign of a tail within {share.total:,} states: the long-run quantity "
                "may not exist. Use evolve, or bounds= for a finite chain."
            )
        return depths[-1], len(depths) > 1 and (self.shaper is None or self.shaper.confirms(*depths[-2:]))

    def advance(self, share: Share, depth: Floats) -> None:
        """Move on to the next cut."""
        shaper = self.shaper
        if shaper is None:
            self.cut = self._longer_line()
            return
        self.cut = shaper.next_cut(self.profile(share, depth, shaper.faces, shaper.level_after(self._depths[-1])))

    def profile(self, share: Share, depth: Floats, faces: Floats, level: int) -> Profile:
        mine = Profile.of(faces, share.chain.points, depth, share.exposed, level) if share.size else None
        return _merged([profile for profile in self.team.gathered(mine) if profile])

    def _longer_line(self) -> Cut:
        cut, free = self.cut, self.cut.free
        top = int(cut.high[free][0])
        jump = np.abs(moves_of(self.request.system).steps[:, free]).max() + 1
        mode = self.landmarks[:, free][self.landmarks[:, free] < top].max(initial=0)
        high = cut.high.copy()
        high[free] += int(max(min(0.1 * 2 ** len(self._depths), 1.0) * (top - mode), 2 * jump))
        return box(self.request.system, high, cut.walls, 2 * cut.burst_depth)


def _merged(profiles: list[Profile]) -> Profile:
    """For each face and depth, the highest of the ranks' states."""
    heights = np.array([profile.height for profile in profiles])
    best = (np.argmax(heights, axis=0), *np.indices(heights.shape[1:]))
    return dataclasses.replace(
        profiles[0],
        height=heights[best],
        point=np.array([profile.point for profile in profiles])[best],
        exposed=np.array([profile.exposed for profile in profiles])[best],
        rim=np.max([profile.rim for profile in profiles], axis=0),
    )

"""Where to cut a scheme with several free species."""

import contextlib
import math

import numpy as np

from mesolve._errors import SolveError, TooLargeError
from mesolve._kernels import Ints
from mesolve.space.boundary import turned_back
from mesolve.space.cut import Cut
from mesolve.space.enumeration import Space
from mesolve.space.faces import Profile
from mesolve.space.request import TAIL_DECADES, Answer, Request, Review
from mesolve.space.shaping import Shaper
from mesolve.space.significance import depths, share_from_cut

# A space that ends by itself is solved whole up to this size, for two free species and for more.
_SOLVED_WHOLE = (200_000, 20_000)
SEARCHED_FOR_AN_END = 2_000_000
WIDER_PILOTS = 3
MOST_PINS = 12
HOPELESS_ROUNDS, HOPELESS_STATES = 5, 300_000


class Region:
    """The policy for several free species. The survey is made only if there may be something to cut."""

    def __init__(self, request: Request) -> None:
        self._request = request
        system, free = request.system, request.system.conservation.free.tolist()
        most = _SOLVED_WHOLE[len(free) > 2]
        is_finite = all(system.conservation.ceiling(system.start, s) < math.inf for s in free)
        self._closed = self._whole(most) if is_finite and not request.is_bounded else None
        self._shaper = None if request.is_bounded or self._closed else Shaper(request)
        if self._shaper and not is_finite:
            self._closed = self._if_closed(self._shaper, most)
        self.runaway = self._shaper is not None and self._shaper.landscape.runaway and self._closed is None
        self._pilot: Cut | None = None
        self._reaches_target = False
        self._depths: list[float] = []
        self._sizes: list[int] = []

    def first_space(self) -> Space:
        request, shaper = self._request, self._shaper
        if shaper is None or self._closed is not None:
            return self._closed or request.explore(request.whole())
        for attempt in range(WIDER_PILOTS + 1):
            self._pilot = shaper.pilot(attempt)
            space = request.explore(self._pilot)
            self._reaches_target = not space.never_ending()[space.start]
            if self._reaches_target or space.is_complete or not shaper.expects_target or space.size > HOPELESS_STATES:
                break
        return space if space.is_complete else self._if_closed(shaper, 3 * space.size) or space

    def _if_closed(self, shaper: Shaper, most: int) -> Space | None:
        """The whole space, if it is small; or if a reset stops what the mean field takes for a runaway."""
        system, landscape = self._request.system, shaper.landscape
        if system.draws or (landscape.probes.max() > most and not (landscape.runaway and system.structure.resets)):
            return None
        return self._whole(SEARCHED_FOR_AN_END if landscape.runaway else most)

    def _whole(self, most: int) -> Space | None:
        with contextlib.suppress(TooLargeError):
            return self._request.explore(self._request.whole(), most)
        return None

    def next_space(self, cut: Cut) -> Space:
        space = self._request.explore(cut)
        if self._shaper and self._pilot and self._reaches_target and space.never_ending()[space.start]:
            space = self._request.explore(self._shaper.widen(self._pilot))
        return space

    def prepared(self, space: Space) -> Space:
        if self._shaper is None or self.runaway or space.is_complete:
            return space
        return turned_back(space, self._shaper.centres)

    def pins(self, space: Space) -> Ints:
        if self._shaper is None:
            return np.empty(0, np.int64)
        modes = self._shaper.landscape.modes[:MOST_PINS]
        rows = space.rows_of(np.rint(modes).astype(np.int64))
        for k in np.flatnonzero(rows < 0):
            offsets = (space.chain.points - modes[k, space.cut.free]) / np.sqrt(modes[k, space.cut.free] + 1)
            distances = np.einsum("ij,ij->i", offsets, offsets)
            rows[k] = np.argmin(distances) if distances.min() < 9 * offsets.shape[1] else -1
        return np.unique(rows[rows >= 0])

    def review(self, space: Space, answer: Answer) -> Review:
        assert self._shaper is not None  # a bounded space is complete, and is never reviewed
        guide = answer.guide()
        depth, wanted = np.full(space.size, np.inf), np.zeros(space.size, np.bool_)
        if guide.members.any():
            members = guide.members
            depth[members], wanted[members] = depths(self._request, guide, space.states.compress(members, axis=0))
        depth[space.start] = min(depth[space.start], self._shaper.needed - 2)
        reached = float(depth[space.exposed].min(initial=np.inf))
        confirms = bool(self._depths) and self._shaper.confirms(self._depths[-1], reached)
        self._depths.append(reached)
        self._give_up_if_hopeless(space)

        def next_cut(shaper: Shaper = self._shaper) -> Cut:
            level = shaper.level_after(reached)
            return shaper.next_cut(Profile.of(shaper.faces, space.chain.points, depth, space.exposed, level))

        trusted = None
        if confirms:
            trusted = ~space.exposed
            trusted[guide.members] &= share_from_cut(guide, space.leaks[guide.members]) <= self._request.rtol / 10
        return Review(wanted, trusted, next_cut)

    def _give_up_if_hopeless(self, space: Space) -> None:
        """Project how the depth grows with the size, and stop if no cut within the limit could be deep enough."""
        self._sizes.append(space.size)
        if len(self._sizes) <= HOPELESS_ROUNDS or space.size < HOPELESS_STATES:
            return
        earlier, depth = max(max(self._depths[:-3]), 0.5), max(max(self._depths[-3:]), 0.5)
        growth = math.log(space.size / max(self._sizes[:-3]))
        room = math.log(self._request.max_states / space.size)
        if growth > 1 and math.log(depth) + math.log(depth / earlier) / growth * room < math.log(TAIL_DECADES):
            raise SolveError(
                f"at {space.size:,} states, the cut still takes about 1e-{depth:.0f} of what matters, and that hardly "
                "falls as it grows. The quantity may not exist, or may hang on a species that grows without limit. "
                "Use evolve, or bounds= for a finite chain."
            )

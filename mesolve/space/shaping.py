"""The sequence of cuts for several free species. It needs only the scheme and profiles, never a list of states."""

import math

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.space import faces
from mesolve.space.cut import NO_LIMIT, Cut
from mesolve.space.drift import POISSON_SPREAD, moves_of, spread_at
from mesolve.space.faces import Profile
from mesolve.space.landscape import survey
from mesolve.space.request import TAIL_DECADES, Request
from mesolve.space.sights import covered_points, dead_ends, nearest_targets, wakings

# In standard deviations.
_PILOT_WIDTH = 6.0
# A tenth deeper than a Gaussian would need, since real tails are heavier.
_AIM = 1.1
_LARGE_COUNTS = (20, 150)  # for two species, and for more
_NEARLY_THERE, _SMALL_SPACE = 7, 150
_CONFIRMING_DECADES, _DEEPER, _FAR_ENOUGH = 3, 2.0, 100.0
_FIRST_BURST_DEPTH = 50.0
# Boxes up to these sizes, for two species and for more, are filled down to zero: in a pilot that is
# tried again, and in any cut.
_FILLED_PILOT, _FILLED = (3e6, 4e5), (6e4, 2e4)


class Shaper:
    """The first cut, a pilot, surrounds the landmarks. Each later one is fitted to the solution on the one before."""

    def __init__(self, request: Request) -> None:
        self._request, system = request, request.system
        self._free = system.conservation.free
        self.landscape = survey(request)
        moves = moves_of(system)
        self._jumps = np.maximum(np.abs(moves.steps[:, self._free]).max(axis=0), 1.0)
        path = self.landscape.path
        # A flow that runs away says nothing of where the population stays.
        self._path = path[:1] if path.max() > MAX_COUNT else path
        self.centres = self.landscape.modes if len(self.landscape.modes) else self._path[-1:]
        self._targets = (
            nearest_targets(request, self.centres, self.landscape.probes) if request.absorbing else self.centres[:0]
        )
        if request.absorbing and system.structure.until_gaps and not self.expects_target:
            self._require_bounded_search()
        self.faces = faces.directions(self.centres[:, self._free].max(axis=0))
        self._anchors: Floats = np.concatenate(
            [system.start[np.newaxis], self.landscape.modes, covered_points(request, self.centres)]
        )
        self._limits = np.full(len(self.faces), -math.inf)
        self._present = self._limits
        self._poisson = POISSON_SPREAD * np.eye(self._free.size)
        self._round = 0
        self._has_only_grown = False
        self.needed = TAIL_DECADES + request.margin

    def _require_bounded_search(self) -> None:
        """With no target in sight, calling it unreachable would be a guess; unless the space is small and finite."""
        if self.landscape.probes.max() > _SMALL_SPACE:
            raise SolveError(
                "no state was found at which the until condition holds. If there is one, give bounds= that contain it."
            )

    @property
    def expects_target(self) -> bool:
        return len(self._targets) > 0

    def pilot(self, attempt: int = 0) -> Cut:
        """Later attempts are wider, for when the first did not connect the start with the modes and the target."""
        others = np.concatenate([self.landscape.sinks, wakings(self._request, self.centres)])
        near = others[others.max(axis=1, initial=0) <= 30 * self.centres.max() + 1000]
        system, size = self._request.system, self._free.size
        ends = np.concatenate(
            [
                self._anchors[0 if self._request.by_start else 1 :],
                self._targets,
                near,
                dead_ends(self._request, self.centres),
            ]
        )
        along = np.linspace(0, 1, 24)[:, np.newaxis, np.newaxis]
        width = (_PILOT_WIDTH if size <= 3 else _PILOT_WIDTH / 2) * (1 + attempt)
        limits = self._around(self._path, width**2 * self._poisson)
        for centre in self.centres:
            points = np.concatenate([[centre], *(centre + along * (ends - centre))])
            # Around large counts even a pilot is costly, and the noise is nearly Gaussian: aim at the full depth.
            aim = _AIM * 2 * math.log(10) * self.needed if centre[self._free].max() >= _LARGE_COUNTS[size > 2] else 0.0
            spread = max(width**2, aim) * spread_at(system, centre)
            limits = np.maximum.reduce([limits, *(self._around(p, spread) for p in (points, points * 1.3**attempt))])
        return self._cut(limits, _FILLED_PILOT if attempt else _FILLED)

    def _around(self, states: Floats, spread: Floats) -> Floats:
        return faces.around(self.faces, np.maximum(states[:, self._free], 0.0), spread, self._jumps)

    def confirms(self, earlier: float, depth: float) -> bool:
        """Whether the latest cut, at `depth`, is enough larger than the one before for their agreement to count."""
        return self._has_only_grown and depth >= min(earlier + _DEEPER, _FAR_ENOUGH)

    def level_after(self, depth: float) -> int:
        """The depth that the next cut should reach, when the present one reaches `depth`."""
        if depth < self.needed - 1.5:
            return math.ceil(self.needed + 0.5)
        return math.ceil(min(depth, _FAR_ENOUGH)) + _CONFIRMING_DECADES

    def next_cut(self, profile: Profile) -> Cut:
        """After a shallow pilot the cut may shrink. Otherwise every face moves out, so that its distortion changes."""
        self._has_only_grown = self._round > 0 or not (profile.exposed[:, : int(self.needed) - _NEARLY_THERE]).any()
        if self._has_only_grown:
            self._limits = np.maximum(self._limits, profile.rim)
        limits = faces.pushed_out(self.faces, self._present, profile, self._jumps, min(0.01 * 2.0**self._round, 0.6))
        anchored = self._around(self._anchors, self._poisson)
        self._limits = np.maximum.reduce([limits, anchored, self._limits])
        self._round += 1
        return self._cut(self._limits, _FILLED)

    def widen(self, cut: Cut) -> Cut:
        """Make the next cuts hold `cut`, which a fitted one turned out to need."""
        self._limits = np.maximum(self._limits, cut.limits)
        return self._cut(self._limits, _FILLED)

    def _cut(self, limits: Floats, filled: tuple[float, float]) -> Cut:
        size, request = self._free.size, self._request
        low, high = np.zeros_like(request.walls), np.full_like(request.walls, NO_LIMIT)
        high[self._free] = np.minimum(limits[:size], MAX_COUNT)
        high = np.minimum(high, request.walls)
        if math.prod((high[self._free] + 1.0).tolist()) <= filled[size > 2]:
            limits = np.where((self.faces < 0).any(axis=1), math.inf, limits)
        self._present = limits
        low[self._free] = np.ceil(np.maximum(-limits[size : 2 * size], 0.0))
        # Doubling the depth of bursts with each cut lets the comparison of two cuts vouch for it as well.
        return Cut(
            self._free, low, high, request.walls, self.faces, limits + 1e-9, _FIRST_BURST_DEPTH * 2.0**self._round
        )

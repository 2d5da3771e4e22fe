"""The sequence of cuts for several free species. It needs only the scheme and profiles, never a list of states."""

import math

import numpy as np

from mesolve._kernels import Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.space import faces
from mesolve.space.cut import NO_LIMIT, Cut
from mesolve.space.drift import POISSON_SPREAD, landmarks, moves_of, spread_at
from mesolve.space.faces import Profile
from mesolve.space.landscape import survey
from mesolve.space.request import TAIL_DECADES, Request

# In standard deviations.
_PILOT_WIDTH = 6.0
_LARGE_COUNT, _NEARLY_THERE = 150, 7
_CONFIRMING_DECADES, _DEEPER, _FAR_ENOUGH = 4, 2.0, 100.0
_FIRST_BURST_DEPTH = 50.0
# Boxes up to these sizes, for two species and for more, are filled down to zero: in a pilot that is
# tried again, and in any cut.
_FILLED_PILOT, _FILLED = (3e6, 4e5), (6e4, 2e4)
_RAY = np.concatenate([np.arange(24.0), np.geomspace(24, 1e12, 600).round()])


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
        self._targets = self._nearest_targets() if request.absorbing else self.centres[:0]
        self.faces = faces.directions(self.centres[:, self._free].max(axis=0))
        self._anchors = np.concatenate([system.start[np.newaxis], self.landscape.modes, self._covered()])
        self._limits = np.full(len(self.faces), -math.inf)
        self._present = self._limits
        self._poisson = POISSON_SPREAD * np.eye(self._free.size)
        self._round = 0
        self._has_only_grown = False
        self.needed = TAIL_DECADES + request.margin

    @property
    def expects_target(self) -> bool:
        return len(self._targets) > 0

    def pilot(self, attempt: int = 0) -> Cut:
        """Later attempts are wider, for when the first did not connect the start with the modes and the target."""
        sinks = self.landscape.sinks
        near = sinks[sinks.max(axis=1, initial=0) <= 30 * self.centres.max() + 100]
        system, size = self._request.system, self._free.size
        ends = np.concatenate([self._anchors[0 if self._request.by_start else 1 :], self._targets, near])
        along = np.linspace(0, 1, 24)[:, np.newaxis, np.newaxis]
        width = (_PILOT_WIDTH if size <= 3 else _PILOT_WIDTH / 2) * (1 + attempt)
        limits = self._around(self._path, width**2 * self._poisson)
        for centre in self.centres:
            points = np.concatenate([[centre], *(centre + along * (ends - centre))])
            # Around large counts even a pilot is costly, and the noise is nearly Gaussian: aim at the full depth.
            aim = 2.3 * math.log(10) * self.needed if centre[self._free].max() >= _LARGE_COUNT else 0.0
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
        """After a shallow pilot the cut may shrink. Otherwise every face moves out, so that whatever it distorts changes."""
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

    def _covered(self) -> Floats:
        """For each centre, the points at which a covered species, or every one, reaches its cover."""
        request, system = self._request, self._request.system
        reach = np.array(request.covered_free(), np.float64)
        centres = system.start[np.newaxis] if request.by_start else self.centres
        points = []
        for centre in centres[:, self._free]:
            for j in np.flatnonzero(reach >= 0):
                points += [np.where(np.arange(reach.size) == j, count, centre) for count in (0, reach[j])]
            points += [np.where(reach >= 0, reach, centre), np.where(reach >= 0, 0, centre)] * int(reach.max() >= 0)
        return system.conservation.complete(np.reshape(points, (-1, reach.size)), system.start)

    def _nearest_targets(self) -> Floats:
        """From each centre, the first target state along each axis, both ways; failing those, any near one."""
        system = self._request.system
        counts = np.unique(np.concatenate([_RAY, landmarks(system)]))
        found = []
        for centre in np.rint(self.centres[:, self._free]):
            for j in range(centre.size):
                for ray in (counts[counts > centre[j]], counts[counts < centre[j]][::-1]):
                    found.append(
                        self._targets_among(np.where(np.arange(centre.size) == j, ray[:, np.newaxis], centre))[:1]
                    )
        if not sum(map(len, found)):
            others = self._targets_among(np.concatenate([[0 * self._free], self.landscape.probes[:, self._free]]))
            distances = np.linalg.norm(np.sqrt(others) - np.sqrt(self.centres[0]), axis=1)
            found = [others[np.argsort(distances)[:1]]]
        return np.concatenate(found)

    def _targets_among(self, points: Floats) -> Floats:
        system = self._request.system
        states = system.conservation.complete(points, system.start).round(6)
        return states[((states >= 0) & (states <= self._request.walls)).all(axis=1) & system.ended(states)]

"""What a call asks of its states: which must be there, how the process ends, and the limits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesolve._kernels import Ints
from mesolve.model.system import System
from mesolve.space.domain import NO_LIMIT, Domain, box
from mesolve.space.enumeration import too_many_states

# Results hold everything down to this many decades below the peak.
TAIL_DECADES = 16.5


@dataclass(frozen=True)
class Request:
    """`cover` is -1, and `walls` is NO_LIMIT, for a species that has none.

    With `absorbing`, the process ends where `until` holds. With `by_start`, the values belong to start
    states, so every covered state is a start, reachable or not. With `decades`, values must be right to so many digits.
    """

    system: System
    absorbing: bool
    by_start: bool
    cover: Ints
    walls: Ints
    rtol: float
    max_states: int
    decades: int = 0
    tail_decades: float = TAIL_DECADES

    @property
    def margin(self) -> float:
        """How many decades below a value the cut must lie to leave it undistorted."""
        return 2.5 + max(-math.log10(min(self.rtol, 1e-4)), self.decades)

    @property
    def magnification(self) -> float:
        """In decades: errors are multiplied by so much before they are held against `rtol`."""
        return self.decades + math.log10(self.rtol) if self.decades else 0.0

    @property
    def needed(self) -> float:
        """The depth of a cut that holds the tails."""
        return self.tail_decades + self.margin

    @cached_property
    def is_bounded(self) -> bool:
        """Whether the user's bounds alone make the chain finite."""
        return NO_LIMIT not in self.walls[self.system.conservation.free].tolist()

    def whole(self) -> Domain:
        """No cut but the user's bounds."""
        return box(self.system, self.walls, self.walls)

    @property
    def seeds(self) -> Ints:
        """The start, and then the other covered starts."""
        start, covered = self.system.start[np.newaxis], self.covered_starts
        return start if covered is None else np.concatenate([start, covered[(covered != start).any(axis=1)]])

    @cached_property
    def covered_starts(self) -> Ints | None:
        """With `by_start`: each covered species runs from 0 to its cover, and the rest stay at their start."""
        if not self.by_start or self.cover.max() < 0:
            return None
        system, conservation = self.system, self.system.conservation
        reach = self.covered_free()
        axes = [
            range(n + 1) if n >= 0 else range(s, s + 1)
            for n, s in zip(reach, system.start[conservation.free], strict=True)
        ]
        if math.prod(map(len, axes)) > self.max_states:
            raise too_many_states(self.max_states, " to hold the cover")
        points = np.stack(np.meshgrid(*(np.arange(a.start, a.stop) for a in axes), indexing="ij"), axis=-1)
        states = conservation.complete(points.reshape(-1, len(axes)), system.start)
        possible = (states > -0.5) & (states <= self.walls) & (np.abs(states - np.rint(states)) < 1e-6)
        return np.rint(states[possible.all(axis=1)]).astype(np.int64)

    def covered_free(self) -> list[int]:
        """How far each free species must go to meet the cover of every species; -1 where there is none."""
        system, conservation = self.system, self.system.conservation
        reach = []
        for free, slopes in zip(conservation.free, conservation.slopes, strict=True):
            start = system.start[free]
            needed = [
                start + math.ceil((count - system.start[s]) / slopes[s]) if slopes[s] > 0 else start
                for s, count in enumerate(self.cover.tolist())
                if count >= 0 and slopes[s]
            ]
            most = min(self.walls[free], conservation.ceiling(system.start, free))
            reach.append(int(min(max(needed, default=-1), most)))
        return reach

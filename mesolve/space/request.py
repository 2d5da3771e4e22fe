"""What a solver asks of the truncation, and what it gives back from each cut."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.pinned import PinnedFactors
from mesolve.linalg.wide import Wide
from mesolve.model.system import System
from mesolve.space.cut import NO_LIMIT, Cut, box
from mesolve.space.enumeration import Space, explore, too_many_states

# Results hold everything down to this many decades below the peak.
TAIL_DECADES = 16.5


@dataclass(frozen=True)
class Request:
    """`cover` is -1, and `walls` is NO_LIMIT, for a species that has none.

    With `absorbing`, the process ends where `until` holds. With `by_start`, the values belong to start
    states, so every covered state is a start, reachable or not.
    """

    system: System
    absorbing: bool
    by_start: bool
    cover: Ints
    walls: Ints
    rtol: float
    max_states: int

    @property
    def margin(self) -> float:
        """How many decades below a value the cut must lie to leave it undistorted."""
        return 2.5 - math.log10(min(self.rtol, 1e-4))

    @cached_property
    def is_bounded(self) -> bool:
        """Whether the user's bounds alone make the chain finite."""
        return bool((self.walls[self.system.conservation.free] < NO_LIMIT).all())

    def whole(self) -> Cut:
        """No cut but the user's bounds."""
        return box(self.system, self.walls, self.walls)

    def explore(self, cut: Cut, max_states: int | None = None) -> Space:
        return explore(
            self.system,
            cut,
            absorbing=self.absorbing,
            seeds=self.covered_starts,
            leave_start=self.by_start,
            max_states=min(max_states or self.max_states, self.max_states),
        )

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


@dataclass(frozen=True)
class Guide:
    """What a cut in several species is shaped by. Vectors run over the `members` of the space.

    `goals` are rates of exits whose routes must be kept. `starts` are where paths begin, apart from the
    pins; with `starts_matter` false they need only stay connected. `law` is a distribution whose tails are
    wanted. `chance` is each state's hit probability, and `timed` is that times its mean time.
    """

    members: Bools
    factors: PinnedFactors
    goals: list[Wide]
    starts: Wide
    starts_matter: bool
    law: Wide | None = None
    chance: Wide | None = None
    timed: Wide | None = None


@dataclass
class Answer:
    """The values on one cut. Those by state run over the whole space, and `solved` marks the meaningful ones.

    `error` is that of the linear algebra alone. `tails` is the vector whose tails the result must hold.
    """

    by_state: dict[str, Wide]
    solved: Bools
    guide: Callable[[], Guide]
    tails: Wide | None = None
    scalars: dict[str, Wide] = field(default_factory=dict)
    by_species: dict[str, Floats] = field(default_factory=dict)
    error: float = 0.0


@dataclass(frozen=True)
class Review:
    """A policy's view of one solve: the states that the result must hold, and the next cut.

    `trusted` marks the states that may be kept if they agree with the cut before. It is None if that
    agreement would prove nothing.
    """

    wanted: Bools
    trusted: Bools | None
    next_cut: Callable[[], Cut]


def significant(values: Wide) -> Bools:
    """Where the values are within `TAIL_DECADES` of their peak."""
    shares = values.normalised().to_float()
    return np.asarray((shares > 0) & (shares >= shares.max() * 10**-TAIL_DECADES))

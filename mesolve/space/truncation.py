"""Grow the cut until the values stop changing, and leave out the states that it still distorts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve._progress import Progress
from mesolve.linalg.wide import Wide, narrow, over
from mesolve.space.cut import Cut
from mesolve.space.enumeration import Space
from mesolve.space.index import locate
from mesolve.space.line import Line
from mesolve.space.request import Answer, Request

_MOST_CUTS = 40
_DEEPER = 2.0


class Policy(Protocol):
    """Chooses cuts. `runaway` is known once the first space has been built."""

    runaway: bool

    def first_space(self) -> Space: ...

    def next_space(self, cut: Cut) -> Space: ...

    def pins(self, space: Space) -> Ints:
        """The states at the modes."""

    def review(self, space: Space, answer: Answer) -> tuple[Bools, Cut, float | None]:
        """The states that the result must hold; the next cut; and, if known, how many decades down this cut lies."""


@dataclass(frozen=True)
class Truncated:
    """`kept` marks the states whose values are accurate; `error` is the largest relative error among them."""

    space: Space
    answer: Answer
    kept: Bools
    error: float


@dataclass(frozen=True)
class _Earlier:
    """What is remembered of the cut before: no chain and no factors."""

    points: Ints
    by_state: dict[str, Wide]
    others: Wide
    error: float
    depth: float | None


class Truncation:
    """Surveys the scheme and builds the first space, so that `runaway` and `space` can be asked at once."""

    def __init__(self, request: Request) -> None:
        self.request = request
        if request.system.conservation.free.size == 1:
            self.policy: Policy = Line(request)
        else:
            from mesolve.space.region import Region

            self.policy = Region(request)
        self.space = self._without_traps(self.policy.first_space())

    @property
    def runaway(self) -> bool:
        return self.policy.runaway and not self.space.is_complete

    def converge(self, solve: Callable[[Space], Answer], progress: Progress) -> Truncated:
        earlier = None
        for _ in range(_MOST_CUTS):
            space = self.space
            progress.say(f"{space.size:,} states")
            answer = solve(space)
            if space.is_complete:
                return Truncated(space, answer, answer.solved, answer.error)
            wanted, cut, depth = self.policy.review(space, answer)
            if earlier is not None and (result := self._compare(earlier, answer, wanted, depth)):
                return result
            earlier = _Earlier(space.chain.points, answer.by_state, _others(answer, self.request), answer.error, depth)
            del space, answer, self.space
            self.space = self._without_traps(self.policy.next_space(cut))
        raise SolveError(
            f"the values were still changing after {_MOST_CUTS} ever larger cuts, the last with "
            f"{self.space.size:,} states. The quantity may not exist. Use bounds= for a finite chain."
        )

    def _compare(self, earlier: _Earlier, answer: Answer, wanted: Bools, depth: float | None) -> Truncated | None:
        """Agreement shows that the smaller cut was enough, provided that the larger is truly deeper."""
        rtol = self.request.rtol
        if depth is not None and earlier.depth is not None and depth < min(earlier.depth + _DEEPER, 300):
            return None
        allowed = max(rtol / 10, 2 * max(answer.error, earlier.error), 2e-14)
        others = _others(answer, self.request)
        overall = float(_changes(others, earlier.others, np.arange(len(others))).max(initial=0.0))
        if overall > allowed:
            return None
        rows = locate(earlier.points, self.space.chain.points)
        changes = np.max([_changes(v, earlier.by_state[name], rows) for name, v in answer.by_state.items()], axis=0)
        kept = answer.solved & (changes <= allowed)
        if (wanted & answer.solved & ~kept).any():
            return None
        return Truncated(self.space, answer, kept, max(answer.error, overall, float(changes[kept].max(initial=0.0))))

    def _without_traps(self, space: Space) -> Space:
        """A reflecting cut can make dead ends, where every way on is blocked. Jumps into them become leaks."""
        while not (space.is_complete or self.policy.runaway):
            classes = space.classes
            closed = classes.closed()
            traps = closed & classes.containing(space.leaks.mantissa > 0)
            if traps.any():
                traps &= np.bincount(classes.labels, space.exposed, classes.count) > classes.sizes() / 4
                traps &= ~classes.containing(np.append(self.policy.pins(space), space.start))
            if not traps.any():
                break
            # What leads only to traps goes with them, unless the start does: then the cut is simply too small.
            dropped = ~classes.leading_to(
                ~classes.leading_to(traps) | classes.containing(space.chain.exits.mantissa > 0)
            )
            dropped &= classes.sizes() <= classes.sizes()[traps].max()
            dropped &= ~classes.containing(np.append(self.policy.pins(space), space.start))
            space = space.without(dropped[classes.labels])
        return space


def _others(answer: Answer, request: Request) -> Wide:
    """The scalars and the moments of the species, as one vector."""
    species = len(request.system.species)
    moments = [Wide.of(values[:species]) for values in answer.by_species.values()]
    return Wide.joined([Wide.zeros(0), *answer.scalars.values(), *moments])


def _changes(new: Wide, old: Wide, rows: Ints) -> Floats:
    return _relative_changes(new.mantissa, new.exponent, old.mantissa, old.exponent, rows)


@kernel
def _relative_changes(m: Floats, e: Int32s, old_m: Floats, old_e: Int32s, rows: Ints) -> Floats:
    changes = np.full(m.size, np.inf)
    for i in range(m.size):
        if rows[i] >= 0 and old_m[rows[i]] > 0.0:
            ratio, exponent = over(m[i], e[i], old_m[rows[i]], old_e[rows[i]])
            changes[i] = abs(narrow(ratio, exponent) - 1.0)
        elif rows[i] >= 0 and m[i] == 0.0:
            changes[i] = 0.0
    return changes

"""Grow the cut until the values stop changing, and leave out the states that it still distorts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve._progress import Progress
from mesolve.linalg.wide import BITS, Wide, narrow, over
from mesolve.space.boundary import without_traps
from mesolve.space.cut import Cut
from mesolve.space.enumeration import Space
from mesolve.space.index import locate
from mesolve.space.line import Line
from mesolve.space.request import Answer, Request, Review

_MOST_CUTS = 40
_ROUNDING_PER_EXPONENT = 2.0**-52 * BITS * math.log(2)


class Policy(Protocol):
    """Chooses cuts. `runaway` says whether the population can grow without limit."""

    runaway: bool

    def first_space(self) -> Space: ...

    def next_space(self, cut: Cut) -> Space: ...

    def prepared(self, space: Space) -> Space:
        """The same states, with the jumps that the solver is to see."""

    def pins(self, space: Space) -> Ints:
        """The states at the modes."""

    def review(self, space: Space, answer: Answer) -> Review: ...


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


class Truncation:
    """Surveys the scheme at once. `space` is built when first asked for, and is replaced as the cut grows."""

    def __init__(self, request: Request) -> None:
        self.request = request
        if request.system.conservation.free.size == 1:
            self.policy: Policy = Line(request)
        else:
            from mesolve.space.region import Region

            self.policy = Region(request)
        self.runaway = self.policy.runaway

    @cached_property
    def space(self) -> Space:
        return self._without_traps(self.policy.first_space())

    def converge(self, solve: Callable[[Space], Answer], progress: Progress) -> Truncated:
        earlier = None
        for _ in range(_MOST_CUTS):
            space = self.space
            progress.say(f"{space.size:,} states")
            answer = solve(self.policy.prepared(space))
            if space.is_complete:
                return Truncated(space, answer, answer.solved, answer.error)
            review = self.policy.review(space, answer)
            if earlier is not None and (result := self._compare(earlier, answer, review)):
                return result
            earlier = _Earlier(space.chain.points, answer.by_state, _others(answer, self.request), answer.error)
            cut = review.next_cut()
            del space, answer, review, self.space
            self.space = self._without_traps(self.policy.next_space(cut))
        raise SolveError(
            f"the values were still changing after {_MOST_CUTS} ever larger cuts, the last with "
            f"{self.space.size:,} states. The quantity may not exist. Use bounds= for a finite chain."
        )

    def _compare(self, earlier: _Earlier, answer: Answer, review: Review) -> Truncated | None:
        """The result, if everything that is wanted agrees with the cut before."""
        if review.trusted is None:
            return None
        allowed = max(self.request.rtol / 10, 2 * max(answer.error, earlier.error), 2e-14)
        others = _others(answer, self.request)
        overall = float(_changes(others, earlier.others, np.arange(len(others))).max(initial=0.0))
        if overall > allowed:
            return None
        rows = locate(earlier.points, self.space.chain.points)
        changes = np.max([_changes(v, earlier.by_state[name], rows) for name, v in answer.by_state.items()], axis=0)
        kept = answer.solved & (changes <= allowed)
        if (review.wanted & answer.solved & ~kept).any():
            return None
        # So far out in a tail that nobody asked for, rounding the rates alone would spoil the accuracy.
        optional = review.trusted.copy()
        for values in answer.by_state.values():
            optional &= np.abs(values.exponent) <= 1 + allowed / _ROUNDING_PER_EXPONENT
        kept &= review.wanted | optional
        return Truncated(self.space, answer, kept, max(answer.error, overall, float(changes[kept].max(initial=0.0))))

    def _without_traps(self, space: Space) -> Space:
        return space if self.runaway else without_traps(space, self.policy.pins)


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

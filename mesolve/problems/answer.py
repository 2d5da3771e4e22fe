"""What the truncation loop hands to a problem, and what it gets back from each state space."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.space.request import TAIL_DECADES, Request
from mesolve.space.statespace import StateSpace

if TYPE_CHECKING:
    from mesolve.problems.digits import PreciseValues

# Exponents are measured to better than this.
_BORDERLINE = 1e-5
# What lies beyond the cut may outweigh what touches it. The latter is taken this many times.
OPEN_CUT_SAFETY = 30.0


class PowerLaw(NamedTuple):
    """A count n whose drift vanishes at infinity. Jumps add variance like n^speed; `index` is 2 n drift over that.

    Then n escapes if and only if the index exceeds 1, and the time spent near n goes like n^(index - speed)
    (Lamperti, J. Math. Anal. Appl. 1, 314, 1960). Given a return, the index of a count that can escape is 2 - index.
    """

    index: float  # type: ignore[assignment]
    speed: float

    @property
    def is_transient(self) -> bool:
        return self.index > 1 + _BORDERLINE

    def diverges(self, power: float) -> bool:
        """Whether the sum of n^power over the time spent near each n, between two returns, is infinite."""
        return min(self.index, 2 - self.index) - self.speed + power >= -1 - _BORDERLINE


@dataclass(frozen=True)
class Findings:
    """What the survey knows beyond any cut.

    `modes` are states, whose counts need not be whole. With `runaway` the population can grow without limit, and what
    crosses the cut is lost; with `recurrent` it was shown that it cannot. `out_of_reach` has, for a report and the
    order of a moment, why no cut can hold it.
    """

    modes: Floats
    runaway: bool = False
    recurrent: bool = False
    power_law: PowerLaw | None = None
    out_of_reach: dict[tuple[str, int], str] = field(default_factory=dict)


@dataclass
class Output:
    """A result variable; or its part for one species or report, the `label`.

    It runs `over` this rank's states, over the `counts` of the label, over the states in the rows of `counts` (a
    "point"), or over a list that is the same on every cut. A list may be a flattened table with these `dims`.
    Its value is `signs * values`, and its error is judged against `scale`, by default the value itself.

    The loop goes on until the `wanted` entries have converged: by default all of a list, and the states that the
    answer's importance names. If that is out of reach it settles for the `essential` ones. Where `fixed` is not 0, it
    is the entry's value, inf or NaN, for the `reason` given. `error` is its own from the linear algebra.
    """

    name: str
    values: Wide
    over: Literal["state", "count", "point", "list"] = "list"
    label: str | None = None
    counts: Ints | None = None
    signs: Floats | float = 1.0
    scale: Wide | None = None
    wanted: Bools | None = None
    essential: Bools | bool = False
    fixed: Floats | float = 0.0
    reason: str = ""
    error: Floats | float = 0.0
    precise: "PreciseValues | None" = None
    dims: tuple[str, ...] = ()
    has_log: bool = True
    # Whether no cut can change it.
    is_exact: bool = False


class Importance(NamedTuple):
    """Each state's depth in decades, 0 for those that matter most; the states that the result must hold; and
    how deep the cut must lie for those.
    """

    depth: Floats
    wanted: Bools
    needed: float


@dataclass
class Answer(ABC):
    """The outputs on one space. Any that run over the states come first, and `solved` marks those that have a value.

    `error` is that of the linear algebra. With one free species, results hold the tail of `tails` as well.
    """

    outputs: list[Output]
    solved: Bools
    error: float
    tails: Wide | None
    # If the error needs a costly check, that is made only for the answer that is returned.
    confirm: Callable[[], float] | None = field(default=None, kw_only=True)

    def with_open_cut(self) -> list[Output] | None:
        """The outputs, moved by far more than it would move them to lose what leaks instead of turning it back.

        This stands in for a second cut, at the cost of a solve. None if the cut's effect may be amplified.
        """
        return None

    @abstractmethod
    def importance(self) -> Importance:
        """It shapes the next domain in several species, and may cost further solves."""

    @abstractmethod
    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        """The states whose values a cut at the depth `reached` hardly changes. Nearer, two cuts can agree by chance."""


class Problem(ABC):
    """A question. `name` is its public function's, and `unsettled` says what it means if no cut settles it."""

    name: ClassVar[str]
    absorbing: ClassVar[bool] = True
    by_start: ClassVar[bool] = False
    unsettled: ClassVar[str]

    def __init__(self, request: Request, **arguments: Any) -> None:
        """`arguments` are the question's own options."""
        self.request, self.arguments = request, arguments

    def check(self, findings: Findings) -> None:  # noqa: B027
        """Raise if the survey has shown that there is no answer."""

    def rough_depth(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Floats | None:
        """No less than each state's depth, if that can be had for far less than a solve. It only shapes a domain."""
        return None

    @abstractmethod
    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer: ...


def significant(space: StateSpace, values: Wide, decades: float = TAIL_DECADES) -> Bools:
    """Where the values are within so many decades of their peak."""
    shares = space.comm.normalised(values).to_float()
    return np.asarray((shares > 0) & (shares >= space.comm.max(shares) * 10**-decades))

"""What the loop needs of a way to choose domains."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from mesolve._kernels import Bools, Floats, Ints
from mesolve.problems.answer import Answer, Findings
from mesolve.space.explorer import Explorer
from mesolve.space.statespace import StateSpace


class Review(NamedTuple):
    """Of one solve: the states that the result must hold, how many decades down the cut lies, and how many it must.

    `confirms` says whether agreement with the cut before would count. `depth` is by state, if it was needed.
    """

    wanted: Bools
    reached: float
    needed: float
    confirms: bool
    depth: Floats | None = None


class Refinement(ABC):
    """It surveys the scheme when it is made. Once the tail `is_heavy`, fitting domains to it no longer pays."""

    findings: Findings
    is_heavy: bool

    def __init__(self, explorer: Explorer) -> None:
        self.explorer, self.request = explorer, explorer.request

    @abstractmethod
    def first_space(self) -> StateSpace: ...

    @abstractmethod
    def review(self, space: StateSpace, answer: Answer) -> Review: ...

    @abstractmethod
    def plan(self, space: StateSpace, review: Review) -> None:
        """Choose the next domain, so that the present space can be freed before the next is built."""

    @abstractmethod
    def next_space(self) -> StateSpace: ...

    @abstractmethod
    def trusted(self, answer: Answer, review: Review) -> Bools:
        """The states that a result may keep beyond those wanted, if they agree with the cut before."""

    def trimmed(self, space: StateSpace, depth: Floats) -> StateSpace:
        """The space without the states that a rough `depth` shows to be needless, if that is worth it."""
        return space

    def heavy_species(self) -> Ints:
        """Those in which the tail is heavy."""
        return self.request.system.conservation.free

    @abstractmethod
    def shows_recurrence(self) -> bool:
        """Whether a drift argument shows that the population always comes back."""

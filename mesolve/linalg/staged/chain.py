"""A chain on one process whose jumps are partly listed, and partly held as stages."""

from typing import TYPE_CHECKING, NoReturn

import numpy as np

from mesolve._errors import StagingError
from mesolve._kernels import Bools, Int32s, Ints
from mesolve.linalg.chain import Chain
from mesolve.linalg.staged.jumps import StagedJumps
from mesolve.linalg.wide import Wide

_MOST_GROUPS = 32


class StagedChain(Chain):
    """The jumps of `listed` and of all the `terms`. The exits of both are those of `listed`.

    It has no `starts`, `targets` or `rates`. Asking for them raises `StagingError`, so no reader can miss a jump.
    """

    _listed: Chain
    terms: tuple[StagedJumps, ...]
    is_staged = True

    def __init__(self, listed: Chain, terms: tuple[StagedJumps, ...]) -> None:
        known = {
            "_listed": listed,
            "terms": terms,
            "exits": listed.exits,
            "points": listed.points,
            "distribution": None,
        }
        for name, value in known.items():
            object.__setattr__(self, name, value)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if name in ("starts", "targets", "rates"):
                raise StagingError("this question needs each of its outcomes listed", self.size)
            raise AttributeError(name)

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def listed(self) -> Chain:
        return self._listed

    @property
    def jump_count(self) -> int:
        return self.listed.jump_count + sum(2 * len(term.axes) * term.sources.rows.size for term in self.terms)

    def with_listed(self, listed: Chain) -> Chain:
        return StagedChain(listed, self.terms)

    def with_exits(self, exits: Wide) -> Chain:
        return self.with_listed(self.listed.with_exits(exits))

    def is_still(self) -> Bools:
        return np.asarray(self.rates_into(np.ones(self.size, np.bool_)).mantissa == 0)

    def staged_average(self, values: Wide) -> Wide:
        """As `average`, of the terms alone."""
        return _total([term.backward(values, self.size) for term in self.terms], self.size)

    def staged_inflow(self, occupation: Wide) -> Wide:
        """The terms' flux into each state."""
        return _total([term.forward(occupation, self.size) for term in self.terms], self.size)

    def average(self, values: Wide) -> Wide:
        return self.listed.average(values) + self.staged_average(values)

    def inflow(self, occupation: Wide, states: Bools) -> Wide:
        staged = self.staged_inflow(occupation) * Wide.indicator(self.size, states)
        return self.listed.inflow(occupation, states) + staged

    def arrivals(self, states: Bools) -> tuple[Ints, Wide, Ints]:
        parts = [self.listed.arrivals(states)]
        for state in np.flatnonzero(states):
            rates = self.staged_average(Wide.indicator(self.size, state))
            sources = np.flatnonzero(rates.mantissa)
            parts.append((sources, rates[sources], np.full(sources.size, state)))
        sources, targets = (np.concatenate([part[k] for part in parts]) for k in (0, 2))
        return sources, Wide.joined([part[1] for part in parts]), targets

    def killed(self, members: Bools, stops: Bools | None = None, groups: Int32s | None = None) -> "StagedChain":
        """Each group of more than one state gets terms of its own."""
        parts, alone = [members], np.zeros(self.size, np.bool_)
        if groups is not None:
            sizes = np.bincount(groups[members], minlength=groups.max() + 1)
            if np.count_nonzero(sizes > 1) > _MOST_GROUPS:
                raise StagingError(f"the states fall into more than {_MOST_GROUPS} communicating classes", self.size)
            parts = [members & (groups == label) for label in np.flatnonzero(sizes > 1)]
            alone = members & (sizes[groups] == 1)
        exits, terms = self.exits, list[StagedJumps]()
        for sources, landings in [*((part, part if stops is None else part & ~stops) for part in parts), (alone, None)]:
            if sources.any():
                lost = Wide.indicator(self.size, slice(None) if landings is None else ~landings)
                exits = exits + self.staged_average(lost) * Wide.indicator(self.size, sources)
                terms += [term.between(sources, landings) for term in self.terms if landings is not None]
        return StagedChain(self.listed.with_exits(exits).killed(members, stops, groups), tuple(terms))

    def restricted(self, keep: Bools) -> Chain:
        exits, numbers = self.exits + self.staged_average(Wide.indicator(self.size, ~keep)), np.cumsum(keep) - 1
        terms = tuple(term.between(keep, keep).renumbered(numbers) for term in self.terms)
        return StagedChain(self.listed.with_exits(exits).restricted(keep), terms)


def _total(vectors: list[Wide], size: int) -> Wide:
    return sum(vectors[1:], vectors[0]) if vectors else Wide.zeros(size)

"""Solves with a chain that may take for ever to exit, through its excursions from a few regeneration states.

Let S be the inverse of M stopped on arrival at those states, which is well conditioned whatever the barriers if every
mode has one. Row k of S is the excursion from state k, and the chances that it ends at state l or at an exit make a
tiny embedded chain, with matrix E. Then b M^-1 = b S + (the arrivals of b S) E^-1 (the excursions). Every term is
positive, and what is rare is a sum of fluxes (block elimination, as in Meyer, SIAM Review 31, 240, 1989).

The excursions also show what the full inverse hides: where the chain goes between two visits to a mode.
"""

from functools import cached_property

import numpy as np

from mesolve._kernels import Bools, Ints
from mesolve.linalg.banded import BandedFactors
from mesolve.linalg.chain import Chain
from mesolve.linalg.solver import Factors, LinearSolver
from mesolve.linalg.wide import Wide


class RegenerativeFactors:
    """The `Factors` of `chain.killed(members, stops)`, made when first used. Iteration aims at `tolerance`.

    Those of the `modes` that are members become the regeneration `states`. Both are ascending global numbers.
    """

    def __init__(
        self,
        chain: Chain,
        members: Bools,
        modes: Ints,
        solver: LinearSolver,
        tolerance: float,
        stops: Bools | None = None,
    ) -> None:
        self.chain, self.comm, self.members, self.solver = chain, chain.comm, members, solver
        self.stops = np.zeros(chain.size, np.bool_) if stops is None else stops
        self._marks = chain.halo.marks(modes) & members if modes.size else self.stops & False
        self.states = chain.halo.numbers(self._marks) if modes.size else modes
        # The answer of a chain of n states moves by at most 2 n times the relative change in its rates.
        self._amplification = 2 * self.states.size + 2
        self.tolerance = tolerance

    @cached_property
    def stopped(self) -> Factors:
        stops = self.stops | self._marks
        return self.solver.factorise(self.chain, self.members, stops, self.tolerance / self._amplification)

    @property
    def error(self) -> float:
        return self._amplification * self.stopped.error

    @cached_property
    def exits(self) -> Wide:
        """Each member's rate of exit."""
        leaving = self.chain.exits + self.chain.rates_into(~self.members | self.stops)
        return leaving * Wide.indicator(self.chain.size, self.members)

    @cached_property
    def excursions(self) -> list[Wide]:
        """From each regeneration state, the time spent in each state until the next one or an exit."""
        origins = (Wide.indicator(self.chain.size, self.chain.halo.marks(state)) for state in self.states)
        return [self.stopped.left(origin, f"excursion {k}") for k, origin in enumerate(origins)]

    def committor(self, k: int, tolerance: float = 0.0) -> Wide:
        """The chance from each state of arriving at regeneration state k before any other, or an exit."""
        sources, rates, ends = self._arriving
        feed = rates[ends == k].sum_by(sources[ends == k], self.chain.size)
        return self.stopped.right(feed, f"committor {k}", tolerance)

    @cached_property
    def committors(self) -> list[Wide]:
        return [self.committor(k) for k in range(self.states.size)]

    def left(self, source: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        if not self.states.size:
            return self.stopped.left(source, name, tolerance)
        excursions, elsewhere = self.excursions, source * Wide.indicator(self.chain.size, ~self._marks)
        occupation = self.stopped.left(elsewhere, name, tolerance)
        visits = self._embedded.left(self._at_states(source) + self._arrivals(occupation))
        return _combination(occupation, excursions, visits)

    def right(self, reward: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        if not self.states.size:
            return self.stopped.right(reward, name, tolerance)
        embedded, committors, collected = self._embedded, self.committors, self.stopped.right(reward, name, tolerance)
        return _combination(collected, committors, embedded.right(self._at_states(collected)))

    @cached_property
    def _arriving(self) -> tuple[Ints, Wide, Ints]:
        """The jumps into regeneration states: their sources, their rates, and which state each goes to."""
        sources, rates, targets = self.chain.arrivals(self._marks & ~self.stops)
        live = self.members[sources]
        return sources[live], rates[live], np.searchsorted(self.states, targets[live])

    @cached_property
    def _embedded(self) -> BandedFactors:
        count = self.states.size
        origins, ends = np.divmod(np.arange(count**2), count)
        chances = Wide.joined([self._arrivals(occupation) for occupation in self.excursions])
        exits = Wide.joined([self.comm.total(occupation * self.exits) for occupation in self.excursions])
        return BandedFactors(Chain.from_jumps(origins, ends, chances, exits, np.arange(count)[:, np.newaxis]))

    def _arrivals(self, occupation: Wide) -> Wide:
        sources, rates, ends = self._arriving
        return self.comm.add((occupation[sources] * rates).sum_by(ends, self.states.size))

    def _at_states(self, values: Wide) -> Wide:
        return Wide.joined(self.comm.allgather(values[self._marks]))


def _combination(total: Wide, vectors: list[Wide], weights: Wide) -> Wide:
    return sum((vector * weights[k : k + 1] for k, vector in enumerate(vectors)), total)

"""Solves with a shared chain that may take for ever to exit, through its excursions from a few pinned states.

Stopped at the pins, the chain is well conditioned whatever its barriers. What is rare goes into a tiny
chain between the pins, whose rates are sums of positive fluxes, and which is eliminated exactly.
"""

from functools import cached_property

import numpy as np

from mesolve._kernels import Bools, Ints
from mesolve.linalg.banded import BandedFactors
from mesolve.linalg.chain import Chain
from mesolve.linalg.distributed.chain import SharedChain
from mesolve.linalg.distributed.refinement import Effort
from mesolve.linalg.distributed.stopped import Guesses, Stopped
from mesolve.linalg.wide import Wide


class Pinned:
    """The counterpart of `PinnedFactors`. `pins` are ascending global numbers. It takes over the `chain`."""

    def __init__(
        self, chain: SharedChain, members: Bools, pins: Ints, accuracy: float, guesses: Guesses, effort: Effort
    ) -> None:
        self.chain, self.team, self.pins, self.members = chain, chain.team, pins, members
        self.exits = Wide.of(np.where(members, chain.exits, 0.0))
        # A pin that nothing leaves has no excursion; any holding time will do for it.
        chain.exits[chain.halo.marks(pins) & ~chain.has_jumps() & (chain.exits == 0)] = 1.0
        self._feeds = chain.remove_jumps_into(chain.halo.marks(pins))
        chain.exits += self._feeds.by_source()
        # The answer of a chain of n states moves by at most 2 n times the relative change in its rates.
        self._amplification = 2 * pins.size + 2
        self.stopped = Stopped(chain, members, accuracy / self._amplification, guesses, effort)
        self.excursion_condition = np.inf

    @property
    def error(self) -> float:
        """Of one solve with the whole chain, relative."""
        return self._amplification * self.stopped.error

    def at(self, state: int) -> Wide:
        return Wide.indicator(self.chain.size, self.chain.halo.marks(state))

    @cached_property
    def excursions(self) -> list[Wide]:
        """For each pin, the time spent in each state until the next arrival at a pin or an exit."""
        found = [self.stopped.solve("left", self.at(pin), f"excursion {k}") for k, pin in enumerate(self.pins)]
        if found:
            self.stopped.weigh_by(sum(found[1:], found[0]))
            self.excursion_condition = self.stopped.condition
        return found

    @cached_property
    def between(self) -> Chain:
        """Its rates and exits are the chances of an excursion's ends."""
        origins, ends = np.divmod(np.arange(self.pins.size**2), self.pins.size)
        chances = Wide.joined([Wide.zeros(0), *map(self.arrivals, self.excursions)])
        exits = Wide.joined([Wide.zeros(0), *(self.team.total(e * self.exits) for e in self.excursions)])
        return Chain.from_jumps(origins, ends, chances, exits, np.arange(self.pins.size)[:, np.newaxis])

    @cached_property
    def committors(self) -> list[Wide]:
        """For each pin, the chance from each state of arriving there before any other pin or an exit."""
        return [self.stopped.solve("right", self.feed(pin), f"committor {k}") for k, pin in enumerate(self.pins)]

    def feed(self, pin: int) -> Wide:
        """Each state's rate into the pin."""
        return Wide.of(self._feeds.by_source(pin))

    def arrivals(self, occupation: Wide) -> Wide:
        """The flux into each pin."""
        labels = np.searchsorted(self.pins, self._feeds.targets)
        return self.team.summed(self._feeds.flux(occupation).sum_by(labels, self.pins.size))

    def left(self, source: Wide, name: str, tolerance: float | None = None) -> Wide:
        excursions, occupation = self.excursions, self.stopped.solve("left", source, name, tolerance)
        if not excursions:
            return occupation
        return combination(occupation, excursions, BandedFactors(self.between).left(self.arrivals(occupation)))

    def from_state(self, state: int, tolerance: float) -> Wide:
        """The time spent in each state until the exit. From a pin, that needs no further solve."""
        if state not in self.pins:
            return self.left(self.at(state), "origin", tolerance)
        visits = BandedFactors(self.between).left(Wide.indicator(self.pins.size, self.pins == state))
        return combination(Wide.zeros(self.chain.size), self.excursions, visits)

    def right(self, reward: Wide, name: str) -> Wide:
        if not self.excursions:
            return self.stopped.solve("right", reward, name)
        committors, collected = self.committors, self.stopped.solve("right", reward, name)
        at_pins = Wide.joined(self.team.gathered(collected[self.chain.halo.marks(self.pins)]))
        return combination(collected, committors, BandedFactors(self.between).right(at_pins))


def combination(total: Wide, vectors: list[Wide], weights: Wide) -> Wide:
    return sum((vector * weights[k : k + 1] for k, vector in enumerate(vectors)), total)

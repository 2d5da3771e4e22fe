"""Factors that also describe a chain's excursions from a few pinned states.

Eliminating the pins last costs one solve each, and gives what the full inverse hides when the barrier
is high: where the chain goes between two visits to a mode, and which states lie on its way out.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mesolve._kernels import Ints
from mesolve.linalg.banded import BandedFactors
from mesolve.linalg.chain import Chain, Factors
from mesolve.linalg.wide import Wide

Factoriser = Callable[[Chain], Factors]


class PinnedFactors:
    """`stopped` solves with the chain that ends on arrival at a pin; `left` and `right` with the whole chain.

    `pins` is in ascending order.
    """

    def __init__(self, chain: Chain, pins: Ints, factorise: Factoriser) -> None:
        self.chain, self.pins = chain, pins
        self.excursions: list[Wide] = []
        if not pins.size:
            self.stopped = factorise(chain)
            return
        self.stopped = factorise(chain.stopped_at(pins))
        jumps = np.flatnonzero(np.isin(chain.targets, pins))
        self._feeders = np.searchsorted(chain.starts, jumps, side="right") - 1
        self._feeds, self._fed = chain.rates[jumps], np.searchsorted(pins, chain.targets[jumps])
        self.excursions = [self.stopped.left(Wide.indicator(chain.size, pin)) for pin in pins]
        origins, ends = np.divmod(np.arange(pins.size**2), pins.size)
        chances = Wide.joined([self._arrivals(occupation) for occupation in self.excursions])
        exits = Wide.joined([(occupation * chain.exits).sum() for occupation in self.excursions])
        self._between = BandedFactors(Chain.from_jumps(origins, ends, chances, exits, chain.points[pins]))

    @cached_property
    def committors(self) -> list[Wide]:
        """For each pin, the chance from each state of arriving there before any other pin or an exit."""
        size = self.chain.size
        feeds = [(self._feeds[self._fed == k], self._feeders[self._fed == k]) for k in range(self.pins.size)]
        return [self.stopped.right(rates.sum_by(feeders, size)) for rates, feeders in feeds]

    def typical_occupation(self) -> Wide:
        """For an irreducible chain, a positive vector shaped much like its law."""
        return self.excursions[0] if self.pins.size == 1 else self.left(Wide.indicator(self.chain.size, 0))

    def left(self, source: Wide) -> Wide:
        occupation = self.stopped.left(source)
        if self.pins.size:
            occupation = _combination(occupation, self.excursions, self._between.left(self._arrivals(occupation)))
        return occupation

    def right(self, reward: Wide) -> Wide:
        collected = self.stopped.right(reward)
        if self.pins.size:
            collected = _combination(collected, self.committors, self._between.right(collected[self.pins]))
        return collected

    def _arrivals(self, occupation: Wide) -> Wide:
        return (occupation[self._feeders] * self._feeds).sum_by(self._fed, self.pins.size)


def _combination(total: Wide, vectors: list[Wide], weights: Wide) -> Wide:
    for k, vector in enumerate(vectors):
        total = total + vector * weights[k]
    return total

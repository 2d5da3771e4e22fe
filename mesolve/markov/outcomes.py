"""Where a finite chain ends from one start, when, and what it does on the way.

With M the negated generator on the states that can still reach the target, x = e M^-1 is the time spent in each state
from the start e, and y = x M^-1 is that time weighted by the clock. An end j has the probability sum_i x_i q_ij, and
E[T; j] = sum_i y_i q_ij. Given a hit, whose chance from state i is h_i, the time spent in i is x_i h_i / h_e, and the
jump from i to j is made x_i q_ij h_j / h_e times (Doob's transform). No term is negative.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mesolve._kernels import Ints
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.wide import Wide

if TYPE_CHECKING:
    from mesolve.linalg.staged.jumps import StagedJumps


class Ends:
    """The jumps into the target, gathered by where they land. `points` are those states, the same on every rank."""

    def __init__(
        self,
        comm: Communicator,
        sources: Ints,
        rates: Wide,
        landings: Ints,
        staged: "Sequence[tuple[StagedJumps, Ints]]" = (),
    ) -> None:
        """`sources` are this rank's rows. A row of `landings` names a state. `staged` jumps come with their own."""
        self._comm, self._sources, self._rates = comm, sources, rates
        everyone = np.concatenate([*comm.allgather(landings), *(points for _, points in staged)])
        order = np.lexsort(everyone.T[::-1])
        is_new = np.append(True, np.diff(everyone[order], axis=0).any(axis=1))[: order.size]
        labels = np.empty_like(order)
        labels[order] = np.cumsum(is_new) - 1
        self.points, self._labels = everyone[order[is_new]], labels[comm.offsets(sources.size)[comm.rank] :]
        self._labels, *others = np.split(self._labels, np.cumsum([sources.size, *(len(part[1]) for part in staged)]))
        self._staged = [(jumps, labels) for (jumps, _), labels in zip(staged, others, strict=False)]

    def arrivals(self, occupation: Wide) -> Wide:
        """By end: the flow into it."""
        flows = (occupation[self._sources] * self._rates).sum_by(self._labels, len(self.points))
        for jumps, labels in self._staged:
            flows = flows + jumps.forward(occupation, labels.size).scattered(len(self.points), labels)
        return self._comm.add(flows)

    def rewards(self, values: Wide, size: int) -> Wide:
        """By state: the sum over its jumps into the target of the rate times the end's value."""
        listed = (self._rates * values[self._labels]).sum_by(self._sources, size)
        return sum((jumps.backward(values[labels], size) for jumps, labels in self._staged), listed)


class Occupation(NamedTuple):
    """x, y and h of the module's equations."""

    time: Wide
    timed: Wide
    chance: Wide

"""What a chain collects between two visits to its regeneration states, and how that depends on its rates.

Let X be the time spent in each state during an excursion, and g what is still to be collected from each state until
the excursion ends. If the rates q change by dq, the amount collected changes by

    sum over jumps of X_i dq_ij (g_j - g_i).

Without regeneration states this is the textbook adjoint formula. Behind a barrier g is then constant to more digits
than a double has, while X is huge. With one at each mode, the terms add up to no more than the number of jumps in an
excursion, and that is all the cancellation there is. It is measured, and a state that is visited too often is added.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Floats, Int32s, Ints, leaf
from mesolve.linalg.chain import Chain
from mesolve.linalg.interior import Inverse
from mesolve.linalg.wide import Wide, narrow, times
from mesolve.markov.duals import Dual, Row, ratio

_ROUNDING = 2.0**-52


class ReactionElasticity(NamedTuple):
    """One reaction's d ln(rate) / d ln(parameter), by state or for all at once, and by the parameters `used`."""

    reaction: int
    used: Ints
    values: Floats


class Elasticities:
    """How each jump's rate depends on `count` parameters. `reactions` names those of the chain's jumps, or is -1.

    `exits` are the sources, reactions and rates of its exits. `leaks` are the rates at which a cut acts.
    """

    def __init__(
        self,
        chain: Chain,
        reactions: NDArray[np.int16],
        exits: tuple[Ints, Ints, Wide],
        leaks: Wide,
        blocks: list[ReactionElasticity],
        count: int,
    ) -> None:
        self.chain, self.count, self._reactions, self._exits, self._blocks = chain, count, reactions, exits, blocks
        self._leaking = np.flatnonzero(leaks.mantissa)
        self._leaks, most = leaks[self._leaking], max(reactions.max(initial=0), exits[1].max(initial=0))
        # Where each reaction's sums lie, and how far apart for two states. The first place is for the others.
        self._places, self._size = np.zeros((max([most, *(b.reaction for b in blocks)]) + 2, 2), np.int64), 1
        self._sizes, self._largest = [np.abs(block.values) for block in blocks], np.zeros(count)
        for block, sizes in zip(blocks, self._sizes, strict=True):
            self._places[block.reaction + 1] = self._size, len(block.values) > 1
            self._size += len(block.values)
            self._largest[block.used] = np.maximum(self._largest[block.used], sizes.max(axis=0, initial=0.0))
        self._largest = chain.comm.allreduce(self._largest, np.maximum)

    def slopes(self, time: Wide, onward: Wide, at_exit: float, unit: Wide, error: float) -> Floats:
        """The module's sum in units of `unit`, as the rows of a `Dual`. `onward` has the relative `error`.

        The last column is left for a shift of the generator.
        """
        chain, comm, sums = self.chain, self.chain.comm, np.zeros((2, self._size))
        weights, there = time / unit, chain.halo.extended_wide(onward)
        rates = (chain.rates.mantissa, chain.rates.exponent)
        vectors = (weights.mantissa, weights.exponent, there.mantissa, there.exponent)
        _add_terms(chain.starts, chain.targets, self._reactions, self._places, *rates, *vectors, sums)
        sources, reactions, exits = self._exits
        if sources.size:
            flows, (first, stride) = weights[sources] * exits, self._places[reactions + 1].T
            gain, loss = flows.to_float() if at_exit else 0.0, (flows * onward[sources]).to_float()
            sums += [np.bincount(first + stride * sources, terms, self._size) for terms in (gain - loss, gain + loss)]
        slopes, first = np.zeros((3, self.count + 1)), 1
        for block, sizes in zip(self._blocks, self._sizes, strict=True):
            net, gross = sums[:, first : (first := first + len(sizes))]
            slopes[0, block.used] += net @ block.values
            slopes[1, block.used] += gross @ sizes * (_ROUNDING + error)
        if comm.size > 1 or self._leaking.size:
            leaked = comm.total(weights[self._leaking] * self._leaks * onward[self._leaking]).to_float()
            slopes[2, :-1] = leaked * (1 + sums[1].sum()) * self._largest
        return comm.allreduce(slopes)


class Excursions:
    """From each of the `origins`, global numbers, until the chain leaves the inverse's interior.

    If that has a shift, the last column of each gradient is by the shift's logarithm.
    `rows` starts with the rates between the origins, and `collect` adds to it.
    """

    def __init__(self, changes: Elasticities, inverse: Inverse, origins: Ints) -> None:
        self.changes, self.chain, self.inverse, self._shift = changes, changes.chain, inverse, inverse.shift
        self.interior = inverse.interior
        self.marks = {k: Wide.indicator(self.chain.size, self.chain.halo.marks(k)) for k in origins.tolist()}
        self.stops = [
            k for k, mark in self.marks.items() if not self.chain.comm.any(mark.mantissa * self.interior.mantissa)
        ]
        self.times = {k: inverse.excursion(k) for k in self.marks}
        self.rows: dict[int, Row] = {k: {} for k in self.marks}
        self._weights: list[tuple[int, Wide, Wide]] = []

    def connect(self, *, always: bool = False) -> dict[int, Wide]:
        """Find the rates between the origins. Returns their committors; that of a lone one only if `always`."""
        stops = self.stops if always or len(self.marks) > 1 else []
        return {k: self.collect(k, self.chain.average(self.marks[k]), self.marks[k]) for k in stops}

    def collect(self, key: int | str, reward: Wide, ends: Wide | None = None, at_exit: float = 0.0) -> Wide:
        """`reward` is gained in each unit of time. It includes that for arriving at the `ends`, or at an exit.

        The key "time" is for a reward of 1.
        """
        if not self.chain.comm.any(reward.mantissa):
            return reward if ends is None else ends
        onward = self.inverse.stay if key == "time" else self.inverse.right(reward, f"collected {key}")
        whole = onward if ends is None else onward + ends
        for k, time in self.times.items():
            if k != key and (value := self.chain.comm.total(time * reward)).mantissa[0]:
                slopes = self.changes.slopes(time, whole, at_exit, value, self.inverse.error)
                if self._shift:
                    slopes[0, -1] = ratio(self._shift * self.chain.comm.total(time * onward), value)
                self.rows[k][key] = Dual(value, slopes)
                self._weights.append((k, onward, value))
        return whole

    def busiest(self, visits: float) -> int | None:
        """A state that is visited more often than this in some excursion, or in those that collect something."""
        comm, rates, most = self.chain.comm, self.chain.total_rates() * self.interior, np.full(self.chain.size, -np.inf)
        for time in self.times.values():
            most = np.maximum(most, (time * rates).log10())
        for k, onward, value in self._weights:
            most = np.maximum(most, (self.times[k] * rates * onward / value).log10())
        return comm.argmax(most) if comm.max(most) > np.log10(visits) else None


@leaf
def _add_terms(
    starts: Ints,
    targets: Int32s,
    reactions: NDArray[np.int16],
    places: Ints,
    rate_m: Floats,
    rate_e: Int32s,
    time_m: Floats,
    time_e: Int32s,
    onward_m: Floats,
    onward_e: Int32s,
    sums: Floats,
) -> None:
    """Row 0 of `sums` gains each jump's X q (g_j - g_i), and row 1 its X q (g_j + g_i)."""
    for i in range(time_m.size):
        for k in range(starts[i], starts[i + 1] if time_m[i] > 0.0 else 0):
            m, e = times(time_m[i], time_e[i], rate_m[k], rate_e[k])
            gain = narrow(m * onward_m[targets[k]], e + onward_e[targets[k]])
            loss = narrow(m * onward_m[i], e + onward_e[i])
            place = places[reactions[k] + 1, 0] + places[reactions[k] + 1, 1] * i
            sums[0, place] += gain - loss
            sums[1, place] += gain + loss

"""A Markov chain as its off-diagonal rates and an exit rate per state.

The diagonal is never stored: rounding it would leak more probability than a rare event does. The
chain stands for the matrix M with M[i, j] = -rate(i -> j) and row sums equal to the exit rates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.wide import Wide, plus, plus_product


class Factors(Protocol):
    """Solves with M. Right-hand sides are non-negative, and each entry of the answer is accurate."""

    def left(self, source: Wide) -> Wide:
        """x with x M = source: the time spent in each state before the exit."""

    def right(self, reward: Wide) -> Wide:
        """x with M x = reward: the reward collected from each state until the exit."""


@dataclass(frozen=True, slots=True)
class Chain:
    """Jumps in compressed rows: state i goes to `targets[k]` at `rates[k]`, k in `starts[i]:starts[i+1]`.

    Rates are positive. A row is unsorted and may repeat a target, but never names its own state.
    `points` places each state on an integer lattice, one row a state, as a hint for ordering.
    """

    starts: Ints
    targets: Int32s
    rates: Wide
    exits: Wide
    points: Ints

    @staticmethod
    def from_jumps(sources: Ints, targets: Ints | Int32s, rates: Wide, exits: Wide, points: Ints) -> Chain:
        """From jumps in any order. Those of rate zero, and those that go nowhere, are dropped."""
        real = np.flatnonzero((rates.mantissa > 0) & (sources != targets))
        order = real[np.argsort(sources[real], kind="stable")]
        starts = np.concatenate([[0], np.cumsum(np.bincount(sources[real], minlength=len(exits)))])
        return Chain(starts, targets[order].astype(np.int32), rates[order], exits, points)

    @property
    def size(self) -> int:
        return self.starts.size - 1

    def sources(self) -> Ints:
        """The state that each jump leaves."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def with_exits(self, exits: Wide) -> Chain:
        return Chain(self.starts, self.targets, self.rates, exits, self.points)

    def average(self, values: Wide) -> Wide:
        """For each state, the sum over its jumps of the rate times the value where it lands."""
        rates = self.rates
        return Wide(
            *_average(self.starts, self.targets, rates.mantissa, rates.exponent, values.mantissa, values.exponent)
        )

    def rates_into(self, states: Bools | Ints) -> Wide:
        return self.average(Wide.indicator(self.size, states))

    def total_rates(self) -> Wide:
        """The diagonal of M, for use where its rounding does no harm."""
        return self.average(Wide.indicator(self.size, slice(None))) + self.exits

    def inflow(self, occupation: Wide) -> Wide:
        """The flux into each state."""
        return (self.rates * occupation[self.sources()]).sum_by(self.targets, self.size)

    def restricted(self, keep: Bools, *, exiting: Bools | None = None) -> Chain:
        """The chain on the kept states. Jumps into `exiting` states become exits; other lost jumps are blocked.

        By default every state that is not kept is exiting. A state may be both: it then keeps its own
        jumps, but none arrives there.
        """
        starts, targets, m, e, exit_m, exit_e = _restrict(
            self.starts,
            self.targets,
            self.rates.mantissa,
            self.rates.exponent,
            self.exits.mantissa,
            self.exits.exponent,
            keep,
            ~keep if exiting is None else exiting,
        )
        return Chain(starts, targets, Wide(m, e), Wide(exit_m, exit_e), self.points.compress(keep, axis=0))

    def stopped_at(self, states: Ints | int) -> Chain:
        """The chain that exits on arrival at any of these states. It can still start from them."""
        stops = np.zeros(self.size, np.bool_)
        stops[states] = True
        return self.restricted(np.ones_like(stops), exiting=stops)

    def reversed(self, weights: Wide, exits: Wide) -> Chain:
        """The time reversal with respect to positive `weights`, with new exit rates."""
        sources, targets = self.sources(), self.targets.astype(np.int64)
        rates = self.rates * weights[sources] / weights[targets]
        return Chain.from_jumps(targets, sources, rates, exits, self.points)


@kernel
def _average(starts: Ints, targets: Int32s, m: Floats, e: Int32s, xm: Floats, xe: Int32s) -> tuple[Floats, Int32s]:
    size = starts.size - 1
    sum_m, sum_e = np.empty(size), np.empty(size, np.int32)
    for i in range(size):
        total, exponent = 0.0, 0
        for k in range(starts[i], starts[i + 1]):
            total, exponent = plus_product(total, exponent, m[k], e[k], xm[targets[k]], xe[targets[k]])
        sum_m[i], sum_e[i] = total, exponent
    return sum_m, sum_e


@kernel
def _restrict(
    starts: Ints,
    targets: Int32s,
    m: Floats,
    e: Int32s,
    exit_m: Floats,
    exit_e: Int32s,
    keep: Bools,
    exiting: Bools,
) -> tuple[Ints, Int32s, Floats, Int32s, Floats, Int32s]:
    renumbered = np.empty(keep.size, np.int32)
    size = 0
    for i in range(keep.size):
        renumbered[i] = size
        size += keep[i]
    new_starts, new_targets = np.zeros(size + 1, np.int64), np.empty(targets.size, np.int32)
    new_m, new_e = np.empty(targets.size), np.empty(targets.size, np.int32)
    new_exit_m, new_exit_e = np.empty(size), np.empty(size, np.int32)
    count = 0
    for i in range(keep.size):
        if not keep[i]:
            continue
        total, exponent = exit_m[i], exit_e[i]
        for k in range(starts[i], starts[i + 1]):
            if exiting[targets[k]]:
                total, exponent = plus(total, exponent, m[k], e[k])
            elif keep[targets[k]]:
                new_targets[count], new_m[count], new_e[count] = renumbered[targets[k]], m[k], e[k]
                count += 1
        row = renumbered[i]
        new_starts[row + 1], new_exit_m[row], new_exit_e[row] = count, total, exponent
    return new_starts, new_targets[:count], new_m[:count], new_e[:count], new_exit_m, new_exit_e

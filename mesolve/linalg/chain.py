"""A Markov chain as its off-diagonal rates and an exit rate per state.

The diagonal is never stored: rounding it would leak more probability than a rare event does. The
chain stands for the matrix M with M[i, j] = -rate(i -> j) and row sums equal to the exit rates.
Under MPI each rank holds the rows of its own states, and every vector runs over those.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Protocol

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.communicator import SERIAL, Communicator, Halo
from mesolve.linalg.wide import Wide, plus, plus_product


@lru_cache(maxsize=8)
def _serial_halo(size: int) -> Halo:
    return Halo(SERIAL, (0, size))


class TriangularFactors(Protocol):
    """Solves with M by elimination. Right-hand sides are non-negative, and each entry of the answer is accurate."""

    def left(self, source: Wide) -> Wide:
        """x with x M = source: the time spent in each state before the exit."""

    def right(self, reward: Wide) -> Wide:
        """x with M x = reward: the reward collected from each state until the exit."""


@dataclass(frozen=True, slots=True)
class Chain:
    """Jumps in compressed rows: state i goes to `targets[k]` at `rates[k]`, k in `starts[i]:starts[i+1]`.

    Rates are positive. A row is unsorted and may repeat a target, but never names its own state. Targets from
    `size` on are the ghosts of `distribution`. `points` places each state on an integer lattice, one row a state.
    """

    starts: Ints
    targets: Int32s
    rates: Wide
    exits: Wide
    points: Ints
    distribution: Halo | None = None
    # A `StagedChain` has further jumps, and no rows. Its other methods mean the same.
    is_staged: ClassVar[bool] = False

    @staticmethod
    def from_jumps(sources: Ints, targets: Ints | Int32s, rates: Wide, exits: Wide, points: Ints) -> Chain:
        """On one process, from jumps in any order. Those of rate zero, and those that go nowhere, are dropped."""
        real = np.flatnonzero((rates.mantissa > 0) & (sources != targets))
        order = real[np.argsort(sources[real], kind="stable")]
        starts = np.concatenate([[0], np.cumsum(np.bincount(sources[real], minlength=len(exits)))])
        return Chain(starts, targets[order].astype(np.int32), rates[order], exits, points)

    @staticmethod
    def from_rows(comm: Communicator, starts: Ints, targets: Ints, rates: Wide, exits: Wide, points: Ints) -> Chain:
        """From this rank's rows, whose `targets` are global numbers."""
        if comm.size == 1:
            return Chain(starts, targets.astype(np.int32, copy=False), rates, exits, points)
        offsets = comm.offsets(len(exits))
        foreign = (targets < offsets[comm.rank]) | (targets >= offsets[comm.rank + 1])
        local, (ghosts, places) = (targets - offsets[comm.rank]).astype(np.int32), np.unique_inverse(targets[foreign])
        local[foreign] = len(exits) + places
        return Chain(starts, local, rates, exits, points, Halo(comm, offsets, ghosts))

    @property
    def size(self) -> int:
        return self.starts.size - 1

    @property
    def halo(self) -> Halo:
        return self.distribution or _serial_halo(self.size)

    @property
    def comm(self) -> Communicator:
        return self.distribution.comm if self.distribution else SERIAL

    @property
    def listed(self) -> Chain:
        """The part whose jumps are in rows."""
        return self

    @property
    def jump_count(self) -> int:
        return self.targets.size

    def with_listed(self, listed: Chain) -> Chain:
        return listed

    def is_still(self) -> Bools:
        """The states that no jump leaves."""
        return np.asarray(self.starts[1:] == self.starts[:-1])

    def sources(self) -> Ints:
        """The state that each jump leaves."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def global_targets(self, jumps: Ints | slice = slice(None)) -> Ints:
        if (halo := self.halo).comm.size == 1:
            return self.targets[jumps].astype(np.int64)
        return np.append(halo.first + np.arange(self.size), halo.ghosts)[self.targets[jumps]]

    def jumps_into(self, states: Bools) -> tuple[Ints, Ints]:
        """The jumps that land on these states, and the states that they leave."""
        jumps = np.flatnonzero(self.halo.extended(states)[self.targets])
        return jumps, np.searchsorted(self.starts, jumps, side="right") - 1

    def arrivals(self, states: Bools) -> tuple[Ints, Wide, Ints]:
        """The jumps that land on a few states: their sources, their rates, and their targets' global numbers."""
        jumps, sources = self.jumps_into(states)
        return sources, self.rates[jumps], self.global_targets(jumps)

    def reached_from(self, states: Bools) -> Bools:
        """The states on which a jump from these lands."""
        halo = self.halo
        landed = np.zeros(self.size + halo.ghosts.size, np.bool_)
        landed[self.targets[np.repeat(states, np.diff(self.starts))]] = True
        landed[halo.asked[halo.route.send(landed[self.size :])]] = True
        return landed[: self.size]

    def with_exits(self, exits: Wide) -> Chain:
        return replace(self, exits=exits)

    def average(self, values: Wide) -> Wide:
        """For each state, the sum over its jumps of the rate times the value where it lands."""
        rates, values = self.rates, self.halo.extended_wide(values)
        return Wide(
            *_average(self.starts, self.targets, rates.mantissa, rates.exponent, values.mantissa, values.exponent)
        )

    def rates_into(self, states: Bools | Ints) -> Wide:
        return self.average(Wide.indicator(self.size, states))

    def total_rates(self) -> Wide:
        """The diagonal of M, for use where its rounding does no harm."""
        return self.average(Wide.indicator(self.size, slice(None))) + self.exits

    def inflow(self, occupation: Wide, states: Bools) -> Wide:
        """The flux into each of these states."""
        halo, (jumps, sources) = self.halo, self.jumps_into(states)
        flux = (self.rates[jumps] * occupation[sources]).sum_by(self.targets[jumps], self.size + halo.ghosts.size)
        arrived = Wide(halo.route.send(flux.mantissa[self.size :]), halo.route.send(flux.exponent[self.size :]))
        return flux[: self.size] + arrived.sum_by(halo.asked, self.size)

    def killed(self, members: Bools, stops: Bools | None = None, groups: Int32s | None = None) -> Chain:
        """The chain that exits on leaving the `members`, on arriving at one of the `stops`, and on changing `groups`.

        States keep their numbers. Those that are no members have no jumps, and an exit rate of 1.
        """
        halo, labels = self.halo, np.zeros(self.size, np.int32) if groups is None else groups
        arrivals = np.where(members if stops is None else members & ~stops, labels, np.int32(-1))
        rates, exits = self.rates, self.exits.copy()
        starts, targets, m, e = _kill(
            self.starts,
            self.targets,
            (rates.mantissa, rates.exponent),
            (exits.mantissa, exits.exponent),
            np.where(members, labels, np.int32(-1)),
            halo.extended(arrivals),
        )
        return Chain(starts, targets, Wide(m, e), exits, self.points, self.distribution)

    def restricted(self, keep: Bools) -> Chain:
        """The chain on the kept states alone, numbered anew. Jumps to the others become exits."""
        comm, killed = self.comm, self.killed(keep)
        numbers = self.halo.extended(np.cumsum(keep) - 1 + comm.offsets(int(keep.sum()))[comm.rank])
        starts, points = np.append(0, killed.starts[1:][keep]), self.points.compress(keep, axis=0)
        return Chain.from_rows(comm, starts, numbers[killed.targets], killed.rates, killed.exits[keep], points)

    def reversed(self, weights: Wide, exits: Wide) -> Chain:
        """On one process: the time reversal with respect to `weights`, with new exit rates."""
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
def _kill(
    starts: Ints,
    targets: Int32s,
    rates: tuple[Floats, Int32s],
    exits: tuple[Floats, Int32s],
    departures: Int32s,
    arrivals: Int32s,
) -> tuple[Ints, Int32s, Floats, Int32s]:
    """A jump stays if its source's label of departure is its target's label of arrival. Others are added to `exits`."""
    (m, e), (exit_m, exit_e) = rates, exits
    new_starts, new_targets = np.zeros(starts.size, np.int64), np.empty(targets.size, np.int32)
    new_m, new_e = np.empty(targets.size), np.empty(targets.size, np.int32)
    count = 0
    for i in range(departures.size):
        if departures[i] < 0:
            exit_m[i], exit_e[i] = 1.0, 0
        for k in range(starts[i], starts[i + 1] if departures[i] >= 0 else 0):
            if arrivals[targets[k]] == departures[i]:
                new_targets[count], new_m[count], new_e[count] = targets[k], m[k], e[k]
                count += 1
            else:
                exit_m[i], exit_e[i] = plus(exit_m[i], exit_e[i], m[k], e[k])
        new_starts[i + 1] = count
    return new_starts, new_targets[:count], new_m[:count], new_e[:count]

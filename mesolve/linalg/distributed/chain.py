"""A chain whose states are shared out among ranks: each holds the jumps that leave its own states."""

from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.distributed.rows import Block, Halo, Rows
from mesolve.linalg.wide import Wide


@dataclass(frozen=True, slots=True)
class Jumps:
    """A list of jumps, from this rank's `rows` to states given by their global numbers."""

    halo: Halo
    rows: Ints
    targets: Ints
    rates: Floats

    def by_source(self, target: int | None = None) -> Floats:
        """Each state's total rate, or its rate to one target."""
        chosen = slice(None) if target is None else self.targets == target
        return np.bincount(self.rows[chosen], self.rates[chosen], self.halo.size).astype(np.float64)

    def flux(self, occupation: Wide) -> Wide:
        return occupation[self.rows] * Wide.of(self.rates)

    def inflow(self, occupation: Wide) -> Wide:
        """The flux into each of this rank's states."""
        flux, route = self.flux(occupation), self.halo.route_to(self.targets)
        arrived = Wide(route.send(flux.mantissa), route.send(flux.exponent))
        return arrived.sum_by(route.send(self.targets) - self.halo.first, self.halo.size)


class SharedChain:
    """`out` has a row of rates for each source, and `into` one for each target. A removed jump has rate zero.

    The chain is edited in place, since a copy would not fit beside it. `points` places each state on a lattice.
    """

    def __init__(self, out: Rows, exits: Floats, points: Ints) -> None:
        self.out, self.into, self.exits, self.points = out, out.transposed(), exits, points
        self.halo, self.team, self.size = out.halo, out.halo.team, out.halo.size

    def add_jumps(self, rows: Ints, targets: Ints, rates: Floats) -> None:
        """From this rank's `rows`, which ascend, to global numbers."""
        halo, (starts, columns, values) = self.halo, self.out.inner
        own = (targets >= halo.first) & (targets < halo.first + halo.size)
        outer = zip(self.out.outer_entries(), (rows[~own], targets[~own], rates[~own]), strict=True)
        foreign = [np.concatenate(pair) for pair in outer]
        del self.out, self.into
        ends = starts[rows[own] + 1]
        starts = starts + np.searchsorted(rows[own], np.arange(starts.size)).astype(np.int32)
        columns, values = np.insert(columns, ends, targets[own] - halo.first), np.insert(values, ends, rates[own])
        inner = Block.of(Block(starts, columns, values).matrix(halo.size))
        self.out = Rows.of(self.team, halo.offsets, inner, *foreign)
        self.into, self.halo = self.out.transposed(), self.out.halo

    def after(self, states: Bools) -> Bools:
        """These states, and all that they lead to."""
        return self.out.reached_from(states)

    def before(self, states: Bools) -> Bools:
        """These states, and all that lead to them."""
        return self.into.reached_from(states)

    def rates_into(self, states: Bools) -> Floats:
        return self.out.times(states)

    def has_jumps(self) -> Bools:
        return self.rates_into(np.ones(self.size, np.bool_)) > 0

    def remove_jumps_into(self, states: Bools) -> Jumps:
        """Returns them, for the caller to count as exits or as leaks."""
        out, halo = self.out, self.halo
        inner = np.flatnonzero(states[out.inner.columns] & (out.inner.values > 0))
        outer = np.flatnonzero(halo.fetch(states)[out.outer.columns] & (out.outer.values > 0))
        removed = Jumps(
            halo,
            np.concatenate([out.inner.rows_of(inner), out.outer.rows_of(outer)]),
            np.concatenate([out.inner.columns[inner] + np.int64(halo.first), halo.ghosts[out.outer.columns[outer]]]),
            np.concatenate([out.inner.values[inner], out.outer.values[outer]]),
        )
        out.inner.values[inner] = out.outer.values[outer] = 0.0
        _clear_rows(self.into, states)
        return removed

    def set_aside(self, states: Bools) -> Jumps:
        """Cut these states off, so that no solve sees them. Returns the jumps into them from the others."""
        if self.team.count(states):
            into = self.into
            _clear_rows(self.out, states)
            into.inner.values[states[into.inner.columns]] = 0.0
            into.outer.values[into.halo.fetch(states)[into.outer.columns]] = 0.0
            self.exits[states] = 1.0
        return self.remove_jumps_into(states)


def _clear_rows(rows: Rows, states: Bools) -> None:
    for block in (rows.inner, rows.outer):
        block.values[np.repeat(states, np.diff(block.starts))] = 0.0

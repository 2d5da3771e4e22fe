"""A scheme with one free species, as rates along its count n, split into leading and next order.

A scheme declares no large parameter, and none is needed. Each propensity is written as a coefficient g(n) times
falling factorials c(c-1)...(c-m+1) of the counts. The leading rate has c^m in their place, and the next order is
-m(m-1)/(2c) of it. Any term of order 1/N inside g stays in the leading rate, which changes results by O(1/N) only.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.limits import MAX_COUNT
from mesolve.model.system import System
from mesolve.reference.wkb.one_species.jumps import JumpLaws
from mesolve.reference.wkb.scope import refuse_catastrophes

_DENSE_COUNTS = 1024
_SPARSE_OFFSETS = np.unique(np.round(np.geomspace(_DENSE_COUNTS, MAX_COUNT, 2000)))
_MOST_ZEROS = 16


class LeadingRates(NamedTuple):
    """The log of each leading rate, its derivative in n, and the next order as a share of it. A row a reaction."""

    log_rate: Floats
    log_slope: Floats
    correction: Floats


class Rates:
    """The reactions that move the count. `lowest` and `highest` bound the n at which no species is negative."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.species = int(system.conservation.free[0])
        self.name = system.species[self.species]
        self.start = int(system.start[self.species])
        self._slopes = system.conservation.slopes[0]
        self._offsets = system.start - self.start * self._slopes
        self._moving = np.flatnonzero(self._slopes)
        empty_at = -self._offsets[self._moving] / self._slopes[self._moving]
        rising = self._slopes[self._moving] > 0
        self.lowest = float(empty_at[rising].max()) + 0.0
        self.highest = float(empty_at[~rising].min(initial=math.inf))
        self._select_reactions(self.samples(1))
        self.spacing = self.jumps.spacing()
        self.orders: Ints = np.array([self._orders(r) for r in self.reactions])
        self._constants = self._constant_coefficients(self.samples(self.spacing))

    def _select_reactions(self, samples: Floats) -> None:
        system = self.system
        bursts = [draw for draw in system.draws if draw.law != "survivors" and draw.parameter > 0]
        moves = system.changes[:, self.species] != 0
        moves[[draw.reaction for draw in bursts]] = True
        fires = (system.propensities(self.states(samples)) != 0).any(axis=0)
        refuse_catastrophes(system, fires)
        self.reactions: list[int] = np.flatnonzero(moves & fires).tolist()
        if not self.reactions:
            raise SolveError(f"no reaction ever changes {self.name}, so there is nothing to approximate.")
        rows = [(self.reactions.index(draw.reaction), draw) for draw in bursts if draw.reaction in self.reactions]
        self.jumps = JumpLaws(system.changes[self.reactions, self.species], rows)

    def counts(self, n: NDArray[Any]) -> Floats:
        """Every species' count, with a row for each n."""
        return np.asarray(self._offsets + np.multiply.outer(n, self._slopes))

    def states(self, n: NDArray[Any]) -> Floats:
        """The same for whole n, free of rounding."""
        return np.round(self.counts(n), 6) if self._moving.size > 1 else self.counts(n)

    def samples(self, spacing: int) -> Floats:
        """Counts on the start's lattice: all near each bound and near any number in the scheme, and a spread."""
        offsets = np.concatenate([np.arange(_DENSE_COUNTS), _SPARSE_OFFSETS])
        numbers = self.system.constants[np.isfinite(self.system.constants)]
        named = (numbers[:, None] - self._offsets[self._moving]) / self._slopes[self._moving]
        near = np.add.outer(np.append(named, self.start), spacing * np.arange(-1, 2)).ravel()
        top = self.highest - offsets if math.isfinite(self.highest) else np.empty(0)
        return self.on_lattice(np.concatenate([self.lowest + offsets, top, near]), spacing)

    def on_lattice(self, n: Floats, spacing: int) -> Floats:
        """The distinct nearest counts that differ from the start by a multiple of `spacing`, within bounds."""
        n = self.start + spacing * np.unique(np.round((n - self.start) / spacing))
        return np.asarray(n[(n >= self.lowest - 1e-6) & (n <= min(self.highest + 1e-6, MAX_COUNT))])

    def exact(self, n: NDArray[Any]) -> Floats:
        """The true propensities at whole counts, with a row a reaction."""
        return np.ascontiguousarray(self.system.propensities(self.states(n)).T[self.reactions])

    def ends(self, n: NDArray[Any]) -> Bools:
        """Where the process stops: no reaction can fire, or a written `until` holds."""
        stuck: Bools = np.all(self.exact(n) == 0, axis=0)
        return stuck | self.system.ended(self.states(n)) if self.system.structure.document.until else stuck

    @property
    def mass_action(self) -> bool:
        """Whether every propensity is a constant times falling factorials, however it was written."""
        masked = self.system.reactants[self.reactions][:, self._moving] > self.orders[:, self._moving]
        return not (np.isnan(self._constants).any() or masked.any())

    def log_leading(self, n: Floats) -> Floats:
        logs = self._log_coefficients(n)
        counts = self.counts(n)
        for s in self._moving:
            orders = self.orders[:, s, None]
            logs += np.where(orders > 0, orders * np.log(np.maximum(counts[:, s], 0)), 0)
        return logs

    def expansion(self, n: Floats) -> LeadingRates:
        slope, correction = np.zeros((2, len(self.reactions), n.size))
        if np.isnan(self._constants).any():
            h = 1e-5 * np.minimum(n - self.lowest, self.highest - n)
            change = self._log_coefficients(n + h) - self._log_coefficients(n - h)
            slope += np.where(np.isfinite(change), change / ((n + h) - (n - h)), 0)
        counts = self.counts(n)
        for s in self._moving:
            orders = self.orders[:, s, None]
            slope += orders * self._slopes[s] / counts[:, s]
            correction -= orders * (orders - 1) / (2 * counts[:, s])
        return LeadingRates(self.log_leading(n), slope, correction)

    def drift(self, n: Floats) -> Floats:
        """dn/dt in the mean field."""
        return np.asarray(self.jumps.mean @ np.exp(self.log_leading(n)))

    def _log_coefficients(self, n: Floats) -> Floats:
        logs = np.repeat(self._constants[:, None], n.size, axis=1)
        for row in np.flatnonzero(np.isnan(self._constants)).tolist():
            logs[row] = self._log_coefficient(row, n)
        return logs

    def _log_coefficient(self, row: int, n: Floats) -> Floats:
        r, orders = self.reactions[row], self.orders[row]
        counts, needed = self.counts(n), self.system.reactants[r]
        if self.system.structure.mass_action[r]:
            # A species that never changes keeps its exact number of ways.
            fixed = [math.comb(int(c), m) for c, m in zip(self.system.start, needed - orders, strict=True)]
            scale = math.log(math.prod(fixed)) - sum(math.lgamma(m + 1) for m in orders)
            return np.asarray(np.log(np.maximum(self.system.evaluate(r, counts), 0)) + scale)
        # At a zero that is being divided out, the quotient is taken just beside it.
        at_zero = ((counts == np.round(counts)) & (counts < orders)).any(axis=1)
        counts = self.counts(np.where(at_zero, n * (1 + 1e-9) + 1e-9, n))
        values = self.system.evaluate(r, counts)
        for s in self._moving:
            for j in range(orders[s]):
                values /= counts[:, s] - j
        return np.asarray(np.log(np.maximum(values, 0)))

    def _orders(self, r: int) -> Ints:
        """For each species, m: the reactants, or how many of the counts 0, 1, ... are zeros of a free propensity."""
        if self.system.structure.mass_action[r]:
            return np.where(self._slopes != 0, self.system.reactants[r], 0)
        orders = np.zeros(self._slopes.size, np.int64)
        for s in self._moving:
            n = (np.arange(2 * _MOST_ZEROS) / 2 - self._offsets[s]) / self._slopes[s]
            whole, between = self.system.evaluate(r, self.counts(n)).reshape(-1, 2).T
            m = int(np.argmin(np.abs(whole) < 1e-12 * np.abs(between)))
            # Of two species that run out together, only the first takes the zeros.
            shared = orders[self.counts(n[:1])[0] == 0].any()
            orders[s] = m if m and between[m - 1] > 0 and not shared else 0
        return orders

    def _constant_coefficients(self, samples: Floats) -> Floats:
        """The log of each coefficient that is the same everywhere, and NaN for the others."""
        constants = np.full(len(self.reactions), math.nan)
        for row in range(constants.size):
            clear = (self.counts(samples) >= self.orders[row]).all(axis=1)
            logs = self._log_coefficient(row, samples[clear])
            if logs.size and np.ptp(logs) < 1e-13 * (1 + abs(logs[0])):
                constants[row] = logs[0]
        return constants

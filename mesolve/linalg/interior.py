"""Solves with M - shift on the interior: the states in which an excursion goes on. Results are zero elsewhere.

The shift is 0, or the slowest decay rate. A small one takes a few terms of the Neumann series. For any other, let x be
the positive left eigenvector. Scaled by x and transposed, M - shift is the generator of the time reversal, a chain
with no exits, which is eliminated without subtraction like any other.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from mesolve._kernels import Bools
from mesolve.linalg.chain import Chain
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import Factors, LinearSolver
from mesolve.linalg.wide import Wide

# A series ends where the next term is this share of the sum. A rare journey may take so many times the longest mean.
_NEGLIGIBLE, _SLOWER = 1e-12, 30.0


class Inverse(ABC):
    def __init__(self, chain: Chain, factors: Factors, interior: Bools, shift: Wide | None) -> None:
        self.chain, self._factors, self.shift = chain, factors, shift
        self.interior = Wide.indicator(chain.size, interior)

    @property
    def error(self) -> float:
        return self._factors.error

    @cached_property
    def stay(self) -> Wide:
        """The time from each state until it leaves the interior."""
        return self.right(self.interior, "stay")

    @abstractmethod
    def left(self, source: Wide, name: str) -> Wide: ...

    @abstractmethod
    def right(self, reward: Wide, name: str) -> Wide: ...

    @abstractmethod
    def excursion(self, origin: int) -> Wide:
        """Some multiple of the time spent in each state from this one, itself included."""


class SeriesInverse(Inverse):
    """It is of use only if the `contraction` is small."""

    def __init__(self, factors: RegenerativeFactors, interior: Bools, shift: Wide | None = None) -> None:
        super().__init__(factors.chain, factors.stopped, interior, shift)
        self._whole = factors
        self._stay = self._factors.right(self.interior, "stay") * self.interior if shift else None
        self.contraction = (
            self.chain.comm.max((self._stay * shift).to_float(), 0.0) if self._stay is not None and shift else 0.0
        )

    @cached_property
    def stay(self) -> Wide:
        if self._stay is None:
            return self.right(self.interior, "stay")
        return self._summed(self._stay, "stay", left=False)

    def left(self, source: Wide, name: str) -> Wide:
        return self._summed(self._factors.left(source * self.interior, name), name, left=True)

    def right(self, reward: Wide, name: str) -> Wide:
        return self._summed(self._factors.right(reward * self.interior, name) * self.interior, name, left=False)

    def excursion(self, origin: int) -> Wide:
        known, name = self._whole.states.tolist(), f"time from {origin}"
        if origin in known:
            return self._summed(self._whole.excursions[known.index(origin)], name, left=True)
        mark = Wide.indicator(self.chain.size, self.chain.halo.marks(origin))
        return self._summed(self._factors.left(mark, name), name, left=True)

    def _summed(self, first: Wide, name: str, *, left: bool) -> Wide:
        solve, total, term, share = self._factors.left if left else self._factors.right, first, first, 1.0
        while self.shift and share * _SLOWER * self.contraction > _NEGLIGIBLE:
            term = solve(term * self.interior * self.shift, f"{name}, shifted") * self.interior
            total = total + term
            share = self.chain.comm.max((term / total).to_float(), 0.0)
        return total


class ReversedInverse(Inverse):
    """`law` is the eigenvector, and the interior must lie where it is positive."""

    def __init__(
        self, chain: Chain, interior: Bools, shift: Wide, law: Wide, solver: LinearSolver, tolerance: float
    ) -> None:
        living, halo = chain.killed(law.mantissa > 0), chain.halo
        sources, targets = living.sources(), living.global_targets()
        flows, route = living.rates * law[sources], halo.route_to(targets)
        rows, before = route.send(targets) - halo.first, route.send(sources + halo.first)
        rates, order = Wide(route.send(flows.mantissa), route.send(flows.exponent)) / law[rows], np.argsort(rows)
        starts, none = np.append(0, np.cumsum(np.bincount(rows, minlength=chain.size))), Wide.zeros(chain.size)
        reversal = Chain.from_rows(chain.comm, starts, before[order], rates[order], none, chain.points)
        super().__init__(chain, solver.factorise(reversal, interior, None, tolerance), interior, shift)
        self._law, self._inverse_law = law * self.interior, self.interior / law

    def left(self, source: Wide, name: str) -> Wide:
        return self._factors.right(source * self._inverse_law, f"{name}, reversed") * self._law

    def right(self, reward: Wide, name: str) -> Wide:
        return self._factors.left(reward * self._law, f"{name}, reversed") * self._inverse_law

    def excursion(self, origin: int) -> Wide:
        mark = Wide.indicator(self.chain.size, self.chain.halo.marks(origin))
        return mark + self.left(self.chain.inflow(mark, self.interior.mantissa > 0), f"time from {origin}")

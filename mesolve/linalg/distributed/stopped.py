"""Left and right solves with a shared chain from which every state soon exits."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats
from mesolve.linalg.distributed.aggregation import lumpings
from mesolve.linalg.distributed.chain import SharedChain
from mesolve.linalg.distributed.equations import Equations, total_rates
from mesolve.linalg.distributed.refinement import Effort, Refiner
from mesolve.linalg.wide import Wide

Side = Literal["left", "right"]

_WEIGHT_TOLERANCE = 1e-4
# In the search for a trap, paths are cut short after about this many jumps. A trap is visited this often by each.
_LONGEST_PATH, _TRAP_VISITS = 1e11, 100.0


class TrapError(SolveError):
    """Paths linger near the state with the global number `state` for too long for doubles. It needs a pin."""

    def __init__(self, state: int) -> None:
        super().__init__('the scheme has too many long-lived modes for the iterative method. Use method="direct".')
        self.state = state


class Guesses:
    """Solutions by name, so that each cut starts from the one before. `carry` brings those to the present states."""

    def __init__(self, earlier: dict[str, Wide] | None = None, carry: Callable[[Wide], Wide] | None = None) -> None:
        self.latest: dict[str, Wide] = {}
        self._earlier, self._carry = earlier or {}, carry

    def take(self, name: str) -> Wide | None:
        if name in self.latest:
            return self.latest[name]
        return self._carry(self._earlier.pop(name)) if self._carry and name in self._earlier else None


class Stopped:
    """`left` is x with x M = source, and `right` is x with M x = source. Sources are zero outside the `members`.

    `error` is the largest relative error of any solve at the default `tolerance`, and `condition` bounds
    (x d) M^-1 / x for the latest solution x and the total rates d. Only one side's matrices are held at a time.
    """

    def __init__(self, chain: SharedChain, members: Bools, tolerance: float, guesses: Guesses, effort: Effort) -> None:
        self.chain, self.members, self.tolerance = chain, members, tolerance
        self.totals, self._remainders = total_rates(chain.out, chain.exits)
        self.error, self.condition = 0.0, math.inf
        self._guesses, self._effort = guesses, effort
        self._refiner: Refiner | None = None
        self._occupation: Wide | None = None
        self._has_no_trap = False

    def release(self) -> None:
        if self._refiner is not None:
            self._refiner.release()
            self._refiner = None

    def weigh_by(self, occupation: Wide) -> None:
        """Offer an accurate left solution. Right solves need one that is positive on all members, to lump by."""
        if not self.chain.team.count(self.members & (occupation.mantissa == 0)):
            self._occupation = occupation

    def solve(self, side: Side, source: Wide, name: str, tolerance: float | None = None) -> Wide:
        """The solve starts from the last solution of the same `name`."""
        if not self.chain.team.count(source.mantissa > 0):
            return source
        refiner = self._refiner_for(side)
        x, error, self.condition = refiner.solve(
            source, self._estimate(side, source, name), tolerance or self.tolerance
        )
        self.error = self.error if tolerance else max(self.error, error)
        self._guesses.latest[name] = x
        return x

    def rough(self, side: Side, source: Wide, name: str) -> Wide:
        """The orders of magnitude only."""
        if not self.chain.team.count(source.mantissa > 0):
            return source
        x = self._guesses.latest[name] = self._refiner_for(side).rough(source, self._estimate(side, source, name))
        return x

    def _refiner_for(self, side: Side) -> Refiner:
        chain = self.chain
        rates = chain.into if side == "left" else chain.out
        if self._refiner is None or self._refiner.equations.rates is not rates:
            weights = 0.0 if side == "left" else self._weights()
            self.release()
            equations = Equations(rates, self.totals, self._remainders)
            self._refiner = Refiner(equations, lumpings(rates, chain.points), weights, self._effort, self._find_trap)
        return self._refiner

    def _find_trap(self) -> None:
        """Start a path in every state, and see whether they pile up somewhere."""
        if self._has_no_trap:
            return
        chain, team, starts = self.chain, self.chain.team, Wide.indicator(self.chain.size, self.members)
        equations = Equations(chain.into, self.totals * (1 + 1 / _LONGEST_PATH), self._remainders)
        refiner = Refiner(equations, lumpings(chain.into, chain.points), 0.0, self._effort)
        visits = refiner.rough(starts, starts / Wide.of(self.totals)).to_float() * self.totals
        if team.largest(visits) > _TRAP_VISITS * chain.halo.total:
            raise TrapError(team.where_largest(visits))
        self._has_no_trap = True

    def _weights(self) -> Floats:
        if self._occupation is None:
            everywhere = Wide.indicator(self.chain.size, self.members)
            self._occupation = self.solve("left", everywhere, "weights", _WEIGHT_TOLERANCE)
        return math.log(10) * self._occupation.log10()

    def _estimate(self, side: Side, source: Wide, name: str) -> Wide:
        """Positive wherever the solution is: the guess where there is one, and elsewhere a neighbour's value."""
        guess, size = self._guesses.take(name), self.chain.size
        spreading = self.chain.out if side == "left" else self.chain.into
        preferred = np.full(size, -np.inf) if guess is None else guess.log10()
        logs = spreading.flooded(source.log10() - np.log10(self.totals), preferred)
        is_new = (logs > -np.inf) & (preferred == -np.inf)
        estimate = Wide.zeros(size) if guess is None else guess * Wide.indicator(size, logs > -np.inf)
        estimate[is_new] = Wide.from_log10(logs[is_new])
        return estimate

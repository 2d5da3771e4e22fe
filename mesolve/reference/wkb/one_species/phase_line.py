"""The phase line of the mean field dn/dt = F(n): every fixed point in order, and the trajectory between two of them.

A runaway from n0 reaches infinity at the doomsday time, the integral of dn / F from n0 on. Rates are held as
logarithms, so that F has a sign even where they overflow.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.reference.wkb.one_species.boundaries import rough_rates
from mesolve.reference.wkb.one_species.rates import Rates

_MOST_POINTS = 50
_OFFSETS = np.concatenate([[0], np.geomspace(1e-6, 1, 60, endpoint=False), np.geomspace(1, MAX_COUNT, 6000)])
# A drift below this share of the gross rates is rounding error.
_BALANCED = 1e-13
_HUGE = 1e300
_MOST_EVALUATIONS = 100_000


@dataclass(frozen=True, slots=True)
class Equilibrium:
    count: float
    stable: bool


class PhaseLine:
    """`points` holds each zero at which the drift changes sign, in order, so stable and unstable ones alternate."""

    def __init__(self, rates: Rates) -> None:
        self._rates = rates
        offsets = _OFFSETS[: np.searchsorted(_OFFSETS, (rates.highest - rates.lowest) / 2) + 1]
        top = rates.highest - offsets if math.isfinite(rates.highest) else np.empty(0)
        grid = np.unique(np.concatenate([rates.lowest + offsets, top]))
        grid = grid[(grid >= rates.lowest) & (grid <= rates.highest)]
        balance = self._balance(grid)
        clear = np.abs(balance) > _BALANCED
        grid, rising = grid[clear], balance[clear] > 0
        crossings = np.flatnonzero(rising[1:] != rising[:-1])
        if crossings.size > _MOST_POINTS:
            raise rough_rates(rates)
        self.points = [Equilibrium(self._zero(grid[k], grid[k + 1]), bool(rising[k])) for k in crossings]
        at_start = float(self._balance(np.array([float(rates.start)]))[0])
        self.heading = 0 if not abs(at_start) > _BALANCED else 1 if at_start > 0 else -1

    def _balance(self, n: Floats) -> Floats:
        """The drift over the largest rate, which cannot overflow."""
        logs = self._rates.log_leading(n)
        return np.asarray(self._rates.jumps.mean @ np.exp(logs - logs.max(axis=0)))

    def _zero(self, low: float, high: float) -> float:
        return float(brentq(lambda n: self._balance(np.array([n]))[0], low, high, xtol=1e-22, rtol=1e-15, maxiter=300))

    @property
    def destination(self) -> float:
        """Where the trajectory from the start leads."""
        rates, counts = self._rates, [point.count for point in self.points]
        if self.heading > 0:
            return min((count for count in counts if count >= rates.start), default=rates.highest)
        if self.heading < 0:
            return max((count for count in counts if count <= rates.start), default=rates.lowest)
        return min(counts, key=lambda count: abs(count - rates.start), default=float(rates.start))

    def doomsday_time(self) -> float:
        """When the trajectory reaches infinity: the integral of dn/F. It is inf if that never happens."""
        if math.isfinite(self.destination):
            return math.inf
        start = self._rates.start
        counts = start + np.geomspace(1e-3, 1e100, 400)
        drift = self._rates.drift(counts)
        last = int(np.argmin(np.append((drift > 0) & (drift < _HUGE), False))) - 1
        if last < 1 or (last < counts.size - 1 and drift[last + 1] <= 0):
            return math.inf
        # Beyond the last count, F is taken to be n log(n)^power, whose integral converges for a power above 1.
        logs, waits = np.log1p(counts[last - 1 : last + 1]), (counts / drift)[last - 1 : last + 1]
        power = math.log(waits[0] / waits[1]) / math.log(logs[1] / logs[0])
        if power < 1.01:
            return math.inf

        def wait(log_distance: float) -> float:
            distance = math.exp(log_distance)
            return distance / float(self._rates.drift(np.array([start + distance]))[0])

        limits = (-50, math.log(counts[last] - start))
        breaks = [x for x in range(-20, 60, 10) if x < limits[1]]
        body = quad(wait, *limits, epsabs=0, epsrel=1e-12, limit=200, points=breaks, full_output=True)[0]
        return float(body + waits[1] * logs[1] / (power - 1))

    def trajectory(self, times: Floats, doomsday: float) -> Floats:
        """n at each time: inf from doomsday on, and once it has left the range of numbers."""
        if not self.heading or math.isclose(self.destination, self._rates.start, rel_tol=1e-11, abs_tol=1e-20):
            return np.full(times.size, float(self._rates.start))
        wanted, order = np.unique(times, return_inverse=True)
        counts = np.where(wanted > 0, self.destination, self._rates.start)
        pending = np.flatnonzero((wanted > 0) & (wanted < doomsday))
        if pending.size:
            reached = self._integrate(wanted[pending])
            counts[pending[: reached.size]] = reached
        return np.asarray(counts[order])

    def _integrate(self, times: Floats) -> Floats:
        """n at the rising times, until it is at its destination to rounding. Follows log n, in the start's own time."""
        rates, destination = self._rates, self.destination
        low, high = sorted((rates.start, destination))
        shift = 0.0 if rates.start else min(1.0, destination)
        pace = abs(float(rates.drift(np.array([float(rates.start)]))[0])) / (rates.start + shift)
        evaluations = itertools.count()

        def growth(_: float, log_count: Floats) -> Floats:
            if next(evaluations) > _MOST_EVALUATIONS:
                raise SolveError("the mean-field equation is too stiff to follow that far. Ask for earlier times.")
            n = np.clip(np.exp(log_count) - shift, low, min(high, _HUGE))
            return np.clip(np.nan_to_num(rates.drift(n) / (n + shift) / pace), -_HUGE, _HUGE)

        def remaining(time: float, log_count: Floats) -> float:
            gap = self.heading * (np.log(np.clip(destination + shift, 1 / _HUGE, _HUGE)) - log_count[0]) - 1e-12
            # An explosion is over once it takes less time than rounding can show.
            return float(min(gap, 1e13 - time * abs(growth(time, log_count)[0])))

        remaining.terminal = True  # type: ignore[attr-defined]
        scaled, order = np.unique(np.minimum(times * pace, 1e100), return_inverse=True)
        first, options = [math.log(rates.start + shift)], {"rtol": 1e-13, "atol": 1e-14, "events": remaining}
        result = solve_ivp(growth, (0, scaled[-1]), first, "DOP853", scaled, **options)
        if not result.success:
            raise SolveError(f"the mean-field equation could not be integrated: {result.message}")
        return np.asarray(np.clip(np.exp(np.ravel(result.y)) - shift, low, high)[order[order < len(result.t)]])

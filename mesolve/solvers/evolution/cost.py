"""Forecast the work each time that it has doubled, and refuse what is over the limit.

Work is counted in the steppers' modelled seconds, so that a busy machine refuses nothing more. While the law travels,
work grows as a power of the distance, and the mean field says how far it has to go. Otherwise it grows with the time,
until stiff steps take over. Nothing is refused while the pace improves.
"""

import math

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._time_limit import RAISE_THE_LIMIT, duration_text
from mesolve.linalg.propagation.resolvent import resolvent_seconds
from mesolve.solvers.evolution.projection import AdaptiveProjection
from mesolve.solvers.evolution.recorder import moments

# About as many factorisations and solves as stiff steps need to reach any time.
_FACTORISATIONS, _SOLVES = 30, 1200


class CostForecast:
    def __init__(self, projection: AdaptiveProjection, limit: float) -> None:
        self._projection, self._limit, self.text = projection, limit, ""
        self._spent, self._time, self._mean = min(0.25, limit / 8), 0.0, np.empty(0)

    def review(self, spent: float, now: float) -> None:
        if spent < min(2 * self._spent, self._limit):
            return
        projection, leaks = self._projection, self._projection.leak_estimate
        start, end, total = projection.builder.system.start, leaks.span[1], spent
        mean, variance = moments(projection.values[: start.size], projection.law)
        if self._mean.size and now > self._time > 0:
            growth = math.log(spent / self._spent)
            ahead = np.fmax.reduce(np.abs(leaks.path(mean, now) - start), axis=0)
            done, before = np.abs(mean - start), np.abs(self._mean - start)
            moving = (done > before + np.sqrt(variance) + 1) & (before > 0) & (ahead > done)
            if moving.any():
                # The states grow as the root of the distance in each free species, and stiff steps save a little.
                most = 0.7 + projection.builder.free.size / 2
                power = np.minimum(growth / np.log(done[moving] / before[moving]), most)
                total = spent * float(((ahead[moving] / done[moving]) ** power).max())
            elif math.log(now / self._time) < 1.2 * growth and (total := spent * end / now) > spent + 10:
                factorising, solving = resolvent_seconds(projection.window.generator, held=1)
                total = min(total, spent + _FACTORISATIONS * factorising + _SOLVES * solving)
        self._spent, self._time, self._mean = spent, now, mean
        self.text = f", about {duration_text(total)} in all" if total > spent else ""
        if total >= self._limit:
            raise TooLargeError(
                f"reaching t={projection.horizon:g} would take {'about' if total > spent else 'over'} "
                f"{duration_text(total)}, on {projection.window.size:,} states by t={now:.3g}, and the limit is "
                f"{duration_text(self._limit)}. {leaks.advice} {RAISE_THE_LIMIT}"
            )

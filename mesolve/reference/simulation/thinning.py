"""The next event when rates depend on the time, by thinning (Lewis and Shedler).

Over a window in which the total rate is provably at most B, candidates arrive at rate B, and each is accepted with
chance (total rate)/B. This is exact for any window, whose length is tuned only to waste few candidates.
"""

import math

import numpy as np

from mesolve._kernels import Bools, Floats, inlined
from mesolve.model.intervals import bounds
from mesolve.model.program import propensity
from mesolve.reference.simulation.jumps import chosen, sum_rates
from mesolve.reference.simulation.tables import GOING, STALLED, STOPPED, TIME, WINDOW, Rules, Walker
from mesolve.reference.simulation.variates import exponential, uniform

# A run with no event up to this time has none at all.
_FOREVER = 1e100
# Room for mathematical functions that are not monotone in their last digit.
_MARGIN = 1.0 + 1e-12
# Where a rate might be negative, windows are this much shorter, so that a negative stretch is not stepped over.
_SUSPICION = 1e3
MAX_IDLE_STEPS = 30_000_000


@inlined
def _ways(rules: Rules, counts: Floats, r: int) -> float:
    """What multiplies reaction r's rate expression in its propensity."""
    ways = 1.0
    for s in range(counts.size):
        needed = rules.network.reactants[r, s]
        if counts[s] < needed:
            return 0.0
        for j in range(needed if rules.network.mass_action[r] else 0):
            ways = ways * (counts[s] - j) / (j + 1)
    return ways


@inlined
def _envelope(rules: Rules, timed: Bools, walker: Walker, first: float, last: float) -> tuple[float, float]:
    """A bound on the total rate between the two times, and a measure of its slack, also as a rate."""
    bound, slack = 0.0, 0.0
    for r in range(rules.constants.size):
        if not timed[r]:
            bound += propensity(rules.network, r, walker.counts, first, walker.stack)
            continue
        ways = _ways(rules, walker.counts, r)
        if ways > 0.0:
            low, high = bounds(rules.network.program, r, walker.counts, first, last, walker.stack)
            bound += ways * max(high, 0.0)
            slack += ways * (high - low + _SUSPICION * max(-low, 0.0))
    return bound * _MARGIN, slack


@inlined
def next_thinned_event(rules: Rules, timed: Bools, walker: Walker, horizon: float) -> tuple[int, int]:
    """Move the clock to the next event and return its reaction, or to the horizon and return -1; status first.

    The walker must hold the rates at the current time, and is kept so.
    """
    clock, cumulative = walker.clock, walker.cumulative
    end = horizon if horizon < math.inf else _FOREVER
    for _ in range(MAX_IDLE_STEPS):
        now = clock[TIME]
        if walker.stop[0]:
            return STOPPED, -1
        if now >= end:
            clock[TIME] = horizon
            return GOING, -1
        tick = np.nextafter(now, math.inf)
        last = min(max(now + clock[WINDOW], tick), end)
        bound, slack = _envelope(rules, timed, walker, now, last)
        waste = slack * (last - now)
        if not waste <= 1.0:
            if last > tick:
                clock[WINDOW] = (last - now) / 4.0
                continue
            # No number lies inside this window, so the rate at its start is the rate throughout.
            bound = cumulative[-1]
        elif bound == 0.0 and horizon == math.inf and _envelope(rules, timed, walker, now, end)[1] == 0.0:
            clock[TIME] = end
            continue
        candidate = now + exponential(walker.stream) / bound
        clock[TIME] = min(candidate, last) if waste <= 1.0 or candidate >= last else now
        status = sum_rates(rules, walker, clock[TIME])
        if status:
            return status, -1
        if candidate < last:
            target = uniform(walker.stream) * bound
            if target < cumulative[-1]:
                return GOING, chosen(cumulative, target)
        elif waste < 0.25 and last < end:
            clock[WINDOW] = 2.0 * (last - now)
    return STALLED, -1

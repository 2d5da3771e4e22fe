"""The chance of reaching the target from each state, and the mean and variance of the time it takes.

With M the negated generator on the states that can still reach the target, and h the rates into it,
the hit probability is Q = M^-1 h, and E[T^k; hit] = k! M^-k Q.
"""

import numpy as np
import xarray as xr

from mesolve._errors import SchemeError
from mesolve.linalg.chain import Chain, Factors
from mesolve.linalg.wide import Wide
from mesolve.model.scheme import Scheme, with_until
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.methods import solve_by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Options
from mesolve.space.enumeration import Space
from mesolve.space.request import Answer, Guide

# Below this share of the second moment, the variance is not taken as a difference.
_NARROW = 0.05


def first_passage(
    scheme: Scheme,
    *,
    until: str | None = None,
    rtol: float = DEFAULT_RTOL,
    cover: Counts | None = None,
    bounds: Counts | None = None,
    engine: str = "auto",
    method: str = "auto",
    max_states: int | None = None,
    layout: str = "grid",
) -> xr.Dataset:
    """By start state: `hit_probability`, and given a hit the `mean_time` and `time_variance`.

    The result holds the states that the scheme's start can reach, and with `cover` every count up to
    it. The options are those of `quasi_stationary`.
    """
    options = Options(rtol, cover, bounds, engine, method, max_states, layout)
    return first_passage_solution(with_until(scheme, until), options).to_dataset(layout)


def first_passage_solution(scheme: Scheme, options: Options) -> Solution:
    if options.relaxation:
        raise SchemeError("first_passage has no relaxation time. Use quasi_stationary or stationary.")
    return solve_by_method(scheme, "first_passage", options, lambda job: job.run(_answer))


def _answer(job: Job, space: Space) -> Answer:
    size, runaway = space.size, job.truncation.runaway
    doomed = space.never_ending()
    live = ~doomed & ~space.ended
    hits = (space.chain.exits + space.chain.rates_into(space.ended))[live]
    misses = space.chain.rates_into(doomed)[live]
    # A runaway that crosses the cut is gone; any other population would come back.
    escapes = space.leaks[live] if runaway else Wide.zeros(len(hits))
    chain = space.chain.restricted(live).with_exits(hits + misses + escapes)
    factors = job.pinned(space, live, chain)
    is_certain = not (misses.mantissa.any() or escapes.mantissa.any())
    chance = Wide.indicator(chain.size, slice(None)) if is_certain else _at_most_one(factors.right(hits))
    timed = factors.right(chance)
    by_state = {
        "hit_probability": chance.scattered(size, live) + Wide.indicator(size, space.ended),
        "mean_time": (timed / chance).scattered(size, live),
        "time_variance": _variance(chain, factors, hits, chance, timed).scattered(size, live),
    }

    def guide() -> Guide:
        seeds = job.truncation.request.covered_starts
        rows = np.append(np.empty(0, np.int64) if seeds is None else space.rows_of(seeds), space.start)
        starts = Wide.indicator(size, rows[rows >= 0])
        if space.ended[space.start]:
            starts = starts + space.chain.inflow(Wide.indicator(size, space.start)).normalised()
        return Guide(live, factors, [hits, misses, escapes], starts[live] / chance, True, chance=chance, timed=timed)

    return Answer(by_state, np.ones(size, np.bool_), guide, tails=by_state["hit_probability"] if runaway else None)


def _at_most_one(chance: Wide) -> Wide:
    chance[chance.to_float() > 1] = Wide.of(1.0)
    return chance


def _variance(chain: Chain, factors: Factors, hits: Wide, chance: Wide, timed: Wide) -> Wide:
    """The second moment minus the squared mean; or, where that would cancel, a sum of squared changes of the mean."""
    mean, second = timed / chance, factors.right(timed) / chance * Wide.of(2.0)
    share = 1 - (mean * mean / second).to_float()
    variance, narrow = second * Wide.of(np.maximum(share, 0.0)), share < _NARROW
    if narrow.any():
        sources = chain.sources()
        here, there = mean[sources], mean[chain.targets]
        change = (here + there) * Wide.of(
            np.abs((here / (here + there)).to_float() - (there / (here + there)).to_float())
        )
        squares = (chain.rates * chance[chain.targets] * change * change).sum_by(sources, chain.size)
        variance[narrow] = (factors.right(squares + hits * mean * mean) / chance)[narrow]
    return variance

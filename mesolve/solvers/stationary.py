"""The stationary distribution.

Within a closed class, the law is proportional to the time spent in each state between two visits to
one of them. Each class is weighted by the chance of ending up there from the start.
"""

import numpy as np
import xarray as xr

from mesolve.linalg.relaxation import Relaxation
from mesolve.linalg.wide import Wide
from mesolve.model.scheme import Scheme
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job, moments
from mesolve.solvers.methods import solve_by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Options
from mesolve.space.enumeration import Space
from mesolve.space.request import Answer, Guide

_MOST_ROUTES = 8


def stationary(
    scheme: Scheme,
    *,
    rtol: float = DEFAULT_RTOL,
    cover: Counts | None = None,
    bounds: Counts | None = None,
    engine: str = "auto",
    method: str = "auto",
    max_states: int | None = None,
    layout: str = "grid",
    relaxation: bool = False,
) -> xr.Dataset:
    """The long-run law from the start state: `probability`, `mean_count` and `variance`.

    The scheme's `until` plays no part. The options are those of `quasi_stationary`. Raises `SolveError`
    if the population can grow without limit.
    """
    options = Options(rtol, cover, bounds, engine, method, max_states, layout, relaxation)
    return stationary_solution(scheme, options).to_dataset(layout)


def stationary_solution(scheme: Scheme, options: Options) -> Solution:
    return solve_by_method(scheme, "stationary", options, _direct)


def _direct(job: Job) -> Solution:
    job.refuse_runaway("stationary law")
    return job.run(_answer)


def _answer(job: Job, space: Space) -> Answer:
    classes, size = space.classes, space.size
    closed = classes.closed()
    anchors = np.empty(classes.count, np.int64)
    anchors[classes.labels] = np.arange(size)
    pins = job.truncation.policy.pins(space)
    anchors[classes.labels[pins]] = pins
    anchors = anchors[closed]
    chain = space.chain.stopped_at(anchors)
    # An anchor that nothing leaves has no excursion; any holding time will do for it.
    chain.exits[anchors[np.diff(space.chain.starts)[anchors] == 0]] = Wide.of(1.0)
    everywhere = np.ones(size, np.bool_)
    factors = job.pinned(space, everywhere, chain)
    law = factors.left(Wide.indicator(size, anchors))
    start = Wide.indicator(size, space.start)
    if anchors.size > 1:
        law = law / law.sum_by(classes.labels, classes.count)[classes.labels]
        weights = space.chain.inflow(factors.left(start))[anchors]
        law = law * weights.scattered(classes.count, closed)[classes.labels]
    law = law.normalised()

    def guide() -> Guide:
        goals = [space.chain.rates_into(anchors[k : k + 1]) for k in range(min(anchors.size, _MOST_ROUTES))]
        return Guide(everywhere, factors, goals, start, starts_matter=anchors.size > 1, law=law)

    answer = Answer({"probability": law}, everywhere, guide, tails=law, by_species=moments(space, law))
    if job.options.relaxation:
        relaxation = Relaxation(job.engine, job.factorise, job.options.rtol)
        answer.scalars["relaxation_time"] = relaxation.of_stationary(space.chain, classes)
        answer.error = relaxation.error
    return answer

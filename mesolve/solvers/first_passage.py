"""The public `first_passage`."""

import xarray as xr

from mesolve._errors import SchemeError
from mesolve.model.scheme import Scheme, with_until
from mesolve.problems.first_passage import FirstPassageProblem
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.methods import by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Names, Options
from mesolve.solvers.reduction import passage_without_idle_species
from mesolve.solvers.variants import variant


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
    digits: int | None = None,
    sensitivity: Names | None = None,
) -> xr.Dataset:
    """By start state: `hit_probability`, and given a hit the `mean_time` and `time_variance`.

    The result holds the states that the scheme's start can reach, and with `cover` every count up to
    it. The options are those of `quasi_stationary`.
    """
    options = Options(rtol, cover, bounds, engine, method, max_states, layout, digits=digits, sensitivity=sensitivity)
    return first_passage_solution(with_until(scheme, until), options).to_dataset(layout)


def first_passage_solution(scheme: Scheme, options: Options) -> Solution:
    if options.relaxation:
        raise SchemeError("first_passage has no relaxation time. Use quasi_stationary or stationary.")
    return by_method(scheme, "first_passage", options, lambda method: solve_first_passage(Job(scheme, method)))


def solve_first_passage(job: Job) -> Solution:
    kind, arguments = variant(job, FirstPassageProblem)
    return passage_without_idle_species(job, kind, **arguments)

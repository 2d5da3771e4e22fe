"""The public `stationary`."""

import xarray as xr

from mesolve.model.scheme import Scheme
from mesolve.problems.stationary import StationaryProblem
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.methods import by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Names, Options
from mesolve.solvers.reduction import law_without_idle_species
from mesolve.solvers.variants import variant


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
    digits: int | None = None,
    sensitivity: Names | None = None,
    period: float | str | None = None,
) -> xr.Dataset:
    """The long-run law from the start state: `probability`, `mean_count` and `variance`.

    The scheme's `until` plays no part. The options are those of `quasi_stationary`. Raises `SolveError`
    if the population can grow without limit.
    """
    options = Options(
        rtol,
        cover,
        bounds,
        engine,
        method,
        max_states,
        layout,
        relaxation,
        digits=digits,
        sensitivity=sensitivity,
        period=period,
    )
    return stationary_solution(scheme, options).to_dataset(layout)


def stationary_solution(scheme: Scheme, options: Options) -> Solution:
    return by_method(scheme, "stationary", options, lambda method: solve_stationary(Job(scheme, method)))


def solve_stationary(job: Job) -> Solution:
    if job.options.period is not None:
        from mesolve.solvers.periodic import periodic_law

        return periodic_law(job, StationaryProblem)
    kind, arguments = variant(job, StationaryProblem)
    return law_without_idle_species(job, kind, **arguments)

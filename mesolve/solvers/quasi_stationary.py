"""The public `quasi_stationary`."""

import xarray as xr

from mesolve.model.scheme import Scheme, with_until
from mesolve.problems.quasi_stationary import QuasiStationaryProblem
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.methods import by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Names, Options
from mesolve.solvers.reduction import law_without_idle_species
from mesolve.solvers.variants import variant


def quasi_stationary(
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
    relaxation: bool = False,
    digits: int | None = None,
    sensitivity: Names | None = None,
    period: float | str | None = None,
) -> xr.Dataset:
    """The law given long survival (`probability`, `mean_count`, `variance`), and `mte`, 1 / its decay rate.

    until       the states that end the process, in place of the scheme's own `until`
    rtol        the relative accuracy of every number returned, truncation included
    cover       counts, by species, up to which values must be held however small they are
    bounds      reflecting walls, by species; the finite chain is then the model
    engine      "petsc" for SLEPc, "scipy" for ARPACK, or "auto"
    method      "direct" (elimination), "iterative" (PETSc), or "auto"
    max_states  the largest state space to attempt
    layout      "grid" for a dimension per free species, or "states" for one list of states
    relaxation  also find `relaxation_time`, 1 / the next decay rate
    digits      up to 1000: each value gains a twin, such as `mte_digits`, with so many digits as decimal text
    sensitivity parameters by name; adds d ln(value) / d ln(parameter), as `mte_sensitivity` and so on
    period      for rates that repeat in t; the law and its moments are then over `time`, at 32 phases

    Raises `SolveError` if extinction is not certain, or if the law or the MTE cannot meet `rtol`. Any other value
    that cannot is NaN, or inf if it was shown to be infinite, and `attrs["notes"]` says why.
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
    return quasi_stationary_solution(with_until(scheme, until), options).to_dataset(layout)


def quasi_stationary_solution(scheme: Scheme, options: Options) -> Solution:
    return by_method(scheme, "quasi_stationary", options, lambda method: solve_quasi_stationary(Job(scheme, method)))


def solve_quasi_stationary(job: Job) -> Solution:
    if job.options.period is not None:
        from mesolve.solvers.periodic import periodic_law

        return periodic_law(job, QuasiStationaryProblem)
    kind, arguments = variant(job, QuasiStationaryProblem)
    return law_without_idle_species(job, kind, **arguments)

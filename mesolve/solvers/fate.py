"""Find a scheme's long-run fate, and solve for whatever describes it."""

import numpy as np
import xarray as xr

from mesolve._errors import NoQsdError, NotConvergedError
from mesolve.model.scheme import Scheme, with_until
from mesolve.model.system import System
from mesolve.results.solution import Solution
from mesolve.solvers.first_passage import solve_first_passage
from mesolve.solvers.hints import add_hints
from mesolve.solvers.job import Job
from mesolve.solvers.methods import by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Names, Options
from mesolve.solvers.quasi_stationary import solve_quasi_stationary
from mesolve.solvers.reduction import reduction_of
from mesolve.solvers.stationary import solve_stationary


def solve(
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
) -> xr.Dataset:
    """The result that the scheme's fate calls for. `attrs["fate"]` says which:

    "persistence"  the process never ends: `stationary`
    "extinction"   it ends for certain: `quasi_stationary`, or with no isolated QSD `first_passage`
    "runaway"      the population can grow without limit: `first_passage`
    "mixed"        it may end, or may settle somewhere else for good: `first_passage`

    The options are those of `quasi_stationary`.
    """
    options = Options(
        rtol, cover, bounds, engine, method, max_states, layout, relaxation, digits=digits, sensitivity=sensitivity
    )
    solution = fate_solution(with_until(scheme, until), options)
    add_hints(solution)
    return solution.to_dataset(layout)


def fate_solution(scheme: Scheme, options: Options) -> Solution:
    return by_method(scheme, "solve", options, lambda method: _solve(Job(scheme, method)))


def can_end(system: System) -> bool:
    """Without an `until`, an empty system has ended only if nothing can refill it."""
    return system.structure.document.until is not None or not system.refills


def _solve(job: Job) -> Solution:
    fate, why = _fate(job), ""
    if fate == "persistence":
        solution = solve_stationary(job)
    elif fate == "extinction":
        try:
            solution = solve_quasi_stationary(job)
        except (NoQsdError, NotConvergedError):
            why = "No isolated quasi-stationary law was found, so these are the values from each start state."
    if why or fate in ("runaway", "mixed"):
        solution = solve_first_passage(job)
    if why:
        solution.note(why)
        lost = job.method.comm.bcast(1 - solution.by_state.get("hit_probability", np.ones(1)).min())
        fate = "runaway" if lost > 10 * job.options.rtol else fate
    solution.details["fate"] = fate
    return solution


def _fate(job: Job) -> str:
    """With no `until`, a counter's growth is no runaway; but one that stops is part of how the process ends."""
    absorbing = can_end(job.system)
    if job.system.structure.document.until is not None:
        reduction = reduction_of(job, absorbing=True)
        return _fate_of(job, reduction.system if reduction else job.system, absorbing)
    if (fate := _fate_of(job, job.system, absorbing)) == "runaway" and (
        reduction := reduction_of(job, absorbing=False)
    ):
        fate = _fate_of(job, reduction.system, absorbing)
    return fate


def _fate_of(job: Job, system: System, absorbing: bool) -> str:
    truncation = job.survey(system, absorbing=absorbing)
    if truncation.findings.runaway or not absorbing:
        return "runaway" if truncation.findings.runaway else "persistence"
    space = truncation.space
    if space.holds_start(space.never_ending):
        return "persistence"
    return "mixed" if space.comm.any(space.never_ending) else "extinction"

"""Find a scheme's long-run fate, and solve for whatever describes it."""

import dataclasses

import xarray as xr

from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.model.system import System
from mesolve.results.solution import Solution
from mesolve.solvers.first_passage import first_passage_solution
from mesolve.solvers.methods import fate_by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Options
from mesolve.solvers.quasi_stationary import quasi_stationary_solution
from mesolve.solvers.stationary import stationary_solution
from mesolve.space.truncation import Truncation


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
) -> xr.Dataset:
    """The result that the scheme's fate calls for. `attrs["fate"]` says which:

    "persistence"  the process never ends: `stationary`
    "extinction"   it ends for certain: `quasi_stationary`
    "runaway"      the population can grow without limit: `first_passage`
    "mixed"        it may end, or may settle somewhere else for good: `first_passage`

    The options are those of `quasi_stationary`.
    """
    options = Options(rtol, cover, bounds, engine, method, max_states, layout, relaxation)
    return fate_solution(with_until(scheme, until), options).to_dataset(layout)


def fate_solution(scheme: Scheme, options: Options) -> Solution:
    fate = fate_of(system_of(scheme), options)
    if fate == "persistence":
        solution = stationary_solution(scheme, options)
    elif fate == "extinction":
        solution = quasi_stationary_solution(scheme, options)
    else:
        solution = first_passage_solution(scheme, dataclasses.replace(options, relaxation=False))
    solution.details["fate"] = fate
    return solution


def fate_of(system: System, options: Options) -> str:
    system.require_autonomous("solve")
    # Without an `until`, an empty system has ended only if nothing can refill it.
    can_end = system.structure.document.until is not None or not system.refills
    return fate_by_method(system, options, can_end, lambda limited: _direct_fate(system, limited, can_end))


def _direct_fate(system: System, options: Options, can_end: bool) -> str:
    truncation = Truncation(options.request(system, absorbing=can_end))
    if truncation.runaway:
        return "runaway"
    stuck = truncation.space.never_ending()
    if not can_end or stuck[truncation.space.start]:
        return "persistence"
    return "mixed" if stuck.any() else "extinction"

"""The exact transition paths, as a dataset."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Ints
from mesolve.model.expressions import mentions, to_text
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.model.system import System
from mesolve.problems.paths import PathsProblem
from mesolve.results.solution import Solution, described, free_name
from mesolve.solvers.job import Job
from mesolve.solvers.methods import by_method
from mesolve.solvers.options import Options
from mesolve.solvers.reduction import reduction_of


def paths_dataset(scheme: Scheme, source: str | None, options: Options) -> xr.Dataset:
    system = system_of(scheme)
    # The source is read as a second `until`.
    marker = None if source is None else system_of(with_until(scheme, source, called="source"))
    if marker:
        marker.require_autonomous("paths")
    if system.ended(system.start)[0]:
        raise SolveError(
            f"the process has already ended at the start state {system.state_text(system.start)}. "
            "Give other start counts, or another until."
        )
    solution = by_method(scheme, "paths", options, lambda method: _solved(Job(scheme, method), marker))
    route = solution.details.pop("route")
    solution.details["source"] = to_text(marker.structure.until) if marker else None
    solution.by_state = {free_name(name, system.species): values for name, values in solution.by_state.items()}
    solution.scalars = {free_name(name, system.species): value for name, value in solution.scalars.items()}
    shown = [s for s, name in enumerate(system.species) if name not in solution.hidden]
    dataset = solution.to_dataset(options.layout).assign_coords(species=[system.species[s] for s in shown])
    dims = (free_name("step", system.species), "species")
    return dataset.assign({free_name("route", system.species): (dims, route[:, shown], described("route"))})


def _solved(job: Job, marker: System | None) -> Solution:
    """A species that acts on nothing, and that neither condition mentions, is left out."""
    system, routes = job.system, list[Ints]()
    reduction, named = reduction_of(job, absorbing=True), mentions(marker.structure.until) if marker else []
    hidden = tuple(np.array(system.species)[reduction.dropped].tolist()) if reduction else ()
    if not reduction or any(name.name in hidden for name in named):
        reduction, hidden = None, ()
    source: Callable[[Ints], Bools] = marker.ended if marker else lambda states: (states == system.start).all(axis=1)
    solution = job.solve(PathsProblem, reduction.system if reduction else None, source=source, routes=routes)
    solution.hidden, solution.details["route"] = hidden, routes[-1]
    for name in hidden:
        solution.note(f"{name} does not act on the rest. The paths are those of the other species.")
    return solution

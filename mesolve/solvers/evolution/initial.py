"""The law at time 0, from whatever form the user gives it in."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mesolve._errors import SchemeError
from mesolve._kernels import Floats, Ints
from mesolve.model.conservation import find_conservation
from mesolve.model.limits import MAX_COUNT
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.results.provenance import start_of
from mesolve.solvers.options import checked_counts

_NORMALISED_WITHIN = 1e-8


class Start(NamedTuple):
    """Distinct states and their positive masses, which sum to 1. `system` has conservation laws that they all obey."""

    scheme: Scheme
    system: System
    states: Ints
    masses: Floats
    is_given: bool


def start_from(scheme: Scheme, initial: Any) -> Start:
    if isinstance(initial, Mapping) and not isinstance(initial, xr.Dataset):
        scheme, initial = scheme.with_values(**checked_counts(system_of(scheme), "initial", initial)), None
    system = system_of(scheme)
    if initial is None:
        return Start(scheme, system, system.start[np.newaxis], np.ones(1), False)
    slack = _NORMALISED_WITHIN
    if isinstance(initial, xr.Dataset):
        if "probability" not in initial:
            raise SchemeError("initial is a result with no probability. Use one from evolve or a long-run solver.")
        if "error_estimate" in initial:
            slack += float(initial["error_estimate"].max())
        _check_same_species(system, initial)
        initial = initial["probability"]
    law = _labelled(system, initial)
    masses = _checked_masses(law, slack)
    states = _states(system, law, masses > 0)
    states, which = np.unique(states, axis=0, return_inverse=True)
    masses = np.bincount(which.ravel(), masses[masses > 0]).astype(np.float64)
    return Start(scheme, _fitted(system, states, int(masses.argmax())), states, masses / masses.sum(), True)


def _check_same_species(system: System, result: xr.Dataset) -> None:
    theirs = start_of(result.attrs) if "start" in result.attrs else system.species
    if set(theirs) != set(system.species):
        raise SchemeError(f"initial is a law of {', '.join(theirs)}, but the scheme has {', '.join(system.species)}.")


def _labelled(system: System, initial: Any) -> xr.DataArray:
    """A plain array has an axis for each free species, or for each species, and each axis starts at 0."""
    if isinstance(initial, xr.DataArray):
        return initial.isel(time=-1) if "time" in initial.dims and "time" not in system.species else initial
    free = [system.species[s] for s in system.conservation.free]
    try:
        values = np.asarray(initial)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "fiu" or values.ndim not in (len(free), len(system.species)):
        raise SchemeError(
            f"initial must be start counts such as {{'{free[0]}': 10}}, an earlier result, or an array of "
            f"probabilities with the axes ({', '.join(free)}); got {type(initial).__name__} of shape {values.shape}."
        )
    return xr.DataArray(values, dims=free if values.ndim == len(free) else system.species)


def _checked_masses(law: xr.DataArray, slack: float) -> Floats:
    if law.dtype.kind not in "fiu":
        raise SchemeError(f"initial must hold probabilities, not values of type {law.dtype}.")
    masses = np.asarray(law.values, np.float64)
    valid = (masses >= 0) & (masses < np.inf)
    if not valid.all():
        raise SchemeError(f"initial holds {masses[~valid][0]:g}, which is no probability.")
    if not abs((total := float(masses.sum())) - 1) <= slack:
        raise SchemeError(f"initial sums to {total:.10g}, not 1. Divide it by its sum if it is only unnormalised.")
    return masses


def _states(system: System, law: xr.DataArray, occupied: Any) -> Ints:
    """The counts in each occupied cell. A species that the array does not name follows from a conservation law."""
    named = [name for name in system.species if name in law.coords or name in law.dims]
    spanned = {dim for name in named for dim in law[name].dims}
    if strays := [str(dim) for dim in law.dims if dim not in spanned and law.sizes[dim] > 1]:
        raise SchemeError(
            f"initial has the dimension '{strays[0]}', which is none of the species {', '.join(system.species)}. "
            "Select one value of it, or rename it."
        )
    columns = {name: law[name].broadcast_like(law).transpose(*law.dims).values[occupied] for name in named}
    if wrong := [name for name, column in columns.items() if column.dtype.kind not in "fiu"]:
        raise SchemeError(f"the coordinate {wrong[0]} of initial must hold counts.")
    if len(named) < len(system.species):
        free = [system.species[s] for s in system.conservation.free]
        if missing := [name for name in free if name not in named]:
            raise SchemeError(f"initial says nothing of {', '.join(missing)}. Give it a dimension or a coordinate.")
        whole = system.conservation.complete(np.stack([columns[name] for name in free], axis=1), system.start)
        columns = {name: columns.get(name, whole[:, s].round(6)) for s, name in enumerate(system.species)}
    states = np.stack([columns[name] for name in system.species], axis=1)
    valid = ((states >= 0) & (states <= MAX_COUNT) & (states == np.floor(states))).all(axis=1)
    if not valid.all():
        state = ", ".join(f"{name}={n:g}" for name, n in zip(system.species, states[~valid][0], strict=True))
        raise SchemeError(f"initial gives probability to {state}, but counts are whole numbers from 0 up.")
    return states.astype(np.int64)


def _fitted(system: System, states: Ints, likeliest: int) -> System:
    """The system started among these states. A total that differs between them is conserved no longer."""
    fitted, laws = copy.copy(system), system.conservation
    fitted.start = states[likeliest]
    broken = np.abs(laws.complete(states[:, laws.free], fitted.start) - states).max(axis=0) > 1e-6
    if broken.any():
        loose = (*laws.free.tolist(), *np.flatnonzero(broken).tolist())
        fitted.conservation = find_conservation(system.changes, loose, loose)
    return fitted

"""What a sweep asks at every point, checked once."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import mesolve
from mesolve._errors import SchemeError
from mesolve.model.places import suggestion
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.solvers.options import Options, check_choice, checked_counts, checked_names, counts_text
from mesolve.studies.sweep.grid import Grid

LONG_RUN_SOLVERS = ("quasi_stationary", "stationary", "first_passage", "outcomes", "solve")
SOLVERS = (*LONG_RUN_SOLVERS, "evolve", "wkb", "simulate")
_SET_BY_SWEEP = ("scheme", "layout", "threads", "near")


@dataclass(frozen=True, slots=True)
class SweepTask:
    """`names` are the swept parameters, and `options` go to the public function named `solver`."""

    scheme: Scheme
    names: tuple[str, ...]
    solver: str
    options: dict[str, Any]
    distributions: bool

    def scheme_at(self, values: list[float]) -> Scheme:
        return self.scheme.with_values(**dict(zip(self.names, values, strict=True)))

    def fingerprint(self, grid: Grid) -> str:
        """Equal for two sweeps only if their points may be mixed."""
        settings = [mesolve.__version__, str(self.scheme), self.solver, self.options, self.distributions, grid.dims]
        digest = hashlib.sha256(json.dumps(settings, default=_plain, sort_keys=True).encode())
        for axis in grid.axes:
            digest.update(repr(axis.values.shape).encode() + axis.values.astype("<f8").tobytes())
        return digest.hexdigest()

    def recorded(self) -> dict[str, Any]:
        """The options as attributes. The times are a coordinate."""
        attrs: dict[str, Any] = Options(**self.options).recorded() if self.solver in LONG_RUN_SOLVERS else {}
        for name, value in self.options.items():
            if name in ("cover", "bounds"):
                attrs[name] = counts_text(value)
            elif isinstance(value, float | int) and abs(value) < 2**63:
                attrs[name] = value + 0
            elif name not in ("times", "sensitivity"):
                attrs[name] = value if isinstance(value, str) else json.dumps(value, default=_plain)[:10_000]
        # These two are recorded as they really ran.
        return {name: value for name, value in attrs.items() if name not in ("engine", "method")}


def checked_task(scheme: Scheme, grid: Grid, solver: str, options: Mapping[str, Any], distributions: bool) -> SweepTask:
    check_choice("solver", solver, SOLVERS)
    chosen = checked_options(solver, options)
    scheme = with_until(scheme, chosen.pop("until", None))
    for name in ("cover", "bounds"):
        if name in chosen:
            chosen[name] = checked_counts(system_of(scheme), name, chosen[name])
    if "sensitivity" in chosen:
        chosen["sensitivity"] = checked_names(chosen["sensitivity"])
    if solver in LONG_RUN_SOLVERS:
        Options(**chosen)
    if solver == "simulate":
        from mesolve.reference.simulation.driver import seed_of

        chosen["rng"] = seed_of(chosen.get("rng", 0))
    return SweepTask(scheme, tuple(grid.names), solver, chosen, bool(distributions))


def checked_options(solver: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that differ from the solver's defaults. One that it does not take is refused."""
    parameters = inspect.signature(getattr(mesolve, solver)).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items() if name not in _SET_BY_SWEEP}
    for name in options:
        if name not in defaults:
            raise SchemeError(f"{solver} takes no option '{name}' here. {suggestion(name, defaults)}")
    for name, default in defaults.items():
        if default is inspect.Parameter.empty and options.get(name) is None:
            raise SchemeError(f"{solver} needs the option '{name}'.")
    return {
        name: value
        for name, value in options.items()
        if value is not None and not (np.isscalar(value) and value == defaults[name])
    }


def _plain(value: object) -> object:
    """What stands for an option in JSON."""
    if isinstance(value, xr.Dataset | xr.DataArray):
        return value.to_dict()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range) or hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return str(value)

"""A solver's answer as plain arrays, and the dataset made from it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mesolve._kernels import Floats, Ints
from mesolve.linalg.wide import Wide
from mesolve.model.scheme import Scheme, system_of
from mesolve.results.layout import Layout
from mesolve.results.provenance import provenance

LONG_NAMES = {
    "probability": "probability",
    "mte": "mean time to extinction",
    "hit_probability": "probability of ever reaching the target",
    "mean_time": "mean time to reach the target, given that it is reached",
    "time_variance": "variance of the time to reach the target, given that it is reached",
    "mean_count": "mean count",
    "variance": "variance of the count",
    "relaxation_time": "relaxation time",
    "error_estimate": "estimate of the largest relative error",
}


def described(name: str) -> dict[str, str]:
    """The attributes of a variable, or of its `log10_` twin."""
    plain = name.removeprefix("log10_")
    return {"long_name": LONG_NAMES[plain] if plain == name else f"log10 of the {LONG_NAMES[plain]}"}


@dataclass(slots=True)
class Solution:
    """`by_state` has a value for each row of `states`, and `by_species` one for each of `reported`.

    Wide values get a `log10_` twin. A mean time is undefined, and so NaN, where the target is never hit.
    """

    scheme: Scheme
    solver: str
    states: Ints
    by_state: dict[str, Wide]
    scalars: dict[str, Wide | float]
    by_species: dict[str, Floats] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def reported(self) -> list[str]:
        structure = system_of(self.scheme).structure
        return [*structure.species, *structure.reports]

    def scalar_values(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for name, value in self.scalars.items():
            if isinstance(value, Wide):
                values[name], values[f"log10_{name}"] = float(value.to_float()[0]), float(value.log10()[0])
            else:
                values[name] = value
        return values

    def state_values(self, rows: Any = slice(None)) -> dict[str, Floats]:
        values = {}
        for name, column in self.by_state.items():
            chosen = column[rows]
            plain, logs = chosen.to_float(), chosen.log10()
            if name in ("mean_time", "time_variance"):
                never = self.by_state["hit_probability"].mantissa[rows] == 0
                plain[never] = logs[never] = math.nan
            values[name], values[f"log10_{name}"] = plain, logs
        return values

    def to_dataset(self, layout: str = "grid") -> xr.Dataset:
        grid = Layout(system_of(self.scheme), self.states, layout, copies=2 * len(self.by_state))
        variables: dict[str, Any] = {}
        for name, values in self.state_values().items():
            variables[name] = (grid.dims, grid.place(values, empty_value(name)), described(name))
        for name, value in self.scalar_values().items():
            variables[name] = ((), value, described(name))
        for name, values in self.by_species.items():
            variables[name] = (("species",), values, described(name))
        if self.by_species:
            grid.coords["species"] = (("species",), np.array(self.reported), {"long_name": "species"})
        return xr.Dataset(variables, grid.coords, provenance(self.scheme, self.solver, self.details))


def empty_value(name: str) -> float:
    """What a variable holds in cells outside the solved set."""
    return {"probability": 0.0, "log10_probability": -math.inf}.get(name, math.nan)

"""A solver's answer as plain arrays, and the dataset made from it."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from mesolve._kernels import Floats, Ints
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.structure import Structure
from mesolve.model.system import System
from mesolve.results.layout import Layout
from mesolve.results.provenance import provenance

_SHORT_AXIS = 1000
LONG_NAMES = {
    "probability": "probability",
    "mte": "mean time to extinction",
    "hit_probability": "probability of ever reaching the target",
    "mean_time": "mean time to reach the target, given that it is reached",
    "time_variance": "variance of the time to reach the target, given that it is reached",
    "committor": "chance of reaching the target before the source",
    "path_density": "share of the transition paths' time",
    "transit_time": "mean duration of a transition path",
    "route": "count along the dominant route",
    "wkb_path": "count along the optimal path (WKB)",
    "mean_count": "mean count",
    "variance": "variance of the count",
    "relaxation_time": "relaxation time",
    "marginal": "marginal probability",
    "flux": "mean rate of firing",
    "duration": "mean time to any end, given that one is reached",
    "firings": "mean number of firings, given that an end is reached",
    "accumulated": "mean time integral of the count, given that an end is reached",
    "mte_sensitivity": "d ln(mean time to extinction) / d ln(parameter)",
    "mean_count_sensitivity": "d ln(mean count) / d ln(parameter)",
    "hit_probability_sensitivity": "d ln(hit probability) / d ln(parameter), at the start state",
    "mean_time_sensitivity": "d ln(mean time) / d ln(parameter), at the start state",
    "error_estimate": "estimate of the largest relative error",
}


def described(name: str) -> dict[str, str]:
    """The attributes of a variable, or of its `log10_` or `_digits` twin."""
    text = LONG_NAMES[name.removeprefix("log10_").rstrip("_").removesuffix("_digits")]
    text += ", as decimal text" * is_text(name)
    return {"long_name": f"log10 of the {text}" if name.startswith("log10_") else text}


def is_text(name: str) -> bool:
    """Whether a solver's variable is a `_digits` twin."""
    return name.rstrip("_").endswith("_digits")


def free_name(name: str, taken: Collection[str]) -> str:
    """A result's name gives way to the user's species and parameters, by trailing underscores."""
    while name in taken:
        name += "_"
    return name


def own_name(dataset: xr.Dataset, name: str) -> str | None:
    """What a variable is called in a result, after any giving way; None if it is not there."""
    return next((str(key) for key in dataset.data_vars if str(key).rstrip("_") == name), None)


def sensitivities(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each value's sensitivities by parameter, under its title."""
    titles = {"mte": "MTE", "hit_probability": "hit probability", "mean_time": "mean time", "mean_count": "mean"}
    found = {}
    for value, title in titles.items():
        if name := own_name(dataset, f"{value}_sensitivity"):
            for row in dataset[name] if "species" in dataset[name].dims else [dataset[name]]:
                found[f"mean {row['species'].item()}" if value == "mean_count" else title] = row
    return found


@lru_cache(maxsize=64)
def reaction_texts(structure: Structure) -> NDArray[np.str_]:
    return np.array([line.text for line in structure.document.reactions])


@dataclass(slots=True)
class Solution:
    """`by_state` has a value for each row of `states`, and `by_species` one for each of `reported`.

    `marginals` has for each species its counts, their probabilities and the twins of those; other counts in their range
    are no state. `system` lays out the states. It may hold `hidden` species fixed, which the result then leaves out.
    `tables` has the dimensions and the flattened values of each other variable. With `times`, the values by state have
    a row for each.
    """

    scheme: Scheme
    solver: str
    system: System
    states: Ints
    by_state: dict[str, Floats] = field(default_factory=dict)
    scalars: dict[str, Any] = field(default_factory=dict)
    by_species: dict[str, Floats] = field(default_factory=dict)
    marginals: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    tables: dict[str, tuple[tuple[str, ...], Floats]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    hidden: tuple[str, ...] = ()
    has_whole_tail: bool = True
    parameters: tuple[str, ...] = ()
    times: Floats | None = None

    @property
    def reported(self) -> list[str]:
        structure = system_of(self.scheme).structure
        return [*structure.species, *structure.reports]

    def named(self, name: str) -> str:
        """What a variable or a dimension is called in this result."""
        return free_name(name, {*self.system.species, *self.system.structure.document.definitions})

    def table(self, name: str) -> Floats:
        return self.tables[self.named(name)][1]

    def labels(self, dim: str) -> list[Any]:
        """The coordinate of one of the tables' dimensions."""
        if dim == "time" and self.times is not None:
            return list(self.times)
        if dim == "reaction":
            return list(range(len(self.system.changes)))
        return self.reported if dim == "species" else list(self.parameters)

    def shaped_tables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The tables and their coordinates, each as its dimensions, values and attributes."""
        variables: dict[str, Any] = {}
        coords: dict[str, Any] = {}
        axes = {dim: self.named(dim) for dims, _ in self.tables.values() for dim in dims}
        for dim, name in axes.items():
            coords[name] = ((name,), np.array(self.labels(dim)), {"long_name": dim})
            if dim == "reaction":
                texts = reaction_texts(system_of(self.scheme).structure)
                coords[self.named("reaction_text")] = ((name,), texts.copy(), {"long_name": "reaction"})
        for name, (dims, values) in self.tables.items():
            shape = [coords[axes[dim]][1].size for dim in dims]
            variables[name] = (tuple(axes[dim] for dim in dims), _uniform(values).reshape(shape), described(name))
        return variables, coords

    def note(self, text: str) -> None:
        """Say why something is missing, or is not what the call usually gives."""
        self.details["notes"] = "\n".join(filter(None, (self.details.get("notes"), text)))

    def to_dataset(self, layout: str = "grid") -> xr.Dataset:
        spans = {name: counts[~np.isnan(logs)] for name, (counts, _, logs, *_) in self.marginals.items()}
        grid = Layout(
            self.system,
            self.states,
            layout,
            copies=len(self.by_state) * (1 if self.times is None else self.times.size),
            spans=spans,
        )
        coords = {name: coordinate for name, coordinate in grid.coords.items() if name not in self.hidden}
        variables: dict[str, Any] = {}
        for name, values in self.by_state.items():
            empty = empty_value(name, self.has_whole_tail)
            variables[name] = (("time",) * (values.ndim - 1) + grid.dims, grid.place(values, empty), described(name))
        variables |= {name: ((), value, described(name)) for name, value in self.scalars.items()}
        variables |= {
            name: (("species",), _uniform(values), described(name)) for name, values in self.by_species.items()
        }
        if self.by_species:
            coords["species"] = (("species",), np.array(self.reported), {"long_name": "species"})
        tables, axes = self.shaped_tables()
        variables, coords = variables | tables, coords | axes
        for name in self.marginals:
            self._add_marginal(name, grid.dims, coords, variables)
        return xr.Dataset(variables, _indexed(coords), provenance(self.scheme, self.solver, self.details))

    def _add_marginal(
        self, name: str, dims: tuple[str, ...], coords: dict[str, Any], variables: dict[str, Any]
    ) -> None:
        counts, *columns = self.marginals[name]
        taken, dim = {*self.system.species, *coords, *variables}, name
        if name not in dims:
            dim, is_dense = free_name(f"count_{name}", taken), counts[-1] <= 100 * counts.size + 10_000
            coords[dim] = ((dim,), np.arange(counts[-1] + 1) if is_dense else counts, {"long_name": f"count of {name}"})
        axis, known = coords[dim][1], counts[~np.isnan(columns[1])]
        rows = np.minimum(np.searchsorted(counts, axis), counts.size - 1)
        is_inside = (axis > known.min(initial=2**62)) & (axis < known.max(initial=0)) | (self.details["cut"] == "none")
        # Between two known values, a count that is no state has probability 0.
        is_gap = is_inside & ~np.isnan(columns[1][rows] + columns[1][np.maximum(rows - 1, 0)])
        for twin, values in zip(("{}", "log10_{}", "{}_digits"), columns, strict=False):
            zero, unknown = (empty_value(twin.format("probability"), is_zero) for is_zero in (True, False))
            placed = np.where(counts[rows] == axis, values[rows], np.where(is_gap, zero, unknown))
            about = {"long_name": f"{described(twin.format('marginal'))['long_name']} of {name}"}
            variables[free_name(twin.format(f"marginal_{name}"), taken)] = ((dim,), placed, about)


def _indexed(coords: dict[str, Any]) -> xr.Coordinates:
    """Building an index takes as long as a small solve, so those of short axes are shared between results."""
    variables: dict[Any, Any] = {}
    indexes = {}
    for name, (dims, values, about) in coords.items():
        if dims == (name,):
            is_short = values.size <= _SHORT_AXIS
            index = _index(name, values.tobytes(), values.dtype) if is_short else PandasIndex(values, name)
            indexes[name], variables[name] = index, index.create_variables()[name]
            variables[name].attrs = about
        else:
            variables[name] = xr.Variable(dims, values, about)
    return xr.Coordinates(variables, indexes)


@lru_cache(maxsize=256)
def _index(name: str, content: bytes, dtype: np.dtype[Any]) -> PandasIndex:
    return PandasIndex(np.frombuffer(content, dtype), name, dtype)


def empty_value(name: str, has_whole_tail: bool = True) -> Any:
    """What a variable holds in cells outside the solved set."""
    is_zero = has_whole_tail and re.fullmatch(r"(log10_)?(probability|path_density)(_digits)?_*", name)
    if is_text(name):
        return "0" if is_zero else "nan"
    return math.nan if not is_zero else -math.inf if name.startswith("log10_") else 0.0


def _uniform(values: Any) -> Any:
    """Text in which some entries were set to NaN or inf is all text again."""
    return values.astype(str).astype(object) if values.dtype == object else values

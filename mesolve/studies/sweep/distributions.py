"""Pad the points' distributions to common axes, one point at a time."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from mesolve._kernels import Floats, Ints
from mesolve._memory import require_memory
from mesolve.model.scheme import Scheme
from mesolve.results.solution import empty_value, is_text
from mesolve.studies.sweep.grid import Grid
from mesolve.studies.sweep.journal import Journal
from mesolve.studies.sweep.points import unpacked

# The axes start at 0, so that any small count can be selected, unless that adds more cells than this.
_MOST_PADDING = 100_000
_CHUNK_CELLS = 250_000


def _full(shape: tuple[int, ...], value: float | str) -> Any:
    return np.full(shape, value, object if isinstance(value, str) else float)


class Distributions:
    """There is an axis for every species that is free at any point. A point with no distribution holds NaN.

    Two names give way to the sweep's own. If the start count of A is swept, the axis of counts is `A_count`.
    A result by start state, whose own name holds its value at the start, ends in `_by_state`.
    """

    def __init__(self, scheme: Scheme, grid: Grid, journal: Journal, about: dict[str, dict[str, Any]]) -> None:
        self._species, self._grid, self._journal, self._about = scheme.species, grid, journal, about
        self.names: dict[str, str] = {}
        self._free: set[int] = set()
        self._low = np.full(len(scheme.species), np.iinfo(np.int64).max)
        self._high = np.zeros(len(scheme.species), np.int64)

    def make_room(self, extent: dict[str, Any]) -> None:
        self.names |= {name: f"{name}_by_state" if name in self._about else name for name in extent["names"]}
        self._free.update(extent["free"])
        self._low, self._high = np.minimum(self._low, extent["low"]), np.maximum(self._high, extent["high"])

    def added_to(self, scalars: xr.Dataset) -> xr.Dataset:
        if not self.names:
            return scalars
        shapes = {name: (*self._grid.shape, *self._shape(name)) for name in self.names}
        needed = 8.0 * sum(map(math.prod, shapes.values()))
        require_memory(needed, "Holding every distribution", "Give a path (-o), and they go to the file instead.")
        arrays = {name: _full(shape, empty_value(name, has_whole_tail=False)) for name, shape in shapes.items()}
        for position, name, values in self._padded():
            arrays[name][position] = values
        variables = {self.names[n]: (self._dims(n), values, self._attributes(n)) for n, values in arrays.items()}
        return scalars.assign_coords(self._coordinates()).assign(variables)

    def write(self, scalars: xr.Dataset, path: Path) -> None:
        largest = max(math.prod(self._shape(name)) for name in self.names)
        require_memory(24.0 * largest, "One distribution on the common axes", "Sweep without distributions.")
        scalars.assign_coords(self._coordinates()).to_netcdf(path, format="NETCDF4", engine="netcdf4")
        with netCDF4.Dataset(path, "a") as file:
            stored = {name: self._create(file, name) for name in self.names}
            for position, name, values in self._padded():
                stored[name][position] = values

    def _create(self, file: Any, name: str) -> Any:
        if is_text(name):
            variable = file.createVariable(self.names[name], str, self._dims(name))
            variable.setncatts(self._attributes(name))
            for position in np.ndindex(self._grid.shape):
                variable[position] = _full(self._shape(name), "nan")
            return variable
        chunk = list(self._shape(name))
        while math.prod(chunk) > _CHUNK_CELLS:
            chunk[chunk.index(max(chunk))] = (max(chunk) + 1) // 2
        chunks = [1] * len(self._grid.shape) + chunk
        variable = file.createVariable(
            self.names[name], "f8", self._dims(name), zlib=True, complevel=1, chunksizes=chunks, fill_value=math.nan
        )
        variable.setncatts(self._attributes(name))
        # Every chunk is written whole and once, so a cache would only hold on to memory.
        variable.set_var_chunk_cache(size=1, nelems=1)
        return variable

    def _padded(self) -> Iterator[tuple[tuple[int, ...], str, Floats]]:
        axes = self._axes()
        for point, position in enumerate(np.ndindex(self._grid.shape)):
            if law := self._journal.law(point):
                arrays = unpacked(law)
                states = arrays.pop("state")
                cells = tuple(states[:, s] - counts[0] for s, counts in axes.items())
                for name, values in arrays.items():
                    padded = _full((*values.shape[:-1], *map(len, axes.values())), empty_value(name))
                    padded[(..., *cells)] = values
                    yield position, name, padded

    def _axes(self) -> dict[int, Ints]:
        free = sorted(self._free)
        low, high = self._low[free], self._high[free]
        if (high + 1.0).prod() - (high - low + 1.0).prod() <= _MOST_PADDING:
            low = 0 * low
        require_memory(8.0 * float((high - low + 1.0).sum()), "The common axes", "Sweep without distributions.")
        return {s: np.arange(first, last + 1) for s, first, last in zip(free, low, high, strict=True)}

    def _coordinates(self) -> dict[str, Any]:
        coords = {}
        for s, counts in self._axes().items():
            name = self._species[s]
            dim = f"{name}_count" if name in self._grid.names else name
            coords[dim] = (dim, counts, {"long_name": f"count of {name}"})
        self._grid.refuse_clash([*coords, *self.names.values()])
        return coords

    def _dims(self, name: str) -> tuple[str, ...]:
        return (*self._grid.dims, *self._about[f"law:{name}"]["dims"], *self._coordinates())

    def _shape(self, name: str) -> tuple[int, ...]:
        leading = [len(self._about[dim]["values"]) for dim in self._about[f"law:{name}"]["dims"]]
        return (*leading, *map(len, self._axes().values()))

    def _attributes(self, name: str) -> dict[str, str]:
        return {"long_name": self._about[f"law:{name}"]["long_name"]}

"""Laws at a series of times, each on its own states, and the dataset made from them."""

import math
from typing import Any

import numpy as np
import xarray as xr

from mesolve._kernels import Floats, Ints
from mesolve._memory import require_memory
from mesolve.linalg.propagation.generator import log10
from mesolve.model.system import System
from mesolve.results.layout import Layout
from mesolve.results.solution import described

_LONG_NAMES = {
    "error_estimate": "bound on the total probability misplaced",
    "survival": "probability that the target has not been reached",
    "passage_density": "probability density of the time at which the target is reached",
}
_SMALLER = 'Ask for fewer times, or use layout="states" (--layout states).'


class LawSeries:
    def __init__(self, system: System, times: Floats, layout: str) -> None:
        self.system, self.times, self._layout = system, times, layout
        self._laws: list[tuple[Ints, Floats]] = []
        self._corners = np.array([np.full(len(system.species), 2**62), np.zeros(len(system.species), np.int64)])
        self._initial: list[tuple[Ints, Floats]] = []
        self._checked_bytes = 1e8

    def add(self, states: Ints, law: Floats) -> None:
        """The law at the next time."""
        if not self._laws or states is not self._laws[-1][0]:
            self._take_in(states)
        self._laws.append((states, np.minimum(law, 1.0)))

    def keep_initial(self, states: Ints, masses: Floats) -> None:
        """Store a given law at time 0, so that the result is enough to run the job again."""
        self._take_in(states)
        self._initial = [(states, masses)]

    def _take_in(self, states: Ints) -> None:
        """Refuse a result that will not fit as soon as that shows."""
        low, high = self._corners
        for s, counts in enumerate(states.T):
            low[s], high[s] = min(low[s], counts.min()), max(high[s], counts.max())
        cells = math.prod((high - low + 1.0)[self.system.conservation.free].tolist())
        needed = 16.0 * self.times.size * (cells if self._layout == "grid" else len(states))
        if needed > self._checked_bytes:
            require_memory(needed, "The result", _SMALLER)
            self._checked_bytes = 1.2 * needed

    def extent_text(self) -> str:
        low, high = self._corners
        return ", ".join(f"{low[s]} <= {self.system.species[s]} <= {high[s]}" for s in self.system.conservation.free)

    def to_dataset(self, moments: Floats, series: dict[str, Floats], attrs: dict[str, Any]) -> xr.Dataset:
        """`moments` is by time, then mean or variance, then species or report. `series` has a value a time."""
        tables = {id(states): states for states, _ in self._laws + self._initial}
        grid, cells = self._on_grid(tables) if self._layout == "grid" else self._on_list(tables)
        shape = (self.times.size, math.prod(grid.shape))
        probability, logs = np.zeros(shape), np.full(shape, -np.inf)
        for row, (states, law) in enumerate(self._laws):
            probability[row][cells[id(states)]], logs[row][cells[id(states)]] = law, log10(law)
        variables: dict[str, Any] = {
            name: (("time", *grid.dims), values.reshape(-1, *grid.shape), described(name))
            for name, values in (("probability", probability), ("log10_probability", logs))
        }
        for states, law in self._initial:
            initial = np.bincount(cells[id(states)], law, shape[1]).reshape(grid.shape)
            variables["initial_probability"] = (grid.dims, initial, {"long_name": "probability given for time 0"})
        for k, name in enumerate(("mean_count", "variance")):
            variables[name] = (("time", "species"), moments[:, k].copy(), described(name))
        for name, values in series.items():
            variables[name] = (("time",), values, {"long_name": _LONG_NAMES[name]})
        names = [*self.system.species, *self.system.structure.reports]
        coords = {
            "time": (("time",), self.times, {"long_name": "time"}),
            **grid.coords,
            "species": (("species",), np.array(names), {"long_name": "species"}),
        }
        return xr.Dataset(variables, coords, attrs)

    def _on_grid(self, tables: dict[int, Ints]) -> tuple[Layout, dict[int, Any]]:
        grid, free = Layout(self.system, self._corners, "grid", 2 * self.times.size), self.system.conservation.free
        lows = np.array([grid.coords[name][1][0] for name in grid.dims])
        return grid, {key: np.ravel_multi_index(tuple((t[:, free] - lows).T), grid.shape) for key, t in tables.items()}

    def _on_list(self, tables: dict[int, Ints]) -> tuple[Layout, dict[int, Any]]:
        stacked = np.concatenate(list(tables.values()))
        order = np.lexsort(stacked[:, self.system.conservation.free[::-1]].T)
        stacked = stacked[order]
        is_new = np.append(True, (stacked[1:] != stacked[:-1]).any(axis=1))
        rows = np.empty_like(order)
        rows[order] = np.cumsum(is_new) - 1
        require_memory(16.0 * self.times.size * is_new.sum(), "The result", "Ask for fewer times.")
        parts = np.split(rows, np.cumsum([len(table) for table in tables.values()])[:-1])
        return Layout(self.system, stacked[is_new], "states"), dict(zip(tables, parts, strict=True))

"""Collect the laws at the requested times, and make the dataset."""

import math
from typing import Any

import numpy as np
import xarray as xr

from mesolve._kernels import Floats, Ints, kernel
from mesolve._memory import require_memory
from mesolve.linalg.propagation.generator import log10
from mesolve.model.system import System
from mesolve.results.layout import Layout
from mesolve.results.solution import described

# A result with more values than this is stored without its faintest ones, which may take this share of atol.
_STORED_WHOLE, _TRIMMED_SHARE = 1_000_000, 0.01
_LONG_NAMES = {
    "error_estimate": "bound on the total probability misplaced",
    "survival": "probability that the target has not been reached",
    "passage_density": "probability density of the time at which the target is reached",
}
_SMALLER = 'Ask for fewer times, or use layout="states" (--layout states).'


def reported_values(system: System, states: Ints, time: float) -> Floats:
    """A row for each species and then for each reported expression, a column for each state."""
    rows = [system.evaluate(k, states, time) for k in system.structure.reports.values()]
    return np.array([*states.T, *rows], np.float64, order="C")


@kernel
def moments(values: Floats, law: Floats) -> Floats:
    """The means, and the variances, of the rows of `values`. Measured from the peak, so a constant has variance 0."""
    result, peak, total = np.empty((2, len(values))), 0, 0.0
    for i in range(values.shape[1]):
        total += law[i]
        peak = i if law[i] > law[peak] else peak
    for s in range(len(values)):
        shift = spread = 0.0
        for i in range(values.shape[1]):
            shift += law[i] * (values[s, i] - values[s, peak]) if law[i] > 0.0 else 0.0
        mean = values[s, peak] + shift / total
        for i in range(values.shape[1]):
            spread += law[i] * (values[s, i] - mean) ** 2 if law[i] > 0.0 else 0.0
        result[0, s], result[1, s] = mean, spread / total
    return result


def faint_level(law: Floats, allowed: float) -> float:
    """A level such that the entries at or below it sum to no more than `allowed`."""
    level, faint = allowed / 8, law[law <= allowed / 8]
    while faint.sum() > allowed:
        level /= 4
        faint = faint[faint <= level]
    return level


class Recorder:
    """`moments` holds the means and the variances by time."""

    def __init__(self, system: System, times: Floats, layout: str, atol: float, *, passage: bool) -> None:
        self.system, self.times, self.passage = system, times, passage
        self._layout, self._atol = layout, atol
        self.names = [*system.species, *system.structure.reports]
        self.moments = np.empty((times.size, 2, len(self.names)))
        self.errors, self.survival, self.density = np.zeros((3, times.size))
        self._laws: list[tuple[Ints, Floats]] = []
        self._corners = np.array([np.full(len(system.species), 2**62), np.zeros(len(system.species), np.int64)])
        self._initial: list[tuple[Ints, Floats]] = []
        self._checked_bytes = 1e8

    @property
    def count(self) -> int:
        return len(self._laws)

    def add(self, states: Ints, values: Floats, law: Floats, error: float) -> None:
        """The law at the next time. `values` are the states' reported values."""
        row = self.count
        self.moments[row], law = moments(values, law), law[: len(states)]
        if law.size * self.times.size > _STORED_WHOLE and law.size > 10_000:
            kept = law > faint_level(law, max(0.0, min(_TRIMMED_SHARE * self._atol, self._atol - error)))
            error += float(law[~kept].sum())
            states, law = states[kept], law[kept]
        if not self._laws or states is not self._laws[-1][0]:
            self._take_in(states)
        self.errors[row] = error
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

    def to_dataset(self, attrs: dict[str, Any]) -> xr.Dataset:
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
            variables[name] = (("time", "species"), self.moments[:, k].copy(), described(name))
        series = {"survival": self.survival, "passage_density": self.density} if self.passage else {}
        for name, values in {**series, "error_estimate": self.errors}.items():
            variables[name] = (("time",), values, {"long_name": _LONG_NAMES[name]})
        coords = {
            "time": (("time",), self.times, {"long_name": "time"}),
            **grid.coords,
            "species": (("species",), np.array(self.names), {"long_name": "species"}),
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

"""Place values that belong to states on a dataset's dimensions."""

import math
from typing import Any

import numpy as np

from mesolve._errors import SchemeError
from mesolve._kernels import Floats, Ints
from mesolve._memory import require_memory
from mesolve.model.system import System

LAYOUTS = ("grid", "states")
# An axis starts at 0, so that any small count can be selected, unless that adds more cells than this.
_MOST_PADDING = 4_000_000


class Layout:
    """The grid has a dimension for each free species; "states" has one dimension with a row a state.

    `copies` is how many arrays of this shape the dataset will hold, for the memory check. `spans` has further
    counts, by species, that the grid must reach.
    """

    def __init__(
        self, system: System, states: Ints, layout: str = "grid", copies: int = 2, spans: dict[str, Ints] | None = None
    ) -> None:
        if layout not in LAYOUTS:
            raise SchemeError(f"layout must be 'grid' or 'states', not {layout!r}.")
        self.coords: dict[str, Any] = {}
        self._cells: Ints | slice = slice(None)
        self.dims: tuple[str, ...] = ("state",)
        self.shape: tuple[int, ...] = (len(states),)
        if layout == "states":
            for s, name in enumerate(system.species):
                self._add(name, self.dims, states[:, s].copy())
        else:
            self._make_grid(system, states, copies, spans or {})

    def place(self, values: Floats, empty: float) -> Floats:
        """The last axis of `values` runs over the states; cells with no state get `empty`."""
        cells = np.full((*values.shape[:-1], math.prod(self.shape)), empty, object if values.dtype == object else None)
        cells[..., self._cells] = values
        return cells.reshape(*values.shape[:-1], *self.shape)

    def _add(self, name: str, dims: tuple[str, ...], counts: Any) -> None:
        self.coords[name] = (dims, counts, {"long_name": f"count of {name}"})

    def _make_grid(self, system: System, states: Ints, copies: int, spans: dict[str, Ints]) -> None:
        free = system.conservation.free.tolist()
        ends = [np.append(spans.get(system.species[s], []), [states[:, s].min(), states[:, s].max()]) for s in free]
        lows, highs = [int(counts.min()) for counts in ends], [int(counts.max()) for counts in ends]
        tight = math.prod(high - low + 1 for low, high in zip(lows, highs, strict=True))
        if math.prod(high + 1 for high in highs) - tight <= _MOST_PADDING:
            lows = [0] * len(free)
        self.dims = tuple(system.species[s] for s in free)
        self.shape = tuple(high - low + 1 for low, high in zip(lows, highs, strict=True))
        cells = math.prod(self.shape)
        needed = 8.0 * min(cells, 10**300) * (copies + len(system.species) - len(free))
        require_memory(needed, f"A grid of {cells:,} cells", 'Use layout="states" (--layout states).')
        axes = [np.arange(low, high + 1) for low, high in zip(lows, highs, strict=True)]
        self._cells = np.ravel_multi_index([states[:, s] - low for s, low in zip(free, lows, strict=True)], self.shape)
        for name, axis in zip(self.dims, axes, strict=True):
            self._add(name, (name,), axis)
        for s, name in enumerate(system.species):
            if s not in free:
                self._add_conserved(system, s, name, axes)

    def _add_conserved(self, system: System, s: int, name: str, axes: list[Ints]) -> None:
        """A species fixed by a conservation law. It is fractional or negative in cells that are no state."""
        slopes, free = system.conservation.slopes[:, s], system.conservation.free
        used = np.flatnonzero(slopes)
        counts = np.array(float(system.start[s]))
        for k, axis in zip(used, np.ix_(*(axes[k] for k in used)), strict=True):
            counts = counts + slopes[k] * (axis - system.start[free[k]])
        counts = counts.round(6)
        whole = bool((counts == np.floor(counts)).all())
        self._add(name, tuple(self.dims[k] for k in used), counts.astype(np.int64) if whole else counts)

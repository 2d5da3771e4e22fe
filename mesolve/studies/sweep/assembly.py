"""Gather the journal's points into one dataset, and write it."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mesolve._errors import SchemeError
from mesolve._files import replacing
from mesolve._memory import require_memory
from mesolve.results.netcdf import save
from mesolve.results.provenance import provenance
from mesolve.results.solution import empty_value
from mesolve.studies.sweep.distributions import Distributions
from mesolve.studies.sweep.grid import Grid, without_moving
from mesolve.studies.sweep.journal import Journal
from mesolve.studies.sweep.points import INVALID, LABELS, MEANS, OK
from mesolve.studies.sweep.task import SweepTask

ALWAYS = {"status": "how the point ended: ok, invalid, failed, too large or crashed", "message": "why the point failed"}


class Assembly:
    """`scalars` is the dataset without its distributions. A value that a point does not have is NaN."""

    def __init__(self, task: SweepTask, grid: Grid, journal: Journal) -> None:
        self._task, self._grid = task, grid
        self._about: dict[str, dict[str, Any]] = journal.variables() | {
            name: {"dims": [], "long_name": text} for name, text in ALWAYS.items()
        }
        self._laws = Distributions(task.scheme, grid, journal, self._about)
        self._columns: dict[str, Any] = {}
        self._means: dict[str, set[str]] = {name: set() for name in MEANS}
        for point, row in journal.rows():
            if "law:" in row:
                self._laws.make_room(row.pop("law:"))
            for name, value in row.items():
                if name in MEANS:
                    self._means[name].add(value)
                else:
                    self._store(name, point, value)
        self.scalars = self._dataset()

    def common_fault(self) -> SchemeError | None:
        """An error that every point shares lies in the input, and not in any of them."""
        messages = set(self._columns["message"])
        is_common = self._grid.size > 1 and len(messages) == 1 and set(self._columns["status"]) == {INVALID}
        return SchemeError(messages.pop()) if is_common else None

    def in_memory(self) -> xr.Dataset:
        return self._laws.added_to(self.scalars)

    def write(self, path: Path) -> None:
        if not self._laws.names:
            save(self.scalars, path)
            return
        with replacing(path) as temporary:
            self._laws.write(self.scalars, temporary)

    def _store(self, name: str, point: int, value: Any) -> None:
        """A table may come flattened."""
        column = self._column(name)
        column[point] = np.reshape(value, column.shape[1:]) if column.ndim > 2 else value

    def _column(self, name: str) -> Any:
        if name not in self._columns:
            shape = (self._grid.size, *(len(self._about[dim]["values"]) for dim in self._about[name]["dims"]))
            require_memory(8.0 * math.prod(shape), f"The sweep's {name}", "Use fewer points or times.")
            empty = "" if name in ALWAYS or name in LABELS else empty_value(name, has_whole_tail=False)
            self._columns[name] = np.full(shape, empty, object if isinstance(empty, str) else float)
        return self._columns[name]

    def _dataset(self) -> xr.Dataset:
        grid, variables = self._grid, {}
        for name in [*(name for name in self._columns if name not in ALWAYS), *ALWAYS]:
            values, about = self._column(name), self._about[name]
            meaning = about["long_name"] + (", from the start state" if _is_by_start(name, self._task) else "")
            shaped = values.reshape((*grid.shape, *values.shape[1:]))
            variables[name] = ((*grid.dims, *about["dims"]), shaped, {"long_name": meaning})
        coords = grid.coordinates()
        for name, about in sorted(self._about.items()):
            if "values" in about:
                coords[name] = (about["dims"], np.array(about["values"]), {"long_name": about["long_name"]})
        return xr.Dataset(variables, coords, self._attributes())

    def _attributes(self) -> dict[str, Any]:
        task, grid = self._task, self._grid
        details = {
            "swept_solver": task.solver,
            "swept": " ".join(",".join(axis.names) for axis in grid.axes),
            **task.recorded(),
            **{name: ", ".join(sorted(seen)) or None for name, seen in self._means.items()},
            "points": grid.size,
            "failures": int((self._columns["status"] != OK).sum()),
            "sweep_id": task.fingerprint(grid),
        }
        return without_moving(provenance(task.scheme, "sweep", details), task.scheme, grid.names)


def _is_by_start(name: str, task: SweepTask) -> bool:
    passage = ("hit_probability", "mean_time", "time_variance")
    return task.solver in ("first_passage", "solve") and name.removeprefix("log10_").removesuffix("_digits") in passage

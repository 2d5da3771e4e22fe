"""Solve a batch of points. This is what runs in a worker."""

import io
import json
import math
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

import mesolve
from mesolve._errors import Error, SchemeError, SolveError, TooLargeError
from mesolve._kernels import Floats, Ints
from mesolve._progress import silenced
from mesolve._ranks import alone
from mesolve.model.scheme import Scheme, system_of
from mesolve.results.solution import Solution, described, empty_value
from mesolve.solvers.fate import fate_solution
from mesolve.solvers.first_passage import first_passage_solution
from mesolve.solvers.options import Options
from mesolve.solvers.outcomes import outcomes_solution
from mesolve.solvers.quasi_stationary import quasi_stationary_solution
from mesolve.solvers.stacked import can_stack, stacked_solutions
from mesolve.solvers.stationary import stationary_solution
from mesolve.studies.sweep.task import SweepTask

OK, INVALID, FAILED, TOO_LARGE, CRASHED = "ok", "invalid", "failed", "too large", "crashed"
# These depend on the machine and on what else it was doing, so the next run tries them again.
RETRIED = (TOO_LARGE, CRASHED)
# Text in a solver's attributes that may change from point to point.
LABELS = {"fate": "long-run fate", "regime": "regime (WKB)", "reason": "why WKB gives no mean time"}
MEANS = ("engine", "method")

SOLUTIONS: dict[str, Callable[[Scheme, Options], Solution]] = {
    "quasi_stationary": quasi_stationary_solution,
    "stationary": stationary_solution,
    "first_passage": first_passage_solution,
    "outcomes": outcomes_solution,
    "solve": fate_solution,
}
_SMALL_DIMS = ("time", "species")
# A batch that outlasts either limit hands back its other points, so that little work is ever unsaved.
_MOST_SECONDS, _MOST_BYTES = 1.0, 4_000_000
_STACKED_POINTS = 128

# Each optimal path is continued from that at the point which this process solved last.
_LAST_WKB: dict[Scheme, xr.Dataset] = {}

Row = dict[str, Any]


class Outcome(NamedTuple):
    """`row` is the JSON of a point's status and small results; `law` its distributions, as a compressed .npz."""

    point: int
    status: str
    row: str
    law: bytes | None = None


@dataclass(slots=True)
class Batch:
    """`variables` has the `dims` and `long_name` of each result, and for a coordinate its `values`.

    A distribution is listed under its name after "law:". Its last axis, which `dims` omits, runs over the states.
    """

    outcomes: list[Outcome] = field(default_factory=list)
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    seconds: float = 0.0


def failure(point: int, status: str, message: str) -> Outcome:
    return Outcome(point, status, json.dumps({"status": status, "message": message}))


@cache
def blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def solve_batch(task: SweepTask, points: list[int], rows: list[list[float]], threads: int) -> Batch:
    """Outcomes for the first of `points`, and for as many more as the limits allow."""
    batch, size = Batch(), 0
    with alone(), silenced(), blas().limit(limits=threads):
        started = time.perf_counter()
        for point, values, solution in zip(points, rows, _stacked(task, rows), strict=True):
            batch.outcomes.append(outcome := _outcome(task, point, values, solution, batch))
            size += len(outcome.row) + len(outcome.law or b"")
            batch.seconds = time.perf_counter() - started
            if batch.seconds > _MOST_SECONDS or size > _MOST_BYTES:
                break
    return batch


def _stacked(task: SweepTask, rows: list[list[float]]) -> Iterator[Solution | None]:
    """Each point's solution, if it can be found together with others."""
    options = Options(**task.options) if task.solver in SOLUTIONS and not task.distributions else None
    if not (options and can_stack(task.solver, options, system_of(task.scheme))):
        yield from [None] * len(rows)
        return
    for first in range(0, len(rows), _STACKED_POINTS):
        part, schemes = rows[first : first + _STACKED_POINTS], {}
        for k, values in enumerate(part):
            # A point's own solve will report its fault.
            with suppress(Error):
                schemes[k] = task.scheme_at(values)
        yield from map(stacked_solutions(schemes, task.solver, options).get, range(len(part)))


def _outcome(task: SweepTask, point: int, values: list[float], solution: Solution | None, batch: Batch) -> Outcome:
    try:
        scheme = solution.scheme if solution else task.scheme_at(values)
        if task.solver in SOLUTIONS:
            solution = solution or SOLUTIONS[task.solver](scheme, Options(**task.options))
            if solution.times is not None and isinstance(task.options["period"], str):
                # The period may differ from point to point, so the common axis counts in periods.
                solution.times = np.arange(solution.times.size) / solution.times.size
            row, states, laws = _from_solution(solution, task.distributions, batch)
        else:
            row, states, laws = _from_dataset(_dataset(task, scheme, point), scheme, task.distributions, batch)
        law = _packed(scheme, states, laws, row) if laws else None
        return Outcome(point, OK, json.dumps({"status": OK, **row}), law)
    except (TooLargeError, MemoryError) as error:
        return failure(point, TOO_LARGE, str(error) or "out of memory.")
    except SchemeError as error:
        return failure(point, INVALID, str(error))
    except SolveError as error:
        return failure(point, FAILED, str(error))
    except Exception as error:
        return failure(point, CRASHED, f"unexpected {type(error).__name__}: {error}")


def _from_solution(solution: Solution, distributions: bool, batch: Batch) -> tuple[Row, Ints, dict[str, Floats]]:
    row: Row = dict(solution.scalars)
    laws = solution.by_state if distributions else {}
    if solution.solver == "first_passage":
        start = np.flatnonzero((solution.states == system_of(solution.scheme).start).all(axis=1))
        row = {name: values.item(start[0]) for name, values in solution.by_state.items()} | row
    for name in row:
        if name not in batch.variables:
            batch.variables[name] = {"dims": [], **described(name)}
    for name, values in solution.by_species.items():
        row[name] = (values.astype(str) if values.dtype == object else values).tolist()
        if name not in batch.variables:
            batch.variables[name] = {"dims": ["species"], **described(name)}
            batch.variables["species"] = {"dims": ["species"], "long_name": "species", "values": solution.reported}
    row |= _from_tables(solution, batch)
    batch.variables |= {f"law:{name}": {"dims": ["time"] * (laws[name].ndim - 1), **described(name)} for name in laws}
    if notes := solution.details.get("notes"):
        row["message"] = notes
    return row | _labels(solution.details, batch), solution.states, laws


def _from_tables(solution: Solution, batch: Batch) -> Row:
    if not batch.variables.keys() >= solution.tables.keys():
        variables, coords = solution.shaped_tables()
        batch.variables |= {name: {"dims": list(dims), **about} for name, (dims, _, about) in variables.items()}
        for name, (dims, values, about) in coords.items():
            batch.variables[name] = {"dims": list(dims), **about, "values": values.tolist()}
    return {name: (v.astype(str) if v.dtype == object else v).tolist() for name, (_, v) in solution.tables.items()}


def _dataset(task: SweepTask, scheme: Scheme, point: int) -> xr.Dataset:
    options = dict(task.options)
    if task.solver == "evolve" or "histogram" in options:
        options["layout"] = "states"
    if task.solver == "simulate":
        options |= {"rng": np.random.SeedSequence([options["rng"], point]), "threads": 1}
    if task.solver == "wkb":
        options["near"] = _LAST_WKB.pop(task.scheme, None)
    dataset: xr.Dataset = getattr(mesolve, task.solver)(scheme, **options)
    if "way_count" in dataset:
        _LAST_WKB.clear()
        _LAST_WKB[task.scheme] = dataset
    return dataset


def _from_dataset(
    dataset: xr.Dataset, scheme: Scheme, distributions: bool, batch: Batch
) -> tuple[Row, Ints, dict[str, Floats]]:
    row, laws = _labels(dataset.attrs, batch), {}
    if message := dataset.attrs.get("message"):
        row["message"] = message
    state_dim = dataset["probability"].dims[-1] if distributions and "probability" in dataset else None
    for key, variable in dataset.variables.items():
        name, dims = str(key), [dim for dim in variable.dims if dim != state_dim]
        about = {"dims": dims, "long_name": variable.attrs.get("long_name", name)}
        if name in _SMALL_DIMS:
            batch.variables[name] = about | {"values": variable.values.tolist()}
        elif name in dataset.data_vars and variable.dtype.kind in "fiu" and set(dims) <= set(_SMALL_DIMS):
            if state_dim in variable.dims:
                laws[name], batch.variables[f"law:{name}"] = variable.values, about
            else:
                row[name], batch.variables[name] = variable.values.tolist(), about
    if not laws:
        return row, np.empty((0, 0), np.int64), {}
    # A grid is padded with cells that are no state.
    logs = laws.get("log10_probability", laws["probability"])
    held = logs != empty_value("log10_probability" if "log10_probability" in laws else "probability")
    held = held.reshape(-1, held.shape[-1]).any(axis=0)
    counts = [
        np.broadcast_to(dataset.coords.get(name, start), held.shape)[held] for name, start in scheme.start.items()
    ]
    return row, np.column_stack(counts).astype(np.int64), {name: law[..., held] for name, law in laws.items()}


def _labels(attrs: dict[Any, Any], batch: Batch) -> Row:
    labels = {name: attrs[name] for name in (*LABELS, *MEANS) if attrs.get(name) is not None}
    batch.variables |= {name: {"dims": [], "long_name": LABELS[name]} for name in labels if name in LABELS}
    return labels


def _packed(scheme: Scheme, states: Ints, laws: dict[str, Floats], row: Row) -> bytes | None:
    """Also notes in the row what the common axes must hold."""
    if all(law.dtype != object and math.isnan(law.flat[0]) and np.isnan(law).all() for law in laws.values()):
        return None
    row["law:"] = {
        "names": list(laws),
        "free": system_of(scheme).conservation.free.tolist(),
        "low": states.min(axis=0).tolist(),
        "high": states.max(axis=0).tolist(),
    }
    buffer = io.BytesIO()
    arrays: dict[str, Any] = {"state": states} | {
        n: v.astype(bytes) if v.dtype == object else v for n, v in laws.items()
    }
    np.savez(buffer, **arrays)
    return zlib.compress(buffer.getbuffer(), 1)


def unpacked(law: bytes) -> dict[str, Any]:
    """A point's distributions by name, and under "state" the states that they belong to."""
    with np.load(io.BytesIO(zlib.decompress(law))) as arrays:
        return {name: v.astype(str).astype(object) if v.dtype.kind == "S" else v for name, v in arrays.items()}

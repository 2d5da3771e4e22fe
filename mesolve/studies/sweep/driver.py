"""The public `sweep`."""

import glob
import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import xarray as xr

from mesolve._errors import SchemeError
from mesolve._files import check_writable
from mesolve._progress import progress
from mesolve.linalg import petsc
from mesolve.linalg.communicator import SERIAL
from mesolve.linalg.mpi import current_communicator, require_same_call
from mesolve.model.scheme import Scheme
from mesolve.studies.sweep.assembly import ALWAYS, Assembly
from mesolve.studies.sweep.dispatch import Dispatch
from mesolve.studies.sweep.grid import Axes, Grid
from mesolve.studies.sweep.journal import FORCE_HINT, Journal, journal_path, opened_journal
from mesolve.studies.sweep.points import OK, RETRIED, Batch
from mesolve.studies.sweep.task import SweepTask, checked_task
from mesolve.studies.sweep.worker_pool import WorkerPool, with_pool

_LOADED_UP_TO_BYTES = 20_000_000


def sweep(
    scheme: Scheme,
    grid: Axes,
    *,
    solver: str = "quasi_stationary",
    path: str | os.PathLike[str] | None = None,
    distributions: bool = False,
    force: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """A solver's results at every point of a grid, with a `status` and a `message` for each.

    grid           values by parameter, as in {"c": [2, 3], "N": range(10, 101, 10)}. The key ("c", "d") with
                   values [(2, 1), (3, 2)] is one axis, `c_d`, that moves both.
    solver         "quasi_stationary", "stationary", "first_passage", "outcomes", "solve", "evolve", "wkb" or
                   "simulate"
    path           a NetCDF file. Points are saved as they finish, and the same call goes on after any interruption.
    distributions  also keep the results by state. With a path, large ones are read from it on demand.
    force          replace a file that a different sweep wrote
    executor       any `concurrent.futures.Executor`; by default every core, or under `mpiexec` every rank
    workers        how many processes to use, in place of every core
    options        the solver's own, such as `rtol`, `until` or `times`. Any that it does not take is refused.

    A point that fails does not raise: its `status` is not "ok", its values are NaN, and `attrs["failures"]` counts it.
    """
    points = Grid(scheme, grid)
    points.refuse_clash(ALWAYS)
    task = checked_task(scheme, points, solver, options, distributions)
    if not isinstance(path, str | os.PathLike | None):
        raise SchemeError(f"path must be a file's name, not {type(path).__name__}.")
    comm = current_communicator() if executor is None else SERIAL
    if comm.size > 1:
        require_same_call(comm, task.fingerprint(points))
        petsc.start_if_asked(comm, options.get("engine") == "petsc" or options.get("method") == "iterative")
    result = with_pool(lambda pool: _run(task, points, pool, path, force), task, points.size, executor, workers, comm)
    if comm.size > 1:
        # Every rank holds this result, so `save` must leave it to the first.
        result.attrs["ranks"] = comm.size
    return result


def _run(task: SweepTask, grid: Grid, pool: WorkerPool, path: str | os.PathLike[str] | None, force: bool) -> xr.Dataset:
    destination = None if path is None else check_writable(path)
    fingerprint = task.fingerprint(grid)
    if destination and destination.exists() and not force and _is_finished(destination, fingerprint):
        return _read(destination)
    with opened_journal(destination, fingerprint, force) as journal:
        _solve_missing(task, grid, pool, journal)
        assembly = Assembly(task, grid, journal)
        if fault := assembly.common_fault():
            journal.is_spent = True
            raise fault
        if destination is None:
            return assembly.in_memory()
        # A kill during an earlier write leaves its temporary file. The journal's lock shows that nobody is using it.
        for leftover in destination.parent.glob(f".{glob.escape(destination.name)}.{'[0-9a-f]' * 8}.tmp"):
            leftover.unlink(missing_ok=True)
        assembly.write(destination)
        journal.is_spent = not _has_retries(assembly.scalars)
    return _read(destination) if task.distributions else assembly.scalars


def _solve_missing(task: SweepTask, grid: Grid, pool: WorkerPool, journal: Journal) -> None:
    missing, failures = journal.missing(grid.size), 0
    with progress("sweep", grid.size, done=grid.size - missing.size) as bar:

        def record(batch: Batch) -> None:
            nonlocal failures
            grid.refuse_clash(batch.variables)
            journal.add(batch)
            failures += sum(outcome.status != OK for outcome in batch.outcomes)
            bar.advance(len(batch.outcomes))
            bar.say(f"{failures:,} failed" if failures else "")

        Dispatch(task, grid, pool, record).run(missing.tolist())


def _is_finished(path: Path, fingerprint: str) -> bool:
    """Whether the file is all there is to do. Refuses one that this sweep did not write."""
    try:
        with xr.open_dataset(path, engine="netcdf4") as earlier:
            if earlier.attrs.get("sweep_id") == fingerprint:
                return not _has_retries(earlier) and not journal_path(path).exists()
            is_sweep = "sweep_id" in earlier.attrs
    except (OSError, ValueError, RuntimeError):
        is_sweep = False
    fault = "holds a sweep with another scheme, grid, options or version" if is_sweep else "exists, and is no sweep"
    raise SchemeError(f"{path} {fault}. {FORCE_HINT}")


def _has_retries(result: xr.Dataset) -> bool:
    return not set(result["status"].values.ravel().tolist()).isdisjoint(RETRIED)


def _read(path: Path) -> xr.Dataset:
    result = xr.open_dataset(path, engine="netcdf4", cache=False)
    if result.nbytes <= _LOADED_UP_TO_BYTES:
        result.load().close()
    return result

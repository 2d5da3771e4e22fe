"""The verb that solves a scheme over a grid."""

import dataclasses
import math
import os
import re
from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve._errors import SchemeError, SolveError
from mesolve._numbers import power_of_ten
from mesolve._ranks import is_first_rank
from mesolve.cli.grids import GRID_HELP, axis_values, grid_options, load_with_grid
from mesolve.cli.options import (
    COUNT,
    digits_option,
    given,
    period_option,
    relaxation_option,
    scheme_arguments,
    sensitivity_option,
    solver_options,
    until_option,
)
from mesolve.cli.output import Delivery, aligned, check_destinations, output_options, save_picture

if TYPE_CHECKING:
    import xarray as xr

_ALIASES = {"qsd": "quasi_stationary", "passage": "first_passage"}
_SOLVERS = ("qsd", "stationary", "passage", "outcomes", "solve", "evolve", "wkb", "simulate", *_ALIASES.values())
_SOLVER_HELP = "qsd, stationary, passage, outcomes, solve, evolve, wkb or simulate.  [default: qsd]"
_ROWS_WHEN_SAVED, _FAILURES_SHOWN = 20, 3
_NOT_SHOWN = ("log10_", "error_estimate", "time_variance", "flux", "doomsday_time", "message", "reason")


@click.command(epilog=GRID_HELP)
@scheme_arguments
@click.option("--solver", type=click.Choice(_SOLVERS), default="qsd", metavar="VERB", help=_SOLVER_HELP)
@click.option("--distributions", is_flag=True, help="Also save the results by state.")
@click.option("--csv", "table", metavar="FILE.csv", help="Save the scalars as CSV.")
@click.option("--force", is_flag=True, help="Replace files that a different sweep wrote.")
@grid_options
@until_option
@relaxation_option
@digits_option
@sensitivity_option
@period_option
@solver_options
@click.option("--times", metavar="VALUES", help="For evolve, wkb and simulate, such as 0:10:0.5.")
@click.option("--atol", type=float, help="For evolve: the probability that may be misplaced.")
@click.option("--runs", type=COUNT, help="For simulate: the runs at each point.")
@click.option("--seed", "rng", type=int, help="For simulate.  [default: 0]")
@output_options
def sweep(
    source: str,
    values: tuple[str, ...],
    solver: str,
    table: str | None,
    force: bool,
    together: tuple[str, ...],
    times: str | None,
    output: Delivery,
    **chosen: Any,
) -> None:
    """Solve a scheme at every point of a grid.

    With -o, points are saved as they finish, and the same command goes on after any interruption.
    """
    from mesolve.studies.sweep.table import scalar_columns, write_csv

    _check_files(source, output, table, force, chosen["distributions"])
    scheme, grid = load_with_grid(source, values, together)
    if not grid:
        raise SchemeError("nothing to sweep. Give a parameter several values, such as N=10,20,50 or N=10:100:10.")
    chosen["times"] = None if times is None else axis_values("times", times)
    solver = _ALIASES.get(solver, solver)
    result = mesolve.sweep(scheme, grid, solver=solver, path=output.path, force=force, **given(chosen))
    if is_first_rank():
        columns = scalar_columns(result)
        # With seasons the MTE is the main result, and it needs no row for each phase.
        shown = scalar_columns(result.drop_dims("time")) if "period" in result.attrs and "mte" in result else columns
        summary = "" if output.as_json else _summary(result, shown, is_saved=bool(output.path or table))
        is_drawable = result.attrs["failures"] < result.attrs["points"]
        rest = dataclasses.replace(output, path=None, picture=None)
        rest.deliver(result, summary, columns | {name: result.attrs[name] for name in ("points", "failures")})
        if table:
            write_csv(result, table, force=force)
        if output.picture and is_drawable:
            save_picture(result, output.picture)
    require_no_failures(result)


def require_no_failures(result: "xr.Dataset") -> None:
    if failures := result.attrs["failures"]:
        raise SolveError(f"{failures:,} of {result.attrs['points']:,} points failed; see their status and message.")


def failure_lines(result: "xr.Dataset") -> list[str]:
    """The first few failed points, each with its reason."""
    import numpy as np

    failed, lines = np.argwhere(result["status"].values != "ok"), []
    for position in failed[:_FAILURES_SHOWN]:
        status, message = result["status"][tuple(position)], str(result["message"].values[tuple(position)])
        place = ", ".join(f"{name}={value.item():.10g}" for name, value in status.coords.items())
        lines.append(f"{place}: {status.item()}: {message.splitlines()[0]}")
    return lines + [f"... and {len(failed) - len(lines):,} more"] * (len(failed) > len(lines))


def _check_files(source: str, output: Delivery, table: str | None, force: bool, distributions: bool) -> None:
    check_destinations([output.path, output.picture, table], source)
    if distributions and not output.path:
        raise SchemeError("--distributions needs a file to hold them. Add -o FILE.nc.")
    # Beside a NetCDF file the work is safe, so the table can wait to be compared with its result.
    if table and os.path.exists(table) and not (force or output.path):
        raise SchemeError(f"{table} exists. Choose another name, or replace it with --force.")


def _summary(result: "xr.Dataset", columns: dict[str, list[Any]], *, is_saved: bool) -> str:
    points, failures, count = result.attrs["points"], result.attrs["failures"], len(columns["status"])
    shown = list(range(count))
    if is_cut := is_saved and count > _ROWS_WHEN_SAVED:
        shown = shown[: _ROWS_WHEN_SAVED // 2] + shown[-_ROWS_WHEN_SAVED // 2 :]
    names = [name for name in columns if name in result.coords or not name.startswith(_NOT_SHOWN)]
    names = [name for name in names if name != "status" or failures]
    if "digits" in result.attrs:
        names = [name for name in names if re.sub(r"(\[|$)", r"_digits\1", name, count=1) not in names]
    rows = [[_cell(columns, name, row) for name in names] for row in shown]
    if is_cut:
        rows.insert(_ROWS_WHEN_SAVED // 2, ["..."])
    total = f"{points:,} point{'s' if points > 1 else ''}, {failures:,} failed"
    return "\n".join([aligned([names, *rows]), total, *failure_lines(result)])


def _cell(columns: dict[str, list[Any]], name: str, row: int) -> str:
    value = columns[name][row]
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    return power_of_ten(columns[f"log10_{name}"][row], 7) if f"log10_{name}" in columns else f"{value:.7g}"


VERBS = [sweep]

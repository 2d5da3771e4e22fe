"""The verb that judges a formula."""

import math
from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve._errors import SchemeError
from mesolve._numbers import power_of_ten
from mesolve.cli.grids import GRID_HELP, grid_options, load_with_grid
from mesolve.cli.options import assignments, digits_option, given, solver_options, stacked, until_option
from mesolve.cli.output import Delivery, aligned, output_options
from mesolve.cli.verbs.sweep import failure_lines, require_no_failures

if TYPE_CHECKING:
    import xarray as xr

_BY_STATE = ("probability", "hit_probability", "mean_time", "end_probability", "end_time")
_QUANTITIES = ("mte", "relaxation_time", "mean_count", "variance", *_BY_STATE, "duration", "firings[0]", "flux[0]")
_STATES_SHOWN = 16

quantity_options = stacked(
    click.option(
        "--quantity",
        metavar="NAME",
        default="mte",
        help=f"What is meant: {', '.join(_QUANTITIES)}, ...  [default: mte]",
    ),
    click.option("--at", multiple=True, metavar="SPECIES=COUNT", help="Take it at one state, such as A=N/2."),
    click.option("--species", help="Whose mean_count or variance is meant."),
)


@click.command(epilog=GRID_HELP)
@click.argument("source", metavar="SCHEME")
@click.argument("formula")
@click.argument("values", nargs=-1, metavar="[NAME=VALUES]...")
@quantity_options
@click.option("--along", metavar="NAME", help="The parameter that grows.  [default: the one with most values]")
@click.option("--no-refine", "refine", flag_value=False, default=True, help="Judge by the given values alone.")
@digits_option
@grid_options
@until_option
@solver_options
@output_options
def compare(
    source: str,
    formula: str,
    values: tuple[str, ...],
    at: tuple[str, ...],
    together: tuple[str, ...],
    output: Delivery,
    **chosen: Any,
) -> None:
    """Say whether a formula agrees with the exact values.

    \b
      mesolve compare sis "sqrt(8*pi/N)*exp(N*(log(2)-1/2))" N=log:50:6400:8
    """
    if formula.count("=") == 1 and formula.partition("=")[0].strip().isidentifier():
        raise SchemeError(f"expected the formula after the scheme, with no 'name =' before it; got '{formula[:60]}'.")
    scheme, grid = load_with_grid(source, values, together, has_counts=chosen["quantity"] in _BY_STATE)
    result = mesolve.compare(scheme, formula, grid, at=assignments(at) or None, **given(chosen))
    scalars = {str(name): variable.values for name, variable in result.variables.items()}
    output.deliver(result, "\n".join([*_sections(result), *failure_lines(result)]), scalars)
    require_no_failures(result)


def _sections(result: "xr.Dataset") -> list[str]:
    """A table and a verdict for each position on the axes that are not judged along."""
    import numpy as np

    sections, verdicts = [], result["verdict"]
    for position in np.ndindex(verdicts.shape):
        part = result.isel(dict(zip(verdicts.dims, position, strict=True)))
        title = ", ".join(f"{name}={value.item():.10g}" for name, value in part["verdict"].coords.items())
        sections.append("\n".join(filter(None, [title, _table(part), *_conclusion(part)])))
    return ["\n\n".join(sections)]


def _table(part: "xr.Dataset") -> str:
    import numpy as np

    ratio = part["log10_ratio"]
    names = [name for name, coordinate in ratio.coords.items() if coordinate.dims]
    cells = np.argwhere(np.ones(ratio.shape) if "along" in part.attrs else ~np.isnan(ratio.values))
    if "along" not in part.attrs and len(cells) > 2 * _STATES_SHOWN:
        cells = cells[np.linspace(0, len(cells) - 1, _STATES_SHOWN).astype(int)]
    rows = [[*map(str, names), "exact", "formula", "ratio"]]
    for cell in cells:
        point = part.isel(dict(zip(ratio.dims, cell, strict=True)))
        values = [_signed(point, name) for name in ("exact", "formula", "ratio")]
        rows.append([*(f"{point[name].item():.10g}" for name in names), *values])
    return aligned(rows)


def _signed(point: "xr.Dataset", name: str) -> str:
    log10 = float(point[f"log10_{name}"])
    return "-" if math.isnan(log10) else "-" * (math.copysign(1, point[name].item()) < 0) + power_of_ten(log10, 9)


def _conclusion(part: "xr.Dataset") -> list[str]:
    from mesolve.studies.extrapolation import term_text, with_error
    from mesolve.studies.hypotheses import CORRECT, WRONG_PREFACTOR

    def shown(name: str) -> str:
        return with_error(float(part[name]), float(part[f"{name}_error"]))

    rows, order = [], float(part["order"])
    if part["verdict"].item() in (CORRECT, WRONG_PREFACTOR) and "along" in part.attrs:
        rows.append(["Limit", shown("limit")])
        if math.isfinite(order):
            name = part.attrs["along"]
            size = f"1/{name}" if part.attrs["limit_at"] == "0" else name
            logs = next(int(part[key]) for key in part.data_vars if str(key).rstrip("_") == "log_order")
            term = term_text("1", size, -order, logs).removeprefix("1*")
            rows += [["Order", term], ["First correction", shown("first_correction")]]
    return [aligned(rows) if rows else "", f"Verdict: {part['verdict'].item()}", part["explanation"].item()]


VERBS = [compare]

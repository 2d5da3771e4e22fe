"""The options and summaries that `validate --data` and `fit` share."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import click

from mesolve.cli.options import assignments, stacked
from mesolve.cli.output import aligned

if TYPE_CHECKING:
    import xarray as xr


def _columns(context: click.Context, option: click.Parameter, items: tuple[str, ...]) -> Any:
    """NAME=MEANING pairs, or a list in order. A meaning of - leaves a column out."""
    parts = [part.strip() for item in items for part in item.split(",")]
    if not any("=" in part for part in parts):
        return [None if part == "-" else part for part in parts] or None
    return {name: None if meaning == "-" else meaning for name, meaning in assignments(parts).items()}


data_options = stacked(
    click.option("--kind", metavar="KIND", help="snapshots, long-run, trajectories, events or passage-times."),
    click.option(
        "--columns",
        multiple=True,
        callback=_columns,
        metavar="NAME=MEANING",
        help="What the data's columns hold, such as mRNA=M,day=time,area=-; or a list in order, such as time,M.",
    ),
)


def data_summary(result: "xr.Dataset", table: list[list[str]]) -> str:
    notes = [textwrap.fill(note, 110, subsequent_indent="  ") for note in result.attrs["message"].splitlines()]
    return "\n".join([f"Data: {result.attrs['data']}", "", aligned(table), "", *notes, ""])


def data_scalars(result: "xr.Dataset", dim: str) -> dict[str, Any]:
    labels = result[dim].values.tolist()
    values = {name: part.item() for name, part in result.data_vars.items() if not part.dims}
    values |= {
        name: dict(zip(labels, part.values.tolist(), strict=True))
        for name, part in result.data_vars.items()
        if part.dims == (dim,)
    }
    return {
        **{str(name): value for name, value in values.items()},
        **{name: result.attrs[name] for name in ("kind", "data", "message", "scheme")},
    }


def tests_summary(result: "xr.Dataset") -> str:
    """Of `validate` with data."""
    layouts = {"exact": ".5g", "observed": ".5g", "z_score": "+z.1f", "test_p_value": ".2g"}
    cells = [
        ["-" if math.isnan(x) else format(x, layout) for x in result[name].values] for name, layout in layouts.items()
    ]
    marks = ["DISAGREES" if wrong else "" for wrong in result["disagrees"].values]
    rows = map(list, zip(result["quantity"].values.tolist(), *cells, marks, strict=True))
    verdict = f"{'Agreement' if result['passed'] else 'DISAGREEMENT'}: p = {float(result['p_value']):.2g}"
    summary = data_summary(result, [["test", "exact", "observed", "z", "p", ""], *rows])
    return f"{summary}{verdict}; right data fall below {result.attrs['significance']:g} once in a thousand times."

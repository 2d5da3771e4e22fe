"""The `evolve` verb."""

from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve.cli.grids import axis_values
from mesolve.cli.options import (
    bounds_option,
    given,
    layout_option,
    load_scheme,
    max_states_option,
    scheme_arguments,
    until_option,
)
from mesolve.cli.output import Delivery, aligned, check_destinations, output_options

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 12
_LOST = "~0"
_SERIES = ("survival", "passage_density")


@click.command()
@scheme_arguments
@click.option("--times", required=True, metavar="TIMES", help="Such as 0,1,5 or 0:10:0.1 or log:1:1e30:31.")
@click.option("--initial", metavar="FILE.nc", help="Start from a saved result's distribution, at its last time.")
@until_option
@click.option("--atol", type=float, help="The total probability that may be misplaced.  [default: 1e-10]")
@bounds_option
@max_states_option
@layout_option
@output_options
def evolve(
    source: str, values: tuple[str, ...], times: str, initial: str | None, output: Delivery, **options: Any
) -> None:
    """Find the distribution at given times."""
    from mesolve.results.netcdf import read_result

    check_destinations([output.path, output.picture], initial)
    scheme, start = load_scheme(source, values), None if initial is None else read_result(initial)
    result = mesolve.evolve(scheme, axis_values("times", times), initial=start, **given(options))
    output.deliver(result, _summary(result), _series(result))


def _series(result: "xr.Dataset") -> dict[str, Any]:
    """Lists over the times; those of the moments by species."""
    names = result["species"].values.tolist()
    series: dict[str, Any] = {"time": result["time"].values}
    series |= {name: dict(zip(names, result[name].values.T, strict=True)) for name in ("mean_count", "variance")}
    return series | {name: result[name].values for name in (*_SERIES, "error_estimate") if name in result}


def _summary(result: "xr.Dataset") -> str:
    series, count = _series(result), result.sizes["time"]
    columns = {"time": series["time"]}
    for name, means in series["mean_count"].items():
        columns |= {f"mean {name}": means, f"variance {name}": series["variance"][name]}
    columns |= {name.replace("_", " "): series[name] for name in _SERIES if name in series}
    shown = sorted({*range(0, count, -(-count // _MOST_ROWS)), count - 1})
    rows = [_cells({name: column[k] for name, column in columns.items()}, series["error_estimate"][k]) for k in shown]
    table = aligned([list(columns), *rows])
    notes = [f"{len(shown)} of {count:,} times shown"] * (len(shown) < count)
    notes += [f"{_LOST} is too small to resolve"] * any(_LOST in row for row in rows)
    notes += [f"survival is until {result.attrs['until']}"] if "survival" in series else []
    error = f"Probability misplaced: at most {series['error_estimate'].max():.1e}"
    missing = [f"Not resolved: {result.attrs['unresolved']}."] if "unresolved" in result.attrs else []
    return "\n".join([table, "; ".join([error, f"{result.attrs['states']:,} states", *notes]), *missing])


def _cells(row: dict[str, float], error: float) -> list[str]:
    """A value below the absolute error has no digit to show. The density, being a rate, goes with the survival."""
    sizes = row | {"time": 0, "passage density": row.get("survival", 0)}
    return [_LOST if value and 0 < abs(sizes[name]) < error else f"{value:.6g}" for name, value in row.items()]


VERBS = [evolve]

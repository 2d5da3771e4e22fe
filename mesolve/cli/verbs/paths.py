"""The `paths` verb."""

import math
from typing import Any

import click

import mesolve
from mesolve._numbers import power_of_ten
from mesolve.cli.options import (
    given,
    layout_option,
    load_scheme,
    scheme_arguments,
    solver_options,
    until_option,
)
from mesolve.cli.output import Delivery, output_options, scalars_of

_WAYPOINTS = 7


@click.command("paths")
@scheme_arguments
@click.option("--source", "origin", metavar="CONDITION", help="The states that the paths leave.  [default: the start]")
@until_option
@click.option("--no-wkb", is_flag=True, help="Leave out the optimal path of WKB theory.")
@solver_options
@layout_option
@output_options
def command(
    source: str, values: tuple[str, ...], origin: str | None, no_wkb: bool, output: Delivery, **options: Any
) -> None:
    """Find the transition paths: their density, duration and dominant route."""
    from mesolve.results.solution import free_name

    scheme = load_scheme(source, values)
    result = mesolve.paths(scheme, source=origin, wkb=not no_wkb, **given(options))
    attrs, scalars, names = result.attrs, scalars_of(result), result["species"].values.tolist()
    route, error = result[free_name("route", scheme.species)].values, scalars["error_estimate"]
    steps = sorted({round(k * (len(route) - 1) / (_WAYPOINTS - 1)) for k in range(_WAYPOINTS)})
    digits = max(min(10, math.floor(-math.log10(error))), 1)
    lines = [
        f"From {attrs.get('source', attrs['start'])} until {attrs['until']}",
        f"Transit time {power_of_ten(scalars[free_name('log10_transit_time', scheme.species)], digits)}",
        f"Dominant route of {len(route) - 1} jumps, in ({', '.join(names)}):",
        "  " + " -> ".join(f"({', '.join(map(str, route[step]))})" for step in steps),
        *(f"Note: {note}" for note in attrs.get("notes", "").splitlines()),
        f"Relative error about {error:.0e}; {attrs['states']:,} states, {attrs['method']} method",
    ]
    output.deliver(result, "\n".join(lines), scalars | {"species": names, "route": route})


VERBS = [command]

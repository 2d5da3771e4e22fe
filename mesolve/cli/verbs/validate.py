"""The `validate` verb."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import click

from mesolve._numbers import power_of_ten
from mesolve.cli.data import data_options, data_scalars, tests_summary
from mesolve.cli.options import COUNT, load_scheme, max_states_option, scheme_arguments, until_option
from mesolve.cli.output import Delivery, aligned, check_destinations, output_options
from mesolve.cli.verbs.simulate import random_options

if TYPE_CHECKING:
    import xarray as xr

DISAGREEMENT = 1


@click.command()
@scheme_arguments
@click.option("--data", metavar="FILE", help="Test your own simulation or observations: CSV, text, xlsx or NetCDF.")
@data_options
@until_option
@click.option("--events", type=COUNT, help="Events to spend on each of a few simulations.  [default: 1e8]")
@random_options
@max_states_option
@output_options
def validate(source: str, values: tuple[str, ...], output: Delivery, **options: Any) -> int:
    """Check exact values against simulation and WKB, or against your data.

    Exits with 1 if a simulated or observed value is further from the exact one than chance allows.
    """
    from mesolve.studies.validate import validate

    check_destinations([output.path, output.picture], options["data"])
    result = validate(load_scheme(source, values), **options)
    if options["data"] is not None:
        output.deliver(result, tests_summary(result), data_scalars(result, "quantity"))
        return 0 if result["passed"] else DISAGREEMENT
    scalars = {
        "passed": bool(result["passed"]),
        **{name: result.attrs[name] for name in ("fate", "z_limit", "seed", "message")},
        **{
            str(name): dict(zip(result["quantity"].values.tolist(), column.values.tolist(), strict=True))
            for name, column in result.data_vars.items()
            if column.dims == ("quantity",)
        },
    }
    output.deliver(result, _summary(result), scalars)
    return 0 if result["passed"] else DISAGREEMENT


def _summary(result: "xr.Dataset") -> str:
    def shown(name: str, layout: str) -> list[str]:
        return ["-" if math.isnan(value) else format(value, layout) for value in result[name].values]

    def powers(name: str) -> list[str]:
        return ["-" if math.isnan(value) else power_of_ten(value, 5) for value in result[name].values]

    columns = {"quantity": result["quantity"].values.tolist(), "exact": powers("log10_exact")}
    if result["log10_wkb"].notnull().any():
        columns |= {"WKB": powers("log10_wkb"), "WKB/exact": shown("wkb_ratio", ".4g")}
    columns |= {
        "simulated": shown("simulated", ".5g"),
        "std error": shown("standard_error", ".2g"),
        "sim/exact": shown("simulated_ratio", ".4g"),
        "z": shown("z_score", "+z.1f"),
        "": ["DISAGREES" if wrong else "" for wrong in result["disagrees"].values],
    }
    table = aligned([list(columns), *map(list, zip(*columns.values(), strict=True))])
    notes = [textwrap.fill(note, 110, subsequent_indent="  ") for note in result.attrs["message"].splitlines()]
    judged, wrong, limit = int(result["z_score"].count()), int(result["disagrees"].sum()), result.attrs["z_limit"]
    if wrong:
        verdict = f"DISAGREEMENT: {wrong} of {judged} simulated values have |z| above {limit:.1f}"
    else:
        verdict = f"Agreement: no simulated value, of {judged}, has |z| above {limit:.1f}"
    heading = f"Fate: {result.attrs['fate']}"
    return "\n".join([heading, "", table, "", *notes, f"{verdict} (seed {result.attrs['seed']})."])


VERBS = [validate]

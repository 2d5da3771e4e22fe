"""The `fit` verb."""

from typing import Any

import click

import mesolve
from mesolve.cli.data import data_options, data_scalars, data_summary
from mesolve.cli.options import given, load_scheme, scheme_arguments, until_option
from mesolve.cli.output import Delivery, check_destinations, output_options


@click.command()
@scheme_arguments
@click.option("--data", required=True, metavar="FILE", help="Your observations: CSV, text, xlsx or NetCDF.")
@click.option("-p", "--parameters", required=True, multiple=True, metavar="NAME,...", help="What to fit.")
@data_options
@until_option
@click.option("--level", type=float, help="The confidence of the intervals.  [default: 0.95]")
@output_options
def fit(
    source: str, values: tuple[str, ...], data: str, parameters: tuple[str, ...], output: Delivery, **options: Any
) -> None:
    """Fit parameters to data, by maximum likelihood.

    The search starts from the scheme's values.
    """
    check_destinations([output.path, output.picture], data)
    names = [name.strip() for item in parameters for name in item.split(",")]
    result = mesolve.fit(load_scheme(source, values), data, names, **given(options))
    interval = f"{100 * result.attrs['level']:g}% interval"
    rows = zip(names, *(result[name].values for name in ("estimate", "standard_error", "lower", "upper")), strict=True)
    table = [
        [name, f"{value:.6g}", f"{error:.3g}", f"{low:.4g} to {high:.4g}"] for name, value, error, low, high in rows
    ]
    summary = data_summary(result, [["parameter", "estimate", "std error", interval], *table])
    output.deliver(
        result, f"{summary}Log-likelihood: {float(result['log_likelihood']):.7f}", data_scalars(result, "parameter")
    )


VERBS = [fit]

"""The verb that extrapolates the asymptotic form of the MTE."""

import math
from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve._errors import SchemeError
from mesolve._numbers import power_of_ten
from mesolve.cli.grids import GRID_HELP, load_with_grid
from mesolve.cli.options import given, solver_options, until_option
from mesolve.cli.output import Output, aligned, output_options, scalars_of

if TYPE_CHECKING:
    import xarray as xr

_SYMBOLS = {"action": "S", "power": "p", "prefactor": "C", "first_correction": "a"}


@click.command(epilog=GRID_HELP)
@click.argument("source", metavar="SCHEME")
@click.argument("values", nargs=-1, metavar="PARAMETER [NAME=VALUE]...")
@until_option
@solver_options
@output_options
def asymptotics(source: str, values: tuple[str, ...], output: Output, **chosen: Any) -> None:
    """Find S, p, C and a in MTE = C N^p exp(S N) (1 + a/N + ...).

    Name the parameter N alone, and its values are chosen for you; or give it a list of values.

    \b
      mesolve asymptotics theta-logistic N c=3
    """
    bare = [item for item in values if "=" not in item]
    # The scheme may leave the parameter undefined, so it is loaded as if that had values.
    scheme, grid = load_with_grid(source, [f"{item}=60,120" if item in bare else item for item in values])
    if len(grid) != 1:
        raise SchemeError("name exactly one parameter to grow: either as N, or with values as N=log:50:6400:8.")
    ((parameter, sizes),) = grid.items()
    result = mesolve.asymptotics(scheme, parameter, None if bare else sizes, **given(chosen))
    name = result.attrs["swept"]
    columns = {column: result[column].values for column in (name, "log10_mte")}
    output.deliver(result, _summary(result, name), scalars_of(result) | columns)


def _summary(result: "xr.Dataset", name: str) -> str:
    from mesolve.studies.extrapolation import with_error

    pairs = zip(result[name].values.tolist(), result["log10_mte"].values.tolist(), strict=True)
    lines = [aligned([[name, "MTE"], *([f"{size:.10g}", power_of_ten(log10, 9)] for size, log10 in pairs)])]
    lines.append(f"MTE = C {name}^p exp(S {name}) (1 + a/{name} + ...)")
    for key, symbol in _SYMBOLS.items():
        if not math.isnan(value := float(result[key])):
            lines.append(f"{symbol} = {with_error(value, float(result[f'{key}_error']))}")
    return "\n".join([*lines, result["explanation"].item()])


VERBS = [asymptotics]

"""The verb that extrapolates the asymptotic form of the MTE, or of another quantity."""

import math
from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve._errors import SchemeError
from mesolve._numbers import power_of_ten
from mesolve.cli.grids import GRID_HELP, load_with_grid
from mesolve.cli.options import COUNT, assignments, given, solver_options, until_option
from mesolve.cli.output import Delivery, aligned, output_options, scalars_of
from mesolve.cli.verbs.compare import quantity_options

if TYPE_CHECKING:
    import xarray as xr

_SYMBOLS = {"action": "S", "power": "p", "prefactor": "C"}


@click.command(epilog=GRID_HELP)
@click.argument("source", metavar="SCHEME")
@click.argument("values", nargs=-1, metavar="PARAMETER [NAME=VALUE]...")
@click.option("--terms", type=COUNT, help="Find so many corrections, with many digits.")
@click.option("--digits", type=COUNT, help="The digits to aim at in each correction.  [default: 10]")
@quantity_options
@until_option
@solver_options
@output_options
def asymptotics(source: str, values: tuple[str, ...], at: tuple[str, ...], output: Delivery, **chosen: Any) -> None:
    """Find the form MTE = C N^p exp(S N) (1 + a1/N + a2/N^2 + ...).

    Name the parameter N alone, and its values are chosen for you; or give it a list of values.
    Half powers and logarithms are tried too.

    \b
      mesolve asymptotics theta-logistic N c=3 --terms 4
    """
    bare = [item for item in values if "=" not in item]
    # The scheme may leave the parameter undefined, so it is loaded as if that had values.
    scheme, grid = load_with_grid(source, [f"{item}=60,120" if item in bare else item for item in values])
    if len(grid) != 1:
        raise SchemeError("name exactly one parameter to grow: either as N, or with values as N=log:50:6400:8.")
    ((parameter, sizes),) = grid.items()
    result = mesolve.asymptotics(
        scheme, parameter, None if bare else sizes, at=assignments(at) or None, **given(chosen)
    )
    name = result.attrs["swept"]
    columns = {str(key): variable.values for key, variable in result.variables.items() if variable.dims}
    output.deliver(result, _summary(result, name), scalars_of(result) | columns)


def _summary(result: "xr.Dataset", name: str) -> str:
    from mesolve.studies.extrapolation import term_text, with_error

    quantity = result.attrs["quantity"]
    label, found = quantity.replace("mte", "MTE"), {str(key).rstrip("_"): v.values for key, v in result.items()}
    pairs = zip(result[name].values.tolist(), found[f"log10_{quantity}"].tolist(), strict=True)
    lines = [aligned([[name, label], *([f"{size:.10g}", power_of_ten(log10, 9)] for size, log10 in pairs)])]
    lines += [f"{label} = {found['form']}"] * bool(found["fits"])
    for key, symbol in _SYMBOLS.items():
        if not math.isnan(found[key]):
            lines.append(f"{symbol} = {_shown(found[f'{key}_digits'].item(), found[key], found[f'{key}_error'])}")
    keys = (
        "correction_digits",
        "correction",
        "correction_error",
        "correction_fraction",
        "term_power",
        "term_log_power",
    )
    for k, (text, value, error, fraction, power, logs) in enumerate(zip(*map(found.get, keys), strict=True), 1):
        if not math.isnan(value):
            shown = _shown(text, value, error) if "digits_used" in result.attrs else with_error(value, error)
            term = f"  in {term_text(f'a{k}', name, power, int(logs))}" if (power, logs) != (-k, 0) else ""
            lines.append(f"a{k} = {f'{fraction}  (confirmed: {shown})' if fraction else shown}{term}")
    return "\n".join([*lines, found["explanation"].item()])


def _shown(text: str, value: Any, error: Any) -> str:
    """With its error, unless doubles are too short to show that."""
    from mesolve.studies.extrapolation import with_error

    return with_error(value, error) if error > 1e-12 * abs(value) and not text.startswith("0e") else text


VERBS = [asymptotics]

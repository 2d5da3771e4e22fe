"""The `wkb` verb."""

import math
from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve._numbers import power_of_ten
from mesolve.cli.grids import axis_values
from mesolve.cli.options import cover_option, load_scheme, scheme_arguments, until_option
from mesolve.cli.output import Output, aligned, output_options, scalars_of

if TYPE_CHECKING:
    import xarray as xr

_TIME_LABELS = {"switching": "Switching time", "runaway over a barrier": "Mean time to run away"}
_LOW_BARRIER = 3
_MOST_ROWS = 20


@click.command("wkb")
@scheme_arguments
@until_option
@click.option("--times", metavar="TIMES", help="Follow the mean field at 0,1,5 or at START:STOP:STEP.")
@cover_option
@output_options
def command(source: str, values: tuple[str, ...], times: str | None, output: Output, **options: Any) -> None:
    """Approximate the MTE and the distribution by WKB theory."""
    result = mesolve.wkb(
        load_scheme(source, values), times=None if times is None else axis_values("times", times), **options
    )
    scalars = scalars_of(result)
    scalars |= {name: result.attrs[name] for name in ("regime", "matching", "reason") if name in result.attrs}
    scalars |= {name: result[name].values for name in ("fixed_point", "stable", "time", "mean_field") if name in result}
    output.deliver(result, _summary(result, scalars), scalars)


def _summary(result: "xr.Dataset", scalars: dict[str, Any]) -> str:
    name, regime, action = str(result["probability"].dims[0]), scalars["regime"], scalars["action"]
    points = zip(scalars["fixed_point"], scalars["stable"], strict=True)
    listed = ", ".join(f"{name}={count:.6g} ({'stable' if stable else 'unstable'})" for count, stable in points)
    lines = [f"Regime: {regime}", f"Fixed points: {listed or 'none'}"]
    if not math.isnan(action):
        caution = "  (a low barrier: WKB is rough here)" if action < _LOW_BARRIER else ""
        lines.append(f"Action {action:.10g}{caution}")
    if "reason" in scalars:
        lines.append(f"No MTE: {scalars['reason']}.")
    else:
        lines.append(f"{_TIME_LABELS.get(regime, 'MTE')} {power_of_ten(scalars['log10_mte'])}")
    if math.isfinite(scalars["doomsday_time"]):
        lines.append(f"Doomsday time {scalars['doomsday_time']:.10g}")
    if "time" in scalars:
        stride = math.ceil(len(scalars["time"]) / _MOST_ROWS)
        rows = [[f"{t:.6g}", f"{n:.10g}"] for t, n in zip(scalars["time"], scalars["mean_field"], strict=True)]
        lines.append(aligned([["time", name], *rows[:-1:stride], rows[-1]]))
    return "\n".join(lines)


VERBS = [command]

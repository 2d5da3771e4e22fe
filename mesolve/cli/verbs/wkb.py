"""The `wkb` verb."""

import math
from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve._numbers import power_of_ten
from mesolve.cli.grids import axis_values
from mesolve.cli.options import cover_option, load_scheme, scheme_arguments, until_option
from mesolve.cli.output import Delivery, aligned, output_options, scalars_of

if TYPE_CHECKING:
    import xarray as xr

_TIME_LABELS = {"switching": "Switching time", "runaway over a barrier": "Mean time to run away"}
_LOW_BARRIER = 3
_MOST_ROWS, _MOST_SPECIES = 20, 6
_WAY_COLUMNS = ("way_kind", "way_start", "way_end", "way_action", "way_share")
_ARRAYS = ("fixed_point", "stable", "mean_field", "covariance", "way_action_error", *_WAY_COLUMNS)


@click.command("wkb")
@scheme_arguments
@until_option
@click.option("--times", metavar="TIMES", help="Follow the mean field at 0,1,5 or at START:STOP:STEP.")
@cover_option
@output_options
def command(source: str, values: tuple[str, ...], times: str | None, output: Delivery, **options: Any) -> None:
    """Approximate the MTE, the optimal path and the law by WKB theory."""
    result = mesolve.wkb(
        load_scheme(source, values), times=None if times is None else axis_values("times", times), **options
    )
    scalars = scalars_of(result)
    scalars |= {name: result.attrs[name] for name in ("regime", "matching", "reason") if name in result.attrs}
    scalars |= {name: result[name].values for name in _ARRAYS if name in result.data_vars}
    scalars |= {name: result[name].values for name in ("species", "time") if name in result.dims}
    output.deliver(result, _summary(result, scalars), scalars)


def _summary(result: "xr.Dataset", scalars: dict[str, Any]) -> str:
    names = list(scalars["species"]) if "species" in scalars else [str(result["probability"].dims[0])]
    regime, action = scalars["regime"], scalars["action"]

    def state(counts: Any) -> str:
        known = [f"{name}={count:.6g}" for name, count in zip(names, counts.flat, strict=True) if not math.isnan(count)]
        return ", ".join(known[:_MOST_SPECIES]) + ", ..." * (len(known) > _MOST_SPECIES)

    points = list(zip(scalars["fixed_point"], scalars["stable"], strict=True))[:_MOST_ROWS]
    listed = [f"{state(counts)} ({'stable' if stable else 'unstable'})" for counts, stable in points]
    lines = [f"Regime: {regime}", f"Fixed points: {('; ' if names[1:] else ', ').join(listed) or 'none'}"]
    if not math.isnan(action):
        caution = "  (a low barrier: WKB is rough here)" if action < _LOW_BARRIER else ""
        lines.append(f"Action {action:.{_digits(scalars)}g}{caution}")
    if "reason" in scalars:
        lines.append(f"No MTE: {scalars['reason']}.")
    else:
        lines.append(f"{_TIME_LABELS.get(regime, 'MTE')} {power_of_ten(scalars['log10_mte'])}")
    if len(scalars.get("way_kind", ())):
        rows = [
            [kind, state(start), state(end), f"{cost:.4g}", "unknown" if math.isnan(share) else f"{share:.3g}"]
            for kind, start, end, cost, share in zip(*(scalars[name] for name in _WAY_COLUMNS), strict=True)
        ]
        lines.append(aligned([["way out", "from", "to", "action", "share"], *rows]))
    if math.isfinite(scalars.get("doomsday_time", math.inf)):
        lines.append(f"Doomsday time {scalars['doomsday_time']:.10g}")
    if "time" in scalars:
        stride = math.ceil(len(scalars["time"]) / _MOST_ROWS)
        course = zip(scalars["time"], scalars["mean_field"], strict=True)
        rows = [[f"{t:.6g}", *(f"{n:.10g}" for n in counts.flat)] for t, counts in course]
        lines.append(aligned([["time", *names], *rows[:-1:stride], rows[-1]]))
    return "\n".join([*lines, *(f"Note: {note}" for note in result.attrs.get("notes", "").splitlines())])


def _digits(scalars: dict[str, Any]) -> int:
    """Those of the action that are right."""
    if "way_action_error" not in scalars:
        return 10
    return 7 if scalars["way_action_error"][0] <= 1e-7 * scalars["action"] else 3


VERBS = [command]

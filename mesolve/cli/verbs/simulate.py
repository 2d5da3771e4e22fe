"""The `simulate` verb."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import click

from mesolve.cli.grids import axis_values
from mesolve.cli.options import COUNT, given, layout_option, load_scheme, scheme_arguments, stacked, until_option
from mesolve.cli.output import Delivery, aligned, output_options, scalars_of

if TYPE_CHECKING:
    import xarray as xr

random_options = stacked(
    click.option("--seed", "--rng", "rng", type=click.IntRange(0), metavar="SEED", help="Makes the result repeatable."),
    click.option("--threads", type=COUNT, help="The result does not depend on this.  [default: every core]"),
)


@click.command()
@scheme_arguments
@click.option("--runs", type=COUNT, help="Independent runs.  [default: 1000; 32 for a histogram]")
@click.option("--times", metavar="TIMES", help="Sample trajectories at 0,1,5 or 0:10:0.1 or log:1:100:9.")
@until_option
@click.option(
    "--histogram", type=click.Choice(["stationary", "qsd", "quasi_stationary"]), help="Estimate a long-run law."
)
@click.option("--duration", type=float, help="How long each run of a histogram is watched.")
@click.option("--burn-in", type=float, help="How long it goes unwatched first.  [default: half the duration]")
@layout_option
@click.option("--max-events", type=COUNT, help="Cut a run short after this many events.")
@click.option("--ceiling", type=COUNT, help="Cut a run short when a count passes this.")
@random_options
@output_options
def simulate(
    source: str, values: tuple[str, ...], times: str | None, histogram: str | None, output: Delivery, **options: Any
) -> None:
    """Simulate exactly: passage times, trajectories or histograms."""
    from mesolve.reference.simulation import simulate

    result = simulate(
        load_scheme(source, values),
        times=None if times is None else axis_values("times", times),
        histogram="quasi_stationary" if histogram == "qsd" else histogram,
        **given(options),
    )
    last = result.isel(time=-1).reset_coords("time") if "time" in result.dims else result
    about = ("runs", "runs_cut_short", "runs_escaped", "runs_over_budget", "seed", "message")
    scalars = scalars_of(last) | {"events": int(result["events"].sum())} | {name: result.attrs[name] for name in about}
    output.deliver(result, _summary(result, scalars), scalars)


def _summary(result: "xr.Dataset", scalars: dict[str, Any]) -> str:
    attrs = result.attrs
    rows = [["Runs", f"{attrs['runs']:,}, with {scalars['events']:,} events in all (seed {attrs['seed']})"]]
    if "hit" in result:
        rows.append(["Target", f"{attrs['until']}, reached by {int(result['hit'].sum()):,}"])
    if stuck := int((result["status"] == "stuck").sum()):
        rows.append(["Stuck", f"{stuck:,} came to rest outside the target, and count as misses"])
    if "duration" in attrs:
        rows.append(["Watched", f"for {attrs['duration']:g} each, after a burn-in of {attrs['burn_in']:g}"])
    for name, label in (("hit_probability", "Hit probability"), ("mean_time", "Mean time, given a hit")):
        if name in scalars:
            rows.append([label, _with_error(scalars[name], scalars[f"{name}_error"])])
    if "mte" in scalars:
        absorptions = f"from {int(result['absorptions'].sum()):,} absorptions"
        rows.append(["MTE", f"{_with_error(scalars['mte'], scalars['mte_error'])}, {absorptions}"])
    when = f" at t={scalars['time']:g}" if "time" in scalars else ""
    for name, mean in scalars.get("mean_count", {}).items():
        spread = f", variance {scalars['variance'][name]:.4g}" * math.isfinite(scalars["variance"][name])
        rows.append([f"Mean of {name}{when}", _with_error(mean, scalars["mean_count_error"][name]) + spread])
    return "\n".join([aligned(rows), *textwrap.wrap(attrs["message"], 100)])


def _with_error(value: float, error: float) -> str:
    if math.isnan(value):
        return "not estimated"
    return f"{value:.6g}" if math.isnan(error) else f"{value:.6g} ± {error:.2g}"


VERBS = [simulate]

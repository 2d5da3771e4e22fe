"""The verbs that solve for the long run: solve, stationary, qsd, passage and outcomes."""

import math
from typing import TYPE_CHECKING, Any

import click

import mesolve
from mesolve._numbers import power_of_ten
from mesolve._progress import progress, silenced
from mesolve._ranks import is_first_rank
from mesolve.cli.options import (
    digits_option,
    given,
    layout_option,
    load_scheme,
    period_option,
    relaxation_option,
    scheme_arguments,
    sensitivity_option,
    solver_options,
    stacked,
    until_option,
)
from mesolve.cli.output import Delivery, output_options, scalars_of

if TYPE_CHECKING:
    import xarray as xr

_FATES = {
    "persistence": "persistence: the process never ends",
    "extinction": "extinction is certain",
    "runaway": "runaway: the population can grow without limit",
    "mixed": "mixed: the process may end, or may go on for ever",
}
_LABELS = {
    "mte": "MTE",
    "hit_probability": "Hit probability",
    "mean_time": "Mean time, given a hit",
    "duration": "Mean time, given a hit",
    "relaxation_time": "Relaxation time",
}
_EXTRAS = (relaxation_option, digits_option, sensitivity_option)
_MOST_DIGITS = 10


def _verb(name: str, function: str, text: str, *options: Any) -> click.Command:
    @click.command(name, help=text)
    @stacked(scheme_arguments, *options, solver_options, layout_option)
    @output_options
    def command(source: str, values: tuple[str, ...], output: Delivery, **chosen: Any) -> None:
        from mesolve._kernel_cache import rehearsal

        # The scheme comes before the solver's imports, so that on a first run a second process compiles during those.
        rehearsal.set("mesolve.truncation.rehearsal:one_species")
        with progress(name) if is_first_rank() else silenced():
            scheme = load_scheme(source, values)
            result = getattr(mesolve, function)(scheme, **given(chosen))
        scalars = scalars_of(result) | _at_start(result) | _by_phase(result)
        about = {
            name: result.attrs[name] for name in ("fate", "solver", "engine", "method", "notes") if name in result.attrs
        }
        output.deliver(result, _summary(result, scalars), scalars | about)

    return command


def _at_start(result: "xr.Dataset") -> dict[str, Any]:
    """The values that belong to start states, at the scheme's own start."""
    import numpy as np

    from mesolve.results.provenance import start_of

    if result.attrs["solver"] != "first_passage":
        return {}
    start, result = start_of(result.attrs), result.drop_dims(set(result.dims) - set(result["mean_time"].dims))
    if "state" in result.dims:
        matches = np.all([result[name].values == count for name, count in start.items()], axis=0)
        chosen = result.isel(state=int(np.argmax(matches)))
    else:
        chosen = result.sel({name: start[str(name)] for name in result.dims})
    return {str(name): variable.item() for name, variable in chosen.data_vars.items()}


def _twin(scalars: dict[str, Any], name: str) -> Any:
    """A value's digits as text, if it has any."""
    return next((value for key, value in scalars.items() if key.rstrip("_") == f"{name}_digits"), None)


def _by_phase(result: "xr.Dataset") -> dict[str, Any]:
    """With a period: the times, and each species' moments at them."""
    if "time" not in result.dims:
        return {}
    names = result["species"].values.tolist()
    moments = {key: dict(zip(names, result[key].values.T.tolist(), strict=True)) for key in ("mean_count", "variance")}
    return {"time": result["time"].values, **moments}


def _summary(result: "xr.Dataset", scalars: dict[str, Any]) -> str:
    from mesolve.cli.tables import ends_lines, reaction_lines, season_lines, sensitivity_lines
    from mesolve.results.provenance import titled
    from mesolve.results.solution import own_name

    attrs, error = result.attrs, scalars["error_estimate"]
    digits = max(min(_MOST_DIGITS, math.floor(-math.log10(error))), 1)
    lines = [f"Fate: {_FATES[attrs['fate']]}"] if "fate" in attrs else []
    if "hit_probability" in scalars:
        lines.append(f"From {attrs['start']} until {attrs['until']}")
    for name, label in _LABELS.items():
        if (text := _twin(scalars, name)) not in (None, "nan"):
            lines.append(f"{label} {text}")
        elif not math.isnan(log10 := scalars.get(own_name(result, f"log10_{name}") or f"log10_{name}", math.nan)):
            short, full = power_of_ten(log10, min(digits, 4)), power_of_ten(log10, digits)
            lines.append(f"{label} {short}" + (f"  ({full})" if full != short else ""))
    lines += ends_lines(result, min(digits, 6)) if attrs["solver"] == "outcomes" else []
    lines += season_lines(result, min(digits, 6)) if "time" in scalars else []
    for name, mean in scalars.get("mean_count", {}).items() if "time" not in scalars else ():
        shown = [f"{value:.{min(digits, 6)}g}" for value in (mean, scalars["variance"][name])]
        if "digits" in attrs:
            shown = [_twin(scalars, moment)[name] for moment in ("mean_count", "variance")]
        lines.append(f"{titled(name, attrs)}: mean {shown[0]}, variance {shown[1]}")
        if total := own_name(result, "accumulated"):
            lines[-1] += f" at the end; time integral {scalars[total][name]:.{min(digits, 6)}g}"
    lines += reaction_lines(result, min(digits, 6)) + sensitivity_lines(result)
    lines += [f"Note: {note}" for note in attrs.get("notes", "").splitlines()]
    accuracy = f"Right to {attrs['digits']} digits" if "digits" in attrs else f"Relative error about {error:.0e}"
    lines.append(f"{accuracy}; {attrs['states']:,} states, {attrs['method']} method")
    return "\n".join(lines)


VERBS = [
    _verb("solve", "solve", "Find the scheme's fate and solve for what describes it.", until_option, *_EXTRAS),
    _verb("stationary", "stationary", "Find the stationary distribution.", *_EXTRAS, period_option),
    _verb(
        "qsd",
        "quasi_stationary",
        "Find the quasi-stationary distribution and the MTE.",
        until_option,
        *_EXTRAS,
        period_option,
    ),
    _verb(
        "passage",
        "first_passage",
        "Find the extinction probability and time from each state.",
        until_option,
        digits_option,
        sensitivity_option,
    ),
    _verb("outcomes", "outcomes", "Find where the process ends, when, and after how many firings.", until_option),
]

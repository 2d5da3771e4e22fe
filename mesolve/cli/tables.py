"""The tables in the summaries of the long-run verbs."""

import numpy as np
import xarray as xr

from mesolve._numbers import power_of_ten
from mesolve.cli.output import aligned
from mesolve.results.provenance import start_of, titled
from mesolve.results.solution import own_name, sensitivities

_MOST_ENDS, _MOST_REACTIONS = 8, 20


def ends_lines(result: xr.Dataset, digits: int) -> list[str]:
    """The likeliest ends; and if there are more, the chance that each species is gone."""
    logs = result["log10_probability"]
    known = np.isfinite(logs.values)
    names = [name for name in start_of(result.attrs) if name in result.coords]
    counts = {name: result[name].broadcast_like(logs).transpose(*logs.dims).values[known] for name in names}
    chances, times = logs.values[known], result["log10_mean_time"].values[known]
    rows = [["End", "Probability", "Mean time"]]
    for k in np.argsort(-chances, kind="stable")[:_MOST_ENDS]:
        state = ", ".join(f"{name}={column[k]:.0f}" for name, column in counts.items())
        rows.append([state, power_of_ten(chances[k], digits), power_of_ten(times[k], digits)])
    if chances.size <= _MOST_ENDS:
        return aligned(rows).splitlines()
    lines = [*aligned(rows).splitlines(), f"... and {chances.size - _MOST_ENDS:,} more"]
    for name, column in counts.items():
        if (gone := column == 0).any() and not gone.all():
            total = np.logaddexp.reduce(chances[gone] * np.log(10)) / np.log(10)
            lines.append(f"Ends with {name}=0: probability {power_of_ten(float(total), digits)}")
    return lines


def season_lines(result: xr.Dataset, digits: int) -> list[str]:
    """Each mean at the phases where it is least and greatest."""
    lines, times = [f"Period {result.attrs['period']:.10g}"], result["time"].values
    for name, means in zip(result["species"].values.tolist(), result["mean_count"].values.T, strict=True):
        low, high = (f"{means[k]:.{digits}g} at t={times[k]:.6g}" for k in (np.argmin(means), np.argmax(means)))
        lines.append(f"{titled(name, result.attrs)}: mean from {low} to {high}")
    return lines


def reaction_lines(result: xr.Dataset, digits: int) -> list[str]:
    """Each reaction's flux, or its firings."""
    title = "Firings" if result.attrs["solver"] == "outcomes" else "Flux"
    if not (name := own_name(result, f"log10_{title.lower()}")) or "time" in result.dims:
        return []
    logs = result[name]
    texts = next(labels.values for name, labels in logs.coords.items() if str(name).startswith("reaction_text"))
    rows = [[text, power_of_ten(log10, digits)] for text, log10 in zip(texts, logs.values.tolist(), strict=True)]
    more = [f"... and {len(rows) - _MOST_REACTIONS:,} more"] * (len(rows) > _MOST_REACTIONS)
    return [*aligned([["Reaction", title], *rows[:_MOST_REACTIONS]]).splitlines(), *more]


def sensitivity_lines(result: xr.Dataset) -> list[str]:
    """A row for each parameter, and a column for each value."""
    if not (columns := sensitivities(result)):
        return []
    first = next(iter(columns.values()))
    rows = [
        [str(name), *(f"{column.values[k]:.7g}" for column in columns.values())]
        for k, name in enumerate(first[first.dims[0]].values)
    ]
    return aligned([["Sensitivity to", *columns], *rows]).splitlines()

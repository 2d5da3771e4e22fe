"""Draw a distribution over time: each species' mean and spread, its law at a few times, and the survival."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.results.plots.axes import label_decades, marginal, varying_species, with_dimension
from mesolve.results.plots.distribution import draw_counts, title

_MOST_PANELS, _MOST_LAWS = 6, 6
_VISIBLE_DECADES = 4


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    dataset = with_dimension(dataset, "time", list(map(str, dataset.data_vars)))
    dataset = with_dimension(dataset, "species", ["mean_count", "variance"])
    names = [name for name in varying_species(dataset) if name in dataset["species"].values][:_MOST_PANELS]
    if not names:
        raise SchemeError("there is nothing to plot: a conservation law fixes the selected species. Select a free one.")
    has_passage = "survival" in dataset
    figure.suptitle(f"{title(dataset)}, over a period" if "period" in dataset.attrs else "Distribution over time")
    figure.set_size_inches(9, 1 + 2.6 * (len(names) + has_passage))
    rows = figure.subplots(len(names) + has_passage, 2, squeeze=False)
    for name, (course, laws) in zip(names, rows, strict=False):
        mean, variance = (dataset[part].sel(species=name).values for part in ("mean_count", "variance"))
        times = _over_time(course, dataset, mean, f"{name}: mean ± 1 s.d.")
        course.fill_between(times, np.maximum(mean - np.sqrt(variance), 0), mean + np.sqrt(variance), alpha=0.2)
        _draw_laws(laws, dataset, name)
    if has_passage:
        _over_time(rows[-1, 0], dataset, dataset["survival"].values, "survival")
        _over_time(rows[-1, 1], dataset, dataset["passage_density"].values, "density of the passage time")


def _over_time(axes: Axes, dataset: xr.Dataset, values: Floats, label: str) -> Floats:
    """Plot against the time, or against its logarithm if the times span decades. Returns the abscissae."""
    times: Floats = dataset["time"].values
    positive = times[times > 0]
    if positive.size > 1 and (positive[-1] > 1e300 or positive[-1] / 30 > np.median(positive)):
        times = np.log10(times, out=np.full(times.size, np.nan), where=times > 0)
        label_decades(axes.xaxis)
    axes.plot(times, values, marker="." if times.size < 20 else "")
    axes.set(xlabel="time", ylabel=label)
    return times


def _draw_laws(axes: Axes, dataset: xr.Dataset, name: str) -> None:
    # The start is usually a single spike, which would flatten the other curves.
    first = int(dataset.sizes["time"] > 1 and dataset["time"][0] == 0)
    rows = np.unique(np.linspace(dataset.sizes["time"] - 1, first, _MOST_LAWS).round().astype(int))
    axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.85, rows.size)))
    for row in rows:
        counts, logs = marginal(dataset.isel(time=row), name)
        visible = np.flatnonzero(logs > np.nanmax(logs) - _VISIBLE_DECADES)
        shown = slice(max(visible[0] - 1, 0), visible[-1] + 2)
        draw_counts(axes, counts[shown], 10.0 ** logs[shown])
    axes.set(xlabel=name, ylabel="probability", ylim=(0, None))
    axes.legend([f"t = {time:.3g}" for time in dataset["time"].values[rows]], fontsize="small")

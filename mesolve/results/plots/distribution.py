"""Draw a stationary or quasi-stationary distribution."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve._kernels import Floats, Ints
from mesolve._numbers import power_of_ten
from mesolve.results.plots.axes import (
    label_counts,
    label_decades,
    log10_probability,
    marginal,
    tabulate,
    varying_species,
)

_MARKERS_UP_TO = 60


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    names, log10 = varying_species(dataset), log10_probability(dataset)
    figure.suptitle(title(dataset))
    # A two-state switch, or a count that is certain, makes a poor axis for a map.
    broad = [name for name in names if tabulate(log10, [name])[0][0].size > 2]
    if len(broad) == 2 and len(names) == 2:
        _draw_map(dataset, names, figure)
    else:
        _draw_marginals(dataset, broad or names, figure)


def title(dataset: xr.Dataset) -> str:
    if "log10_mte" in dataset:
        return f"Quasi-stationary distribution, MTE {power_of_ten(float(dataset['log10_mte']))}"
    return "Stationary distribution"


def draw_counts(axes: Axes, counts: Ints, values: Floats) -> None:
    """A line through the counts that have a value."""
    known = ~np.isnan(values)
    axes.plot(counts[known], values[known], marker="." if known.sum() <= _MARKERS_UP_TO else "")
    label_counts(axes.xaxis)


def draw_image(axes: Axes, names: list[str], counts: list[Ints], log10: Floats, label: str) -> None:
    """A map of logarithms over two species, with its colour bar."""
    extent = (counts[0][0] - 0.5, counts[0][-1] + 0.5, counts[1][0] - 0.5, counts[1][-1] + 0.5)
    image = axes.imshow(log10.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    axes.set(xlabel=names[0], ylabel=names[1])
    label_counts(axes.xaxis)
    label_counts(axes.yaxis)
    bar = axes.figure.colorbar(image, ax=axes, label=label, location="bottom", aspect=35)
    label_decades(bar.ax.xaxis)


def _draw_marginals(dataset: xr.Dataset, names: list[str], figure: Figure) -> None:
    figure.set_size_inches(9, 1 + 2.6 * len(names))
    for name, (plain, logarithmic) in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        counts, logs = marginal(dataset, name)
        visible = np.flatnonzero(logs > np.nanmax(logs) - 5)
        window = slice(max(visible[0] - 1, 0), visible[-1] + 2)
        draw_counts(plain, counts[window], 10.0 ** logs[window])
        plain.set(xlabel=name, ylabel="probability", ylim=(0, None))
        draw_counts(logarithmic, counts, logs)
        logarithmic.set(xlabel=name)
        label_decades(logarithmic.yaxis)


def _draw_map(dataset: xr.Dataset, names: list[str], figure: Figure) -> None:
    figure.set_size_inches(7, 7.5)
    grid = figure.add_gridspec(2, 2, width_ratios=(4, 1), height_ratios=(1, 4))
    centre = figure.add_subplot(grid[1, 0])
    draw_image(centre, names, *tabulate(log10_probability(dataset), names), "probability")
    top, side = figure.add_subplot(grid[0, 0], sharex=centre), figure.add_subplot(grid[1, 1], sharey=centre)
    counts, logs = marginal(dataset, names[0])
    top.stairs(np.nan_to_num(10.0**logs), np.append(counts, counts[-1] + 1) - 0.5, fill=True)
    top.set(ylabel=f"P({names[0]})", ylim=(0, None))
    top.tick_params(labelbottom=False)
    counts, logs = marginal(dataset, names[1])
    side.stairs(np.nan_to_num(10.0**logs), np.append(counts, counts[-1] + 1) - 0.5, fill=True, orientation="horizontal")
    side.set(xlabel=f"P({names[1]})", xlim=(0, None))
    side.tick_params(labelleft=False)

"""Draw how a process ends: the law of each count at the end, and the mean time given that count."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve._kernels import Floats, Ints
from mesolve.results.plots.axes import label_counts, label_decades, log10_probability, tabulate, varying_species

_MOST_ROWS = 4


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    chances, names = log10_probability(dataset), varying_species(dataset)
    names = [name for name in names if tabulate(chances, [name])[0][0].size > 1][:_MOST_ROWS] or names[:1]
    timed = chances + dataset["log10_mean_time"]
    figure.suptitle(f"Outcomes from {dataset.attrs['start']} until {dataset.attrs['until'][:60]}")
    figure.set_size_inches(12, 1 + 2.8 * len(names))
    for name, (plain, logarithmic, time) in zip(names, figure.subplots(len(names), 3, squeeze=False), strict=True):
        (counts,), logs = tabulate(chances, [name])
        plain.vlines(counts, 0, np.nan_to_num(10.0**logs))
        _draw_points(plain, name, counts, 10.0**logs, "probability")
        plain.set(ylim=(0, None))
        _draw_points(logarithmic, name, counts, logs.round(10), "probability")
        (known,), sums = tabulate(timed, [name])
        times = sums - logs[known - counts[0]] if np.isfinite(sums).any() else sums
        _draw_points(time, name, known, times.round(10), "mean time, given this count")
        label_decades(logarithmic.yaxis)
        label_decades(time.yaxis)


def _draw_points(axes: Axes, name: str, counts: Ints, values: Floats, label: str) -> None:
    axes.plot(counts, values, ".")
    axes.set(xlabel=f"{name} at the end", ylabel=label)
    label_counts(axes.xaxis)

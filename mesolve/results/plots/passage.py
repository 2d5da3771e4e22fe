"""Draw hit probabilities and mean passage times against the start state."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mesolve.results.plots.axes import label_decades, tabulate, varying_species
from mesolve.results.plots.distribution import draw_counts, draw_image
from mesolve.results.provenance import start_of

_LABELS = {"log10_hit_probability": "hit probability", "log10_mean_time": "mean time, given a hit"}


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    names, start = varying_species(dataset), start_of(dataset.attrs)
    for name in names[2:]:
        dataset = dataset.where(dataset[name] == start[name])
    held = "".join(f", from {name}={start[name]}" for name in names[2:])
    figure.suptitle(f"First passage to {dataset.attrs['until']}{held}")
    if len(names) == 1:
        _draw_lines(dataset, names[0], figure)
        return
    # A hit that is certain from everywhere needs no map.
    panels = list(_LABELS.items())[bool(dataset["hit_probability"].min() == 1) :]
    figure.set_size_inches(5 * len(panels) + 1, 5.5)
    for axes, (variable, label) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        counts, logs = tabulate(dataset[variable], names[:2])
        draw_image(axes, names[:2], counts, logs.round(10), label)


def _draw_lines(dataset: xr.Dataset, name: str, figure: Figure) -> None:
    figure.set_size_inches(11, 3.6)
    plain, *logarithmic = figure.subplots(1, 3)
    counts, hit = dataset[name].values, dataset["hit_probability"].values
    draw_counts(plain, np.sort(counts), hit[np.argsort(counts)])
    plain.set(xlabel=f"start count of {name}", ylabel="hit probability", ylim=(-0.03, 1.03))
    for axes, (variable, label) in zip(logarithmic, _LABELS.items(), strict=True):
        (counts,), logs = tabulate(dataset[variable], [name])
        draw_counts(axes, counts, logs.round(10))
        axes.set(xlabel=f"start count of {name}", ylabel=label)
        label_decades(axes.yaxis)

"""Draw a simulation: its trajectories, its passage times, or its histogram."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mesolve.results.plots.axes import varying_species, with_dimension

_MOST_PANELS, _MOST_RUNS = 8, 20


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    attrs = dataset.attrs
    drawers = {"trajectories": _draw_trajectories, "passage": _draw_passages}
    title = drawers.get(attrs["kind"], _draw_histogram)(dataset, figure)
    cut = f", {attrs['runs_cut_short']:,} cut short" if attrs["runs_cut_short"] else ""
    figure.suptitle(f"{title}: {attrs['runs']:,} simulated run{'' if attrs['runs'] == 1 else 's'}{cut}")


def _draw_trajectories(dataset: xr.Dataset, figure: Figure) -> str:
    moments = ["mean_count", "variance"]
    dataset = with_dimension(dataset, "species", moments)
    names = dataset["species"].values[:_MOST_PANELS].tolist()
    dataset = with_dimension(with_dimension(dataset, "time", names + moments), "run", names).transpose("run", ...)
    times = dataset["time"].values
    figure.set_size_inches(8, 1.5 + 2.2 * len(names))
    panels, marker = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], "." * (times.size < 3)
    for name, axes in zip(names, panels, strict=True):
        axes.plot(times, dataset[name].values[:_MOST_RUNS].T, linewidth=0.7, alpha=0.6, marker=marker)
        axes.set(ylabel=name)
        if dataset.sizes["run"] > 1:
            mean, spread = (dataset[part].sel(species=name).values for part in ("mean_count", "variance"))
            axes.plot(times, mean, color="black", marker=marker, label="mean")
            band = mean - np.sqrt(spread), mean + np.sqrt(spread)
            axes.fill_between(times, *band, color="black", alpha=0.12, linewidth=0, label="± 1 standard deviation")
    if dataset.sizes["run"] > 1:
        panels[0].legend()
    panels[-1].set(xlabel="time")
    return "Trajectories"


def _draw_passages(dataset: xr.Dataset, figure: Figure) -> str:
    figure.set_size_inches(9, 3.8)
    counted, surviving = figure.subplots(1, 2)
    times, runs = np.sort(dataset["passage_time"].values[dataset["hit"].values]), dataset.sizes["run"]
    counted.set(xlabel="passage time", ylabel="runs")
    surviving.set(xlabel="time", ylabel="share of runs that have not hit")
    if times.size:
        counted.hist(times, bins=min(60, int(np.sqrt(times.size)) + 1))
        surviving.step(np.append(0, times), 1 - np.arange(times.size + 1) / runs, where="post")
        surviving.set_yscale("log", nonpositive="mask")
    else:
        counted.text(0.5, 0.5, "no run reached the target", ha="center", transform=counted.transAxes)
    return f"First passage to {dataset.attrs['until']}"


def _draw_histogram(dataset: xr.Dataset, figure: Figure) -> str:
    names, probability = varying_species(dataset)[:_MOST_PANELS], dataset["probability"]
    figure.set_size_inches(9, 1 + 2.6 * len(names))
    for name, (plain, logarithmic) in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        seen = probability.values > 0
        cells = dataset[name].broadcast_like(probability).transpose(*probability.dims).values[seen]
        counts, rows = np.unique(cells, return_inverse=True)
        # The errors of cells are correlated, so those of their sums are unknown.
        errors = np.bincount(rows, dataset["probability_error"].values[seen]) if counts.size == cells.size else None
        for axes in (plain, logarithmic):
            axes.errorbar(counts, np.bincount(rows, probability.values[seen]), errors, fmt=".", elinewidth=0.8)
            axes.set(xlabel=name)
        plain.set(ylabel="probability", ylim=(0, None))
        logarithmic.set(yscale="log")
    return "Stationary histogram" if dataset.attrs["kind"] == "stationary" else "Quasi-stationary histogram"

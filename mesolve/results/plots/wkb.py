"""Draw a WKB result: the phase portrait with the optimal path, the law, and the mean-field trajectory."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve._numbers import power_of_ten
from mesolve.results.plots.axes import finite, label_decades
from mesolve.results.plots.distribution import draw_counts


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    name, log10_mte = str(dataset["probability"].dims[0]), float(dataset["log10_mte"])
    figure.suptitle(
        f"WKB: {dataset.attrs['regime']}" + ("" if np.isnan(log10_mte) else f", mean time {power_of_ten(log10_mte)}")
    )
    panels = [_draw_portrait]
    if np.isfinite(dataset["log10_probability"]).any():
        panels.append(_draw_law)
    if "mean_field" in dataset:
        panels.append(_draw_trajectory)
    figure.set_size_inches(1 + 4.2 * len(panels), 4.2)
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(dataset, name, axes)


def _draw_portrait(dataset: xr.Dataset, name: str, axes: Axes) -> None:
    counts, momenta = dataset["phase_count"].values, dataset["phase_momentum"].values
    energy = finite(dataset["hamiltonian"].values.T)
    if (known := energy[~np.isnan(energy)]).size:
        levels = np.unique(np.quantile(known, np.linspace(0.03, 0.9, 12)))
        axes.contour(counts, momenta, energy, levels, colors="0.85", linewidths=0.7, linestyles="solid")
    axes.axhline(0, color="0.3", linewidth=1)
    axes.plot(counts, dataset["zero_energy_momentum"], color="0.3", linewidth=1, label="H = 0")
    if np.isfinite(dataset["path_count"]).any():
        axes.plot(dataset["path_count"], dataset["path_momentum"], color="C3", linewidth=2.5, label="optimal path")
    for stable, label, face in ((True, "stable", "black"), (False, "unstable", "white")):
        if (points := dataset["fixed_point"].values[dataset["stable"].values == stable]).size:
            axes.plot(points, np.zeros(points.size), "o", color="black", markerfacecolor=face, label=label)
    axes.set(xlabel=name, ylabel="momentum", ylim=(momenta[0], momenta[-1]))
    axes.legend()


def _draw_law(dataset: xr.Dataset, name: str, axes: Axes) -> None:
    logs = finite(dataset["log10_probability"].values)
    # Past the last count that is as likely as the way out, the tail would only flatten the picture.
    depth = max(8.0, 1.5 * np.nan_to_num(float(dataset["action"])) / np.log(10))
    shown = slice(np.flatnonzero(logs > np.nanmax(logs) - depth)[-1] + 1)
    draw_counts(axes, dataset[name].values[shown], logs[shown])
    axes.set(xlabel=name, ylabel="probability")
    label_decades(axes.yaxis)


def _draw_trajectory(dataset: xr.Dataset, name: str, axes: Axes) -> None:
    counts = dataset["mean_field"].sortby("time")
    axes.plot(counts["time"], finite(counts.values), marker="." if counts.size < 30 else "")
    if (doomsday := float(dataset["doomsday_time"])) <= 2 * float(counts["time"][-1]):
        axes.axvline(doomsday, color="C3", linestyle="--", label="doomsday")
        axes.legend()
    axes.set(xlabel="time", ylabel=f"{name} in the mean field")

"""Draw a WKB result: the optimal path among the fixed points, the law, and the mean-field trajectory."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve._kernels import Bools, Floats
from mesolve._numbers import power_of_ten
from mesolve.results.plots.axes import finite, label_decades
from mesolve.results.plots.distribution import draw_counts

_MOST_LABELS = 8


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    log10_mte = float(dataset["log10_mte"])
    figure.suptitle(
        f"WKB: {dataset.attrs['regime']}" + ("" if np.isnan(log10_mte) else f", mean time {power_of_ten(log10_mte)}")
    )
    if "covariance" in dataset.data_vars:
        shown = {_draw_plane: len(_abundant(dataset)) > 1, _draw_path: np.isfinite(dataset["path_time"]).any()}
    else:
        shown = {_draw_portrait: True, _draw_law: np.isfinite(dataset["log10_probability"]).any()}
    panels = [panel for panel, wanted in shown.items() if wanted] + [_draw_trajectory] * ("mean_field" in dataset)
    panels = panels or [_draw_plane]
    figure.set_size_inches(1 + 4.2 * len(panels), 4.2)
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(dataset, axes)


def _abundant(dataset: xr.Dataset) -> list[str]:
    """The species that vary independently about the stable state, those that the path moves most first."""
    names, covariance = dataset["species"].values.tolist(), np.nan_to_num(dataset["covariance"].values)
    if not covariance.any():
        return list(names)
    moved = np.nan_to_num(np.abs(dataset["path_momentum"].values).max(axis=0) > 0)
    chosen: list[int] = []
    for s in np.argsort(~moved, kind="stable").tolist():
        if np.linalg.matrix_rank(covariance[np.ix_([*chosen, s], [*chosen, s])], rtol=1e-10) > len(chosen):
            chosen.append(s)
    return [names[s] for s in chosen]


def _draw_fixed_points(axes: Axes, x: Floats, y: Floats, stable: Bools) -> None:
    for kind, label, face in ((stable, "stable", "black"), (~stable, "unstable", "white")):
        if kind.any():
            axes.plot(x[kind], y[kind], "o", color="black", markerfacecolor=face, label=label)


def _draw_plane(dataset: xr.Dataset, axes: Axes) -> None:
    names = list(dict.fromkeys([*_abundant(dataset), *dataset["species"].values.tolist()]))[:2]
    plane = dataset.sel(species=names, other_species=names)
    if np.isfinite(plane["covariance"]).all():
        variances, directions = np.linalg.eigh(plane["covariance"].values)
        angles = np.linspace(0, 2 * np.pi, 100)
        outline = 2 * directions * np.sqrt(np.abs(variances)) @ [np.cos(angles), np.sin(angles)]
        axes.fill(*(outline + plane["mean_count"].values[:, None]), color="C0", alpha=0.2, label="Gaussian law, 2 σ")
    if "mean_field" in plane:
        axes.plot(*finite(plane["mean_field"].sortby("time").values.T), color="0.5", linewidth=1, label="mean field")
    for k, counts in enumerate(plane["way_count"].values):
        label = ("optimal path", "other ways out", None)[min(k, 2)]
        axes.plot(*counts.T, color="C1" if k else "C3", linewidth=1.2 if k else 2, zorder=2 - bool(k), label=label)
    x, y = plane["fixed_point"].values.T
    _draw_fixed_points(axes, x, y, plane["stable"].values)
    axes.set(xlabel=names[0], ylabel=names[1])
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _draw_path(dataset: xr.Dataset, axes: Axes) -> None:
    counts = dataset["path_count"].sel(species=_abundant(dataset))
    # The path takes for ever to leave and to arrive.
    left, arriving = (abs(counts - counts[end]).max("species").values for end in (0, -1))
    shown = slice(np.argmax(left > 0.003 * left.max()), np.flatnonzero(arriving > 0.003 * left.max())[-1] + 2)
    times = dataset["path_time"].values[shown]
    _draw_species(axes, times - times[0], counts[shown])
    axes.set(xlabel="time", ylabel="count on the optimal path")


def _draw_species(axes: Axes, times: Floats, counts: xr.DataArray) -> None:
    names = counts["species"].values.tolist()
    axes.plot(
        times, finite(counts.values), marker="." if times.size < 30 else "", label=names if names[1:] else names[0]
    )
    if len(names) <= _MOST_LABELS:
        axes.legend()


def _draw_portrait(dataset: xr.Dataset, axes: Axes) -> None:
    counts, momenta = dataset["phase_count"].values, dataset["phase_momentum"].values
    energy = finite(dataset["hamiltonian"].values.T)
    if (known := energy[~np.isnan(energy)]).size:
        levels = np.unique(np.quantile(known, np.linspace(0.03, 0.9, 12)))
        axes.contour(counts, momenta, energy, levels, colors="0.85", linewidths=0.7, linestyles="solid")
    axes.axhline(0, color="0.3", linewidth=1)
    axes.plot(counts, dataset["zero_energy_momentum"], color="0.3", linewidth=1, label="H = 0")
    if np.isfinite(dataset["path_count"]).any():
        axes.plot(dataset["path_count"], dataset["path_momentum"], color="C3", linewidth=2.5, label="optimal path")
    points = dataset["fixed_point"].values
    _draw_fixed_points(axes, points, 0 * points, dataset["stable"].values)
    axes.set(xlabel=str(dataset["probability"].dims[0]), ylabel="momentum", ylim=(momenta[0], momenta[-1]))
    axes.legend()


def _draw_law(dataset: xr.Dataset, axes: Axes) -> None:
    name, logs = str(dataset["probability"].dims[0]), finite(dataset["log10_probability"].values)
    # Past the last count that is as likely as the way out, the tail would only flatten the picture.
    depth = max(8.0, 1.5 * np.nan_to_num(float(dataset["action"])) / np.log(10))
    shown = slice(np.flatnonzero(logs > np.nanmax(logs) - depth)[-1] + 1)
    draw_counts(axes, dataset[name].values[shown], logs[shown])
    axes.set(xlabel=name, ylabel="probability")
    label_decades(axes.yaxis)


def _draw_trajectory(dataset: xr.Dataset, axes: Axes) -> None:
    counts = dataset["mean_field"].sortby("time")
    if "species" in counts.dims:
        _draw_species(axes, counts["time"].values, counts)
        axes.set(xlabel="time", ylabel="count in the mean field")
        return
    axes.plot(counts["time"], finite(counts.values), marker="." if counts.size < 30 else "")
    if (doomsday := float(dataset["doomsday_time"])) <= 2 * float(counts["time"][-1]):
        axes.axvline(doomsday, color="C3", linestyle="--", label="doomsday")
        axes.legend()
    axes.set(xlabel="time", ylabel=f"{dataset['probability'].dims[0]} in the mean field")

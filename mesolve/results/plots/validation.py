"""Draw a validation: exact, WKB and simulated curves, above the z-score of every row."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve.results.plots import observations

_MOST_PANELS = 3
_LABELS = {"extinction": "quasi-stationary probability", "persistence": "stationary probability"}


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    if "data" in dataset.attrs:
        observations.draw(dataset, figure)
        return
    names = list(dict.fromkeys(dataset["curve_species"].values))[:_MOST_PANELS] if "point" in dataset.dims else []
    judged = dataset.isel(quantity=dataset["z_score"].notnull().values)
    heights = [3.0] * len(names) + [0.8 + 0.26 * judged.sizes["quantity"]]
    figure.set_size_inches(9, 0.5 + sum(heights))
    figure.suptitle("Exact and simulated values " + ("agree" if dataset["passed"] else "DISAGREE"))
    *upper, lower = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for name, part in zip(names, upper, strict=True):
        curve, (plain, logarithmic) = dataset.isel(point=dataset["curve_species"].values == name), part.subplots(1, 2)
        is_law = dataset.attrs["fate"] in _LABELS
        for axes in (plain, logarithmic):
            _draw_curve(axes, curve)
            axes.set(xlabel=name if is_law else f"start count of {name}")
        plain.set(ylabel=_LABELS.get(dataset.attrs["fate"], "hit probability"))
        plain.legend()
        if (exact := curve["curve_exact"].values).max() > 0:
            logarithmic.set(yscale="log", ylim=(exact[exact > 0].min() / 3, exact.max() * 3))
    _draw_scores(lower.subplots(), judged)


def _draw_curve(axes: Axes, curve: xr.Dataset) -> None:
    counts, seen = curve["curve_counts"].values, curve["curve_simulated"].values > 0
    axes.plot(counts, curve["curve_exact"].values, color="black", label="exact")
    if curve["curve_wkb"].notnull().any():
        axes.plot(counts, curve["curve_wkb"].values, "--", color="tab:orange", label="WKB")
    simulated, error = curve["curve_simulated"].values[seen], curve["curve_error"].values[seen]
    axes.errorbar(counts[seen], simulated, error, fmt=".", color="tab:blue", elinewidth=0.8, label="simulated")


def _draw_scores(axes: Axes, judged: xr.Dataset) -> None:
    limit, rows = judged.attrs["z_limit"], np.arange(judged.sizes["quantity"])
    axes.axvspan(-limit, limit, color="tab:green", alpha=0.12, linewidth=0)
    axes.axvline(0, color="black", linewidth=0.6)
    colours = np.where(judged["disagrees"].values, "tab:red", "tab:blue").tolist()
    axes.scatter(judged["z_score"].values.clip(-3 * limit, 3 * limit), rows, color=colours)
    axes.set_yticks(rows, judged["quantity"].values.tolist())
    axes.set(ylim=(rows.size - 0.4, -0.6), xlabel=f"z-score, drawn up to ±{3 * limit:.0f}; chance explains the band")

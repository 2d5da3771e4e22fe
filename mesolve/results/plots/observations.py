"""Draw users' data over the exact curves: those of `validate` with data, or of a fitted scheme."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve._errors import SchemeError

_MOST_PANELS = 8


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    titles = list(dict.fromkeys(dataset["curve_title"].values.tolist()))[:_MOST_PANELS]
    if not titles:
        raise SchemeError("there is nothing to plot: no row of the data has a time or a count to draw.")
    if "passed" in dataset:
        verdict = "agree" if dataset["passed"] else "DISAGREE"
        figure.suptitle(f"The data and the scheme {verdict}, p = {float(dataset['p_value']):.2g}")
    else:
        figure.suptitle("The data and the fitted scheme")
    figure.set_size_inches(10, 1 + 2.6 * len(titles))
    rows = figure.subplots(len(titles), 2, squeeze=False)
    for title, (left, right) in zip(titles, rows, strict=True):
        curve = dataset.isel(point=dataset["curve_title"].values == title)
        x, exact, observed, spread = (curve[f"curve_{part}"].values for part in ("x", "exact", "observed", "spread"))
        _draw_curve(left, x, exact, observed, spread)
        if curve["curve_is_probability"].all():
            _draw_curve(right, x, exact, np.where(observed > 0, observed, np.nan), spread)
            right.set(
                yscale="log", ylim=(observed[observed > 0].min(initial=1.0) / 10, 2 * max(exact.max(), observed.max()))
            )
        else:
            _draw_curve(right, x, 0 * exact, (observed - exact) / np.where(spread > 0, spread, np.nan), np.ones(x.size))
            right.set(ylabel="difference, in standard deviations")
        left.set(ylabel=title)
        for axes in (left, right):
            axes.set(xlabel=curve["curve_x_title"].values[0])
    rows[0, 0].legend(fontsize="small")


def _draw_curve(axes: Axes, x: np.ndarray, exact: np.ndarray, observed: np.ndarray, spread: np.ndarray) -> None:
    axes.plot(x, exact, color="black", linewidth=1, label="exact")
    axes.fill_between(x, exact - 2 * spread, exact + 2 * spread, color="0.85", linewidth=0, label="± 2 s.d.")
    axes.plot(x, observed, ".", color="tab:blue", markersize=4, label="data")

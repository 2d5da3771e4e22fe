"""Draw a comparison: exact values and the formula, their ratio, and its distance from the limit."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mesolve._errors import SchemeError
from mesolve.results.plots.axes import label_decades
from mesolve.results.plots.sweep import draw_lines

_MOST_LINES = 40


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    ratio = dataset["ratio"]
    if not ratio.dims:
        raise SchemeError("there is nothing to plot: the comparison has a single point.")
    along = dataset.attrs.get("along")
    dim = str(dataset[along].dims[0] if along else ratio.dims[-1])
    while (others := [d for d in ratio.dims if d != dim]) and dataset["ratio"].size > _MOST_LINES * ratio.sizes[dim]:
        dataset = dataset.isel({max(others, key=lambda d: dataset.sizes[d]): slice(None, None, 2)})
    figure.set_size_inches(13, 4)
    figure.suptitle("Verdict: " + ", ".join(dict.fromkeys(np.ravel(dataset["verdict"].values).tolist())))
    values, ratios, distances = figure.subplots(1, 3)
    draw_lines(values, dataset["log10_exact"], dim)
    draw_lines(values, dataset["log10_formula"], dim, color="black", linestyle="--", linewidth=1, marker="", label="")
    values.set(ylabel=f"{dataset.attrs['quantity']}: exact, and the formula dashed")
    label_decades(values.yaxis)
    is_wild = bool((np.abs(dataset["log10_ratio"]) > 1).any())
    draw_lines(ratios, dataset["log10_ratio" if is_wild else "ratio"].round(9), dim)
    ratios.axhline(0 if is_wild else 1, color="0.6", linewidth=1, zorder=0)
    ratios.set(ylabel="exact / formula")
    if is_wild:
        label_decades(ratios.yaxis)
    limit = dataset["limit"].where(dataset["verdict"] == "wrong prefactor").fillna(1)
    with np.errstate(all="ignore"):
        draw_lines(distances, xr.apply_ufunc(np.log10, abs(dataset["ratio"] / limit - 1)), dim)
    distances.set(ylabel="|ratio - 1|" if (limit == 1).all() else "|ratio / limit - 1|")
    label_decades(distances.yaxis)

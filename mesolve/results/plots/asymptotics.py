"""Draw exact MTEs against their asymptotic form, and what is left once its leading terms are divided out."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mesolve.results.plots.axes import label_decades
from mesolve.results.plots.sweep import draw_lines


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    name = dataset.attrs["swept"]
    sizes, logs = dataset[name].values.astype(float), dataset["log10_mte"].values * math.log(10)
    action, power, prefactor, correction = (
        float(dataset[k]) for k in ("action", "power", "prefactor", "first_correction")
    )
    figure.set_size_inches(10, 4)
    figure.suptitle(f"MTE = C {name}^p exp(S {name}) (1 + a/{name} + ...): {dataset['verdict'].item()}")
    left, right = figure.subplots(1, 2)
    draw_lines(left, dataset["log10_mte"], name)
    left.set(ylabel="mean time to extinction")
    label_decades(left.yaxis)
    if not 0 < prefactor < math.inf:
        right.semilogx(np.sqrt(sizes[1:] * sizes[:-1]), np.diff(logs) / np.diff(np.log(sizes)), "o-", markersize=4)
        right.set(xlabel=name, ylabel=f"d log MTE / d log {name}")
        return
    rest = np.exp(logs - action * sizes - power * np.log(sizes) - math.log(prefactor))
    ends = np.array([0, 1 / sizes[0]])
    right.plot(1 / sizes, rest, "o", markersize=4, label="exact")
    right.plot(ends, 1 + correction * ends, color="black", linestyle="--", linewidth=1, label=f"1 + a/{name}")
    right.set(xlabel=f"1/{name}", ylabel=f"MTE / (C {name}^p exp(S {name}))", xlim=(0, None))
    right.legend()

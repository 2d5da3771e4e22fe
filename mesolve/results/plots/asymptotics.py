"""Draw exact values against their asymptotic form, and what is left once its leading terms are divided out."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mesolve.results.plots.axes import label_decades
from mesolve.results.plots.sweep import draw_lines
from mesolve.results.solution import LONG_NAMES


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    name, quantity = dataset.attrs["swept"], dataset.attrs.get("quantity", "mte")
    label = quantity.replace("mte", "MTE")
    # Files of the first release have only the usual form.
    usual = {
        "form": f"C {name}^p exp(S {name}) (1 + a/{name} + ...)",
        "log_power": 0,
        "term_power": -1,
        "term_log_power": 0,
    }
    found: dict[str, Any] = usual | {str(key).rstrip("_"): np.ravel(variable)[0] for key, variable in dataset.items()}
    sizes, logs = dataset[name].values.astype(float), dataset[f"log10_{quantity}"].values * math.log(10)
    action, power, prefactor, correction = (
        float(dataset[k]) for k in ("action", "power", "prefactor", "first_correction")
    )
    figure.set_size_inches(10, 4)
    figure.suptitle(f"{label} = {found['form'] or '?'}: {found['verdict']}")
    left, right = figure.subplots(1, 2)
    draw_lines(left, dataset[f"log10_{quantity}"], name)
    left.set(ylabel=LONG_NAMES[quantity])
    label_decades(left.yaxis)
    if not 0 < prefactor < math.inf or math.isnan(correction):
        right.semilogx(np.sqrt(sizes[1:] * sizes[:-1]), np.diff(logs) / np.diff(np.log(sizes)), "o-", markersize=4)
        right.set(xlabel=name, ylabel=f"d log {label} / d log {name}")
        return
    rest = (
        np.exp(logs - action * sizes - power * np.log(sizes) - math.log(prefactor))
        / np.log(sizes) ** found["log_power"]
    )
    term = sizes ** found["term_power"] * np.log(sizes) ** found["term_log_power"]
    ends = np.array([0, term.max()])
    right.plot(term, rest, "o", markersize=4, label="exact")
    right.plot(
        ends, 1 + correction * ends, color="black", linestyle="--", linewidth=1, label="with the first correction"
    )
    factors = (f"{name}^{found['term_power']:.3g}", f"log({name})^{found['term_log_power']:.0f}")
    right.set(
        xlabel=" ".join(f for f in factors if not f.endswith("^0")),
        ylabel=f"{label} / its leading term",
        xlim=(0, None),
    )
    right.legend()

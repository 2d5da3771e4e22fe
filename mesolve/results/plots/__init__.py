"""Draw a result. Each module in the table has `draw(dataset, figure)`."""

import importlib
import sys
from typing import TYPE_CHECKING

import xarray as xr

from mesolve._errors import SchemeError
from mesolve.results.solution import sensitivities

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODULES = {
    "stationary": "distribution",
    "quasi_stationary": "distribution",
    "first_passage": "passage",
    "paths": "paths",
    "outcomes": "outcomes",
    "evolve": "evolution",
    "wkb": "wkb",
    "simulate": "simulation",
    "validate": "validation",
    "fit": "observations",
    "sweep": "sweep",
    "compare": "comparison",
    "asymptotics": "asymptotics",
}


def plot(dataset: xr.Dataset) -> "Figure":
    """A matplotlib figure of any result. If you have imported pyplot, `pyplot.show()` shows it."""
    solver = dataset.attrs.get("solver") if isinstance(dataset, xr.Dataset) else None
    if solver not in _MODULES:
        raise SchemeError(
            "plot takes a dataset that mesolve made, with its attributes. For a file, use xarray.load_dataset first."
        )
    figure = _new_figure()
    module = (
        "sensitivity"
        if _MODULES[solver] in ("distribution", "passage") and sensitivities(dataset)
        else _MODULES[solver]
    )
    module = "evolution" if module == "distribution" and "time" in dataset.dims else module
    try:
        importlib.import_module(f"{__name__}.{module}").draw(dataset, figure)
    except KeyError as error:
        raise SchemeError(f"plot needs a part of the result that was left out: {error}. Give it all.") from error
    return figure


def _new_figure() -> "Figure":
    # pyplot keeps every figure alive and may open a display, so it is used only where it is wanted.
    if "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained")
    from matplotlib.figure import Figure

    return Figure(layout="constrained")

"""Draw sensitivities as bars: a panel for each value, and a bar for each parameter."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mesolve.results.solution import sensitivities

_MOST_PANELS, _COLUMNS = 9, 3


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    panels = list(sensitivities(dataset).items())[:_MOST_PANELS]
    columns = min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure.suptitle("Sensitivities")
    figure.set_size_inches(1 + 3.6 * columns, 0.5 + rows * (1.4 + 0.3 * panels[0][1].size))
    for k, (title, row) in enumerate(panels, start=1):
        names = next(labels for labels in row.coords.values() if labels.attrs.get("long_name") == "parameter")
        axes, values = figure.add_subplot(rows, columns, k), np.atleast_1d(row.values)
        axes.barh(np.atleast_1d(names.values), values, color=np.where(values < 0, "C3", "C0"))
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(title=title, xlabel="d ln(value) / d ln(parameter)")
        axes.invert_yaxis()

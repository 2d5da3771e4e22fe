"""Draw transition paths: their density with the dominant route and the WKB path over it, and the committor."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mesolve._numbers import power_of_ten
from mesolve.results.plots.axes import label_decades, tabulate, varying_species
from mesolve.results.plots.distribution import draw_counts, draw_image
from mesolve.results.provenance import start_of
from mesolve.results.solution import free_name

_DECADES = 4


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    def variable(name: str) -> xr.DataArray:
        return dataset[free_name(name, start_of(dataset.attrs))]

    attrs, density, names = dataset.attrs, variable("log10_path_density"), varying_species(dataset)
    duration = power_of_ten(float(variable("log10_transit_time")))
    figure.suptitle(f"From {attrs.get('source', attrs['start'])} until {attrs['until']}\nmean transit time {duration}")
    # A two-state switch makes a poor axis for a map.
    names = [name for name in names if tabulate(density, [name])[0][0].size > 2] or names[:1]
    if len(names) == 1:
        figure.set_size_inches(9, 3.8)
        plain, logarithmic = figure.subplots(1, 2)
        (counts,), logs = tabulate(density, names)
        draw_counts(plain, counts, 10**logs)
        plain.set(xlabel=names[0], ylabel="path density", ylim=(0, None))
        # Over a switch, this is the committor's mean along the paths.
        draw_counts(logarithmic, counts, tabulate(density + variable("log10_committor"), names)[1] - logs)
        logarithmic.set(xlabel=names[0], ylabel="committor")
        label_decades(logarithmic.yaxis)
        return
    figure.set_size_inches(6.4, 6.2)
    axes, names, (grid, logs) = figure.subplots(), names[:2], tabulate(density, names[:2])
    logs[logs < np.nanmax(logs, initial=-np.inf) - _DECADES] = np.nan
    draw_image(axes, names, grid, logs, "density of transition paths")
    curves = [variable("route").sel(species=names).values]
    axes.plot(*curves[0].T, color="black", linewidth=1, label="dominant route")
    if free_name("wkb_path", start_of(attrs)) in dataset:
        for k, counts in enumerate(variable("wkb_path").sel(species=names).values):
            axes.plot(*counts.T, color="C3", linewidth=2, label=None if k else "WKB path")
            curves.append(counts)
    curves.append(np.column_stack([axis[cells] for axis, cells in zip(grid, np.nonzero(~np.isnan(logs)), strict=True)]))
    low, high = np.vstack(curves).min(axis=0) - 1, np.vstack(curves).max(axis=0) + 1
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.legend(loc="upper right")

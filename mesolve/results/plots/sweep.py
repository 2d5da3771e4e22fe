"""Draw a sweep: lines for one swept parameter, and a map for two."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.results.plots.axes import finite, label_decades

_SHOWN = (
    "log10_mte",
    "log10_hit_probability",
    "log10_mean_time",
    "log10_duration",
    "mean_count",
    "log10_relaxation_time",
    "action",
)
_SENSITIVITIES = ("mte_sensitivity", "hit_probability_sensitivity", "mean_time_sensitivity", "mean_count_sensitivity")
_FALLBACKS = ("mean_time", "hit_probability", "mte")
_MOST_MAPS, _MOST_LABELS, _MARKERS_UP_TO = 12, 10, 40


def draw(dataset: xr.Dataset, figure: Figure) -> None:
    names = [name for name in _SHOWN if name in dataset.data_vars and np.isfinite(dataset[name]).any()]
    names = names or [name for name in _FALLBACKS if name in dataset and np.isfinite(dataset[name]).any()]
    names += [name for name in _SENSITIVITIES if name in dataset.data_vars and np.isfinite(dataset[name]).any()][:2]
    if not names:
        raise SchemeError("there is nothing to plot: no point of the sweep has a finite result.")
    dims = [str(dim) for dim, size in dataset["status"].sizes.items() if size > 1]
    fields = [dataset[name].squeeze([d for d in dataset["status"].dims if d not in dims]) for name in names]
    if not dims and not dataset["status"].dims:
        raise SchemeError("there is nothing to plot: the sweep has a single point.")
    figure.suptitle(f"Sweep of {dataset.attrs['swept_solver']}")
    if len(dims) < 2:
        dim = (dims or [str(dataset["status"].dims[-1])])[0]
        figure.set_size_inches(1 + 4.2 * len(names), 4)
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            _draw_field(axes, dataset[name], dim)
    else:
        _draw_maps(figure, fields, dims)


def positions(field: xr.DataArray, dim: str) -> tuple[str, Floats]:
    """The name and the values to draw along a dimension. One that moves several parameters shows the first."""
    name = dim if dim in field.coords else next(str(n) for n, c in field.coords.items() if c.dims == (dim,))
    values = field[name].values.astype(float)
    return (
        (name, values)
        if np.unique(values).size == values.size
        else (f"position on {dim}", np.arange(values.size, dtype=np.float64))
    )


def is_geometric(values: Floats) -> bool:
    """Whether the values are spread more evenly on a logarithmic scale than on a linear one."""
    values = np.sort(values)
    if values.size < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    return bool(
        np.diff(np.log(values)).max() / math.log(values[-1] / values[0]) < np.diff(values).max() / np.ptp(values)
    )


def draw_lines(axes: Axes, field: xr.DataArray, dim: str, **style: Any) -> None:
    """A line along `dim` for each position on the other dimensions."""
    name, x = positions(field, dim)
    order, others = np.argsort(x), [d for d in field.dims if d != dim]
    shape = [field.sizes[d] for d in others]
    for position in np.ndindex(*shape):
        line = field.isel(dict(zip(others, position, strict=True)))
        changing = [n for n, c in field.coords.items() if c.size > 1 and dim not in c.dims]
        label = ", ".join(_setting(line[n]) for n in changing) if math.prod(shape) <= _MOST_LABELS else ""
        marker = "o" if x.size <= _MARKERS_UP_TO else ""
        axes.plot(x[order], finite(line.values[order]), **{"marker": marker, "markersize": 4, "label": label, **style})
    # Points that failed keep their place on the axis, as gaps.
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    axes.set(xlabel=name, xscale="log" if is_geometric(x) else "linear")
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _setting(coordinate: xr.DataArray) -> str:
    value = coordinate.item()
    return value if isinstance(value, str) else f"{coordinate.name}={value:g}"


def _label(field: xr.DataArray) -> str:
    return str(field.attrs["long_name"]).removeprefix("log10 of the ").partition(",")[0]


def _draw_field(axes: Axes, field: xr.DataArray, dim: str) -> None:
    draw_lines(axes, _rounded(field), "time" if field.sizes.get("time", 1) > 1 else dim)
    axes.set(ylabel=_label(field))
    if str(field.name).startswith("log10_"):
        label_decades(axes.yaxis)


def _rounded(field: xr.DataArray) -> xr.DataArray:
    """A constant with rounding errors would otherwise fill the picture with them."""
    return field.copy(data=field.values.round(10)) if str(field.name).startswith("log10_") else field


def _draw_maps(figure: Figure, fields: list[xr.DataArray], dims: list[str]) -> None:
    """Over the two longest axes, at the last time. Any further axis gives the first result a map for each position."""
    longest = sorted(dims, key=lambda dim: fields[0].sizes[dim])[-2:]
    maps = []
    for field in fields if len(dims) == 2 else fields[:1]:
        field = field.isel(time=[-1]) if "time" in field.dims else field
        others = [dim for dim in field.dims if dim not in longest]
        for position in np.ndindex(*(field.sizes[dim] for dim in others)):
            layer = field.isel(dict(zip(others, position, strict=True))).transpose(*longest)
            maps.append((layer, ", ".join(_setting(c) for c in layer.coords.values() if not c.dims)))
    if len(maps) > _MOST_MAPS:
        figure.suptitle(f"{figure.get_suptitle()}: {_MOST_MAPS} of {len(maps)} maps")
        maps = [maps[k] for k in np.linspace(0, len(maps) - 1, _MOST_MAPS).astype(int)]
    rows = math.ceil(len(maps) / 3)
    columns = math.ceil(len(maps) / rows)
    figure.set_size_inches(0.5 + 5 * columns, 0.4 + 3.8 * rows)
    for k, (layer, title) in enumerate(maps, start=1):
        _draw_map(figure.add_subplot(rows, columns, k, title=title), _rounded(layer))


def _draw_map(axes: Axes, layer: xr.DataArray) -> None:
    (y_name, y), (x_name, x) = (positions(layer, str(dim)) for dim in layer.dims)
    values = finite(layer.values)[np.ix_(np.argsort(y), np.argsort(x))]
    mesh = axes.pcolormesh(_edges(x), _edges(y), values, rasterized=True)
    axes.set(xlabel=x_name, ylabel=y_name)
    for axis, scale, ticks in ((axes.xaxis, axes.set_xscale, x), (axes.yaxis, axes.set_yscale, y)):
        if is_geometric(ticks):
            scale("log")
        elif ticks.size <= 8:
            axis.set_ticks(ticks)
    bar = axes.figure.colorbar(mesh, ax=axes, label=_label(layer))
    if str(layer.name).startswith("log10_"):
        label_decades(bar.ax.yaxis)


def _edges(centres: Floats) -> Floats:
    is_log = is_geometric(centres)
    values = np.sort(np.log(centres) if is_log else centres)
    padded = np.concatenate([[2 * values[0] - values[1]], values, [2 * values[-1] - values[-2]]])
    edges = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(edges) if is_log else edges)

"""What the plots share: logarithmic axes with no limit on the exponent, and marginal distributions."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mesolve._errors import SchemeError
from mesolve._kernels import Floats, Ints
from mesolve._numbers import power_of_ten
from mesolve.linalg.wide import Wide
from mesolve.results.provenance import start_of


class _Decades(MaxNLocator):
    """Whole decades; or, where fewer than two are in view, the logarithms of round numbers."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if not _is_narrow(vmin, vmax):
            return super().tick_values(vmin, vmax)
        base = math.floor(vmin)
        rounded: list[float] = [1, 2, 5, 10, 20, 50]
        if vmax - vmin < 1:
            rounded = list(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(10 ** (vmin - base), 10 ** (vmax - base)))
        return base + np.log10([value for value in rounded if value > 0])


def _is_narrow(low: float, high: float) -> bool:
    return low < high and math.floor(high) <= math.ceil(low)


def label_counts(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def label_decades(axis: Axis) -> None:
    """Label an axis that holds base-10 logarithms with the numbers they stand for."""

    def label(log10: float, _: int) -> str:
        low, high = axis.get_view_interval()
        if not _is_narrow(low, high):
            return f"$10^{{{round(log10)}}}$"
        # Neighbouring ticks of a narrow range differ only in later digits.
        return power_of_ten(log10, max(3, 2 - math.floor(math.log10(high - low))))

    axis.set_major_locator(_Decades(nbins=6, integer=True))
    axis.set_major_formatter(FuncFormatter(label))


def finite(values: Floats) -> Floats:
    """Infinite values as NaN, which matplotlib leaves undrawn."""
    return np.where(np.isfinite(values), values, math.nan)


def varying_species(dataset: xr.Dataset) -> list[str]:
    """The species to draw along: the grid's dimensions, or in a list of states those that vary independently."""
    names = [name for name in start_of(dataset.attrs) if name in dataset.coords]
    if not any(dataset[name].dims for name in names):
        raise SchemeError("there is nothing to plot: the selection is a single state.")
    if "state" not in dataset.dims:
        return [name for name in names if name in dataset.dims]
    chosen: list[str] = []
    for name in names:
        offsets = np.array([dataset[n].values - dataset[n].values[0] for n in [*chosen, name]], float)
        if np.linalg.matrix_rank(offsets @ offsets.T, rtol=1e-12) > len(chosen):
            chosen.append(name)
    return chosen or names[:1]


def with_dimension(dataset: xr.Dataset, dim: str, names: list[str]) -> xr.Dataset:
    """Give the named variables back a dimension that selecting one position on it has dropped."""
    if dim in dataset.dims:
        return dataset
    rest = dataset.drop_vars(dim, errors="ignore")
    restored = rest.assign({name: rest[name].expand_dims(dim) for name in names})
    return restored.assign_coords({dim: [dataset[dim].item()]}) if dim in dataset.coords else restored


def log10_probability(dataset: xr.Dataset) -> xr.DataArray:
    """The twin of `probability`, unless arithmetic such as `result.sum("B")` has made the two disagree."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = dataset["probability"].copy(data=np.log10(dataset["probability"].values))
    twin, normal = dataset.get("log10_probability"), logs.values > -300
    return twin if twin is not None and np.allclose(twin.values[normal], logs.values[normal], 0, 1e-6) else logs


def marginal(dataset: xr.Dataset, name: str) -> tuple[Ints, Floats]:
    """A species' counts and the log10 of their probabilities, which is NaN where the cut may have shaped it."""
    # A selection of states still carries the marginals of the whole law, which are not its own.
    if abs(float(dataset["probability"].sum()) - 1) < 1e-9:
        for key, stored in dataset.data_vars.items():
            if re.fullmatch(f"log10_marginal_{re.escape(name)}_*", str(key)) and _is_over(stored, name, dataset):
                return stored[stored.dims[0]].values, finite(stored.values)
    (counts,), logs = tabulate(log10_probability(dataset), [name])
    peak, level = float(np.fmax.reduce(logs)), -math.inf
    if dataset.attrs["solver"] == "evolve":
        error = float(dataset.get("error_estimate", dataset.attrs["atol"]))
        level = min(math.log10(max(error, 1e-300)) + 1, peak - 1)
    elif "," in dataset.attrs.get("cut", ","):
        # Each state is right, but with several free species a sum this far down misses terms.
        level = peak - 16
    return counts, np.where(logs >= level, logs, math.nan)


def _is_over(stored: xr.DataArray, name: str, dataset: xr.Dataset) -> bool:
    """Whether a variable runs over this species' counts: another species may have the same name with underscores."""
    dim = str(stored.dims[0]) if stored.ndim == 1 else ""
    return dim == name or (name not in dataset.dims and re.fullmatch(f"count_{re.escape(name)}_*", dim) is not None)


def tabulate(log10: xr.DataArray, names: list[str]) -> tuple[list[Ints], Floats]:
    """Axes for the named species, and the log10 of the values summed over everything else."""
    known = np.isfinite(log10.values)
    counts = [log10[name].broadcast_like(log10).transpose(*log10.dims).values[known].astype(np.int64) for name in names]
    axes = [np.arange(column.min(), column.max() + 1) if column.size else np.arange(1) for column in counts]
    shape = tuple(axis.size for axis in axes)
    cells = np.ravel_multi_index([column - axis[0] for column, axis in zip(counts, axes, strict=True)], shape)
    sums = Wide.from_log10(log10.values[known]).sum_by(np.asarray(cells), math.prod(shape))
    return axes, finite(sums.log10().reshape(shape))

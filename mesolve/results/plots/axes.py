"""What the plots share: logarithmic axes with no limit on the exponent, and marginal distributions."""

import math

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mesolve._kernels import Floats, Ints
from mesolve._numbers import power_of_ten
from mesolve.linalg.wide import Wide
from mesolve.results.provenance import start_of


def label_decades(axis: Axis) -> None:
    """Label an axis that holds base-10 logarithms with the numbers they stand for."""

    def label(log10: float, _: int) -> str:
        return f"$10^{{{round(log10)}}}$" if abs(log10 - round(log10)) < 1e-9 else power_of_ten(log10, 3)

    axis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    axis.set_major_formatter(FuncFormatter(label))


def finite(values: Floats) -> Floats:
    """Infinite values as NaN, which matplotlib leaves undrawn."""
    return np.where(np.isfinite(values), values, math.nan)


def varying_species(dataset: xr.Dataset) -> list[str]:
    """The species to draw along: the grid's dimensions, or in a list of states those that vary independently."""
    names = [name for name in start_of(dataset.attrs) if name in dataset.coords]
    if "state" not in dataset.dims:
        return [name for name in names if name in dataset.dims]
    chosen: list[str] = []
    for name in names:
        offsets = np.array([dataset[n].values - dataset[n].values[0] for n in [*chosen, name]], float)
        if np.linalg.matrix_rank(offsets @ offsets.T, rtol=1e-12) > len(chosen):
            chosen.append(name)
    return chosen or names[:1]


def tabulate(log10: xr.DataArray, names: list[str]) -> tuple[list[Ints], Floats]:
    """Axes for the named species, and the log10 of the values summed over everything else."""
    known = np.isfinite(log10.values)
    counts = [log10[name].broadcast_like(log10).transpose(*log10.dims).values[known].astype(np.int64) for name in names]
    axes = [np.arange(column.min(), column.max() + 1) if column.size else np.arange(1) for column in counts]
    shape = tuple(axis.size for axis in axes)
    cells = np.ravel_multi_index([column - axis[0] for column, axis in zip(counts, axes, strict=True)], shape)
    sums = Wide.from_log10(log10.values[known]).sum_by(np.asarray(cells), math.prod(shape))
    return axes, finite(sums.log10().reshape(shape))

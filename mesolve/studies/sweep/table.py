"""A sweep's scalars as a flat table, and as CSV."""

import csv
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import xarray as xr

from mesolve._errors import SchemeError
from mesolve._files import replacing
from mesolve.studies.sweep.journal import FORCE_HINT
from mesolve.studies.sweep.points import OK

_LABELLED = ("species", "reaction", "parameter")


def scalar_columns(result: xr.Dataset) -> dict[str, list[Any]]:
    """A row for each point, and for each time if there are times. Each label has a column: `mean_count[A]`."""
    frame = result["status"]
    if "time" in result.dims:
        frame = frame.expand_dims(time=result["time"].values, axis=-1)
    scalars: dict[str, xr.DataArray] = {str(name): values for name, values in frame.coords.items()}
    scalars = {name: scalars[name] for name in (*result.attrs["swept"].replace(",", " ").split(), *scalars)}
    for name, variable in result.data_vars.items():
        others = [dim for dim in variable.dims if dim not in frame.dims]
        if not others:
            scalars[str(name)] = variable
        elif all(result[dim].attrs.get("long_name") in _LABELLED for dim in others):
            for labels in itertools.product(*(result[dim].values.tolist() for dim in others)):
                chosen = variable.sel(dict(zip(others, labels, strict=True)), drop=True)
                scalars[f"{name}[{','.join(map(str, labels))}]"] = chosen
    return {
        name: values.broadcast_like(frame).transpose(*frame.dims).values.ravel().tolist()
        for name, values in scalars.items()
    }


def write_csv(result: xr.Dataset, path: str, *, force: bool) -> None:
    """A missing value is an empty cell. An earlier file is replaced only if no result in it would be lost."""
    columns = scalar_columns(result)
    if os.path.exists(path) and not force and not _is_within(path, columns):
        raise SchemeError(f"{path} exists, and does not hold this sweep. {FORCE_HINT}")
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(_rows(columns))


def _rows(columns: dict[str, list[Any]]) -> Iterator[list[str]]:
    for row in zip(*columns.values(), strict=True):
        yield ["" if isinstance(cell, float) and math.isnan(cell) else str(cell).partition("\n")[0] for cell in row]


def _is_within(path: str, columns: dict[str, list[Any]]) -> bool:
    try:
        with open(path, newline="", encoding="utf-8") as file:
            pairs = zip(csv.DictReader(file), _rows(columns), strict=True)
            return all(old["status"] != OK or old == dict(zip(columns, new, strict=True)) for old, new in pairs)
    except (OSError, ValueError, KeyError, csv.Error):
        return False

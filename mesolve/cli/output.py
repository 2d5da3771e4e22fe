"""Deliver a result: a summary or JSON on standard output, a NetCDF file and a picture."""

import functools
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mesolve._errors import SchemeError
from mesolve._files import check_writable, replacing
from mesolve._ranks import is_first_rank
from mesolve.cli.options import stacked

if TYPE_CHECKING:
    import xarray as xr

_PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_LABELLED = ("reaction", "parameter")
# Names that promise another format, each with the way to get it.
_NOT_NETCDF = {
    **dict.fromkeys(_PICTURE_FORMATS, "For a picture, use --plot."),
    **dict.fromkeys(("csv", "tsv", "txt"), "For a table, use sweep with --csv; for the scalars, --json."),
    "json": "For JSON, use --json and redirect the output.",
    **dict.fromkeys(("xml", "sbml"), "For SBML, use export."),
    "scheme": "Choose a name that ends in .nc.",
}


@dataclass(frozen=True)
class Delivery:
    path: str | None
    picture: str | None
    as_json: bool

    def deliver(self, dataset: "xr.Dataset", summary: str, scalars: Mapping[str, Any]) -> None:
        """Print first, so that the numbers survive a failed write. Under `mpiexec`, only one rank does this."""
        if not is_first_rank():
            return
        _print(json.dumps(_strict(scalars), allow_nan=False, indent=2) if self.as_json else summary)
        if self.path:
            from mesolve.results.netcdf import save

            save(dataset, self.path)
        if self.picture:
            save_picture(dataset, self.picture)


def _print(text: str) -> None:
    """A reader that has gone, such as `head`, must not cost the files that are still to be written."""
    try:
        click.echo(text)
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def output_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add -o, --plot and --json. The command gets one `output`, whose paths are checked before the work starts."""

    @stacked(
        click.option("-o", "--output", "path", metavar="FILE.nc", help="Save the result as NetCDF."),
        click.option("--plot", "picture", metavar="FILE.png", help="Save a picture: PNG, PDF or SVG."),
        click.option("--json", "as_json", is_flag=True, help="Print the scalars as JSON."),
    )
    @functools.wraps(command)
    def checked(path: str | None, picture: str | None, as_json: bool, **arguments: Any) -> Any:
        check_destinations([path, picture], arguments.get("source"))
        if path and (advice := _NOT_NETCDF.get(_suffix(path))):
            raise SchemeError(f"-o writes NetCDF, so it cannot write {path}. {advice}")
        if picture:
            picture_format(picture)
        return command(output=Delivery(path, picture, as_json), **arguments)

    return checked


def check_destinations(paths: list[str | None], source: str | None) -> None:
    taken = {Path(os.path.realpath(source))} if source and os.path.isfile(source) else set()
    for path in filter(None, paths):
        if (destination := check_writable(path)) in taken:
            raise SchemeError(f"{path} is also the input, or another output. Choose a different name.")
        taken.add(destination)


def _suffix(path: str) -> str:
    return Path(path).suffix.lower().lstrip(".")


def picture_format(path: str) -> str:
    if (suffix := _suffix(path)) not in _PICTURE_FORMATS:
        raise SchemeError(f"cannot write a picture to {path}: its name must end in .png, .pdf, .svg, .jpg or .eps.")
    return suffix


def save_picture(dataset: "xr.Dataset", path: str) -> None:
    from mesolve.results.plots import plot

    figure = plot(dataset)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=picture_format(path), dpi=150)


def scalars_of(dataset: "xr.Dataset") -> dict[str, Any]:
    """The variables with no dimension, and those by species, reaction or parameter as mappings and lists."""
    scalars: dict[str, Any] = {}
    for name, variable in dataset.data_vars.items():
        if not variable.dims:
            scalars[str(name)] = variable.item()
        elif all(dim == "species" or dataset[dim].attrs.get("long_name") in _LABELLED for dim in variable.dims):
            scalars[str(name)] = _nested(variable)
    return scalars


def _nested(variable: "xr.DataArray") -> Any:
    """Reactions are numbered, so their values make a list."""
    if not variable.dims:
        return variable.item()
    labels, parts = variable[variable.dims[0]], [_nested(part) for part in variable]
    return dict(zip(labels.values.tolist(), parts, strict=True)) if labels.dtype.kind in "UO" else parts


def aligned(rows: list[list[str]]) -> str:
    """Rows of cells as left-aligned columns."""
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(max(map(len, rows)))]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN; they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

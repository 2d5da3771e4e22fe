"""Save results as NetCDF-4, and read them back."""

import os

import xarray as xr

from mesolve._errors import SchemeError
from mesolve._files import replacing
from mesolve._ranks import is_first_rank
from mesolve.results.provenance import FORMAT_VERSION

_COMPRESS_FROM = 10_000


def save(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write NetCDF-4 that `xarray.open_dataset` reads without mesolve.

    The file is written under a temporary name and then renamed, so `path` never holds half a result.
    Under `mpiexec`, a result that the ranks solved together is written by the first of them only.
    """
    if not isinstance(dataset, xr.Dataset):
        raise SchemeError(f"save takes a dataset and then a path, not {type(dataset).__name__} first.")
    if dataset.attrs.get("ranks", 1) > 1 and not is_first_rank():
        return
    encoding = {
        name: {"zlib": True, "complevel": 1, "shuffle": True}
        for name, variable in dataset.variables.items()
        if variable.size >= _COMPRESS_FROM and variable.dtype.kind in "fi"
    }
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, format="NETCDF4", engine="netcdf4", encoding=encoding)


def read_result(path: str | os.PathLike[str]) -> xr.Dataset:
    try:
        # An absolute path is never mistaken for a URL.
        dataset = xr.load_dataset(os.path.abspath(os.path.expanduser(path)), engine="netcdf4")
    except (OSError, ValueError, RuntimeError) as error:
        raise SchemeError(f"cannot read {path} as a result: {getattr(error, 'strerror', None) or error}.") from None
    if "format_version" not in dataset.attrs:
        raise SchemeError(f"{path} is a NetCDF file, but mesolve did not write it.")
    if dataset.attrs["format_version"] > FORMAT_VERSION:
        raise SchemeError(f"{path} has format version {dataset.attrs['format_version']}. Upgrade mesolve to read it.")
    return dataset

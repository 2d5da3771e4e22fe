"""The public `paths`: the exact transition paths, with the optimal path of WKB theory beside them."""

import numpy as np
import xarray as xr

from mesolve._errors import Error
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.reference.wkb import wkb as approximate
from mesolve.results.solution import described, free_name
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Options
from mesolve.solvers.paths import paths_dataset

# A way out with less than this share of the rate does not show in the density.
_LEAST_SHARE = 0.01


def paths(
    scheme: Scheme,
    *,
    source: str | None = None,
    until: str | None = None,
    wkb: bool = True,
    rtol: float = DEFAULT_RTOL,
    cover: Counts | None = None,
    bounds: Counts | None = None,
    engine: str = "auto",
    method: str = "auto",
    max_states: int | None = None,
    layout: str = "grid",
) -> xr.Dataset:
    """The transition paths: the stretches from the last visit to `source` until the target.

    `source` is a condition, by default the start state. By state, `committor` is the chance of reaching the target
    before the source, and `path_density` the share of the paths' time. `transit_time` is their mean duration, and
    `route` the dominant route through the net reactive current. With several free species, `wkb_path` holds the optimal
    paths of WKB theory, unless `wkb` is False. The other options are those of `first_passage`.
    """
    scheme = with_until(scheme, until)
    options = Options(rtol, cover, bounds, engine, method, max_states, layout)
    result, species = paths_dataset(scheme, source, options), system_of(scheme).species
    if not wkb or system_of(scheme).conservation.free.size == 1:
        return result
    try:
        if "way_count" not in (theory := approximate(scheme)).data_vars:
            return result
        theory = theory.sel(species=result["species"].values)
        fault = None if theory.sizes["way"] else f"{theory.attrs['reason']}."
    except Error as error:
        fault = str(error)
    if fault:
        return result.assign_attrs(notes=f"{result.attrs.get('notes', '')}\nNo WKB path: {fault}".strip())
    used = (theory["way_share"].values >= _LEAST_SHARE) | (np.arange(theory.sizes["way"]) == 0)
    dims = (free_name("way", species), free_name("path", species), "species")
    return result.assign(
        {free_name("wkb_path", species): (dims, theory["way_count"].values[used], described("wkb_path"))}
    )

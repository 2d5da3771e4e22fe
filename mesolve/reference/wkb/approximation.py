"""The public `wkb`: check its arguments, choose the theory for one species or for several, and label the result."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.reference.wkb.one_species.result import one_species_result
from mesolve.reference.wkb.scope import refuse_forcing, without_counters
from mesolve.reference.wkb.several_species.result import several_species_result
from mesolve.results.provenance import provenance

_LONG_NAMES = {
    "mte": "mean time to extinction, or to leave the basin (WKB)",
    "log10_mte": "log10 of the mean time to extinction, or to leave the basin (WKB)",
    "probability": "probability (WKB)",
    "log10_probability": "log10 of the probability (WKB)",
    "action": "action of the optimal path",
    "doomsday_time": "time at which the mean field reaches infinity",
    "fixed_point": "count at a fixed point of the mean field",
    "stable": "whether the fixed point is stable",
    "path_count": "count along the optimal path",
    "path_momentum": "momentum along the optimal path",
    "path_time": "time along the optimal path",
    "phase_count": "count",
    "phase_momentum": "momentum",
    "zero_energy_momentum": "momentum on the zero-energy line",
    "hamiltonian": "Hamiltonian",
    "mean_field": "count in the mean field",
    "time": "time",
    "species": "species",
    "other_species": "species",
    "mean_count": "count at the stable state",
    "variance": "variance of the Gaussian law about the stable state",
    "covariance": "covariance of the Gaussian law about the stable state",
    "way_kind": "kind of way out",
    "way_start": "count at the stable state that the way leaves",
    "way_end": "count at the end of the way out",
    "way_action": "action of the way out",
    "way_action_error": "estimated error of the way's action",
    "way_log10_rate": "log10 of the rate of leaving by this way",
    "way_share": "share of this way in the rate of leaving its stable state",
    "way_count": "count along the way's optimal path",
    "way_momentum": "momentum along the way's optimal path",
    "way_time": "time along the way's optimal path",
}


def wkb(
    scheme: Scheme,
    *,
    until: str | None = None,
    times: ArrayLike | None = None,
    cover: Mapping[str, int] | None = None,
    near: xr.Dataset | None = None,
) -> xr.Dataset:
    """The WKB approximation, prefactors included, for any number of species.

    Its relative error falls like 1/N as the population N grows. `mte` is the mean time to extinction, or to
    `until`; where the process never ends, it is the time to leave the start's basin. `action` is its exponent, and
    `path_count` the optimal path. `attrs["regime"]` says which case holds. Where no prefactor is known `mte` is NaN,
    and `attrs["reason"]` says why. `times` adds the mean-field trajectory.

    With one free species, `probability` is the quasi-stationary or stationary law, and `cover={"A": 5000}` extends it
    at least that far. With several, the `way_` variables describe each way out, and `mean_count` and `covariance` the
    Gaussian law about the stable state. `near` is a result at nearby parameters, whose paths the search also tries.
    """
    scheme = with_until(scheme, until)
    system, moments = system_of(scheme), None if times is None else _checked_times(times)
    if near is not None and not (isinstance(near, xr.Dataset) and near.attrs.get("solver") == "wkb"):
        raise SchemeError("near takes an earlier result of wkb.")
    refuse_forcing(system)
    rest, counters = without_counters(system)
    hidden = np.array(system.species)[counters].tolist()
    # Logs of zero rates, and quotients of them, stand for "no way through" all through this package.
    with np.errstate(all="ignore"):
        if rest.conservation.free.size == 1:
            result = one_species_result(rest, moments, cover).drop_vars(hidden)
        elif cover is None:
            result = several_species_result(rest, moments, near, hidden)
        else:
            raise SchemeError("cover extends the law of one free species; with several, wkb gives the Gaussian law.")
        log_time = result.attrs.pop("log_time")
        result = xr.Dataset({"mte": np.exp(log_time), "log10_mte": log_time / math.log(10)}).merge(
            result, combine_attrs="no_conflicts"
        )
    for name, variable in result.variables.items():
        if "long_name" not in variable.attrs:
            variable.attrs["long_name"] = _LONG_NAMES[str(name)]
    notes = "\n".join(f"{name} only counts, and is left out." for name in hidden)
    result.attrs = provenance(scheme, "wkb", result.attrs | {"notes": notes or None})
    return result


def _checked_times(times: ArrayLike) -> Floats:
    try:
        moments = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        raise SchemeError(f"times must be numbers, such as [0, 1, 2], not {times!r:.60}.") from None
    if moments.ndim != 1 or not moments.size or not (np.isfinite(moments) & (moments >= 0)).all():
        raise SchemeError("times must be a flat list of one or more finite numbers, none of them negative.")
    return moments

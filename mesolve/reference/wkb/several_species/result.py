"""The dataset that `wkb` returns for several free species."""

import math
from typing import Any

import numpy as np
import xarray as xr

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.model.system import System
from mesolve.reference.wkb.several_species.escape import EscapeAnalysis, Metastability, StableState
from mesolve.reference.wkb.several_species.search import PATH_POINTS, Guess

_MOST_POINTS = 50


def several_species_result(
    system: System, times: Floats | None, near: xr.Dataset | None, hidden: list[str]
) -> xr.Dataset:
    """The values of the `hidden` species are NaN."""
    try:
        analysis = EscapeAnalysis(system, _guesses(system, near))
        found, size = analysis.result(), len(system.species)
    except np.linalg.LinAlgError as error:
        raise SolveError(
            "wkb met rates that are huge, tiny or undefined where it looked for a path. Use solve or simulate."
        ) from error
    points = sorted(found.portrait.points, key=lambda point: (not point.stable, *point.counts))[:_MOST_POINTS]
    variables: dict[str, Any] = {
        "action": found.action,
        "fixed_point": (("point", "species"), np.reshape([point.counts for point in points], (-1, size))),
        "stable": ("point", np.array([point.stable for point in points], bool)),
        **_gaussian_law(found.basins[0] if found.basins else None, size),
        **_ways(found, size),
    }
    if times is not None:
        variables |= {
            "time": times,
            "mean_field": (("time", "species"), found.portrait.trajectory(analysis.start, times)),
        }
    coords = {"species": list(system.species), "other_species": list(system.species)}
    result = xr.Dataset(variables, coords, {"log_time": found.log_time, "regime": found.regime, "reason": found.reason})
    return result.drop_sel(species=hidden, other_species=hidden).reindex(coords) if hidden else result


def _guesses(system: System, near: xr.Dataset | None) -> list[Guess]:
    if near is None or not {"way_time", "way_count"} <= set(near) or tuple(near["species"].values) != system.species:
        return []
    return list(zip(near["way_time"].values, near["way_count"].values, strict=True))


def _gaussian_law(basin: StableState | None, size: int) -> dict[str, Any]:
    mean, covariance = np.full(size, math.nan), np.full((size, size), math.nan)
    if basin:
        rates = basin.search.portrait.rates
        mean, covariance = basin.counts, rates.slopes.T @ basin.search.covariance @ rates.slopes
        # The environment is far from Gaussian, and so are the counts that follow a slow one.
        switching = rates.discrete & (np.ptp(rates.offsets, axis=0) > 0) | basin.search.switches_slowly
        covariance[switching], covariance[:, switching] = math.nan, math.nan
    return {
        "mean_count": ("species", mean),
        "variance": ("species", np.diag(covariance).copy()),
        "covariance": (("species", "other_species"), covariance),
    }


def _ways(found: Metastability, size: int) -> dict[str, Any]:
    """Those out of the stable state that sets the time come first, and `path_count` is the first of all."""
    basins = sorted(found.basins, key=lambda basin: basin is not found.basins[found.main])
    pairs = [(basin, way) for basin in basins for way in basin.ways]
    paths = [way.path for _, way in pairs]
    counts, momenta = np.zeros((2, len(pairs), PATH_POINTS, size))
    for k, (basin, way) in enumerate(pairs):
        portrait = basin.search.portrait
        counts[k], momenta[k][:, portrait.rates.free] = np.maximum(portrait.mean_counts(way.path.n), 0), way.path.p
    log_rates, shares = np.array([path.log_prefactor - path.action for path in paths]), np.empty(len(pairs))
    for basin in basins:
        own = np.array([other is basin for other, _ in pairs], bool)
        # If a way with no prefactor matters, the others' shares are not known either.
        known = log_rates[own] if found.reason else log_rates[own & ~np.isnan(log_rates)]
        shares[own] = np.exp(log_rates[own] - np.logaddexp.reduce(known)) if own.sum() > 1 else 1
    times = np.reshape([path.times - path.times[0] for path in paths], (-1, PATH_POINTS))

    def first(values: Floats) -> Floats:
        return np.asarray(values[0] if pairs else np.full(values.shape[1:], math.nan))

    return {
        "path_count": (("path", "species"), first(counts)),
        "path_momentum": (("path", "species"), first(momenta)),
        "path_time": ("path", first(times)),
        "way_kind": ("way", np.array([way.kind for _, way in pairs], str)),
        "way_start": (("way", "species"), np.reshape([basin.counts for basin, _ in pairs], (-1, size))),
        "way_end": (("way", "species"), np.reshape([way.end for _, way in pairs], (-1, size))),
        "way_action": ("way", np.array([path.action for path in paths])),
        "way_action_error": ("way", np.array([path.error for path in paths])),
        "way_log10_rate": ("way", log_rates / math.log(10)),
        "way_share": ("way", shares),
        "way_count": (("way", "path", "species"), counts),
        "way_momentum": (("way", "path", "species"), momenta),
        "way_time": (("way", "path"), times),
    }

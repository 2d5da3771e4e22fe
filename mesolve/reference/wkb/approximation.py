"""The public `wkb`, and the dataset that it returns."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.reference.wkb.one_species.boundaries import ReachableRange
from mesolve.reference.wkb.one_species.escape import MOST_COUNTS, Escape, EscapeEstimate
from mesolve.reference.wkb.one_species.hamiltonian import hamiltonian, zero_energy_line
from mesolve.reference.wkb.one_species.phase_line import Equilibrium, PhaseLine
from mesolve.reference.wkb.one_species.quasipotential import Quasipotential
from mesolve.reference.wkb.one_species.rates import Rates
from mesolve.results.layout import Layout
from mesolve.results.provenance import provenance

_PATH_POINTS, _PHASE_COUNTS, _PHASE_MOMENTA = 101, 200, 61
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
    "phase_count": "count",
    "phase_momentum": "momentum",
    "zero_energy_momentum": "momentum on the zero-energy line",
    "hamiltonian": "Hamiltonian",
    "mean_field": "count in the mean field",
    "time": "time",
}


def wkb(
    scheme: Scheme,
    *,
    until: str | None = None,
    times: ArrayLike | None = None,
    cover: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """The WKB approximation, prefactors included, for a scheme with one free species.

    Its relative error falls like 1/N as the population N grows. `mte` is the mean time to extinction, or to
    `until`; where the process never ends, it is the time to leave the start's basin. `action` is its exponent, and
    `probability` the quasi-stationary or stationary law. `attrs["regime"]` says which case holds. Where no
    prefactor is known `mte` is NaN, and `attrs["reason"]` says why.

    `times` adds the mean-field trajectory, and `cover={"A": 5000}` extends the law at least that far.
    """
    scheme = with_until(scheme, until)
    moments = None if times is None else _checked_times(times)
    # Logs of zero rates, and quotients of them, stand for "no way through" all through this package.
    with np.errstate(all="ignore"):
        rates = Rates(system_of(scheme))
        field = PhaseLine(rates)
        estimate, points = _estimate(rates, field, _checked_cover(rates, cover))
        grid = Layout(rates.system, np.round(rates.states(estimate.counts)).astype(np.int64))
        empty = math.nan if np.isnan(estimate.log_law).all() else -math.inf
        log_law, doomsday = grid.place(estimate.log_law, empty), field.doomsday_time()
        variables: dict[str, Any] = {
            "mte": ((), np.exp(estimate.log_time)),
            "log10_mte": ((), estimate.log_time / math.log(10)),
            "action": ((), estimate.action),
            "doomsday_time": ((), doomsday),
            "probability": (grid.dims, np.exp(log_law)),
            "log10_probability": (grid.dims, log_law / math.log(10)),
            "fixed_point": ("point", np.array([point.count for point in points], float)),
            "stable": ("point", np.array([point.stable for point in points], bool)),
            **_phase_portrait(rates, estimate, points),
        }
        if moments is not None:
            variables |= {"time": ("time", moments), "mean_field": ("time", field.trajectory(moments, doomsday))}
    described = {name: (*variable, {"long_name": _LONG_NAMES[name]}) for name, variable in variables.items()}
    details = {"regime": estimate.regime, "matching": estimate.matching, "reason": estimate.reason}
    return xr.Dataset(described, grid.coords, provenance(scheme, "wkb", details))


def _estimate(rates: Rates, field: PhaseLine, cover: float) -> tuple[EscapeEstimate, list[Equilibrium]]:
    """The estimate, and the fixed points within reach of the start."""
    reach = ReachableRange(rates)
    low, high = reach.around(rates.start)
    reachable = [point for point in field.points if low.count < point.count < high.count]
    if stable := [point.count for point in reachable if point.stable]:
        home = min(stable, key=lambda count: abs(count - field.destination))
        edges = reach.around(home)
        points = [point for point in reachable if edges[0].count < point.count < edges[1].count]
        if any(point.stable for point in points):
            return Escape(
                Quasipotential(rates, edges, points, home, cover), home != field.destination
            ).estimate(), reachable
    runaway = high.kind == "open" and (bool(reachable) or math.isinf(field.destination))
    reason = "the mean field has no stable state within reach of the start, so there is no barrier to cross"
    nothing = np.array([float(rates.start)]), np.array([math.nan])
    return EscapeEstimate("runaway" if runaway else "no stable state", *nothing, reason=reason), reachable


def _phase_portrait(rates: Rates, estimate: EscapeEstimate, points: list[Equilibrium]) -> dict[str, Any]:
    marked = [point.count for point in points] or [rates.start]
    top = min(rates.highest, max(1.5 * max(marked), np.nan_to_num(estimate.route[1]), rates.lowest + 10))
    counts = rates.lowest + (top - rates.lowest) * (np.arange(_PHASE_COUNTS) + 0.5) / _PHASE_COUNTS
    path = np.linspace(*estimate.route, _PATH_POINTS)
    # At a bound of the range some rates vanish, and the momentum is a limit.
    margin = 1e-12 * (top - rates.lowest)
    inside = np.clip(path, rates.lowest + margin, rates.highest - margin)
    line, path_momentum = np.split(zero_energy_line(rates, np.append(counts, inside)).momentum, [counts.size])
    # The line may diverge at either bound, which would dwarf the rest of it.
    shown = np.concatenate([line[_PHASE_COUNTS // 20 : -_PHASE_COUNTS // 20], path_momentum[:-2], [-1e-3, 1e-3]])
    shown = shown[np.isfinite(shown)]
    pad = 0.15 * np.ptp(shown)
    momenta = np.linspace(shown.min() - pad, min(shown.max() + pad, rates.jumps.pole * (1 - 1e-9)), _PHASE_MOMENTA)
    return {
        "path_count": ("path", path),
        "path_momentum": ("path", path_momentum),
        "phase_count": ("phase_count", counts),
        "phase_momentum": ("phase_momentum", momenta),
        "zero_energy_momentum": ("phase_count", line),
        "hamiltonian": (("phase_count", "phase_momentum"), hamiltonian(rates, counts, momenta)),
    }


def _checked_times(times: ArrayLike) -> Floats:
    try:
        moments = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        raise SchemeError(f"times must be numbers, such as [0, 1, 2], not {times!r:.60}.") from None
    if moments.ndim != 1 or not moments.size or not (np.isfinite(moments) & (moments >= 0)).all():
        raise SchemeError("times must be a flat list of one or more finite numbers, none of them negative.")
    return moments


def _checked_cover(rates: Rates, cover: Mapping[str, int] | None) -> float:
    if cover is None:
        return 0.0
    count = cover.get(rates.name) if isinstance(cover, Mapping) and len(cover) == 1 else None
    if not isinstance(count, numbers.Real) or not 0 <= float(count) <= MAX_COUNT:
        raise SchemeError(f"cover takes a count of the free species, such as {{'{rates.name}': 5000}}, not {cover!r}.")
    if float(count) >= MOST_COUNTS:
        raise SchemeError(f"wkb gives the law at {MOST_COUNTS:,} counts at most, so cover must be below that.")
    return float(count) + rates.spacing

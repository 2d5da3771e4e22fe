"""The dataset that `wkb` returns for one free species."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.model.system import System
from mesolve.reference.wkb.one_species.boundaries import ReachableRange
from mesolve.reference.wkb.one_species.escape import MOST_COUNTS, Escape, EscapeEstimate
from mesolve.reference.wkb.one_species.hamiltonian import hamiltonian, zero_energy_line
from mesolve.reference.wkb.one_species.phase_line import Equilibrium, PhaseLine
from mesolve.reference.wkb.one_species.quasipotential import Quasipotential
from mesolve.reference.wkb.one_species.rates import Rates
from mesolve.results.layout import Layout

_PATH_POINTS, _PHASE_COUNTS, _PHASE_MOMENTA = 101, 200, 61


def one_species_result(system: System, times: Floats | None, cover: Mapping[str, int] | None) -> xr.Dataset:
    rates = Rates(system)
    field = PhaseLine(rates)
    estimate, points = _estimate(rates, field, _checked_cover(rates, cover))
    grid = Layout(system, np.round(rates.states(estimate.counts)).astype(np.int64))
    empty = math.nan if np.isnan(estimate.log_law).all() else -math.inf
    log_law, doomsday = grid.place(estimate.log_law, empty), field.doomsday_time()
    variables: dict[str, Any] = {
        "action": estimate.action,
        "doomsday_time": doomsday,
        "probability": (grid.dims, np.exp(log_law)),
        "log10_probability": (grid.dims, log_law / math.log(10)),
        "fixed_point": ("point", np.array([point.count for point in points], float)),
        "stable": ("point", np.array([point.stable for point in points], bool)),
        **_phase_portrait(rates, estimate, points),
    }
    if times is not None:
        variables |= {"time": times, "mean_field": ("time", field.trajectory(times, doomsday))}
    details = {"regime": estimate.regime, "matching": estimate.matching, "reason": estimate.reason}
    return xr.Dataset(variables, grid.coords, {"log_time": estimate.log_time, **details})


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


def _checked_cover(rates: Rates, cover: Mapping[str, int] | None) -> float:
    if cover is None:
        return 0.0
    count = cover.get(rates.name) if isinstance(cover, Mapping) and len(cover) == 1 else None
    if not isinstance(count, numbers.Real) or not 0 <= float(count) <= MAX_COUNT:
        raise SchemeError(f"cover takes a count of the free species, such as {{'{rates.name}': 5000}}, not {cover!r}.")
    if float(count) >= MOST_COUNTS:
        raise SchemeError(f"wkb gives the law at {MOST_COUNTS:,} counts at most, so cover must be below that.")
    return float(count) + rates.spacing

"""The mean escape time T and the law meanwhile, by Kramers' flux-over-population method.

    1 / T = (flux over the barriers) / (mass of the basin)

The flux over a saddle is that of Escudero and Kamenev (Phys. Rev. E 79, 041149), and the flux into an absorbing
boundary that of Assaf and Meerson (Phys. Rev. E 81, 021116).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from mesolve._kernels import Floats
from mesolve.reference.wkb.one_species.basins import deepest_basin, slowest_mode
from mesolve.reference.wkb.one_species.boundaries import Boundary
from mesolve.reference.wkb.one_species.boundary_layer import BoundaryLayer, closed_log_flux
from mesolve.reference.wkb.one_species.law import boundary_layer, live_span, outer_law
from mesolve.reference.wkb.one_species.quasipotential import CriticalPoint, Quasipotential

MOST_COUNTS = 3_000_000


@dataclass(slots=True)
class EscapeEstimate:
    """Logarithms are natural. `route` is where the optimal path begins and ends; `reason` says why a value is NaN."""

    regime: str
    counts: Floats
    log_law: Floats
    log_time: float = math.nan
    action: float = math.nan
    route: tuple[float, float] = (math.nan, math.nan)
    matching: str | None = None
    reason: str | None = None


class Escape:
    """`reflected` says that the start slides to a reflecting boundary, and not into a basin."""

    def __init__(self, potential: Quasipotential, reflected: bool) -> None:
        self._potential, self._reflected = potential, reflected
        self._masses = potential.log_masses()
        self._layers = {side: boundary_layer(potential, side) for side in (0, -1)}
        self._closed_form = False
        self._conductances = np.array([self._conductance(barrier) for barrier in potential.barriers])
        outer = [(potential.edges[side].kind, potential.points[side].stable) for side in (0, -1)]
        # Where the drift presses the count against a boundary, the law has a peak that is no Gaussian.
        self._boundary_peak = ("reflecting", False) in outer
        self._ends = any(kind == "absorbing" for kind, _ in outer)
        self._leaks = self._ends or ("open", False) in outer

    def _conductance(self, barrier: CriticalPoint | Boundary) -> float:
        potential = self._potential
        if isinstance(barrier, CriticalPoint):
            return potential.log_conductance(barrier)
        if barrier.kind != "absorbing":
            return -math.inf
        side = 0 if barrier.outward < 0 else -1
        if (layer := self._layers[side]) is None:
            return math.nan
        matched = self._matched_flux(layer, barrier)
        closed = closed_log_flux(potential.rates, barrier, potential.series)
        # The closed limit fails when one rate is smaller than the others by a power of N, as a very weak linear death
        # is. The recursion, which holds whenever the barrier is high, then disagrees grossly.
        height = np.diff(potential.action([potential.basins[side], barrier]))[0]
        if math.isnan(closed) or (height > 10 and layer.counts.size >= 8 and abs(closed - matched) > math.log(2)):
            return matched
        self._closed_form = True
        return closed

    def _matched_flux(self, layer: BoundaryLayer, edge: Boundary) -> float:
        """What feeds the layer is the WKB law less flux/|drift|, which acts as a resistance in series."""
        potential = self._potential
        inner = layer.counts[-1:] - edge.outward * potential.rates.spacing
        log_speed = np.log(np.abs(potential.rates.drift(inner)))
        return float(-np.logaddexp(-layer.log_flux, -(potential.series.log_density(inner) + log_speed)[0]))

    def estimate(self) -> EscapeEstimate:
        potential = self._potential
        bottoms, tops = potential.action(potential.basins), potential.action(potential.barriers)
        if self._leaks:
            basin, barrier = deepest_basin(bottoms, tops)
            log_time, weights = slowest_mode(self._masses, self._conductances)
        else:
            basin, weights = potential.home, np.zeros(bottoms.size)
            barrier = basin + int(np.argmin(tops[basin : basin + 2]))
            log_time = float(self._masses[basin] - logsumexp(self._conductances[basin : basin + 2]))
        exit_, law = potential.barriers[barrier], self._law(weights)
        if math.isinf(tops[barrier]):
            return EscapeEstimate("stationary", *law, reason="the process never ends, and has one stable state only")
        estimate = EscapeEstimate(self._regime(exit_), *law, action=float(tops[barrier] - bottoms[basin]))
        estimate.route = (potential.basins[basin].count, exit_.count)
        estimate.reason = self._obstacle(potential.basins[basin], exit_, log_time)
        if estimate.reason is None:
            closed = self._closed_form and exit_ is potential.edges[0]
            estimate.log_time = log_time
            estimate.matching = (
                "saddle" if isinstance(exit_, CriticalPoint) else "closed form" if closed else "recursion"
            )
        return estimate

    def _regime(self, exit_: CriticalPoint | Boundary) -> str:
        if not self._leaks:
            return "switching"
        if isinstance(exit_, Boundary):
            return "extinction"
        explodes = exit_ is self._potential.points[-1] and self._potential.edges[1].kind == "open"
        return "extinction over a barrier" if self._ends and not explodes else "runaway over a barrier"

    def _obstacle(self, basin: CriticalPoint, exit_: CriticalPoint | Boundary, log_time: float) -> str | None:
        """Why the prefactor cannot be trusted, if it cannot."""
        potential, rates = self._potential, self._potential.rates
        if flaw := potential.edges[0].flaw or potential.edges[1].flaw:
            return flaw
        if self._boundary_peak and (self._leaks or self._reflected):
            return f"the drift presses {rates.name} against a limit of its range, where the law is not Gaussian"
        if not self._connected():
            return "the reactions that fire at the stable state conserve a remainder that others change"
        closed = self._closed_form and exit_ is potential.edges[0] and basin.width < 1e3 * basin.count
        for point in () if closed else (basin, exit_):
            if isinstance(point, CriticalPoint) and potential.is_narrow(point):
                return (
                    f"the fixed point {rates.name}={point.count:.4g} is within one standard deviation of an edge or "
                    "of another, so the population is too small or too near a bifurcation"
                )
        if math.isfinite(log_time):
            return None
        if potential.edges[1].kind == "absorbing" and rates.jumps.bursts and potential.points[-1].stable:
            return "random bursts overshoot the threshold by any amount"
        return "a rate is discontinuous, or vanishes, on the way out"

    def _connected(self) -> bool:
        rates = self._potential.rates
        firing = np.isfinite(rates.log_leading(np.array([basin.count for basin in self._potential.basins])))
        return all(rates.jumps.spacing(np.flatnonzero(column)) == rates.spacing for column in firing.T)

    def _law(self, weights: Floats) -> tuple[Floats, Floats]:
        potential, spacing = self._potential, self._potential.rates.spacing
        first, last = live_span(potential)
        if truncated := last - first >= MOST_COUNTS:
            peak = potential.basins[int(np.argmax(weights + self._masses))].count
            first += spacing * max(0, (peak - first - MOST_COUNTS / 2) // spacing)
            last = min(last, first + MOST_COUNTS - 1)
        counts = np.arange(first, last + 1, spacing)
        if self._boundary_peak or np.isnan(weights).any() or not self._connected():
            return counts, np.full(counts.size, math.nan)
        law = outer_law(potential, weights, counts)
        for side, layer in self._layers.items():
            if layer:
                # The layer is scaled to carry the very flux that sets the time.
                excess = layer.log_flux - self._conductances[side]
                rows = np.round((layer.counts - first) / spacing).astype(np.int64)
                held = (rows >= 0) & (rows < counts.size)
                law[rows[held]] = layer.log_law[held] + weights[side] - (excess if math.isfinite(excess) else 0)
        gaussian = truncated or not any(map(potential.is_narrow, potential.basins))
        return counts, law - logsumexp(weights + self._masses if gaussian else law)

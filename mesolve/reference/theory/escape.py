"""Put the pieces together: which way out of which basin sets the time, how long it takes, and the law meanwhile."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from mesolve._kernels import Floats
from mesolve.reference.theory.basins import deepest_basin, slowest_mode
from mesolve.reference.theory.boundary import Layer, closed_log_flux
from mesolve.reference.theory.extent import Edge
from mesolve.reference.theory.landscape import Landscape, Point
from mesolve.reference.theory.law import boundary_layer, live_span, outer_law

MOST_COUNTS = 3_000_000


@dataclass(slots=True)
class Estimate:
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
    """`adrift` says that the start slides to a wall, and not into a basin."""

    def __init__(self, landscape: Landscape, adrift: bool) -> None:
        self._landscape, self._adrift = landscape, adrift
        self._masses = landscape.log_masses()
        self._layers = {side: boundary_layer(landscape, side) for side in (0, -1)}
        self._closed_form = False
        self._conductances = np.array([self._conductance(barrier) for barrier in landscape.barriers])
        outer = [(landscape.edges[side].kind, landscape.points[side].stable) for side in (0, -1)]
        # Where the drift presses the count against a wall, the law has a peak that is no Gaussian.
        self._pinned = ("wall", False) in outer
        self._ends = any(kind == "end" for kind, _ in outer)
        self._leaks = self._ends or ("open", False) in outer

    def _conductance(self, barrier: Point | Edge) -> float:
        landscape = self._landscape
        if isinstance(barrier, Point):
            return landscape.log_conductance(barrier)
        if barrier.kind != "end":
            return -math.inf
        side = 0 if barrier.outward < 0 else -1
        if (layer := self._layers[side]) is None:
            return math.nan
        matched = self._matched_flux(layer, barrier)
        closed = closed_log_flux(landscape.rates, barrier, landscape.profile)
        # The closed limit fails when one rate is smaller than the others by a power of N, as a very weak linear death
        # is. The recursion, which holds whenever the barrier is high, then disagrees grossly.
        height = np.diff(landscape.action([landscape.basins[side], barrier]))[0]
        if math.isnan(closed) or (height > 10 and layer.counts.size >= 8 and abs(closed - matched) > math.log(2)):
            return matched
        self._closed_form = True
        return closed

    def _matched_flux(self, layer: Layer, edge: Edge) -> float:
        """What feeds the layer is the WKB law less flux/|drift|, which acts as a resistance in series."""
        landscape = self._landscape
        inner = layer.counts[-1:] - edge.outward * landscape.rates.spacing
        log_speed = np.log(np.abs(landscape.rates.drift(inner)))
        return float(-np.logaddexp(-layer.log_flux, -(landscape.profile.log_density(inner) + log_speed)[0]))

    def estimate(self) -> Estimate:
        landscape = self._landscape
        bottoms, tops = landscape.action(landscape.basins), landscape.action(landscape.barriers)
        if self._leaks:
            basin, barrier = deepest_basin(bottoms, tops)
            log_time, weights = slowest_mode(self._masses, self._conductances)
        else:
            basin, weights = landscape.home, np.zeros(bottoms.size)
            barrier = basin + int(np.argmin(tops[basin : basin + 2]))
            log_time = float(self._masses[basin] - logsumexp(self._conductances[basin : basin + 2]))
        exit_, law = landscape.barriers[barrier], self._law(weights)
        if math.isinf(tops[barrier]):
            return Estimate("stationary", *law, reason="the process never ends, and has one stable state only")
        estimate = Estimate(self._regime(exit_), *law, action=float(tops[barrier] - bottoms[basin]))
        estimate.route = (landscape.basins[basin].count, exit_.count)
        estimate.reason = self._obstacle(landscape.basins[basin], exit_, log_time)
        if estimate.reason is None:
            closed = self._closed_form and exit_ is landscape.edges[0]
            estimate.log_time = log_time
            estimate.matching = "saddle" if isinstance(exit_, Point) else "closed form" if closed else "recursion"
        return estimate

    def _regime(self, exit_: Point | Edge) -> str:
        if not self._leaks:
            return "switching"
        if isinstance(exit_, Edge):
            return "extinction"
        explodes = exit_ is self._landscape.points[-1] and self._landscape.edges[1].kind == "open"
        return "extinction over a barrier" if self._ends and not explodes else "runaway over a barrier"

    def _obstacle(self, basin: Point, exit_: Point | Edge, log_time: float) -> str | None:
        """Why the prefactor cannot be trusted, if it cannot."""
        landscape, rates = self._landscape, self._landscape.rates
        if flaw := landscape.edges[0].flaw or landscape.edges[1].flaw:
            return flaw
        if self._pinned and (self._leaks or self._adrift):
            return f"the drift presses {rates.name} against a limit of its range, where the law is not Gaussian"
        if not self._connected():
            return "the reactions that fire at the stable state conserve a remainder that others change"
        closed = self._closed_form and exit_ is landscape.edges[0] and basin.width < 1e3 * basin.count
        for point in () if closed else (basin, exit_):
            if isinstance(point, Point) and landscape.is_narrow(point):
                return (
                    f"the fixed point {rates.name}={point.count:.4g} is within one standard deviation of an edge or "
                    "of another, so the population is too small or too near a bifurcation"
                )
        if math.isfinite(log_time):
            return None
        if landscape.edges[1].kind == "end" and rates.jumps.bursts and landscape.points[-1].stable:
            return "random bursts overshoot the threshold by any amount"
        return "a rate is discontinuous, or vanishes, on the way out"

    def _connected(self) -> bool:
        rates = self._landscape.rates
        firing = np.isfinite(rates.log_leading(np.array([basin.count for basin in self._landscape.basins])))
        return all(rates.jumps.spacing(np.flatnonzero(column)) == rates.spacing for column in firing.T)

    def _law(self, weights: Floats) -> tuple[Floats, Floats]:
        landscape, spacing = self._landscape, self._landscape.rates.spacing
        first, last = live_span(landscape)
        if truncated := last - first >= MOST_COUNTS:
            peak = landscape.basins[int(np.argmax(weights + self._masses))].count
            first += spacing * max(0, (peak - first - MOST_COUNTS / 2) // spacing)
            last = min(last, first + MOST_COUNTS - 1)
        counts = np.arange(first, last + 1, spacing)
        if self._pinned or np.isnan(weights).any() or not self._connected():
            return counts, np.full(counts.size, math.nan)
        law = outer_law(landscape, weights, counts)
        for side, layer in self._layers.items():
            if layer:
                # The layer is scaled to carry the very flux that sets the time.
                excess = layer.log_flux - self._conductances[side]
                rows = np.round((layer.counts - first) / spacing).astype(np.int64)
                held = (rows >= 0) & (rows < counts.size)
                law[rows[held]] = layer.log_law[held] + weights[side] - (excess if math.isfinite(excess) else 0)
        gaussian = truncated or not any(map(landscape.is_narrow, landscape.basins))
        return counts, law - logsumexp(weights + self._masses if gaussian else law)

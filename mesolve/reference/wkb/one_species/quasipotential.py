"""The quasipotential S(n): its minima (basins), its maxima (barriers), and the WKB law P = exp(-S - S1) there.

By Laplace's method a basin has the mass P sqrt(2 pi / S''). The flux over a saddle is P D sqrt(|S''| / (2 pi)), where
D is the diffusion coefficient (Escudero and Kamenev, Phys. Rev. E 79, 041149).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from mesolve._kernels import Floats
from mesolve.reference.wkb.one_species.action import ActionSeries
from mesolve.reference.wkb.one_species.boundaries import Boundary, rate_fault
from mesolve.reference.wkb.one_species.hamiltonian import zero_energy_line
from mesolve.reference.wkb.one_species.phase_line import Equilibrium
from mesolve.reference.wkb.one_species.rates import Rates

# The law is followed down to 1e-100 of its last peak, or to 1e-20 where its tail is long.
_TAIL_ACTION, _LONG_TAIL_ACTION = 230.0, 46.0


@dataclass(frozen=True, slots=True)
class CriticalPoint:
    """A fixed point. `width` is |S''|^(-1/2), and `diffusion` half the rate at which the variance grows there."""

    count: float
    stable: bool
    width: float
    diffusion: float


class Quasipotential:
    """`barriers[k]` lies below `basins[k]`: a saddle, or else the edge. `span` is the range that the law covers."""

    def __init__(
        self, rates: Rates, edges: tuple[Boundary, Boundary], points: list[Equilibrium], home: float, cover: float
    ):
        self.rates, self.edges = rates, edges
        line = zero_energy_line(rates, np.array([point.count for point in points]))
        measured = [
            CriticalPoint(point.count, point.stable, float(np.abs(curvature) ** -0.5), float(np.exp(stiffness)))
            for point, curvature, stiffness in zip(points, line.curvature, line.log_stiffness, strict=True)
        ]
        self.points = _macroscopic(_macroscopic(measured, edges[0])[::-1], edges[1])[::-1]
        self.basins = [point for point in self.points if point.stable]
        self.home = int(np.argmin([abs(basin.count - home) for basin in self.basins]))
        self.barriers: list[CriticalPoint | Boundary] = [point for point in self.points if not point.stable]
        if self.points[0].stable:
            self.barriers.insert(0, edges[0])
        if self.points[-1].stable:
            self.barriers.append(edges[1])
        self.span = (edges[0].count, min(max(self._top(), cover), edges[1].count))
        self.series = ActionSeries(rates, self.span[0], self.basins[self.home].count, self.span[1])

    def _top(self) -> float:
        last, edge = self.points[-1], self.edges[1]
        if not last.stable:
            return edge.count if edge.kind != "open" else 2 * last.count - self.points[-2].count
        if edge.kind == "absorbing":
            return edge.count
        counts = last.count + np.geomspace(1e-2, edge.count, 250)
        counts = counts[counts < edge.count]
        if counts.size < 2:
            return edge.count
        momentum = np.nan_to_num(zero_energy_line(self.rates, counts).momentum, nan=_TAIL_ACTION)
        action = cumulative_trapezoid(momentum, counts, initial=0)
        enough = (action > _TAIL_ACTION) | ((action > _LONG_TAIL_ACTION) & (counts > 4 * last.count + 1000))
        if enough.any():
            return float(np.ceil(counts[np.argmax(enough)]))
        if edge.kind == "open":
            raise rate_fault(self.rates, edge.count + self.rates.spacing)
        return edge.count

    def is_narrow(self, point: CriticalPoint) -> bool:
        """Whether an edge, or another fixed point, cuts into the point's Gaussian."""
        others = [edge.count for edge in self.edges] + [other.count for other in self.points if other is not point]
        return not min(abs(point.count - count) for count in others) > point.width

    def log_masses(self) -> Floats:
        """Each basin's share of the unnormalised law, by Laplace's method."""
        counts, widths = np.array([(basin.count, basin.width) for basin in self.basins]).T
        return np.asarray(self.series.log_density(counts) + np.log(math.sqrt(2 * math.pi) * widths))

    def log_conductance(self, saddle: CriticalPoint) -> float:
        """The flux over a saddle (Escudero and Kamenev, Phys. Rev. E 79, 041149)."""
        log_density = self.series.log_density(np.array([saddle.count]))[0]
        return float(log_density + np.log(saddle.diffusion / (math.sqrt(2 * math.pi) * saddle.width)))

    def action(self, places: Sequence[CriticalPoint | Boundary]) -> Floats:
        """S at each place; inf at an edge that cannot be crossed."""
        values = self.series.action(np.array([place.count for place in places]))
        return np.where(
            [isinstance(place, Boundary) and place.kind != "absorbing" for place in places], math.inf, values
        )


def _macroscopic(points: list[CriticalPoint], edge: Boundary) -> list[CriticalPoint]:
    """Without the first points, where they lie so near an end that its boundary layer takes care of them."""
    while edge.kind == "absorbing" and any(point.stable for point in points[1:]):
        distance, next_distance = (abs(point.count - edge.count) for point in points[:2])
        if distance > 2 * points[0].width or 8 * distance > next_distance:
            break
        points = points[1:]
    return points

"""The WKB law at each count: weighted by basin, blended over the saddles, and joined to the boundary layers.

Within basin k the law is w_k exp(-S - S1). Across a saddle it is multiplied by the normal distribution function
Phi(-x), with x^2 / 2 = S(saddle) - S, and beyond the saddle it tends to flux / |drift| (Escudero and Kamenev,
Phys. Rev. E 79, 041149).
"""

import math

import numpy as np
from scipy.special import log_ndtr

from mesolve._kernels import Floats
from mesolve.reference.wkb.one_species.boundaries import Boundary
from mesolve.reference.wkb.one_species.boundary_layer import BoundaryLayer, solve_layer
from mesolve.reference.wkb.one_species.quasipotential import CriticalPoint, Quasipotential


def outer_law(potential: Quasipotential, weights: Floats, n: Floats) -> Floats:
    """The log of the law at the counts n, away from the edges. `weights` holds the log of each basin's weight."""
    basins = potential.basins
    log_density = potential.series.log_density(n)
    levels = np.concatenate([[-math.inf], weights, [-math.inf]])
    sides = np.searchsorted([basin.count for basin in basins], n)
    law = np.empty(n.size)
    for k, barrier in enumerate(potential.barriers):
        here = sides == k
        lower, higher = sorted(levels[k : k + 2])
        if isinstance(barrier, Boundary) or lower == higher:
            law[here] = log_density[here] + higher
            continue
        direction = 1 if levels[k] > levels[k + 1] else -1
        current = _current(potential, barrier, direction, n[here])
        law[here] = current + higher + np.log(-np.expm1(lower - higher))
        if lower > -math.inf:
            law[here] = np.logaddexp(law[here], log_density[here] + lower)
    return law + math.log(potential.rates.spacing)


def _current(potential: Quasipotential, saddle: CriticalPoint, direction: int, n: Floats) -> Floats:
    """The solution that carries a flux over the saddle: the WKB law before it, and flux/|drift| after it.

    With x^2/2 the action below the saddle's, the WKB law times Phi(-x) has the right exponent on both sides.
    Shifting x by log(A)/x multiplies the far side by A, and so sets the amplitude there too.
    """
    series, top = potential.series, potential.action([saddle])

    def depth(counts: Floats) -> Floats:
        return np.asarray(
            np.copysign(np.sqrt(2 * np.abs(top - series.action(counts))), direction * (counts - saddle.count))
        )

    # The shift is smooth, but 0/0 at the saddle itself.
    apart = saddle.count + np.copysign(np.maximum(np.abs(n - saddle.count), saddle.width / 100), n - saddle.count)
    speed = np.abs(potential.rates.drift(apart))
    for basin in potential.basins:
        # The drift vanishes at a stable point, where diffusion takes over.
        speed = np.maximum(speed, (np.abs(apart - basin.count) < basin.width) * basin.diffusion / basin.width)
    x = depth(apart)
    plain = series.log_amplitude(apart) - top - np.log(math.sqrt(2 * math.pi) * np.abs(x))
    shift = (potential.log_conductance(saddle) - np.log(speed) - plain) / x
    return np.asarray(series.log_density(n) + log_ndtr(shift - depth(n)))


def boundary_layer(potential: Quasipotential, side: int) -> BoundaryLayer | None:
    """The layer at the lower (0) or upper (-1) edge, for a weight of 1 in the nearest basin, if it has one."""
    rates, edge, nearest = potential.rates, potential.edges[side], potential.points[side]
    overshot = side != 0 and bool(rates.jumps.bursts)
    if edge.kind == "open" or edge.count != potential.span[side] or overshot:
        return None
    if edge.kind == "reflecting" and not nearest.stable:
        return None

    def outer(n: Floats) -> Floats:
        if not nearest.stable:
            return _current(potential, nearest, edge.outward, n) + math.log(rates.spacing)
        # Beyond a jump in the rates the amplitude is unknown; the recursion needs only a guess there.
        amplitude = potential.series.log_amplitude(n)
        if np.isfinite(amplitude[-1]):
            amplitude = np.where(np.isnan(amplitude), amplitude[np.argmax(np.isfinite(amplitude))], amplitude)
        return np.asarray(amplitude - potential.series.action(n) + math.log(rates.spacing))

    return solve_layer(rates, edge, nearest.count, live_span(potential)[-1 - side], outer)


def live_span(potential: Quasipotential) -> tuple[float, float]:
    """The first and last count of the law."""
    (low, high), spacing = potential.span, potential.rates.spacing
    first = low + spacing * (potential.edges[0].kind == "absorbing")
    high -= spacing * (potential.edges[1].kind == "absorbing")
    return first, first + spacing * max(0, (high - first) // spacing)

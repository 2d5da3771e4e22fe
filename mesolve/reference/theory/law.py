"""The WKB law at each count: weighted by basin, blended over the saddles, and joined to the boundary layers."""

import math

import numpy as np
from scipy.special import log_ndtr

from mesolve._kernels import Floats
from mesolve.reference.theory.boundary import Layer, solve_layer
from mesolve.reference.theory.extent import Edge
from mesolve.reference.theory.landscape import Landscape, Point


def outer_law(landscape: Landscape, weights: Floats, n: Floats) -> Floats:
    """The log of the law at the counts n, away from the edges. `weights` holds the log of each basin's weight."""
    basins = landscape.basins
    log_density = landscape.profile.log_density(n)
    levels = np.concatenate([[-math.inf], weights, [-math.inf]])
    sides = np.searchsorted([basin.count for basin in basins], n)
    law = np.empty(n.size)
    for k, barrier in enumerate(landscape.barriers):
        here = sides == k
        lower, higher = sorted(levels[k : k + 2])
        if isinstance(barrier, Edge) or lower == higher:
            law[here] = log_density[here] + higher
            continue
        direction = 1 if levels[k] > levels[k + 1] else -1
        current = _current(landscape, barrier, direction, n[here])
        law[here] = current + higher + np.log(-np.expm1(lower - higher))
        if lower > -math.inf:
            law[here] = np.logaddexp(law[here], log_density[here] + lower)
    return law + math.log(landscape.rates.spacing)


def _current(landscape: Landscape, saddle: Point, direction: int, n: Floats) -> Floats:
    """The solution that carries a flux over the saddle: the WKB law before it, and flux/|drift| after it.

    With x^2/2 the action below the saddle's, the WKB law times Phi(-x) has the right exponent on both sides.
    Shifting x by log(A)/x multiplies the far side by A, and so sets the amplitude there too.
    """
    profile, top = landscape.profile, landscape.action([saddle])

    def depth(counts: Floats) -> Floats:
        return np.asarray(
            np.copysign(np.sqrt(2 * np.abs(top - profile.action(counts))), direction * (counts - saddle.count))
        )

    # The shift is smooth, but 0/0 at the saddle itself.
    apart = saddle.count + np.copysign(np.maximum(np.abs(n - saddle.count), saddle.width / 100), n - saddle.count)
    speed = np.abs(landscape.rates.drift(apart))
    for basin in landscape.basins:
        # The drift vanishes at a stable point, where diffusion takes over.
        speed = np.maximum(speed, (np.abs(apart - basin.count) < basin.width) * basin.diffusion / basin.width)
    x = depth(apart)
    plain = profile.log_amplitude(apart) - top - np.log(math.sqrt(2 * math.pi) * np.abs(x))
    shift = (landscape.log_conductance(saddle) - np.log(speed) - plain) / x
    return np.asarray(profile.log_density(n) + log_ndtr(shift - depth(n)))


def boundary_layer(landscape: Landscape, side: int) -> Layer | None:
    """The layer at the lower (0) or upper (-1) edge, for a weight of 1 in the nearest basin, if it has one."""
    rates, edge, nearest = landscape.rates, landscape.edges[side], landscape.points[side]
    overshot = side != 0 and bool(rates.jumps.bursts)
    if edge.kind == "open" or edge.count != landscape.span[side] or overshot:
        return None
    if edge.kind == "wall" and not nearest.stable:
        return None

    def outer(n: Floats) -> Floats:
        if not nearest.stable:
            return _current(landscape, nearest, edge.outward, n) + math.log(rates.spacing)
        # Beyond a jump in the rates the amplitude is unknown; the recursion needs only a guess there.
        amplitude = landscape.profile.log_amplitude(n)
        if np.isfinite(amplitude[-1]):
            amplitude = np.where(np.isnan(amplitude), amplitude[np.argmax(np.isfinite(amplitude))], amplitude)
        return np.asarray(amplitude - landscape.profile.action(n) + math.log(rates.spacing))

    return solve_layer(rates, edge, nearest.count, live_span(landscape)[-1 - side], outer)


def live_span(landscape: Landscape) -> tuple[float, float]:
    """The first and last count of the law."""
    (low, high), spacing = landscape.span, landscape.rates.spacing
    first = low + spacing * (landscape.edges[0].kind == "end")
    high -= spacing * (landscape.edges[1].kind == "end")
    return first, first + spacing * max(0, (high - first) // spacing)

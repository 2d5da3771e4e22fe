"""The Hamiltonian H(n, p) = sum of W(n) (E exp(p*jump) - 1), and its zero-energy line.

H = p G(n, p), and G rises with p, so G = 0 gives the one line p(n) other than p = 0. The law is exp(-S - S1), with

    S' = p,    S1 = log(G_p)/2 + integral of (G_np/2 - U/p)/G_p dn,

where U is H with the next-order rates. This is the transport equation of Assaf and Meerson (Phys. Rev. E 81,
021116) with the factor p cancelled, which leaves it regular at the fixed points.
"""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats
from mesolve.reference.wkb.one_species.jumps import JumpLaws
from mesolve.reference.wkb.one_species.rates import Rates

_MOST_STEPS = 100
# Beyond this momentum there is taken to be no root: the count can move one way only.
_FARTHEST = 1e4
# Below this |p*jump|, a series is more accurate than the difference quotient.
_SERIES_BELOW = 1e-5


class ZeroEnergyLine(NamedTuple):
    """On the zero-energy line: p, the integrand of S1, log G_p, and p' = S''."""

    momentum: Floats
    transport: Floats
    log_stiffness: Floats
    curvature: Floats


def hamiltonian(rates: Rates, n: Floats, momentum: Floats) -> Floats:
    """H with a row for each n and a column for each p."""
    return np.asarray(np.exp(rates.log_leading(n)).T @ np.expm1(rates.jumps.cumulant(momentum)[0]))


def zero_energy_line(rates: Rates, n: Floats) -> ZeroEnergyLine:
    log_rate, log_slope, correction = rates.expansion(n)
    momentum = _root(rates.jumps, log_rate)
    value, slope, log_scale = _terms(rates.jumps, log_rate, momentum)
    stiffness = slope.sum(axis=0)
    transport = (slope * log_slope / 2 - value * correction).sum(axis=0) / stiffness
    return ZeroEnergyLine(
        momentum, transport, np.log(stiffness) + log_scale, -(value * log_slope).sum(axis=0) / stiffness
    )


def _terms(jumps: JumpLaws, log_rate: Floats, momentum: Floats) -> tuple[Floats, Floats, Floats]:
    """Each reaction's share of G and of G_p, over a common scale that keeps them in range, and that scale's log."""
    p = np.where(momentum == 0, 1e-100, momentum)
    cumulant, tilt = jumps.cumulant(p)
    growth = np.maximum(cumulant, 0)
    log_scale = (log_rate + growth).max(axis=0)
    weight = np.exp(log_rate + growth - log_scale)
    value = np.copysign(np.expm1(-np.abs(cumulant)), cumulant) / p
    slope = (tilt * np.exp(cumulant - growth) - value) / p
    second, third = jumps.second_moment[:, None], jumps.third_moment[:, None]
    small = np.abs(p) * (1 + np.abs(third) / second) < _SERIES_BELOW
    if small.any():
        slope = np.where(small, (second / 2 + third * p / 3) * np.exp(-growth), slope)
    return weight * value, weight * slope, log_scale


def _root(jumps: JumpLaws, log_rate: Floats) -> Floats:
    """Bracketed Newton steps on log(gains/losses), which is nearly linear in p. NaN where there is no root."""
    size = log_rate.shape[1]
    roots, active = np.full(size, math.nan), np.arange(size)
    p, low, high = np.zeros(size), np.full(size, -math.inf), np.full(size, jumps.pole)
    for _ in range(_MOST_STEPS):
        value, slope, _scale = _terms(jumps, log_rate[:, active], p)
        rising = value > 0
        gains, losses = (value * rising).sum(axis=0), -(value * ~rising).sum(axis=0)
        residual = np.log(gains / losses)
        step = residual / ((slope * rising).sum(axis=0) / gains + (slope * ~rising).sum(axis=0) / losses)
        low, high = np.where(residual < 0, p, low), np.where(residual < 0, high, p)
        done = np.abs(residual) < 1e-9
        roots[active[done]] = (p - step)[done]
        # Where one reaction with a burst outweighs the rest, its own term passes through 0, and the residual is steep.
        pinned = ~done & (high - low <= 1e-14 * np.abs(p)) & (high < jumps.pole)
        roots[active[pinned]] = p[pinned]
        newton = p - step
        fallback = np.where(np.isinf(low), 4 * high - 1, np.where(np.isinf(high), 4 * low + 1, (low + high) / 2))
        p = np.where((newton > low) & (newton < high), newton, fallback)
        going = ~done & (np.abs(p) < _FARTHEST) & (high - low > 1e-15 * np.abs(p))
        active, p, low, high = active[going], p[going], low[going], high[going]
        if not active.size:
            break
    return roots

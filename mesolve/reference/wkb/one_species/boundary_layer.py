"""The law beside an edge, where WKB fails, and the flux into an end.

There the stationary master equation is solved as a recursion with the true rates, fed by the WKB values at the
inner side of the layer. The layer is a fixed share of the way to the nearest fixed point, so that the WKB values
are right to O(1/N) where they are used. For mass action the same matching has a closed limit (Assaf and Meerson,
Phys. Rev. E 81, 021116). The recursion is

    sum over r of w_r(n - r) P(n - r) = P(n) times the sum over r of w_r(n).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import logsumexp

from mesolve._kernels import Floats
from mesolve.reference.wkb.one_species.action import ActionSeries
from mesolve.reference.wkb.one_species.boundaries import Boundary
from mesolve.reference.wkb.one_species.hamiltonian import zero_energy_line
from mesolve.reference.wkb.one_species.rates import Rates

_SHARE = 0.25
_MOST_STATES = 100_000
_MOST_ENTRIES = 2_000_000


class BoundaryLayer(NamedTuple):
    """The layer's counts from the edge inwards, the log of the law on them, and the log of the flux over the edge."""

    counts: Floats
    log_law: Floats
    log_flux: float


def solve_layer(
    rates: Rates, edge: Boundary, nearest: float, opposite: float, outer: Callable[[Floats], Floats]
) -> BoundaryLayer:
    """`outer` is the log of the law away from the edge, `nearest` a fixed point, and `opposite` the last count."""
    step = -edge.outward * rates.spacing
    first = edge.count + step * (edge.kind == "absorbing")
    size = min(math.ceil(_SHARE * (nearest - edge.count) / step), _MOST_STATES)
    moves = _moves(rates, step, size)
    reach = max([0, *(-shift for shift in moves)])
    size = max(1, min(size, _MOST_ENTRIES // (1 + reach + max([0, *moves]))))
    total = min(size + reach, max(size, round((opposite - first) / step) + 1))
    counts = first + step * np.arange(total, dtype=np.float64)
    propensities = rates.exact(counts)
    # Unknowns are the law over this guess, so that all are of order 1.
    guess = outer(np.where(counts == edge.count, counts + step / 2, counts))
    if not np.isfinite(guess[size:]).all() or not np.isfinite(guess).any():
        return BoundaryLayer(counts[:size], np.full(size, math.nan), math.nan)
    guess = _filled(guess)
    flows = {shift: chances @ propensities for shift, chances in moves.items()}
    log_law = guess + np.log(_balance(flows, propensities.sum(axis=0), guess, size))
    exits = np.zeros(counts.size)
    for shift in (shift for shift in flows if shift < 0):
        exits[:-shift] += flows[shift][:-shift]
    return BoundaryLayer(counts[:size], log_law[:size], float(logsumexp(log_law + np.log(exits))))


def _moves(rates: Rates, step: int, size: int) -> dict[int, Floats]:
    """For each shift inwards, in lattice steps, the chance that each reaction makes it."""
    moves: dict[int, Floats] = {}
    for r, fixed in enumerate(rates.jumps.fixed.tolist()):
        for burst, chance in enumerate(rates.jumps.chances(r, size + abs(fixed) + 1)):
            if (shift := (fixed + burst) // step) <= size:
                moves.setdefault(shift, np.zeros(len(rates.reactions)))[r] += chance
    return moves


def _filled(guess: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(guess))
    return np.asarray(np.interp(np.arange(guess.size), known, guess[known]))


def _balance(flows: dict[int, Floats], outflow: Floats, guess: Floats, size: int) -> Floats:
    """The x with inflow = outflow for the law x*exp(guess) at the first `size` states, and x = 1 at the rest."""
    total = guess.size
    shifts = [shift for shift in flows if abs(shift) < total]
    below, above = max([0, *shifts]), -min([0, *shifts])
    bands = np.zeros((below + above + 1, total))
    bands[above] = 1
    fed = np.arange(total) >= size
    right_side = fed.astype(float)
    for shift in shifts:
        sources = np.arange(max(0, -shift), min(total, size - shift))
        targets = sources + shift
        shares = flows[shift][sources] / outflow[targets]
        bands[above + shift, sources] -= np.where(shares > 0, shares * np.exp(guess[sources] - guess[targets]), 0)
        fed[targets] |= shares > 0
    if not np.isfinite(bands).all():
        return np.full(total, math.nan)
    # Elimination is cheap when the band is narrow below the diagonal, which bursts leave it only in reverse order.
    solution = solve_banded((above, below), bands[::-1, ::-1], right_side[::-1])[::-1]
    return np.where(fed, np.maximum(solution, 0), 0)


def closed_log_flux(rates: Rates, edge: Boundary, series: ActionSeries) -> float:
    """The log of the flux into n = 0 for mass action with linear births; NaN for any other edge.

    Let cA -> 0 be the lowest-order reaction that leaves no one. The chance h(n) of dying out from a small n is
    exp(S(0) - S(n)) times sqrt(c) on multiples of c (Stirling), and 1/c of that lies in the mode that WKB follows.
    The flux is the law times h times |H_p|, at any n between the boundary layer and the bulk.
    """
    orders, others = rates.orders[:, rates.species], np.delete(rates.orders, rates.species, axis=1)
    depleted = np.delete(rates.counts(np.zeros(1))[0], rates.species) < others
    wiping = orders[rates.jumps.fixed == -orders]
    linear_births = ((orders == 1) & (rates.jumps.largest > 0)).any()
    if not (edge.count == 0 and rates.mass_action and linear_births and wiping.size and orders.all()) or depleted.any():
        return math.nan
    n = series.breaks[:1]
    line = zero_energy_line(rates, n)
    log_speed = np.log(np.abs(line.momentum)) + line.log_stiffness
    return float((series.log_density(n) + log_speed)[0]) + math.log(rates.spacing / math.sqrt(wiping.min()))

"""Rates that are polynomials in time, Q(t) = sum of Q_j t^j, by the Taylor series of exp(Λt) p(t) = sum of u_k t^k:

    (k + 1) u_(k+1) = Λ u_k + sum over j of u_(k-j) Q_j, with Λ above every exit rate.

For constant rates this is uniformisation (Jensen 1953). For varying ones the terms are still nearly all positive, so a
series can span hundreds of jumps. Once cut, it solves the master equation but for its last terms: they bound the error.
"""

import math

import numpy as np

from mesolve._kernels import Floats, inlined, kernel
from mesolve.linalg.propagation.bursts import add_burst_inflow
from mesolve.linalg.propagation.driven import DrivenMatrix, Drives, Polynomials
from mesolve.linalg.propagation.generator import FLUSH, ROUNDING, add_inflow

# The most for Λt: the first term, exp(-Λt) p, must leave room below it for the tails of p.
MOST_JUMPS = 250.0
_MOST_CANCELLATION = 4.0


def sum_series(generator: DrivenMatrix, factors: Polynomials, law: Floats, cutoff: float) -> tuple[Floats, float]:
    """The law after `factors.length`, and the probability misplaced, which is infinite if the span is too long."""
    span = factors.length
    jumps = generator.fastest(factors.ceilings()) * span
    if not jumps <= 2 * MOST_JUMPS:
        return law, math.inf
    coefficients, total = factors.coefficients * span, math.exp(-jumps)
    history, norms = np.zeros((len(coefficients) + 1, law.size)), np.zeros(len(coefficients) + 1)
    history[0] = result = total * law
    terms, is_done = 0, False
    while not is_done:
        staged = _staged_inflow(generator, coefficients, span, history, terms)
        terms, total, is_done = _series(
            generator.drives, coefficients, span, jumps, result, cutoff, history, norms, terms, total, staged
        )
    tail = float(norms.sum())
    if not (total <= _MOST_CANCELLATION and tail <= cutoff):
        return law, math.inf
    rounding = abs(result.sum() - law.sum()) + ROUNDING * total * (2 + math.sqrt(terms) + jumps / 8)
    return np.maximum(result, 0.0), float(rounding + 3 * tail)


def _staged_inflow(generator: DrivenMatrix, coefficients: Floats, span: float, history: Floats, k: int) -> Floats:
    """What staged reactions add to the term after the k-th; empty if there are none."""
    inflow = np.zeros(history.shape[1] * generator.base.is_staged)
    for reaction, g in enumerate(generator.staged_groups):
        if g < 0:
            generator.base.add_staged_inflow(reaction, span, history[k % len(history)], inflow)
        else:
            _convolve(generator.drives, g, coefficients, history, k, product := np.empty(inflow.size))
            generator.base.add_staged_inflow(reaction, 1.0, product, inflow)
    return inflow


@inlined
def _convolve(drives: Drives, g: int, coefficients: Floats, history: Floats, k: int, product: Floats) -> None:
    """Subexpression k of the law times group g's factor. `history` holds the latest terms, in rotation."""
    product[:] = 0.0
    for j in range(min(k + 1, len(coefficients))):
        term, row, columns = history[(k - j) % len(history)], coefficients[j], drives.columns[g]
        if drives.shared[g] >= 0:
            factor = row[drives.shared[g]]
            for i in range(product.size):
                product[i] += factor * term[i]
        else:
            for i in range(product.size):
                product[i] += row[np.uint32(columns[i])] * term[i]


@kernel
def _series(
    drives: Drives,
    coefficients: Floats,
    span: float,
    jumps: float,
    law: Floats,
    cutoff: float,
    history: Floats,
    norms: Floats,
    k: int,
    total: float,
    staged: Floats,
) -> tuple[int, float, bool]:
    """Add to `law` the terms after the k-th; only one of them, if a `staged` inflow is given for it.

    `norms` are those of the last few terms. Returns the number of terms, the `total` of all norms, and whether
    the series is complete.
    """
    size, depth, groups = law.size, len(history), len(drives.columns)
    product, stay = np.empty(size), np.empty(size)
    for i in range(size):
        stay[i] = jumps - span * drives.outflows[groups, i]
    while True:
        old, new = history[k % depth], history[(k + 1) % depth]
        for i in range(size):
            new[i] = stay[i] * old[i]
        for i in range(staged.size):
            new[i] += staged[i]
        add_inflow(drives.table[drives.starts[groups] :], drives.rates, span, old, new)
        add_burst_inflow(drives.bursts, span, old, new)
        for g in range(groups):
            _convolve(drives, g, coefficients, history, k, product)
            add_inflow(drives.table[drives.starts[g] : drives.starts[g + 1]], drives.rates, 1.0, product, new)
            outflow = drives.outflows[g]
            for i in range(size):
                new[i] -= outflow[i] * product[i]
        k += 1
        for i in range(size):
            new[i] = new[i] / k if abs(new[i]) > FLUSH else 0.0
            law[i] += new[i]
        norm = 0.0
        for i in range(size):
            norm += abs(new[i])
        norms[k % depth], total = norm, total + norm
        is_done = not ((k < jumps + depth or norms.sum() > cutoff) and k < 4 * jumps + 400)
        if is_done or staged.size:
            return k, total, is_done

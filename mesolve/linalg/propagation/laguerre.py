"""Constant rates, at any stiffness: exp(-tM) as a Laguerre series in the resolvent R = (I + hM)^-1.

With W = I - R and x = t/h, the generating function of the Laguerre polynomials gives

    p(t) = sum over k of L_k(x) R W^k p(0).

Cut after k = m, the sum starts off by W^(m+1) p(0), and satisfies the master equation but for that same vector times
the slope of L_(m+1). No chain expands the 1-norm, so the error is at most |W^(m+1) p(0)| (1 + variation of L_(m+1)
on [0, x]). The series converges once the law has lost the modes much faster than 1/h, however fast those are.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.propagation.flow import ROUNDING, Demand, Stride, log10, no_stride
from mesolve.linalg.propagation.resolvent import Resolvent

# The longest stride, in steps h. Rounding grows as exp(x/2).
REACH = 10.0
MOST_TERMS = 32
_GRID = np.linspace(0.0, REACH, 2561)
_SOLVE_ROUNDING = 8 * ROUNDING


class Convergence(NamedTuple):
    """How a series went: its terms, its reach in steps h, and the probability that one step h moves."""

    terms: int
    reach: float
    motion: float


def expand(resolvent: Resolvent, law: Floats, demand: Demand) -> tuple[Stride, Convergence]:
    """Go as far as the series is accurate, or nowhere if that is not worth a stride."""
    step, occupation = resolvent.step, resolvent.occupation(law)
    images = [resolvent.outcome(occupation)]
    wanted = min(REACH, float(demand.marks[-1]) / step)
    if images[0][-1] * wanted > demand.leak:
        return no_stride(occupation.log10() + np.log10(wanted)), Convergence(1, 0.0, 1.0)
    norms, terms, reach = _series(resolvent, law, images, wanted, demand)
    convergence = Convergence(terms, reach, norms[1])
    if reach < min(wanted, 0.5):
        return no_stride(), convergence

    marks, end = demand.marks, reach * step
    spans = marks if reach >= float(marks[-1]) / step else np.append(marks[marks < end], end)
    spans = np.union1d(spans, spans[-1] * np.array([0.25, 0.5, 0.75]))
    laws = np.einsum("kj,kn->jn", _laguerre(spans / step, terms), np.array(images[:terms]), order="C")
    growth = _amplification()[: terms + 1, np.minimum(np.searchsorted(_GRID, spans / step), _GRID.size - 1)]
    errors = norms[terms] * growth[terms] + _SOLVE_ROUNDING * (np.array(norms[:terms]) @ growth[1:])
    errors += np.abs(laws.sum(axis=1) - law.sum())
    # Setting a negative entry to zero can only bring it nearer to the truth.
    leaky, laws = np.abs(laws[:, -1]) > demand.leak, np.maximum(laws, 0.0)
    if not leaky.any():
        return Stride(spans, laws, errors), convergence
    done = int(np.argmax(leaky))
    exposure = np.maximum(log10(laws[done, :-1] * spans[done]), occupation.log10())
    return Stride(spans[:done], laws[:done], errors[:done], exposure), convergence


def _series(
    resolvent: Resolvent, law: Floats, images: list[Floats], wanted: float, demand: Demand
) -> tuple[list[float], int, float]:
    """Extend `images`, the vectors R W^k p. Returns the norms of W^k p, and the best number of terms and its reach."""
    vector, norms, terms, reach = law, [float(law.sum())], 1, 0.0
    while True:
        vector, count = vector - images[-1], len(images)
        size = np.abs(vector)
        norms.append(float(size.sum()))
        allowed = demand.error / max(float((size * demand.weights).sum()), 1e-300)
        within = int(np.searchsorted(_amplification()[count], allowed))
        if within and _GRID[within - 1] > reach:
            terms, reach = count, float(_GRID[within - 1])
        if reach >= wanted or count == MOST_TERMS:
            return norms, terms, min(reach, REACH)
        if count >= 6:
            # The terms only fall more slowly from here on.
            final = (norms[-1] / norms[-4]) ** ((MOST_TERMS - count) / 3)
            if final > (0.5 if reach else allowed / 2):
                return norms, terms, reach
        images.append(resolvent(vector, 1e-6 * demand.leak))


def _laguerre(x: Floats, count: int) -> Floats:
    """L_0 to L_(count-1), a row each."""
    return np.asarray(np.polynomial.laguerre.lagvander(x, count - 1).T, np.float64)


@cache
def _amplification() -> Floats:
    """Row k is 1 plus the variation of L_k from 0 to each point of the grid, with a margin for the grid."""
    variation = np.abs(np.diff(_laguerre(_GRID, MOST_TERMS + 1), prepend=1.0)).cumsum(axis=1)
    return np.asarray(1.0 + 1.01 * variation)

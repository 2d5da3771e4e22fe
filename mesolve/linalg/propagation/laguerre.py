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
from mesolve.linalg.propagation.generator import ROUNDING, Step, StepRequest, log10, no_step
from mesolve.linalg.propagation.resolvent import Resolvent

# The longest step, in units of h. Rounding grows as exp(x/2).
REACH = 10.0
MOST_TERMS = 32
_GRID = np.linspace(0.0, REACH, 2561)
_SOLVE_ROUNDING = 8 * ROUNDING


class Convergence(NamedTuple):
    """How a series went: its terms, its reach in units of h, and the probability that a time h moves."""

    terms: int
    reach: float
    motion: float


def expand(resolvent: Resolvent, law: Floats, request: StepRequest) -> tuple[Step, Convergence]:
    """Go as far as the series is accurate, or nowhere if that is not worth a step."""
    scale, occupation = resolvent.scale, resolvent.occupation(law)
    images = [resolvent.outcome(occupation)]
    wanted = min(REACH, float(request.marks[-1]) / scale)
    if images[0][-1] * wanted > request.leak:
        return no_step(occupation.log10() + np.log10(wanted)), Convergence(1, 0.0, 1.0)
    norms, terms, reach = _series(resolvent, law, images, wanted, request)
    convergence = Convergence(terms, reach, norms[1])
    if reach < min(wanted, 0.5):
        return no_step(), convergence

    marks, end = request.marks, reach * scale
    spans = marks if reach >= float(marks[-1]) / scale else np.append(marks[marks < end], end)
    spans = np.union1d(spans, spans[-1] * np.array([0.25, 0.5, 0.75]))
    laws = np.einsum("kj,kn->jn", _laguerre(spans / scale, terms), np.array(images[:terms]), order="C")
    growth = _amplification()[: terms + 1, np.minimum(np.searchsorted(_GRID, spans / scale), _GRID.size - 1)]
    errors = norms[terms] * growth[terms] + (_SOLVE_ROUNDING + resolvent.error) * (np.array(norms[:terms]) @ growth[1:])
    errors += np.abs(laws.sum(axis=1) - law.sum())
    # Setting a negative entry to zero can only bring it nearer to the truth.
    leaky, laws = np.abs(laws[:, -1]) > request.leak, np.maximum(laws, 0.0)
    if not leaky.any():
        return Step(spans, laws, errors), convergence
    done = int(np.argmax(leaky))
    exposure = np.maximum(log10(laws[done, :-1] * spans[done]), occupation.log10())
    return Step(spans[:done], laws[:done], errors[:done], exposure), convergence


def _series(
    resolvent: Resolvent, law: Floats, images: list[Floats], wanted: float, request: StepRequest
) -> tuple[list[float], int, float]:
    """Extend `images`, the vectors R W^k p. Returns the norms of W^k p, and the best number of terms and its reach."""
    vector, norms, terms, reach = law, [float(law.sum())], 1, 0.0
    while True:
        vector, count = vector - images[-1], len(images)
        size = np.abs(vector)
        norms.append(float(size.sum()))
        allowed = request.error / max(float((size * request.weights).sum()), 1e-300)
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
        images.append(resolvent(vector, 1e-6 * request.leak))


def _laguerre(x: Floats, count: int) -> Floats:
    """L_0 to L_(count-1), a row each."""
    return np.asarray(np.polynomial.laguerre.lagvander(x, count - 1).T, np.float64)


@cache
def _amplification() -> Floats:
    """Row k is 1 plus the variation of L_k from 0 to each point of the grid, with a margin for the grid."""
    variation = np.abs(np.diff(_laguerre(_GRID, MOST_TERMS + 1), prepend=1.0)).cumsum(axis=1)
    return np.asarray(1.0 + 1.01 * variation)

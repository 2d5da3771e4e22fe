"""The stationary or quasi-stationary law of a chain with one mode, by Gauss-Seidel sweeps alone.

With many species and small counts, paths soon forget where they began, and sweeps converge long before a linear solve
would. That they have stopped moving does not show that they have arrived: a slow mode would hardly move either. So they
run a second time from a perturbed start, which keeps a part of any such mode. That run also loses what leaks over the
cut, which shows how much the cut matters.
"""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools
from mesolve.linalg.chain import Chain
from mesolve.linalg.perron import bracket_tolerance, perturbed, spread
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide

# Sweeps go on until their change is this many times less than the error that is allowed.
_SWEEP_GAIN = 30
# Of the first perturbation, in units of that error. A slow mode keeps about a thousandth.
_PERTURBATION = 1e7


class SweptLaw(NamedTuple):
    """`from_cut` is the part of the law that depends on the leaks, as far as that exceeds the relative `error`."""

    law: Wide
    error: float
    from_cut: Wide


def swept_law(chain: Chain, members: Bools, leaks: Wide, vital: Bools, solver: LinearSolver) -> SweptLaw | None:
    """From the solver's rough law. None unless both runs converge, and agree on the `vital` states."""
    if solver.rough_law is None or (sweeps := solver.sweeps(chain, members)) is None:
        return None
    comm, error = chain.comm, bracket_tolerance(solver.rtol, chain.halo.total)
    change = error / _SWEEP_GAIN
    law, first = sweeps.smoothed(solver.rough_law, change)
    if not first <= change:
        return None
    other, second = sweeps.smoothed(perturbed(comm, law, min(_PERTURBATION * error, 1.0)), change, leaks)
    shares = np.abs((other / law).to_float() - 1) * members
    if not second <= change:
        return None
    # Either the cut is too shallow, which the caller will see, or the sweeps are not to be trusted.
    is_doubtful = comm.max(shares[vital]) > error
    if is_doubtful and not spread(comm, sweeps.smoothed(perturbed(comm, law), change)[0], law) <= error:
        return None
    solver.has_swept = True
    return SweptLaw(law, error, law * Wide.of(np.maximum(shares - error, 0.0)))

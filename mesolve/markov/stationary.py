"""The long-run law of a finite chain from one start state.

Within a closed class, the law is proportional to the time spent in each state between two visits to one of them, its
anchor (Norris, Markov Chains, theorem 3.5.2). Each class is weighted by the chance of ending up there from the start.
"""

from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Ints
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide


@dataclass(frozen=True)
class StationaryLaw:
    """`factors` are those of the chain that is stopped at the `anchors`."""

    law: Wide
    anchors: Bools
    factors: RegenerativeFactors


def stationary_law(
    chain: Chain, classes: Classes, start: Bools, modes: Ints, solver: LinearSolver, known: Wide | None = None
) -> StationaryLaw:
    """For a chain with no exits. A mode serves as the anchor of its class. A law that is `known` takes no solve."""
    comm, halo, size, labels = chain.comm, chain.halo, chain.size, classes.labels
    closed = classes.closed()
    priority = halo.first + np.arange(size, dtype=np.float64) + halo.total * halo.marks(modes)
    anchors = closed[labels] & (classes.largest(priority)[labels] == priority)
    # An anchor that nothing leaves has no excursion; any holding time will do for it.
    chain = chain.with_exits(Wide.indicator(size, anchors & chain.is_still()))
    factors = RegenerativeFactors(chain, np.ones(size, np.bool_), modes, solver, solver.rtol / 40, stops=anchors)
    law = factors.left(Wide.indicator(size, anchors), "cycle") if known is None else known
    if np.count_nonzero(closed) > 1:
        chances = chain.inflow(factors.left(Wide.indicator(size, start), "start"), anchors)
        weights, cycles = (comm.add(values.sum_by(labels, classes.count)) for values in (chances, law))
        law = law * (weights / cycles)[labels]
    return StationaryLaw(comm.normalised(law), anchors, factors)

"""How much each state matters to a result, as a depth in decades: 0 for the states that matter most.

Removing state i changes a result by about the flow through i times the result's adjoint at i. Between two visits to a
mode, or from the start, the flow is the occupation times the total rate, and the adjoint of a rare journey is its
committor. So a state matters if it is often visited on the way to another mode or to the end, however rare that
journey is. What a cut at depth d does to a value at depth v is of the order of 10^(v - d).
"""

from functools import reduce

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import ROUGH
from mesolve.linalg.wide import Wide
from mesolve.markov.first_passage import Hitting


def below_peak(comm: Communicator, logs: Floats) -> Floats:
    return _below(comm.max(logs), logs)


def route_depth(factors: RegenerativeFactors, goals: list[Wide], starts: Wide | None) -> Floats:
    """Of excursions from the modes, and of paths from the `starts`: of all, and of those that reach a mode or a goal.

    A goal is given by each state's rate into it.
    """
    depth = np.full(factors.chain.size, np.inf)
    if visits := _visits(factors, starts):
        chances = [factors.stopped.right(goal, f"goal {k}", ROUGH) for k, goal in enumerate(goals)]
        chances += [factors.committor(k, ROUGH) for k in range(factors.states.size) if factors.states.size > 1]
        for adjoint in (np.zeros(1), *(chance.log10() for chance in chances)):
            depth = reduce(np.minimum, (below_peak(factors.comm, flow + adjoint) for flow in visits), depth)
    return depth


def path_depth(factors: RegenerativeFactors, starts: Wide) -> Floats:
    """Of the paths from the `starts` until they reach a mode."""
    return below_peak(factors.comm, _visits(factors, starts)[-1])


def passage_depth(passage: Hitting, starts: Wide) -> Floats:
    """A path that will neither hit nor come back to a mode no longer matters."""
    factors, comm = passage.factors, passage.factors.comm
    hit, *rivals = (
        factors.stopped.right(goal, f"goal {k}", ROUGH) for k, goal in enumerate([passage.hits, *passage.misses])
    )
    onward, misses = sum(factors.committors, hit).log10(), [rival.log10() for rival in rivals]
    adjoints = [onward, *(end.log10() for end in (hit, *factors.committors))]
    depth = np.full(factors.chain.size, np.inf)
    for flow in _visits(factors, starts / passage.chance):
        depth = reduce(np.minimum, (below_peak(comm, flow + adjoint) for adjoint in adjoints), depth)
        if misses:
            # A miss matters by its share of all ends, and only where a path could yet turn back.
            peak = max(comm.max(flow + chance) for chance in (adjoints[1], *misses))
            depth = np.minimum(depth, _below(peak, flow + np.max(misses, axis=0) + onward))
    return depth


def feeding_depth(factors: RegenerativeFactors, law: Wide, weights: Wide) -> Floats:
    """Of the paths by which the law reaches the states that have `weights`, of at most 1, in some sum over it."""
    reward = weights * factors.chain.total_rates() / law * Wide.indicator(len(law), factors.members)
    return np.maximum(-(law * factors.stopped.right(reward, "feeding", ROUGH)).log10(), 0.0)


def boundary_share(factors: RegenerativeFactors, leaks: Wide, values: Wide, name: str) -> Floats:
    """The share of each value by start state that comes from paths which leak: about how much the cut changes it."""
    return (factors.stopped.right(leaks * values, f"{name} at the cut", ROUGH) / values).to_float()


def _visits(factors: RegenerativeFactors, starts: Wide | None) -> list[Floats]:
    """Logarithms of the mean numbers of visits: in each excursion, and then from the `starts`."""
    paths = [] if starts is None else [factors.stopped.left(starts, "path", ROUGH)]
    rates = factors.chain.total_rates()
    return [(occupation * rates).log10() for occupation in (*factors.excursions, *paths)]


def _below(peak: float, logs: Floats) -> Floats:
    return peak - logs if peak > -np.inf else np.full(logs.size, np.inf)

"""How much each state matters to the result, as a depth in decades: 0 for the states that matter most.

A state matters if the law is large there, or if it is often visited: between two visits to a mode, on
the way from the start, or on the way to another mode or to the end, however rare that journey is.
What a cut at depth d does to a value at depth v is of the order of 10^(v - d).
"""

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.wide import Wide
from mesolve.space.request import TAIL_DECADES, Guide, Request

# Where the start only has to stay connected, its path is kept this many decades narrower.
_PATH_DISCOUNT = 20.0


def depths(request: Request, guide: Guide, states: Ints) -> tuple[Floats, Bools]:
    """The depth of each of the guide's states, and which of them the result must hold."""
    factors = guide.factors
    rates = factors.chain.total_rates()
    goals = [factors.stopped.right(goal) for goal in guide.goals if goal.mantissa.any()]
    committors = factors.committors if factors.pins.size > 1 or guide.chance is not None else []
    ends = [end.log10() for end in (*committors, *goals)]
    weight = np.zeros(len(states))
    if guide.chance is not None:
        # A path that will neither hit nor come back to a mode is of no further interest.
        weight = sum(committors, goals[0] if guide.goals[0].mantissa.any() else Wide.zeros(len(states))).log10()
    depth, narrow = np.full(len(states), np.inf), np.full(len(states), np.inf)
    for k, occupation in enumerate([*factors.excursions, factors.stopped.left(guide.starts)]):
        visits = (occupation * rates).log10()
        if k < factors.pins.size or guide.starts_matter:
            for end in [0.0, *ends]:
                depth = np.minimum(
                    depth, below_peak(visits + end) - weight if np.ndim(end) else below_peak(visits + weight)
                )
        else:
            narrow = below_peak(visits) + _PATH_DISCOUNT
    if guide.law is not None:
        logs = guide.law.log10()
        depth = np.minimum(depth, below_peak(logs))
        if request.cover.max() >= 0:
            depth = np.minimum(depth, _depth_for_cover(request, guide, guide.law, states, rates))
    wanted = depth <= TAIL_DECADES
    if guide.starts_matter:
        wanted |= guide.starts.mantissa > 0
    return np.minimum(depth, narrow), wanted


def below_peak(logs: Floats) -> Floats:
    peak = logs.max(initial=-np.inf)
    return peak - logs if peak > -np.inf else np.full(logs.size, np.inf)


def _depth_for_cover(request: Request, guide: Guide, law: Wide, states: Ints, rates: Wide) -> Floats:
    """Each covered count is a slice with its own peak. If every free species is covered, the whole box counts."""
    logs = law.log10()
    depth = np.full(len(states), np.inf)
    for s in np.flatnonzero(request.cover >= 0):
        rows = np.flatnonzero((states[:, s] <= request.cover[s]) & (logs > -np.inf))
        peaks = np.full(int(states[:, s].max()) + 1, -np.inf)
        np.maximum.at(peaks, states[rows, s], logs[rows])
        depth[rows] = np.minimum(depth[rows], peaks[states[rows, s]] - logs[rows])
    free = request.system.conservation.free
    if (request.cover[free] >= 0).all():
        depth[(states[:, free] <= request.cover[free]).all(axis=1) & (logs > -np.inf)] = 0.0
    peaks_at = depth == 0
    reward = (rates[peaks_at] / law[peaks_at]).scattered(len(states), peaks_at)
    feeding = -(law * guide.factors.stopped.right(reward)).log10()
    return np.minimum(depth, np.maximum(feeding, 0.0))

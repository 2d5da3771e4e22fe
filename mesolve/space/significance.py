"""How much each state matters to the result, as a depth in decades: 0 for the states that matter most.

A state matters if the law is large there, or if it is often visited: between two visits to a mode, on
the way from the start, or on the way to another mode or to the end, however rare that journey is.
What a cut at depth d does to a value at depth v is of the order of 10^(v - d).
"""

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.wide import Wide
from mesolve.space.request import TAIL_DECADES, Guide, Request

# Where the start only has to stay connected, its path is kept to about this many decades.
PATH_DECADES = 4.0


def depths(request: Request, guide: Guide, states: Ints) -> tuple[Floats, Bools]:
    """The depth of each of the guide's states, and which of them the result must hold."""
    factors = guide.factors
    rates = factors.chain.total_rates()
    onward, routes, rivals = _routes(guide)
    depth, narrow = np.full(len(states), np.inf), np.full(len(states), np.inf)
    for k, occupation in enumerate([*factors.excursions, factors.stopped.left(guide.starts)]):
        visits = (occupation * rates).log10()
        if k == factors.pins.size and not guide.starts_matter:
            narrow = below_peak(visits) + TAIL_DECADES + request.margin - PATH_DECADES
            continue
        depth = np.minimum.reduce([depth, *(below_peak(visits + chance) for chance in (onward, *routes))])
        if rivals:
            # A rival to the target matters by its share of all ends, and only where a path could yet turn back.
            peak = max((visits + chance).max() for chance in (routes[0], *rivals))
            depth = np.minimum(depth, below(peak, visits + np.max(rivals, axis=0) + onward))
    if guide.law is not None:
        logs = guide.law.log10()
        depth = np.minimum(depth, below_peak(logs))
        if request.cover.max() >= 0:
            depth = np.minimum(depth, _depth_for_cover(request, guide, guide.law, states, rates))
    wanted = depth <= TAIL_DECADES
    if guide.starts_matter:
        wanted |= guide.starts.mantissa > 0
    return np.minimum(depth, narrow), wanted


def _routes(guide: Guide) -> tuple[Floats, list[Floats], list[Floats]]:
    """Logarithms of chances, by state: that a path still matters; of each wanted end; of each rival to the target.

    For hit probabilities, a path that will neither hit nor come back to a mode no longer matters.
    """
    factors = guide.factors
    first, *others = (factors.stopped.right(goal) if goal.mantissa.any() else goal for goal in guide.goals)
    if guide.chance is None:
        modes = factors.committors if factors.pins.size > 1 else []
        return np.zeros(len(first)), [end.log10() for end in (first, *others, *modes)], []
    ends = [end.log10() for end in (first, *factors.committors)]
    return sum(factors.committors, first).log10(), ends, [end.log10() for end in others if end.mantissa.any()]


def share_from_cut(guide: Guide, leaks: Wide) -> Floats:
    """The share of each value that comes from paths which touch the cut: about how much the cut can change it.

    Near the cut, two cuts can agree by chance. This estimate tells those states apart.
    """
    stopped = guide.factors.stopped
    shares = [stopped.left(leaks * law) / law for law in (guide.law,) if law is not None]
    shares += [stopped.right(leaks * values) / values for values in (guide.chance, guide.timed) if values is not None]
    return np.asarray(np.max([share.to_float() for share in shares], axis=0))


def below_peak(logs: Floats) -> Floats:
    return below(logs.max(initial=-np.inf), logs)


def below(peak: float, logs: Floats) -> Floats:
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
    return np.asarray(np.minimum(depth, np.maximum(feeding, 0.0)))

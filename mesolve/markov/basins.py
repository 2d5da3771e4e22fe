"""Find the long-lived modes of a law by a watershed on its flows (clustering by persistence).

Jumps are taken in order of falling flow, and each joins the groups of states at its ends. It does not if the group with
the lower peak is metastable: that flow is far below the flow through the peak, and would take long to empty the group.
"""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.propagation.generator import RateMatrix, log10
from mesolve.linalg.wide import Wide

_BARRIER_DECADES, _CORE_DECADES = 2.5, 2.0
_MOST_MODES = 8


class Basin(NamedTuple):
    peak: int
    states: Bools
    core: Bools


def basins(rates: RateMatrix, law: Wide, lifetime: float) -> list[Basin]:
    """Those that last longer than `lifetime`; or if they are many, the most lasting."""
    logs = law.log10()
    inner = np.flatnonzero((rates.rates > 0) & (np.append(logs, -np.inf)[rates.targets] > -np.inf))
    sources, targets = rates.sources[inner], rates.targets[inner]
    flows, heights = logs[sources] + log10(rates.rates[inner]), logs + log10(rates.outflow[:-1])
    order, least, step = np.argsort(-flows), math.log10(lifetime), 1.0
    while True:
        roots = _watershed(sources[order], targets[order], flows[order], heights, logs.copy(), least)
        peaks = np.flatnonzero((roots == np.arange(roots.size)) & (logs > -np.inf))
        if peaks.size <= _MOST_MODES or step > 1e9:
            break
        least, step = least + step, 1.5 * step
    found = ((peak, roots == peak) for peak in peaks[:_MOST_MODES].tolist())
    return [Basin(peak, own, own & (heights >= heights[peak] - _CORE_DECADES)) for peak, own in found]


@kernel
def _watershed(sources: Int32s, targets: Int32s, flows: Floats, heights: Floats, masses: Floats, least: float) -> Ints:
    """Each state's peak. All values are logarithms."""
    parents = np.arange(heights.size)
    for k in range(flows.size):
        high, low = np.int64(sources[k]), np.int64(targets[k])
        while parents[high] != high or parents[low] != low:
            parents[high], parents[low] = parents[parents[high]], parents[parents[low]]
            high, low = parents[high], parents[low]
        if heights[high] < heights[low]:
            high, low = low, high
        if high != low and not (heights[low] - flows[k] > _BARRIER_DECADES and masses[low] - flows[k] > least):
            parents[low] = high
            top = max(masses[high], masses[low])
            masses[high] = top + math.log10(1 + 10 ** (min(masses[high], masses[low]) - top))
    for i in range(parents.size):
        while parents[parents[i]] != parents[i]:
            parents[i] = parents[parents[i]]
    return parents

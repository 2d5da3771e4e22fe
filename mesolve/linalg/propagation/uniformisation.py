"""Constant rates, by uniformisation: p(t) is a Poisson mixture of the steps of a discrete chain (Jensen 1953).

Every term is non-negative. The work grows with the fastest rate times the span; all the spans share the steps.
"""

import math

import numpy as np

from mesolve._kernels import Floats, Ints, kernel, leaf
from mesolve.linalg.propagation.flow import FLUSH, ROUNDING, Demand, Flow, Runs, Stride, add_inflow, log10
from mesolve.linalg.propagation.ladders import Ladders, add_climbs


def uniformise(flow: Flow, law: Floats, spans: Floats, demand: Demand) -> Stride:
    """The laws after as many of `spans` as the allowed leak permits."""
    # The step has a short mantissa, so that it is exact and a rate times it nearly so.
    mantissa, exponent = math.frexp(min(1 / max(flow.fastest, FLUSH), 1e3 * float(spans[-1])))
    step = math.ldexp(math.floor(256 * mantissa) / 256, exponent)
    cutoff = demand.leak / 100
    ranges, weights = _poisson(spans / step, cutoff)
    laws, current = np.zeros((spans.size, law.size)), np.stack([law, law])
    stay = np.maximum(1 - step * flow.outflow, 0.0)
    done, steps = _mix(flow.runs, flow.climbs, step, stay, ranges, weights, demand.leak, current, laws)
    laws, counts = laws[:done], ranges[:done, 1]
    # Rounding mostly cancels. What does not shows in the total, or is a flux too weak to change a last digit.
    rounding = np.abs(laws.sum(axis=1) - law.sum()) + ROUNDING * (4 + 2 * np.sqrt(counts) + counts / 8)
    exposure = None if done == spans.size else log10(current[steps % 2, :-1] * spans[done])
    return Stride(spans[:done], laws, rounding + 4 * cutoff, exposure)


@kernel
def _poisson(means: Floats, cutoff: float) -> tuple[Ints, Floats]:
    """For each mean, the first and last count kept and their normalised chances. Each tail is below `cutoff`."""
    depth = 10.0 - math.log(cutoff)
    ranges = np.empty((means.size, 2), np.int64)
    weights = np.zeros((means.size, int(means[-1] + math.sqrt(2.0 * depth * means[-1]) + depth) + 2))
    for j in range(means.size):
        mean, row = means[j], weights[j]
        first = last = int(mean)
        row[first] = total = 1.0
        while last + 1 < row.size and row[last] * mean > cutoff * total * (last + 1 - mean):
            last += 1
            row[last] = row[last - 1] * mean / last
            total += row[last]
        while first > 0 and row[first] * first > cutoff * total * (mean - first):
            first -= 1
            row[first] = row[first + 1] * (first + 1) / mean
            total += row[first]
        for k in range(first, last + 1):
            row[k] /= total
        ranges[j, 0], ranges[j, 1] = first, last
    return ranges, weights


@leaf
def _mix(
    runs: Runs,
    ladders: Ladders,
    step: float,
    stay: Floats,
    ranges: Ints,
    weights: Floats,
    leak: float,
    current: Floats,
    laws: Floats,
) -> tuple[int, int]:
    """Fill the rows of `laws` in turn, until one's sink exceeds `leak`. Returns the rows done and the steps made."""
    size, done, k = stay.size, 0, 0
    while True:
        old, new = current[k % 2], current[1 - k % 2]
        for j in range(done, len(laws)):
            if weights[j, k] > 0.0:
                weight, law = weights[j, k], laws[j]
                for i in range(size):
                    law[i] += weight * old[i]
        while done < len(laws) and laws[done, size - 1] <= leak and ranges[done, 1] <= k:
            done += 1
        if done == len(laws) or laws[done, size - 1] > leak or (k < ranges[done, 0] and old[size - 1] > leak):
            return done, k
        for i in range(size):
            new[i] = stay[i] * old[i] if old[i] > FLUSH else 0.0
        add_inflow(runs.table, runs.rates, step, old, new)
        add_climbs(ladders, step, old, new)
        k += 1

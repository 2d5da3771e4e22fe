"""Constant rates, by uniformisation: p(t) = sum over k of Poisson(k; Λt) p(0) (I + Q/Λ)^k (Jensen 1953).

Λ is at least every exit rate, so no term is negative. The work grows with Λt; all the spans share the products.
"""

import math

import numpy as np

from mesolve._kernels import Floats, Ints, kernel, leaf
from mesolve.linalg.propagation.bursts import BurstTable, add_burst_inflow
from mesolve.linalg.propagation.generator import FLUSH, ROUNDING, RateMatrix, Runs, Step, add_inflow, log10


def uniformise(generator: RateMatrix, law: Floats, spans: Floats, leak: float, cutoff: float) -> Step:
    """The laws after as many of `spans` as the allowed `leak` permits. Poisson tails below `cutoff` are left out."""
    # The interval has a short mantissa, so that it is exact and a rate times it nearly so.
    mantissa, exponent = math.frexp(min(1 / max(generator.fastest, FLUSH), 1e3 * float(spans[-1])))
    interval = math.ldexp(math.floor(256 * mantissa) / 256, exponent)
    ranges, weights = _poisson(spans / interval, cutoff)
    laws, current = np.zeros((spans.size, law.size)), np.stack([law, law])
    stay = np.maximum(1 - interval * generator.outflow, 0.0)
    tables, staged = (generator.runs, generator.burst_table, interval, stay, ranges, weights), generator.staged_jumps()
    done, steps, paused = _mix(*tables, leak, current, laws, 0, 0, bool(staged))
    while paused:
        for k in range(len(staged)):
            generator.add_staged_inflow(k, interval, current[1 - steps % 2], current[steps % 2])
        done, steps, paused = _mix(*tables, leak, current, laws, done, steps, True)
    laws, counts = laws[:done], ranges[:done, 1]
    # Rounding mostly cancels. What does not shows in the total, or is a flux too weak to change a last digit.
    rounding = np.abs(laws.sum(axis=1) - law.sum()) + ROUNDING * (4 + 2 * np.sqrt(counts) + counts / 8)
    exposure = None if done == spans.size else log10(current[steps % 2, :-1] * spans[done])
    return Step(spans[:done], laws, rounding + 4 * cutoff, exposure)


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
    bursts: BurstTable,
    interval: float,
    stay: Floats,
    ranges: Ints,
    weights: Floats,
    leak: float,
    current: Floats,
    laws: Floats,
    done: int,
    k: int,
    pauses: bool,
) -> tuple[int, int, bool]:
    """Fill the rows of `laws` in turn, until one's sink exceeds `leak`; or if it `pauses`, make one product.

    It takes and returns the rows `done` and the steps made, and returns whether it has only paused.
    """
    size = stay.size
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
            return done, k, False
        for i in range(size):
            new[i] = stay[i] * old[i] if old[i] > FLUSH else 0.0
        add_inflow(runs.table, runs.rates, interval, old, new)
        add_burst_inflow(bursts, interval, old, new)
        k += 1
        if pauses:
            return done, k, True

"""Rare hops between basins, as a birth-death chain of masses m_k joined by conductances c_k. All are logarithms.

Barrier k lies below basin k, so there is one more barrier than there are basins. Its conductance is the flux over it
when the law on one side is the unnormalised WKB law and that on the other side is zero; a closed side has -inf.
The weights w_k of the basins in the slowest mode, and its lifetime T, solve

    m_k w_k / T = c_k (w_k - w_(k-1)) + c_(k+1) (w_k - w_(k+1)),

with w = 0 outside. They come from powers of the chain's Green's function, whose entries are sums of resistances 1/c.
"""

import numpy as np
from scipy.special import logsumexp

from mesolve._kernels import Floats

# Each squaring doubles the number of inverse iterations.
_SQUARINGS = 40


def slowest_mode(masses: Floats, conductances: Floats) -> tuple[float, Floats]:
    """The lifetime of the slowest mode, and the weight of each basin's WKB law in it."""
    if masses.size == 1:
        return float(masses[0] - np.logaddexp(*conductances)), np.zeros(1)
    down = np.logaddexp.accumulate(-conductances[:-1])
    up = np.logaddexp.accumulate(-conductances[:0:-1])[::-1]
    index = np.arange(masses.size)
    lower, upper = down[np.minimum.outer(index, index)], up[np.maximum.outer(index, index)]
    if np.isinf(up[0]) or np.isinf(down[0]):
        resistances = lower if np.isinf(up[0]) else upper
    else:
        resistances = lower + upper - np.logaddexp(down[0], up[0])
    power = green = resistances + masses
    for _ in range(_SQUARINGS):
        power = np.logaddexp.reduce(power[:, :, None] + power[None], axis=1)
        power -= power.max()
    weights = logsumexp(power, axis=1)
    peak = int(np.argmax(weights + masses))
    return float(logsumexp(green[peak] + weights) - weights[peak]), weights - weights[peak]


def deepest_basin(bottoms: Floats, tops: Floats) -> tuple[int, int]:
    """The basin with the largest climb in action to a way out, and the highest barrier on its easier way out."""
    choices = []
    for basin in range(bottoms.size):
        down, up = int(np.argmax(tops[: basin + 1])), basin + 1 + int(np.argmax(tops[basin + 1 :]))
        barrier = down if tops[down] <= tops[up] else up
        choices.append((tops[barrier] - bottoms[basin], basin, barrier))
    return max(choices)[1:]

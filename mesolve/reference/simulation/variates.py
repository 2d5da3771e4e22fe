"""Random numbers for compiled code.

Each run has its own xoshiro256++ stream (Blackman and Vigna), set from the seed and the run's number. NumPy's
generators cannot be re-seeded inside a kernel, and a stream a run is what makes the threads irrelevant.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Floats, inlined, leaf

Stream = NDArray[np.uint64]

TICKETS = 2**52

# Poisson and binomial variates are counted one by one below this size, and split exactly above it.
_SMALL = 16

# Marsaglia and Tsang's ziggurat: 256 layers of equal area cover exp(-x), and the lowest includes the tail.
_LAYERS, _TAIL_START = 256, 7.69711747013104972


def _layer_widths() -> Floats:
    area, widths = (_TAIL_START + 1.0) * math.exp(-_TAIL_START), [_TAIL_START + 1.0, _TAIL_START]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-_WIDTHS)


@inlined
def scramble(word: np.uint64) -> np.uint64:
    """One step of SplitMix64: a bijection that spreads every bit."""
    word += np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@leaf
def start_stream(stream: Stream, key: Stream, run: int) -> None:
    word = np.uint64(run)
    for i in range(4):
        word = scramble(word ^ key[i])
        stream[i] = word


@inlined
def _next_bits(stream: Stream) -> np.uint64:
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    bits = a + d
    bits = ((bits << np.uint64(23)) | (bits >> np.uint64(41))) + a
    c ^= a
    d ^= b
    stream[0], stream[1], stream[2] = a ^ d, b ^ c, c ^ (b << np.uint64(17))
    stream[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return np.uint64(bits)


@inlined
def ticket(stream: Stream) -> int:
    """A whole number from 0 to `TICKETS` - 1."""
    return int(np.int64(_next_bits(stream) >> np.uint64(12)))


@inlined
def fraction(number: int) -> float:
    """A ticket as a number strictly between 0 and 1."""
    return (number + 0.5) * (1.0 / TICKETS)


@inlined
def uniform(stream: Stream) -> float:
    return fraction(ticket(stream))


@inlined
def exponential(stream: Stream) -> float:
    """With mean 1, and never 0."""
    passed = 0.0
    while True:
        bits = _next_bits(stream)
        layer = bits & np.uint64(_LAYERS - 1)
        above, x = layer + np.uint64(1), fraction(int(np.int64(bits >> np.uint64(12)))) * _WIDTHS[layer]
        if x < _WIDTHS[above]:
            return float(passed + x)
        if layer == 0:
            passed += _TAIL_START
        elif _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[above] - _HEIGHTS[layer]) < math.exp(-x):
            return float(passed + x)


@leaf
def geometric(stream: Stream, mean: float) -> float:
    """From 0 up."""
    return float(np.floor(exponential(stream) / math.log1p(1.0 / mean)))


@leaf
def _gamma(stream: Stream, shape: float) -> float:
    """Marsaglia and Tsang's method, for a shape of at least 1."""
    d = shape - 1.0 / 3.0
    while True:
        normal = math.sqrt(2.0 * exponential(stream)) * math.cos(2.0 * math.pi * uniform(stream))
        w = normal / math.sqrt(9.0 * d)
        excess = w * (3.0 + w * (3.0 + w))
        if w > -1.0 and -exponential(stream) < 0.5 * normal * normal + d * (math.log1p(excess) - excess):
            return d * (1.0 + excess)


@leaf
def binomial(stream: Stream, trials: float, chance: float) -> float:
    """Count uniform numbers below `chance`. Their median has a beta law, and settles half of them at once."""
    successes = 0.0
    while trials > _SMALL and 0.0 < chance < 1.0:
        rank = np.floor(trials / 2.0) + 1.0
        below = _gamma(stream, rank)
        median = below / (below + _gamma(stream, trials + 1.0 - rank))
        if median < chance:
            successes, trials, chance = successes + rank, trials - rank, (chance - median) / (1.0 - median)
        else:
            trials, chance = rank - 1.0, chance / median
    if not 0.0 < chance < 1.0:
        return successes + trials * chance
    for _ in range(int(trials)):
        successes += uniform(stream) < chance
    return successes


@leaf
def poisson(stream: Stream, mean: float) -> float:
    """Count the arrivals of a unit Poisson process up to time `mean`, leaping many at once by a gamma variate."""
    arrivals = 0.0
    while mean > _SMALL:
        leap = np.floor(0.875 * mean)
        elapsed = _gamma(stream, leap)
        if elapsed >= mean:
            return float(arrivals + binomial(stream, leap - 1.0, mean / elapsed))
        arrivals, mean = arrivals + leap, mean - elapsed
    product, least = uniform(stream), math.exp(-mean)
    while product > least:
        arrivals, product = arrivals + 1.0, product * uniform(stream)
    return arrivals


@leaf
def negative_binomial(stream: Stream, mean: float, shape: float) -> float:
    """Poisson, with a mean that has a gamma law. Gamma(k) is Gamma(k + 1) U^(1/k), which holds for k below 1 too."""
    factor = _gamma(stream, shape + 1.0) * math.exp(-exponential(stream) / shape)
    return poisson(stream, mean * factor / shape)

"""Tests of series that should be independent standard normal deviates, and one p-value for them all.

Each test's p-value is exact, but for Pearson's. The tests of one series are correlated, so the law of their least
p-value is simulated, once: it depends on nothing but the length. Different series are independent, and so are the
tests of a series' order, which leaves 1 - (1 - least)^k (Šidák 1967).
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from mesolve._kernels import Floats, Ints

MEAN, VARIANCE, LAW, LOWER, UPPER, EXTREME = "mean", "variance", "law", "lower tail", "upper tail", "most extreme"
# By test: the p-value, the direction of the departure, and the statistic's expected and actual values.
Tests = dict[str, tuple[Floats, Floats, float, Floats]]
_MOST_BINS, _LEAST_EXPECTED = 20, 10
# Beyond this length, the correlations between the tests hardly change.
_LONGEST_SIMULATED, _SIMULATIONS, _RESOLVED = 400, 5000, 0.02


def normal_p(z: Floats | float) -> Floats:
    return np.asarray(2 * special.ndtr(-np.abs(z)))


def shape_tests(scores: Floats, rng: np.random.Generator) -> Tests:
    """Of the values along the last axis, whatever their order."""
    size, mean = scores.shape[-1], scores.mean(axis=-1)
    tests: Tests = {MEAN: (normal_p(mean * math.sqrt(size)), mean, 0.0, mean)}
    if size > 1:
        squares = size * scores.var(axis=-1)
        tail = np.minimum(special.chdtr(size - 1, squares), special.chdtrc(size - 1, squares))
        tests[VARIANCE] = (2 * tail, squares - (size - 1), 1.0, squares / (size - 1))
    if (bins := min(size // _LEAST_EXPECTED, _MOST_BINS)) > 2:
        edges = special.ndtri(np.arange(bins + 1) / bins)
        counts = np.diff([(scores < edge).sum(axis=-1) for edge in edges], axis=0)
        pearson = ((counts - size / bins) ** 2).sum(axis=0) * bins / size
        tests[LAW] = (special.chdtrc(bins - 1, pearson), np.ones_like(mean), bins - 1, pearson)
    if size >= 4 * _LEAST_EXPECTED:
        chance = min(0.05, 1 / math.sqrt(size))
        for name, sign in ((LOWER, 1), (UPPER, -1)):
            count = (sign * scores < special.ndtri(chance)).sum(axis=-1)
            tests[name] = (_binomial_p(count, size, chance, rng), count - size * chance, size * chance, count)
    if size > 1:
        largest = np.abs(scores).max(axis=-1)
        typical = -float(special.ndtri((1 - 0.5 ** (1 / size)) / 2))
        tests[EXTREME] = (_least_of(normal_p(largest), size), np.ones_like(mean), typical, largest)
    return tests


def _binomial_p(count: Ints, size: int, chance: float, rng: np.random.Generator) -> Floats:
    """Two-sided, and made uniform by taking a random share of the count's own probability."""
    share = rng.random(np.shape(count))
    fewer = np.where(count > 0, special.bdtr(np.maximum(count - 1, 0), size, chance), 0.0)
    lower = share * special.bdtr(count, size, chance) + (1 - share) * fewer
    upper = share * special.bdtrc(count, size, chance) + (1 - share) * special.bdtrc(count - 1, size, chance)
    return np.asarray(2 * np.minimum(lower, upper))


def between_groups(scores: Floats, groups: Ints) -> tuple[float, float, float]:
    """Whether the mean differs between groups: the p-value, the degrees of freedom, and chi-squared."""
    sizes = np.bincount(groups)
    squares = float((np.bincount(groups, scores - scores.mean())[sizes > 0] ** 2 / sizes[sizes > 0]).sum())
    freedom = int(np.count_nonzero(sizes)) - 1
    return float(special.chdtrc(freedom, squares)), freedom, squares


def signed_sum(scores: Floats, signs: Floats) -> float:
    """A normal deviate, provided that each sign was known before its score was drawn."""
    return float((scores * signs).sum() / math.sqrt(max(int(np.count_nonzero(signs)), 1)))


def series_p(tests: Tests, size: int) -> float:
    """The chance that any test of a right series has so small a p-value."""
    least, simulated = min(float(p) for p, *_ in tests.values()), _least_p_values(min(size, _LONGEST_SIMULATED))
    share = np.searchsorted(simulated, least) / simulated.size
    return float(share if share > _RESOLVED else min(len(tests) * least, _RESOLVED))


def overall_p(independent: list[float]) -> float:
    return float(_least_of(np.array(min(independent, default=1.0)), max(len(independent), 1)))


def _least_of(p: Floats, count: int) -> Floats:
    return np.asarray(-special.expm1(count * special.log1p(-np.minimum(p, 1.0))))


@lru_cache(maxsize=16)
def _least_p_values(size: int) -> Floats:
    rng = np.random.default_rng(size)
    tests = shape_tests(rng.standard_normal((_SIMULATIONS, size)), rng)
    return np.sort(np.min([p for p, *_ in tests.values()], axis=0))

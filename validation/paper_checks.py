"""Every closed form of the paper against mesolve. Each check yields ratios that should be 1.

An exact formula is compared with the exact solvers, and an asymptotic one with `wkb`. An asymptotic formula is also
compared with the exact solvers at four sizes, and the ratio extrapolated to N = infinity.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from mpmath import mp

import mesolve
from validation import closed_forms as paper
from validation.paper_models import theta_logistic, value, von_bertalanffy, with_capacity

ANNIHILATION = [(c, c, math.inf) for c in (2, 3, 4, 5)]
THREE_REACTIONS = [(c, d, R0) for c in (2, 3, 4) for d in range(1, c + 1) for R0 in (1.5, 2, 5)]
SOME_THREE_REACTIONS = [(2, 1, 2), (2, 2, 5), (3, 2, 2), (4, 4, 2)]
ABUNDANCES = [(2, 1), (3, 2), (3, 1)]
SIZES = (1600, 6400, 12800, 25600)


class Check(NamedTuple):
    title: str
    against: str
    tolerance: float
    ratios: Callable[[], Iterable]

    def error(self):
        """The largest relative error; NaN if any ratio is."""
        return float(np.max([abs(float(ratio - 1)) for ratio in self.ratios()]))


CHECKS: list[Check] = []


def check(title, against, tolerance):
    def register(ratios):
        CHECKS.append(Check(title, against, tolerance, ratios))
        return ratios

    return register


def limit(ratio, order=1):
    """The limit of ratio(N), taken as a cubic in N^-order through the four sizes."""
    return np.polyfit([(SIZES[0] / N) ** order for N in SIZES], [float(ratio(N)) for N in SIZES], 3)[-1]


@cache
def exact(N, c, d, R0):
    solver = mesolve.stationary if d < c and math.isinf(R0) else mesolve.quasi_stationary
    return solver(theta_logistic(N, c, d, R0))


@cache
def theory(N, c, d, R0):
    return mesolve.wkb(theta_logistic(N, c, d, R0))


def mte_formula(N, c, d, R0):
    if math.isinf(R0):
        return paper.annihilation_mte(N, c, mp.mpf(N) ** (1 - c))
    return paper.three_reaction_mte(N, c, d, R0, 1)


@check("Carrying capacity K", "exact mean, N → ∞", 1e-8)
def carrying_capacity():
    for a, b, c, d in [(2, 1, 3, 1), (1, 2, 4, 2), (3, 1, 2, 1)]:

        def ratio(N, a=a, b=b, c=c, d=d):
            scheme = mesolve.load("savageau", a=a, b=b, c=c, d=d, N=N)
            mean = mesolve.stationary(scheme).mean_count.item()
            return mean / paper.carrying_capacity(a, b, c, d, 1, scheme.parameters["mu"])

        yield limit(ratio)


@check("Mean-field trajectories", "`wkb`", 1e-9)
def trajectories():
    for c in (2, 3, 4):
        counts = mesolve.wkb(with_capacity(100, c, 1).with_values(A=5), times=[0.5, 2, 6]).mean_field
        yield from (float(n) / paper.theta_logistic_count(float(n.time), 5, 1, 100, c) for n in counts)
        for start in (80, 120):
            counts = mesolve.wkb(von_bertalanffy(100, c, A=start), times=[0.01, 0.04]).mean_field
            yield from (float(n) / paper.von_bertalanffy_count(float(n.time), start, 6, 100, c) for n in counts)


@check("Doomsday time", "`wkb`", 1e-9)
def doomsday():
    for b in (2, 3, 4):
        yield float(mesolve.wkb(von_bertalanffy(100, b, A=120)).doomsday_time) / paper.doomsday_time(120, 6, 100, b)


@check("Optimal path and barrier", "`wkb`", 1e-9)
def paths():
    for model in ANNIHILATION + THREE_REACTIONS:
        result = theory(100, *model)
        yield float(result.action) / (100 * paper.barrier(*model))
        for k in (10, 50, 90):
            yield float(result.path_count[k]) / (100 * paper.optimal_path(float(result.path_momentum[k]), *model))


@check("Width of the law, S″", "exact variance, N → ∞", 1e-7)
def widths():
    for model in ANNIHILATION + SOME_THREE_REACTIONS:
        yield limit(lambda N, model=model: exact(N, *model).variance.item() * paper.curvature(*model) / N)


@check("MTE, both families", "`wkb`", 1e-9)
def wkb_times():
    for model in ANNIHILATION + THREE_REACTIONS:
        yield from (value(theory(N, *model), "mte") / mte_formula(N, *model) for N in (5, 100, 1600))


def _time_limits(models):
    return [limit(lambda N, model=model: value(exact(N, *model), "mte") / mte_formula(N, *model)) for model in models]


@check("MTE for cA → 0", "exact, N → ∞", 1e-7)
def annihilation_times():
    return _time_limits(ANNIHILATION)


@check("MTE with linear death", "exact, N → ∞", 1e-7)
def three_reaction_times():
    return _time_limits(THREE_REACTIONS)


@check("1/MTE = γ P(1) + μ P(c)", "exact", 1e-9)
def flux_identity():
    for c, d, R0 in ANNIHILATION + SOME_THREE_REACTIONS:
        result = exact(100, c, d, R0)
        flux = result.attrs.get("parameter_gamma", 0) * value(result, "probability", 1)
        flux += (c == d) * result.attrs["parameter_mu"] * value(result, "probability", c)
        yield flux * value(result, "mte")


_LAWS = [*ANNIHILATION, (3, 2, math.inf), (2, 1, 2), (3, 2, 2)]


@check("Law in the bulk", "`wkb`", 1e-9)
def wkb_laws():
    for model in _LAWS:
        yield from (value(theory(100, *model), "probability", n) / paper.wkb_law(n, 100, *model) for n in (70, 300))


@check("Law in the bulk", "exact, N → ∞", 1e-7)
def exact_laws():
    for model in _LAWS:
        yield limit(lambda N, m=model: value(exact(N, *m), "probability", N // 2) / paper.wkb_law(N // 2, N, *m))


@check("Small-n recursion for cA → 0", "exact, N → ∞", 1e-5)
def annihilation_tails():
    for c, d, R0 in ANNIHILATION:
        for n in (1, 5, 7):

            def ratio(N, model=(c, d, R0), n=n, c=c):
                law = [value(exact(N, *model), "probability", count) for count in (n, c)]
                return law[0] / law[1] / paper.annihilation_tail(n, c, N ** (c - 1))

            yield limit(ratio, order=(c - 1) / c)


@check("Small-n recursion with linear death", "exact, N → ∞", 1e-6)
def three_reaction_tails():
    for model in SOME_THREE_REACTIONS:

        def ratio(N, model=model):
            result = exact(N, *model)
            return value(result, "probability", 3) * value(result, "mte") / paper.three_reaction_tail(3, model[2], 1)

        yield limit(ratio)


@check("Small-n limit of the WKB law", "exact at n = 12, N → ∞", 2e-3)
def small_count_laws():
    n = 12
    for c, d, R0 in [*ANNIHILATION, (2, 1, 2), (3, 2, 2), (4, 4, 2)]:
        # What the limit n >> 1 drops: the first term of Stirling's series, or the 1 in R0^n - 1.
        dropped, order = (math.exp((c - 1) / (12 * n)), (c - 1) / c) if math.isinf(R0) else (1 - R0**-n, 1)

        def ratio(N, model=(c, d, R0)):
            return value(exact(N, *model), "probability", n) / paper.small_count_law(n, N, *model)

        yield limit(ratio, order) / dropped


def _abundances():
    return [(K, c, d, mesolve.stationary(with_capacity(K, c, d))) for c, d in ABUNDANCES for K in (0.5, 5, 100)]


@check("Stationary laws", "exact", 1e-9)
def abundances():
    for K, c, d, result in _abundances():
        counts = range(c - d, result.A.size)
        yield from (value(result, "probability", n) / paper.abundance(n, K, c, d) for n in counts)


@check("Their generating functions and means", "exact", 1e-9)
def moments():
    for K, c, d, result in _abundances():
        yield float((result.probability * 0.7**result.A).sum()) / paper.generating_function(0.7, K, c, d)
        yield result.mean_count.item() / paper.mean_abundance(K, c, d)


def _extinction_ratios(formula, orders):
    for b in orders:
        for N in (5, 100):
            result = mesolve.first_passage(von_bertalanffy(N, b), cover={"A": 3 * N})
            counts = range(b, 3 * N, 1 + N // 20)
            yield from (value(result, "hit_probability", n) / formula(n, N, b) for n in counts)


@check("Q(n) for any b", "exact", 1e-9)
def extinction_probabilities():
    return _extinction_ratios(paper.extinction_probability, (2, 3, 4, 5))


@check("Q(n) for b = 2, 3, 4", "exact", 1e-9)
def special_extinction_probabilities():
    return _extinction_ratios(paper.special_extinction_probability, (2, 3, 4))

"""The chance of reaching a target from each state of a finite chain, and the mean and variance of the time it takes.

With M the negated generator on the states that can still reach the target, and h the rates into it, the hit
probability is Q = M^-1 h, and E[T^k; hit] = k! M^-k Q (Norris, Markov Chains, section 3.3).
"""

from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide

# Below this share of the second moment, the variance is not taken as a difference.
_NARROW = 0.05
# The variance may cancel this many digits of an iterative solve's accuracy.
_CANCELLATION = 1e4


@dataclass(frozen=True)
class Hitting:
    """Vectors are zero outside `factors.members`, the states that have yet to reach the target and can.

    `hits` are the rates into the target, and `misses` those of each way to lose it for good.
    """

    factors: RegenerativeFactors
    hits: Wide
    misses: list[Wide]
    chance: Wide


@dataclass(frozen=True)
class Passage(Hitting):
    """`timed` is the hit probability times the mean time. Moments are given a hit. `variance_error` is relative."""

    timed: Wide
    mean: Wide
    variance: Wide
    variance_error: Floats


def hitting(
    chain: Chain,
    classes: Classes,
    target: Bools,
    escapes: Wide | None,
    modes: Ints,
    solver: LinearSolver,
    tolerance: float,
) -> Hitting:
    """The chain's exits count as hits. `escapes` are the rates of further exits, which do not."""
    live = classes.states_leading_to(target | (chain.exits.mantissa > 0)) & ~target
    ones = Wide.indicator(chain.size, live)
    hits = (chain.exits + chain.rates_into(target)) * ones
    losses = [rates * ones for rates in (chain.rates_into(~live & ~target), escapes) if rates is not None]
    misses = [rates for rates in losses if chain.comm.any(rates.mantissa)]
    chain = chain if escapes is None else chain.with_exits(chain.exits + escapes)
    factors = RegenerativeFactors(chain, live, modes, solver, tolerance)
    chance = factors.right(hits, "chance") if misses else ones
    chance[chance.to_float() > 1] = Wide.of(1.0)
    return Hitting(factors, hits, misses, chance)


def first_passage(
    chain: Chain, classes: Classes, target: Bools, escapes: Wide | None, modes: Ints, solver: LinearSolver
) -> Passage:
    """The arguments are those of `hitting`."""
    found = hitting(chain, classes, target, escapes, modes, solver, solver.rtol / (10 * _CANCELLATION))
    factors, hits, misses, chance, chain = found.factors, found.hits, found.misses, found.chance, found.factors.chain
    timed = factors.right(chance, "timed")
    mean, second = timed / chance, factors.right(timed, "squared") / chance * Wide.of(2.0)
    share = np.maximum(1 - (mean * mean / second).to_float(), 0.0)
    variance, narrow = second * Wide.of(share), share < _NARROW
    if chain.comm.any(narrow) and not chain.is_staged:
        variance[narrow] = (factors.right(_squared_changes(chain, hits, chance, mean), "changes") / chance)[narrow]
    return Passage(factors, hits, misses, chance, timed, mean, variance, 3 * factors.error / np.maximum(share, 1e-16))


def _squared_changes(chain: Chain, hits: Wide, chance: Wide, mean: Wide) -> Wide:
    """The rate at which jumps add to the variance of the conditioned process, by the martingale of the mean time."""
    sources = chain.sources()
    here, there = mean[sources], chain.halo.extended_wide(mean)[chain.targets]
    both = here + there
    change = both * Wide.of(np.abs((here / both).to_float() - (there / both).to_float()))
    squares = chain.rates * chain.halo.extended_wide(chance)[chain.targets] * change * change
    return squares.sum_by(sources, chain.size) * Wide.indicator(chain.size, chance.mantissa > 0) + hits * mean * mean

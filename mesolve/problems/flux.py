"""How often each reaction fires: its rate, summed over a law or over the time spent in each state."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.wide import Wide
from mesolve.model.system import System
from mesolve.problems.answer import Output, PowerLaw
from mesolve.space.firing import firing_rates
from mesolve.space.statespace import StateSpace

Rates = Callable[[StateSpace, Ints], Floats]

_VALUES_AT_ONCE = 1_000_000
# Shares below 1e-385 are passed over at first. With rates below 1e308, they cannot matter to a sum above this.
_LEAST_EXPONENT, _SAFE_SUM = -2, 1e-40
# A reaction that fires this many times faster somewhere than on average may get its flux from beyond the law's tails.
UNEVEN = 1e10


def mean_rates(space: StateSpace, law: Wide, rates_at: Rates = firing_rates) -> tuple[Wide, Bools]:
    """By reaction: the mean rate under weights of at most 1, and whether it may come from very unlikely states."""
    sums, top = np.zeros(len(space.system.changes)), 0.0
    shares = law.to_float()
    for rows in _batches(space, (law.exponent >= _LEAST_EXPONENT) & (law.mantissa > 0)):
        rates = rates_at(space, space.states.take(rows, axis=0))
        sums, top = sums + shares[rows] @ rates, max(top, rates.max())
    sums, top = space.comm.allreduce(sums), space.comm.max(top)
    means, is_rare = Wide.of(sums), sums <= max(top / UNEVEN, _SAFE_SUM)
    if is_rare.any():
        exact = Wide.zeros(sums.size)
        for rows in _batches(space, law.mantissa > 0):
            rates, weights = rates_at(space, space.states.take(rows, axis=0)), law[rows]
            for r in np.flatnonzero(is_rare):
                exact[r : r + 1] = exact[r : r + 1] + (weights * Wide.of(rates[:, r])).sum()
        means[is_rare] = space.comm.add(exact)[is_rare]
        is_rare &= means.mantissa > 0
    return means, is_rare


def log10_terms(space: StateSpace, law: Wide, reactions: Bools) -> Iterator[Floats]:
    """For each of these reactions, the terms of its sum."""
    for r in np.flatnonzero(reactions):
        rates = np.zeros(space.size)
        for rows in _batches(space, law.mantissa > 0):
            rates[rows] = firing_rates(space, space.states.take(rows, axis=0))[:, r]
        yield (law * Wide.of(rates)).log10()


def by_reaction(name: str, values: Wide, system: System, tail: PowerLaw | None) -> Output:
    """With a `tail` that the process reaches, a sum may be infinite."""
    output = Output(name, values, dims=("reaction",))
    if tail:
        with np.errstate(all="ignore"):
            powers = np.diff(np.log10(system.propensities(far_states(system))), axis=0)[0]
        output.fixed = np.array([math.inf if tail.diverges(power) else 0.0 for power in powers.tolist()])
        output.reason = "growth and decline balance at large counts"
    return output


def far_states(system: System) -> Floats:
    """Two states a decade apart, far along the only free species."""
    return np.asarray(system.start + np.array([[1e13], [1e14]]) * system.conservation.slopes[0])


def _batches(space: StateSpace, states: Bools) -> Iterator[Ints]:
    rows, step = np.flatnonzero(states), max(_VALUES_AT_ONCE // len(space.system.changes), 1)
    return (rows[first : first + step] for first in range(0, rows.size, step))

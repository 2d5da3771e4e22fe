"""Reference answers in mpmath, by dense linear algebra on rates given as Python functions.

Nothing here uses mesolve. `jumps(state)` returns (next state, rate) pairs; states are tuples.
"""

import math

import numpy as np
from mpmath import mp

DIGITS = 600


def reachable(jumps, start, ended=lambda state: False):
    found, pending = {start}, [start]
    while pending:
        if ended(state := pending.pop()):
            continue
        for target, rate in jumps(state):
            if rate > 0 and target not in found:
                found.add(target)
                pending.append(target)
    return sorted(found)


def _negated_generator(jumps, states):
    index = {state: i for i, state in enumerate(states)}
    matrix = mp.zeros(len(states))
    for i, state in enumerate(states):
        for target, rate in jumps(state):
            matrix[i, i] += mp.mpf(rate)
            if target in index:
                matrix[i, index[target]] -= mp.mpf(rate)
    return matrix


@mp.workdps(40)
def _limit(matrix, row, squarings):
    """The normalised row of a very high power of a non-negative matrix, in which nothing cancels."""
    for _ in range(squarings):
        matrix = matrix * matrix
        matrix /= mp.mnorm(matrix, 1)
    law = matrix[row, :]
    return law / sum(law)


@mp.workdps(DIGITS)
def stationary(jumps, start):
    """For an irreducible chain."""
    states = reachable(jumps, start)
    matrix = _negated_generator(jumps, states).T
    matrix[0, :] = mp.ones(1, len(states))
    return dict(zip(states, mp.lu_solve(matrix, mp.eye(len(states))[:, 0]), strict=True))


@mp.workdps(DIGITS)
def quasi_stationary(jumps, start, ended, squarings=24):
    """The law and the MTE."""
    states = [state for state in reachable(jumps, start, ended) if not ended(state)]
    inverse = _negated_generator(jumps, states) ** -1
    law = _limit(inverse, states.index(start), squarings)
    return dict(zip(states, law, strict=True)), sum(law * inverse)


@mp.workdps(DIGITS)
def first_passage(jumps, start, ended):
    """By state: the hit probability, and the conditional mean and variance of the time."""
    states = [state for state in reachable(jumps, start, ended) if not ended(state)]
    states = [state for state in states if any(map(ended, reachable(jumps, state, ended)))]
    inverse = _negated_generator(jumps, states) ** -1
    chance = inverse * mp.matrix([sum(mp.mpf(r) for target, r in jumps(state) if ended(target)) for state in states])
    first = inverse * chance
    second = 2 * inverse * first
    moments = zip(states, chance, first, second, strict=True)
    return {state: (q, a / q, b / q - (a / q) ** 2) for state, q, a, b in moments}


def relative_error(log10_values, exact):
    """The largest relative error of values given by their logarithms. Zeros must match exactly."""
    errors = []
    with mp.workdps(40):
        for got, value in zip(np.ravel(log10_values), exact, strict=True):
            if value == 0:
                errors.append(0.0 if got == -math.inf else math.inf)
            else:
                errors.append(abs(float((mp.mpf(float(got)) - mp.log10(value)) * mp.log(10))))
    return float(np.max(errors))


def at(result, variable, species, states):
    """The log10 twin's values at these states, in either layout."""
    values = result[f"log10_{variable}"]
    columns = [values[name].broadcast_like(values).transpose(*values.dims).values.ravel() for name in species]
    table = dict(zip(zip(*columns, strict=True), values.values.ravel(), strict=True))
    return np.array([table[state] for state in states])

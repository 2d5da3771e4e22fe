"""The compiled mean field: its rates, and its flow by linearly implicit Euler steps, which stiffness does not slow."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Ints, kernel, leaf
from mesolve.model.program import STACK_SIZE, Network, has_ended, run

SETTLED, ENDED, RAN_AWAY, UNKNOWN = range(4)
_LARGEST_CHANGE, _ESCAPED = 0.2, 1e30


class MeanJumps(NamedTuple):
    """Reaction r moves a count n by `steps[r] - losses[r] * n` on average, one column a species."""

    steps: Floats
    losses: Floats


@leaf
def _expression(network: Network, r: int, state: Floats, time: float, stack: Floats) -> float:
    return run(network.program, r, state, time, stack)


@leaf
def mean_rate(network: Network, r: int, state: Floats, time: float, stack: Floats) -> float:
    """Under mass action, m reactants meet at n^m / m!.

    A whole propensity that does not vanish with its reactant, as in a queue, falls linearly over the last individual.
    """
    rate = _expression(network, r, state, time, stack)
    whole = rate
    for s in range(state.size):
        needed, count = network.reactants[r, s], state[s]
        if needed and (count <= 0.0 or rate == 0.0):
            return 0.0
        if network.mass_action[r]:
            for j in range(needed):
                rate *= count / (j + 1)
        elif needed and count < needed:
            state[s] = 1e-6 * count
            is_abrupt = _expression(network, r, state, time, stack) > whole / 2
            state[s] = count
            rate = 0.0 if not whole > 0.0 else rate * count / needed if is_abrupt else rate
    return rate


@kernel
def mean_rates(network: Network, states: Floats) -> Floats:
    stack, rates = np.empty(STACK_SIZE), np.empty((len(states), network.mass_action.size))
    for i in range(len(states)):
        for r in range(network.mass_action.size):
            rates[i, r] = mean_rate(network, r, states[i], 0.0, stack)
    return rates


@leaf
def _drift(
    network: Network, jumps: MeanJumps, free: Ints, state: Floats, drift: Floats, gross: Floats, stack: Floats
) -> float:
    """The net and gross flux of each free species. Returns the sum of the rates, or NaN if one is negative."""
    total = 0.0
    for j in range(free.size):
        drift[j] = gross[j] = 0.0
    for r in range(network.mass_action.size):
        rate = mean_rate(network, r, state, 0.0, stack)
        total += rate if rate >= 0.0 else math.nan
        for j in range(free.size):
            flux = rate * (jumps.steps[r, free[j]] - jumps.losses[r, free[j]] * state[free[j]])
            drift[j] += flux
            gross[j] += abs(flux)
    return total


@leaf
def _solve_in_place(matrix: Floats, vector: Floats) -> None:
    """Gaussian elimination with row pivoting; a singular matrix leaves inf or NaN."""
    size = vector.size
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        vector[k], vector[pivot] = vector[pivot], vector[k]
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for i in range(size):
            if i != k and matrix[i, k] != 0.0:
                factor = matrix[i, k] / matrix[k, k]
                vector[i] -= factor * vector[k]
                for j in range(k, size):
                    matrix[i, j] -= factor * matrix[k, j]
    for k in range(size):
        vector[k] /= matrix[k, k]


@kernel
def follow(
    network: Network,
    jumps: MeanJumps,
    free: Ints,
    slopes: Floats,
    walls: Floats,
    absorbing: bool,
    state: Floats,
    path: Floats,
) -> tuple[int, int]:
    """Move `state` along the flow. Returns how that ends, and the number of rows of `path` that it filled."""
    size, species = slopes.shape
    drift, gross, other, change = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    jacobian, matrix = np.empty((size, size)), np.empty((size, size))
    work, stack = np.empty(species), np.empty(STACK_SIZE)
    duration, escaped = 0.0, max(_ESCAPED, 1e15 * state.max())
    for taken in range(len(path)):
        for s in range(species):
            path[taken, s], work[s] = state[s], np.rint(state[s])
            if state[s] > escaped:
                return RAN_AWAY, taken + 1
        if absorbing and has_ended(network, work, 0.0, stack):
            return ENDED, taken + 1
        total = _drift(network, jumps, free, state, drift, gross, stack)
        if not total < math.inf:
            # A rate may overflow at a far probe, and yet pull the counts down.
            has_grown = state.max() > 1.1 * path[0].max()
            return RAN_AWAY if total == math.inf and has_grown else UNKNOWN, taken + 1
        pace = 0.0
        for j in range(size):
            count = state[free[j]]
            for s in range(species):
                work[s] = state[s] + 1e-6 * (count + 1e-3) * slopes[j, s]
            _drift(network, jumps, free, work, other, change, stack)
            for i in range(size):
                slope = (other[i] - drift[i]) / (1e-6 * (count + 1e-3))
                jacobian[i, j] = slope if math.isfinite(slope) else 0.0
        for j in range(size):
            held = state[free[j]] < 1e-6 if drift[j] < 0.0 else state[free[j]] >= walls[free[j]]
            if held or abs(drift[j]) <= 1e-11 * gross[j]:
                drift[j] = 0.0
            for i in range(size * held):
                jacobian[j, i] = 0.0
            # A species that has died away must stop feeding the others.
            if held and 0.0 < state[free[j]] < 1e-6:
                state[free[j]] = 0.0
            pace = max(pace, abs(drift[j]) / (state[free[j]] + 1.0))
        if pace == 0.0:
            return SETTLED, taken + 1
        duration = duration or _LARGEST_CHANGE / pace
        largest = math.inf
        for _ in range(200):
            for i in range(size):
                change[i] = duration * drift[i]
                for j in range(size):
                    matrix[i, j] = (i == j) - duration * jacobian[i, j]
            _solve_in_place(matrix, change)
            largest, growth = 0.0, 0.0
            for s in range(species):
                work[s] = state[s]
                for j in range(size):
                    work[s] += change[j] * slopes[j, s]
                relative = abs(work[s] - state[s]) / (abs(state[s]) + 1.0)
                largest = max(largest, relative) if work[s] >= min(state[s], 0.0) - 1e-7 else math.inf
            # A step longer than the time scale of a growing species would run against its growth.
            for j in range(size):
                growth = max(growth, duration * jacobian[j, j]) if drift[j] * change[j] < 0.0 else growth
            if largest <= _LARGEST_CHANGE and growth < 1.0:
                break
            duration /= 2
        else:
            return UNKNOWN, taken + 1
        for s in range(species):
            state[s] = min(max(work[s], 0.0), walls[s])
        duration *= 1.0 if largest > _LARGEST_CHANGE / 2 else 2.0
    # A flow that chatters about a step in a rate never settles, but it does stop moving.
    for s in range(species):
        if abs(state[s] - path[len(path) // 2, s]) > 0.25 * (state[s] + 1.0):
            return UNKNOWN, len(path)
    return SETTLED, len(path)

"""What happens at one state: its propensities, a reaction's firing, the resets that follow, and the run's end."""

import math

import numpy as np

from mesolve._kernels import Floats, inlined, leaf
from mesolve.model.limits import MAX_COUNT
from mesolve.model.program import propensity, run
from mesolve.reference.simulation.tables import (
    BAD_CONDITION,
    BAD_RATE,
    BAD_RESET,
    BINOMIAL,
    CONDITION_TIME,
    CULPRIT,
    ENDLESS_RESETS,
    ESCAPED,
    GEOMETRIC,
    GOING,
    HIT,
    NEGATIVE_BINOMIAL,
    SURVIVORS,
    Rules,
    Walker,
)
from mesolve.reference.simulation.variates import binomial, geometric, negative_binomial, poisson

MAX_CASCADE = 10_000


@inlined
def plain_rate(rules: Rules, padded: Floats, r: int) -> float:
    """The propensity of a reaction that needs no interpreter."""
    row = np.uint64(r)
    i, j = np.uint64(rules.factors[row, 0]), np.uint64(rules.factors[row, 1])
    return float(rules.constants[row] * padded[i] * (padded[j] - rules.factors[row, 2]))


@inlined
def sum_rates(rules: Rules, walker: Walker, time: float) -> int:
    """Fill `walker.cumulative` with the running sums of the propensities."""
    total = 0.0
    for r in range(rules.constants.size):
        if rules.constants[r] >= 0.0:
            rate = plain_rate(rules, walker.padded, r)
        else:
            rate = propensity(rules.network, r, walker.counts, time, walker.stack)
        total += rate
        if not (rate >= 0.0 and total < math.inf):
            walker.tally[CULPRIT] = r
            return BAD_RATE
        walker.cumulative[r] = total
    return GOING


@inlined
def chosen(cumulative: Floats, target: float) -> int:
    """The reaction whose share of the total holds `target`. Counting, unlike searching, has no branch to mispredict."""
    r = 0
    for j in range(cumulative.size - 1):
        r += cumulative[j] <= target
    return r


@inlined
def shift(rules: Rules, counts: Floats, r: int) -> bool:
    """Apply the fixed part of reaction r. Returns whether that took a count past the ceiling."""
    escaped = False
    for k in range(rules.change_starts[np.uint64(r)], rules.change_starts[np.uint64(r + 1)]):
        s = np.uint64(rules.changes[np.uint64(k), 0])
        counts[s] = count = counts[s] + rules.changes[np.uint64(k), 1]
        escaped |= count > rules.ceiling
    return escaped


@leaf
def draw(rules: Rules, walker: Walker, r: int) -> None:
    """Apply the random part of reaction r."""
    for k in range(rules.draw_starts[r], rules.draw_starts[r + 1]):
        s, law = rules.draws[k, 0], rules.draws[k, 1]
        parameter, dispersion = rules.draw_parameters[k, 0], rules.draw_parameters[k, 1]
        if law == SURVIVORS:
            walker.counts[s] = binomial(walker.stream, walker.counts[s], parameter)
        elif law == GEOMETRIC:
            walker.counts[s] += geometric(walker.stream, parameter)
        elif law == NEGATIVE_BINOMIAL:
            walker.counts[s] += negative_binomial(walker.stream, parameter, 1.0 / dispersion)
        elif law == BINOMIAL:
            walker.counts[s] += binomial(walker.stream, np.rint(-1.0 / dispersion), -parameter * dispersion)
        else:
            walker.counts[s] += poisson(walker.stream, parameter)


@inlined
def condition(rules: Rules, walker: Walker, k: int) -> float:
    value = run(rules.network.program, k, walker.counts, walker.clock[CONDITION_TIME], walker.stack)
    if math.isnan(value):
        walker.tally[CULPRIT] = k
    return value


@leaf
def watch_triggers(rules: Rules, walker: Walker) -> int:
    """Note which triggers hold, and mark as due those that did not before."""
    for k in range(rules.triggers.size):
        value = condition(rules, walker, rules.triggers[k])
        if math.isnan(value):
            return BAD_CONDITION
        walker.due[k] = value > 0.0 and not walker.held[k]
        walker.held[k] = value > 0.0
    return GOING


@leaf
def _assign(rules: Rules, walker: Walker, k: int, time: float) -> int:
    first, last = rules.assignment_starts[k], rules.assignment_starts[k + 1]
    for i in range(first, last):
        value = run(rules.network.program, rules.assignments[i, 1], walker.counts, time, walker.stack)
        walker.scratch[i] = whole = abs(np.rint(value))
        if not (whole <= MAX_COUNT and abs(value - whole) <= min(1e-12 * max(whole, 1.0), 1e-3)):
            walker.tally[CULPRIT] = rules.assignments[i, 1]
            return BAD_RESET
    for i in range(first, last):
        walker.counts[rules.assignments[i, 0]] = walker.scratch[i]
    return GOING


@leaf
def apply_resets(rules: Rules, walker: Walker, time: float) -> int:
    """Fire, in the order of the text, the resets whose triggers have turned true; then any that those set off."""
    for _ in range(MAX_CASCADE):
        status = watch_triggers(rules, walker)
        if status:
            return status
        quiet = True
        for k in range(rules.triggers.size):
            if walker.due[k]:
                quiet = False
                status = _assign(rules, walker, k, time)
                if status:
                    return status
        if quiet:
            return GOING
    return ENDLESS_RESETS


@inlined
def standing(rules: Rules, walker: Walker) -> int:
    """Whether the run ends at its current state."""
    if rules.stops_at_target:
        value = condition(rules, walker, rules.constants.size)
        if value != 0.0:
            return BAD_CONDITION if math.isnan(value) else HIT
    for s in range(walker.counts.size):
        if walker.counts[s] > rules.ceiling:
            return ESCAPED
    return GOING

"""Carry a law through one period of rates that are piecewise polynomials in time, each entry right relative to itself.

A step sums the Taylor series of exp(Λt) p(t), as in `taylor`, until every entry has converged. Each state has a binary
exponent of its own, which is folded into the rates, so that the series runs in doubles whatever the range of the law.
A step is short enough that no entry can overflow, and is halved if more than a digit or two cancel in any.
"""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, inlined, kernel, leaf
from mesolve.linalg.propagation.driven import DrivenMatrix, Polynomials
from mesolve.linalg.wide import BITS, Wide

# The most for the span times the fastest outflow plus the fastest relative inflow; its exponential must be a double.
_MOST_GROWTH = 500.0
_MOST_CANCELLATION, _MOST_TERMS = 30.0, 2000
_CONVERGED, _FLUSH = 2.0**-57, 1e-280
# A state that fills faster than the fastest outflow over this is scaled by what is coming. What it held may be lost.
FINEST, COARSEST = 2.0**-16, 0.25
_NOTHING, _REACH = -(2**50), 200
_POWERS = 2.0 ** np.arange(-_REACH, _REACH + 1)
_WORK_BETWEEN_PAUSES = 2e8
# What a term and a call cost beyond their states and jumps.
_TERM_OVERHEAD, _CALL_OVERHEAD = 300, 100_000


class Span(NamedTuple):
    """The factors of the rates, with the time counted from `start`."""

    start: float
    factors: Polynomials


class _Tables(NamedTuple):
    """The fields of `Drives`. Nothing leaves a state that is not `live`."""

    starts: Ints
    runs: Ints
    rates: Floats
    outflows: Floats
    columns: Int32s
    shared: Ints
    live: Bools


class Monodromy:
    """Laws have one more entry than there are states, for the exits. States that are not `live` only collect.

    `work` counts the products of a rate and a probability so far, and `cost` is a forecast of that for one period.
    """

    def __init__(self, matrix: DrivenMatrix, spans: list[Span], live: Bools) -> None:
        base = matrix.base.with_rates(matrix.base.rates * live[matrix.base.sources])
        matrix = DrivenMatrix(base, matrix.groups, matrix.columns)
        self.live, self._spans, self.work = live, spans, 0.0
        self._tables = _Tables(*matrix.drives[:6], np.append(live, False))
        self.period = spans[-1].start + spans[-1].factors.length
        self.mean = matrix.at(mean_factors(spans))
        peaks = (np.max([f.at(f.length * x) for x in (0, 0.5, 1)], axis=0) for _, f in spans)
        self.jumps = sum(matrix.fastest(peak) * f.length for peak, (_, f) in zip(peaks, spans, strict=True))
        self._per_term = base.rates.size + 4 * base.size + _TERM_OVERHEAD
        self.cost = (1.6 * self.jumps + 20 * len(spans)) * self._per_term + _CALL_OVERHEAD * len(spans)

    def laws_at(self, law: Wide, times: Floats, most_work: float, finest: float = FINEST) -> list[Wide] | None:
        """From time 0 to each of the ascending `times`, within the period. None if `work` would pass `most_work`."""
        values, exponents = np.frexp(law.mantissa)
        exponents = np.where(values > 0, exponents + BITS * law.exponent.astype(np.int64), _NOTHING)
        laws, pending = [], times.tolist()
        for k, (start, (coefficients, length)) in enumerate(self._spans):
            now, is_last = 0.0, k == len(self._spans) - 1
            while pending and (now < length or is_last):
                is_due = pending[0] - start <= length or is_last
                stop = min(pending[0] - start, length)
                while now < stop:
                    if self.work > most_work:
                        return None
                    budget = int(_WORK_BETWEEN_PAUSES / self._per_term)
                    now, terms = _advance(
                        self._tables, coefficients, length, now, stop, finest, budget, values, exponents
                    )
                    self.work += terms * self._per_term + _CALL_OVERHEAD
                if is_due:
                    whole = np.where(values > 0, (exponents + BITS // 2 - 1) // BITS, 0)
                    rest = np.where(values > 0, exponents - BITS * whole, 0)
                    laws.append(Wide(np.ldexp(values, rest), whole.astype(np.int32)))
                    pending.pop(0)
        return laws


def mean_factors(spans: list[Span]) -> Floats:
    """Over the period."""
    integrals = [f.length * (1 / np.arange(1, len(f.coefficients) + 1)) @ f.coefficients for _, f in spans]
    return np.asarray(np.sum(integrals, axis=0) / sum(f.length for _, f in spans))


@inlined
def _shifted(value: float, exponent: int) -> float:
    """The value times a power of two."""
    if abs(exponent) <= _REACH:
        return float(value * _POWERS[exponent + _REACH])
    return math.ldexp(value, min(max(exponent, -4000), 4000))


@leaf
def _localise(tables: _Tables, whole: Floats, start: float, share: float, local: Floats, ceilings: Floats) -> float:
    """The polynomials on a `share` of their span, from `start`. Returns a bound on every state's total rate there."""
    count, width = whole.shape
    for c in range(width):
        for j in range(count):
            local[j, c] = whole[j, c]
        for first in range(count - 1):
            for j in range(count - 2, first - 1, -1):
                local[j, c] += start * local[j + 1, c]
        power, ceilings[c] = 1.0, 0.0
        for j in range(count):
            local[j, c] *= power
            ceilings[c] += abs(local[j, c])
            power *= share
    fastest, groups = 0.0, len(tables.columns)
    for i in range(tables.live.size):
        total = tables.outflows[groups, i]
        for g in range(groups):
            total += tables.outflows[g, i] * ceilings[tables.columns[g, i]]
        fastest = max(fastest, total)
    return fastest


@leaf
def _scale(
    tables: _Tables,
    ceilings: Floats,
    fastest: float,
    finest: float,
    values: Floats,
    exponents: Ints,
    scaled: Floats,
    inflow: Floats,
) -> float:
    """Fold the exponents into the rates, raising any far below its inflow. Returns the fastest relative inflow."""
    groups, has_changed = len(tables.columns), True
    while has_changed:
        has_changed = False
        for i in range(inflow.size):
            inflow[i] = 0.0
        for g in range(groups + 1):
            for k in range(tables.starts[g], tables.starts[g + 1]):
                source, target, count, place = (
                    tables.runs[k, 0],
                    tables.runs[k, 1],
                    tables.runs[k, 2],
                    tables.runs[k, 3],
                )
                for step in range(count):
                    n = step if target > source else count - 1 - step
                    i, j, rate = source + n, target + n, tables.rates[place + n]
                    factor = ceilings[tables.columns[g, i]] if g < groups else 1.0
                    limit = fastest / finest if tables.live[j] else fastest
                    folded = _shifted(rate, exponents[i] - exponents[j]) if factor > 0.0 else 0.0
                    if folded * factor > limit:
                        raised = exponents[i] + math.frexp(rate)[1] + math.frexp(factor / limit)[1]
                        if raised > exponents[j]:
                            values[j], exponents[j] = _shifted(values[j], exponents[j] - raised), raised
                            folded, has_changed = _shifted(rate, exponents[i] - raised), True
                    scaled[place + n] = folded
                    inflow[j] += folded * factor * max(values[i], 0.5)
    growth = 0.0
    for i in range(inflow.size):
        growth = max(growth, inflow[i] / max(values[i], 0.5) if tables.live[i] else 0.0)
    return growth


@leaf
def _add_flow(tables: _Tables, g: int, scaled: Floats, span: float, law: Floats, result: Floats) -> None:
    for k in range(tables.starts[g], tables.starts[g + 1]):
        source, target, place = np.uint64(tables.runs[k, 0]), np.uint64(tables.runs[k, 1]), np.uint64(tables.runs[k, 3])
        for i in range(np.uint64(tables.runs[k, 2])):
            result[target + np.uint64(i)] += span * scaled[place + np.uint64(i)] * law[source + np.uint64(i)]


@leaf
def _series(
    tables: _Tables, scaled: Floats, local: Floats, span: float, jumps: float, history: Floats, work: Floats
) -> tuple[int, bool]:
    """Sum the series from `history[0]` into `work[0]`. Returns the number of terms, and whether the sum is good."""
    size, groups, depth = tables.live.size, len(tables.columns), len(local) + 1
    total, gross, stay, product = work[0], work[1], work[2], work[3]
    for i in range(size):
        total[i] = gross[i] = history[0, i]
        stay[i] = jumps - span * tables.outflows[groups, i]
    k = quiet = 0
    while quiet < 2 and k < _MOST_TERMS:
        old, new = history[k % depth], history[(k + 1) % depth]
        for i in range(size):
            new[i] = stay[i] * old[i]
        _add_flow(tables, groups, scaled, span, old, new)
        for g in range(groups):
            columns, outflow = tables.columns[g], tables.outflows[g]
            for i in range(size):
                product[i] = 0.0
            for j in range(min(k + 1, len(local))):
                term, row = history[(k - j) % depth], local[j]
                if tables.shared[g] >= 0:
                    factor = row[tables.shared[g]]
                    for i in range(size):
                        product[i] += factor * term[i]
                else:
                    for i in range(size):
                        product[i] += row[np.uint32(columns[i])] * term[i]
            _add_flow(tables, g, scaled, span, product, new)
            for i in range(size):
                new[i] -= span * outflow[i] * product[i]
        k += 1
        unsettled = 0
        for i in range(size):
            new[i] = value = new[i] / k if abs(new[i]) > _FLUSH else 0.0
            total[i] += value
            gross[i] += abs(value)
            unsettled += abs(value) > _CONVERGED * gross[i]
        quiet = quiet + 1 if not unsettled and k > max(jumps, depth) else 0
    for i in range(size):
        if not (gross[i] <= _MOST_CANCELLATION * total[i] + 1e20 * _FLUSH and gross[i] < math.inf):
            return k, False
    return k, quiet >= 2


@kernel
def _advance(
    tables: _Tables,
    whole: Floats,
    length: float,
    now: float,
    stop: float,
    finest: float,
    budget: int,
    values: Floats,
    exponents: Ints,
) -> tuple[float, int]:
    """Step towards `stop`, until the `budget` of terms is spent. Returns the time reached and the terms summed."""
    size, terms = values.size, 0
    local, ceilings, scaled = np.empty_like(whole), np.empty(whole.shape[1]), np.empty(tables.rates.size)
    history, work = np.empty((len(whole) + 1, size)), np.empty((4, size))
    span = trusted = stop - now
    while now < stop and terms <= budget:
        span = min(4 * span, trusted, stop - now)
        fastest = _localise(tables, whole, now / length, span / length, local, ceilings)
        if fastest == 0.0:
            now = min(now + span, stop) if span < stop - now else stop
            continue
        growth = _scale(tables, ceilings, max(fastest, 1 / length), finest, values, exponents, scaled, work[0])
        # Equal steps leave no sliver at the end.
        steps = np.ceil((stop - now) / min(span, _MOST_GROWTH / (fastest + growth)))
        after = stop if steps <= 1 else max(now + (stop - now) / steps, now * (1 + 2.0**-51))
        span = after - now
        jumps = span * _localise(tables, whole, now / length, span / length, local, ceilings)
        degree = 0
        for j in range(len(local)):
            for c in range(ceilings.size):
                degree = j if abs(local[j, c]) > _CONVERGED * ceilings[c] else degree
        for i in range(size):
            history[0, i] = values[i]
        used, is_good = _series(tables, scaled, local[: degree + 1], span, jumps, history, work)
        terms += used
        # Only a rate's own rounding, where it passes through zero, can cancel in so short a step.
        if not is_good and span > 2.0**-40 * length:
            trusted = span / 2
            continue
        now, trusted, decay = after, 1.25 * trusted, math.exp(-jumps)
        for i in range(size):
            mantissa, first = math.frexp(max(work[0, i], 0.0))
            values[i], second = math.frexp(mantissa * decay)
            exponents[i] = exponents[i] + first + second if values[i] > 0.0 else _NOTHING
    return now, terms

"""Judge a formula from the logarithm of exact/formula at growing sizes N.

The hypothesis that fits best gives the verdict, provided that every one with another verdict fits far worse, and that
no graver fault shows when it is looked for.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve._numbers import power_of_ten
from mesolve.studies.extrapolation import (
    LINEAR,
    LOG,
    LOGLOG,
    ONE,
    Extrapolated,
    Monomial,
    Series,
    raised,
    term_text,
    with_error,
)
from mesolve.studies.hypotheses import (
    CORRECT,
    FEWEST_POINTS,
    WRONG_EXPONENT,
    WRONG_LOGARITHM,
    WRONG_POWER,
    WRONG_PREFACTOR,
    Hypothesis,
    first_term,
    hypotheses,
    steady_decay,
)

EXACT, DIFFERS, UNDECIDED = "exact", "differs", "can't tell"

# Values agree if they differ by no more than this many times their noise.
AGREEMENT = 8.0
_WIDEST_LIMIT, _WIDEST_POWER, _WIDEST_MISFIT, _WIDEST_QUOTIENT = 0.01, 0.03, 0.03, 1e-4
_NARROWEST_SPAN = 1.5
# How much better the winner must fit than its rivals, and how much worse than a model with terms to spare.
_MARGIN, _SLACK = 10.0, 30.0
_SAFETY = 2.0
# Models that fit within this factor of the winner are heard on its coefficients.
_PEERS = 30.0
# A wrong model can reach this misfit by chance. Above it, a fault must stand out from its error by the larger factor.
_CHANCE = 5e-7
_STRONG, _STRONG_BY_CHANCE = 30.0, 2000.0
# A decay steeper than this power, and still steepening, is taken to beat every power.
_STEEP = 8
_UNKNOWN = Extrapolated()


@dataclass(frozen=True, slots=True)
class Verdict:
    """ratio = limit (1 + first_correction (log N)^log_order / N^order), or else it goes like
    N^missing_power (log N)^missing_log_power exp(missing_action N). `misfit` is about the least fault that would show.
    """

    verdict: str
    explanation: str
    limit: Extrapolated = _UNKNOWN
    order: float = math.nan
    first_correction: Extrapolated = _UNKNOWN
    log_order: float = math.nan
    missing_power: Extrapolated = _UNKNOWN
    missing_log_power: Extrapolated = _UNKNOWN
    missing_action: Extrapolated = _UNKNOWN
    misfit: float = 0.0
    points_used: int = 0
    digits_used: int = 0


def judge(series: Series, signs: Floats, name: str, exact: Series | None = None) -> Verdict:
    """`signs` are those of the formula, `name` stands for the size, and `exact` has the exact values' logarithms."""
    if not len(series):
        return Verdict(UNDECIDED, "Can't tell: no point has both an exact value and a value of the formula.")
    if _agreeing(series.doubles, series.noise, signs).all():
        return _exact(series.doubles, series.noise, "point")
    if signs[-1] <= 0:
        return Verdict(DIFFERS, f"The formula is {'negative' if signs[-1] else 'zero'} at the largest {name}.")
    unusable = np.flatnonzero((series.sizes <= 0) | (signs <= 0) | ~np.isfinite(series.doubles))
    if unusable.size and unusable[-1] == len(series) - 1:
        return _undecided("the last point has no usable ratio", name)
    rows = slice(int(unusable.max(initial=-1)) + 1, None)
    series, exact = series.part(rows), exact and exact.part(rows)
    if len(series) < FEWEST_POINTS or series.sizes[-1] < _NARROWEST_SPAN * series.sizes[0]:
        return _undecided(f"a limit needs {FEWEST_POINTS} or more points, over a wide range", name)
    series = series.thinned()
    return _in_the_limit(series, name, exact and exact.part(np.isin(exact.sizes, series.sizes)))


def judge_pointwise(logs: Floats, noise: Floats, signs: Floats, place: Callable[[int], str]) -> Verdict:
    """Judge a formula that is meant to hold at each state. `place` describes the state with a given number."""
    if not logs.size:
        return Verdict(UNDECIDED, "Can't tell: no state has both an exact value and a value of the formula.")
    if (agreeing := _agreeing(logs, noise, signs)).all():
        return _exact(logs, noise, "state" if place(0) else "point")
    if not place(0):
        return Verdict(UNDECIDED, "Can't tell: one point shows no limit. Give a parameter growing values.")
    if logs.size > 2 and np.isfinite(logs).all() and _agreeing(logs - logs[0], noise + noise[0], signs).all():
        factor = power_of_ten(logs[0] / math.log(10), 10)
        return Verdict(WRONG_PREFACTOR, f"The prefactor is off by a constant: the ratio is {factor} at every state.")
    gaps = np.where(signs > 0, np.abs(logs), math.inf)
    worst = int(gaps.argmax())
    ratio = "-" * int(signs[worst] < 0) + power_of_ten(logs[worst] / math.log(10), 7)
    return Verdict(
        DIFFERS,
        f"The formula is not exact: it differs at {(~agreeing).sum():,} of {logs.size:,} states, most at "
        f"{place(worst)}, where the ratio is {ratio}. It is within 1% at {(gaps < 0.01).sum():,}. "
        "To judge it as an approximation, let a parameter grow and choose one state with --at (at=).",
    )


def _agreeing(logs: Floats, noise: Floats, signs: Floats) -> Bools:
    return (np.abs(logs) <= AGREEMENT * noise) & (signs > 0)


def _in_the_limit(series: Series, name: str, exact: Series | None) -> Verdict:
    tried = hypotheses(series, exact)
    best = min((h for h in tried if h.stands), key=_rank)
    best = _with_doubts(best, tried)
    if _is_convincing(series, best, tried):
        if best.fitted_power and best.misfit > _CHANCE:
            # A power that was itself fitted can hide a misfit, so the fault is known no better than chance allows.
            least = {term: float(abs(c.value)) / _STRONG_BY_CHANCE for term, c in best.coefficients.items()}
            widened = {term: Extrapolated(c.value, max(c.error, least[term])) for term, c in best.coefficients.items()}
            best = replace(best, coefficients=widened)
        builders = {WRONG_EXPONENT: _wrong_exponent, WRONG_POWER: _wrong_power, WRONG_LOGARITHM: _wrong_logarithm}
        verdict = builders[best.verdict](name, best) if best.verdict in builders else _finite(series, name, best)
        return replace(verdict, misfit=best.misfit / max(1.0, abs(series.doubles[-1])))
    if _outgrows_powers(series):
        text = "The exponent is wrong: the ratio {} faster than any power of {}."
        sign = series.doubles[-1] - series.doubles[-2]
        return Verdict(WRONG_EXPONENT, text.format("grows" if sign > 0 else "falls", name), _divergence(sign))
    return _undecided("the ratio has not settled into a pattern", name)


def _rank(hypothesis: Hypothesis) -> float:
    """Flexible corrections fit by chance more often."""
    return float(hypothesis.misfit * 3.0 ** ((hypothesis.kind.step != 1) + bool(hypothesis.kind.logs)))


def _with_doubts(best: Hypothesis, tried: list[Hypothesis]) -> Hypothesis:
    """Each error also covers what any model that fits nearly as well makes of that coefficient."""
    peers = [h for h in tried if _rank(h) < _PEERS * _rank(best) and h.coefficients.keys() >= best.coefficients.keys()]
    coefficients, safety = {}, _SAFETY * (1 + (best.misfit > _CHANCE)) * (1 + bool(best.fitted_power))
    for term, (value, error) in best.coefficients.items():
        others = [h.coefficients[term] for h in peers]
        gaps = [float(abs(other.value - value)) - other.error for other in others if other.error < math.inf]
        coefficients[term] = Extrapolated(value, safety * max([error, *gaps]))
    return replace(best, coefficients=coefficients)


def _is_convincing(series: Series, best: Hypothesis, tried: list[Hypothesis]) -> bool:
    rivals = [h for h in tried if h.stands and h.verdict != best.verdict]
    if any(_rank(h) < _MARGIN * _rank(best) for h in rivals) or _rank(best) > _SLACK * min(map(_rank, tried)):
        return False
    leading = list(best.coefficients)
    # Over a few decades, log log N passes for almost anything that is slow.
    is_doubtful = best.misfit > _CHANCE or best.verdict == WRONG_LOGARITHM
    needed = _STRONG_BY_CHANCE if is_doubtful else _STRONG
    own_terms = [term for term in leading if term in (leading[-1], LOGLOG)]
    is_weak = any(best.coefficients[term].strength < needed for term in own_terms)
    if is_weak and best.verdict != CORRECT and not best.is_quotient:
        return False
    if best.first and best.first[0].power == 0 and best.misfit > _CHANCE and best.first[1].strength < _STRONG_BY_CHANCE:
        return False
    if best.is_quotient and best.misfit > _WIDEST_QUOTIENT:
        return False

    def added(*terms: Monomial) -> Extrapolated:
        return best.refit(series, [term for term in terms if term not in leading])[terms[-1]]

    if best.verdict == WRONG_EXPONENT:
        # Before a crossover, y is a whole series in rising powers of N.
        own, top = leading[-1], series.sizes[-1]
        effect = abs(best.coefficients[own].value) * top ** float(own.power)
        terms = [Monomial(own.power + 1), *([LINEAR] if own.power > 1 else [])]
        return bool(effect > 3 or all(added(term).strength < 3 or (effect < 1e-3 and own == LINEAR) for term in terms))
    if best.misfit > _WIDEST_MISFIT:
        return False
    if best.is_quotient:
        return best.coefficients[ONE].error < _WIDEST_LIMIT
    if not added(ONE, LOG, LINEAR).is_negligible:
        return False
    if best.verdict in (WRONG_POWER, WRONG_LOGARITHM):
        return True
    power, constant = added(ONE, LOG), added(ONE)
    is_settled = power.is_negligible and power.error < _WIDEST_POWER and constant.error < _WIDEST_LIMIT
    if best.verdict == WRONG_PREFACTOR:
        return is_settled
    # Being near 1 is not enough: the limit must account for what is left of the difference.
    is_resolved = constant.error < max(0.03 * np.abs(series.doubles[-2:]).max(), 1e-8)
    return bool((is_settled and constant.is_negligible and is_resolved) or steady_decay(series)[0].strength > 1000)


def _exact(logs: Floats, noise: Floats, unit: str) -> Verdict:
    error = float(np.maximum(np.abs(logs), noise).max())
    where = f"at all {logs.size:,} {unit}s" if logs.size > 1 else f"at the one {unit}"
    text = f"The formula is exact: it agrees {where}, to {error:.0e}."
    if logs.size == 1:
        return Verdict(EXACT, text)
    return Verdict(EXACT, text, Extrapolated(1.0, error), math.inf, Extrapolated(0.0, 0.0))


def _undecided(reason: str, name: str) -> Verdict:
    return Verdict(UNDECIDED, f"Can't tell: {reason}. Use more and larger values of {name}, spaced by a factor of 2.")


def _outgrows_powers(series: Series) -> bool:
    """Whether the local power has grown steadily, and by far, over the last four steps."""
    tail = series.part(slice(-5, None))
    slopes = np.diff(tail.doubles) / np.diff(np.log(tail.sizes))
    slopes *= np.sign(slopes[-1])
    return len(tail) == 5 and bool((np.diff(slopes, prepend=0) > 0).all() and slopes[-1] > max(2 * slopes[0], 5))


def _divergence(sign: float) -> Extrapolated:
    return Extrapolated(math.inf if sign > 0 else 0.0, 0.0)


def _wrong_exponent(name: str, best: Hypothesis) -> Verdict:
    term, action = list(best.coefficients.items())[-1]
    text = (
        f"The exponent is wrong: the ratio goes like exp({term_text('s', name, term.power, term.logs)}) with "
        f"s = {with_error(*action)}. Add that term to the formula's exponent."
    )
    return Verdict(
        WRONG_EXPONENT, text, _divergence(action.value), missing_action=action if term == LINEAR else _UNKNOWN
    )


def _wrong_power(name: str, best: Hypothesis) -> Verdict:
    power, logs = best.coefficients[LOG], best.coefficients.get(LOGLOG, _UNKNOWN)
    text = f"The power of {name} is wrong: the ratio goes like {raised(name, 1)}^p with p = {_stated(power)}"
    if LOGLOG in best.coefficients:
        text += f", times log({name})^q with q = {_stated(logs)}."
    else:
        text += "." + _advice(name, power)
    return Verdict(WRONG_POWER, text, _divergence(power.value), missing_power=power, missing_log_power=logs)


def _wrong_logarithm(name: str, best: Hypothesis) -> Verdict:
    logs = best.coefficients[LOGLOG]
    text = f"A logarithm is wrong: the ratio goes like log({name})^q with q = {_stated(logs)}."
    return Verdict(
        WRONG_LOGARITHM, text + _advice(f"log({name})", logs), _divergence(logs.value), missing_log_power=logs
    )


def _advice(base: str, power: Extrapolated) -> str:
    simple = Fraction(float(power.value)).limit_denominator(6)
    is_simple = power.error < 0.005 and Extrapolated(float(power.value) - simple, power.error).is_negligible
    return f" Multiply the formula by {raised(base, simple)}." if is_simple and simple else ""


def _stated(estimate: Extrapolated) -> str:
    """As a fraction, where digits to spare confirm one."""
    fraction = estimate.fraction() if estimate.error else None
    return (
        with_error(*estimate)
        if not fraction
        else f"{fraction} exactly" + f" ({float(fraction):.10g})" * (fraction.denominator > 1)
    )


def _finite(series: Series, name: str, best: Hypothesis) -> Verdict:
    """The ratio has a limit, which is 1 or is not."""
    is_correct = best.verdict == CORRECT
    constant = best.coefficients.get(ONE) or best.refit(series, [ONE])[ONE]
    first = (
        best.first
        if best.first or best.is_quotient or best.fitted_power
        else first_term(series, None if is_correct else constant, best)
    )
    order, log_order, correction = (
        (float(-first[0].power), first[0].logs, first[1]) if first else (math.nan, math.nan, _UNKNOWN)
    )
    if first is None and not best.is_quotient:
        rest = series if is_correct else replace(series.plus(-constant.value, ONE), noise=series.noise + constant.error)
        order, correction = _other_order(rest)
        log_order = math.nan if math.isnan(order) else 0
    if not is_correct:
        limit = constant.exponential()
        shown = with_error(*limit) if abs(constant.value) < 600 else power_of_ten(float(constant.value) / math.log(10))
        text = f"The prefactor is off by a constant: the ratio tends to {shown}. Multiply the formula by that."
        return Verdict(WRONG_PREFACTOR, text, limit, order, correction, log_order)
    limit = Extrapolated(math.exp(constant.value), max(_SAFETY * constant.error, float(abs(constant.value))))
    if not (constant.is_negligible and constant.error < _WIDEST_LIMIT):
        # The limit is known from the steady decay of the difference, and not from the extrapolation.
        limit = Extrapolated(1.0, float(abs(series.values[-1])))
    if math.isinf(order):
        manner = f", faster than any power of 1/{raised(name, 1)}."
    elif math.isnan(order):
        manner = ", at an order that these points do not show."
    else:
        term = term_text("a", name, -order, int(log_order))
        manner = f", as 1 + {term} with a = {_stated(correction)}. That is the first term that is wrong or missing."
    text = f"The formula is asymptotically correct: the ratio tends to {with_error(*limit)}{manner}"
    return Verdict(CORRECT, text, limit, order, correction, log_order)


def _other_order(series: Series) -> tuple[float, Extrapolated]:
    """For values that vanish at an order which is no simple fraction, or faster than any."""
    order, scale, _ = steady_decay(series)
    if order.is_significant and order.error < 2e-5:
        size = scale.widened(10).exponential()
        return round(float(order.value), 3), Extrapolated(math.copysign(size.value, series.doubles[-1]), size.error)
    sizes = np.maximum(np.abs(series.doubles), series.noise)
    slopes = -np.diff(np.log(sizes)) / np.diff(np.log(series.sizes))
    last = int(np.flatnonzero(np.abs(series.doubles) > AGREEMENT * series.noise).max(initial=-1))
    ending = slopes[max(last - 2, 0) : last + 1]
    if last >= 0 and ending.max() > _STEEP and (last < 2 or ending.max() > 1.05 * ending[0] > 0):
        return math.inf, Extrapolated(0.0, 0.0)
    return math.nan, _UNKNOWN

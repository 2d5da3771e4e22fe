"""Judge a formula from the logarithm of exact/formula at growing sizes N.

That logarithm is tested in turn for a term in N (the exponent is wrong), in log N (the power is wrong)
and for a constant (the prefactor is wrong). What is left gives the order and the first correction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve._numbers import power_of_ten
from mesolve.studies.extrapolation import LOG, STEPS, Extrapolated, Series, with_error

EXACT, CORRECT, DIFFERS, UNDECIDED = "exact", "correct", "differs", "can't tell"
WRONG_PREFACTOR, WRONG_POWER, WRONG_EXPONENT = "wrong prefactor", "wrong power", "wrong exponent"

FEWEST_POINTS = 4
# Values agree if they differ by no more than this many times their noise.
AGREEMENT = 8.0
_FINEST_LIMIT, _WIDEST_LIMIT, _WIDEST_POWER = 1e-8, 0.01, 0.03
_NARROWEST_SPAN = 1.5
_ORDERS = sorted({Fraction(k, d) for d, most in ((1, 6), (2, 7), (3, 7), (4, 7)) for k in range(1, most + 1)})
# A wrong order can pass for right to a few percent, and more easily the finer its fraction.
_CLEAR_ORDER = 30.0
_UNKNOWN = Extrapolated()
_GROWTHS = (1.0, 2.0, 1 / 2, 1 / 3)


@dataclass(frozen=True, slots=True)
class Verdict:
    """ratio = limit * (1 + first_correction / N^order), or else it goes like N^missing_power exp(missing_action N)."""

    verdict: str
    explanation: str
    limit: Extrapolated = _UNKNOWN
    order: float = math.nan
    first_correction: Extrapolated = _UNKNOWN
    missing_power: Extrapolated = _UNKNOWN
    missing_action: Extrapolated = _UNKNOWN


def judge(series: Series, signs: Floats, name: str) -> Verdict:
    """`signs` are those of the formula, and `name` stands for the size in the explanation."""
    if not len(series):
        return Verdict(UNDECIDED, "Can't tell: no point has both an exact value and a value of the formula.")
    if _agreeing(series.values, series.noise, signs).all():
        return _exact(series.values, series.noise, "point")
    if signs[-1] <= 0:
        return Verdict(DIFFERS, f"The formula is {'negative' if signs[-1] else 'zero'} at the largest {name}.")
    unusable = np.flatnonzero((series.sizes <= 0) | (signs <= 0) | ~np.isfinite(series.values))
    if unusable.size and unusable[-1] == len(series) - 1:
        return _undecided("the last point has no usable ratio", name)
    return _in_the_limit(series.part(slice(int(unusable.max(initial=-1)) + 1, None)), name)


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


def _in_the_limit(series: Series, name: str) -> Verdict:
    if len(series) < FEWEST_POINTS or series.sizes[-1] < _NARROWEST_SPAN * series.sizes[0]:
        return _undecided(f"a limit needs {FEWEST_POINTS} or more points, over a wide range", name)
    series = series.thinned()
    power, constant = series.best([LOG, 0]), series.best([0])
    for growth in _GROWTHS:
        action = series.best([growth, LOG, 0], STEPS if growth >= 1 else [growth])
        if action.is_significant and _unsettles(action.value * series.sizes[-1] ** growth, power):
            return _wrong_exponent(series, name, growth, action)
    if _outgrows_powers(series):
        text = "The exponent is wrong: the ratio {} faster than any power of {}."
        sign = series.values[-1] - series.values[-2]
        return Verdict(WRONG_EXPONENT, text.format("grows" if sign > 0 else "falls", name), _divergence(sign))
    if power.is_significant and _unsettles(power.value, constant):
        return _wrong_power(name, power)
    is_settled = constant.error < _WIDEST_LIMIT and power.error < _WIDEST_POWER
    if is_settled and constant.is_negligible:
        verdict = _correct(series, name, constant)
        # Being near 1 is not enough: the limit must account for what is left of the difference.
        if not math.isnan(verdict.order) or constant.error < max(0.01 * abs(series.values[-1]), _FINEST_LIMIT):
            return verdict
    if not constant.is_significant and _decay(series).is_significant:
        return _correct(series, name, constant)
    if is_settled and constant.is_significant and power.is_negligible:
        return _wrong_prefactor(series, name, constant)
    return _undecided("the ratio has not settled into a pattern", name)


def _unsettles(effect: float, simpler: Extrapolated) -> bool:
    """A term that is really there must spoil the fit that leaves it out."""
    return simpler.error > 0.05 * abs(effect)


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
    slopes = np.diff(tail.values) / np.diff(np.log(tail.sizes))
    slopes *= np.sign(slopes[-1])
    return len(tail) == 5 and bool((np.diff(slopes, prepend=0) > 0).all() and slopes[-1] > max(2 * slopes[0], 5))


def _divergence(sign: float) -> Extrapolated:
    return Extrapolated(math.inf if sign > 0 else 0.0, 0.0)


def _wrong_exponent(series: Series, name: str, growth: float, action: Extrapolated) -> Verdict:
    text = (
        f"The exponent is wrong: the ratio goes like exp(s*{raised(name, growth)}) with s = {with_error(*action)}. "
        "Add that term to the formula's exponent."
    )
    missing = action if growth == 1 else Extrapolated()
    return Verdict(WRONG_EXPONENT, text, _divergence(action.value), missing_action=missing)


def _wrong_power(name: str, power: Extrapolated) -> Verdict:
    simple = Fraction(power.value).limit_denominator(6)
    is_simple = power.error < 0.005 and Extrapolated(power.value - simple, power.error).is_negligible
    advice = f" Multiply the formula by {raised(name, float(simple))}." if is_simple else ""
    text = f"The power of {name} is wrong: the ratio goes like {raised(name, 1)}^p with p = {with_error(*power)}."
    return Verdict(WRONG_POWER, text + advice, _divergence(power.value), missing_power=power)


def _wrong_prefactor(series: Series, name: str, constant: Extrapolated) -> Verdict:
    order, correction = _approach(replace(series, values=series.values - constant.value), constant.error)
    with np.errstate(over="ignore"):
        limit = Extrapolated(float(np.exp(constant.value)), float(np.exp(constant.value) * math.expm1(constant.error)))
    shown = with_error(*limit) if abs(constant.value) < 600 else power_of_ten(constant.value / math.log(10))
    text = f"The prefactor is off by a constant: the ratio tends to {shown}. Multiply the formula by that."
    return Verdict(WRONG_PREFACTOR, text, limit, order, correction)


def _correct(series: Series, name: str, constant: Extrapolated) -> Verdict:
    order, correction = _approach(series, 0.0)
    limit = Extrapolated(math.exp(constant.value), max(constant.error, abs(constant.value)))
    if not (constant.is_negligible and constant.error < _WIDEST_LIMIT):
        # The limit is known from the steady decay of the difference, and not from the extrapolation.
        limit = Extrapolated(1.0, abs(float(series.values[-1])))
    if math.isinf(order):
        manner = f", faster than any power of 1/{raised(name, 1)}"
    elif math.isnan(order):
        manner = ", at an order that these points do not show"
    else:
        manner = f", as 1 + a/{raised(name, order)} with a = {with_error(*correction)}"
    text = f"The formula is asymptotically correct: the ratio tends to {with_error(*limit)}{manner}."
    return Verdict(CORRECT, text, limit, order, correction)


def _approach(series: Series, offset_error: float) -> tuple[float, Extrapolated]:
    """The order q and the coefficient a of values that go like a / N^q."""
    series = replace(series, noise=series.noise + offset_error)
    order, correction = max(((q, _coefficient(series, q)) for q in _ORDERS), key=lambda pair: pair[1].strength)
    decay = _decay(series)
    is_clear = correction.strength > _CLEAR_ORDER * order.denominator**2
    if is_clear and Extrapolated(decay.value - order, decay.error).is_negligible:
        return float(order), correction
    if decay.is_significant and decay.error < 2e-5:
        scale = _logarithmic(series).best([0, LOG])
        size = math.copysign(math.exp(scale.value), series.values[-1])
        return round(decay.value, 3), Extrapolated(size, abs(size) * math.expm1(min(10 * scale.error, 1)))
    return (math.inf, Extrapolated(0.0, 0.0)) if _beats_powers(series) else (math.nan, Extrapolated())


def _coefficient(series: Series, order: Fraction) -> Extrapolated:
    weights = series.sizes ** float(order)
    steps = sorted({1.0, 1 / 2, 1 / order.denominator})
    return Series(series.sizes, series.values * weights, series.noise * weights).best([0], steps)


def _logarithmic(series: Series) -> Series:
    """log |values|, over the last run that keeps one sign and stands clear of the noise."""
    clear = np.abs(series.values) > 100 * series.noise
    series = series.part(slice(int(np.flatnonzero(clear).max(initial=-1)) + 1))
    breaks = np.flatnonzero(~clear[: len(series)] | (np.sign(series.values) != np.sign(series.values[-1:])))
    series = series.part(slice(int(breaks.max(initial=-1)) + 1, None))
    return Series(series.sizes, np.log(np.abs(series.values)), series.noise / np.abs(series.values))


def _decay(series: Series) -> Extrapolated:
    """The power at which the values fall to zero, if they do."""
    logs = _logarithmic(series)
    slope = logs.best([LOG, 0]) if len(logs) >= FEWEST_POINTS else Extrapolated()
    return Extrapolated(-slope.value, slope.error) if slope.value < 0 else Extrapolated()


def _beats_powers(series: Series) -> bool:
    """Whether the values have dropped, into the noise or nearly, more steeply than any of the orders tried."""
    sizes = np.maximum(np.abs(series.values), series.noise)
    slopes = -np.diff(np.log(sizes)) / np.diff(np.log(series.sizes))
    last = int(np.flatnonzero(np.abs(series.values) > AGREEMENT * series.noise).max(initial=-1))
    return last >= 0 and bool(slopes[max(last - 2, 0) :].max() > _ORDERS[-1] + 2 and slopes[last - 1 : last].sum() >= 0)


def raised(name: str, power: float) -> str:
    base = f"({name})" if "/" in name else name
    simple = Fraction(power).limit_denominator(12)
    text = str(simple) if math.isclose(simple, power) else f"{power:g}"
    return base if power == 1 else f"{base}^({text})" if "/" in text or "-" in text else f"{base}^{text}"

"""What y = log(exact/formula) may do at large N, and how well each such hypothesis fits.

A hypothesis is a set of terms that do not vanish, such as 1 and log N, with a kind of corrections. It stands only if
its own term is clearly there. Where the ratio holds a sum such as log N + c, its logarithm has no short series, so the
ratio is also read as a quotient of two forms.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import gmpy2
import numpy as np

from mesolve._multiprecision import each
from mesolve.studies.extrapolation import (
    HALVES,
    LINEAR,
    LOG,
    LOGLOG,
    ONE,
    THIRDS,
    WHOLE,
    Corrections,
    Extrapolated,
    Fit,
    Monomial,
    Series,
)
from mesolve.studies.forms import ZERO, Form, best_form, logarithmic_forms

CORRECT, WRONG_PREFACTOR, WRONG_POWER = "correct", "wrong prefactor", "wrong power"
WRONG_LOGARITHM, WRONG_EXPONENT = "wrong logarithm", "wrong exponent"

INVERSE_LOG = Monomial(logs=-1)
FEWEST_POINTS = 4
_KINDS = (WHOLE, HALVES, THIRDS, Corrections(logs=1), Corrections(logs=9), Corrections(Fraction(1, 2), 9))
_GROWTHS = [Monomial(Fraction(*pair)) for pair in ((2, 1), (1, 2), (1, 3), (2, 3), (3, 2))]
# Leading terms, of which the last is the hypothesis's own, with the kinds of corrections that are tried.
_MODELS: list[tuple[str, tuple[Monomial, ...], tuple[Corrections, ...]]] = [
    (CORRECT, (), _KINDS),
    (CORRECT, (INVERSE_LOG,), _KINDS[:2]),
    (WRONG_PREFACTOR, (ONE,), _KINDS),
    (WRONG_PREFACTOR, (INVERSE_LOG, ONE), _KINDS[:2]),
    (WRONG_POWER, (ONE, LOG), _KINDS),
    (WRONG_POWER, (ONE, LOGLOG, LOG), _KINDS[:1]),
    (WRONG_POWER, (ONE, INVERSE_LOG, LOG), _KINDS[:1]),
    (WRONG_LOGARITHM, (ONE, INVERSE_LOG, LOGLOG), _KINDS[:1]),
    (WRONG_LOGARITHM, (ONE, LOGLOG), _KINDS),
    (WRONG_EXPONENT, (ONE, LOG, LINEAR), _KINDS),
    (WRONG_EXPONENT, (ONE, LOG, LINEAR, Monomial(Fraction(1), 1)), _KINDS[:1]),
    *((WRONG_EXPONENT, (ONE, LOG, term), (Corrections(Fraction(1, term.power.denominator)),)) for term in _GROWTHS),
]
# Below this misfit, the quotients are not tried.
_CONCLUSIVE = 1e-10
_QUOTIENT_TERMS, _NEWTON_STEPS = 12, 6
_ORDERS = sorted({Fraction(k, d) for d, most in ((1, 24), (2, 24), (3, 8), (4, 7)) for k in range(1, most + 1)})
# A wrong order can pass for right to a few percent, and more easily the finer its fraction.
_CLEAR_ORDER, _BETTER_ORDER = 30.0, 5.0
_UNIT = Form(ZERO, ZERO, 0, ZERO, {}, WHOLE, 0.0)


@dataclass(frozen=True)
class Hypothesis:
    """`coefficients` are those of y's leading terms. Its `first` correction is known only where it comes free."""

    verdict: str
    misfit: float
    kind: Corrections
    coefficients: dict[Monomial, Extrapolated] = field(default_factory=dict)
    stands: bool = True
    first: tuple[Monomial, Extrapolated] | None = None
    is_quotient: bool = False
    fitted_power: Fraction | None = None

    def refit(self, series: Series, more: list[Monomial]) -> dict[Monomial, Extrapolated]:
        """The coefficients, with further leading terms."""
        return _fit(series, [*self.coefficients, *more], self.kind, self.fitted_power).coefficients


def hypotheses(series: Series, exact: Series | None = None) -> list[Hypothesis]:
    """`exact` has the logarithms of the exact values, at the same sizes."""
    found, has_logs = [], series.sizes[0] > 1
    for verdict, leading, kinds in _MODELS:
        for kind in kinds if has_logs or not {LOGLOG, INVERSE_LOG}.intersection(leading) else ():
            coefficients, misfit = series.fit(leading, kind)
            own = [coefficients[term] for term in leading if term == leading[-1] or term in (LOGLOG, INVERSE_LOG)]
            first = (INVERSE_LOG, coefficients[INVERSE_LOG]) if INVERSE_LOG in leading else None
            found.append(Hypothesis(verdict, misfit, kind, coefficients, all(c.is_significant for c in own), first))
    if has_logs and min(h.misfit for h in found) > _CONCLUSIVE ** (1 + (series.noise.max() < 1e-20)):
        found += [*_quotients(series, exact), *_with_any_power(series)]
    order, _, misfit = steady_decay(series)
    if order.is_significant and abs(series.values[-1]) > 100 * series.noise[-1]:
        found.append(Hypothesis(CORRECT, misfit * float(abs(series.values[-1])), HALVES))
    return found


def _fit(series: Series, leading: Sequence[Monomial], kind: Corrections, power: Fraction | None) -> Fit:
    """With a `power`, the corrections fall in whole steps from it, and a logarithm takes up a small error in it."""
    if power is None:
        return series.fit(leading, kind)
    return series.fit([*leading, Monomial(power), Monomial(power, 1)], WHOLE, first=Monomial(power))


def _with_any_power(series: Series) -> Iterator[Hypothesis]:
    """Corrections that start at a power which is no simple fraction. Newton's method finds it."""
    for verdict, leading, _ in (model for model in _MODELS if model[2] == _KINDS):
        power = Fraction(-2, 5)
        for _ in range(_NEWTON_STEPS):
            coefficients, misfit = _fit(series, leading, HALVES, power)
            size, slope = coefficients.pop(Monomial(power)), coefficients.pop(Monomial(power, 1))
            if not size.value or not abs(step := float(slope.value / size.value)) < 0.5:
                break
            if abs(step) < max(slope.error / abs(size.value), 1e-9):
                stands = size.is_significant and (not leading or coefficients[leading[-1]].is_significant)
                if (power * 6).limit_denominator(30).denominator > 1:
                    yield Hypothesis(
                        verdict, misfit, Corrections(Fraction(1, 2), 1), coefficients, stands, fitted_power=power
                    )
                break
            if not -0.95 < (power := Fraction(float(power) + step)) < -0.15:
                break


def _quotients(series: Series, exact: Series | None) -> Iterator[Hypothesis]:
    """The ratio or its inverse, alone or times log N, may have a form; or the exact values and the formula each may."""
    for sign, logs in itertools.product((1, -1), (0, 1)):
        for form in logarithmic_forms(series.plus(logs, LOGLOG, sign), _QUOTIENT_TERMS, log_powers=(1,)):
            yield _quotient(series, *(form, replace(_UNIT, log_power=logs))[::sign])
    if exact is not None and np.abs(exact.doubles / np.log(exact.sizes)).max() < 20:
        with series.precision():
            formula = replace(exact, values=exact.values - series.values)
        forms = [best_form(part, _QUOTIENT_TERMS) for part in (exact, formula)]
        if any(form.log_power for form in forms) and all(form.action == ZERO for form in forms):
            yield _quotient(series, *forms)


def _quotient(series: Series, above: Form, below: Form) -> Hypothesis:
    def gap(a: Extrapolated, b: Extrapolated) -> Extrapolated:
        with series.precision():
            return Extrapolated(gmpy2.mpfr(a.value - b.value), max(a.error + b.error, float(series.noise.min())))

    leading = {ONE: gap(above.constant, below.constant)}
    power, logs = gap(above.power, below.power), Extrapolated(above.log_power - below.log_power, 0.0)
    verdict, own = (WRONG_PREFACTOR if not leading[ONE].is_negligible else CORRECT), leading[ONE]
    for name, term, value in ((WRONG_LOGARITHM, LOGLOG, logs), (WRONG_POWER, LOG, power)):
        if not value.is_negligible:
            verdict, own, leading[term] = name, value, value
    first = None
    for term in sorted(above.corrections.keys() | below.corrections.keys(), reverse=True):
        if not (difference := gap(*(f.corrections.get(term, ZERO) for f in (above, below)))).is_negligible:
            first = (term, difference) if difference.is_significant else None
            break
        if difference.error > 1e-3:
            break
    kind = Corrections(min(above.kind.step, below.kind.step), 1)
    stands = verdict == CORRECT or own.is_significant
    return Hypothesis(verdict, above.misfit + below.misfit, kind, leading, stands, first, is_quotient=True)


def first_term(series: Series, constant: Extrapolated | None, best: Hypothesis) -> tuple[Monomial, Extrapolated] | None:
    """The slowest term of y that vanishes, beside a `constant` if there is one. None if the values do not show it."""
    rest = series
    if constant is not None:
        rest = replace(series.plus(-constant.value, ONE), noise=series.noise + constant.error)
    if len(logs := _logarithmic(rest)) < 2:
        return None
    slopes = -np.diff(logs.doubles) / np.diff(np.log(logs.sizes))
    steepest, found = min(float(slopes[-3:].max()), float(slopes[-1]) + 2) + 0.6, []
    for order, logs_power in itertools.product((order for order in _ORDERS if order < steepest), range(3)):
        if logs_power and (order.denominator > 2 or order < steepest - 2.2 or series.sizes[0] <= 1):
            continue
        term, steps = Monomial(-order, logs_power), {Fraction(1), Fraction(1, max(order.denominator, 2))}
        leading = [*[ONE] * (constant is not None), *(Monomial(-order, k) for k in range(logs_power + 1))]
        kinds = [Corrections(step) for step in steps] + [Corrections(Fraction(1, order.denominator), 9)]
        for kind in kinds[: len(kinds) - (order.denominator > 2 or series.sizes[0] <= 1)]:
            coefficients, misfit = series.fit(leading, kind, first=term)
            if coefficients[term].strength > _CLEAR_ORDER * order.denominator ** (1 + (order.denominator > 2)):
                found.append((misfit, term, coefficients[term]))
    if not found:
        return None
    misfit, term, coefficient = min(found, key=lambda entry: entry[0])
    is_rivalled = any(other != term and its_misfit < _BETTER_ORDER * misfit for its_misfit, other, _ in found)
    decay = steady_decay(rest)
    is_irrational = decay[0].error < 1e-4 and abs(decay[0].value + term.power) > 30 * decay[0].error + 1e-6
    is_rivalled |= misfit > _BETTER_ORDER * best.misfit and misfit > 1e-3 * abs(rest.doubles[-1])
    # Where thirds fit best, a half power is a chance fit, and the other way round.
    is_rivalled |= {term.power.denominator, best.kind.step.denominator} == {2, 3} and misfit > best.misfit / 100
    return None if is_rivalled or (is_irrational and not term.logs) else (term, coefficient.widened(2))


def steady_decay(series: Series) -> tuple[Extrapolated, Extrapolated, float]:
    """For values that go like a / N^q with any q > 0: q, log |a|, and the relative misfit."""
    logs = _logarithmic(series)
    if len(logs) >= FEWEST_POINTS:
        coefficients, misfit = min((logs.fit([ONE, LOG], kind) for kind in _KINDS[:3]), key=lambda fit: fit.misfit)
        if (slope := coefficients[LOG]).value < 0:
            return Extrapolated(-slope.value, slope.error), coefficients[ONE], misfit
    return Extrapolated(), Extrapolated(), math.inf


def _logarithmic(series: Series) -> Series:
    """log |values|, over the last run that keeps one sign and stands clear of the noise."""
    values = series.doubles
    stop = int(np.flatnonzero(clear := np.abs(values) > 100 * series.noise).max(initial=-1)) + 1
    breaks = np.flatnonzero(~clear[:stop] | (np.sign(values[:stop]) != np.sign(values[:stop][-1:])))
    series = series.part(slice(int(breaks.max(initial=-1)) + 1, stop))
    with series.precision():
        return Series(series.points, each(gmpy2.log, np.abs(series.values)), series.noise / np.abs(series.doubles))

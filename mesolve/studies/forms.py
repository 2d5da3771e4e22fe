"""Find the asymptotic form of a quantity Q from its logarithm at growing sizes N:

    Q = C N^p (log N)^l exp(S N) (1 + a1 t1 + a2 t2 + ...),    each t a power of N times a power of log N.

With powers alone, log Q is linear in S, p, log C and the coefficients b of its own series, and the a follow from
k a_k = sum_j j b_j a_(k-j). With logarithms, S is 0 and p a simple fraction, and Q / N^p is linear in the rest.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import gmpy2
import numpy as np

from mesolve._multiprecision import each
from mesolve.studies.extrapolation import (
    HALVES,
    LINEAR,
    LOG,
    ONE,
    THIRDS,
    WHOLE,
    Corrections,
    Extrapolated,
    Monomial,
    Series,
    term_text,
)

ZERO = Extrapolated(0.0, 0.0)
# A less simple form must fit so many times better.
_HANDICAP = 30.0
_SAFETY = 2.0
_POWERS = sorted({Fraction(k, d) for d in (1, 2, 3) for k in range(-4 * d, 4 * d + 1)})
_WITH_LOGS = (Corrections(Fraction(1), 1), Corrections(Fraction(1, 2), 1), Corrections(Fraction(1, 3), 1))


@dataclass(frozen=True)
class Form:
    """`constant` is log C. An error of 0 marks what the form assumes. `misfit` is relative to Q."""

    action: Extrapolated
    power: Extrapolated
    log_power: int
    constant: Extrapolated
    corrections: dict[Monomial, Extrapolated]
    kind: Corrections
    misfit: float

    @property
    def is_usual(self) -> bool:
        return self.kind == WHOLE

    @property
    def rank(self) -> float:
        """The lower, the better."""
        return float(self.misfit * _HANDICAP ** ((self.kind.step != 1) + self.kind.logs))

    def text(self, name: str) -> str:
        terms = [term_text(f"a{k}", name, term.power, term.logs) for k, term in enumerate(self.corrections, 1)]
        factors = [f"C {name}^p", *[f"log({name})"] * self.log_power, *[f"exp(S {name})"] * (self.action != ZERO)]
        return f"{' '.join(factors)} (1 + {' + '.join([*terms[:4], '...'])})"


def best_form(series: Series, terms: int) -> Form:
    """With so many corrections."""
    forms = [power_form(series, kind, terms) for kind in (WHOLE, HALVES, THIRDS)]
    if not min(forms, key=lambda form: form.misfit).action.is_significant:
        flat = [power_form(series, form.kind, terms, has_barrier=False) for form in forms]
        forms = [*flat, *logarithmic_forms(series, terms), *(replace(f, misfit=_HANDICAP * f.misfit) for f in forms)]
    return min(forms, key=lambda form: form.rank)


def power_form(series: Series, kind: Corrections, terms: int, *, has_barrier: bool = True) -> Form:
    fit = series.fit([ONE, LOG, LINEAR][: 2 + has_barrier], kind, terms)
    found = {term: value.widened(_SAFETY) for term, value in fit.coefficients.items()}
    action, power, constant = found.pop(LINEAR, ZERO), found.pop(LOG), found.pop(ONE)
    return Form(action, power, 0, constant, exponentiated(series, found), kind, fit.misfit)


def exponentiated(series: Series, logarithm: dict[Monomial, Extrapolated]) -> dict[Monomial, Extrapolated]:
    """The corrections of exp(b1 t + b2 t^2 + ...). A change in b_j moves a_k by a_(k-j) times as much."""
    found = [Extrapolated(gmpy2.mpfr(1), 0.0)]
    with series.precision():
        for k in range(1, len(logarithm) + 1):
            pairs = list(zip(logarithm.values(), reversed(found), strict=False))
            value = sum(j * b.value * a.value for j, (b, a) in enumerate(pairs, 1)) / k
            error = float(sum(b.error * (abs(a.value) + a.error) for b, a in pairs))
            found.append(Extrapolated(value, error) if error < math.inf else Extrapolated())
    return dict(zip(logarithm, found[1:], strict=True))


def logarithmic_forms(series: Series, terms: int, log_powers: tuple[int, ...] = (1, 0)) -> Iterator[Form]:
    """Those whose power is near the local slope, and whose leading term and a logarithm are clearly there."""
    sizes, values = series.sizes, series.doubles
    if len(series) < 6 or sizes[0] <= 1:
        return
    slope = (values[-1] - values[-3]) / math.log(sizes[-1] / sizes[-3])
    for power, kind in itertools.product(_POWERS, _WITH_LOGS):
        is_near = -0.15 < slope - power < 0.15 + 2 / math.log(sizes[-1])
        if is_near and (power / kind.step).denominator == 1 + (kind.step == 1 and power.denominator == 2):
            yield from _logarithmic_form(series, power, kind, terms, log_powers)


def _logarithmic_form(
    series: Series, power: Fraction, kind: Corrections, terms: int, log_powers: tuple[int, ...]
) -> Iterator[Form]:
    logs = series.plus(-power, LOG)
    with series.precision():
        unit = logs.values[-1]
        values = each(gmpy2.exp, logs.values - unit)
    linear = replace(series, values=values, noise=series.noise * values.astype(np.float64))
    if not np.isfinite(linear.noise).all():
        return
    for log_power in log_powers:
        leading = [ONE, LOG][: log_power + 1]
        fit = linear.fit(leading, kind, max(terms + 1, 6))
        if not any(term.logs and value.is_significant for term, value in fit.coefficients.items()):
            continue
        if not (first := fit.coefficients[leading[-1]].widened(_SAFETY)).is_significant or first.value < 0:
            continue
        share, corrections = first.error / float(first.value), {}
        with series.precision():
            for term in sorted(fit.coefficients, reverse=True)[1 : terms + 1]:
                value, error = fit.coefficients[term].widened(_SAFETY)
                ratio = value / first.value
                corrections[Monomial(term.power, term.logs - log_power)] = Extrapolated(
                    ratio, float(error / first.value + abs(ratio) * share)
                )
            constant = Extrapolated(unit + gmpy2.log(first.value), share)
        yield Form(ZERO, Extrapolated(gmpy2.mpq(power), 0.0), log_power, constant, corrections, kind, fit.misfit)

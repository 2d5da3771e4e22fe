"""Check an extrapolated MTE against WKB theory, and if they agree, take S, p and C from the theory.

With several species the exact values stop at a low barrier, and S, p and C use up the best three of them. Once those
are known, the same values give the first corrections.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import gmpy2
import xarray as xr

from mesolve._errors import Error
from mesolve.model.scheme import Scheme
from mesolve.reference.wkb import wkb
from mesolve.studies.extrapolation import LINEAR, LOG, ONE, WHOLE, Extrapolated, Series
from mesolve.studies.forms import Form, exponentiated

# So large that only the cheapest way out counts.
_SIZES = (60_000.0, 120_000.0)
# The least errors of the theory's action and of its prefactor, both relative.
_ACTION_ERROR, _PREFACTOR_ERROR = 1e-8, 1e-5
# The exact values disagree if they are off by so many of their errors, and confirm if they pin log C down so far.
_DISAGREEMENT, _CONFIRMED = 10.0, 0.1
_SAFETY = 2.0
_LARGEST = 12


@dataclass(frozen=True)
class Theory:
    """MTE = exp(`constant`) N^`power` exp(`action` N)."""

    action: Extrapolated
    power: Fraction
    constant: Extrapolated

    def agrees(self, series: Series) -> bool | None:
        """None while the series is too short to tell."""
        rest = self._rest(series)
        offset = rest.fit([ONE], WHOLE).coefficients[ONE]
        slope = rest.fit([ONE, LINEAR], WHOLE).coefficients[LINEAR]
        pairs = ((offset, self.constant), (slope, self.action))
        if any(abs(gap.value) > _DISAGREEMENT * (gap.error + own.error) for gap, own in pairs):
            return False
        return True if offset.is_negligible and offset.error < _CONFIRMED else None

    def form(self, series: Series, terms: int) -> Form:
        """The corrections' errors include how far they move with the theory's own."""
        rest = self._rest(series)
        fit = rest.fit([], WHOLE, terms)
        moved = rest.plus(self.constant.error, ONE).plus(self.action.error, LINEAR).fit([], WHOLE, terms).coefficients
        logarithm = {
            term: Extrapolated(value, _SAFETY * error + float(abs(moved[term].value - value)))
            for term, (value, error) in fit.coefficients.items()
        }
        power = Extrapolated(gmpy2.mpq(self.power), 0.0)
        return Form(self.action, power, 0, self.constant, exponentiated(series, logarithm), WHOLE, fit.misfit)

    def _rest(self, series: Series) -> Series:
        rest = series.plus(-self.action.value, LINEAR).plus(-self.power, LOG).plus(-self.constant.value, ONE)
        # The small sizes feel the other ways out, so the largest may serve better than an even spread.
        return min(rest.thinned(), rest.part(slice(-_LARGEST, None)), key=lambda part: part.fit([], WHOLE).misfit)


def theory_of(scheme: Scheme, name: str) -> Theory | None:
    """None if WKB gives no prefactor, or if its time does not have the form."""
    results: list[xr.Dataset] = []
    try:
        for size in _SIZES:
            near = results[0] if results else None
            results.append(wkb(scheme.with_values(**{name: size}), near=near))
    except Error:
        return None
    if not all(math.isfinite(result["log10_mte"]) and "action" in result for result in results):
        return None
    actions = [float(result["action"]) / size for result, size in zip(results, _SIZES, strict=True)]
    factors = [float(result["log10_mte"] * math.log(10) - result["action"]) for result in results]
    slope = (factors[1] - factors[0]) / math.log(_SIZES[1] / _SIZES[0])
    power = Fraction(slope).limit_denominator(2)
    if abs(slope - power) > 0.01 or not math.isclose(*actions, rel_tol=1e-4):
        return None
    constants = [factor - power * math.log(size) for factor, size in zip(factors, _SIZES, strict=True)]
    action, error = actions[1], 2 * abs(actions[1] - actions[0]) + _ACTION_ERROR * actions[1]
    constant, its_error = constants[1], 2 * abs(constants[1] - constants[0]) + _PREFACTOR_ERROR
    if error > 10 * _ACTION_ERROR * action:
        # A rate such as (A - 1)/N adds a constant to the action, and that belongs to C.
        offset = (actions[0] - actions[1]) / (1 / _SIZES[0] - 1 / _SIZES[1])
        action, error = action - offset / _SIZES[1], 3 * _ACTION_ERROR * action
        constant, its_error = constant + offset, its_error + error * _SIZES[1]
    return Theory(Extrapolated(gmpy2.mpfr(action), error), power, Extrapolated(gmpy2.mpfr(constant), its_error))

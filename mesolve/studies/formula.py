"""A user's formula, evaluated with as many digits as its cancellations need, and with no limit on the exponent."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import gmpy2
from mpmath import mp
from mpmath.libmp import NoConvergence

from mesolve._errors import SchemeError
from mesolve._multiprecision import working_digits
from mesolve.model.expressions import FUNCTIONS, Call, Node, Number, check_names, mentions, number_text, to_text, walk
from mesolve.model.parser import parse_expression
from mesolve.model.precise import OPERATIONS, evaluate_precisely
from mesolve.model.scheme import Scheme, system_of

_DIGITS = (40, 100, 300, 1000, 4000)
_POLE_DIGITS = 300
# A constant with so many digits was probably rounded from a double.
_ROUNDED_DIGITS = 10
# Past this a series would take mpmath too long.
_LARGEST_ARGUMENT, _MOST_TERMS = 1e30, 200_000
_MOST_INDICES = 8


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(*arguments: Any) -> Any:
        try:
            return function(*arguments) if max(map(abs, arguments)) <= _LARGEST_ARGUMENT else mp.nan
        except (NoConvergence, NotImplementedError, OverflowError):
            return mp.nan

    return guarded


def _hypergeometric(upper: int, lower: int) -> Callable[..., Any]:
    return lambda *v: mp.hyper(v[:upper], v[upper : upper + lower], v[-1], maxterms=_MOST_TERMS, maxprec=_MOST_TERMS)


# Each with its number of arguments.
_SPECIAL: dict[str, tuple[int, Callable[..., Any]]] = {
    "besseli": (2, lambda order, x: mp.besseli(order, x, maxterms=_MOST_TERMS)),
    "besselk": (2, lambda order, x: mp.besselk(order, x, maxterms=_MOST_TERMS)),
    "uppergamma": (2, lambda a, x: mp.gammainc(a, x)),
    "lowergamma": (2, lambda a, x: mp.gammainc(a, 0, x)),
    **{name: (1, getattr(mp, name)) for name in ("loggamma", "erf", "erfc", "sinh", "cosh", "atan", "asin", "acos")},
    **{
        f"hyp{p}f{q}": (p + q + 1, _hypergeometric(p, q))
        for p in range(_MOST_INDICES + 1)
        for q in range(max(p - 1, 0), _MOST_INDICES + 1)
    },
}
_ARITIES = {**FUNCTIONS, **{name: (count, count) for name, (count, _) in _SPECIAL.items()}}
_OPERATIONS = {**OPERATIONS, **{name: _guarded(function) for name, (_, function) in _SPECIAL.items()}}
_SPELLINGS = {
    **dict.fromkeys(("gammainc", "igamma", "Gamma"), "Write gamma(a), uppergamma(a, x) or lowergamma(a, x)."),
    **dict.fromkeys(("hyper", "pFq", "pfq"), "Write pFq as in hyp1f2(a, b1, b2, x)."),
    **dict.fromkeys(("I", "iv", "bessel_i"), "Write Bessel's I as besseli(order, x)."),
}


class Formula:
    """An expression in a scheme's parameters, and in the `counts` that the caller supplies."""

    def __init__(self, text: str, scheme: Scheme, counts: Collection[str], origin: str = "the formula") -> None:
        if not isinstance(text, str):
            raise SchemeError(f"{origin} must be text, such as 'exp(N)/sqrt(N)', not {type(text).__name__}.")
        names = system_of(scheme).structure.names
        self._node = names.written_out(parse_expression(text, origin))
        calls = [part for part in walk(self._node) if isinstance(part, Call)]
        for call in calls:
            if call.function in _SPELLINGS:
                raise call.place.error(f"unknown function '{call.function}'. {_SPELLINGS[call.function]}")
        # A rate called gamma must not take the gamma function away.
        check_names(self._node, (), [*names.constants, *counts, "pi"], _ARITIES)
        self.names = {name.name for name in mentions(self._node)}
        self._definitions: dict[str, Node] = {}
        needed = self.names - set(counts)
        for name, definition in reversed(names.constants.items()):
            if name in needed:
                self._definitions = {name: definition, **self._definitions}
                needed |= {used.name for used in mentions(definition)}
        self._known: dict[tuple[Any, ...], dict[str, Any]] = {}

    def __str__(self) -> str:
        return to_text(self._node)

    def value(self, swept: Mapping[str, float], counts: Mapping[str, int], wanted: int = 20) -> Any:
        """An `mpf` good to the `wanted` digits, or NaN. `swept` replaces definitions of the scheme."""
        for digits in (digits + wanted - 20 for digits in _DIGITS):
            value = self._at_precision(digits, swept, counts)
            if value and mp.isfinite(value):
                finer = self._at_precision(digits + 20, swept, counts)
                if abs(finer - value) <= 10.0**-wanted * abs(value):
                    return finer
            # A zero or a pole may be nothing but cancellation, so it must outlast many more digits.
            elif value and digits >= _POLE_DIGITS:
                break
        return mp.nan if value else value

    def logarithm(self, swept: Mapping[str, float], counts: Mapping[str, int], digits: int) -> tuple[Any, float]:
        """log |value| to so many places, as an `mpfr`, and the value's sign. Both are NaN if it is undefined."""
        if mp.isnan(value := self.value(swept, counts, digits + 5)):
            return gmpy2.nan(), math.nan
        with mp.workdps(digits + 20), working_digits(digits + 20):
            return gmpy2.mpfr(str(mp.log(abs(value)))), float(mp.sign(value))

    @property
    def has_rounded_constants(self) -> bool:
        """Then more digits would only show that rounding."""
        numbers = (part.text.lower().partition("e")[0] for part in walk(self._node) if isinstance(part, Number))
        return any("." in text and len(text.replace(".", "").strip("0")) >= _ROUNDED_DIGITS for text in numbers)

    def _at_precision(self, digits: int, swept: Mapping[str, float], counts: Mapping[str, int]) -> Any:
        with mp.workdps(digits):
            return evaluate_precisely(self._node, {**self._parameters(swept), **counts}, _OPERATIONS)

    def _parameters(self, swept: Mapping[str, float]) -> dict[str, Any]:
        key = (mp.dps, *swept.items())
        if key not in self._known:
            if len(self._known) > 2 * len(_DIGITS):
                self._known.clear()
            values = self._known[key] = {}
            for name, definition in self._definitions.items():
                given = name in swept
                values[name] = mp.mpf(number_text(swept[name])) if given else evaluate_precisely(definition, values)
        return self._known[key]

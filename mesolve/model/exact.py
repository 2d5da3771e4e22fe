"""A scheme's expressions with every number taken as written, so that 0.1 is one tenth.

Values are fractions for as long as the operations allow. An expression that leaves them is evaluated with more and more
digits until two evaluations agree, so cancellation within it costs no accuracy.
"""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq, mpz

from mesolve._errors import SolveError
from mesolve._kernels import Ints
from mesolve._multiprecision import Numbers, each, rounded, working_digits
from mesolve.model.expressions import Name, Node, Number, mentions, number_text, to_text
from mesolve.model.limits import MAX_REACTANTS
from mesolve.model.scheme import Scheme, system_of, with_constants
from mesolve.model.system import System

_EXTRA_DIGITS = (10, 40, 200, 1000)
# A fraction may have so many bits; a power or a factorial that would need more is rounded.
_MOST_BITS = 20_000
_DOUBLE_DIGITS = 25


def _is_whole(value: Any) -> bool:
    return not isinstance(value, mpfr) and value.denominator == 1


def _divide(a: Any, b: Any) -> Any:
    return a / b if b else mpfr(a) / mpfr(0)


def _power(base: Any, exponent: Any) -> Any:
    if not (isinstance(base, mpfr) or isinstance(exponent, mpfr)) and base:
        parts, degree = (base.numerator, base.denominator), exponent.denominator
        if abs(exponent.numerator) * max(part.bit_length() for part in parts) <= _MOST_BITS:
            if degree == 1:
                return base**exponent.numerator
            if base > 0 and degree <= _MOST_BITS:
                (top, is_exact), (bottom, is_also) = (gmpy2.iroot(part, degree) for part in parts)
                if is_exact and is_also:
                    return mpq(top, bottom) ** exponent.numerator
    return mpfr(base) ** mpfr(exponent)


def _floor(value: Any) -> Any:
    if isinstance(value, mpfr):
        return mpq(gmpy2.floor(value)) if abs(value) < 1e300 else value
    return mpq(value.numerator // value.denominator)


def _gamma(value: Any) -> Any:
    is_small = _is_whole(value) and 0 < value < _MOST_BITS / 10
    return mpq(gmpy2.fac(value.numerator - 1)) if is_small else gmpy2.gamma(value)


def _binomial(n: Any, k: Any) -> Any:
    if _is_whole(n) and _is_whole(k) and n >= 0:
        k = min(k, n - k)
    if _is_whole(k) and k <= MAX_REACTANTS:
        return reduce(lambda value, j: value * (n - j) / (j + 1), range(int(k)), mpq(int(k >= 0)))
    return _gamma(n + 1) / _gamma(k + 1) / _gamma(n - k + 1) if n + 1 > k > -1 else gmpy2.nan()


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    answers = (mpq(0), mpq(1))
    return lambda *values: answers[bool(test(*values))]


_TESTS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne", "not": "not_"}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "^": _power,
    "unary -": operator.neg,
    **{symbol: _truth(getattr(operator, name)) for symbol, name in _TESTS.items()},
    "and": _truth(lambda a, b: a and b),
    "or": _truth(lambda a, b: a or b),
    "where": lambda condition, a, b: a if condition else b,
    **{function.__name__: function for function in (abs, min, max)},
    **{name: getattr(gmpy2, name) for name in ("exp", "log", "log2", "log10", "sin", "cos", "tan", "tanh")},
    "sqrt": lambda a: _power(a, mpq(1, 2)),
    "floor": _floor,
    "ceil": lambda a: -_floor(-a),
    "mod": lambda a, b: a - b * _floor(_divide(a, b)),
    "gamma": _gamma,
    "factorial": lambda a: _gamma(a + 1),
    "binomial": _binomial,
}


class ExactSystem:
    """Values are `mpq`, or `mpfr` that are right to `digits`. A value set from Python is its shortest decimal."""

    def __init__(self, system: System, digits: int) -> None:
        self.system, self.digits = system, digits
        named = system.structure.table.named(system.constants)
        self._given = {name: mpq(number_text(named[name])) for name in system.overridden}
        self._constants: dict[int, dict[str, Any]] = {}

    def constant(self, node: Node) -> Any:
        """Here a species stands for its start count."""
        return self._settled(node, {}, 1)[0]

    def at(self, node: Node, states: Ints) -> Numbers:
        """The value at each state; a single one, if the expression mentions no count."""
        species = self.system.structure.names.species
        used = {name.name for name in self.system.structure.names.varying(node)}
        return self._settled(
            node, {name: each(mpq, states[:, species[name]]) for name in used}, len(states) if used else 1
        )

    def propensities(self, r: int, states: Ints) -> Numbers:
        """Of reaction r, rounded to the working precision, at states that have its reactants."""
        system = self.system
        rates = rounded(self.at(system.structure.expressions[r], states))
        for s in np.flatnonzero(system.reactants[r] * system.structure.mass_action[r]):
            needed, counts = int(system.reactants[r, s]), states[:, s]
            rates = rates * (
                counts.astype(object) if needed == 1 else each(lambda n, k=needed: gmpy2.comb(n, k), counts)
            )
        return np.broadcast_to(rates, len(states))

    def _settled(self, node: Node, counts: Mapping[str, Numbers], size: int) -> Numbers:
        values, rows, before = np.empty(size, object), np.arange(size), None
        for extra in _EXTRA_DIGITS:
            with working_digits(self.digits + extra) as context:
                known = self._named(extra) | {name: column[rows] for name, column in counts.items()}
                values[rows] = _evaluated(node, known)
                if not (context.inexact or any(isinstance(known.get(n.name, mpfr()), mpfr) for n in mentions(node))):
                    return values
                found, is_open = values[rows], np.ones(rows.size, np.bool_)
                if before is not None:
                    is_open = np.abs(found - before) > np.abs(found) / mpz(10) ** self.digits
                    # A zero may be nothing but cancellation, so it must outlast many more digits.
                    is_open |= (found == 0) & (extra < _EXTRA_DIGITS[-1])
                    if extra == _EXTRA_DIGITS[-1]:
                        is_noise = is_open & (np.abs(found) < mpq(1, 10) ** (self.digits + extra // 2))
                        values[rows[is_noise]], is_open = mpq(0), is_open & ~is_noise
                rows, before = rows[is_open], found[is_open]
            if not rows.size:
                return values
        raise SolveError(f"'{to_text(node)[:60]}' on line {node.place.line} cannot be evaluated to so many digits.")

    def _named(self, extra: int) -> dict[str, Any]:
        if extra not in self._constants:
            values = self._constants[extra] = {}
            for name, definition in self.system.structure.names.constants.items():
                values[name] = self._given[name] if name in self._given else _evaluated(definition, values)
        return self._constants[extra]


def _evaluated(node: Node, values: Mapping[str, Any]) -> Any:
    """A number, or an array of them."""
    if isinstance(node, Number):
        return _literal(node.text)
    if isinstance(node, Name):
        return values[node.name] if node.name in values else gmpy2.const_pi()
    arguments = [_evaluated(argument, values) for argument in node.arguments]
    return np.frompyfunc(_FUNCTIONS[node.function], len(arguments), 1)(*arguments)


def _literal(text: str) -> Any:
    figures, _, exponent = text.lower().partition("e")
    whole, _, fraction = figures.partition(".")
    return mpz(whole + fraction, 10) * _power(mpq(10), mpq(int(exponent or 0) - len(fraction)))


def with_exact_constants(scheme: Scheme) -> Scheme:
    """The scheme with each constant rounded once from its exact value, so that ceil(0.07*100) is 7 and not 8."""
    system = system_of(scheme)
    exact, constants = ExactSystem(system, _DOUBLE_DIGITS), system.constants.copy()
    for node, slot in system.structure.table.slots.items():
        if not isinstance(node, Number) and np.isfinite(constants[slot]):
            constants[slot] = float(exact.constant(node))
    return with_constants(scheme, constants)

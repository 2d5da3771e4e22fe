"""Evaluate an expression with mpmath, at the working precision and with no limit on the exponent."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

from mpmath import mp

from mesolve.model.expressions import Call, Name, Node, Number

Functions = Mapping[str, Callable[..., Any]]

# Past this, one more power or exponential takes mpmath unbounded time and memory.
_LARGEST_ARGUMENT = 1e30
_GROWING = ("exp", "sin", "cos", "tan", "tanh", "factorial", "gamma", "binomial", "mod", "floor", "ceil")

OPERATIONS: Functions = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": mp.power,
    "unary -": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "not": operator.not_,
    "abs": abs,
    "min": min,
    "max": max,
    "mod": operator.mod,
    **{
        name: getattr(mp, name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil", "factorial", "gamma")
    },
    "log2": lambda a: mp.log(a, 2),
    "log10": mp.log10,
    "binomial": mp.binomial,
}


def evaluate_precisely(node: Node, values: Mapping[str, Any], functions: Functions = OPERATIONS) -> Any:
    """An `mpf`: NaN where the expression is undefined or not real, inf where it is too large even here."""
    if isinstance(node, Number):
        return mp.mpf(node.text)
    if isinstance(node, Name):
        return +mp.pi if node.name == "pi" and "pi" not in values else mp.mpf(values[node.name])
    if node.function == "where":
        condition = evaluate_precisely(node.arguments[0], values, functions)
        chosen = node.arguments[1 if condition else 2]
        return condition if mp.isnan(condition) else evaluate_precisely(chosen, values, functions)
    return _apply(node, [evaluate_precisely(a, values, functions) for a in node.arguments], functions)


def _apply(call: Call, arguments: list[Any], functions: Functions) -> Any:
    if any(map(mp.isnan, arguments)):
        return mp.nan
    if call.function == "^":
        base, exponent = arguments
        if base and abs(exponent * mp.log(abs(base))) > _LARGEST_ARGUMENT:
            return mp.inf
    elif call.function in _GROWING and max(map(abs, arguments)) > _LARGEST_ARGUMENT:
        return mp.inf
    try:
        value = mp.mpmathify(functions[call.function](*arguments))
    except (ZeroDivisionError, ValueError):
        return mp.nan
    return mp.nan if mp.im(value) else mp.re(value)

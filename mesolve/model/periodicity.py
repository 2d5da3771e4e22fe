"""Whether a scheme's rates repeat, and the scheme with their means.

No sampling could show that a rate repeats: it may change once, at a late time. So each part f of the expression must
satisfy f(t + L) = f(t) + c for a constant c, its advance. That of t is L. Sums and constant multiples pass it on, and
`floor` does if it is whole. `sin`, `cos`, `tan` and `mod` take it away if it is a multiple of their own period.
"""

import math
import numbers
from dataclasses import replace
from typing import cast

import numpy as np

from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.model.derivatives import differentiate
from mesolve.model.expressions import Call, Name, Node, mentions, number, substitute, to_text
from mesolve.model.parser import Parser
from mesolve.model.places import Place
from mesolve.model.structure import Structure
from mesolve.model.system import System
from mesolve.model.tokens import tokenise

_WAVES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
# A rate such as sin(t)^2 repeats sooner than its parts do. They may take this many periods.
_MOST_TURNS = 12
_WHOLE = 1e-12


def period_of(system: System, period: float | str) -> float:
    """A number, or an expression in the parameters."""
    value: object = period
    if isinstance(period, str):
        parser = Parser(tokenise(Place("period", 1, period)))
        node = system.structure.names.resolved(parser.expression())
        parser.expect("end")
        value = math.nan if system.structure.names.varying(node) else _constant(system, node)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 1e-100 < float(value) < 1e100:
        raise SchemeError(f"period must be a positive number, or an expression in the parameters; got {period!r:.60}.")
    return float(value)


def turns_to_repeat(system: System, period: float) -> int:
    """A number of periods after which every rate and report is shown to repeat."""
    structure = system.structure
    fixed = [structure.until, *(structure.expressions[reset.trigger] for reset in structure.resets)]
    fixed += [structure.expressions[value] for reset in structure.resets for _, value in reset.assignments]
    for node in filter(structure.mentions_time, fixed):
        raise node.place.error("with a period, only rates and reports may depend on t. Use evolve.")
    turns, used = 1, [*range(len(system.changes)), *structure.reports.values()]
    for node in filter(structure.mentions_time, (structure.expressions[k] for k in used)):
        needed = next((n for n in range(1, _MOST_TURNS + 1) if _advance(system, node, n * period) == 0), None)
        if needed is None:
            raise not_periodic(node, period)
        turns = math.lcm(turns, needed)
    return turns


def not_periodic(node: Node, period: float) -> SchemeError:
    return node.place.error(
        f"'{to_text(node)[:80]}' does not repeat with the period {period:.15g}. The time must enter through sin, cos, "
        "tan, mod or floor, and the period must match to twelve digits; it may be an expression, such as '2*pi/w'."
    )


def averaged(system: System, times: Floats, weights: Floats) -> System:
    """The system whose rates are these weighted sums over time."""
    structure = system.structure
    lines = [
        replace(line, rate=_mean(system, rate, times, weights))
        for line, rate in zip(structure.document.reactions, structure.expressions, strict=False)
    ]
    values = structure.table.named(system.constants)
    mean = System(Structure(replace(structure.document, reactions=lines)), {n: values[n] for n in system.overridden})
    mean.start = system.start
    return mean


def _mean(system: System, node: Node, times: Floats, weights: Floats) -> Node:
    structure = system.structure
    if not structure.mentions_time(node):
        return node
    if not any(name.name in system.species for name in mentions(node)):
        values = differentiate(
            system, [node], np.tile(system.start, (times.size, 1)), (), time=cast(float, times)
        ).value
        if np.isfinite(mean := float(values[0] @ weights)):
            return replace(number(mean), place=node.place)
    if isinstance(node, Call):
        timed = [structure.mentions_time(argument) for argument in node.arguments]
        is_linear = {"*": not all(timed), "/": not timed[-1], "where": not timed[0]}
        if node.function in ("+", "-", "unary -") or is_linear.get(node.function):
            return Call(node.function, tuple(_mean(system, a, times, weights) for a in node.arguments), node.place)
    terms = [
        Call("*", (number(weight), substitute(node, lambda n, t=time: number(t) if n.name == "t" else n)), node.place)  # type: ignore[misc]
        for time, weight in zip(times.tolist(), weights.tolist(), strict=True)
    ]
    while len(terms) > 1:
        pairs = (tuple(terms[k : k + 2]) for k in range(0, len(terms), 2))
        terms = [Call("+", pair, node.place) if len(pair) == 2 else pair[0] for pair in pairs]
    return terms[0]


def _advance(system: System, node: Node, shift: float) -> float:
    """NaN if it has none."""
    if not isinstance(node, Call):
        return shift if isinstance(node, Name) and node.name == system.structure.names.time else 0.0
    function, parts = node.function, [_advance(system, argument, shift) for argument in node.arguments]
    if not any(parts):
        return 0.0
    a, b = parts[0], parts[-1]
    match function:
        case "+" | "-":
            total = a + b if function == "+" else a - b
            return 0.0 if abs(total) <= _WHOLE * abs(a) else total
        case "unary -":
            return -a
        case "*":
            return a * _constant(system, node.arguments[1]) if a else b * _constant(system, node.arguments[0])
        case "/":
            return a / divisor if (divisor := _constant(system, node.arguments[1])) else math.nan
        case "floor" | "ceil":
            return round(a) if _is_whole(a) else math.nan
        case "mod":
            return 0.0 if (divisor := _constant(system, node.arguments[1])) and _is_whole(a / divisor) else math.nan
    return 0.0 if function in _WAVES and _is_whole(a / _WAVES[function]) else math.nan


def _is_whole(value: float) -> bool:
    return math.isfinite(value) and abs(value - round(value)) <= _WHOLE * abs(value)


def _constant(system: System, node: Node) -> float:
    """NaN if it varies."""
    if system.structure.names.varying(node):
        return math.nan
    return float(differentiate(system, [node], system.start, ()).value[0, 0])

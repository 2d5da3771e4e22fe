"""Write a parameter that timed events set as a function of the time: k = where(t >= 5, 3, k_start).

The events are put in the order of their times. Where that order matters, and parameters could change it, a guard
refuses any values that do.
"""

import math
from dataclasses import dataclass
from typing import Any

from mesolve.model.expressions import Call, Name, Node, mentions, number, substitute
from mesolve.model.folding import folded
from mesolve.model.sbml.formulas import ONE, ZERO, chained, piecewise
from mesolve.model.sbml.reactions import guard
from mesolve.model.sbml.statements import TIME, Source, Statement
from mesolve.model.sbml.symbols import Symbols

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


@dataclass(slots=True)
class Change:
    """An event's formulas. `values` holds what it assigns, by id."""

    element: Any
    source: Source
    trigger: Node
    delay: Node
    values: dict[str, Node]


@dataclass(frozen=True, slots=True)
class _Firing:
    """An event that fires once, at `time`, if the constant `condition` holds. `values` are written out."""

    change: Change
    time: Node
    condition: Node
    values: dict[str, Node]
    reads: set[str]


def schedule(changes: list[Change], symbols: Symbols) -> list[Statement]:
    """Define the switched parameters, and leave only counts in each change's `values`. Returns the guards."""
    firings = [firing for change in changes if (firing := _firing(change, symbols))]
    firings.sort(key=lambda firing: math.inf if math.isnan(time := symbols.estimate(firing.time)) else time)
    guards = _order_guards(firings, symbols)
    current: dict[str, Node] = {name: Name(symbols.starts[name]) for name in symbols.switched}
    steps: dict[str, list[tuple[Node, Node]]] = {name: [] for name in symbols.switched}
    for firing in firings:
        source, before = firing.change.source, {**current, TIME.name: firing.time}
        values = {name: _at(value, before) for name, value in firing.values.items()}
        firing.change.values = {name: value for name, value in values.items() if name not in symbols.switched}
        for name, value in values.items():
            if name not in symbols.switched or folded(firing.condition, {}) == 0:
                continue
            if folded(firing.condition, {}) is None:
                value = Call("where", (firing.condition, value, current[name]), source)
            if isinstance(value, Call):
                value = symbols.define(f"{name}_{len(steps[name]) + 1}", value, source)
            current[name] = value
            steps[name].append((value, Call(">=", (TIME, firing.time), source)))
    for name, pieces in steps.items():
        symbols.switch(name, piecewise(pieces[::-1], Name(symbols.starts[name]), symbols.sources[name]))
    return guards


def _at(node: Node, values: dict[str, Node]) -> Node:
    return substitute(node, lambda name: values.get(name.name, name))


def _firing(change: Change, symbols: Symbols) -> _Firing | None:
    """None for an event that neither sets a parameter, nor reads one at a time when it may be set."""
    if not symbols.switched:
        return None
    source = change.source
    trigger = symbols.written_out(change.trigger, source)
    values = {name: symbols.written_out(value, source) for name, value in change.values.items()}
    reads = {name.name for value in values.values() for name in mentions(value)} & symbols.switched
    targets = [name for name in values if name in symbols.switched]
    if not targets and not (reads and TIME in mentions(trigger)):
        return None
    what = f"assigns to the {symbols.kinds[targets[0]]} '{targets[0]}'" if targets else f"reads '{min(reads)}'"
    if any(symbols.reads_counts(values[name]) for name in targets):
        raise source.error(f"it {what}, and a value that depends on the counts would be a hidden part of the state.")
    if any(symbols.kinds[name] == "compartment" for name in targets) and values.keys() & symbols.counted:
        raise source.error("it resizes a compartment and sets a species at once. Use two events, at different times.")
    if (moment := _moment(trigger, not change.element.getTrigger().getInitialValue(), symbols, source)) is None:
        raise source.error(f"it {what}, so its trigger must turn true at one fixed time, as 'time >= 5' does.")
    time, condition = moment
    if change.delay != ZERO:
        if not change.element.getTrigger().getPersistent():
            raise source.error("it has a delay and is not persistent, so it may be cancelled. Make it persistent.")
        time = _settled(Call("+", (time, change.delay), source))
    return _Firing(change, time, condition, values, reads)


def _moment(trigger: Node, fires_at_start: bool, symbols: Symbols, source: Source) -> tuple[Node, Node] | None:
    """When a trigger turns true, and on what condition; None unless it is one span of time."""
    conditions: list[Node] = []
    openings: list[tuple[str, Node]] = []
    closings: list[tuple[str, Node]] = []
    for part in _conjuncts(trigger):
        if not symbols.varies(part):
            conditions.append(part)
        elif (bound := _bound(part, symbols)) is None:
            return None
        else:
            openings += [bound] * (bound[0] in (">", ">=", "=="))
            closings += [bound] * (bound[0] in ("<", "<=", "=="))
    if len(openings) > 1:
        return None
    relation, opening = openings[0] if openings else (">=", number(-1))
    time = _settled(Call("max", (opening, ZERO), source)) if fires_at_start else opening
    if not fires_at_start:
        conditions.append(Call(">=" if relation == ">" else ">", (opening, ZERO), source))
    for closer, closing in closings:
        conditions.append(Call("<" if closer == "<" else "<=", (time, closing), source))
        conditions += [Call("<", (opening, closing), source)] * (relation == ">")
    open_ = [part for part in conditions if not folded(part, {})]
    return time, chained([("and", part) for part in open_], source) if open_ else ONE


def _conjuncts(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function == "and":
        return [part for argument in node.arguments for part in _conjuncts(argument)]
    return [node]


def _bound(node: Node, symbols: Symbols) -> tuple[str, Node] | None:
    """The relation and the constant, for a comparison of the time with one."""
    if isinstance(node, Call) and node.function in _MIRRORED:
        left, right = node.arguments
        for side, relation, other in ((left, node.function, right), (right, _MIRRORED[node.function], left)):
            if side == TIME and not symbols.varies(other):
                return relation, other
    return None


def _settled(node: Node) -> Node:
    value = folded(node, {})
    return node if value is None or not math.isfinite(value) else number(value)


def _order_guards(firings: list[_Firing], symbols: Symbols) -> list[Statement]:
    """An event must follow the last that set what it reads or sets, and those that have read what it sets since."""
    guards: dict[Node, Statement] = {}
    writers: dict[str, _Firing] = {}
    readers: dict[str, list[_Firing]] = {}
    for firing in (firing for firing in firings if folded(firing.condition, {}) != 0):
        sets, source = firing.values.keys() & symbols.switched, firing.change.source
        for name in sorted(sets | firing.reads):
            earlier = [writers[name]] if name in writers else []
            for other in earlier + (readers.pop(name, []) if name in sets else []):
                is_alike = other.values.get(name) == firing.values.get(name) and name not in firing.reads | other.reads
                order = Call("<=" if is_alike else "<", (other.time, firing.time), source)
                if symbols.estimate(order) == 0:
                    raise source.error(
                        f"it fires at the same moment as the {other.change.source.text} on line "
                        f"{other.change.source.line}, and both use '{name}'. Merge the two."
                    )
                if folded(order, {}) is None:
                    guards[order] = guard(order, symbols, source, "the timed events must keep this order")
            if name in sets:
                writers[name] = firing
            else:
                readers.setdefault(name, []).append(firing)
    return list(guards.values())

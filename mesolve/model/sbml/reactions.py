"""Write a model's reactions as lines of a scheme, each kinetic law as a whole propensity."""

import math
from collections.abc import Collection
from decimal import Decimal
from fractions import Fraction
from typing import Any

from mesolve.model.expressions import Call, Name, Node, Number, number
from mesolve.model.folding import folded, vanishes_below
from mesolve.model.limits import MAX_REACTANTS
from mesolve.model.sbml.formulas import ONE, ZERO
from mesolve.model.sbml.laws import differences, may_be_negative
from mesolve.model.sbml.statements import Source, Statement
from mesolve.model.sbml.symbols import Symbols

Side = dict[str, Node]

_WAYS_OUT = (
    'Write it as two irreversible reactions, or set reversible="false" if it runs one way only. '
    "Given a size, its net rate is used."
)
_ONE_WAY = (
    "it is marked reversible, but its law has no backward part, so it is read as one way. "
    'If that is right, set reversible="false".'
)
_NET_RATE = (
    "its law cannot be split into a forward and a backward rate, so it runs whichever way the net rate points. "
    "The mean field is right, but the noise is too small. Write it as two irreversible reactions."
)
_FRACTIONAL = (
    "a stoichiometry is a fraction, so several firings are taken as one. The mean field is right, but the noise "
    "depends on that choice."
)
_UNREAD = (
    "reactions use it up, but no kinetic law depends on it, so they stop when it runs out. "
    "If it stands for a source, hold it constant: "
)


def reaction_statements(model: Any, symbols: Symbols, declared_reversible: Collection[str]) -> list[Statement]:
    statements, used_up = [], set()
    for name, law in symbols.laws.items():
        reaction, source = symbols.elements[name], symbols.sources[name]
        if reaction.isSetFast() and reaction.getFast():
            raise source.error('a fast reaction is always at equilibrium, so it has no propensity. Set fast="false".')
        for modifier in reaction.getListOfModifiers():
            symbols.species_named(modifier.getSpecies(), source)
        left = _side(reaction.getListOfReactants(), model, symbols, source)
        right = _side(reaction.getListOfProducts(), model, symbols, source)
        used_up |= {species for species in left if folded(_used_up(species, left, right), {}) != 0}
        scale: Node | None = symbols.size
        if symbols.size and (firings := _common_denominator([*left.values(), *right.values()])) > 1:
            left, right = ({n: _multiple(count, firings) for n, count in side.items()} for side in (left, right))
            scale, name = Call("/", (symbols.size, number(firings)), source), f"{name}, {firings} firings at once"
            symbols.warn(source, _FRACTIONAL)
        # Level 2 calls a reaction reversible unless it says otherwise; few files that are silent mean it.
        is_declared = reaction.getId() in declared_reversible
        parts = reaction.getReversible() and _split(law, left, right, symbols, source, is_declared)
        if parts:
            ways = [(left, right, parts[0], f"{name}, forward"), (right, left, parts[1], f"{name}, backward")]
        else:
            ways = [(left, right, law, name)]
        for taken, made, rate, remark in ways:
            propensity = Call("*", (scale, rate), source) if scale else rate
            statements.append(_line(taken, made, propensity, symbols, source, remark))
    for name in symbols.of_kind("species"):
        if name in used_up and name not in symbols.read_by_laws:
            way = "put $ before its name." if symbols.from_antimony else 'set boundaryCondition="true" on it.'
            symbols.warn(symbols.sources[name], _UNREAD + way)
    return statements


def _common_denominator(counts: list[Node]) -> int:
    """The fewest firings that make every fixed stoichiometry whole; 1 if no moderate number does."""
    values = [value for count in counts if (value := folded(count, {})) is not None and math.isfinite(value)]
    firings = math.lcm(*(Fraction(value).limit_denominator(MAX_REACTANTS).denominator for value in values))
    fits = firings <= MAX_REACTANTS and all(
        math.isclose(v * firings, round(v * firings), rel_tol=1e-12) for v in values
    )
    return firings if fits else 1


def _multiple(count: Node, firings: int) -> Node:
    value = folded(count, {})
    return Call("*", (number(firings), count), count.place) if value is None else number(round(value * firings))


def guard(condition: Node, symbols: Symbols, source: Source, remark: str = "a constraint") -> Statement:
    """An idle reaction whose coefficient is undefined unless the condition holds, so no change of values escapes it."""
    coefficient = Call("where", (condition, ZERO, Call("/", (ZERO, ZERO))), source)
    species = next(name for name in symbols.of_kind("species") if name in symbols.counted)
    return Statement("{} {} => 0 @ 0", (_without_exponents(coefficient), Name(species)), source, remark)


def _side(references: Any, model: Any, symbols: Symbols, source: Source) -> Side:
    side: Side = {}
    for reference in references:
        name = reference.getSpecies()
        species = symbols.elements[name]
        if species.getBoundaryCondition() or name in symbols.held:
            continue
        count = _stoichiometry(reference, symbols, source)
        if factor := species.getConversionFactor() or model.getConversionFactor():
            scale = symbols.meaning(factor, source)
            count = scale if count == ONE else Call("*", (count, scale), source)
        side[name] = _simplified(Call("+", (side[name], count), source) if name in side else count)
    return side


def _stoichiometry(reference: Any, symbols: Symbols, source: Source) -> Node:
    name = reference.getId()
    if reference.isSetStoichiometryMath() and name not in symbols.supplied:
        return symbols.read(reference.getStoichiometryMath(), source)
    if any(name in names for names in (symbols.rules, symbols.initials, symbols.supplied, symbols.mentioned)):
        return Name(name)
    # libsbml moves a rational stoichiometryMath into these two attributes.
    if not abs(value := reference.getStoichiometry() / (reference.getDenominator() or float("nan"))) < 1e300:
        raise source.error(f"the stoichiometry of '{reference.getSpecies()}' is not set.")
    return number(value)


def _simplified(node: Node) -> Node:
    value = folded(node, {})
    return number(value) if value is not None and abs(value) < 1e300 and isinstance(node, Call) else node


def _used_up(name: str, left: Side, right: Side) -> Node:
    """How many of a species one firing removes."""
    if name not in right:
        return left[name]
    return _simplified(Call("max", (Call("-", (left[name], right[name])), ZERO)))


def _split(
    law: Node, left: Side, right: Side, symbols: Symbols, source: Source, declared: bool
) -> tuple[Node, Node] | None:
    def stops_when_empty(rate: Node, consumed: Side, made: Side) -> bool:
        lost = (name for name in consumed if folded(_used_up(name, consumed, made), {}) != 0)
        return all(folded(rate, {name: 0}, positive_powers=True) == 0 for name in lost)

    written_out = symbols.written_out(law, source)
    found = [
        (symbols.formulas.charged(forward, source), symbols.formulas.charged(backward, source))
        for forward, backward in differences(written_out, symbols.reads_counts)
    ]
    sound = [
        pair for pair in found if stops_when_empty(pair[0], left, right) and stops_when_empty(pair[1], right, left)
    ]
    if len(sound) == 1:
        return sound[0]
    is_one_way = not may_be_negative(written_out, symbols.reads_counts)
    if is_one_way and declared:
        symbols.warn(source, _ONE_WAY)
    if is_one_way or not (found or declared or symbols.size):
        return None
    if symbols.size:
        symbols.warn(source, _NET_RATE)
        return Call("max", (ZERO, law), source), Call("max", (ZERO, Call("unary -", (law,), source)), source)
    reason = "it is not a difference of two rates"
    if found:
        reason = "it is a difference in several ways" if sound else "a part is not zero when its reactants are gone"
    raise source.error(f"it is reversible, but its kinetic law cannot be split in two: {reason}. {_WAYS_OUT}")


def _line(left: Side, right: Side, law: Node, symbols: Symbols, source: Source, remark: str) -> Statement:
    """A scheme's reaction waits for all its reactants, but SBML's follows the law as long as no count goes negative."""
    written_out = symbols.written_out(law, source)

    def waits_for(name: str, count: Node) -> bool:
        needed = folded(count, {})
        return needed is not None and vanishes_below(written_out, name, int(min(needed, 1e9)))

    left, right = dict(left), dict(right)
    for name in [name for name, count in left.items() if not waits_for(name, count)]:
        if name in right and all(_may_be_whole(side[name]) for side in (left, right)):
            left[name], right[name] = _used_up(name, left, right), _used_up(name, right, left)
            remark += f"; only the net change of {name}, since the law may not need it"
        if not waits_for(name, left[name]):
            remark += f"; taken as 0 where {name} would go negative"
    # One term of each species stays, even at 0, so that it is still counted.
    right = {name: count for name, count in right.items() if count != ZERO or name not in left}
    left = {name: count for name, count in left.items() if count != ZERO or name not in right}
    (consumed, reactants), (made, products) = _terms(left), _terms(right)
    return Statement(f"{consumed} => {made} @ {{}}", (*reactants, *products, law), source, remark)


def _may_be_whole(count: Node) -> bool:
    value = folded(count, {})
    return value is None or (value >= 0 and value.is_integer())


def _terms(side: Side) -> tuple[str, list[Node]]:
    templates: list[str] = []
    parts: list[Node] = []
    for name, count in side.items():
        templates.append("{}" if count == ONE else "({}) {}" if isinstance(count, Call) else "{} {}")
        parts += [Name(name)] if count == ONE else [_without_exponents(count), Name(name)]
    return " + ".join(templates) or "0", parts


def _without_exponents(node: Node) -> Node:
    """Among reactants and products, 2e-1 would read as two of the species e."""
    if isinstance(node, Call):
        return Call(node.function, tuple([_without_exponents(part) for part in node.arguments]), node.place)
    return Number(format(Decimal(node.text), "f")) if isinstance(node, Number) else node

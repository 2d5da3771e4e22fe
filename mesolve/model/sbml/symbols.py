"""What each id of a model means, as a definition in the scheme language. A species' name stands for its amount."""

import graphlib
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mesolve.model.expressions import Call, Name, Node, Number, mentions, number, substitute
from mesolve.model.folding import folded
from mesolve.model.parser import parse_expression
from mesolve.model.places import suggestion
from mesolve.model.precise import evaluate_precisely
from mesolve.model.sbml.formulas import ZERO, Formulas
from mesolve.model.sbml.screening import Screened
from mesolve.model.sbml.statements import TIME, Source, Statement, fresh, note
from mesolve.model.scheme import Remarks, Value

_QUANTITIES = ("parameter", "compartment", "species", "species reference")
_NAMED = ("parameter", "local parameter", "compartment", "species")
_LONGEST_NAME = 80


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class Symbols:
    """`counted` holds the species that reactions or events change; any other is a parameter or an abbreviation.

    `switched` holds the parameters and compartments that events set, and `held` the species that stand for nothing.
    `supplied` is what the caller overrides, by id; it needs no value in the file. With a `size`, a species' name
    stands for that many times its amount.
    """

    def __init__(
        self, model: Any, source: Source, values: Mapping[str, Value], size: float | None, screened: Screened
    ) -> None:
        self.source, self.from_antimony = source, screened.from_antimony
        self.warnings: dict[str, list[Source]] = {}
        self.mentioned: set[str] = set()
        self.elements: dict[str, Any] = {}
        self.kinds: dict[str, str] = {}
        self.sources: dict[str, Source] = {}
        for kind, element in _identified(model):
            self._declare(element.getId(), kind, element)
        self._locals = self._name_locals(model)
        self.names = {n: own for n in self.of_kind(*_NAMED) if (own := _own_name(self.elements[n]))}
        self.supplied = Remarks(names=self.names).by_id(values, self.elements)
        self.taken = set(self.elements)
        self._values: dict[str, Node] = {}
        self.size = None if size is None else self.define("size", number(size), source)
        functions = {name: self.elements[name] for name in self.of_kind("function definition")}
        self.formulas = Formulas(functions, "pi" in self.elements)
        self.rules, self.initials = self._assignments(model)
        self.laws = {name: self._law(name) for name in self.of_kind("reaction")}
        self._running = {n: self._assigned(n, self.rules[n]) for n in self.rules if n not in self.supplied} | self.laws
        self.read_by_laws = self._read_by_laws()
        self.held = {name for name in screened.empty_sets if name not in self.read_by_laws}
        self.counted, self.switched = self._changed(model)
        self._written_out = self._write_out_rules()
        self._values |= {n: value for n in self.elements if (value := self._value(n)) is not None}
        # The names that hold the value, at the start, of something that varies.
        self.starts: dict[str, str] = {}
        self._freeze_initial_values()

    def warn(self, source: Source, message: str) -> None:
        self.warnings.setdefault(message, []).append(source)

    def define(self, name: str, value: Node, source: Source) -> Name:
        """Add a parameter that the file does not have, under a name that is free."""
        name = fresh(name, self.taken)
        self.kinds[name], self.sources[name], self._values[name] = "added parameter", source, value
        return Name(name)

    def switch(self, name: str, value: Node) -> None:
        """Give one of `switched` its course in time."""
        self._values[name] = value

    def estimate(self, node: Node) -> float:
        """A constant's value, given the caller's overrides; NaN if that is not plain."""
        values: dict[str, float] = {}

        def value_of(node: Node, depth: int) -> float:
            for name in (mention.name for mention in mentions(node)):
                if name not in values and name != "pi":
                    values[name], given = math.nan, self.supplied.get(name)
                    own = self._values.get(name) if given is None else parse_expression(str(given), "the given value")
                    values[name] = value_of(own, depth + 1) if own and depth < 50 else math.nan
            return float(evaluate_precisely(node, values))

        return value_of(node, 0)

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def read(self, element: Any, source: Source) -> Node:
        return self.formulas.read(element, source, self.meaning)

    def meaning(self, name: str, source: Source) -> Node:
        """What an id stands for in a formula."""
        if self.kinds.get(name) not in (*_QUANTITIES, "reaction"):
            raise source.error(f"unknown id '{name[:80]}'. {suggestion(name, self.of_kind(*_QUANTITIES)[:1000])}")
        self.mentioned.add(name)
        scale = self._scale(name)
        return Call("/", (Name(name), scale), source) if scale else Name(name)

    def as_amount(self, name: str, value: Node) -> Node:
        """Convert a value that is assigned to an id."""
        scale = self._scale(name)
        return Call("*", (value, scale), self.sources[name]) if scale else value

    def rounded(self, name: str, amount: Node) -> Node:
        """With a size, a count is the nearest whole number."""
        if not self.size or name not in self.counted:
            return amount
        if folded(amount, {}) == 0:
            return ZERO
        return Call("floor", (Call("+", (amount, Number("0.5")), self.sources[name]),), self.sources[name])

    def varies(self, node: Node) -> bool:
        changing = (self.counted, self.switched, self._written_out)
        return any(n == TIME or any(n.name in names for names in changing) for n in mentions(node))

    def reads_counts(self, written_out: Node) -> bool:
        return any(name.name in self.counted for name in mentions(written_out))

    def written_out(self, node: Node, source: Source) -> Node:
        """With every rule that varies put in place of its name."""
        return self.formulas.charged(substitute(node, lambda n: self._written_out.get(n.name, n)), source)

    def species_named(self, name: str, source: Source) -> Any:
        if self.kinds.get(name) != "species":
            raise source.error(f"'{name[:80]}' is not a species of the model.")
        return self.elements[name]

    def definitions(self, others: Iterable[Statement]) -> list[Statement]:
        """Every parameter and species, and whatever else they or `others` mention."""
        wanted = [n for n in self.of_kind("parameter", "local parameter") if n in self._values]
        wanted += [*self.of_kind("species"), *(n for n in self.supplied if self.kinds.get(n) in _QUANTITIES)]
        wanted += [name.name for statement in others for part in statement.parts for name in mentions(part)]
        needed: set[str] = set()
        while wanted:
            if (name := wanted.pop()) in needed or name not in self.kinds:
                continue
            needed.add(name)
            wanted += [used.name for used in mentions(self._required_value(name))]
        unused = [name for name in self.of_kind("compartment", "parameter", "local parameter") if name not in needed]
        return [
            *(self._definition(name) for name in self.kinds if name in needed),
            *(note(self.sources[name], f"Nothing depends on the {self.sources[name].text}.") for name in unused),
        ]

    def _definition(self, name: str) -> Statement:
        return Statement("{} = {}", (Name(name), self._values[name]), self.sources[name], self.names.get(name, ""))

    def _required_value(self, name: str) -> Node:
        if name not in self._values:
            what = {"compartment": "size", "species": "initial amount"}.get(self.kinds[name], "finite value")
            raise self.sources[name].error(f"it has no {what}, but needs one. Set it in the file, or pass {name}=1.")
        return self._values[name]

    def _declare(self, name: str, kind: str, element: Any) -> None:
        source = self.source.of(element, kind)
        if name in self.elements:
            raise source.error(f"the id is already used on line {self.sources[name].line}.")
        self.elements[name], self.kinds[name], self.sources[name] = element, kind, source

    def _name_locals(self, model: Any) -> dict[str, dict[str, str]]:
        """A local parameter keeps its id if no other element has it, and otherwise gains its reaction's."""
        found = [(r.getId(), p) for r in model.getListOfReactions() for p in _local_parameters(r)]
        uses = Counter([*self.elements, *(parameter.getId() for _, parameter in found)])
        taken = set(uses)
        names: dict[str, dict[str, str]] = {}
        for reaction, parameter in found:
            if (local := parameter.getId()) in names.setdefault(reaction, {}):
                raise self.sources[reaction].error(f"it has two local parameters called '{local}'.")
            names[reaction][local] = local if uses[local] == 1 else fresh(f"{reaction}_{local}", taken)
            self._declare(names[reaction][local], "local parameter", parameter)
        return names

    def _assignments(self, model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        rules: dict[str, Any] = {}
        initials: dict[str, Any] = {}
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                source = self.source.of(rule, "algebraic rule")
                raise source.error("an implicit equation is not solved. Rewrite it as an assignment rule.")
            if rule.isRate():
                source = self.source.of(rule, "rate rule for", rule.getVariable())
                raise source.error("continuous change is not a jump process. Use reactions, or an assignment rule.")
        found = [(rules, rule.getVariable(), rule, "assignment rule for") for rule in model.getListOfRules()]
        found += [(initials, a.getSymbol(), a, "initial assignment to") for a in model.getListOfInitialAssignments()]
        for table, name, element, kind in found:
            source = self.source.of(element, kind, name)
            if self.kinds.get(name) not in _QUANTITIES:
                raise source.error("no species, parameter or compartment has this id.")
            if name in rules or name in initials:
                raise source.error(f"line {self.sources[name].line} already assigns to it.")
            if table is rules and self.elements[name].getConstant():
                raise source.error(f"'{name}' is declared constant. Set constant=\"false\" on it.")
            table[name], self.sources[name] = element, source
        return rules, initials

    def _read_by_laws(self) -> set[str]:
        found: set[str] = set()
        pending = list(self.laws.values())
        while pending:
            new = {name.name for name in mentions(pending.pop())} - found
            found |= new
            pending += [self._running[name] for name in new if name in self._running]
        return found

    def _changed(self, model: Any) -> tuple[set[str], set[str]]:
        """The species, and the other quantities, that reactions or events change."""
        changes = []
        for event in model.getListOfEvents():
            source = self.source.of(event, "event")
            for name in (assignment.getVariable() for assignment in event.getListOfEventAssignments()):
                if self.kinds.get(name) not in ("species", "parameter", "compartment"):
                    raise source.error(f"it assigns to '{name[:80]}', which is no species, parameter or compartment.")
                changes.append((name, source))
                self.held.discard(name)
        changes[:0] = [
            (name, self.sources[reaction.getId()])
            for reaction in model.getListOfReactions()
            for name in (reference.getSpecies() for reference in references(reaction))
            if not self.species_named(name, self.sources[reaction.getId()]).getBoundaryCondition()
            and name not in self.held
        ]
        for name, source in changes:
            if name in self.rules or self.elements[name].getConstant():
                raise source.error(
                    f"it changes '{name}', which is {'set by a rule' if name in self.rules else 'constant'}."
                )
        counted = {name for name, _ in changes if self.kinds[name] == "species"}
        return counted, {name for name, _ in changes} - counted

    def _scale(self, name: str) -> Node | None:
        """What a species' name in the scheme is divided by, to give what its id means in the file."""
        if self.kinds[name] != "species":
            return None
        if self.elements[name].getHasOnlySubstanceUnits():
            return self.size
        compartment = self._compartment(name)
        element = self.elements[compartment.name]
        # Level 2 gives a point no size. Level 3 divides by any size that there is.
        has_size = element.getLevel() > 2 and (
            element.isSetSize() or any(compartment.name in ids for ids in (self.rules, self.initials, self.supplied))
        )
        if element.getSpatialDimensionsAsDouble() == 0 and not has_size:
            return self.size
        return self._times_size(compartment)

    def _times_size(self, node: Node) -> Node:
        return Call("*", (self.size, node), node.place) if self.size else node

    def _compartment(self, species: str) -> Name:
        if self.kinds.get(name := self.elements[species].getCompartment()) != "compartment":
            raise self.sources[species].error(f"its compartment '{name}' is not defined.")
        return Name(name)

    def _law(self, reaction: str) -> Node:
        def lookup(name: str, source: Source) -> Node:
            local = self._locals.get(reaction, {}).get(name)
            return Name(local) if local else self.meaning(name, source)

        law = self.elements[reaction].getKineticLaw()
        if law is None:
            raise self.sources[reaction].error("it has no kinetic law, so its propensity is unknown.")
        return self.formulas.read(law, self.sources[reaction], lookup)

    def _assigned(self, name: str, assignment: Any) -> Node:
        return self.as_amount(name, self.read(assignment, self.sources[name]))

    def _write_out_rules(self) -> dict[str, Node]:
        uses = {n: [m.name for m in mentions(value) if m.name in self._running] for n, value in self._running.items()}
        self._written_out = {}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise self.sources[cycle[0]].error(f"circular definition: {' needs '.join(cycle[:12])}.") from None
        for name in order:
            if self.varies(self._running[name]):
                self._written_out[name] = self.written_out(self._running[name], self.sources[name])
        return self._written_out

    def _value(self, name: str) -> Node | None:
        element, kind = self.elements[name], self.kinds[name]
        if name in self._running:
            return self._running[name]
        if kind not in (*_QUANTITIES, "local parameter"):
            return None
        if name in self.supplied:
            return ZERO  # holds the line until the caller's value replaces it
        if name in self.initials:
            return self.rounded(name, self._assigned(name, self.initials[name]))
        if kind == "species":
            amount = self._initial_amount(name)
            if amount is None and self.from_antimony and name in self.counted:
                self.warn(self.sources[name], "it has no initial value, so it starts at 0. Set one in the file.")
                return ZERO
            return amount and self.rounded(name, amount)
        if kind == "species reference":
            return _finite(element.getStoichiometry())
        attribute = "Size" if kind == "compartment" else "Value"
        return _finite(getattr(element, f"get{attribute}")()) if getattr(element, f"isSet{attribute}")() else None

    def _initial_amount(self, name: str) -> Node | None:
        element, source = self.elements[name], self.sources[name]
        if element.isSetInitialAmount():
            if element.isSetInitialConcentration():
                raise source.error("it has both an initial amount and an initial concentration.")
            value = _finite(element.getInitialAmount())
            return value and self._times_size(value)
        value = _finite(element.getInitialConcentration()) if element.isSetInitialConcentration() else None
        return value and Call("*", (value, self._times_size(self._compartment(name))), source)

    def _freeze_initial_values(self) -> None:
        """In a scheme, a definition that mentions a count follows it. An initial value must not."""
        for name in (name for name in self.elements if name in self.switched):
            self._values[name] = start = self.define(f"{name}_start", self._required_value(name), self.sources[name])
            self.starts[name] = start.name

        def at_start(name: Name) -> Node:
            if not self.varies(name):
                return name
            if name != TIME and name.name not in self.starts and name.name in self._values:
                start = self.define(f"{name.name}_start", self._values[name.name], self.sources[name.name]).name
                self.starts[name.name] = start
                if name.name in self.counted:
                    self._values[name.name] = Name(start)
                pending.append(start)
            return ZERO if name == TIME else Name(self.starts.get(name.name, name.name))

        pending = [name for name in self._values if name not in self._running and name not in self.counted]
        while pending:
            name = pending.pop()
            self._values[name] = substitute(self._values[name], at_start)


def _own_name(element: Any) -> str:
    """The element's name, if that says more than its id."""
    name = " ".join("".join(c if c.isprintable() else " " for c in element.getName()).split())[:_LONGEST_NAME]
    return "" if name == element.getId() else name


def _finite(value: float) -> Node | None:
    return number(value) if math.isfinite(value) else None


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(i) for i in range(law.getNumParameters())]


def _identified(model: Any) -> Iterator[tuple[str, Any]]:
    lists = {
        "function definition": model.getListOfFunctionDefinitions(),
        "compartment": model.getListOfCompartments(),
        "parameter": model.getListOfParameters(),
        "species": model.getListOfSpecies(),
        "reaction": model.getListOfReactions(),
        "species reference": [r for reaction in model.getListOfReactions() for r in references(reaction)],
    }
    return ((kind, element) for kind, elements in lists.items() for element in elements if element.isSetId())

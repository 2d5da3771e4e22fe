"""What each id of a model means, as a definition in the scheme language. A species' name stands for its amount."""

import graphlib
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from mesolve.model.expressions import Call, Name, Node, mentions, number, substitute
from mesolve.model.places import suggestion
from mesolve.model.sbml.formulas import ZERO, Formulas
from mesolve.model.sbml.statements import TIME, Source, Statement, fresh, note

_QUANTITIES = ("parameter", "compartment", "species", "species reference")


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class Symbols:
    """`counted` holds the species that reactions or events change; any other is a parameter or an abbreviation.

    `supplied` names what the caller overrides, which therefore needs no value in the file.
    """

    def __init__(self, model: Any, source: Source, supplied: Collection[str]) -> None:
        self.source, self.supplied = source, supplied
        self.mentioned: set[str] = set()
        self.elements: dict[str, Any] = {}
        self.kinds: dict[str, str] = {}
        self.sources: dict[str, Source] = {}
        for kind, element in _identified(model):
            self._declare(element.getId(), kind, element)
        self._locals = self._name_locals(model)
        self.taken = set(self.elements)
        functions = {name: self.elements[name] for name in self.of_kind("function definition")}
        self.formulas = Formulas(functions, "pi" in self.elements)
        self.rules, self.initials = self._assignments(model)
        self.counted = self._changed_species(model)
        self.laws = {name: self._law(name) for name in self.of_kind("reaction")}
        self._running = {n: self._assigned(n, self.rules[n]) for n in self.rules if n not in supplied} | self.laws
        self._written_out = self._write_out_rules()
        self._values = {n: value for n in self.kinds if (value := self._value(n)) is not None}
        # The names that hold the value, at the start, of something that varies.
        self.starts: dict[str, str] = {}
        self._freeze_initial_values()

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def read(self, element: Any, source: Source) -> Node:
        return self.formulas.read(element, source, self.meaning)

    def meaning(self, name: str, source: Source) -> Node:
        """What an id stands for in a formula."""
        if self.kinds.get(name) not in (*_QUANTITIES, "reaction"):
            raise source.error(f"unknown id '{name[:80]}'. {suggestion(name, self.of_kind(*_QUANTITIES)[:1000])}")
        self.mentioned.add(name)
        size = self._size(name)
        return Call("/", (Name(name), size), source) if size else Name(name)

    def as_amount(self, name: str, value: Node) -> Node:
        """Convert a value that is assigned to an id."""
        size = self._size(name)
        return Call("*", (value, size), self.sources[name]) if size else value

    def varies(self, node: Node) -> bool:
        return any(n == TIME or n.name in self.counted or n.name in self._written_out for n in mentions(node))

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
            if name not in self._values:
                what = {"compartment": "size", "species": "initial amount"}.get(self.kinds[name], "finite value")
                raise self.sources[name].error(
                    f"it has no {what}, but needs one. Set it in the file, or pass {name}=1."
                )
            needed.add(name)
            wanted += [used.name for used in mentions(self._values[name])]
        unused = [name for name in self.of_kind("compartment", "parameter", "local parameter") if name not in needed]
        return [
            *(Statement("{} = {}", (Name(n), self._values[n]), self.sources[n]) for n in self.kinds if n in needed),
            *(note(self.sources[name], f"Nothing depends on the {self.sources[name].text}.") for name in unused),
        ]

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

    def _changed_species(self, model: Any) -> set[str]:
        changes = [
            (reference.getSpecies(), self.sources[reaction.getId()])
            for reaction in model.getListOfReactions()
            for reference in references(reaction)
            if not self.species_named(reference.getSpecies(), self.sources[reaction.getId()]).getBoundaryCondition()
        ]
        for event in model.getListOfEvents():
            source = self.source.of(event, "event")
            for name in (assignment.getVariable() for assignment in event.getListOfEventAssignments()):
                if self.kinds.get(name) != "species":
                    raise source.error(
                        f"it assigns to the {self.kinds.get(name, 'unknown id')} '{name}', but an event can only reset "
                        "counts. To switch a value at a set time, give it an assignment rule with a piecewise."
                    )
                changes.append((name, source))
        for name, source in changes:
            if name in self.rules or self.elements[name].getConstant():
                raise source.error(
                    f"it changes '{name}', which is {'set by a rule' if name in self.rules else 'constant'}."
                )
        return {name for name, _ in changes}

    def _size(self, name: str) -> Name | None:
        """The compartment, for a species whose id means a concentration."""
        if self.kinds[name] != "species" or self.elements[name].getHasOnlySubstanceUnits():
            return None
        compartment = self._compartment(name)
        return None if self.elements[compartment.name].getSpatialDimensionsAsDouble() == 0 else compartment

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
            return self._assigned(name, self.initials[name])
        if kind == "species" and element.isSetInitialConcentration():
            if element.isSetInitialAmount():
                raise self.sources[name].error("it has both an initial amount and an initial concentration.")
            value = _finite(element.getInitialConcentration())
            return value and Call("*", (value, self._compartment(name)), self.sources[name])
        if kind == "species reference":
            return _finite(element.getStoichiometry())
        attribute = {"species": "InitialAmount", "compartment": "Size"}.get(kind, "Value")
        return _finite(getattr(element, f"get{attribute}")()) if getattr(element, f"isSet{attribute}")() else None

    def _freeze_initial_values(self) -> None:
        """In a scheme, a definition that mentions a count follows it. An initial value must not."""

        def at_start(name: Name) -> Node:
            if not self.varies(name):
                return name
            if name != TIME and name.name not in self.starts and name.name in self._values:
                self.starts[name.name] = start = fresh(f"{name.name}_start", self.taken)
                self.kinds[start], self.sources[start] = "start value", self.sources[name.name]
                self._values[start] = self._values[name.name]
                if name.name in self.counted:
                    self._values[name.name] = Name(start)
                pending.append(start)
            return ZERO if name == TIME else Name(self.starts.get(name.name, name.name))

        pending = [name for name in self._values if name not in self._running and name not in self.counted]
        while pending:
            name = pending.pop()
            self._values[name] = substitute(self._values[name], at_start)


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

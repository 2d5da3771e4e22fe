"""Everything about a scheme that does not depend on its parameters' values, worked out once per text."""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from mesolve.model.bursts import RANDOM_LAWS
from mesolve.model.constants import ConstantTable
from mesolve.model.expressions import COMPARISONS, FUNCTIONS, PRECEDENCE, Call, Name, Node, Number, mentions, walk
from mesolve.model.limits import MAX_TOTAL_TERMS
from mesolve.model.names import Names
from mesolve.model.places import Place
from mesolve.model.program import Assembler
from mesolve.model.syntax import Document, ReactionLine, Reset, Term, parse_document


@dataclass(frozen=True, slots=True)
class Coefficient:
    """A term of a reaction. `role` is "reactant", "product", a random law or the "second argument" of the law
    just before it; `slot` holds its value.
    """

    reaction: int
    species: int
    role: str
    slot: int
    node: Node


@dataclass(frozen=True, slots=True)
class CompiledReset:
    """`trigger`, and the second item of each (species, value) pair, number expressions of the program."""

    trigger: int
    assignments: tuple[tuple[int, int], ...]
    timed: bool
    source: Reset


@lru_cache(maxsize=64)
def document_of(text: str, origin: str) -> Document:
    return parse_document(text, origin)


@lru_cache(maxsize=64)
def structure_of(text: str, origin: str) -> "Structure":
    return Structure(document_of(text, origin))


class Structure:
    """`expressions[k]` is the tree of the program's expression k, with abbreviations written out."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.text = "\n".join(document.lines)
        self.names = names = Names(document)
        self.species = tuple(names.species)
        self.expressions: list[Node] = []
        self._terms = 0
        self._slots: dict[Node, int] = {}
        self._assembler = Assembler(names.species, self._slots, names.time)
        self.coefficients: list[Coefficient] = []
        for r, line in enumerate(document.reactions):
            self._add(line.rate)
            self._add_terms(r, line)
        self.mass_action = np.array([line.mass_action for line in document.reactions])
        self.until = self.expressions[self._add(document.until or _all_zero(self.species))]
        self.resets = tuple(map(self._add_reset, document.resets))
        self.time_dependent = any(map(self.mentions_time, self.expressions))
        self.has_constant_rates = not any(map(names.varying, self.expressions[: len(document.reactions)]))
        self.until_gaps = [self._add(gap) for gap in _gaps(self.until)] if document.until else []
        self.reports = {n.name: self._add(n) for n in document.reports if n.name not in names.species}
        self.report_gaps = {
            name: [self._add(gap) for gap in _gaps(self.expressions[k], kinks=True)] for name, k in self.reports.items()
        }
        self.table = ConstantTable(names.constants, self._slots)
        self.program = self._assembler.program(np.empty(0))
        self.start_slots = np.array([self._slots[Name(name)] for name in self.species])
        named = dict.fromkeys(name.name for name in mentions(self.until)) if document.until else {}
        self.species_in_until = tuple(names.species[name] for name in named if name in names.species)

    def mentions_time(self, node: Node) -> bool:
        return any(name.name == self.names.time for name in mentions(node))

    def place_of(self, name: str) -> Place:
        definition = self.document.definitions.get(name)
        return definition.value.place if definition else self.document.species()[name].place

    def _add(self, node: Node) -> int:
        resolved = self.names.resolved(node)
        self._terms += getattr(resolved, "size", 1)
        if self._terms > MAX_TOTAL_TERMS:
            raise node.place.error(f"written out, the scheme has more than {MAX_TOTAL_TERMS:,} terms.")
        self.expressions.append(resolved)
        return self._assembler.add(resolved)

    def _add_reset(self, reset: Reset) -> CompiledReset:
        trigger = self._add(reset.trigger)
        assignments = tuple((self.names.species[a.name.name], self._add(a.value)) for a in reset.assignments)
        return CompiledReset(trigger, assignments, self.mentions_time(self.expressions[trigger]), reset)

    def _add_terms(self, r: int, line: ReactionLine) -> None:
        struck = {term.species.name: term for term in line.reactants if self._is_all(term)}
        for term in line.reactants:
            if term.species.name not in struck:
                self._add_coefficient(r, term, "reactant", term.coefficient)
            elif term is not struck[term.species.name]:
                raise term.species.place.error(f"'all {term.species.name}' already takes every one of them.")
        ordinary = (FUNCTIONS, PRECEDENCE, self.names.defined)
        for term in line.products:
            node = term.coefficient
            if not isinstance(node, Call) or any(node.function in names for names in ordinary):
                self._add_coefficient(r, term, "product", node)
                continue
            if node.function not in RANDOM_LAWS:
                laws = ", ".join(f"{law}({', '.join(arguments)})" for law, arguments in RANDOM_LAWS.items())
                raise node.place.error(f"unknown function '{node.function}'. The random coefficients are {laws}.")
            if len(node.arguments) != len(wanted := RANDOM_LAWS[node.function]):
                raise node.place.error(f"write '{node.function}({', '.join(wanted)})'.")
            if node.function == "survivors" and struck.pop(term.species.name, None) is None:
                raise node.place.error(f"'survivors' needs 'all {term.species.name}' among the reactants.")
            for role, argument in zip((node.function, "second argument"), node.arguments, strict=False):
                self._add_coefficient(r, term, role, argument)
        for term in struck.values():
            self._add_coefficient(r, term, "survivors", Number("0"))

    def _is_all(self, term: Term) -> bool:
        return term.coefficient == Name("all") and "all" not in self.names.defined

    def _add_coefficient(self, r: int, term: Term, role: str, node: Node) -> None:
        resolved = self.names.resolved(node)
        if varying := self.names.varying(resolved):
            raise node.place.error(
                f"a coefficient cannot depend on '{varying[0].name}'. Is a '+' missing between two species, "
                "or does a sum need brackets, as in '(a+b) A'?"
            )
        slot = self._slots.setdefault(resolved, len(self._slots))
        self.coefficients.append(Coefficient(r, self.names.species[term.species.name], role, slot, node))
        line = self.document.reactions[r]
        if role == "reactant" and line.mass_action and term.species in mentions(self.expressions[r]):
            from mesolve.model.advice import counted_twice

            raise counted_twice(line, term.species.name, self.expressions[r])


def _gaps(condition: Node, *, kinks: bool = False) -> list[Node]:
    """The difference between the two sides of each comparison, unless it only asks whether a count is 0.

    With `kinks`, `min` and `max` count as comparisons too.
    """
    functions = (*COMPARISONS, "min", "max") if kinks else COMPARISONS
    comparisons = (part for part in walk(condition) if isinstance(part, Call) and part.function in functions)
    return [
        Call("-", part.arguments[:2], part.place)
        for part in comparisons
        if kinks or not (isinstance(part.arguments[0], Name) and part.arguments[1] == Number("0"))
    ]


def _all_zero(species: tuple[str, ...]) -> Node:
    names: list[Node] = [Name(name) for name in species]
    while len(names) > 1:
        names = [reduce(lambda a, b: Call("+", (a, b)), names[i : i + 20]) for i in range(0, len(names), 20)]
    return Call("==", (names[0], Number("0")))

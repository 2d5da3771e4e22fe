"""Find lines that are valid but probably mean something else than their author did.

Each rule asks for several signs at once, so that it stays quiet on a model that means what it says.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from mesolve.model.expressions import Call, Name, Node, Number, mentions, to_text
from mesolve.model.places import Place
from mesolve.model.syntax import ReactionLine, Term, side_text
from mesolve.model.system import System

_Finding = tuple[Place, str]

_MOST_WARNINGS = 20
_NOTHING = ("null", "nil", "none", "nothing", "void", "emptyset", "empty_set", "varnothing", "ø")
# These are also honest names: a phage, an empty patch, oxygen, a counter of deaths.
_PHI, _SOURCES = ("φ", "phi"), ("empty", "source", "src", "o", "θ")
_START = re.compile(r"(.+?)_?(?:0|init|initial|start)|(?:init|initial|start)_?(.+)", re.IGNORECASE)


def likely_mistakes(system: System) -> tuple[str, ...]:
    """Messages, in the order of the text, each with its line and the likely spelling."""
    lint = _Lint(system)
    found = [
        *lint.names_for_nothing(),
        *lint.joined_coefficients(),
        *lint.unbracketed_sums(),
        *lint.unused_starts(),
        *lint.constant_propensities(),
    ]
    found.sort(key=lambda finding: finding[0].line)
    return tuple(place.located(message) for place, message in found[:_MOST_WARNINGS])


class _Lint:
    def __init__(self, system: System) -> None:
        self._system, self._parameters = system, system.parameters
        self._document = document = system.structure.document
        self._species, self._definitions = document.species(), document.definitions
        self._sides = [side for line in document.reactions for side in (line.reactants, line.products)]
        self._taken = Counter(term.species.name for side in self._sides[::2] for term in side)
        self._made = Counter(term.species.name for side in self._sides[1::2] for term in side)
        self._made.update(assignment.name.name for reset in document.resets for assignment in reset.assignments)
        self._mentioned = {name.name for node in document.expressions() for name in mentions(node)}

    def _is_bare(self, species: str) -> bool:
        """Whether it has no start count, and no expression reads it."""
        return species not in self._definitions and species not in self._mentioned

    def names_for_nothing(self) -> Iterator[_Finding]:
        in_company = {term.species.name for side in self._sides if len(side) > 1 for term in side}
        for name, first in self._species.items():
            word, is_cycled = name.casefold(), self._made[name] and self._taken[name]
            is_suspect = (
                word in _NOTHING
                or (word in _PHI and not (is_cycled and () in self._sides))
                or (word in _SOURCES and not self._made[name])
            )
            if is_suspect and self._is_bare(name) and name not in in_company:
                advice = f"For nothing, write '0'. If it is a species, give it a start count: '{name} = 0'."
                yield first.place, f"'{name}' is read as a species. {advice}"

    def joined_coefficients(self) -> Iterator[_Finding]:
        for name, first in self._species.items():
            for cut in range(1, min(len(name), 20)):
                factor, rest = name[:cut], name[cut:].removeprefix("_")
                is_whole = self._parameters.get(factor, 0.5).is_integer()
                if is_whole and rest in self._species and self._is_bare(name) and self._stands_for(name, factor, rest):
                    yield first.place, f"'{name}' is read as a species of its own. Did you mean '{factor} {rest}'?"

    def _stands_for(self, name: str, factor: str, species: str) -> bool:
        """In `A -> pA @ p` the p is a rate, and pA is a form of A."""
        if factor not in self._mentioned:
            return True
        lines = [line for line in self._document.reactions if any(t.species.name == name for t in line.products)]
        is_rate = any(Name(factor) in mentions(line.rate) for line in lines)
        breeds = all(any(term.species.name == species for term in line.reactants) for line in lines)
        return breeds and not is_rate and not self._taken[name] and self._parameters[factor] > 1

    def unbracketed_sums(self) -> Iterator[_Finding]:
        pairs = [pair for side in self._sides for pair in pairwise(side) if self._looks_like_a_sum(*pair)]
        counts = Counter(first.species.name for first, _ in pairs)
        for first, second in pairs:
            name = first.species.name
            if counts[name] == self._made[name] + self._taken[name]:
                meant = f"({name}+{to_text(second.coefficient)}) {second.species.name}"
                yield first.species.place, f"'{name}' is read as a species. Did you mean '{meant}'?"

    def _looks_like_a_sum(self, first: Term, second: Term) -> bool:
        """Few would write the 1 of `a + 1 A` for one A, or start a lower-case species that only piles up."""
        name = first.species.name
        if _has_coefficient(first) or not _has_coefficient(second) or name not in self._definitions:
            return False
        piles_up = not self._taken[name] and self._definitions[name].value != Number("0")
        return second.coefficient == Number("1") or (piles_up and name.islower() and not second.species.name.islower())

    def unused_starts(self) -> Iterator[_Finding]:
        used = self._used()
        found = {
            name: species
            for name, value in self._parameters.items()
            if name not in used and value > 0 and value.is_integer() and (species := self._started_by(name))
        }
        # Beside the recovered R of an epidemic, R0 is the reproduction number.
        if "R0" in found and len(self._species) > 1 and (len(found) == 1 or mentions(self._definitions["R0"].value)):
            del found["R0"]
        for name, species in found.items():
            definition, start = self._definitions[name], self._system.start[self._system.species.index(species)]
            advice = f"For a start count, write '{species} = {name}'."
            yield definition.name.place, f"nothing uses '{name}', so {species} starts at {start}. {advice}"

    def _used(self) -> set[str]:
        """The names on which the process or its reports depend."""
        pending = self._document.expressions()[len(self._definitions) :] + list(self._species.values())
        used: set[str] = set()
        while pending:
            for name in {mention.name for mention in mentions(pending.pop())} - used:
                used.add(name)
                pending += [self._definitions[name].value] if name in self._definitions else []
        return used

    def _started_by(self, name: str) -> str | None:
        """The species with no start count whose start this name suggests."""
        unset = [species for species in self._species if species not in self._definitions]
        found = _START.fullmatch(name)
        stem = (found[1] or found[2]) if found else name
        if found and len(self._species) == 1 and stem in ("n", "N", "x", "X"):
            return next(iter(unset), None)
        # A lone lower-case letter is usually a rate, as b is beside B.
        alike = [s for s in unset if s.casefold() == stem.casefold() and (found or len(name) > 1)]
        return stem if stem in unset else next(iter(alike), None)

    def constant_propensities(self) -> Iterator[_Finding]:
        """A queue is served at a constant rate, singly or in batches; a meeting of individuals hardly is."""
        system = self._system
        lines = [
            (r, line)
            for r, line in enumerate(self._document.reactions)
            if not line.mass_action
            and system.reactants[r].any()
            and not any(_rises_with(system.structure.expressions[r], term.species) for term in line.reactants)
        ]
        arriving = {term.species for line in self._document.reactions if not line.reactants for term in line.products}
        if any(system.reactants[r].sum() > 1 and not _is_queue(line, arriving) for r, line in lines):
            for _, line in lines:
                meant = f"{side_text(line.reactants)} -> {side_text(line.products)} @ {to_text(line.rate)}"
                yield (
                    line.place,
                    f"'=>' takes the whole propensity, and this one does not grow with its reactants. For mass action, "
                    f"write '{meant}'. If it is meant, multiply it by ({line.reactants[0].species.name} > 0).",
                )


def _has_coefficient(term: Term) -> bool:
    return term.coefficient.place != term.species.place


def _is_queue(line: ReactionLine, arriving: set[Name]) -> bool:
    return all(term.species in arriving for term in line.reactants) and len(line.reactants) == 1


def _rises_with(rate: Node, species: Name) -> bool:
    """Whether the rate mentions the species other than in a total that it is divided by, as in b/N."""
    if not isinstance(rate, Call):
        return rate == species
    divisor = rate.arguments[-1]
    if rate.function == "/" and isinstance(divisor, Call) and _is_total(divisor):
        return _rises_with(rate.arguments[0], species)
    return any(_rises_with(argument, species) for argument in rate.arguments)


def _is_total(node: Node) -> bool:
    if isinstance(node, Call):
        return node.function == "+" and all(map(_is_total, node.arguments))
    return isinstance(node, Name)

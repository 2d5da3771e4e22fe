"""Look up a scheme's names: which are species, parameters and abbreviations, and in what order they resolve."""

import graphlib

from mesolve.model.bursts import RANDOM_LAWS
from mesolve.model.expressions import Call, Name, Node, Number, check_names, mentions, substitute, walk
from mesolve.model.limits import MAX_SPECIES
from mesolve.model.syntax import Document

_WITH_LOG10 = ("probability", "mte", "hit_probability", "mean_time", "time_variance")
_PLAIN = ("mean_count", "variance", "error_estimate", "relaxation_time", "species", "state", "status", "time")
# Parameters become dimensions in a sweep, so they must not take these names either.
RESULT_NAMES = frozenset([*_PLAIN, *_WITH_LOG10, *(f"log10_{name}" for name in _WITH_LOG10)])
NOT_FOR_SPECIES = frozenset(
    [
        "action",
        "cut_short",
        "events",
        "hit",
        "initial_probability",
        "message",
        "passage_density",
        "passage_time",
        "run",
        "survival",
    ]
)


class Names:
    """A species' definition is its start count. Any other definition is a parameter, unless it mentions
    a species or the time: then it is an abbreviation, written out wherever it is used.
    """

    def __init__(self, document: Document) -> None:
        first_mentions = document.species()
        self.species = {name: index for index, name in enumerate(first_mentions)}
        self.defined = dict.fromkeys([*document.definitions, *self.species])
        self.time = None if "t" in self.defined else "t"
        _check_declared(document, first_mentions)
        self.abbreviations: dict[str, Node] = {}
        self.constants: dict[str, Node] = {name: Number("0") for name in self.species}
        for definition in document.definitions.values():
            self.check(definition.value)
        for name in _in_order(document):
            value = self.written_out(document.definitions[name].value)
            if name not in self.species and self.varying(value):
                self.abbreviations[name] = value
            else:
                self.constants.pop(name, None)
                self.constants[name] = substitute(value, lambda n: Number("0") if n.name == self.time else n)

    def check(self, node: Node) -> None:
        for part in walk(node):
            if isinstance(part, Call) and part.function in RANDOM_LAWS and part.function not in self.defined:
                raise part.place.error(
                    f"'{part.function}' can only be the coefficient of a product, and must be all of it. "
                    "For a sum, write two terms, as in 'A + poisson(2) A'."
                )
        check_names(node, self.defined, ("pi", "t"))

    def written_out(self, node: Node) -> Node:
        return substitute(node, lambda name: self.abbreviations.get(name.name, name))

    def resolved(self, node: Node) -> Node:
        self.check(node)
        return self.written_out(node)

    def varying(self, node: Node) -> list[Name]:
        """The mentions of species, and of the time, in an expression that is written out."""
        return [name for name in mentions(node) if name.name in self.species or name.name == self.time]


def _check_declared(document: Document, species: dict[str, Name]) -> None:
    for count, name in enumerate(species.values()):
        if count == MAX_SPECIES:
            raise name.place.error(f"a scheme may have at most {MAX_SPECIES} species.")
        for cut in range(1, min(len(name.name), 20)):
            coefficient, rest = name.name[:cut], name.name[cut:]
            glued = coefficient in document.definitions and coefficient not in species and rest in species
            if glued and name.name not in document.definitions and not _is_made(document, name):
                raise name.place.error(
                    f"'{name.name}' reads as a species that is never made. Did you mean '{coefficient} {rest}'?"
                )
    for name in [*species.values(), *(definition.name for definition in document.definitions.values())]:
        if name.name in RESULT_NAMES or (name.name in species and name.name in NOT_FOR_SPECIES):
            raise name.place.error(
                f"'{name.name}' is the name of a result variable. Choose another, such as '{name.name.title()}'."
            )


def _is_made(document: Document, species: Name) -> bool:
    return any(term.species == species for line in document.reactions for term in line.products)


def _in_order(document: Document) -> list[str]:
    definitions = document.definitions
    uses = {
        name: [used.name for used in mentions(definition.value) if used.name in definitions]
        for name, definition in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        mention = next(used for used in mentions(definitions[cycle[0]].value) if used.name == cycle[1])
        shown = cycle if len(cycle) < 12 else [*cycle[:10], "...", cycle[-1]]
        raise mention.place.error(f"circular definition: {' needs '.join(shown)}.") from None

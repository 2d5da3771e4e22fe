"""Lines of scheme text that remember which SBML element they came from, and how ids are spelled in them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mesolve.model.expressions import Call, Name, Node, substitute, to_text, walk
from mesolve.model.names import NOT_FOR_SPECIES, RESULT_NAMES
from mesolve.model.places import Place

# No id can be spelled like this, so the time stays apart from a parameter called t.
TIME = Name("<time>")
# The annotation that carries what SBML has no element for.
NAMESPACE = "urn:mesolve:scheme:1"
_OPERATORS = ("and", "or", "not")
_LONGEST_REMARK = 300


class Source(Place):
    """An SBML element, as a place. `text` describes it, as in "reaction 'decay'"."""

    def located(self, message: str) -> str:
        return f"{self.origin}, line {self.line}, {self.text}: {message}"

    def of(self, element: Any, kind: str, name: str | None = None) -> "Source":
        """Another element of the same file."""
        name = element.getId() if name is None else name
        return Source(self.origin, element.getLine(), f"{kind} '{name[:80]}'" if name else kind)


@dataclass(frozen=True, slots=True)
class Statement:
    """`template` has a pair of braces for each of `parts`. With no template, the line is only its remark."""

    template: str
    parts: tuple[Node, ...]
    source: Source
    remark: str = ""

    def text(self, spelling: Mapping[str, str]) -> str:
        code = self.template.format(*(to_text(respelled(part, spelling)) for part in self.parts))
        # A remark may quote the file, which must not be able to start a new line.
        remark = "".join(letter if letter.isprintable() else " " for letter in self.remark[:_LONGEST_REMARK])
        return f"{code}  # {remark}".strip() if remark else code


def note(source: Source, remark: str) -> Statement:
    return Statement("", (), source, remark)


def respelled(node: Node, spelling: Mapping[str, str]) -> Node:
    return substitute(node, lambda name: Name(spelling[name.name]) if name.name in spelling else name)


def fresh(name: str, taken: set[str]) -> str:
    """`name`, lengthened until it is not in `taken`, which then gains it."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def clashing_ids(statements: Iterable[Statement], ids: Collection[str], species: Collection[str]) -> dict[str, str]:
    """New names for the ids that the scheme language needs for itself. Most built-in names clash only when used."""
    used = [node for statement in statements for part in statement.parts for node in walk(part)]
    reserved = {*_OPERATORS, *RESULT_NAMES, *NOT_FOR_SPECIES.intersection(species)}
    reserved.update(node.function for node in used if isinstance(node, Call))
    if TIME in used:
        reserved.add("t")
    taken = {*ids, *reserved}
    return {name: fresh(name, taken) for name in sorted(reserved) if name in ids}

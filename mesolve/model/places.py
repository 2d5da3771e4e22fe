"""Where in a user's text something went wrong, and what they may have meant."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

from mesolve._errors import SchemeError

_SHOWN_EACH_SIDE = 60
_NAMES_LISTED = 12


@dataclass(frozen=True, slots=True)
class Place:
    """A position in `origin`. `text` is the whole line; lines and columns count from 1."""

    origin: str
    line: int
    text: str
    column: int = 1

    def at(self, column: int) -> "Place":
        return Place(self.origin, self.line, self.text, column)

    def error(self, message: str) -> SchemeError:
        return SchemeError(self.located(message))

    def located(self, message: str) -> str:
        """The message, between this position and a copy of its line."""
        first = max(0, self.column - 1 - _SHOWN_EACH_SIDE)
        shown = self.text[first : self.column + _SHOWN_EACH_SIDE]
        shown = "".join(letter if letter.isprintable() else " " for letter in shown).rstrip()
        pointer = " " * (self.column - 1 - first) + "^"
        return f"{self.origin}, line {self.line}, column {self.column}: {message}\n    {shown}\n    {pointer}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or failing that lists them."""
    names = list(dict.fromkeys(known))
    if not names:
        return ""

    def likeness(other: str) -> tuple[float, float]:
        folded = difflib.SequenceMatcher(None, name[:80].casefold(), other[:80].casefold()).ratio()
        return folded, difflib.SequenceMatcher(None, name[:80], other[:80]).ratio()

    nearest = max(names, key=likeness)
    if likeness(nearest)[0] >= 0.5:
        return f"Did you mean '{nearest}'?"
    return f"Known names: {', '.join(names[:_NAMES_LISTED])}{', ...' if len(names) > _NAMES_LISTED else '.'}"

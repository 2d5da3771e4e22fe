"""Split a line into tokens, reading typographic signs as their plain spellings."""

import re
import unicodedata
from dataclasses import dataclass

from mesolve.model.limits import MAX_TERMS
from mesolve.model.places import Place

_SPELLINGS = {
    "->": "→ ⟶ ➔ ➝ ➞ ⇾ --> −> –>",
    "=>": "⇒ ⟹",
    "<->": "⇌ ⇋ ⇄ ⇆ ↔ ⟷ <-->",
    "-": "− – — ‐ ‑ ‒",
    "*": "× · ⋅ ∗ ∙",
    "/": "÷ ∕ ⁄",
    "^": "** ˆ",
    "<=": "≤ ⩽",
    ">=": "≥ ⩾",
    "!=": "≠",
    "∅": "Ø ⌀",
}
_PLAIN = {sign: plain for plain, signs in _SPELLINGS.items() for sign in signs.split()}
_SIGNS = [*_PLAIN, *_SPELLINGS, "<=>", "==", *"+<>=(),@:"]
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_KEYWORDS = ("and", "or", "not")
ARROWS = ("->", "=>", "<->", "<=>")

_DIGITS = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_TOKEN = re.compile(
    "|".join(
        [
            r"(?P<space>[\s\u200b-\u200f\u2060\ufeff]+)",
            rf"(?P<number>{_DIGITS}(?:[eE][-+−–]?[0-9]+)?)",
            rf"(?P<power>⁻?[{_SUPERSCRIPTS}]+)",
            "(?P<sign>" + "|".join(map(re.escape, sorted(_SIGNS, key=len, reverse=True))) + ")",
            rf"(?P<name>[^\W\d{_SUPERSCRIPTS}ˆ][^\W{_SUPERSCRIPTS}ˆ]*)",
        ]
    )
)
# Among reactants and products, 2E1 is two of E1 and 2E+1 S is not twenty of S.
_COEFFICIENT = re.compile(rf"{_DIGITS}(?:[eE][0-9]+(?=\s+[^\W\d]))?")
_ARROW = re.compile("|".join(re.escape(sign) for sign in _SIGNS if _PLAIN.get(sign, sign) in ARROWS))


@dataclass(frozen=True, slots=True)
class Token:
    """`kind` is "number", "name", "end", or the sign or keyword itself."""

    kind: str
    text: str
    place: Place

    def __str__(self) -> str:
        return "the end of the line" if self.kind == "end" else f"'{self.text[:40]}'"


def plain_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the letter mu."""
    return unicodedata.normalize("NFKC", name)


def tokenise(line: Place) -> list[Token]:
    """The tokens from the line's column up to any comment, closed by an "end" token."""
    text = line.text.partition("#")[0]
    sides_end = len(text.partition("@")[0]) if "@" in text and _ARROW.search(text) else 0
    tokens: list[Token] = []
    position, brackets = line.column - 1, 0
    while position < len(text):
        place = line.at(position + 1)
        if len(tokens) > MAX_TERMS:
            raise place.error(f"a line may hold at most {MAX_TERMS:,} terms and signs.")
        if position < sides_end and not brackets and (match := _COEFFICIENT.match(text, position)):
            tokens.append(Token("number", match[0], place))
        elif match := _TOKEN.match(text, position):
            tokens += _read(match, place)
        else:
            letter = text[position]
            raise place.error(f"unexpected character {letter!r} (U+{ord(letter):04X}).")
        position = match.end()
        brackets += (match[0] == "(") - (match[0] == ")")
    return [*tokens, Token("end", "", line.at(len(text.rstrip()) + 1))]


def _read(match: re.Match[str], place: Place) -> list[Token]:
    text = match[0]
    match match.lastgroup:
        case "number":
            return [Token("number", text.replace("−", "-").replace("–", "-"), place)]
        case "power":
            minus = [Token("-", "-", place)] if text[0] == "⁻" else []
            return [Token("^", "^", place), *minus, Token("number", plain_name(text.lstrip("⁻")), place)]
        case "sign":
            return [Token(_PLAIN.get(text, text), text, place)]
        case "name":
            return [Token(text if text in _KEYWORDS else "name", plain_name(text), place)]
    return []

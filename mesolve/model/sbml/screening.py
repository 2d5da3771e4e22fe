"""Check a file's XML before libsbml sees it.

libsbml expands entities, recurses on the C stack, and reads "2.5" as the integer 2. Expat, driven from here,
stops at the first sign of any of those. Notes, annotations and optional packages hold no mathematics, and libsbml
takes minutes over deep ones, so they are cut out. Attributes that Level 3 requires, and that files omit all the same,
are filled in with Level 2's defaults.
"""

import re
from dataclasses import dataclass, field
from xml.parsers import expat

from mesolve._errors import SchemeError
from mesolve.model.sbml.statements import NAMESPACE, Source

MAX_NESTING = 1_000
MAX_CHAIN = 5_000  # libsbml stores a sum of n terms as a tree n deep
MAX_ATTRIBUTES = 200
MAX_ELEMENTS = 200_000  # not counting those that are cut out

_ASIDES = ("notes", "annotation", "annotation-xml", "message")
_DISTRIBUTION = "http://sbml.org/annotations/distribution"

_DRAWING = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(layout|render)/version\d")
_EMPTY_SET = re.compile(r"SBO(:|_|%3A)0000291$")
# 'constant' only restricts what may change a value, so false is always safe.
_DEFAULTS = {
    "compartment": {"constant": "false"},
    "species": {"hasOnlySubstanceUnits": "false", "boundaryCondition": "false", "constant": "false"},
    "parameter": {"constant": "false"},
    "reaction": {"reversible": "true", "fast": "false"},
    "speciesReference": {"stoichiometry": "1", "constant": "false"},
    "event": {"useValuesFromTriggerTime": "true"},
    "trigger": {"initialValue": "true", "persistent": "true"},
    "unit": {"exponent": "1", "scale": "0", "multiplier": "1"},
}

_TAG_NAME = re.compile(rb"<[^\s/>]+")
_ATTRIBUTE = re.compile(rb"""\s+([^\s=]+)\s*=\s*("[^"]*"|'[^']*')""")
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_WHOLE = r"[-+]?[0-9]{1,10}"
_REAL = r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|INF|NaN)"
_TINY = re.compile(r"[-+]?([0-9]+(?:\.[0-9]*)?|\.[0-9]+)[eE]-[0-9]+")
_NUMBERS = {
    "integer": _WHOLE,
    "real": _REAL,
    "e-notation": rf"{_REAL}\s*<sep/>\s*[-+]?[0-9]{{1,4}}",
    "rational": rf"{_WHOLE}\s*<sep/>\s*{_WHOLE}",
}


@dataclass(slots=True)
class Screened:
    """The text to give libsbml, and the few facts about it that libsbml does not keep."""

    text: str = ""
    from_antimony: bool = False
    packages: list[str] = field(default_factory=list)
    declared_reversible: set[str] = field(default_factory=set)
    empty_sets: set[str] = field(default_factory=set)
    filled_in: set[str] = field(default_factory=set)
    annotations: list[tuple[str, dict[str, str], int]] = field(default_factory=list)


@dataclass(slots=True)
class _Open:
    tag: str
    attributes: dict[str, str]
    start: int
    is_aside: bool
    children: int = 0
    height: int = 0
    text: list[str] = field(default_factory=list)


def screen(text: str, origin: str) -> Screened:
    """`text` is already decoded, so its declaration is replaced. Line numbers stay as they are."""
    declaration = match[0] if (match := _DECLARATION.match(text)) else ""
    text = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * declaration.count("\n") + text[len(declaration) :]
    return _Screen(text, origin).run()


class _Screen:
    def __init__(self, text: str, origin: str) -> None:
        self._found, self._origin = Screened(), origin
        self._bytes = text.encode(errors="surrogatepass")
        self._kept: list[bytes] = []
        self._kept_until = self._elements = 0
        self._optional: set[str] = set()
        self._level = ("", "")
        self._open: list[_Open] = []
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters

    def run(self) -> Screened:
        try:
            self._parser.Parse(self._bytes, True)
        except expat.ExpatError as error:
            raise self._error(f"not well formed: {expat.ErrorString(error.code)}. Is the file complete?") from None
        self._found.text = b"".join([*self._kept, self._bytes[self._kept_until :]]).decode()
        return self._found

    def _error(self, message: str) -> SchemeError:
        named = (f"{item.tag} '{item.attributes['id'][:80]}'" for item in self._open[::-1] if "id" in item.attributes)
        return Source(self._origin, self._parser.CurrentLineNumber, next(named, "XML")).error(message)

    def _doctype(self, *_: object) -> None:
        raise self._error("a DOCTYPE is refused, since it can define or load entities. SBML needs none: remove it.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if len(self._open) == MAX_NESTING:
            raise self._error(f"elements are nested more than {MAX_NESTING:,} deep.")
        if len(attributes) > MAX_ATTRIBUTES:
            raise self._error(f"an element has more than {MAX_ATTRIBUTES} attributes.")
        if not self._open:
            self._root(tag, attributes)
        elif self._open[-1].tag == "cn":
            self._open[-1].text.append(f"<{tag}/>")
        is_aside = tag in _ASIDES or namespace in self._optional or (bool(self._open) and self._open[-1].is_aside)
        self._open.append(_Open(tag, attributes, self._parser.CurrentByteIndex, is_aside))
        if namespace == NAMESPACE:
            self._found.annotations.append((tag, attributes, self._parser.CurrentLineNumber))
        elif namespace == _DISTRIBUTION:
            raise self._error("its annotation makes it a random draw, which a formula cannot hold.")
        if not is_aside:
            self._core_element(tag, attributes)
        if any(
            _EMPTY_SET.search(value) for name, value in attributes.items() if name.endswith(("sboTerm", "resource"))
        ):
            self._note_empty_set()

    def _note_empty_set(self) -> None:
        owner = next(item for item in self._open[::-1] if not item.is_aside)
        if owner.tag == "species":
            self._found.empty_sets.add(owner.attributes.get("id", ""))

    def _core_element(self, tag: str, attributes: dict[str, str]) -> None:
        self._elements += 1
        if self._elements > MAX_ELEMENTS:
            raise self._error(f"the model has more than {MAX_ELEMENTS:,} elements.")
        if tag == "reaction" and "reversible" in attributes:
            self._found.declared_reversible.add(attributes.get("id", ""))
        if tag in ("parameter", "localParameter"):
            self._check_underflow(attributes.get("value", ""))
        if self._level[0] == "3" and tag in _DEFAULTS:
            self._fill_in(tag, attributes)

    def _fill_in(self, tag: str, attributes: dict[str, str]) -> None:
        missing = {name: value for name, value in _DEFAULTS[tag].items() if name not in attributes}
        if self._level != ("3", "1"):
            missing.pop("fast", None)
        self._found.filled_in.update(f'{name}="{value}"' for name, value in missing.items() if name != "constant")
        end = self._end_of_tag_name()
        self._replace(end, end, "".join(f' {name}="{value}"' for name, value in missing.items()).encode())

    def _end_of_tag_name(self) -> int:
        found = _TAG_NAME.match(self._bytes, self._parser.CurrentByteIndex)
        assert found
        return found.end()

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise self._error(f"this is not SBML: its outermost element is <{tag[:80]}>, not <sbml>.")
        for name, value in attributes.items():
            if name.endswith(" required"):
                uri = name.removesuffix(" required")
                package = match[1] if (match := re.search(r"/(\w+)/version\d+$", uri[-200:])) else uri[:200]
                if value.strip() not in ("false", "0"):
                    hint = "Flatten the model first." if package == "comp" else "Only core SBML is read."
                    raise self._error(f"the model requires the SBML package '{package}'. {hint}")
                self._found.packages.append(package)
                self._optional.add(uri)
        self._level = (attributes.get("level", "").strip(), attributes.get("version", "").strip())
        self._disown_packages()

    def _disown_packages(self) -> None:
        """Editors leave a layout's namespace on files of any level, and libsbml objects to one that it knows."""
        position = self._end_of_tag_name()
        while found := _ATTRIBUTE.match(self._bytes, position):
            name, value, position = found[1], found[2][1:-1].decode(), found.end()
            if name.endswith(b":required"):
                self._cut(*found.span())
            elif name.startswith(b"xmlns:") and (value in self._optional or _DRAWING.fullmatch(value)):
                self._optional.add(value)
                self._replace(*found.span(2), b'"urn:unread:' + name[6:] + b'"')

    def _characters(self, text: str) -> None:
        if self._open[-1].tag == "cn":
            self._open[-1].text.append(text)
        elif self._open[-1].tag == "class" and text.strip() == "DEGRADED":  # CellDesigner's empty set
            self._note_empty_set()

    def _end(self, _: str) -> None:
        closed = self._open.pop()
        if closed.is_aside:
            if (closed.children or closed.tag not in _ASIDES) and self._open and not self._open[-1].is_aside:
                self._cut(closed.start, self._end_of(closed))
            elif self._open:
                self._open[-1].children += 1
            return
        height = closed.height + (closed.children if closed.tag in ("apply", "piecewise") else 1)
        if height > MAX_CHAIN:
            raise self._error(f"a formula chains more than {MAX_CHAIN:,} terms.")
        if closed.tag == "cn":
            self._check_number("".join(closed.text).strip(), closed.attributes)
        if self._open:
            self._open[-1].children += 1
            self._open[-1].height = max(self._open[-1].height, height)

    def _end_of(self, element: _Open) -> int:
        """Expat stands at an end tag's start, but just past an element that closes itself."""
        here = self._parser.CurrentByteIndex
        closes_itself = not element.children and self._bytes[here - 2 : here] == b"/>"
        return here if closes_itself else self._bytes.index(b">", here) + 1

    def _cut(self, start: int, end: int) -> None:
        self._replace(start, end, b"\n" * len(self._bytes[start:end].splitlines()[1:]))

    def _replace(self, start: int, end: int, new: bytes) -> None:
        self._kept += [self._bytes[self._kept_until : start], new]
        self._kept_until = end

    def _check_number(self, text: str, attributes: dict[str, str]) -> None:
        kind = attributes.get("type", "real")
        if attributes.get("base", "10") != "10" or not re.fullmatch(_NUMBERS.get(kind, _REAL), text):
            raise self._error(f"'{text[:40]}' cannot be read as a decimal number of type '{kind[:40]}'.")
        if kind == "real":
            self._check_underflow(text)

    def _check_underflow(self, text: str) -> None:
        """libsbml reads too small a number as 0."""
        if (match := _TINY.fullmatch(text.strip())) and match[1].strip("0.") and float(text) == 0:
            raise self._error(f"{text[:40]} is outside the range of numbers, 1e-307 to 1e308.")

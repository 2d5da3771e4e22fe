"""The public `Scheme`: a text, and values that override its definitions."""

import math
import numbers
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NoReturn

from mesolve._errors import SchemeError
from mesolve.model.expressions import check_names, mentions, number_text, to_text
from mesolve.model.parser import Parser
from mesolve.model.places import Place, suggestion
from mesolve.model.structure import document_of, structure_of
from mesolve.model.syntax import Document, parse_condition
from mesolve.model.system import System
from mesolve.model.tokens import plain_name, tokenise

Value = float | str


class Scheme:
    """A reaction scheme, from `mesolve.load` or `mesolve.parse`. Immutable, picklable, and prints as its text."""

    __slots__ = ("_overrides", "_system")
    _overrides: dict[str, float]
    _system: System

    def __init__(self) -> None:
        raise TypeError("make a Scheme with mesolve.load(name_or_path) or mesolve.parse(text)")

    @property
    def species(self) -> tuple[str, ...]:
        """The species, in order of first mention."""
        return self._system.species

    @property
    def parameters(self) -> Mapping[str, float]:
        """Every parameter's value."""
        return MappingProxyType(self._system.parameters)

    @property
    def start(self) -> Mapping[str, int]:
        """Every species' start count."""
        return MappingProxyType(dict(zip(self.species, self._system.start.tolist(), strict=True)))

    def with_values(self, /, **values: Value) -> "Scheme":
        """A scheme with these definitions replaced, by numbers or by expressions. What depends on them follows."""
        structure = self._system.structure
        origin = structure.document.origin
        if all(name in structure.names.constants and not isinstance(v, str) for name, v in values.items()):
            numeric = {name: _finite(name, value) for name, value in values.items()}
            return _build(structure.text, origin, self._overrides | numeric)
        return from_text(str(self), origin, values)

    def __str__(self) -> str:
        values = {name: number_text(value) for name, value in self._overrides.items()}
        return self._system.structure.document.rewritten(values)

    def __repr__(self) -> str:
        return str(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __reduce__(self) -> tuple[Any, ...]:
        structure = self._system.structure
        return _build, (structure.text, structure.document.origin, self._overrides)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Scheme is immutable; use with_values()")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Scheme is immutable; use with_values()")


def parse(text: str, /, **values: Value) -> Scheme:
    """Read a scheme from its text. `values` replace its definitions, or supply missing ones.

    `->` takes a mass-action constant and `=>` the whole propensity, so these are the same reaction:

        2 A -> 0 @ k
        2 A => 0 @ k*A*(A-1)/2
    """
    if not isinstance(text, str):
        raise SchemeError(f"parse takes a scheme's text, not {type(text).__name__}. For a file, use load.")
    if "@" not in text and "\n" not in text and text.endswith((".scheme", ".xml", ".sbml")):
        raise SchemeError(f"parse takes a scheme's text, and '{text[-80:]}' looks like a file. Use load.")
    return from_text(text, "scheme", values)


def from_text(text: str, origin: str, values: Mapping[str, Value]) -> Scheme:
    if values:
        document = document_of(text, origin)
        known = _known_names(document)
        text = document.rewritten({plain_name(n): _value_text(n, v, known) for n, v in values.items()})
    return _build(text, origin, {})


def system_of(scheme: Scheme) -> System:
    """The numbers behind a scheme. Every public function starts here, so this checks the argument."""
    if not isinstance(scheme, Scheme):
        raise SchemeError(
            f"expected a scheme, not {type(scheme).__name__}. Make one with mesolve.load or mesolve.parse."
        )
    return scheme._system


def with_until(scheme: Scheme, until: str | None) -> Scheme:
    """The scheme with its `until` line replaced; the same scheme for None."""
    structure = system_of(scheme).structure
    if until is None:
        return scheme
    if not isinstance(until, str):
        raise SchemeError(f"until must be text, such as 'A == 0', not {type(until).__name__}.")
    condition = parse_condition(Parser(tokenise(Place("until", 1, until))))
    structure.names.check(condition)
    return _build(structure.document.rewritten({}, to_text(condition)), structure.document.origin, scheme._overrides)


def _build(text: str, origin: str, overrides: dict[str, float]) -> Scheme:
    scheme = object.__new__(Scheme)
    object.__setattr__(scheme, "_overrides", overrides)
    object.__setattr__(scheme, "_system", System(structure_of(text, origin), overrides))
    return scheme


def _known_names(document: Document) -> list[str]:
    used = [name.name for node in document.expressions() for name in mentions(node)]
    return list(dict.fromkeys([*document.definitions, *document.species(), *used]))


def _value_text(name: str, value: Value, known: list[str]) -> str:
    text = value if isinstance(value, str) else number_text(_finite(name, value))
    place = Place("the given value", 1, f"{name}={text}")
    if plain_name(name) not in known:
        raise place.error(f"unknown parameter '{name}'. {suggestion(name, known)}")
    parser = Parser(tokenise(place.at(len(name) + 2)))
    node = parser.expression()
    parser.expect("end")
    check_names(node, [n for n in known if n not in ("pi", "t")], ("pi", "t"))
    return to_text(node)


def _finite(name: str, value: object) -> float:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise SchemeError(f"{name} must be a number or an expression's text, not {type(value).__name__}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise SchemeError(f"{name} must be a finite number below 1e308, not {number}.")
    return number

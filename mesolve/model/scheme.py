"""The public `Scheme`: a text, and values that override its definitions."""

import math
import numbers
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NoReturn

from mesolve._errors import SchemeError, SchemeWarning
from mesolve._kernels import Floats
from mesolve.model.expressions import Name, check_names, mentions, number_text, substitute, to_text
from mesolve.model.lint import likely_mistakes
from mesolve.model.parser import Parser
from mesolve.model.places import Place, suggestion
from mesolve.model.structure import document_of, structure_of
from mesolve.model.syntax import Document, parse_condition
from mesolve.model.system import System
from mesolve.model.tokens import plain_name, tokenise

Value = float | str


@dataclass(frozen=True, slots=True)
class Remarks:
    """What reading a model found beside its text: warnings, and the name that an SBML file gives each id."""

    warnings: tuple[str, ...] = ()
    names: Mapping[str, str] = field(default_factory=dict)

    def id_of(self, name: str, ids: Collection[str]) -> str:
        """The id that goes by this name. An id, or an unknown name, stands for itself."""
        found = [] if name in ids else [id_ for id_, own in self.names.items() if plain_name(own) == plain_name(name)]
        if len(found) > 1:
            raise SchemeError(f"'{name}' is the name of {' and '.join(found[:5])}. Use one of these ids.")
        return found[0] if found else name

    def by_id(self, values: Mapping[str, Value], ids: Collection[str]) -> dict[str, Value]:
        given: dict[str, str] = {}
        for name in values:
            if (other := given.setdefault(self.id_of(name, ids), name)) != name:
                raise SchemeError(f"'{other}' and '{name}' are the same thing. Give it one value.")
        return {id_: values[name] for id_, name in given.items()}


class Scheme:
    """A reaction scheme, from `mesolve.load` or `mesolve.parse`. Immutable, picklable, and prints as its text."""

    __slots__ = ("_overrides", "_remarks", "_system")
    _overrides: dict[str, float]
    _remarks: Remarks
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
        values = self._remarks.by_id(values, structure.names.defined)
        if all(name in structure.names.constants and not isinstance(v, str) for name, v in values.items()):
            numeric = {name: _finite(name, value) for name, value in values.items()}
            return _build(structure.text, origin, self._overrides | numeric, self._remarks)
        return from_text(str(self), origin, values, self._remarks)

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
        return _build, (structure.text, structure.document.origin, self._overrides, self._remarks)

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
    if "@" not in text and "\n" not in text and text.endswith((".scheme", ".xml", ".sbml", ".ant")):
        raise SchemeError(f"parse takes a scheme's text, and '{text[-80:]}' looks like a file. Use load.")
    return announced(from_text(text, "scheme", values))


def from_text(text: str, origin: str, values: Mapping[str, Value], remarks: Remarks | None = None) -> Scheme:
    """With no `remarks`, the text is a person's and new, so it is searched for likely mistakes."""
    if values:
        document = document_of(text, origin)
        known = _known_names(document)
        text = document.rewritten({plain_name(n): _value_text(n, v, known) for n, v in values.items()})
    return _build(text, origin, {}, remarks)


def announced(scheme: Scheme) -> Scheme:
    """Issue the scheme's warnings, on behalf of the public function that calls this."""
    for message in scheme._remarks.warnings:
        warnings.warn(message, SchemeWarning, stacklevel=3)
    return scheme


def remarks_of(scheme: Scheme) -> Remarks:
    return scheme._remarks


def with_remarks(scheme: Scheme, remarks: Remarks) -> Scheme:
    structure = scheme._system.structure
    return _build(structure.text, structure.document.origin, scheme._overrides, remarks)


def with_constants(scheme: Scheme, constants: Floats) -> Scheme:
    """The same text, with these values for the structure's table of constants."""
    other = with_remarks(scheme, scheme._remarks)
    object.__setattr__(other, "_system", System(scheme._system.structure, scheme._overrides, constants))
    return other


def system_of(scheme: Scheme) -> System:
    """The numbers behind a scheme. Every public function starts here, so this checks the argument."""
    if not isinstance(scheme, Scheme):
        raise SchemeError(
            f"expected a scheme, not {type(scheme).__name__}. Make one with mesolve.load or mesolve.parse."
        )
    return scheme._system


def with_until(scheme: Scheme, until: str | None, called: str = "until") -> Scheme:
    """The scheme with its `until` line replaced; the same scheme for None. Errors name the option as `called`."""
    structure = system_of(scheme).structure
    if until is None:
        return scheme
    if not isinstance(until, str):
        raise SchemeError(f"{called} must be text, such as 'A == 0', not {type(until).__name__}.")
    condition = parse_condition(Parser(tokenise(Place(called, 1, until))))
    condition = substitute(condition, lambda n: Name(scheme._remarks.id_of(n.name, structure.names.defined), n.place))
    structure.names.check(condition)
    text = structure.document.rewritten({}, to_text(condition))
    return _build(text, structure.document.origin, scheme._overrides, scheme._remarks)


def _build(text: str, origin: str, overrides: dict[str, float], remarks: Remarks | None = None) -> Scheme:
    scheme, system = object.__new__(Scheme), System(structure_of(text, origin), overrides)
    object.__setattr__(scheme, "_overrides", overrides)
    object.__setattr__(scheme, "_remarks", remarks or Remarks(likely_mistakes(system)))
    object.__setattr__(scheme, "_system", system)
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

"""The options that the long-run solvers share, checked once."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mesolve._errors import SchemeError
from mesolve._kernels import Ints
from mesolve.model.limits import MAX_COUNT
from mesolve.model.places import suggestion
from mesolve.model.system import System
from mesolve.results.layout import LAYOUTS
from mesolve.space.domain import NO_LIMIT, per_species
from mesolve.space.enumeration import MAX_STATES
from mesolve.space.request import TAIL_DECADES, Request

Counts = Mapping[str, int]
Names = str | Iterable[str]

DEFAULT_RTOL = 1e-10
_RTOL_RANGE = (1e-13, 0.1)
MOST_DIGITS = 1000
# Values are converged so far past the last digit, so that it is rounded the right way.
_SPARE_DIGITS = 6


@dataclass(frozen=True, slots=True)
class Options:
    """`max_states` of None stands for the default of the method that runs.

    With `digits`, one free species and a `deep_tail`, a law is held so far down that it sums to 1 in all its digits.
    """

    rtol: float = DEFAULT_RTOL
    cover: Counts | None = None
    bounds: Counts | None = None
    engine: str = "auto"
    method: str = "auto"
    max_states: int | None = None
    layout: str = "grid"
    relaxation: bool = False
    digits: int | None = None
    deep_tail: bool = True
    sensitivity: Names | None = None
    period: float | str | None = None

    def __post_init__(self) -> None:
        least, most = _RTOL_RANGE
        if not isinstance(self.rtol, numbers.Real) or not least <= float(self.rtol) <= most:
            raise SchemeError(f"rtol must be a number from {least:g} to {most:g}, not {self.rtol!r}.")
        check_choice("engine", self.engine, ("auto", "petsc", "scipy"))
        check_choice("method", self.method, ("auto", "direct", "iterative"))
        check_choice("layout", self.layout, LAYOUTS)
        checked_max_states(self.max_states)
        if self.digits is not None:
            object.__setattr__(self, "digits", whole_number("digits", self.digits, least=1, most=MOST_DIGITS))
            object.__setattr__(self, "rtol", min(self.rtol, 1e-8))
            if self.method == "iterative":
                raise SchemeError('digits needs elimination. Leave out method="iterative".')
            object.__setattr__(self, "method", "direct")
        if self.sensitivity is not None:
            object.__setattr__(self, "sensitivity", checked_names(self.sensitivity))
        if self.period is not None and (self.relaxation or self.sensitivity):
            raise SchemeError("with a period there is no relaxation time and no sensitivity. Leave those out.")
        if self.period is not None and self.method == "iterative":
            raise SchemeError('a period has a method of its own. Leave out method="iterative".')
        if self.digits and (self.sensitivity or self.period is not None):
            raise SchemeError("digits applies neither to a sensitivity nor to a period. Leave it out.")

    def request(self, system: System, max_states: int, *, absorbing: bool, by_start: bool = False) -> Request:
        cover, walls = (
            per_species(system, checked_counts(system, "cover", self.cover), -1),
            walls_of(system, self.bounds),
        )
        for name, count, wall in zip(system.species, cover.tolist(), walls.tolist(), strict=True):
            if count > wall:
                raise SchemeError(f"cover asks for {name}={count}, but bounds ends the chain at {name}={wall}.")
        decades = max(self.digits, 16) + _SPARE_DIGITS if self.digits else 0
        is_deep = decades and self.deep_tail and not by_start and system.conservation.free.size == 1
        tail = decades if is_deep else TAIL_DECADES
        return Request(system, absorbing, by_start, cover, walls, float(self.rtol), max_states, decades, tail)

    def recorded(self) -> dict[str, Any]:
        """What a result must record for the job to be run again."""
        counts = {"cover": counts_text(self.cover), "bounds": counts_text(self.bounds)}
        return {
            "rtol": float(self.rtol),
            **counts,
            "digits": self.digits,
            "sensitivity": ", ".join(self.sensitivity or ()) or None,
        }


def check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise SchemeError(f"{option} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def checked_names(given: Names) -> tuple[str, ...]:
    """The parameters of `sensitivity`. One text may hold several, with commas between them."""
    names = tuple(map(str.strip, given.split(","))) if isinstance(given, str) else given
    names = tuple(names) if isinstance(names, Iterable) else names
    if not isinstance(names, tuple) or not all(isinstance(name, str) for name in names):
        raise SchemeError(f"sensitivity lists parameters by name, such as ['N', 'mu']; got {given!r:.60}.")
    if twice := [name for k, name in enumerate(names) if name in names[:k]]:
        raise SchemeError(f"sensitivity names {twice[0]} twice.")
    return tuple(map(str, names))


def checked_max_states(max_states: int | None) -> int:
    return MAX_STATES if max_states is None else whole_number("max_states", max_states, least=1)


def checked_counts(system: System, option: str, counts: Counts | None) -> dict[str, int]:
    if counts is None:
        return {}
    if not isinstance(counts, Mapping):
        raise SchemeError(f"{option} maps species to counts, such as {{'{system.species[0]}': 500}}; got {counts!r}.")
    for name in counts:
        if name not in system.species:
            raise SchemeError(f"{option} names {name!r}, which is no species. {suggestion(str(name), system.species)}")
    return {name: whole_number(f"{option} for {name}", count, least=0) for name, count in counts.items()}


def walls_of(system: System, bounds: Counts | None) -> Ints:
    """Each species' bound, or NO_LIMIT. The start must lie within them."""
    walls = per_species(system, checked_counts(system, "bounds", bounds), NO_LIMIT)
    for name, start, wall in zip(system.species, system.start.tolist(), walls.tolist(), strict=True):
        if start > wall:
            raise SchemeError(f"the start count {name}={start} lies beyond its bound, {wall}.")
    return walls


def counts_text(counts: Counts | None) -> str | None:
    return ", ".join(f"{name}={int(count)}" for name, count in counts.items()) if counts else None


def whole_number(what: str, value: Any, least: int, most: float = MAX_COUNT) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value == int(value)):
        raise SchemeError(f"{what} must be a whole number from {least} to {most:g}, not {value!r}.")
    return int(value)

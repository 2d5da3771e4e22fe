"""Find events that SBML and a scheme would treat differently when they fire together.

A scheme fires every due reset in the order of its text, each from the counts that the last one left, and only then
looks at the triggers again. SBML looks after each event, may cancel one, and may use values from before any fired.
The two agree unless events can be due at once and touch the same species.
"""

import math
from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mesolve._errors import SchemeError
from mesolve.model.expressions import Call, Node, mentions
from mesolve.model.folding import folded
from mesolve.model.places import Place
from mesolve.model.resets import switch_times
from mesolve.model.structure import CompiledReset
from mesolve.model.system import System

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


@dataclass(frozen=True, slots=True)
class Manner:
    """How an event fires. `priority` is None if there is none, and NaN if it is not a plain number."""

    place: Place
    name: str
    priority: float | None
    persistent: bool = True
    uses_values_from_trigger_time: bool = False


class _Event:
    def __init__(self, system: System, reset: CompiledReset, manner: Manner, parameters: dict[str, float]) -> None:
        structure = system.structure

        def species_in(nodes: Iterable[Node]) -> set[str]:
            return {name.name for node in nodes for name in mentions(node) if name.name in structure.names.species}

        self.trigger = trigger = structure.expressions[reset.trigger]
        self.manner = manner
        self.values = {system.species[s]: structure.expressions[k] for s, k in reset.assignments}
        self.watches, self.reads = species_in([trigger]), species_in(self.values.values())
        self.times = set(switch_times(system, reset.trigger, manner.place).tolist())
        self.ranges = _ranges(trigger, parameters)
        self.fixed = {name: n for name, value in self.values.items() if (n := folded(value, parameters)) is not None}
        # What can turn the trigger on: reactions by their number, and other events counting down from -1.
        columns = [structure.names.species[name] for name in self.watches]
        self.causes = set(np.flatnonzero(system.changes[:, columns].any(axis=1)).tolist())

    def note_causes(self, events: Sequence["_Event"], parameters: dict[str, float]) -> None:
        for k, event in enumerate(events):
            is_touched = event is not self and event.values.keys() & self.watches
            if is_touched and folded(self.trigger, ChainMap(event.fixed, parameters)) != 0:
                self.causes.add(-1 - k)

    def can_coincide(self, other: "_Event") -> bool:
        for quantity in self.ranges.keys() & other.ranges.keys():
            (low, high), (other_low, other_high) = self.ranges[quantity], other.ranges[quantity]
            if max(low, other_low) > min(high, other_high):
                return False
        return bool(self.times & other.times or self.causes & other.causes)

    def changes_after(self, other: "_Event") -> set[str]:
        """The species that it can change, once `other` has fired."""
        return {name for name, value in self.values.items() if self.reads or other.values.get(name) != value}


def check_simultaneous(system: System, manners: Sequence[Manner]) -> None:
    """`manners` describes the scheme's resets, in order. Two resets with one manner stand for one event."""
    parameters = system.parameters
    events = [_Event(system, *pair, parameters) for pair in zip(system.structure.resets, manners, strict=True)]
    for event in events:
        event.note_causes(events, parameters)
    woken = {first: [event for event in events if event.watches & first.values.keys()] for first in events}
    for first, second in combinations(events, 2):
        if first.manner is not second.manner and first.can_coincide(second):
            _check_pair(first, second)
            _check_cascade(first, second, woken[first])


def _check_pair(first: _Event, second: _Event) -> None:
    written = set(first.values)
    if second.manner.uses_values_from_trigger_time and second.reads & written:
        raise _conflict(first, second, "it takes its values from before that one fires (useValuesFromTriggerTime)")
    if not second.manner.persistent and second.watches & written and second.changes_after(first):
        raise _conflict(first, second, "that one may cancel it, since it is not persistent")
    high, low = first.manner.priority, second.manner.priority
    if high is None or low is None or high > low:
        return
    may_cancel_first = not first.manner.persistent and first.watches & second.values.keys()
    if may_cancel_first or second.reads & written or second.changes_after(first) & (written | first.reads):
        raise _conflict(first, second, "their order matters, but their priorities are not two different numbers")


def _check_cascade(first: _Event, second: _Event, woken: list[_Event]) -> None:
    changed = second.changes_after(first)
    for third in woken:
        is_third = third is not first and third is not second
        touches = third.reads & changed or third.values.keys() & (second.reads | second.values.keys())
        if third.watches & changed or (is_third and touches):
            raise _conflict(first, second, f"the trigger of {third.manner.name} may change between the two")


def _conflict(first: _Event, second: _Event, reason: str) -> SchemeError:
    return second.manner.place.error(
        f"it may fire at the same moment as {first.manner.name}, and {reason}. "
        "Merge the two, or give them triggers that cannot hold together."
    )


def _ranges(trigger: Node, parameters: dict[str, float]) -> dict[Node, tuple[float, float]]:
    """Closed intervals in which the trigger confines expressions."""
    if not isinstance(trigger, Call):
        return {}
    if trigger.function == "and":
        first, second = (_ranges(part, parameters) for part in trigger.arguments)
        both = {q: (max(first[q][0], second[q][0]), min(first[q][1], second[q][1])) for q in first if q in second}
        return first | second | both
    if trigger.function not in _MIRRORED:
        return {}
    left, right = trigger.arguments
    for quantity, relation, other in ((left, trigger.function, right), (right, _MIRRORED[trigger.function], left)):
        if (bound := folded(other, parameters)) is not None:
            above, below = math.nextafter(bound, math.inf), math.nextafter(bound, -math.inf)
            # `t > c` fires at c, along with `t <= c` or `t == c`; a count has no such moment in between.
            if not any(name.name == "t" for name in mentions(quantity)):
                low = {">": above, ">=": bound, "==": bound}.get(relation, -math.inf)
                return {quantity: (low, {"<": below, "<=": bound, "==": bound}.get(relation, math.inf))}
    return {}

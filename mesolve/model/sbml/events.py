"""Write a model's events as resets."""

import math
from dataclasses import dataclass, replace
from typing import Any

from mesolve.model.expressions import Call, Name, Node
from mesolve.model.sbml.formulas import ZERO, as_condition
from mesolve.model.sbml.laws import folded
from mesolve.model.sbml.simultaneity import Manner
from mesolve.model.sbml.statements import TIME, Source, Statement, note
from mesolve.model.sbml.symbols import Symbols

MAX_EVENTS = 500


@dataclass(frozen=True, slots=True)
class Event:
    """`fires_at_start` says that it does so if its trigger holds there, which a scheme's reset never does."""

    statement: Statement
    manner: Manner
    fires_at_start: bool

    def at_start(self) -> "Event":
        """A reset that does the same once, at time 0."""
        parts = (Call(">", (TIME, ZERO)), *self.statement.parts[1:])
        remark = f"{self.statement.remark} also fires at the start, where its trigger holds"
        return Event(replace(self.statement, parts=parts, remark=remark), self.manner, False)


def read_events(model: Any, symbols: Symbols) -> tuple[list[Event], list[Statement]]:
    """The events, highest priority first, and remarks on those that do nothing."""
    events, notes = [], []
    for count, element in enumerate(model.getListOfEvents()):
        source = symbols.source.of(element, "event")
        if count == MAX_EVENTS:
            raise source.error(f"a model may have at most {MAX_EVENTS} events.")
        if element.isSetDelay() and folded(symbols.read(element.getDelay(), source), {}) != 0:
            raise source.error("a delay makes the process depend on its past, so it is not a jump process.")
        if element.getNumEventAssignments():
            events.append(_event(element, symbols, source))
        else:
            notes.append(note(source, f"The {source.text} assigns nothing, and is left out."))
    return sorted(events, key=_rank), notes


def _rank(event: Event) -> float:
    priority = event.manner.priority
    return math.inf if priority is None or math.isnan(priority) else -priority


def _event(element: Any, symbols: Symbols, source: Source) -> Event:
    trigger = element.getTrigger()
    parts: list[Node] = [as_condition(symbols.read(trigger, source))]
    for assignment in element.getListOfEventAssignments():
        name = assignment.getVariable()
        if Name(name) in parts[1::2]:
            raise source.error(f"it assigns to '{name}' twice.")
        parts += [Name(name), symbols.as_amount(name, symbols.read(assignment, source))]
    priority = None
    if element.isSetPriority():
        priority = folded(symbols.read(element.getPriority(), source), {})
        priority = math.nan if priority is None else priority
    template = "when {}: " + ", ".join(["{} = {}"] * element.getNumEventAssignments())
    name = source.text if element.isSetId() else f"the event on line {source.line}"
    manner = Manner(source, name, priority, trigger.getPersistent(), element.getUseValuesFromTriggerTime())
    return Event(Statement(template, tuple(parts), source, name), manner, not trigger.getInitialValue())

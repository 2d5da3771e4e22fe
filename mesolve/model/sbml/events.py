"""Write a model's events as resets, apart from what they do to parameters."""

import math
from dataclasses import dataclass, replace
from typing import Any

from mesolve.model.expressions import Call, Name, Node
from mesolve.model.folding import folded
from mesolve.model.sbml.formulas import ZERO, as_condition
from mesolve.model.sbml.schedule import Change, schedule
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


def read_events(model: Any, symbols: Symbols) -> tuple[list[Event], list[Statement], list[Statement]]:
    """The events that set counts, highest priority first; remarks on those that do nothing; and guards."""
    changes, notes = [], []
    for count, element in enumerate(model.getListOfEvents()):
        source = symbols.source.of(element, "event")
        if count == MAX_EVENTS:
            raise source.error(f"a model may have at most {MAX_EVENTS} events.")
        if element.getNumEventAssignments():
            changes.append(_change(element, symbols, source))
        else:
            notes.append(note(source, f"The {source.text} assigns nothing, and is left out."))
    guards = schedule(changes, symbols)
    return sorted((_event(change, symbols) for change in changes if change.values), key=_rank), notes, guards


def _rank(event: Event) -> float:
    priority = event.manner.priority
    return math.inf if priority is None or math.isnan(priority) else -priority


def _change(element: Any, symbols: Symbols, source: Source) -> Change:
    trigger = as_condition(symbols.read(element.getTrigger(), source))
    values: dict[str, Node] = {}
    for assignment in element.getListOfEventAssignments():
        if (name := assignment.getVariable()) in values:
            raise source.error(f"it assigns to '{name}' twice.")
        values[name] = symbols.rounded(name, symbols.as_amount(name, symbols.read(assignment, source)))
    delay = symbols.read(element.getDelay(), source) if element.isSetDelay() else ZERO
    if folded(delay, {}) == 0:
        delay = ZERO
    elif values.keys() - symbols.switched or any(map(symbols.varies, [delay, *values.values()])):
        raise source.error("a delay makes the process depend on its past, so it is not a jump process.")
    return Change(element, source, trigger, delay, values)


def _event(change: Change, symbols: Symbols) -> Event:
    element, source, trigger = change.element, change.source, change.element.getTrigger()
    parts = [change.trigger, *(part for name, value in change.values.items() for part in (Name(name), value))]
    priority = None
    if element.isSetPriority():
        priority = folded(symbols.read(element.getPriority(), source), {})
        priority = math.nan if priority is None else priority
    template = "when {}: " + ", ".join(["{} = {}"] * len(change.values))
    name = source.text if element.isSetId() else f"the event on line {source.line}"
    manner = Manner(source, name, priority, trigger.getPersistent(), element.getUseValuesFromTriggerTime())
    return Event(Statement(template, tuple(parts), source, name), manner, not trigger.getInitialValue())

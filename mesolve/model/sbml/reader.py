"""Read SBML Levels 2 and 3, by translating the model to scheme text and parsing that."""

import math
import re
from collections.abc import Mapping
from typing import Any

import libsbml

from mesolve._errors import NotWholeError, SchemeError
from mesolve.model.expressions import Call, Name, Node, substitute
from mesolve.model.limits import MAX_COUNT, MAX_REACTIONS
from mesolve.model.parser import parse_expression
from mesolve.model.precise import evaluate_precisely
from mesolve.model.sbml.events import read_events
from mesolve.model.sbml.formulas import ZERO
from mesolve.model.sbml.reactions import guard, reaction_statements
from mesolve.model.sbml.screening import Screened, screen
from mesolve.model.sbml.simultaneity import check_simultaneous
from mesolve.model.sbml.statements import TIME, Source, Statement, clashing_ids, note
from mesolve.model.sbml.symbols import Symbols
from mesolve.model.sbml.units import GIVE_A_SIZE, check_units
from mesolve.model.scheme import Remarks, Scheme, Value, from_text, remarks_of, system_of, with_remarks
from mesolve.model.structure import CompiledReset
from mesolve.model.system import System

# libsbml's numbers for faults in annotations and in notes, which carry no mathematics.
_COSMETIC = (*range(10401, 10405), *range(10801, 10806))
_NAMED_IN_A_WARNING = 6


def read_sbml(
    text: str, origin: str, values: Mapping[str, Value], size: float | None, *, from_antimony: bool = False
) -> Scheme:
    screened = screen(text, origin)
    if from_antimony:
        screened.from_antimony = True
        # Its usual arrow means reversible, which its users seldom do.
        screened.declared_reversible.clear()
    # The document owns every element, so it must outlive the translation.
    document = libsbml.readSBMLFromString(screened.text)
    return _Translation(_model_of(document, origin), screened, origin, values, size).checked_scheme()


def _model_of(document: Any, origin: str) -> Any:
    if document.getLevel() == 1:
        raise SchemeError(f"{origin} is SBML Level 1. Convert it to Level 2 or 3.")
    for k in range(document.getNumErrors()):
        fault = document.getError(k)
        if (fault.isError() or fault.isFatal()) and fault.getErrorId() not in _COSMETIC:
            detail = " ".join(fault.getMessage().strip().rpartition("\n")[2].split())[:400]
            raise Source(origin, fault.getLine(), "invalid SBML").error(f"{fault.getShortMessage()}. {detail}")
    model = document.getModel()
    if model is None or not model.getNumReactions():
        raise SchemeError(f"{origin}: the SBML model has no reaction.")
    if model.getNumReactions() > MAX_REACTIONS:
        raise SchemeError(f"{origin}: a model may have at most {MAX_REACTIONS:,} reactions.")
    return model


class _Translation:
    def __init__(
        self, model: Any, screened: Screened, origin: str, values: Mapping[str, Value], size: float | None
    ) -> None:
        self._source = source = Source(origin, 1, "").of(model, "model")
        self._own_names = {a.get("id", ""): a.get("is", "") for tag, a, _ in screened.annotations if tag == "name"}
        ids = {name: id_ for id_, name in self._own_names.items()}
        values = {ids.get(name, name): value for name, value in values.items()}
        self._symbols = symbols = Symbols(model, source, values, size, screened)
        if size is None and "size" in symbols.supplied and "size" not in symbols.elements:
            raise source.error(f"it has no parameter 'size'. {GIVE_A_SIZE}")
        if not symbols.counted:
            raise source.error("no reaction or event changes any species. Are they all boundary species?")
        self._events, notes, self._constraints = read_events(model, symbols)
        self._constraints += [_constraint(element, symbols) for element in model.getListOfConstraints()]
        # Last, since a stoichiometry keeps its id only if some formula mentions it.
        self._reactions = reaction_statements(model, symbols, screened.declared_reversible)
        self._closing = _until_and_reports(screened, symbols)
        self._heading = [
            note(source, model.getName() or model.getId() or "An SBML model"),
            *check_units(model, symbols),
            *(note(source, f"The optional SBML package '{name}' is not read.") for name in screened.packages),
            *(note(source, f"Where the file is silent, it is read as {text}.") for text in sorted(screened.filled_in)),
            *(note(source, f"'{name}' is tagged as the empty set, so it is held.") for name in sorted(symbols.held)),
            *notes,
        ]

    def checked_scheme(self) -> Scheme:
        scheme = self._scheme()
        system = system_of(scheme)
        events = []
        for event, reset in zip(self._events, system.structure.resets, strict=True):
            _check_fixed_counts(system, reset, event.statement.source)
            is_due = event.fires_at_start and system.evaluate(reset.trigger, system.start)[0] > 0
            events += [event.at_start(), event] if is_due else [event]
        if len(events) > len(self._events):
            self._events = events
            scheme = self._scheme()
        check_simultaneous(system_of(scheme), [event.manner for event in events])
        if self._symbols.size:
            self._warn_of_lost_starts(system)
        warnings = tuple(_warning(message, sources) for message, sources in self._symbols.warnings.items())
        return with_remarks(scheme, Remarks(warnings, remarks_of(scheme).names))

    def _warn_of_lost_starts(self, system: System) -> None:
        symbols, constants = self._symbols, system.structure.table.named(system.constants)
        for name in (name for name in symbols.of_kind("species") if name in symbols.counted):
            match system.structure.names.constants.get(symbols.starts.get(name, name)):
                case Call("floor", (Call("+", (exact, _)),)) if 0 < evaluate_precisely(exact, constants) < 0.5:
                    symbols.warn(symbols.sources[name], "its start rounds to 0 individuals. Use a larger size.")

    def _scheme(self) -> Scheme:
        symbols, gap = self._symbols, note(self._source, "")
        process = [*self._reactions, *(event.statement for event in self._events)]
        ending = [*self._closing, *self._constraints]
        definitions = symbols.definitions([*process, *ending])
        body = [*process, gap, *definitions, *ending]
        defined = {part.name for s in definitions for part in s.parts[:1] if isinstance(part, Name)}
        renamed = clashing_ids(body, defined, symbols.of_kind("species"))
        remarks = [note(self._source, f"The id '{old}' is '{new}' here.") for old, new in renamed.items()]
        spelling = {**self._checked_own_names(), **renamed, TIME.name: "t"}
        statements = [*self._heading, *remarks, *body]
        # A start count that other values were computed from is replaced where they read it.
        changing = symbols.counted | symbols.switched
        starts = {name: start for name, start in symbols.starts.items() if name in changing and start in defined}
        values = {starts.get(name) or spelling.get(name, name): value for name, value in symbols.supplied.items()}
        names = {spelling.get(id_, id_): name for id_, name in symbols.names.items() if id_ in defined}
        text = "".join(f"{statement.text(spelling)}\n" for statement in statements)
        origin = f"{self._source.origin} as scheme text"
        try:
            return from_text(
                text, origin, values, Remarks((), {id_: name for id_, name in names.items() if name != id_})
            )
        except SchemeError as error:
            found = re.match(rf"{re.escape(origin)}, line (\d+), column \d+: ", str(error))
            if not found or int(found[1]) > len(statements):
                raise
            statement, message = statements[int(found[1]) - 1], str(error)[found.end() :]
            if any(statement is constraint for constraint in self._constraints):
                message = "it does not hold for these values." + message[message.index("\n") :]
            elif isinstance(error, NotWholeError) and not symbols.size:
                message = message.replace("\n", f" {GIVE_A_SIZE}\n", 1)
            raise type(error)(statement.source.located(message)) from None

    def _checked_own_names(self) -> dict[str, str]:
        """The names that an exported scheme had, where they were no valid ids."""
        for id_, name in self._own_names.items():
            if name.isascii() or not re.fullmatch(r"[^\W\d]\w*", name):
                raise self._source.error(f"the annotation gives '{id_[:80]}' a name that mesolve did not write.")
        return self._own_names


def _warning(message: str, sources: list[Source]) -> str:
    others = [source.text for source in sources[1:_NAMED_IN_A_WARNING]]
    others += [f"{len(sources) - _NAMED_IN_A_WARNING} more"] * (len(sources) > _NAMED_IN_A_WARNING)
    return sources[0].located(message + (f" The same goes for {', '.join(others)}." if others else ""))


def _check_fixed_counts(system: System, reset: CompiledReset, source: Source) -> None:
    """A count that depends on the state can only be checked when the event fires."""
    structure = system.structure
    for s, k in reset.assignments:
        if not structure.names.varying(structure.expressions[k]):
            value = float(system.evaluate(k, system.start)[0])
            if not (0 <= value <= MAX_COUNT and math.isclose(value, round(value), rel_tol=1e-12, abs_tol=1e-12)):
                raise source.error(
                    f"it sets {system.species[s]} to {value:.15g}, but a count is a whole number from 0 up."
                )


def _constraint(element: Any, symbols: Symbols) -> Statement:
    source = symbols.source.of(element, "constraint")
    condition = symbols.read(element, source)
    if not symbols.varies(condition):
        return guard(condition, symbols, source)
    if _says_not_negative(condition, symbols):
        return note(source, f"The constraint on line {source.line} always holds: no count is negative.")
    raise source.error("a condition on the counts or the time is not enforced. Remove it; 'until' can end the process.")


def _says_not_negative(condition: Node, symbols: Symbols) -> bool:
    if not isinstance(condition, Call) or condition.function not in ("<=", ">="):
        return False
    larger, smaller = condition.arguments[:: 1 if condition.function == ">=" else -1]
    return smaller == ZERO and any(larger == symbols.meaning(name, symbols.source) for name in symbols.counted)


def _until_and_reports(screened: Screened, symbols: Symbols) -> list[Statement]:
    statements = []
    reports: list[Node] = [Name(name) for name in symbols.of_kind("species") if name not in symbols.counted]
    for tag, attributes, line in screened.annotations:
        source = Source(symbols.source.origin, line, f"annotation '{tag}'")
        if tag == "until":
            statements.append(Statement("until {}", (_annotated(attributes, symbols, source),), source))
        elif tag == "report":
            reports.append(_annotated(attributes, symbols, source))
        elif tag not in ("scheme", "name"):
            raise source.error("this version of mesolve does not know it.")
    if reports:
        statements.append(Statement("report " + ", ".join(["{}"] * len(reports)), tuple(reports), symbols.source))
    return statements


def _annotated(attributes: dict[str, str], symbols: Symbols, source: Source) -> Node:
    """An expression in the scheme language, over the model's ids."""
    node = parse_expression(attributes.get("is", ""), f"{source.origin}, {source.text} on line {source.line}")
    return substitute(node, lambda name: TIME if name.name == "t" and "t" not in symbols.kinds else name)

"""Parse a scheme's text into statements. Names are not looked up here."""

import re
from dataclasses import dataclass, field

from mesolve._errors import SchemeError
from mesolve.model.expressions import Name, Node, Number, is_condition, to_text
from mesolve.model.limits import MAX_REACTIONS, MAX_TEXT_BYTES
from mesolve.model.notations import advice_on, translations
from mesolve.model.parser import Parser
from mesolve.model.places import Place, suggestion
from mesolve.model.tokens import ARROWS, Token, tokenise

_KEYWORDS = ("until", "when", "report")


@dataclass(frozen=True, slots=True)
class Term:
    coefficient: Node
    species: Name


@dataclass(frozen=True, slots=True)
class ReactionLine:
    reactants: tuple[Term, ...]
    products: tuple[Term, ...]
    rate: Node
    mass_action: bool
    place: Place
    label: str = ""

    @property
    def text(self) -> str:
        """Without the rate."""
        return f"{side_text(self.reactants)} {'->' if self.mass_action else '=>'} {side_text(self.products)}"


def side_text(terms: tuple[Term, ...]) -> str:
    def shown(term: Term) -> str:
        return ("" if term.coefficient == Number("1") else f"{to_text(term.coefficient, 9)} ") + term.species.name

    return " + ".join(map(shown, terms)) or "0"


@dataclass(frozen=True, slots=True)
class Definition:
    name: Name
    value: Node


@dataclass(frozen=True, slots=True)
class Reset:
    """Sets counts, all at once, whenever the trigger turns from false to true."""

    trigger: Node
    assignments: tuple[Definition, ...]
    place: Place


@dataclass(slots=True)
class Document:
    origin: str
    lines: list[str]
    reactions: list[ReactionLine] = field(default_factory=list)
    definitions: dict[str, Definition] = field(default_factory=dict)
    until: Node | None = None
    resets: list[Reset] = field(default_factory=list)
    reports: list[Name] = field(default_factory=list)

    def species(self) -> dict[str, Name]:
        """Each species at its first mention."""
        names = [term.species for line in self.reactions for term in line.reactants + line.products]
        names += [assignment.name for reset in self.resets for assignment in reset.assignments]
        first: dict[str, Name] = {}
        for name in names:
            first.setdefault(name.name, name)
        return first

    def expressions(self) -> list[Node]:
        """Every expression, coefficients included."""
        nodes = [definition.value for definition in self.definitions.values()]
        for line in self.reactions:
            nodes += [line.rate, *(term.coefficient for term in line.reactants + line.products)]
        for reset in self.resets:
            nodes += [reset.trigger, *(assignment.value for assignment in reset.assignments)]
        return [*nodes, *self.reports, *filter(None, [self.until])]

    def rewritten(self, values: dict[str, str], until: str | None = None) -> str:
        """The text with these definitions, and `until`, put in place of the old ones or added."""
        changes = [(f"{name} = {value}", self._line_of(name)) for name, value in values.items()]
        if until is not None:
            changes.append((f"until {until}", self.until.place.line if self.until else None))
        lines = list(self.lines)
        for statement, line in changes:
            if line is None:
                lines.insert(len(lines) - (lines[-1] == ""), statement)
            else:
                code, mark, comment = lines[line - 1].partition("#")
                lines[line - 1] = f"{statement:<{max(len(code) - 1, 0)}} #{comment}" if mark else statement
        return "\n".join(lines)

    def _line_of(self, name: str) -> int | None:
        return self.definitions[name].name.place.line if name in self.definitions else None


def parse_document(text: str, origin: str) -> Document:
    if len(text) > MAX_TEXT_BYTES:
        raise SchemeError(f"{origin}: a scheme may be at most {MAX_TEXT_BYTES:,} characters long.")
    document = Document(origin, re.split("\r\n|[\r\n\x85\u2028\u2029]", text.removeprefix("\ufeff")))
    for number, line in enumerate(document.lines, start=1):
        if line.partition("#")[0].strip():
            _add_line(document, Place(origin, number, line))
    _check_labels(document.reactions)
    if not document.reactions:
        raise SchemeError(f"{origin}: the scheme has no reaction. Write one a line, such as 'A -> 2 A @ 1'.")
    return document


def parse_condition(parser: Parser, closed_by: str = "end") -> Node:
    first = parser.next
    condition = parser.expression()
    parser.expect(closed_by)
    if not is_condition(condition):
        raise first.place.error("expected a condition, such as 'A == 0' or 'A >= 100'.")
    return condition


def _add_line(document: Document, line: Place) -> None:
    """A line that is not ours may be in a notation that is known, and then the error gives it in ours."""
    try:
        _add_statement(document, tokenise(line))
    except SchemeError:
        for notation, text in translations(line.text):
            if _is_statement(text):
                raise line.error(f"this line is {notation}. In a scheme, write\n      {text}") from None
        if advice := advice_on(line.text):
            raise line.error(advice) from None
        raise


def _is_statement(text: str) -> bool:
    try:
        _add_statement(Document("", []), tokenise(Place("", 1, text)))
    except SchemeError:
        return False
    return True


def _check_labels(reactions: list[ReactionLine]) -> None:
    first: dict[str, ReactionLine] = {}
    for line in reactions:
        if line.label and first.setdefault(line.label, line) is not line:
            raise line.place.error(f"the label '{line.label}' is already used on line {first[line.label].place.line}.")


def _add_statement(document: Document, tokens: list[Token]) -> None:
    first, parser = tokens[0], Parser(tokens)
    if first.kind == "end":
        return
    if any(token.kind in ARROWS for token in tokens):
        document.reactions += _reactions(tokens)
        if len(document.reactions) > MAX_REACTIONS:
            raise first.place.error(f"a scheme may have at most {MAX_REACTIONS:,} reactions.")
    elif first.kind == "name" and tokens[1].kind == "=":
        definition = _definition(parser)
        parser.expect("end")
        if earlier := document.definitions.get(first.text):
            raise first.place.error(f"'{first.text}' is already defined on line {earlier.name.place.line}.")
        document.definitions[first.text] = definition
    elif first.text in _KEYWORDS:
        _add_keyword_statement(document, parser)
    else:
        hint = suggestion(first.text, _KEYWORDS)
        raise first.place.error(
            "expected a reaction ('A -> 2 A @ rate'), a definition ('name = value') or 'until condition'."
            + (f" {hint}" if hint.startswith("Did") else "")
        )


def _add_keyword_statement(document: Document, parser: Parser) -> None:
    keyword = parser.expect("name")
    if keyword.text == "until":
        if document.until is not None:
            raise keyword.place.error(
                f"line {document.until.place.line} already has an 'until'. Join the two with 'or'."
            )
        document.until = parse_condition(parser)
        return
    if keyword.text == "when":
        trigger = parse_condition(parser, closed_by=":")
        assignments = [_definition(parser)]
        while parser.accept(","):
            assignments.append(_definition(parser))
        document.resets.append(Reset(trigger, tuple(assignments), keyword.place))
    else:
        for node in parser.expressions():
            if not isinstance(node, Name):
                raise node.place.error("'report' takes names, separated by commas.")
            document.reports.append(node)
    parser.expect("end")


def _definition(parser: Parser) -> Definition:
    name = parser.expect("name")
    parser.expect("=")
    return Definition(Name(name.text, name.place), parser.expression())


def _reactions(tokens: list[Token]) -> list[ReactionLine]:
    place, labels = tokens[0].place, ("", "")
    if tokens[0].kind == "name" and tokens[1].kind == ":":
        labels, tokens = (tokens[0].text, f"{tokens[0].text}_backward"), tokens[2:]
    kinds = [token.kind for token in tokens]
    split, *others = [i for i, kind in enumerate(kinds) if kind in ARROWS]
    arrow = tokens[split]
    if others:
        raise tokens[others[0]].place.error("a line takes one arrow. Write each reaction on its own line.")
    if arrow.kind == "<=>":
        raise arrow.place.error("write '<->' for reversible mass action, or two lines with '=>'.")
    if "@" not in kinds[split:]:
        raise tokens[-1].place.error("the reaction has no rate. Add '@ rate' after the products.")
    at = kinds.index("@", split)
    left, right = _side(tokens[:split], arrow), _side(tokens[split + 1 : at], tokens[at])
    parser = Parser(tokens[at + 1 :])
    rates = parser.expressions()
    parser.expect("end")
    if arrow.kind == "<->" and len(rates) != 2:
        raise tokens[at].place.error("'<->' takes two rates, forward and backward: '@ kf, kb'.")
    if arrow.kind != "<->" and len(rates) != 1:
        raise rates[1].place.error("this reaction takes one rate. Decimals take a point; '<->' takes two rates.")
    sides = [(left, right), (right, left)]
    return [
        ReactionLine(*pair, rate, arrow.kind != "=>", place, label)
        for pair, rate, label in zip(sides, rates, labels, strict=False)
    ]


def _side(tokens: list[Token], closer: Token) -> tuple[Term, ...]:
    if len(tokens) == 1 and (tokens[0].kind == "∅" or tokens[0].text == "0"):
        return ()
    terms, first, depth = [], 0, 0
    for i, token in enumerate(tokens):
        depth += (token.kind == "(") - (token.kind == ")")
        if token.kind == "+" and depth == 0:
            terms.append(_term(tokens[first:i], token))
            first = i + 1
    return (*terms, _term(tokens[first:], closer))


def _term(tokens: list[Token], closer: Token) -> Term:
    if not tokens or tokens[-1].kind != "name":
        is_sum = bool(tokens) and closer.kind == "+"
        hint = "A coefficient that is a sum needs brackets, as in '(1+a) A'." if is_sum else "Nothing is written '0'."
        raise (tokens[-1] if tokens else closer).place.error(f"expected a species here. {hint}")
    *before, last = tokens
    species = Name(last.text, last.place)
    if not before:
        return Term(Number("1", last.place), species)
    if before[-1].kind == "*":
        before.pop()
    parser = Parser([*before, Token("end", "", last.place)])
    coefficient = parser.expression()
    parser.expect("end")
    return Term(coefficient, species)

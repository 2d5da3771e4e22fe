"""Parse tokens into an expression tree, by precedence climbing."""

import sys

from mesolve._errors import SchemeError
from mesolve.model.expressions import COMPARISONS, PRECEDENCE, Call, Name, Node, Number
from mesolve.model.limits import MAX_NESTING
from mesolve.model.places import Place
from mesolve.model.tokens import Token, tokenise

_HINTS = {
    "=": "To compare, write '=='.",
    ",": "Decimals take a point, and thousands no separator.",
    "name": "To multiply, write '*'.",
    "number": "To multiply, write '*'.",
    "(": "To multiply, write '*'.",
    ")": "This bracket was never opened.",
}


def parse_expression(text: str, origin: str) -> Node:
    """One expression on its own; `origin` names it in errors."""
    parser = Parser(tokenise(Place(origin, 1, text)))
    node = parser.expression()
    parser.expect("end")
    return node


class Parser:
    """A cursor over one line's tokens."""

    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self._position = 0
        self._nesting = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def accept(self, kind: str) -> Token | None:
        token = self.next
        if token.kind != kind:
            return None
        self._position += kind != "end"
        return token

    def expect(self, kind: str) -> Token:
        if token := self.accept(kind):
            return token
        wanted = {"end": "the end of the expression", "name": "a name"}.get(kind, f"'{kind}'")
        raise self._unexpected(wanted, _HINTS.get(self.next.kind, "") if kind in ("end", ")") else "")

    def _unexpected(self, wanted: str, hint: str = "") -> SchemeError:
        return self.next.place.error(f"expected {wanted}, found {self.next}. {hint}".rstrip())

    def expression(self, within: int = 1) -> Node:
        node = self._operand()
        compared: Node | None = None
        while self.next.kind != "not" and (level := PRECEDENCE.get(self.next.kind, 0)) >= within:
            token = self.expect(self.next.kind)
            right = self._nested(PRECEDENCE["unary -"]) if token.kind == "^" else self.expression(level + 1)
            if token.kind in COMPARISONS and compared is not None:
                node = Call("and", (node, Call(token.kind, (compared, right), token.place)), token.place)
            else:
                node = Call(token.kind, (node, right), token.place)
            compared = right if token.kind in COMPARISONS else None
        return node

    def expressions(self) -> list[Node]:
        """One or more, separated by commas."""
        nodes = [self.expression()]
        while self.accept(","):
            nodes.append(self.expression())
        return nodes

    def _nested(self, within: int) -> Node:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise self.next.place.error(f"the expression is nested more than {MAX_NESTING} levels deep.")
        node = self.expression(within)
        self._nesting -= 1
        return node

    def _operand(self) -> Node:
        if token := self.accept("number"):
            return _literal(token)
        if token := self.accept("name"):
            return self._call(token) if self.accept("(") else Name(token.text, token.place)
        if self.accept("("):
            node = self._nested(1)
            self.expect(")")
            return node
        if self.accept("+"):
            return self._nested(PRECEDENCE["unary -"])
        for kind, operator in (("-", "unary -"), ("not", "not")):
            if token := self.accept(kind):
                return Call(operator, (self._nested(PRECEDENCE[operator]),), token.place)
        raise self._unexpected("a number, a name or '('")

    def _call(self, function: Token) -> Call:
        arguments = [self._nested(1)]
        while self.accept(","):
            arguments.append(self._nested(1))
        self.expect(")")
        if function.text in ("hill", "hillr") and len(arguments) == 4:
            return _hill(function, *arguments)
        return Call(function.text, tuple(arguments), function.place)


def _hill(function: Token, x: Node, v: Node, threshold: Node, n: Node) -> Call:
    """v x^n/(K^n + x^n), or v K^n/(K^n + x^n) for `hillr`; in terms of x/K, whose powers stay in range longer."""
    place = function.place
    power = Call("^", (Call("/", (x, threshold), place), n), place)
    top = Call("*", (v, power), place) if function.text == "hill" else v
    return Call("/", (top, Call("+", (Number("1"), power), place)), place)


def _literal(token: Token) -> Number:
    is_zero = not token.text.lower().partition("e")[0].strip("0.")
    if not is_zero and not sys.float_info.min <= float(token.text) <= sys.float_info.max:
        raise token.place.error(f"{token} is outside the range of numbers, 1e-307 to 1e308.")
    return Number(token.text, token.place)

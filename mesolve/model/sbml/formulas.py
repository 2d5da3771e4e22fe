"""Turn libsbml's formulas into expression trees, with function definitions written out."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import reduce
from itertools import pairwise
from typing import Any

import libsbml

from mesolve.model.expressions import Call, Name, Node, Number, is_condition, mentions, number, substitute
from mesolve.model.limits import MAX_TOTAL_TERMS
from mesolve.model.parser import parse_expression
from mesolve.model.sbml.statements import TIME, Source

Lookup = Callable[[str, Source], Node]

ZERO, ONE = Number("0"), Number("1")
_MAX_NESTING = 100
_LONGEST_PLAIN_CHAIN = 64
_GROUP = 16
_NEAREST_LOG, _NEAREST_ROOT = "floor(log(b)/log(a) + 0.5)", "max(1, floor(b^(1/a) + 0.5))"


def _by_code(table: dict[str, str]) -> dict[int, str]:
    return {getattr(libsbml, f"AST_{name}"): value for name, value in table.items()}


# What each function of a, or of a and b, is in the scheme language.
_RECIPES = {
    code: parse_expression(text, "recipe")
    for code, text in _by_code(
        {
            **{f"FUNCTION_{f.upper()}": f"{f}(a)" for f in ("exp", "sin", "cos", "tan", "tanh", "abs", "floor")},
            "FUNCTION_CEILING": "ceil(a)",
            "FUNCTION_FACTORIAL": "factorial(a)",
            "FUNCTION_LN": "log(a)",
            "FUNCTION_SEC": "1/cos(a)",
            "FUNCTION_CSC": "1/sin(a)",
            "FUNCTION_COT": "1/tan(a)",
            # Through tanh, since exp(a) - exp(-a) loses the digits of a small value.
            "FUNCTION_SINH": "tanh(a)*(exp(a) + exp(-a))/2",
            "FUNCTION_COSH": "(exp(a) + exp(-a))/2",
            "FUNCTION_SECH": "2/(exp(a) + exp(-a))",
            "FUNCTION_CSCH": "2/(tanh(a)*(exp(a) + exp(-a)))",
            "FUNCTION_COTH": "1/tanh(a)",
            "LOGICAL_NOT": "not a",
            "POWER": "a^b",
            "FUNCTION_POWER": "a^b",
            # The nearest whole answer is taken out first, so that a perfect power gives exactly that.
            "FUNCTION_LOG": f"{_NEAREST_LOG} + log(b/a^{_NEAREST_LOG})/log(a)",
            "FUNCTION_ROOT": f"{_NEAREST_ROOT}*(b/{_NEAREST_ROOT}^a)^(1/a)",
            "FUNCTION_QUOTIENT": "where(a/b < 0, ceil(a/b), floor(a/b))",
            "FUNCTION_REM": "a - b*where(a/b < 0, ceil(a/b), floor(a/b))",
            "LOGICAL_IMPLIES": "not a or b",
            "RELATIONAL_NEQ": "a != b",
        }
    ).items()
}
# A root or a logarithm, by its degree or base, that the scheme language has.
_NAMED = {
    (libsbml.AST_FUNCTION_ROOT, Number("2")): "sqrt",
    (libsbml.AST_FUNCTION_LOG, Number("2")): "log2",
    (libsbml.AST_FUNCTION_LOG, Number("10")): "log10",
}
_RELATIONS = _by_code(
    {"RELATIONAL_EQ": "==", "RELATIONAL_LT": "<", "RELATIONAL_LEQ": "<=", "RELATIONAL_GT": ">", "RELATIONAL_GEQ": ">="}
)
_JOINS = _by_code({"LOGICAL_AND": "and", "LOGICAL_OR": "or", "FUNCTION_MIN": "min", "FUNCTION_MAX": "max"})
_SUMS, _PRODUCTS = _by_code({"PLUS": "+", "MINUS": "-"}), _by_code({"TIMES": "*", "DIVIDE": "/"})
_CONSTANTS: dict[int, Node] = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_NAME_AVOGADRO: Number("6.02214179e23"),  # the value that SBML fixes
}
_REFUSALS = _by_code(
    {
        "FUNCTION_DELAY": "'delay' makes the process depend on its past, so it is not a jump process.",
        "FUNCTION_RATE_OF": "'rateOf' is a derivative, which a count that jumps does not have.",
    }
)


def chained(terms: Sequence[tuple[str, Node]], source: Source) -> Node:
    """Join terms by the operator before each. A long chain is bracketed in groups, to keep the tree shallow."""
    plain = terms[0][0]
    while len(terms) > _LONGEST_PLAIN_CHAIN:
        groups = [terms[i : i + _GROUP] for i in range(0, len(terms), _GROUP)]
        # In a - (b + c), the signs inside the bracket are those of a - b - c, flipped.
        flipped = {"+": "-", "-": "+", "*": "/", "/": "*"}
        terms = [
            (group[0][0], chained([(op if group[0][0] == plain else flipped[op], x) for op, x in group], source))
            for group in groups
        ]
    return reduce(lambda left, term: Call(term[0], (left, term[1]), source), terms[1:], terms[0][1])


def as_condition(node: Node) -> Node:
    return node if is_condition(node) else Call("!=", (node, ZERO), node.place)


class Formulas:
    """Translates the formulas of one model."""

    def __init__(self, functions: dict[str, Any], pi_is_taken: bool) -> None:
        self._functions = functions
        self._bodies: dict[str, Node | None] = {}
        self._constants = {**_CONSTANTS, libsbml.AST_CONSTANT_PI: number(math.pi) if pi_is_taken else Name("pi")}
        self._terms = self._nesting = 0

    def read(self, element: Any, source: Source, lookup: Lookup) -> Node:
        """The formula of an element. `lookup` says what an id means there."""
        if element is None or element.getMath() is None:
            raise source.error("its formula is missing.")
        return self.charged(self._node(element.getMath(), source, lookup), source)

    def charged(self, node: Node, source: Source) -> Node:
        """Count a tree that is about to be walked, so that the work on any file is bounded."""
        self._terms += getattr(node, "size", 1)
        if self._terms > 3 * MAX_TOTAL_TERMS:
            raise source.error(f"written out, the model has more than {MAX_TOTAL_TERMS:,} terms.")
        return node

    def _node(self, ast: Any, source: Source, lookup: Lookup) -> Node:
        code = ast.getType()
        if code == libsbml.AST_NAME:
            return lookup(ast.getName() or "", source)
        if code in self._constants:
            return self._constants[code]
        if ast.isNumber():
            return _number(ast, source)
        if code in _REFUSALS:
            raise source.error(_REFUSALS[code])
        self._nesting += 1
        if self._nesting > _MAX_NESTING:
            raise source.error(f"the formula is nested more than {_MAX_NESTING} levels deep.")
        if (family := _SUMS if code in _SUMS else _PRODUCTS).get(code) and ast.getNumChildren() >= 2:
            node = chained([(op, self._node(a, source, lookup)) for op, a in _operands(ast, family, source)], source)
        else:
            node = self._call(ast, [self._node(child, source, lookup) for child in _children(ast)], source)
        self._nesting -= 1
        return node

    def _call(self, ast: Any, arguments: list[Node], source: Source) -> Node:
        code = ast.getType()
        if code == libsbml.AST_FUNCTION:
            return self._applied(ast.getName() or "", arguments, source)
        if len(arguments) == 2 and isinstance(arguments[0], Number) and (code, arguments[0]) in _NAMED:
            return Call(_NAMED[code, arguments[0]], (arguments[1],), source)
        if code in _RECIPES and len(arguments) == len(set(mentions(_RECIPES[code]))):
            return _filled(_RECIPES[code], dict(zip("ab", arguments, strict=False)), source)
        if (node := _of_any_length(code, arguments, source)) is not None:
            return node
        name = (ast.getName() or ast.getOperatorName() or "unknown")[:80]
        raise source.error(f"the function '{name}', with {len(arguments)} argument(s), is not supported.")

    def _applied(self, name: str, arguments: list[Node], source: Source) -> Node:
        if (function := self._functions.get(name)) is None or function.getBody() is None:
            raise source.error(f"the function '{name[:80]}' is not defined.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise source.error(f"the function '{name}' takes {len(names)} argument(s), not {len(arguments)}.")
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self._body(function, names, source.of(function, "function definition"))
        if (body := self._bodies[name]) is None:
            raise source.error(f"the function '{name}' calls itself.")
        return _filled(self.charged(body, source), {f"#{i}": value for i, value in enumerate(arguments)}, source)

    def _body(self, function: Any, names: list[str], source: Source) -> Node:
        def argument(name: str, source: Source) -> Node:
            if name not in names:
                raise source.error(f"'{name[:80]}' is not one of its arguments.")
            return Name(f"#{names.index(name)}")

        return self._node(function.getBody(), source, argument)


def _children(ast: Any) -> list[Any]:
    return [ast.getChild(i) for i in range(ast.getNumChildren())]


def _operands(ast: Any, family: dict[int, str], source: Source) -> list[tuple[str, Any]]:
    """The terms of a sum or product, which libsbml nests to the left, each with the operator before it."""
    backwards = []
    while ast.getType() in family and ast.getNumChildren() >= 2:
        operator = family[ast.getType()]
        ast, *rest = _children(ast)
        if operator in "-/" and len(rest) > 1:
            raise source.error(f"'{operator}' takes two arguments, not {len(rest) + 1}.")
        backwards += [(operator, child) for child in reversed(rest)]
    return [("+" if family is _SUMS else "*", ast), *reversed(backwards)]


def _filled(pattern: Node, values: dict[str, Node], source: Source) -> Node:
    if isinstance(pattern, Call):
        return Call(pattern.function, tuple([_filled(part, values, source) for part in pattern.arguments]), source)
    return substitute(pattern, lambda name: values.get(name.name, name))


def _of_any_length(code: int, arguments: list[Node], source: Source) -> Node | None:
    """The operators that take any number of arguments; None for any other, or for too few."""
    if code == libsbml.AST_FUNCTION_PIECEWISE and arguments:
        # With no 'otherwise', the value is undefined: an error only if it is ever needed.
        otherwise = arguments[-1] if len(arguments) % 2 else Call("/", (ZERO, ZERO), source)
        return piecewise(list(zip(arguments[::2], arguments[1::2], strict=False)), otherwise, source)
    if code in _RELATIONS and len(arguments) >= 2:
        return chained([("and", Call(_RELATIONS[code], pair, source)) for pair in pairwise(arguments)], source)
    if code == libsbml.AST_LOGICAL_XOR:
        return chained([("!=", as_condition(node)) for node in arguments or [ZERO]], source)
    if code == libsbml.AST_MINUS and arguments:
        return Call("unary -", (arguments[0],), source)
    if code in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        return arguments[0] if arguments else ZERO if code == libsbml.AST_PLUS else ONE
    if (join := _JOINS.get(code)) in ("and", "or"):
        return chained([(join, as_condition(node)) for node in arguments or [ONE if join == "and" else ZERO]], source)
    if join and arguments:
        return Call(join, tuple(arguments), source) if len(arguments) > 1 else arguments[0]
    return None


def piecewise(pieces: list[tuple[Node, Node]], otherwise: Node, source: Source) -> Node:
    """A long table is halved, to keep the tree shallow."""
    if len(pieces) > _GROUP:
        early, late = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
        is_early = chained([("or", as_condition(condition)) for _, condition in early], source)
        halves = piecewise(early[:-1], early[-1][0], source), piecewise(late, otherwise, source)
        return Call("where", (is_early, *halves), source)
    for value, condition in reversed(pieces):
        otherwise = Call("where", (condition, value, otherwise), source)
    return otherwise


def _number(ast: Any, source: Source) -> Node:
    if ast.getType() == libsbml.AST_RATIONAL:
        return Call("/", (number(ast.getNumerator()), number(ast.getDenominator())), source)
    if ast.getType() == libsbml.AST_REAL_E:
        exact = Decimal(repr(ast.getMantissa())).scaleb(ast.getExponent())
    else:
        exact = Decimal(repr(ast.getValue()))
    if not math.isfinite(value := float(exact)) or (exact and not value):
        raise source.error(f"{exact} is outside the range of numbers, 1e-307 to 1e308.")
    return number(value)

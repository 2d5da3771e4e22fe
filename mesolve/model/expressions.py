"""Expression trees: what they are, how they print, and how to walk them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

from mesolve.model.limits import MAX_DEPTH, MAX_TERMS
from mesolve.model.places import Place, suggestion

NOWHERE = Place("expression", 1, "")

# Each function with its fewest and most arguments.
FUNCTIONS: Mapping[str, tuple[int, int]] = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "floor", "ceil"), (1, 1)),
    **dict.fromkeys(("log2", "log10", "factorial", "gamma"), (1, 1)),
    "binomial": (2, 2),
    "mod": (2, 2),
    "min": (2, MAX_DEPTH),
    "max": (2, MAX_DEPTH),
    "where": (3, 3),
    **dict.fromkeys(("hill", "hillr"), (4, 4)),  # the parser writes these out
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
PRECEDENCE: Mapping[str, int] = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "unary -": 7,
    "^": 8,
}
_ATOM = 9


@dataclass(frozen=True, slots=True)
class Number:
    """A non-negative literal, kept as written so that it can be read at any precision."""

    text: str
    place: Place = field(default=NOWHERE, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Name:
    name: str
    place: Place = field(default=NOWHERE, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Call:
    """A function, or an operator from `PRECEDENCE`, with its arguments."""

    function: str
    arguments: tuple["Node", ...]
    place: Place = field(default=NOWHERE, compare=False, repr=False)
    depth: int = field(init=False, compare=False, repr=False)
    size: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", 1 + max((getattr(a, "depth", 0) for a in self.arguments), default=0))
        object.__setattr__(self, "size", 1 + sum(getattr(a, "size", 1) for a in self.arguments))
        if self.depth > MAX_DEPTH:
            raise self.place.error(f"the expression is more than {MAX_DEPTH} operations deep.")
        if self.size > MAX_TERMS:
            raise self.place.error(f"written out, the expression has more than {MAX_TERMS:,} terms.")


Node = Number | Name | Call


def number_text(value: float) -> str:
    """The shortest text that reads back as exactly this value."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else repr(float(value))


def number(value: float) -> Node:
    literal = Number(number_text(abs(value)))
    return Call("unary -", (literal,)) if value < 0 else literal


def walk(node: Node) -> Iterator[Node]:
    """Every node of the tree, in reading order."""
    pending = [node]
    while pending:
        yield (current := pending.pop())
        if isinstance(current, Call):
            pending += reversed(current.arguments)


def mentions(node: Node) -> list[Name]:
    return [part for part in walk(node) if isinstance(part, Name)]


def substitute(node: Node, replacement: Callable[[Name], Node]) -> Node:
    if isinstance(node, Call):
        return Call(node.function, tuple([substitute(a, replacement) for a in node.arguments]), node.place)
    return replacement(node) if isinstance(node, Name) else node


def is_condition(node: Node) -> bool:
    return isinstance(node, Call) and node.function in (*COMPARISONS, "and", "or", "not")


def check_names(
    node: Node,
    defined: Collection[str],
    constants: Collection[str] = ("pi",),
    functions: Mapping[str, tuple[int, int]] = FUNCTIONS,
) -> None:
    """Refuse unknown names and misused functions. A defined name hides a built-in one."""
    for part in walk(node):
        if isinstance(part, Name) and part.name not in defined and part.name not in constants:
            hint = suggestion(part.name, [*defined, *constants])
            raise part.place.error(f"unknown name '{part.name}'. {hint}")
        if isinstance(part, Call) and part.function not in PRECEDENCE:
            _check_call(part, defined, functions)


def _check_call(call: Call, defined: Collection[str], functions: Mapping[str, tuple[int, int]]) -> None:
    name = call.function
    if name in defined:
        raise call.place.error(f"'{name}' is a value here, not a function. To multiply, write {name}*(...).")
    if name not in functions:
        hint = "The natural logarithm is 'log'." if name == "ln" else suggestion(name, functions)
        raise call.place.error(f"unknown function '{name}'. {hint}")
    fewest, most = functions[name]
    if not fewest <= len(call.arguments) <= most:
        wanted = f"{fewest}" if fewest == most else f"{fewest} to {most}"
        raise call.place.error(f"'{name}' takes {wanted} argument{'s' * (most > 1)}, not {len(call.arguments)}.")


def to_text(node: Node, within: int = 0) -> str:
    """Text that parses back to the same tree, in brackets if it binds less tightly than `within`."""
    if not isinstance(node, Call):
        return node.text if isinstance(node, Number) else node.name
    operator, arguments = node.function, node.arguments
    level = PRECEDENCE.get(operator, _ATOM)
    if level == _ATOM:
        return f"{operator}({', '.join([to_text(a) for a in arguments])})"
    if len(arguments) == 1:
        text = ("not " if operator == "not" else "-") + to_text(arguments[0], level)
    else:
        left = to_text(arguments[0], level + (operator == "^" or operator in COMPARISONS))
        right = to_text(arguments[1], level + (operator != "^"))
        text = f"{left}{operator}{right}" if operator in "*/^" else f"{left} {operator} {right}"
    return f"({text})" if level < within else text

"""What the form of a kinetic law shows, whatever its parameters' values: where it is zero, and its two directions."""

from collections.abc import Callable, Iterator, Mapping

from mesolve.model.expressions import PRECEDENCE, Call, Name, Node, Number, mentions
from mesolve.model.precise import OPERATIONS

_MOST_WORK = 20_000
# These work on plain floats, and only division can raise.
_FOLDS = {name: OPERATIONS[name] for name in (*PRECEDENCE, "min", "max", "abs") if name != "^"}
_ZERO_AT_ZERO = ("sqrt", "sin", "tan", "tanh", "floor", "ceil")


def folded(node: Node, known: Mapping[str, float], positive_powers: bool = False) -> float | None:
    """The value, if the `known` names settle it. With `positive_powers`, an unknown exponent counts as positive."""
    if not isinstance(node, Call):
        return float(node.text) if isinstance(node, Number) else known.get(node.name)
    function, values = node.function, [folded(part, known, positive_powers) for part in node.arguments]
    if function == "where":
        return values[1 if values[0] else 2] if values[0] is not None or values[1] == values[2] else None
    if (function in ("*", "and") and 0 in values) or (function in ("/", *_ZERO_AT_ZERO) and values[0] == 0):
        return 0.0
    if function == "^" and values[0] == 0:
        return 0.0 if (positive_powers if values[1] is None else values[1] > 0) else None
    if None in values or function not in _FOLDS or (function == "/" and values[1] == 0):
        return None
    return float(_FOLDS[function](*values))


def vanishes_below(law: Node, species: str, count: int) -> bool:
    """Whether the law is sure to be zero wherever there are fewer than `count` of the species."""
    if count * getattr(law, "size", 1) > _MOST_WORK:
        return False
    return all(folded(law, {species: n}) == 0 for n in range(count))


def differences(law: Node, varies: Callable[[Node], bool]) -> Iterator[tuple[Node, Node]]:
    """Each way to write the law as forward - backward at one outermost minus sign.

    A difference of constants is only a constant, and the X - 1 of X*(X - 1) only counts pairs.
    """
    if not isinstance(law, Call) or not varies(law):
        return
    if law.function == "unary -":
        yield from ((backward, forward) for forward, backward in differences(law.arguments[0], varies))
    elif law.function in ("+", "-"):
        terms = list(_signed_terms(law, True))
        sides = [[term for term, positive in terms if positive == sign] for sign in (True, False)]
        if all(sides):
            yield _total(sides[0]), _total(sides[1])
    elif law.function in ("*", "/"):
        for k in (0, 1) if law.function == "*" else (0,):
            factor, other = law.arguments[k], law.arguments[1 - k]
            for forward, backward in differences(factor, varies):
                if law.function == "*" and not varies(backward) and _share_a_count(forward, other, varies):
                    continue
                yield _replaced(law, k, forward), _replaced(law, k, backward)


def _share_a_count(first: Node, second: Node, varies: Callable[[Node], bool]) -> bool:
    shared: set[Name] = set(mentions(first)) & set(mentions(second))
    return any(map(varies, shared))


def _replaced(product: Call, k: int, factor: Node) -> Node:
    if product.function == "*" and factor == Number("1"):
        return product.arguments[1 - k]
    return Call(product.function, (*product.arguments[:k], factor, *product.arguments[k + 1 :]), product.place)


def _signed_terms(node: Node, positive: bool) -> Iterator[tuple[Node, bool]]:
    if isinstance(node, Call) and node.function in ("+", "-"):
        yield from _signed_terms(node.arguments[0], positive)
        yield from _signed_terms(node.arguments[1], positive == (node.function == "+"))
    else:
        term, sign = _without_sign(node)
        yield term, positive == sign


def _without_sign(node: Node) -> tuple[Node, bool]:
    """A product with the minus signs taken off its factors, and whether they cancel."""
    if not isinstance(node, Call) or node.function not in ("*", "/", "unary -"):
        return node, True
    (first, sign), *rest = map(_without_sign, node.arguments)
    if not rest:
        return first, not sign
    return Call(node.function, (first, rest[0][0]), node.place), sign == rest[0][1]


def _total(terms: list[Node]) -> Node:
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    return Call("+", (_total(terms[:half]), _total(terms[half:])), terms[0].place)

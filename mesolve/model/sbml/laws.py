"""The two directions of a kinetic law, found from its form."""

from collections.abc import Callable, Iterator

from mesolve.model.expressions import COMPARISONS, Call, Name, Node, Number, mentions

_SIGNED = ("-", "unary -", "log", "log2", "log10", "sin", "cos", "tan")
_NEVER_NEGATIVE = (*COMPARISONS, "and", "or", "not", "exp", "abs", "sqrt")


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


def may_be_negative(law: Node, varies: Callable[[Node], bool]) -> bool:
    """Whether the counts can turn the law's sign, with parameters taken as positive."""
    if not isinstance(law, Call) or not varies(law) or law.function in _NEVER_NEGATIVE:
        return False
    if law.function in _SIGNED:
        return True
    first, last = law.arguments[0], law.arguments[-1]
    if law.function == "*" and _counts_pairs(law, varies):
        return may_be_negative(first, varies)
    if law.function == "^":
        return may_be_negative(first, varies) and last != Number("2")
    parts = [may_be_negative(part, varies) for part in law.arguments[law.function == "where" :]]
    return all(parts) if law.function == "max" else any(parts)


def _counts_pairs(product: Call, varies: Callable[[Node], bool]) -> bool:
    other, factor = product.arguments
    if not isinstance(factor, Call) or factor.function != "-":
        return False
    return not varies(factor.arguments[1]) and _share_a_count(factor.arguments[0], other, varies)

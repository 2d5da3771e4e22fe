"""What the form of an expression shows, whatever its parameters' values: its value, and where it is zero."""

from collections.abc import Mapping

from mesolve.model.expressions import PRECEDENCE, Call, Node, Number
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

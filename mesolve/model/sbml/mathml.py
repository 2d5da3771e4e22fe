"""Write expression trees as the MathML that SBML Level 3 Version 2 allows."""

from collections.abc import Mapping
from decimal import Decimal
from xml.etree.ElementTree import Element, SubElement

from mesolve.model.expressions import Call, Name, Node, Number, is_condition

_TIME_URL = "http://www.sbml.org/sbml/symbols/time"
_TAGS = {
    **{name: name for name in ("and", "or", "not", "exp", "sin", "cos", "tan", "tanh", "abs", "floor", "min", "max")},
    **{"+": "plus", "-": "minus", "unary -": "minus", "*": "times", "/": "divide", "^": "power"},
    **{"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"},
    **{"log": "ln", "log2": "log", "log10": "log", "sqrt": "root", "ceil": "ceiling", "factorial": "factorial"},
}


def add_math(parent: Element, node: Node, ids: Mapping[str, str], condition: bool = False) -> None:
    """`ids` has every defined name; the only others are t and pi."""
    math = SubElement(parent, "math", xmlns="http://www.w3.org/1998/Math/MathML")
    _add(math, node, ids, condition)


def _add(parent: Element, node: Node, ids: Mapping[str, str], condition: bool) -> None:
    """A scheme mixes truth values and numbers freely; many readers of SBML do not."""
    if condition and not is_condition(node):
        node = Call("!=", (node, Number("0")), node.place)
    elif is_condition(node) and not condition:
        node = Call("where", (node, Number("1"), Number("0")), node.place)
    if isinstance(node, Number):
        _add_number(parent, node.text)
    elif isinstance(node, Name):
        _add_name(parent, node.name, ids)
    elif node.function == "where":
        piecewise = SubElement(parent, "piecewise")
        piece = SubElement(piecewise, "piece")
        _add(piece, node.arguments[1], ids, False)
        _add(piece, node.arguments[0], ids, True)
        _add(SubElement(piecewise, "otherwise"), node.arguments[2], ids, False)
    else:
        apply = SubElement(parent, "apply")
        SubElement(apply, _TAGS[node.function])
        if _TAGS[node.function] == "log":
            _add_number(SubElement(apply, "logbase"), node.function.removeprefix("log"))
        for argument in node.arguments:
            _add(apply, argument, ids, node.function in ("and", "or", "not"))


def _add_name(parent: Element, name: str, ids: Mapping[str, str]) -> None:
    if name in ids:
        SubElement(parent, "ci").text = ids[name]
    elif name == "t":
        SubElement(parent, "csymbol", encoding="text", definitionURL=_TIME_URL).text = "time"
    else:
        SubElement(parent, "pi")


def _add_number(parent: Element, text: str) -> None:
    """A MathML real has no exponent, and an SBML integer has 32 bits."""
    value, element = float(text), SubElement(parent, "cn")
    element.text = format(Decimal(repr(value)), "f").removesuffix(".0")
    if value.is_integer() and value < 2**31:
        element.set("type", "integer")

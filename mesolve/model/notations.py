"""Recognise a line in Antimony, Catalyst or LaTeX, and spell it as a scheme does.

This serves error messages only: a translation is a guess, which the caller offers if it parses.
"""

import re
from collections.abc import Iterator

_LONGEST_LINE = 400
_GROUP = r"\{([^{}]*)\}"
_NOTHING = ("", "0", "∅")
_FORWARD = r"(?:long)?rightarrow|to"
_BOTH_WAYS = r"(?:rightleft|leftright)(?:harpoons|arrows)|(?:long)?leftrightarrow"
_LATEX_WORDS = (
    (r"\\(?:emptyset|varnothing|O)(?![a-zA-Z])", "0"),
    (r"\\(?:cdot|times)(?![a-zA-Z])", "*"),
    (r"\\(?:left|right|q?quad|displaystyle|nonumber)(?![a-zA-Z])|\\[\\,;:! \[\]()]|[$&~]", " "),
)
# Applied again and again, from the innermost braces outwards.
_LATEX_GROUPS = (
    (rf"\\(?:math[a-z]+|text[a-z]*|ce)\s*{_GROUP}", r"\1"),
    (r"_\{-\s*(\w+)\}", r"_m\1"),
    (rf"_{_GROUP}", r"_\1"),
    (rf"\^{_GROUP}", r"^(\1)"),
    (rf"\\[dt]?frac\s*{_GROUP}\s*{_GROUP}", r"(\1)/(\2)"),
)
# Each arrow, as ours, with the forward rate and any backward one in brackets after it.
_LATEX_ARROWS = (
    (rf"\\x(?:{_BOTH_WAYS})\s*\[\{{?(.*?)\}}?\]\s*{_GROUP}", r" <->[\2][\1] "),
    (
        rf"\\underset\s*{_GROUP}\s*\{{\s*\\(?:overset|stackrel)\s*{_GROUP}\s*\{{?\\(?:{_BOTH_WAYS})\}}+",
        r" <->[\2][\1] ",
    ),
    (
        rf"\\(?:overset|stackrel)\s*{_GROUP}\s*\{{\s*\\underset\s*{_GROUP}\s*\{{?\\(?:{_BOTH_WAYS})\}}+",
        r" <->[\1][\2] ",
    ),
    (rf"\\xrightarrow\s*(?:\[\s*\])?\s*{_GROUP}", r" ->[\1] "),
    (rf"\\(?:overset|stackrel)\s*{_GROUP}\s*\{{?\s*\\(?:{_FORWARD})\b\s*\}}?", r" ->[\1] "),
    (rf"\\(?:{_FORWARD})(?![a-zA-Z])", " -> "),
    (rf"\\(?:{_BOTH_WAYS})(?![a-zA-Z])|<=>", " <-> "),
)


def translations(line: str) -> Iterator[tuple[str, str]]:
    """Each notation that the line may be in, with the line in ours."""
    if len(code := line.partition("#")[0].strip()) > _LONGEST_LINE:
        return
    for notation, translate in _NOTATIONS:
        if text := translate(code):
            yield notation, text


def advice_on(line: str) -> str:
    """For lines that frame a model in another language."""
    if re.match(r"\s*(model\s+\*?\w+|(species|compartment|const|var|function|unit)\s+\$?\w)", line):
        return "this looks like Antimony. To have the file read as that, give it a name that ends in .ant."
    if re.search(r"@reaction_network|\\begin\{", line):
        return "a scheme has no opening or closing line. Keep the reactions only, one a line, as in 'A -> 2 A @ rate'."
    return "a comment starts with '#'." if re.match(r"\s*(//|/\*|%)", line) else ""


def _reaction(left: str, arrow: str, right: str, *rates: str) -> str:
    sides = ["0" if side.strip() in _NOTHING else " ".join(side.split()) for side in (left, right)]
    return f"{sides[0]} {arrow} {sides[1]} @ {', '.join(rate.strip() for rate in rates)}"


def _antimony(code: str) -> str | None:
    """Its law is the whole rate. A species marked $ is held constant, so it leaves the reaction."""
    found = re.fullmatch(r"(\w+\s*:)?([^;]*?)[-=]>([^;]*);([^;]+);?", code.partition("//")[0].strip())
    if not found:
        return None
    left, right = ("+".join(term for term in side.split("+") if "$" not in term) for side in found.group(2, 3))
    return f"{found[1] or ''} {_reaction(left, '=>', right, found[4])}".strip()


def _catalyst(code: str) -> str | None:
    """Its plain arrows take mass-action constants, which count reactants as ours do; its double arrows do not."""
    found = re.fullmatch(r"(.+),([^,]*?)(<-->|-->|<--|->|=>|[→⟶←↔⇄⇌⇒])([^,]*)", code)
    if not found or "@" in code:
        return None
    rate, left, arrow, right = found.groups()
    rate = re.sub(r"(?<![\w.])([\d.]+)(?![eE][-+]?\d)(?=[^\W\d]|\()", r"\1*", rate.strip())
    rate = re.sub(r"\bmm(r?)\(([^()]*)\)", r"hill\1(\2, 1)", rate)
    if arrow in ("<-->", "↔", "⇄", "⇌"):
        return _reaction(left, "<->", right, rate.removeprefix("(").removesuffix(")"))
    if arrow in ("<--", "←"):
        left, right = right, left
    return _reaction(left, "=>" if arrow in ("=>", "⇒") else "->", right, rate)


def _latex(code: str) -> str | None:
    if "\\" not in code:
        return None
    for pattern, replacement in (*_LATEX_WORDS, *_LATEX_GROUPS * 4, *_LATEX_ARROWS):
        code = re.sub(pattern, replacement, code)
    code = re.sub(r"(?<!\w)\(\s*(\w+)\s*\)", r"\1", code.replace("\\", " ")).strip(" .,")
    found = re.fullmatch(r"(.*?)(<->|->)((?:\[[^\]]*\])*)([^@]*)(?:@(.*))?", code)
    if not found:
        return None
    left, arrow, over, right, given = found.groups()
    rates = re.findall(r"\[(.*?)\]", over) or [given or ("k" if arrow == "->" else "kf, kb")]
    return _reaction(left, arrow, right, *(re.sub(r"(?<=[\w)])\s+(?=[\w(])", "*", rate) for rate in rates))


def _definition(code: str) -> str | None:
    """A start count as A(0) = 5, an Antimony rule as x := y, or a closing semicolon."""
    found = re.fullmatch(r"(\w+)(?:\(0\))?\s*:?=([^;]+);?", code.partition("//")[0].strip())
    return f"{found[1]} = {found[2].strip()}" if found and re.search(r"\(0\)\s*=|:=|;|//", code) else None


_NOTATIONS = (
    ("LaTeX", _latex),
    ("Antimony", _antimony),
    ("Catalyst", _catalyst),
    ("a definition in another notation", _definition),
)

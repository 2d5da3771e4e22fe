"""Write a scheme as SBML Level 3 Version 2.

The XML is built here because libsbml writes only 15 figures of each number, which would change the model.
"""

import re
import unicodedata
from functools import reduce
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from mesolve.model.bursts import RANDOM_LAWS
from mesolve.model.expressions import COMPARISONS, Call, Name, Node, Number, number, number_text, to_text
from mesolve.model.folding import vanishes_below
from mesolve.model.limits import MAX_REACTANTS
from mesolve.model.precise import evaluate_precisely
from mesolve.model.sbml.mathml import add_math
from mesolve.model.sbml.simultaneity import Manner, check_simultaneous
from mesolve.model.sbml.statements import NAMESPACE, fresh, respelled
from mesolve.model.scheme import Remarks, Scheme, from_text, system_of
from mesolve.model.system import System

_CORE = "http://www.sbml.org/sbml/level3/version2/core"
_FACTORS_IN_A_GROUP = 20
_KEEP_WHOLE = ("+", "-", "*", "unary -", "abs", "min", "max", "mod", "factorial")
_ALWAYS_DEFINED = (
    *COMPARISONS,
    *"+-*",
    "unary -",
    "and",
    "or",
    "not",
    "where",
    "abs",
    "min",
    "max",
    "sin",
    "cos",
    "exp",
)


def to_sbml(scheme: Scheme) -> str:
    """The scheme as the text of an SBML Level 3 file, with amounts in items and propensities as kinetic laws.

    `mesolve.load` reads it back as the same process. Random coefficients, which SBML lacks, are refused.
    """
    _refuse_draws(system := system_of(scheme))
    # Parsing the text again turns overriding values into definitions.
    root = _Writer(system_of(from_text(str(scheme), system.structure.document.origin, {}, Remarks()))).root
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "us-ascii").decode()}\n'


def _refuse_draws(system: System) -> None:
    for draw in (term for term in system.structure.coefficients if term.role in RANDOM_LAWS):
        raise system.structure.document.reactions[draw.reaction].place.error(
            f"SBML cannot express the coefficient of {system.species[draw.species]} in "
            f"'{system.reaction_text(draw.reaction)}': a stoichiometry is a fixed number, not random or 'all'."
        )


def _ids(names: list[str], taken: set[str]) -> dict[str, str]:
    taken.update(names, ("t", "pi"))
    return {name: name if name.isascii() else fresh(_in_ascii(name), taken) for name in names}


def _in_ascii(name: str) -> str:
    """An id holds only ASCII, so λ becomes lamda, as Unicode spells it."""

    def spelled(match: re.Match[str]) -> str:
        words = unicodedata.name(match[0], "x").partition(" WITH ")[0]
        word = re.sub(r"\W", "", words.split()[-1])
        return word.title() if match[0].isupper() else word.lower()

    return re.sub(r"^(?=\d)", "_", re.sub(r"[^\x00-\x7f]", spelled, name))


class _Writer:
    def __init__(self, system: System) -> None:
        self._system, self._document, self._names = system, system.structure.document, system.structure.names
        self._taken: set[str] = set()
        self._ids = _ids(list(self._names.defined), self._taken)
        # Constants whose present value has been built into the file's structure.
        self._fixed: dict[Node, float] = {}
        self.root = Element("sbml", xmlns=_CORE, level="3", version="2")
        model = SubElement(
            self.root, "model", id=fresh("scheme", self._taken), substanceUnits="item", extentUnits="item"
        )
        if (title := self._document.lines[0].strip()).startswith("#"):
            model.set("name", "".join(filter(str.isprintable, title.lstrip("# "))))
        kinds = ("Compartments", "Species", "Parameters", "InitialAssignments", "Rules", "Constraints", "Reactions")
        self._lists = {kind: Element(f"listOf{kind}") for kind in (*kinds, "Events")}
        self._add_quantities()
        for r in range(len(system.changes)):
            self._add_reaction(r)
        self._add_events()
        self._add_constraints()
        self._annotate(model)
        model.extend(part for part in self._lists.values() if len(part))

    def _add_math(self, parent: Element, node: Node, condition: bool = False) -> None:
        add_math(parent, self._portable(node), self._ids, condition)

    def _add_quantities(self) -> None:
        compartment = fresh("compartment", self._taken)
        SubElement(
            self._lists["Compartments"], "compartment", id=compartment, spatialDimensions="3", size="1", constant="true"
        )
        for name, count in zip(self._system.species, self._system.start.tolist(), strict=True):
            flags = {"hasOnlySubstanceUnits": "true", "boundaryCondition": "false", "constant": "false"}
            self._add_quantity("Species", name, {"compartment": compartment, "initialAmount": str(count), **flags})
        for name, value in self._system.parameters.items():
            self._add_quantity("Parameters", name, {"value": number_text(value), "constant": "true"})
        for name in self._names.abbreviations:
            self._add_quantity("Parameters", name, {"constant": "false"})

    def _add_quantity(self, kind: str, name: str, attributes: dict[str, str]) -> None:
        id_, definition = self._ids[name], self._document.definitions.get(name)
        label = {"id": id_} if id_ == name else {"id": id_, "name": name}
        SubElement(self._lists[kind], "species" if kind == "Species" else "parameter", label | attributes)
        if definition is None or isinstance(definition.value, Number):
            return
        if name in self._names.abbreviations:
            parent = SubElement(self._lists["Rules"], "assignmentRule", variable=id_)
        else:
            parent = SubElement(self._lists["InitialAssignments"], "initialAssignment", symbol=id_)
        self._add_math(parent, definition.value)

    def _add_reaction(self, r: int) -> None:
        system = self._system
        label = self._document.reactions[r].label
        id_ = fresh(_in_ascii(label) or f"reaction{r + 1}", self._taken)
        reaction = SubElement(self._lists["Reactions"], "reaction", id=id_, reversible="false")
        sides: dict[str, dict[str, int]] = {"reactant": {}, "product": {}}
        for term in (term for term in system.structure.coefficients if term.reaction == r):
            value, side, name = float(system.constants[term.slot]), sides[term.role], system.species[term.species]
            side[name] = side.get(name, 0) + round(value)
            self._fixed[term.node] = value
        for role, side in sides.items():
            listing = SubElement(reaction, f"listOf{role.title()}s") if side else reaction
            for name, count in side.items():
                SubElement(
                    listing, "speciesReference", species=self._ids[name], stoichiometry=str(count), constant="true"
                )
        read = dict.fromkeys(name.name for name in self._names.varying(system.structure.expressions[r]))
        if others := [n for n in read if n in system.species and not any(n in side for side in sides.values())]:
            listing = SubElement(reaction, "listOfModifiers")
            listing.extend([Element("modifierSpeciesReference", species=self._ids[name]) for name in others])
        self._add_math(SubElement(reaction, "kineticLaw"), self._propensity(r, sides["reactant"]))

    def _propensity(self, r: int, reactants: dict[str, int]) -> Node:
        """SBML's law is the whole propensity, so it must itself be zero where reactants are lacking."""
        line = self._document.reactions[r]
        law, rate = line.rate, self._system.structure.expressions[r]
        for name, count in reactants.items():
            law = _times_binomial(law, Name(name), count) if line.mass_action else law
        # Zero times an undefined factor, such as 1/(S + I) or log(A), is undefined.
        is_defined = self._is_always_defined(rate)
        for name, count in reactants.items():
            if count and not (is_defined and (line.mass_action or vanishes_below(rate, name, count))):
                law = Call("where", (Call(">", (Name(name), number(count - 1))), law, Number("0")), line.place)
        return law

    def _is_always_defined(self, node: Node) -> bool:
        if not isinstance(node, Call) or not self._names.varying(node):
            return True
        last = node.arguments[-1]
        is_safe = (
            node.function in _ALWAYS_DEFINED
            or (node.function == "/" and not self._names.varying(last))
            or (node.function == "^" and isinstance(last, Number) and last.text.isdigit())
        )
        return is_safe and all(map(self._is_always_defined, node.arguments))

    def _add_events(self) -> None:
        resets = self._document.resets
        manners = [Manner(r.place, f"the reset on line {r.place.line}", -k) for k, r in enumerate(resets)]
        check_simultaneous(self._system, manners)
        for k, reset in enumerate(resets):
            id_ = fresh(f"reset{k + 1}", self._taken)
            event = SubElement(self._lists["Events"], "event", id=id_, useValuesFromTriggerTime="false")
            self._add_math(SubElement(event, "trigger", initialValue="true", persistent="true"), reset.trigger, True)
            if len(resets) > 1:
                self._add_math(SubElement(event, "priority"), number(len(resets) - k))
            listing = SubElement(event, "listOfEventAssignments")
            for name, value in {a.name.name: a.value for a in reset.assignments}.items():
                self._add_math(SubElement(listing, "eventAssignment", variable=self._ids[name]), value)

    def _add_constraints(self) -> None:
        """Changing c in the file would not change the 'c A' that was written out, so the file forbids it."""
        for node, value in list(self._fixed.items()):
            if not isinstance(node, Number):
                constraint = SubElement(self._lists["Constraints"], "constraint")
                self._add_math(constraint, Call("==", (node, number(value))), True)

    def _annotate(self, model: Element) -> None:
        entries = [("name", {"id": id_, "is": name}) for name, id_ in self._ids.items() if id_ != name]
        lines = [("until", self._document.until), *(("report", name) for name in self._document.reports)]
        entries += [(tag, {"is": to_text(respelled(node, self._ids))}) for tag, node in lines if node is not None]
        if entries:
            parent = SubElement(SubElement(model, "annotation"), "mesolve:scheme", {"xmlns:mesolve": NAMESPACE})
            parent.extend([Element(f"mesolve:{tag}", attributes) for tag, attributes in entries])

    def _portable(self, node: Node) -> Node:
        """The same value, without the functions that SBML lacks."""
        if not isinstance(node, Call):
            return node
        first, *rest = arguments = tuple([self._portable(argument) for argument in node.arguments])
        if node.function == "mod":
            multiple = Call("*", (rest[0], Call("floor", (Call("/", arguments, node.place),), node.place)), node.place)
            return Call("-", (first, multiple), node.place)
        if node.function == "binomial":
            count = self._whole_constant(node.arguments[1])
            if count is None or not 0 <= count <= MAX_REACTANTS:
                raise node.place.error("SBML has no 'binomial'. It is written out only for a fixed, whole second part.")
            return _times_binomial(Number("1"), first, count)
        if node.function in ("gamma", "factorial") and not self._is_whole(self._names.written_out(node.arguments[0])):
            raise node.place.error("SBML has no 'gamma', and its factorial takes only whole numbers.")
        if node.function == "gamma":
            return Call("factorial", (Call("-", (first, Number("1")), node.place),), node.place)
        return Call(node.function, arguments, node.place)

    def _whole_constant(self, node: Node) -> int | None:
        if self._names.varying(self._names.written_out(node)):
            return None
        if not (value := float(evaluate_precisely(node, self._system.parameters))).is_integer():
            return None
        self._fixed[node] = value
        return int(value)

    def _is_whole(self, node: Node) -> bool:
        if not self._names.varying(node):
            return self._whole_constant(node) is not None
        if not isinstance(node, Call):
            return node != Name("t") or "t" in self._system.species
        if node.function in _KEEP_WHOLE:
            return all(map(self._is_whole, node.arguments))
        if node.function == "^" and isinstance(exponent := node.arguments[1], Number) and exponent.text.isdigit():
            return self._is_whole(node.arguments[0])
        return node.function in ("floor", "ceil", *COMPARISONS)


def _times_binomial(factor: Node, n: Node, k: int) -> Node:
    """factor*n*(n-1)/2*(n-2)/3..., which divides as it goes so that nothing overflows."""

    def extend(product: Node, j: int) -> Node:
        term = Call("-", (n, number(j)), n.place) if j else n
        product = term if product == Number("1") else Call("*", (product, term), factor.place)
        return Call("/", (product, number(j + 1)), factor.place) if j else product

    groups = [range(first, min(first + _FACTORS_IN_A_GROUP, k)) for first in range(0, k, _FACTORS_IN_A_GROUP)]
    product = reduce(extend, groups[0], factor) if groups else factor
    for group in groups[1:]:
        one: Node = Number("1")
        product = Call("*", (product, reduce(extend, group, one)), factor.place)
    return product

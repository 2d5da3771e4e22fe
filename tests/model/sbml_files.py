"""Small SBML files for the tests, with formulas written in libsbml's infix notation."""

import libsbml

import mesolve
from mesolve.model.scheme import system_of

NAMESPACES = {
    (2, 1): "http://www.sbml.org/sbml/level2",
    (2, 4): "http://www.sbml.org/sbml/level2/version4",
    (3, 1): "http://www.sbml.org/sbml/level3/version1/core",
    (3, 2): "http://www.sbml.org/sbml/level3/version2/core",
}
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "unitDefinition": "UnitDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    **dict.fromkeys(("assignmentRule", "rateRule", "algebraicRule"), "Rules"),
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def tag(name, body="", /, **attributes):
    shown = {key: str(value).lower() if isinstance(value, bool) else value for key, value in attributes.items()}
    listed = "".join(f' {key}="{value}"' for key, value in shown.items() if value is not None)
    return f"<{name}{listed}>{body}</{name}>"


def math(formula):
    """MathML passes through as it is."""
    if formula.startswith("<"):
        return tag("math", formula, xmlns="http://www.w3.org/1998/Math/MathML")
    return " ".join(libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].split())


def species(name, amount=None, /, **attributes):
    flags = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    return tag("species", **{"id": name, "compartment": "cell", "initialAmount": amount, **flags, **attributes})


def parameter(name, value=None, constant=True):
    return tag("parameter", id=name, value=value, constant=constant)


def compartment(size=None, constant=True, dimensions=3):
    return tag("compartment", id="cell", size=size, constant=constant, spatialDimensions=dimensions)


def rule(name, formula):
    return tag("assignmentRule", math(formula), variable=name)


def initial(name, formula):
    return tag("initialAssignment", math(formula), symbol=name)


def reaction(name, left, right, law, local=None, **attributes):
    """A side is text such as "2 A + B", or ready-made species references."""

    def references(side):
        terms = [["1", *term.split()][-2:] for term in side.split("+")]
        return "".join(tag("speciesReference", species=s, stoichiometry=n, constant=True) for n, s in terms)

    sides = [(kind, side) for kind, side in (("Reactants", left), ("Products", right)) if side]
    body = "".join(tag(f"listOf{kind}", side if "<" in side else references(side)) for kind, side in sides)
    own = "".join(tag("localParameter", id=key, value=value) for key, value in (local or {}).items())
    body += tag("kineticLaw", math(law) + (own and tag("listOfLocalParameters", own))) if law else ""
    return tag("reaction", body, **{"id": name, "reversible": False, **attributes})


def event(name, trigger, *, at_start=False, persistent=True, early=True, priority=None, delay=None, **values):
    body = tag("trigger", math(trigger), initialValue=not at_start, persistent=persistent)
    body += "".join(tag(kind, math(text)) for kind, text in (("priority", priority), ("delay", delay)) if text)
    assignments = "".join(tag("eventAssignment", math(value), variable=key) for key, value in values.items())
    body += assignments and tag("listOfEventAssignments", assignments)
    return tag("event", body, id=name, useValuesFromTriggerTime=early)


def document(*elements, level=(3, 2), root="", **attributes):
    """One element a line."""
    if not any(element.startswith("<compartment") for element in elements):
        elements = (compartment(), *elements)
    lists = {title: [] for title in LISTS.values()}
    for element in elements:
        lists[LISTS[element[1:].replace(">", " ").split()[0]]].append(f"\n{element}")
    body = "".join(tag(f"listOf{title}", "".join(items)) for title, items in lists.items() if items)
    if level[0] == 2:
        body = body.replace(' constant="true"></speciesReference>', "></speciesReference>")
        body = body.replace("localParameter", "parameter").replace("LocalParameters", "Parameters")
    head = f'<sbml xmlns="{NAMESPACES[level]}" level="{level[0]}" version="{level[1]}" {root}>'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{head}\n{tag("model", body, id="m", **attributes)}</sbml>'


def load_text(folder, text, /, **values):
    path = folder / "model.xml"
    path.write_text(text, encoding="utf-8")
    return mesolve.load(path, **values)


def load_sized(folder, size, *elements, values=None, **options):
    path = folder / "model.xml"
    path.write_text(document(*elements, **options), encoding="utf-8")
    return mesolve.from_sbml(path, size=size, **(values or {}))


def load(folder, *elements, values=None, **options):
    return load_text(folder, document(*elements, **options), **(values or {}))


def jumps(scheme, time=0.0, /, **counts):
    """The total rate of each change of counts, at one state."""
    system, rates = system_of(scheme), {}
    state = [counts[name] for name in scheme.species]
    for change, rate in zip(system.changes.tolist(), system.propensities(state, time)[0], strict=True):
        if rate:
            key = " ".join(f"{name}{n:+}" for name, n in sorted(zip(scheme.species, change, strict=True)) if n)
            rates[key] = rates.get(key, 0) + rate
    return rates


DECAY = (species("X", 10), parameter("k", 2), reaction("decay", "X", "", "k*X"))

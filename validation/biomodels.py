"""Load every SBML file in a folder with a size, and check each mean field against the file's kinetic laws.

    python -m validation.biomodels FOLDER [--list]

The reference is libsbml's own evaluator. Both sides take the rate of change of every amount at one random state near
the start, and must agree to 1e-6 of the gross flux. The size puts the largest start at about 1e13 individuals, so that
rounding the starts does not show.
"""

import argparse
import math
import re
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import libsbml
import numpy as np

import mesolve
from mesolve.model.scheme import system_of

TOLERANCE = 1e-6
LARGEST_START = 1e13
TARGET = 0.75
MATCHES = "loads, and matches its kinetic laws"


def plain_model(path: Path) -> libsbml.SBMLDocument | None:
    """The model with no functions, local parameters or initial assignments; None if it lacks reactions or laws."""
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions()] if model else []
    if not laws or not all(law and law.isSetMath() for law in laws):
        return None
    for law in laws:
        for local in map(law.getParameter, range(law.getNumParameters())):
            value = libsbml.ASTNode(libsbml.AST_REAL)
            value.setValue(local.getValue())
            formula = value if law.getMath().getName() == local.getId() else law.getMath().deepCopy()
            formula.replaceArgument(local.getId(), value)
            law.setMath(formula)
    for element in (*laws, *model.getListOfRules(), *model.getListOfInitialAssignments()):
        if element.isSetMath():
            formula = element.getMath().deepCopy()
            libsbml.SBMLTransforms.replaceFD(formula, model.getListOfFunctionDefinitions())
            element.setMath(formula)
    return document


class Reference:
    """The values of a model's ids at time 0. libsbml does the arithmetic."""

    def __init__(self, model: libsbml.Model) -> None:
        self.model, self.values = model, {}

    def value(self, name: str) -> float:
        if name not in self.values:
            self.values[name] = math.nan
            self.values[name] = self._defined(name)
        return self.values[name]

    def _defined(self, name: str) -> float:
        model = self.model
        if setter := model.getAssignmentRuleByVariable(name) or model.getInitialAssignment(name):
            return self.evaluate(setter.getMath())
        if species := model.getSpecies(name):
            if species.isSetInitialAmount():
                return species.getInitialAmount() / self.volume(species)
            return species.getInitialConcentration() * self.value(species.getCompartment()) / self.volume(species)
        if reaction := model.getReaction(name):
            return self.evaluate(reaction.getKineticLaw().getMath())
        if compartment := model.getCompartment(name):
            return compartment.getSize()
        parameter = model.getParameter(name)
        return parameter.getValue() if parameter else model.getSpeciesReference(name).getStoichiometry()

    def volume(self, species: libsbml.Species) -> float:
        """The amount for which the species' id is 1."""
        compartment = self.model.getCompartment(species.getCompartment())
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        return 1.0 if species.getHasOnlySubstanceUnits() or is_point else self.value(compartment.getId())

    def evaluate(self, formula: libsbml.ASTNode) -> float:
        formula = formula.deepCopy()
        pending = [formula]
        while pending:
            node = pending.pop()
            pending += map(node.getChild, range(node.getNumChildren()))
            if node.getType() in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
                value = self.value(node.getName()) if node.getType() == libsbml.AST_NAME else 0.0
                node.setType(libsbml.AST_REAL)
                node.setValue(float(value))
        return libsbml.SBMLTransforms.evaluateASTNode(formula)

    def amount(self, species: libsbml.Species) -> float:
        return self.value(species.getId()) * self.volume(species)

    def move_to(self, amounts: dict[str, float]) -> None:
        """Keep every initial value, set these amounts, and let the rules and the laws follow."""
        for assignment in self.model.getListOfInitialAssignments():
            self.value(assignment.getSymbol())
        for species in self.model.getListOfSpecies():
            self.value(species.getId())
        follows = {rule.getVariable() for rule in self.model.getListOfRules()}
        follows |= {reaction.getId() for reaction in self.model.getListOfReactions()}
        self.values = {name: value for name, value in self.values.items() if name not in follows}
        self.values |= {name: x / self.volume(self.model.getSpecies(name)) for name, x in amounts.items()}

    def fluxes(self) -> dict[str, list[float]]:
        """What each reaction adds to each amount in unit time."""
        found = defaultdict(list)
        for reaction in self.model.getListOfReactions():
            for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for term in side:
                    species = self.model.getSpecies(term.getSpecies())
                    factor = species.getConversionFactor() or self.model.getConversionFactor()
                    step = sign * self._stoichiometry(term) * (self.value(factor) if factor else 1)
                    found[species.getId()] += [step * self.value(reaction.getId())] * (
                        not species.getBoundaryCondition()
                    )
        return found

    def _stoichiometry(self, term: libsbml.SpeciesReference) -> float:
        if term.isSetStoichiometryMath():
            return self.evaluate(term.getStoichiometryMath().getMath())
        value = self.value(term.getId()) if term.isSetId() else term.getStoichiometry() / term.getDenominator()
        return 1.0 if math.isnan(value) else value


def outcome(path: Path, model: libsbml.Model) -> str:
    reference = Reference(model)
    try:
        starts = {species.getId(): reference.amount(species) for species in model.getListOfSpecies()}
    except (AttributeError, ZeroDivisionError):
        starts = {}
    typical = max((x for x in starts.values() if 0 < x < math.inf), default=1.0)
    size = LARGEST_START / typical
    try:
        system = system_of(mesolve.from_sbml(path, size=size))
    except mesolve.SchemeError as error:
        return f"refused: {cause(error)}"
    ids = [name if name in starts else name.removesuffix("_") for name in system.species]
    factors = np.random.default_rng(0).uniform(0.6, 0.95, len(ids))
    amounts = {name: (starts[name] or 1e-3 * typical) * factor for name, factor in zip(ids, factors, strict=True)}
    reference.move_to(amounts)
    expected, state = reference.fluxes(), [size * x for x in amounts.values()]
    rates = np.array([system.evaluate(r, state)[0] for r in range(len(system.changes))]) / size
    for name, changes in zip(ids, system.changes.T, strict=True):
        found, gross = changes[changes != 0] @ rates[changes != 0], sum(map(abs, expected[name]))
        if not math.isfinite(gross):
            return "loads, but its laws are undefined at the state that is tried"
        if not abs(found - sum(expected[name])) <= TOLERANCE * gross + 1e-12 * np.abs(changes) @ np.nan_to_num(
            abs(rates)
        ):
            return "loads, but differs from its kinetic laws"
    return MATCHES


def cause(error: mesolve.SchemeError) -> str:
    """The message's first sentence, less its place, names and numbers."""
    text = re.sub(r"^.*?(, line \d+.*?)?: ", "", str(error).partition("\n")[0], count=1)
    text = re.sub(r"(count|coefficient) of \S+ comes to \S+,", r"\1 is not valid,", text)
    return re.sub(r"'[^']*'|(?<=line )\d+", "_", text).partition(". ")[0].rstrip(".")[:110]


def main() -> int:
    parser = argparse.ArgumentParser(description="Load a folder of SBML files with a size, and check their laws.")
    parser.add_argument("folder", type=Path, help="holds .xml files, in subfolders or not")
    parser.add_argument("--list", action="store_true", help="name the files that do not match")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mesolve.SchemeWarning)
    paths, outcomes = sorted(arguments.folder.rglob("*.xml")), defaultdict(list)
    for path in paths:
        if document := plain_model(path):
            outcomes[outcome(path, document.getModel())].append(path)
    total = sum(map(len, outcomes.values()))
    if not total:
        parser.exit(1, f"{arguments.folder} holds no SBML file with reactions and kinetic laws.\n")
    print(f"{len(paths):,} files, of which {total:,} have reactions and a kinetic law for each")
    for text, found in sorted(outcomes.items(), key=lambda item: -len(item[1])):
        print(f"{len(found):5}  {len(found) / total:6.1%}  {text}")
        if arguments.list and text != MATCHES:
            print(*(f"{'':15}{path.relative_to(arguments.folder)}" for path in found), sep="\n")
    return 0 if len(outcomes[MATCHES]) >= TARGET * total else 1


if __name__ == "__main__":
    sys.exit(main())

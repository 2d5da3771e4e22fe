"""Refuse a model whose amounts are not counts, unless it is given a size. Undeclared units are taken as counts."""

import math
from typing import Any

import libsbml

from mesolve.model.sbml.statements import Source, Statement, note
from mesolve.model.sbml.symbols import Symbols

GIVE_A_SIZE = "Say how many individuals make one unit, with --size or mesolve.from_sbml(path, size=)."

_AVOGADRO = 6.02214076e23
_ITEMS = {"item": 1.0, "dimensionless": 1.0, "mole": _AVOGADRO, "avogadro": _AVOGADRO}
# Avogadro's number is quoted to as few as four figures.
_TOLERANCE = 1e-3


def check_units(model: Any, symbols: Symbols) -> list[Statement]:
    """Returns remarks on the units that were assumed."""
    default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    units = {name: symbols.elements[name].getSubstanceUnits() or default for name in symbols.of_kind("species")}
    for name in units:
        if (species := symbols.elements[name]).isSetSpatialSizeUnits() and not symbols.size:
            raise symbols.source.of(species, "species").error(f"spatialSizeUnits is not converted. {GIVE_A_SIZE}")
    laws = {name: symbols.elements[name].getKineticLaw() for name in symbols.laws}
    for name, law in laws.items():
        if law.getTimeUnits() not in ("", "time"):
            raise symbols.sources[name].error("its kinetic law has its own timeUnits. Use the model's.")
    counted = {name: unit for name, unit in units.items() if name in symbols.counted}
    notes = []
    if symbols.size:
        shown = " or ".join(f"'{unit}'" for unit in dict.fromkeys(counted.values()) if unit) or "amount"
        notes.append(f"One unit of {shown} is '{symbols.size.name}' individuals, and a species' name is its count.")
        notes.append("Start counts, and those that events set, are rounded to the nearest whole number.")
    else:
        for name, unit in counted.items():
            _require_items(model, unit, symbols.source.of(symbols.elements[name], "species"), "its amount")
        extent = model.getExtentUnits() if model.getLevel() > 2 else "substance"
        _require_items(model, extent, symbols.source, "the extent of its reactions")
        for name, law in laws.items():
            _require_items(model, law.getSubstanceUnits(), symbols.sources[name], "its extent")
        if any(_is_undeclared(model, unit) for unit in counted.values()):
            notes.append("The file declares no unit of substance, so amounts are read as counts.")
    if model.isSetTimeUnits() or model.getUnitDefinition("time") is not None:
        notes.append(f"Times are in the model's unit, '{model.getTimeUnits() or 'time'}'.")
    return [note(symbols.source, text) for text in notes]


def _is_undeclared(model: Any, unit: str) -> bool:
    return not unit or (unit == "substance" and model.getUnitDefinition(unit) is None)


def _require_items(model: Any, unit: str, source: Source, what: str) -> None:
    if _is_undeclared(model, unit):
        return
    definition = model.getUnitDefinition(unit)
    if definition is None:
        decades, shown = math.log10(_ITEMS.get(unit, math.nan)), f"'{unit}'"
    else:
        decades = sum(map(_decades, definition.getListOfUnits()))
        kinds = [libsbml.UnitKind_toString(part.getKind()) for part in definition.getListOfUnits()]
        shown = f"'{unit}' (based on {', '.join(kinds[:5])})"
    if not abs(decades) < math.log10(1 + _TOLERANCE):
        raise source.error(
            f"{what} is measured in {shown}, but a jump process counts individuals. {GIVE_A_SIZE} "
            "If the numbers are counts already, that is 1."
        )


def _decades(unit: Any) -> float:
    """log10 of one factor of a unit, in items; NaN if it is no number of items."""
    size = _ITEMS.get(libsbml.UnitKind_toString(unit.getKind()), math.nan) * unit.getMultiplier()
    return float((math.log10(size) + unit.getScale()) * unit.getExponentAsDouble()) if size > 0 else math.nan

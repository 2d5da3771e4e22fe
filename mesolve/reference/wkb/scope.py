"""What WKB theory cannot treat, and what it leaves out, whatever the number of species."""

import copy

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools
from mesolve.model.expressions import mentions
from mesolve.model.system import System


def refuse_forcing(system: System) -> None:
    system.require_autonomous("wkb")
    if system.structure.resets:
        raise SolveError("wkb cannot treat a scheme with resets, which jump by any amount. Use evolve or simulate.")


def without_counters(system: System) -> tuple[System, Bools]:
    """The system with its counters held fixed, and which species those are.

    A counter is a species that nothing depends on. It only grows, so with it the mean field would never come to rest.
    """
    structure = system.structure
    nodes = [*structure.expressions[: len(system.changes)], *[structure.until] * bool(structure.document.until)]
    named, drawn = {name.name for node in nodes for name in mentions(node)}, np.zeros(len(system.species), bool)
    drawn[[draw.species for draw in system.draws]] = True
    named |= {system.species[draw.species] for draw in system.draws if draw.law == "survivors"}
    changed = system.changes.any(axis=0) | drawn
    counters = changed & ~system.reactants.any(axis=0) & ~np.isin(system.species, list(named))
    if counters.any() and (changed & ~counters).any():
        rest = copy.copy(system)
        vars(rest).pop("conservation", None)
        rest.changes, rest.draws = system.changes * ~counters, [d for d in system.draws if not counters[d.species]]
        if rest.conservation.free.size < system.conservation.free.size:
            return rest, counters
    return system, np.zeros_like(counters)


def refuse_catastrophes(system: System, fires: Bools) -> None:
    """`fires` marks the reactions that ever happen."""
    for draw in system.draws:
        if draw.law == "survivors" and draw.parameter < 1 and fires[draw.reaction]:
            raise SolveError(
                f"wkb needs jumps that are small beside the population, but '{system.reaction_text(draw.reaction)}'"
                " is a catastrophe, which removes a share of it. Use solve or simulate."
            )

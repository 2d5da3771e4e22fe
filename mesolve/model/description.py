"""A scheme in words and formulas, as it was understood."""

import math
from fractions import Fraction

import numpy as np

from mesolve.model.expressions import PRECEDENCE, Name, Node, number, substitute, to_text
from mesolve.model.system import System

_WRITTEN_OUT = 4


def reaction_text(system: System, r: int) -> str:
    """The reaction with numbers for its coefficients."""
    taken, made = system.reactants[r], system.reactants[r] + system.changes[r]
    sides = [[_term(n, name) for n, name in zip(side, system.species, strict=True) if n] for side in (taken, made)]
    for draw in (draw for draw in system.draws if draw.reaction == r):
        name = system.species[draw.species]
        sides[0] += [f"all {name}"] * (draw.law == "survivors")
        sides[1] += [f"{draw.text} {name}"] * (draw.parameter > 0)
    label = system.structure.document.reactions[r].label
    return (f"{label}: " if label else "") + " -> ".join(" + ".join(side) or "0" for side in sides)


def propensity_text(system: System, r: int, *, mean_field: bool = False) -> str:
    """With numbers for the parameters. In the mean field, n(n-1)/2 becomes n^2/2."""
    factors = [_folded(system, r)]
    if system.network.mass_action[r]:
        for order, name in zip(system.reactants[r].tolist(), system.species, strict=True):
            factors += [_ways(name, order, mean_field)] * (order > 0)
    return " * ".join(factors[len(factors) > 1 and factors[0] == "1" :])


def mean_field_text(system: System, s: int) -> str:
    name, terms = system.species[s], []
    for r, change in enumerate(system.changes[:, s].tolist()):
        rate = propensity_text(system, r, mean_field=True)
        steps = [(float(change), "")]
        for draw in (draw for draw in system.draws if (draw.reaction, draw.species) == (r, s)):
            steps.append((draw.parameter - 1, f" * {name}") if draw.law == "survivors" else (draw.parameter, ""))
        for step, factor in steps:
            size = "" if abs(step) == 1 else f"{abs(step):g} * "
            terms += [f"{'-' if step < 0 else '+'} {size}{rate}{factor}"] * (step != 0)
    return f"d{name}/dt = {' '.join(terms).removeprefix('+ ') or '0'}"


def conservation_texts(system: System) -> list[str]:
    """One equation for each species that is not free."""
    conservation, laws = system.conservation, []
    for s in np.setdiff1d(np.arange(len(system.species)), conservation.free).tolist():
        weights = {s: Fraction(1)}
        for free, slope in zip(conservation.free.tolist(), conservation.slopes[:, s].tolist(), strict=True):
            weights[free] = -Fraction(slope).limit_denominator()
        scale = math.lcm(*(weight.denominator for weight in weights.values()))
        whole = {k: int(weight * scale) for k, weight in sorted(weights.items()) if weight}
        terms = " ".join(f"{'-' if w < 0 else '+'} {_term(abs(w), system.species[k])}" for k, w in whole.items())
        laws.append(f"{terms.removeprefix('+ ')} = {sum(w * int(system.start[k]) for k, w in whole.items())}")
    return laws


def _term(count: int, name: str) -> str:
    return name if count == 1 else f"{count} {name}"


def _ways(name: str, order: int, mean_field: bool) -> str:
    if order <= 1:
        return name
    if mean_field:
        return f"{name}^{order}/" + (f"{math.factorial(order)}" if order <= _WRITTEN_OUT else f"factorial({order})")
    if order > _WRITTEN_OUT:
        return f"binomial({name}, {order})"
    return "*".join([name, *(f"({name}-{j})" for j in range(1, order))]) + f"/{math.factorial(order)}"


def _folded(system: System, r: int) -> str:
    node = system.structure.expressions[r]
    if not system.structure.names.varying(node):
        return f"{system.evaluate(r, system.start)[0]:.10g}"
    values = system.parameters

    def value_of(name: Name) -> Node:
        return number(float(f"{values[name.name]:.10g}")) if name.name in values else name

    return to_text(substitute(node, value_of), PRECEDENCE["*"])

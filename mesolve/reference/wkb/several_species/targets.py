"""The states that `until` names, as a union of polyhedra {counts: normals @ counts >= levels}."""

import itertools
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats
from mesolve.model.derivatives import DISCONTINUOUS, differentiate
from mesolve.model.expressions import COMPARISONS, Call, Node, Number, to_text, walk
from mesolve.reference.wkb.several_species.environment import generic_states
from mesolve.reference.wkb.several_species.rates import RateExpansion

_MOST_POLYHEDRA = 64
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "==", "and": "or", "or": "and"}


class HalfSpace(NamedTuple):
    """If `whole`, `normal @ counts` moves in whole steps with no common factor, and can take the value `level`."""

    normal: Floats
    level: float
    whole: bool


@dataclass(frozen=True)
class Polyhedron:
    """`equality` says that `until` asks for one plane exactly, so that a long jump can pass over it."""

    sides: tuple[HalfSpace, ...]
    equality: bool = False

    def slack(self, counts: Floats) -> Floats:
        """How far inside each side each state lies."""
        return np.stack([counts @ side.normal - side.level for side in self.sides], axis=-1)

    def holds(self, counts: Floats) -> Bools:
        return np.asarray((self.slack(counts) >= -1e-6).all(axis=-1))

    def seen_from(self, counts: Floats) -> "Polyhedron":
        """A plane stands for all that lies beyond it."""
        return replace(self, sides=(self.sides[int(self.slack(counts).argmin())],)) if self.equality else self


def polyhedra(rates: RateExpansion) -> list[Polyhedron]:
    """Empty if the scheme has no `until`."""
    structure = rates.system.structure
    if not structure.document.until:
        return []
    found = [sides for sides in _disjunction(rates, structure.until, False) if sides]
    return [
        Polyhedron(sides, len(sides) == 2 and sides[0].level == -sides[1].level and _opposed(*sides)) for sides in found
    ]


def _opposed(first: HalfSpace, second: HalfSpace) -> bool:
    return not (first.normal + second.normal).any()


def _disjunction(rates: RateExpansion, node: Node, negated: bool) -> list[tuple[HalfSpace, ...]]:
    if not isinstance(node, Call) or node.function not in (*_OPPOSITE, "not"):
        node = Call("!=", (node, Number("0")), node.place)
    if node.function == "not":
        return _disjunction(rates, node.arguments[0], not negated)
    function = _OPPOSITE[node.function] if negated else node.function
    if function in COMPARISONS:
        return _comparison(rates, node, function)
    left, right = (_disjunction(rates, part, negated) for part in node.arguments)
    joined = left + right if function == "or" else [a + b for a, b in itertools.product(left, right)]
    if len(joined) > _MOST_POLYHEDRA:
        raise SolveError(f"wkb takes an until of at most {_MOST_POLYHEDRA} alternatives. Use solve or simulate.")
    return joined


def _comparison(rates: RateExpansion, node: Call, function: str) -> list[tuple[HalfSpace, ...]]:
    system, gap = rates.system, Call("-", node.arguments)
    value, gradient, _ = differentiate(system, [gap], np.vstack([system.start, generic_states(system)]), system.species)
    normal, constant = gradient[0, 0], ~system.conservation.slopes.any(axis=0)
    stepped = any(
        isinstance(p, Call) and p.function in DISCONTINUOUS and system.structure.names.varying(p) for p in walk(gap)
    )
    if stepped or not np.allclose(gradient, normal, rtol=1e-12, atol=0):
        raise SolveError(
            f"with several species wkb needs an until made of linear comparisons, joined by 'and' and 'or', but "
            f"'{to_text(node)[:60]}' is not linear in the counts. Use solve or simulate."
        )
    if (few := np.flatnonzero((normal != 0) & rates.discrete & ~constant)).size:
        raise SolveError(
            f"wkb treats {system.species[few[0]]} as part of an environment, since there are so few of it, so until "
            "cannot mention it. Use solve or simulate."
        )
    steps = np.append(system.changes[rates.reactions] @ normal, [normal[burst.species] for burst in rates.bursts])
    unit = _common_unit(steps)

    def side(sign: int, strict: bool) -> HalfSpace:
        needed, scaled = -sign * float(value[0, 0]) / (unit or 1), sign * normal / (unit or 1)
        if unit or not steps.any():
            level, shifts = round(needed), round(needed) / scaled[scaled != 0]
            on_it = not strict
            if abs(needed - level) < 1e-6 and (whole := np.flatnonzero(shifts == np.round(shifts))).size:
                # Rounding decides whether 126 <= 1.4 * 90, so the comparison is made as the solvers make it.
                state = system.start.astype(float)
                state[np.flatnonzero(scaled)[whole[0]]] += shifts[whole[0]]
                miss = sign * differentiate(system, [gap], state, []).value.item()
                on_it = miss > 0 or (miss == 0 and not strict)
            needed = level + (not on_it) if abs(needed - level) < 1e-6 else math.ceil(needed)
        return HalfSpace(scaled, float(scaled @ system.start) + needed, bool(unit))

    if function == "==":
        return [(side(1, False), side(-1, False))]
    return [(side(sign, function in ("<", ">", "!=")),) for sign in {"<": [-1], ">": [1], "!": [1, -1]}[function[0]]]


def _common_unit(steps: Floats) -> float:
    """The largest number of which every step is a whole multiple; 0 if there is none of a useful size."""
    if not (largest := float(np.abs(steps).max(initial=0))):
        return 0.0
    shares = [Fraction(step / largest).limit_denominator(1000) for step in np.unique(steps)]
    unit = largest / math.lcm(*(share.denominator for share in shares))
    return unit if np.allclose(steps / unit, np.round(steps / unit), rtol=0, atol=1e-9) else 0.0

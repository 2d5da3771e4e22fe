"""The parameters of a sensitivity: what follows from them, and whether the states stay the same as they move."""

from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache

import numpy as np

from mesolve._errors import SchemeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.derivatives import DISCONTINUOUS, differentiate
from mesolve.model.expressions import Call, Node, mentions, walk
from mesolve.model.places import suggestion
from mesolve.model.program import evaluate
from mesolve.model.structure import Structure
from mesolve.model.system import System

# The relative step with which kinks and jumps are sought.
_STEP = 1e-7
_NOT_SMOOTH = DISCONTINUOUS | {"min", "max", "abs", "where"}


class Dependence:
    """Which of the `names` each part of a scheme depends on. A parameter that was given a value follows no other."""

    def __init__(self, structure: Structure, overridden: Collection[str], names: tuple[str, ...]) -> None:
        self._follows: dict[str, frozenset[int]] = {}
        self._rough: dict[str, frozenset[int]] = {}
        for name, node in structure.names.constants.items():
            is_free = name not in overridden
            own = frozenset([names.index(name)] if name in names else [])
            self._follows[name] = own | self.of(node) if is_free else own
            self._rough[name] = self.rough(node) if is_free else frozenset()
        self.starts = frozenset[int]().union(*(self._follows.pop(name) for name in structure.species))
        for name in structure.species:
            del self._rough[name]
        self.expressions = [np.array(sorted(self.of(node)), np.int64) for node in structure.expressions]
        self.kinks = [sorted(self.rough(node)) for node in structure.expressions]
        self.is_varying = [bool(structure.names.varying(node)) for node in structure.expressions]
        self.until, self.discrete = self.of(structure.until), dict[int, str]()
        for reset in structure.resets:
            for k in (reset.trigger, *(value for _, value in reset.assignments)):
                self.discrete |= dict.fromkeys(self.expressions[k].tolist(), "it sets a reset")
        for term in structure.coefficients:
            where = f"it sets a coefficient of '{structure.document.reactions[term.reaction].text}'"
            self.discrete |= dict.fromkeys(self.of(structure.names.resolved(term.node)), where)

    def of(self, node: Node) -> frozenset[int]:
        return frozenset[int]().union(*(self._follows.get(name.name, ()) for name in mentions(node)))

    def rough(self, node: Node) -> frozenset[int]:
        """Those that pass through a function with a kink or a jump."""
        calls = (part for part in walk(node) if isinstance(part, Call) and part.function in _NOT_SMOOTH)
        return frozenset[int]().union(*map(self.of, calls), *(self._rough.get(n.name, ()) for n in mentions(node)))


_dependence = lru_cache(maxsize=64)(Dependence)


class Parameters:
    """Derivatives are with respect to the logarithm of each of the `names`. One that changes the states is refused."""

    def __init__(self, system: System, names: Sequence[str], *, has_until: bool) -> None:
        self.system, self.names, self._values = system, tuple(names), system.structure.table.named(system.constants)
        for name in names:
            if name in system.species:
                raise self.refusal(name, "it is a start count")
            if name not in system.structure.names.constants:
                hint = suggestion(name, system.parameters)
                raise SchemeError(f"sensitivity names {name!r}, which is no parameter. {hint}")
        self.dependence = _dependence(system.structure, system.overridden, self.names)
        # Those that move the start, and no conserved total.
        self.moving_start: list[str] = []
        for k, name in enumerate(names):
            if reason := self.dependence.discrete.get(k):
                raise self.refusal(name, reason)
            if has_until and k in self.dependence.until:
                raise self.refusal(name, "it sets the until condition")
            if k in self.dependence.starts:
                self._check_start(name)

    @staticmethod
    def refusal(name: str, reason: str) -> SchemeError:
        return SchemeError(f"there is no sensitivity to {name}, which changes the states: {reason}.")

    def kink_refusal(self, name: str, r: int, state: Ints) -> SchemeError:
        return SchemeError(
            f"there is no sensitivity to {name} at {name}={self._values[name]:g}: at {self.system.state_text(state)}, "
            f"the rate of '{self.system.reaction_text(r)}' starts, stops, jumps or has a kink just there. "
            "Take a value off the threshold."
        )

    def require_fixed_start(self) -> None:
        """For a value that depends on the start."""
        for name in self.moving_start:
            start = self.system.state_text(self.system.start)
            raise self.refusal(name, f"it sets the start. To hold that still, give it as numbers: {start}")

    def gradients(self, numbers: Sequence[int], states: Ints) -> tuple[Floats, Floats]:
        """Of these of the structure's expressions: the values by state, and the derivatives by state and parameter."""
        nodes = [self.system.structure.expressions[k] for k in numbers]
        return differentiate(self.system, nodes, states, self._seeds)[:2]

    def kinks(self, number: int, states: Ints, gradient: Floats) -> Bools:
        """By state and parameter: where an expression has no derivative."""
        program, rows = self.system.network.program, states.astype(np.float64)
        found, here = ~np.isfinite(gradient), self.system.evaluate(number, rows)
        for k in self.dependence.kinks[number]:
            for step in (_STEP, -_STEP):
                there = evaluate(program._replace(constants=self._moved(self.names[k], step)), number, rows, 0.0)
                allowed = _STEP * (1e-5 * np.abs(here) + 1e-3 * np.abs(gradient[:, k]))
                found[:, k] |= ~(np.abs(there - here - step * gradient[:, k]) <= allowed)
        return found

    @cached_property
    def _seeds(self) -> dict[str, Floats]:
        """A named parameter that is defined by another one moves with that one too."""
        system, seeds = self.system, dict[str, Floats]()
        for name, node in system.structure.names.constants.items():
            if name in self.names:
                seed = np.zeros(len(self.names))
                if name not in system.overridden and self.dependence.of(node):
                    seed = differentiate(system, [node], system.start, seeds).gradient[0, 0]
                seed[self.names.index(name)] = self._values[name]
                seeds[name] = seed
        return seeds

    def _moved(self, name: str, step: float) -> Floats:
        given = {other: self._values[other] for other in self.system.overridden}
        return self.system.structure.table.compute(given | {name: self._values[name] * (1 + step)})

    def _check_start(self, name: str) -> None:
        system, slots = self.system, self.system.structure.start_slots
        moves = np.array([self._moved(name, step)[slots] - system.constants[slots] for step in (_STEP, -_STEP)])
        totals = moves - moves[:, system.conservation.free] @ system.conservation.slopes
        if np.abs(totals).max() > 1e-5 * _STEP * (1 + system.start.max()):
            raise self.refusal(name, "it sets a conserved total")
        if moves.any():
            self.moving_start.append(name)

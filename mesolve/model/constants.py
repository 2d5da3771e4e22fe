"""Compute a scheme's constants: its parameters, and the parts of its expressions that never vary."""

import math
import sys
from collections.abc import Mapping

import numpy as np

from mesolve._kernels import Floats
from mesolve.model.expressions import Call, Name, Node, Number, to_text, walk
from mesolve.model.program import Assembler, fill_constants

_CAN_UNDERFLOW = ("*", "/", "^", "exp")


class ConstantTable:
    """`slots` numbers every constant. `definitions` lists the named ones, each after those it uses."""

    def __init__(self, definitions: Mapping[str, Node], slots: dict[Node, int]) -> None:
        self.slots = slots
        self._names = {name: slots.setdefault(Name(name), len(slots)) for name in definitions}
        self._steps: list[tuple[Node, Node]] = [(Name(name), value) for name, value in definitions.items()]
        self._steps += [(node, node) for node in slots if isinstance(node, Call)]
        assembler = Assembler({}, slots, None)
        for _, value in self._steps:
            assembler.add_constant(value)
        literals = np.zeros(len(slots))
        for node, slot in slots.items():
            if isinstance(node, Number):
                literals[slot] = float(node.text)
            elif node == Name("pi"):
                literals[slot] = math.pi
        self._program = assembler.program(literals)
        self._slots = np.array([slots[target] for target, _ in self._steps], np.int64)
        self._delicate = np.array(
            [any(isinstance(p, Call) and p.function in _CAN_UNDERFLOW for p in walk(v)) for _, v in self._steps],
            np.bool_,
        )

    def compute(self, overrides: Mapping[str, float]) -> Floats:
        constants = self._program.constants.copy()
        settled = np.zeros(constants.size, np.bool_)
        for name, value in overrides.items():
            constants[self._names[name]], settled[self._names[name]] = value, True
        program, k = self._program._replace(constants=constants), -1
        while (k := fill_constants(program, self._slots, settled, self._delicate, k + 1)) >= 0:
            constants[self._slots[k]] = self._without_range_limit(*self._steps[k], constants)
        return constants

    def named(self, constants: Floats) -> dict[str, float]:
        return {name: float(constants[slot]) for name, slot in self._names.items()}

    def _without_range_limit(self, target: Node, value: Node, constants: Floats) -> float:
        """Tell a true zero or an undefined value from an overflow or underflow on the way."""
        from mpmath import mp

        from mesolve.model.precise import evaluate_precisely

        with mp.workprec(53):
            exact = evaluate_precisely(value, self.named(constants))
        label = f"'{to_text(target)[:60]}'"
        if mp.isnan(exact):
            # A rate may be undefined, as long as it is never needed.
            if isinstance(target, Name):
                raise value.place.error(f"{label} is undefined: a division by zero, or not a real number.")
        elif exact and not sys.float_info.min <= abs(exact) <= sys.float_info.max:
            size = "infinite or huge" if mp.isinf(exact) else mp.nstr(exact, 3)
            raise value.place.error(f"{label} is {size}, outside the range of numbers, 1e-307 to 1e308.")
        return float(exact)

"""The times at which a condition on `t` can change: when timed resets may fire.

A trigger may mention the time only to compare it with a constant, so between these times it depends on the
counts alone. At each such time c, test the triggers twice: at c, and at `just_after(c)`. Whatever turns true
in either test fires at c. That treats `t >= c`, `t > c` and `t == c` alike, and lets `t > 0` fire at the start.
"""

import math

import numpy as np

from mesolve._kernels import Floats
from mesolve.model.expressions import COMPARISONS, Call, Name, Node, to_text, walk
from mesolve.model.places import Place
from mesolve.model.program import CONSTANT, TIME
from mesolve.model.system import System


def just_after(time: float) -> float:
    return math.nextafter(time, math.inf)


def reset_times(system: System) -> Floats:
    """The distinct times from 0 on, ascending, at which some reset's trigger can change with no change of counts."""
    found = [switch_times(system, reset.trigger, reset.source.place) for reset in system.structure.resets]
    return np.unique(np.concatenate([np.empty(0), *found]))


def switch_times(system: System, condition: int, place: Place) -> Floats:
    """The same for one of the structure's numbered expressions. Any other use of the time is refused."""
    _check_comparisons(system, system.structure.expressions[condition], place)
    program = system.network.program
    code = program.code[program.starts[condition] : program.starts[condition + 1]]
    times = []
    for step in np.flatnonzero(code[:, 0] == TIME):
        # In postfix order `t < c` is (t, c, <) and `c < t` is (c, t, <).
        constant = step + 1 if code[step + 1, 0] == CONSTANT else step - 1
        times.append(float(program.constants[code[constant, 1]]))
    return np.unique(np.array([time for time in times if 0 <= time < math.inf], np.float64))


def _check_comparisons(system: System, condition: Node, place: Place) -> None:
    names = system.structure.names
    for part in walk(condition):
        if not isinstance(part, Call) or not any(isinstance(a, Name) and a.name == names.time for a in part.arguments):
            continue
        if part.function not in COMPARISONS or all(names.varying(side) for side in part.arguments):
            raise place.error(
                f"a condition can only compare the time with a constant, as in 't >= 25', "
                f"but this one has '{to_text(part)[:60]}'."
            )

"""Apply the resets that the clock sets off to a whole distribution."""

import math

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.limits import MAX_COUNT
from mesolve.model.resets import just_after
from mesolve.model.structure import CompiledReset
from mesolve.model.system import System

_LONGEST_CASCADE = 100


def switch(system: System, states: Ints, masses: Floats, time: float, absorbing: bool) -> tuple[Ints, Floats]:
    """The distinct states and their masses once the clock has passed `time`. Absorbed states stay as they are."""
    states, resets = states.copy(), system.structure.resets
    held = _triggers(system, states, max(math.nextafter(time, 0.0), 0.0))
    for moment in (time, just_after(time)):
        living = ~system.ended(states) if absorbing else np.ones(len(states), np.bool_)
        for rounds in range(_LONGEST_CASCADE + 1):
            holds = _triggers(system, states, moment)
            due, held = holds & ~held & living, holds
            if not due.any():
                break
            for reset, rows in zip(resets, due, strict=True):
                if rounds == _LONGEST_CASCADE and rows.any():
                    raise reset.source.place.error(f"at t={time:g} the resets trigger each other without end.")
                states[rows] = _assigned(system, reset, states[rows], time)
    states, which = np.unique(states, axis=0, return_inverse=True)
    return states, np.bincount(which.ravel(), masses).astype(np.float64)


def _triggers(system: System, states: Ints, time: float) -> Bools:
    return np.array([system.evaluate(reset.trigger, states, time) > 0 for reset in system.structure.resets])


def _assigned(system: System, reset: CompiledReset, before: Ints, time: float) -> Ints:
    after = before.copy()
    for species, expression in reset.assignments:
        values = system.evaluate(expression, before, time)
        whole = np.rint(np.clip(np.nan_to_num(values), 0, MAX_COUNT))
        wrong = ~(np.abs(values - whole) < 1e-9)
        if wrong.any():
            raise reset.source.place.error(
                f"at t={time:g} and {system.state_text(before[wrong][0])}, this reset sets {system.species[species]} "
                f"to {values[wrong][0]:g}, which is not a whole number from 0 up."
            )
        after[:, species] = whole
    return after

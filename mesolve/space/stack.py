"""The intervals of many systems with one free species, laid end to end as the parts of one chain."""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.parts import Parts
from mesolve.linalg.wide import Wide
from mesolve.model.system import System


class Line(NamedTuple):
    """A system whose jumps are fixed, and its `states` with a free count of 0, 1, 2, ..., valid or not."""

    system: System
    states: Floats


class Stack:
    """Each line is one of the `parts`. With `absorbing`, a jump to where `until` holds is an exit."""

    def __init__(self, lines: list[Line], *, absorbing: bool) -> None:
        self.parts, self._absorbing = Parts.of(np.array([len(line.states) for line in lines])), absorbing
        self.states: Floats = np.concatenate([line.states for line in lines])
        self.counts: Ints = np.arange(len(self.states)) - np.repeat(*self.parts)
        self.rates: Floats = np.concatenate([system.propensities(states) for system, states in lines])
        self._ended = np.zeros(len(self.states), np.bool_)
        if absorbing:
            self._ended = np.concatenate([system.ended(states) for system, states in lines])
        frees = [(line.system, line.system.conservation.free[0]) for line in lines]
        self._steps = np.array([system.changes[:, s] for system, s in frees])
        self._starts = self.parts.firsts + [system.start[s] for system, s in frees]

    def cut_at(self, tops: Ints) -> tuple[Chain, Bools, Bools]:
        """The chain that reflects above these counts, which must lie a jump below the ends of the lines.

        Also its members, which are the states that the starts can reach, and which of those leak. A line has no members
        unless their rates are valid, and all lead to an exit or, if not `absorbing`, to each other. All other states
        exit at rate 1.
        """
        starts, targets, rates, exits, leaking, invalid = _jumps(
            *self.parts, tops, self._steps, self.rates, self._ended
        )
        chain = Chain(starts, targets, Wide.of(rates), Wide.zeros(exits.size), self.counts[:, np.newaxis])
        classes = Classes(chain)
        if self._absorbing:
            reached = (classes.marks_upstream(classes.containing(self._starts)) > 0)[classes.labels]
            invalid |= ~classes.states_leading_to(exits > 0)
        else:
            reached = classes.containing(self._starts)[classes.labels]
            invalid |= ~classes.closed()[classes.labels] | chain.is_still()
        members = reached & np.repeat(self.parts.reduce(np.logical_or, reached & invalid) == 0, self.parts.sizes)
        return chain.with_exits(Wide.of(np.where(members, exits, 1.0))), members, members & leaking

    def nearest(self, counts: Ints, members: Bools) -> Bools:
        """One member of each line that has any: the first from its count on, or else the last."""
        rows, marks = np.append(np.flatnonzero(members), members.size), np.zeros(members.size, np.bool_)
        chosen = np.minimum(rows[rows.searchsorted(self.parts.firsts + counts)], self.parts.ends(members)[1])
        marks[chosen[self.parts.reduce(np.logical_or, members) > 0]] = True
        return marks


@kernel
def _jumps(
    firsts: Ints, sizes: Ints, tops: Ints, steps: Ints, propensities: Floats, ended: Bools
) -> tuple[Ints, Int32s, Floats, Floats, Bools, Bools]:
    size, count = ended.size, 0
    starts, targets, rates = (
        np.zeros(size + 1, np.int64),
        np.empty(propensities.size, np.int32),
        np.empty(propensities.size),
    )
    exits, leaking, invalid = np.zeros(size), np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    for k in range(tops.size):
        first, top = firsts[k], firsts[k] + tops[k]
        for i in range(first, first + sizes[k]):
            for r in range(steps.shape[1] if i <= top and not ended[i] else 0):
                rate, j = propensities[i, r], i + steps[k, r]
                if not 0.0 <= rate < 1e300 or (rate > 0.0 and j < first):
                    invalid[i] = True
                elif rate == 0.0 or j == i:
                    continue
                elif ended[j]:
                    exits[i] += rate
                elif j > top:
                    leaking[i] = True
                else:
                    targets[count], rates[count] = j, rate
                    count += 1
            starts[i + 1] = count
    return starts, targets[:count], rates[:count], exits, leaking, invalid

"""Geometric bursts as ladders, so that a product costs one step a state however long the bursts are.

A burst enters at its lowest landing and climbs to each next state with a fixed chance. The flux that lands on a
state is then what enters there, plus that chance times what landed on the state below.
"""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined


class Ladder(NamedTuple):
    """It stands for `jumps`; `entries` are the lowest of each source's. `above` is the next state up, or -1."""

    jumps: Ints
    entries: Ints
    above: Int32s
    chance: float


class Ladders(NamedTuple):
    """A row for each ladder and a column for each state: where it enters, at what rate, and the state above it."""

    entries: Int32s
    rates: Floats
    above: Int32s
    chances: Floats
    landed: Floats


def find_ladder(
    sources: Int32s, targets: Int32s, rates: Floats, jumps: Ints, size: int, chance: float
) -> Ladder | None:
    """The ladder for one reaction's `jumps` among `size` states, or None if they have a gap."""
    if not jumps.size:
        return None
    sources, targets, rates = sources[jumps], targets[jumps], rates[jumps]
    climbs = sources[1:] == sources[:-1]
    lower, upper, above = targets[:-1][climbs], targets[1:][climbs], np.full(size + 1, -1, np.int32)
    above[lower] = upper
    falls = np.abs(rates[1:] - chance * rates[:-1]) <= 1e-14 * rates[1:] + 1e-300
    if not ((above[lower] == upper).all() and (upper > lower).all() and falls[climbs].all()):
        return None
    return Ladder(jumps, jumps[np.append(True, ~climbs)], above, chance)


def stack_ladders(ladders: tuple[Ladder, ...], sources: Int32s, targets: Int32s, rates: Floats, size: int) -> Ladders:
    shape = (len(ladders), size + 1)
    stack = Ladders(
        np.zeros(shape, np.int32),
        np.zeros(shape),
        np.empty(shape, np.int32),
        np.empty(len(ladders)),
        np.zeros(size + 1),
    )
    for k, ladder in enumerate(ladders):
        entering = sources[ladder.entries]
        stack.entries[k, entering], stack.rates[k, entering] = targets[ladder.entries], rates[ladder.entries]
        stack.above[k], stack.chances[k] = ladder.above, ladder.chance
    return stack


@inlined
def add_climbs(ladders: Ladders, scale: float, law: Floats, result: Floats) -> None:
    """Add `scale` times the flux up the ladders. `landed` is scratch space, and is left all zero."""
    landed = ladders.landed
    for k in range(ladders.chances.size):
        for i in range(law.size):
            landed[ladders.entries[k, i]] += ladders.rates[k, i] * law[i]
        for i in range(law.size):
            flux, landed[i] = landed[i], 0.0
            result[i] += scale * flux
            if ladders.above[k, i] >= 0:
                landed[ladders.above[k, i]] += ladders.chances[k] * flux

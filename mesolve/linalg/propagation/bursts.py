"""Geometric bursts, in a form whose product with a law costs one operation a state however long they are.

A burst enters at its lowest landing and goes on to each next state with a fixed chance q. The flux that lands on a
state then obeys landed(n) = entering(n) + q landed(n - 1).
"""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined


class GeometricBurst(NamedTuple):
    """It stands for `jumps`; `entries` are the lowest of each source's. `above` is the next state up, or -1."""

    jumps: Ints
    entries: Ints
    above: Int32s
    chance: float


class BurstTable(NamedTuple):
    """A row for each burst and a column for each state: where it enters, at what rate, and the state above it."""

    entries: Int32s
    rates: Floats
    above: Int32s
    chances: Floats
    landed: Floats


def find_burst(
    sources: Int32s, targets: Int32s, rates: Floats, jumps: Ints, size: int, chance: float
) -> GeometricBurst | None:
    """The burst for one reaction's `jumps` among `size` states, or None if they have a gap."""
    if not jumps.size:
        return None
    sources, targets, rates = sources[jumps], targets[jumps], rates[jumps]
    continues = sources[1:] == sources[:-1]
    lower, upper, above = targets[:-1][continues], targets[1:][continues], np.full(size + 1, -1, np.int32)
    above[lower] = upper
    falls = np.abs(rates[1:] - chance * rates[:-1]) <= 1e-14 * rates[1:] + 1e-300
    if not ((above[lower] == upper).all() and (upper > lower).all() and falls[continues].all()):
        return None
    return GeometricBurst(jumps, jumps[np.append(True, ~continues)], above, chance)


def stack_bursts(
    bursts: tuple[GeometricBurst, ...], sources: Int32s, targets: Int32s, rates: Floats, size: int
) -> BurstTable:
    shape = (len(bursts), size + 1)
    stack = BurstTable(
        np.zeros(shape, np.int32),
        np.zeros(shape),
        np.empty(shape, np.int32),
        np.empty(len(bursts)),
        np.zeros(size + 1),
    )
    for k, burst in enumerate(bursts):
        entering = sources[burst.entries]
        stack.entries[k, entering], stack.rates[k, entering] = targets[burst.entries], rates[burst.entries]
        stack.above[k], stack.chances[k] = burst.above, burst.chance
    return stack


@inlined
def add_burst_inflow(bursts: BurstTable, scale: float, law: Floats, result: Floats) -> None:
    """Add `scale` times the flux up the bursts. `landed` is scratch space, and is left all zero."""
    landed = bursts.landed
    for k in range(bursts.chances.size):
        for i in range(law.size):
            landed[bursts.entries[k, i]] += bursts.rates[k, i] * law[i]
        for i in range(law.size):
            flux, landed[i] = landed[i], 0.0
            result[i] += scale * flux
            if bursts.above[k, i] >= 0:
                landed[bursts.above[k, i]] += bursts.chances[k] * flux

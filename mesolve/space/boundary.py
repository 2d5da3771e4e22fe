"""Keep the edge of a cut from holding probability that the real process would not hold."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from mesolve._kernels import Floats, Ints
from mesolve.linalg.chain import Chain
from mesolve.linalg.wide import Wide
from mesolve.space.enumeration import Space

_FRACTIONS_BACK = (0.04, 0.06, 0.09, 0.13, 0.2, 0.3)


def without_traps(space: Space, pins: Callable[[Space], Ints]) -> Space:
    """A cut can make dead ends, where every way on is blocked. Jumps into them become leaks."""
    while not space.is_complete:
        classes = space.classes
        traps = classes.closed() & classes.containing(space.leaks.mantissa > 0)
        if not traps.any():
            break
        real = classes.containing(np.append(pins(space), space.start))
        traps &= ~real & (np.bincount(classes.labels, space.exposed, classes.count) > classes.sizes() / 4)
        if not traps.any():
            break
        # Small classes that lead only to traps go with them.
        free = ~classes.leading_to(traps) | classes.containing(space.chain.exits.mantissa > 0)
        dropped = ~classes.leading_to(free) & ~real & (classes.sizes() <= classes.sizes()[traps].max())
        space = space.without(dropped[classes.labels])
    return space


def steps_back(states: Ints, centres: Floats) -> Iterator[Ints]:
    """The states moved towards their nearest centres, by ever smaller fractions of the way."""
    distances = np.linalg.norm(np.sqrt(states)[:, np.newaxis] - np.sqrt(centres), axis=2)
    way_back = centres[np.argmin(distances, axis=1)] - states
    for fraction in reversed(_FRACTIONS_BACK):
        yield states + np.rint(fraction * way_back).astype(np.int64)


def turned_back(space: Space, centres: Floats) -> Space:
    """Send each jump out of the cut a little way back towards the nearest centre, within its own class.

    Merely blocking such jumps can jam the flow in a corner of the cut, and make a deep false mode there.
    """
    chain, labels = space.chain, space.classes.labels
    rows = np.flatnonzero(space.exposed)
    landings = np.full(rows.size, -1)
    for candidates in steps_back(space.states[rows], centres):
        found = space.rows_of(candidates)
        landings = np.where((found >= 0) & (found != rows) & (labels[found] == labels[rows]), found, landings)
    rows, landings = rows[landings >= 0], landings[landings >= 0]
    ends, leaks = chain.starts[rows + 1], space.leaks[rows]
    rates = Wide(
        np.insert(chain.rates.mantissa, ends, leaks.mantissa), np.insert(chain.rates.exponent, ends, leaks.exponent)
    )
    starts = chain.starts + np.searchsorted(rows, np.arange(space.size + 1))
    turned = Chain(starts, np.insert(chain.targets, ends, landings), rates, chain.exits, chain.points)
    result = dataclasses.replace(space, chain=turned)
    result.classes, result.exposed = space.classes, space.exposed
    return result

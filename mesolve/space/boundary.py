"""Keep the edge of a domain from holding probability that the real process would not hold."""

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.chain import Chain
from mesolve.linalg.wide import Wide
from mesolve.space.statespace import AUGMENTED, StateSpace

_FRACTIONS_BACK = (0.04, 0.06, 0.09, 0.13, 0.2, 0.3)


def without_traps(space: StateSpace, modes: Floats) -> StateSpace:
    """A cut can make dead ends, where every way on is blocked. Jumps into them become leaks."""
    while not space.is_complete:
        classes = space.classes
        if classes.count == 1 or not (traps := classes.closed() & classes.containing(space.leaks.mantissa > 0)).any():
            break
        real, sizes = classes.containing(space.chain.halo.marks(space.nearest(modes)) | space.at_start), classes.sizes()
        traps &= ~real & (classes.sizes(space.exposed) > sizes / 4)
        if not traps.any():
            break
        # Small classes that lead only to traps go with them.
        free = ~classes.leading_to(traps) | classes.containing(space.chain.exits.mantissa > 0)
        space = space.without((~classes.leading_to(free) & ~real & (sizes <= sizes[traps].max()))[classes.labels])
    return space


def augment(space: StateSpace, centres: Floats) -> None:
    """Send each jump out of the domain a little way back towards the nearest centre, within its own class.

    Merely blocking such jumps can jam the flow in a corner of the domain, and make a deep false mode there.
    """
    chain, halo, labels = space.chain.listed, space.chain.halo, space.classes.labels
    rows = np.flatnonzero(space.exposed)
    states, landings = space.states[rows], np.full(rows.size, -1)
    distances = np.linalg.norm(np.sqrt(states)[:, np.newaxis] - np.sqrt(centres), axis=2)
    way_back = centres[np.argmin(distances, axis=1)] - states
    for fraction in _FRACTIONS_BACK:
        lacking = np.flatnonzero(landings < 0)
        found = space.numbers_of(states[lacking] + np.rint(fraction * way_back[lacking]).astype(np.int64))
        usable = (found >= 0) & (found != rows[lacking] + halo.first)
        usable &= halo.lookup(labels, np.maximum(found, 0)) == labels[rows[lacking]]
        landings[lacking[usable]] = found[usable]
    rows, landings = rows[landings >= 0], landings[landings >= 0]
    ends, leaks = chain.starts[rows + 1], space.leaks[rows]
    rates = Wide(
        np.insert(chain.rates.mantissa, ends, leaks.mantissa), np.insert(chain.rates.exponent, ends, leaks.exponent)
    )
    starts = chain.starts + np.searchsorted(rows, np.arange(space.size + 1))
    targets = np.insert(chain.global_targets(), ends, landings)
    space.chain = space.chain.with_listed(
        Chain.from_rows(space.comm, starts, targets, rates, chain.exits, chain.points)
    )
    space.reactions = np.insert(space.reactions, ends, AUGMENTED)

"""Keep the edge of a cut from holding probability that the real process would not hold, on a shared chain."""

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.space.boundary import steps_back
from mesolve.space.distributed.share import Share

_TRAP_DEPTH = 4


def drop_traps(share: Share, stuck: Bools, pins: Ints) -> Bools:
    """A cut can make dead ends. Drop those among the `stuck` states, and return the others.

    The others lead to a closed class that reaches further than a few jumps from the cut, or to a pin or the start.
    """
    chain, near = share.chain, stuck & share.exposed
    if not share.team.count(near):
        return stuck
    for _ in range(_TRAP_DEPTH):
        near |= stuck & (chain.rates_into(near) > 0)
    near |= chain.before(near & share.exposed & ~chain.has_jumps())
    real = chain.after(stuck & (~near | chain.halo.marks(np.append(pins, share.start))))
    real = stuck & chain.before(real)
    share.drop(stuck & ~real)
    return real


def turn_back(share: Share, centres: Floats) -> None:
    """Send each jump out of the cut a little way towards the nearest centre, if that keeps it in a centre's class.

    Merely blocked, such jumps can jam the flow in a corner of the cut, and make a false mode there.
    """
    labels = _classes_of(share, share.nearest(np.rint(centres).astype(np.int64)))
    leaving = share.exposed & (labels > 0)
    rows, states = np.flatnonzero(leaving), share.states(leaving)
    halo, landings = share.chain.halo, np.full(rows.size, -1)
    for candidates in steps_back(states, centres):
        found = share.numbers_of(candidates)
        usable = np.flatnonzero((found >= 0) & (found != rows + halo.first))
        route = halo.route_to(found[usable])
        usable = usable[route.reply(labels[route.send(found[usable]) - halo.first]) == labels[rows[usable]]]
        landings[usable] = found[usable]
    turned = landings >= 0
    share.chain.add_jumps(rows[turned], landings[turned], share.leaks[rows[turned]])


def _classes_of(share: Share, states: Ints) -> Ints:
    """By state, a positive label for the communicating class of each of these states, and 0 elsewhere."""
    chain, labels = share.chain, np.zeros(share.size, np.int64)
    for label, state in enumerate(states, 1):
        seed = chain.halo.marks(state) & (labels == 0)
        if share.team.count(seed):
            labels[chain.after(seed) & chain.before(seed)] = label
    return labels

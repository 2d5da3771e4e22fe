"""Firings that the chain does not tell apart: those that change nothing, those that a bound blocks, and its exits."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Ints, kernel
from mesolve.linalg.wide import Wide, narrow
from mesolve.model.program import STACK_SIZE, Network, propensity
from mesolve.space.channels import Channels, channels_within
from mesolve.space.domain import NO_LIMIT
from mesolve.space.enumeration import expand_once
from mesolve.space.statespace import StateSpace
from mesolve.space.stepping import STATES, Resets, apply_resets, land, resets_of

# A burst that leaves the domain is followed this many decades beyond it.
OVERSHOOT_DECADES = 40.0
_OUTCOMES_AT_ONCE = 1_000_000


class Exits(NamedTuple):
    """Jumps that end the process outside the space: the rows that they leave, and the states on which they land."""

    sources: Ints
    reactions: Ints
    rates: Wide
    landings: Ints


def firing_rates(space: StateSpace, states: Ints) -> Floats:
    """By state and reaction: the propensity, less what the user's bounds block."""
    system, walls = space.system, space.domain.walls
    if walls.min() == NO_LIMIT:
        return system.propensities(states)
    if system.draws or system.structure.resets:
        return _by_outcome(space, states, 0)
    rates = system.propensities(states)
    for s in np.flatnonzero(walls < NO_LIMIT):
        rates[states[:, s : s + 1] + system.changes[:, s] > walls[s]] = 0.0
    return rates


def idle_rates(space: StateSpace, states: Ints) -> Floats:
    """By state and reaction: the rate of firings that leave the state as it was, such as a burst of none."""
    system = space.system
    if system.draws or system.structure.resets:
        return _by_outcome(space, states, 1)
    return np.asarray(system.propensities(states) * ~system.changes.any(axis=1))


def exits_of(space: StateSpace) -> Exits:
    """The chain's exits, one by one; but for those of staged reactions."""
    system, domain, rows = space.system, space.domain, np.flatnonzero(space.chain.exits.mantissa)
    parts = [Exits(rows[:0], rows[:0], Wide.zeros(0), space.states[:0])]
    if not space.comm.any(rows >= 0):
        return parts[0]
    high = domain.high.copy()
    for draw in (draw for draw in system.draws if draw.law != "survivors" and draw.reaction not in space.staged):
        high[draw.species] += math.ceil(draw.reach(OVERSHOOT_DECADES * math.log(10)))
    domain = domain._replace(high=high, burst_depth=domain.burst_depth + OVERSHOOT_DECADES)
    step = max(_OUTCOMES_AT_ONCE // (channels_within(system, domain, space.staged).open.size or 1), 1)
    for first in range(0, int(space.comm.max(rows.size)), step):
        part = rows[first : first + step]
        search = expand_once(
            system, domain, space.states[part].astype(np.float64), absorbing=False, staged=space.staged
        )
        found, starts = search.states[: search.tally[STATES]].astype(np.int64), search.starts[: part.size + 1]
        targets, is_exit = search.targets[: starts[-1]], (space.numbers_of(found) < 0) & system.ended(found)
        jumps = np.flatnonzero(np.append(is_exit, False)[np.maximum(targets, -1)])
        sources = part[np.searchsorted(starts, jumps, side="right") - 1]
        rates = Wide(search.rate_m[jumps], search.rate_e[jumps])
        parts.append(Exits(sources, search.reactions[jumps].astype(np.int64), rates, found[targets[jumps]]))
    sources, reactions, landings = (np.concatenate([part[k] for part in parts]) for k in (0, 1, 3))
    return Exits(sources, reactions, Wide.joined([part.rates for part in parts]), landings)


def _by_outcome(space: StateSpace, states: Ints, part: int) -> Floats:
    system, domain = space.system, space.domain
    channels, rows = channels_within(system, domain, space.staged), states.astype(np.float64)
    rates: Floats = _allowed_and_idle(system.network, channels, resets_of(system), domain.walls, rows)[part]
    rates[:, list(space.staged)] = space.staged_firings(states, idle=bool(part))
    return rates


@kernel
def _allowed_and_idle(network: Network, channels: Channels, resets: Resets, walls: Ints, states: Floats) -> Floats:
    rates = np.zeros((2, len(states), network.mass_action.size))
    landing, stack = np.empty(walls.size), np.empty(STACK_SIZE)
    for i in range(len(states)):
        for r in range(network.mass_action.size):
            rate = propensity(network, r, states[i], 0.0, stack)
            for c in range(channels.starts[r], channels.starts[r + 1] if rate > 0.0 else 0):
                m, e = land(channels, r, c, rate, states[i], landing)
                if m > 0.0:
                    apply_resets(network, resets, states[i], landing, 0.0, stack)
                    is_allowed = is_idle = True
                    for s in range(walls.size):
                        is_allowed &= landing[s] <= walls[s]
                        is_idle &= landing[s] == states[i, s]
                    rates[0, i, r] += narrow(m, e) * is_allowed
                    rates[1, i, r] += narrow(m, e) * is_idle
    return rates

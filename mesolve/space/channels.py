"""Spell out each reaction as channels with a fixed change, one for each outcome of its random draws."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.wide import Wide, times, widen
from mesolve.model.system import Draw, System
from mesolve.space.domain import Domain

MAX_CHANNELS = 2_000_000
_NO_TABLES = (np.empty((0, 0)), np.empty((0, 0), np.int32), np.empty(0), np.empty(0, np.int32))


class Channels(NamedTuple):
    """Reaction r has the channels `starts[r]:starts[r+1]`; pairs of fields ending in _m and _e are wide numbers.

    A channel's chance is its weight. If it leaves m = `survivors[c, s]` >= 0 of n individuals, that is
    times n! q^(n-m) / (n-m)!, the last factor being column n - m of row `tables[r, s]` of `deaths`; their
    count becomes m before `changes` is added. An `open` channel stands for every larger burst too.
    """

    starts: Ints
    changes: Ints
    weight_m: Floats
    weight_e: Int32s
    open: Bools
    survivors: Ints
    tables: Ints
    deaths_m: Floats
    deaths_e: Int32s
    factorial_m: Floats
    factorial_e: Int32s


def channels_within(system: System, domain: Domain) -> Channels:
    reactions, size = system.changes.shape
    tables = np.full((reactions, size), -1)
    if not system.draws:
        ones, none = Wide.indicator(reactions, slice(None)), np.zeros(reactions, np.bool_)
        return Channels(
            np.arange(reactions + 1), system.changes, ones.mantissa, ones.exponent, none, tables, tables, *_NO_TABLES
        )
    parts = [_outcomes(system, domain, r) for r in range(reactions)]
    weights = Wide.joined([part[1] for part in parts])
    thinnings = [draw for draw in system.draws if draw.law == "survivors"]
    most = max((_checked(int(domain.high[draw.species])) for draw in thinnings), default=0)
    deaths_m, deaths_e = np.empty((len(thinnings), most + 1)), np.empty((len(thinnings), most + 1), np.int32)
    for row, draw in enumerate(thinnings):
        tables[draw.reaction, draw.species] = row
        deaths = _series(1 - draw.parameter, most + 1)
        deaths_m[row], deaths_e[row] = deaths.mantissa, deaths.exponent
    factorials = _products(np.arange(1.0, most + 1))
    return Channels(
        np.cumsum([0, *(len(part[1]) for part in parts)]),
        np.concatenate([part[0] for part in parts]),
        weights.mantissa,
        weights.exponent,
        np.concatenate([part[2] for part in parts]),
        np.concatenate([part[3] for part in parts]),
        tables,
        deaths_m,
        deaths_e,
        factorials.mantissa,
        factorials.exponent,
    )


def _outcomes(system: System, domain: Domain, r: int) -> tuple[Ints, Wide, Bools, Ints]:
    """Changes, weights, open flags and survivors, over every combination of one reaction's draws."""
    changes, weights, is_open = system.changes[r : r + 1], Wide.of(1.0), np.zeros(1, np.bool_)
    survivors = np.full_like(changes, -1)
    for draw in (draw for draw in system.draws if draw.reaction == r):
        chances = _chances(draw, int(domain.high[draw.species]), domain.burst_depth)
        possible = np.flatnonzero(chances.mantissa)
        old, new = np.divmod(np.arange(_checked(len(weights) * possible.size)), possible.size)
        values = possible[new]
        changes, survivors, is_open = changes[old], survivors[old], is_open[old]
        weights = weights[old] * chances[values]
        if draw.law == "survivors":
            survivors[:, draw.species] = values
        else:
            changes[:, draw.species] += values
            is_open |= values == len(chances) - 1
    return changes, weights, is_open, survivors


def _chances(draw: Draw, highest: int, depth: float) -> Wide:
    """By outcome: p^m / m! for survivors; for a burst its law, with the whole tail in the last entry."""
    mean = draw.parameter
    if draw.law == "survivors":
        return _series(mean, _checked(highest + 1))
    nats = depth * math.log(10)
    if draw.law == "geometric":
        size = _checked(int(min(highest + 1, nats * (1 + mean) + 1)))
        tails = _products(np.full(size, mean / (1 + mean)))
        return Wide.joined([tails[:-1] / Wide.of(1 + mean), tails[-1:]])
    size = _checked(int(min(highest + 1, mean + math.sqrt(2 * mean * nats + 1) + nats if mean else 1)))
    law = _series(mean, int(max(size, mean) + 10 * math.sqrt(mean)) + 50).normalised()
    return Wide.joined([law[:size], law[size:].sum()])


def _checked(count: int) -> int:
    if count > MAX_CHANNELS:
        raise TooLargeError(
            f"a random coefficient has more than {MAX_CHANNELS:,} outcomes within reach. "
            "Use a smaller population, or bounds= to solve a smaller chain."
        )
    return count


def _series(x: float, size: int) -> Wide:
    """x^k / k!, for k from 0."""
    return _products(x / np.arange(1.0, size))


def _products(factors: Floats) -> Wide:
    """1, and then the running products."""
    return Wide(*_running_products(factors))


@kernel
def _running_products(factors: Floats) -> tuple[Floats, Int32s]:
    m, e = np.ones(factors.size + 1), np.zeros(factors.size + 1, np.int32)
    for k in range(factors.size):
        factor, exponent = widen(factors[k])
        m[k + 1], e[k + 1] = times(m[k], e[k], factor, exponent)
    return m, e

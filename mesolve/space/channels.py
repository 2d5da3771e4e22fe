"""Spell out each reaction as channels with a fixed change, one for each outcome of its random draws.

Draws on one species are first joined into one law, so that their outcomes add up and do not multiply. Every chance
is a sum of positive terms, with an exponent of its own.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve._memory import require_memory
from mesolve.linalg.wide import Wide, plus_product, times, widen
from mesolve.model.bursts import Draw
from mesolve.model.system import System
from mesolve.space.domain import Domain

MAX_CHANNELS = 2_000_000
_LONGEST_CONVOLUTION = 40_000
_SMALLER = "Use bounds= to solve a smaller chain."
_NO_TABLE = (np.empty((0, 0)), np.empty((0, 0), np.int32))


class Channels(NamedTuple):
    """Reaction r has the channels `starts[r]:starts[r+1]`; pairs of fields ending in _m and _e are wide numbers.

    A channel's chance is its weight. If it leaves m = `survivors[c, s]` >= 0 of n individuals, that is
    times n! q^(n-m) / (n-m)!, the last factor being column n - m of row `tables[r, s]` of `deaths`; their
    count becomes m before `changes` is added. An `open` channel stands for every larger burst too.

    Where bursts follow the catastrophe, m counts them in, and the factor is instead column m of row
    `joint_rows[r, s]` + n of `joint`.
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
    joint_rows: Ints
    joint_m: Floats
    joint_e: Int32s


def channels_within(system: System, domain: Domain, staged: tuple[int, ...] = ()) -> Channels:
    """The `staged` reactions get none."""
    reactions = len(system.changes)
    tables, joint_rows = np.full((2, *system.changes.shape), -1)
    if not system.draws:
        ones, none = Wide.indicator(reactions, slice(None)), np.zeros(reactions, np.bool_)
        unused = (tables, tables, *_NO_TABLE, np.empty(0), np.empty(0, np.int32), joint_rows, *_NO_TABLE)
        return Channels(np.arange(reactions + 1), system.changes, ones.mantissa, ones.exponent, none, *unused)
    bursts: dict[tuple[int, int], list[Draw]] = {}
    draws = [draw for draw in system.draws if draw.reaction not in staged]
    for draw in draws:
        bursts.setdefault((draw.reaction, draw.species), []).extend([draw] * (draw.law != "survivors"))
    chances = {(draw.reaction, draw.species): draw.parameter for draw in draws if draw.law == "survivors"}
    most = max((_checked(int(domain.high[s]) + 1) for _, s in chances), default=1)
    deaths: list[Wide] = []
    joint: list[tuple[Floats, Int32s]] = []
    for place, chance in chances.items():
        if bursts[place]:
            require_memory(24.0 * most**2 * (len(joint) + 1), "A catastrophe followed by a burst", _SMALLER)
            joint_rows[place], law = len(joint) * most, law_of_bursts(bursts[place], most)
            joint.append(with_survivors(law.mantissa, law.exponent, chance))
        else:
            tables[place] = len(deaths)
            deaths.append(_series(1 - chance, most))
    parts = [_outcomes(system, domain, r, bursts, chances, most) for r in range(reactions)]
    for r in staged:
        parts[r] = system.changes[:0], Wide.zeros(0), np.zeros(0, np.bool_), system.changes[:0]
    weights, factorials = Wide.joined([part[1] for part in parts]), _products(np.arange(1.0, most))
    return Channels(
        np.cumsum([0, *(len(part[1]) for part in parts)]),
        np.concatenate([part[0] for part in parts]),
        weights.mantissa,
        weights.exponent,
        np.concatenate([part[2] for part in parts]),
        np.concatenate([part[3] for part in parts]),
        tables,
        np.array([row.mantissa for row in deaths], np.float64).reshape(-1, most),
        np.array([row.exponent for row in deaths], np.int32).reshape(-1, most),
        factorials.mantissa,
        factorials.exponent,
        joint_rows,
        *([np.concatenate(part) for part in zip(*joint, strict=True)] or _NO_TABLE),
    )


def joint_outcomes(system: System, channels: Channels) -> dict[int, int]:
    """The number of channels of each reaction that draws several species."""
    counts = Counter(r for r, _ in {(draw.reaction, draw.species) for draw in system.draws})
    return {r: int(channels.starts[r + 1] - channels.starts[r]) for r, count in counts.items() if count > 1}


def _outcomes(
    system: System,
    domain: Domain,
    r: int,
    bursts: dict[tuple[int, int], list[Draw]],
    chances: dict[tuple[int, int], float],
    most: int,
) -> tuple[Ints, Wide, Bools, Ints]:
    """Changes, weights, open flags and survivors, over every combination of what reaction r does to each species."""
    changes, weights, is_open = system.changes[r : r + 1], Wide.of(1.0), np.zeros(1, np.bool_)
    survivors = np.full_like(changes, -1)
    for s in (s for reaction, s in bursts if reaction == r):
        draws, beyond = bursts[r, s], int(domain.high[s]) + 1
        if (r, s) in chances:
            law = Wide.indicator(most + 1, slice(None)) if draws else _series(chances[r, s], beyond)
        else:
            reach = sum(draw.reach(domain.burst_depth * math.log(10)) for draw in draws)
            law = law_of_bursts(draws, _checked(int(min(beyond, reach))))
        possible = np.flatnonzero(law.mantissa)
        old, new = np.divmod(np.arange(_checked(len(weights) * possible.size)), possible.size)
        values = possible[new]
        changes, survivors, is_open = changes[old], survivors[old], is_open[old]
        weights = weights[old] * law[values]
        if (r, s) in chances:
            survivors[:, s] = values
        else:
            changes[:, s] += values
        if draws:
            is_open |= values == len(law) - 1
    return changes, weights, is_open, survivors


def law_of_bursts(draws: list[Draw], size: int) -> Wide:
    """The law of the bursts' sum, from 0 to `size`, with the whole tail in the last entry."""
    law = _burst_law(draws[0], size)
    for draw in draws[1:]:
        if size > _LONGEST_CONVOLUTION:
            raise TooLargeError(f"two bursts of one species may reach at most {_LONGEST_CONVOLUTION:,}. {_SMALLER}")
        other = _burst_law(draw, size)
        law = Wide(*_convolved(law.mantissa, law.exponent, other.mantissa, other.exponent))
    return law


def _burst_law(draw: Draw, size: int) -> Wide:
    mean, d = draw.parameter, draw.dispersion
    if d == 1:
        tails = _products(np.full(size, mean / (1 + mean)))
        return Wide.joined([tails[:-1] / Wide.of(1 + mean), tails[-1:]])
    # Terms past the mode and the cut are added up to where they no longer count, unless there are too many.
    spread = math.sqrt(mean * max(1 + d * mean, 1))
    far = min(max(size, mean) + 12 * spread + 50 * (1 + max(d * mean, 0)), draw.largest)
    if far <= 3 * MAX_CHANNELS or d <= 0:
        law = _products(draw.ratios(max(int(far), size))).normalised()
        return Wide.joined([law[:size], law[size:].sum()])
    from scipy.special import betaincc

    first = Wide.from_log10(draw.log_generating(np.array([-1.0])) / math.log(10))
    tail = Wide.of(betaincc(1 / d, size, 1 / (1 + d * mean)))
    return Wide.joined([_products(draw.ratios(size - 1)) * first, tail])


def _checked(count: int) -> int:
    if count > MAX_CHANNELS:
        raise TooLargeError(f"a random coefficient has more than {MAX_CHANNELS:,} outcomes within reach. {_SMALLER}")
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


@kernel
def _convolved(a_m: Floats, a_e: Int32s, b_m: Floats, b_e: Int32s) -> tuple[Floats, Int32s]:
    """Of two laws of one length, each with its tail in the last entry."""
    m, e, last = np.zeros(a_m.size), np.zeros(a_m.size, np.int32), a_m.size - 1
    for i in range(a_m.size):
        for j in range(b_m.size):
            k = min(i + j, last)
            m[k], e[k] = plus_product(m[k], e[k], a_m[i], a_e[i], b_m[j], b_e[j])
    return m, e


@kernel
def with_survivors(burst_m: Floats, burst_e: Int32s, chance: float) -> tuple[Floats, Int32s]:
    """Row n is the law of a burst plus the survivors of n individuals, who are added one at a time."""
    last = burst_m.size - 1
    m, e = np.zeros((last, last + 1)), np.zeros((last, last + 1), np.int32)
    (lives_m, lives_e), (dies_m, dies_e) = widen(chance), widen(1.0 - chance)
    for n in range(last):
        for j in range(last + 1):
            if n == 0:
                m[n, j], e[n, j] = burst_m[j], burst_e[j]
                continue
            k = min(j + 1, last)
            m[n, j], e[n, j] = plus_product(m[n, j], e[n, j], m[n - 1, j], e[n - 1, j], dies_m, dies_e)
            m[n, k], e[n, k] = plus_product(m[n, k], e[n, k], m[n - 1, j], e[n - 1, j], lives_m, lives_e)
    return m, e

"""Logarithmic derivatives of a finite chain's long-run values, from its excursions.

Seen only at its regeneration states, the chain is a tiny one whose rates and rewards are `Dual` numbers. Eliminating
its states leaves one row, and each value is a ratio of two of its entries:

    hit probability = hits / (hits + misses)        mean time = timed / hits        mean of f = f / time

For the quasi-stationary law the excursions are those of M - r, with r the decay rate. A state then leaves at its
rates to the others, plus exits - r time, and r is the root of exits = r time in the last row.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.interior import ReversedInverse, SeriesInverse
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.wide import Wide
from mesolve.markov.duals import Dual, Row, eliminate, outflow, ratio, reduced, total
from mesolve.markov.excursions import Elasticities, Excursions
from mesolve.markov.first_passage import Passage

ACCURACY = 1e-8
MOST_ORIGINS = 48
# An excursion that visits a state this often is not worth differentiating; and one that does so this often may do harm.
_TRAPPED, _BUSY = 1e6, 1e3
_SMALL_SHIFT = 1e-4

# By name, the rows of a `Dual` without the column of the shift. A value of 0 is left out.
Slopes = dict[str, Floats]


class Parts(NamedTuple):
    """A function of the state is `positive` minus `negative`."""

    positive: Wide
    negative: Wide


def passage_slopes(passage: Passage, target: Bools, start: int, changes: Elasticities) -> Slopes:
    """Of "hit" and "time", from a start that is among the members."""
    factors, size = passage.factors, passage.factors.chain.size
    ends, members = Wide.indicator(size, target), Wide.indicator(size, factors.members)

    def excursions_of(modes: Ints) -> Excursions:
        interior = factors.members & ~factors.chain.halo.marks(modes)
        return Excursions(changes, SeriesInverse(_with_modes(factors, modes), interior), np.union1d(modes, [start]))

    def slopes_of(found: Excursions) -> Slopes:
        committors = found.connect(always=bool(passage.misses))
        found.collect("hits", passage.hits, ends, 1.0)
        if not passage.misses:
            found.collect("time", members)
            row = reduced(found.rows, start, "hits")
            return {"hit": np.zeros((3, changes.count)), "time": (row["time"] / row["hits"]).slopes[:, :-1]}
        lost = Wide.indicator(size, ~factors.members & ~target)
        found.collect("misses", sum(passage.misses[1:], passage.misses[0]), lost)
        for row in found.rows.values():
            # A runaway's misses all cross the cut. What the cut changes is the few of them that would return and hit.
            if "misses" in row:
                row["misses"].slopes[2] = 0.0
        _collect_timed(found, passage.chance, ends, committors)
        row = reduced(found.rows, start, "hits", "misses")
        return {"hit": _chance(row).slopes[:, :-1], "time": (row["timed"] / row["hits"]).slopes[:, :-1]}

    return _refined(factors.states, excursions_of, slopes_of)


def _chance(row: Row) -> Dual:
    hits = row["hits"]
    return hits.share(row["misses"]) if "misses" in row else Dual(Wide.of(1.0), 0 * hits.slopes)


def _collect_timed(found: Excursions, chance: Wide, ends: Wide, committors: dict[int, Wide]) -> None:
    """The reward is the hit probability, which changes too: within the interior, and at each regeneration state."""
    comm, inverse = found.chain.comm, found.inverse
    chances = {k: _chance(reduced(found.rows, k, "hits", "misses")) for k in found.stops}
    found.collect("timed", chance)
    for k, time in found.times.items():
        timed, later = found.rows[k]["timed"], inverse.left(time, f"timed from {k}")
        timed.slopes[:] += found.changes.slopes(later, chance + ends, 1.0, timed.value, inverse.error)
        for mode, committor in committors.items():
            share = ratio(comm.total(time * committor) * chances[mode].value, timed.value)
            timed.slopes[:] += share * chances[mode].slopes


def stationary_slopes(
    factors: RegenerativeFactors, anchors: Bools, start: int | None, sums: Mapping[str, Parts], changes: Elasticities
) -> Slopes:
    """Of each sum's mean. Each closed class has one of the `anchors`. If there is only one, `start` is None."""
    chain = changes.chain
    still = anchors & (np.diff(chain.starts) == 0)
    absorbed, moving = Wide.indicator(chain.size, still), Wide.indicator(chain.size, ~still)
    fixed = chain.halo.numbers(anchors & ~still)

    def excursions_of(modes: Ints) -> Excursions:
        stops = anchors | chain.halo.marks(modes)
        origins = np.union1d(chain.halo.numbers(stops & ~still), np.array([] if start is None else [start], np.int64))
        return Excursions(changes, SeriesInverse(_with_modes(factors, modes), ~stops), origins)

    def slopes_of(found: Excursions) -> Slopes:
        found.connect()
        for key, values in _rewards(sums, moving).items():
            if fixed.size:
                found.collect(key, values * moving)
            if chain.comm.any(still):
                ends = absorbed if key == "time" else values * absorbed
                found.collect(f"final {key}", chain.average(ends), ends)
        row = _long_run(found.rows, int(fixed[0]) if start is None else start)
        return _means(
            {key.removeprefix("final "): value for key, value in row.items() if key.startswith("final ")}, sums
        )

    return _refined(factors.states, excursions_of, slopes_of)


def _long_run(rows: dict[int, Row], start: int) -> dict[str, Dual]:
    """The last state of a closed class becomes an exit, whose final rewards are the means over that class."""
    for state in sorted(rows, key=lambda state: state == start):
        row = rows[state]
        if not (leaving := outflow(row, "final time")):
            leaving, rewards = row["time"], {key: value for key, value in row.items() if "final " not in str(key)}
            rows[state] = {f"final {key}": value for key, value in rewards.items()}
        if state != start:
            eliminate(rows, state, leaving)
    return {str(key): value for key, value in rows[start].items()}


def decay_slopes(
    factors: RegenerativeFactors, law: Wide, slowest: Bools, mte: Wide, sums: Mapping[str, Parts], changes: Elasticities
) -> Slopes:
    """Of "mte", and of each sum's mean under the quasi-stationary `law`. The `slowest` class sets the rate."""
    chain, comm, support, rate = factors.chain, factors.comm, law.mantissa > 0, Wide.of(1.0) / mte
    ends, shift = Wide.indicator(chain.size, ~factors.members), Dual(rate, np.zeros((3, changes.count + 1)))
    shift.slopes[0, -1] = 1.0
    known = chain.halo.marks(factors.states) & support
    if not comm.any(known & slowest):
        known |= chain.halo.marks(comm.argmax(np.where(slowest, law.log10(), -np.inf)))

    def excursions_of(modes: Ints) -> Excursions:
        interior = support & ~chain.halo.marks(modes)
        if np.isin(modes, factors.states).all():
            series = SeriesInverse(factors, interior, rate)
            if series.contraction < _SMALL_SHIFT:
                return Excursions(changes, series, modes)
        inverse = ReversedInverse(chain, interior, rate, law, factors.solver, factors.tolerance / 10)
        return Excursions(changes, inverse, modes)

    def slopes_of(found: Excursions) -> Slopes:
        found.connect()
        found.collect("exits", factors.exits, ends, 1.0)
        for key, values in _rewards(sums, Wide.indicator(chain.size, support)).items():
            found.collect(key, values)
        row = {str(key): value for key, value in _last_to_decay(found.rows, shift).items()}
        balance = (row["exits"] / row["time"]).slopes
        of_rate = balance[:, :-1] / (1 - balance[0, -1])
        of_rate[1:] = np.abs(of_rate[1:])
        for key, dual in row.items():
            slopes = dual.slopes.copy()
            slopes[:, :-1] += of_rate * np.array([[slopes[0, -1]], *[[abs(slopes[0, -1])]] * 2])
            row[key] = Dual(dual.value, slopes)
        return {"mte": of_rate * [[-1], [1], [1]], **_means(row, sums)}

    return _refined(chain.halo.numbers(known), excursions_of, slopes_of)


def _last_to_decay(rows: dict[int, Row], rate: Dual) -> Row:
    """The state that leaves fastest goes first, so that subtracting the decay rate cancels least."""
    while len(rows) > 1:
        pairs = {k: (outflow(row, "exits"), rate * row["time"]) for k, row in rows.items()}
        speeds = {k: (out.value / decay.value).log10()[0] if out else -np.inf for k, (out, decay) in pairs.items()}
        leaving, decay = pairs[state := max(speeds, key=speeds.__getitem__)]
        assert leaving
        eliminate(rows, state, leaving.minus(decay))
    return next(iter(rows.values()))


def _rewards(sums: Mapping[str, Parts], ones: Wide) -> dict[str, Wide]:
    """No sum's key is "time", or begins with a sign."""
    parts = {f"{sign}{name}": part for name, pair in sums.items() for sign, part in zip("+-", pair, strict=True)}
    return {"time": ones, **parts}


def _means(row: Mapping[str, Dual], sums: Mapping[str, Parts]) -> Slopes:
    means = {}
    for name in sums:
        positive, negative = row.get(f"+{name}"), row.get(f"-{name}")
        if size := positive.minus(negative) if positive and negative else total([positive, negative]):
            means[f"mean {name}"] = (size / row["time"]).slopes[:, :-1]
    return means


def _with_modes(factors: RegenerativeFactors, modes: Ints) -> RegenerativeFactors:
    if modes.tolist() == factors.states.tolist():
        return factors
    return RegenerativeFactors(factors.chain, factors.members, modes, factors.solver, factors.tolerance, factors.stops)


def _refined(
    modes: Ints, excursions_of: Callable[[Ints], Excursions], slopes_of: Callable[[Excursions], Slopes]
) -> Slopes:
    """Add regeneration states for as long as too much cancels, and a state is to blame."""
    while True:
        found = excursions_of(modes)
        is_last = modes.size >= MOST_ORIGINS
        if is_last or (state := found.busiest(_TRAPPED)) is None:
            with np.errstate(all="ignore"):
                slopes = slopes_of(found)
                is_accurate = all(s[1].max() <= ACCURACY / 100 * np.abs(s[0]).max() < np.inf for s in slopes.values())
            if is_last or is_accurate or (state := found.busiest(_BUSY)) is None:
                return slopes
        del found
        modes = np.union1d(modes, [state])

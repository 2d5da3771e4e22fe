"""The direct method (Gillespie 1977): the event loop, and whole runs.

With propensities a_r that sum to a, the wait is exponential with mean 1/a, and reaction r fires with chance a_r/a.
"""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, inlined, leaf
from mesolve.reference.simulation.jumps import (
    apply_resets,
    chosen,
    condition,
    draw,
    plain_rate,
    shift,
    standing,
    sum_rates,
    watch_triggers,
)
from mesolve.reference.simulation.memo import (
    HISTOGRAM,
    OFF,
    PURPOSE,
    RETURN_ROWS,
    SIZE,
    USES,
    Memo,
    forget,
    remember_rates,
    return_row,
    row_of,
)
from mesolve.reference.simulation.tables import (
    BAD_RATE,
    CONDITION_TIME,
    EVENTS,
    FULL,
    GOING,
    HIT,
    OVER_BUDGET,
    RETURNS,
    STOPPED,
    STUCK,
    TIME,
    WINDOW,
    Rules,
    Walker,
)
from mesolve.reference.simulation.thinning import next_thinned_event
from mesolve.reference.simulation.variates import exponential, start_stream, ticket, uniform

_REVIEW = -1


class Timetable(NamedTuple):
    """The times at which a run pauses, ascending: where conditions may switch, and where it is sampled."""

    times: Floats
    switches: Bools
    sampled: Bools


class Record(NamedTuple):
    """By run: how, when and where it ended, and its events. `samples` is by species, run and time."""

    status: Ints
    end_time: Floats
    events: Ints
    end_state: Floats
    samples: Floats


@inlined
def _interruption(rules: Rules, walker: Walker, events: int) -> int:
    return STOPPED if walker.stop[0] else OVER_BUDGET if events >= rules.max_events else GOING


@inlined
def _follow_links(rules: Rules, walker: Walker, memo: Memo, row: int, horizon: float) -> tuple[int, int, int]:
    """Walk the remembered states from `row`, until an event has no link. Returns status, row and its reaction."""
    time, events = walker.clock[TIME], walker.tally[EVENTS]
    while True:
        here, status, r = np.uint64(row), GOING, -1
        wait = exponential(walker.stream) / memo.totals[here]
        if not time + wait < horizon:
            memo.occupancy[here] += horizon - time
            time = horizon
            break
        status = _interruption(rules, walker, events)
        if status:
            break
        memo.occupancy[here] += wait
        time, drawn, r = time + wait, ticket(walker.stream), 0
        for j in range(memo.thresholds.shape[1] - 1):
            r += memo.thresholds[here, j] <= drawn
        following = memo.links[here, np.uint64(r)]
        if not following:
            break
        row, events = int(following), events + 1
    memo.notes[USES] += events + 1 - walker.tally[EVENTS]
    walker.clock[TIME], walker.tally[EVENTS] = time, events
    return status, row, r


@inlined
def _next_event(rules: Rules, walker: Walker, horizon: float) -> tuple[int, int]:
    """Move the clock to the next event and return its reaction, or to the horizon and return -1; status first."""
    total = walker.cumulative[-1]
    time = walker.clock[TIME] + exponential(walker.stream) / total
    if not time < horizon:
        walker.clock[TIME] = horizon
        return GOING, -1
    status = _interruption(rules, walker, walker.tally[EVENTS])
    if status:
        return status, -1
    walker.clock[TIME] = time
    return GOING, chosen(walker.cumulative, uniform(walker.stream) * total)


@leaf
def _hurry(rules: Rules, walker: Walker, horizon: float) -> int:
    """A short cut through `advance` for a plain scheme with no memo. Returns `_REVIEW` at any unusual state."""
    while True:
        status, r = _next_event(rules, walker, horizon)
        if r < 0:
            return status
        walker.tally[EVENTS] += 1
        if shift(rules, walker.counts, r):
            return _REVIEW
        if rules.stops_at_target and condition(rules, walker, rules.constants.size) != 0.0:
            return _REVIEW
        total = 0.0
        for r in range(rules.constants.size):
            total += plain_rate(rules, walker.padded, r)
            walker.cumulative[r] = total
        if total == math.inf:
            return _REVIEW


@leaf
def advance(rules: Rules, timed: Bools | None, walker: Walker, memo: Memo, horizon: float) -> int:
    """Carry the run on to the horizon, or to its end if that comes first, and return its status."""
    counts, previous, r = walker.counts, 0, 0
    while True:
        status, row, size = standing(rules, walker), 0, memo.notes[SIZE]
        if status == HIT and memo.notes[RETURN_ROWS]:
            previous, row = 0, return_row(memo, uniform(walker.stream))
            walker.tally[RETURNS] += 1
        elif status:
            return status
        elif memo.notes[PURPOSE] != OFF:
            if size == len(memo.states):
                if memo.notes[PURPOSE] == HISTOGRAM:
                    return FULL
                forget(memo)
                previous = 0
                continue
            row = row_of(memo, counts)
            if previous:
                memo.links[previous, r] = row
        if row == 0 or row == size:
            if sum_rates(rules, walker, walker.clock[TIME]):
                return BAD_RATE
            if row:
                remember_rates(memo, row, walker.cumulative)

        if timed is not None:
            status, r = next_thinned_event(rules, timed, walker, horizon)
            if r >= 0 and walker.tally[EVENTS] >= rules.max_events:
                return OVER_BUDGET
        elif not row and rules.plain:
            status, r = _hurry(rules, walker, horizon), -1
            if status == _REVIEW:
                continue
        elif not row:
            status, r = _next_event(rules, walker, horizon)
        else:
            status, row, r = _follow_links(rules, walker, memo, row, horizon)
            for s in range(counts.size):
                counts[s] = memo.states[row, s]
            if rules.triggers.size:
                watch_triggers(rules, walker)
        if status or r < 0:
            return status

        walker.tally[EVENTS] += 1
        previous = row
        if rules.draws.size and rules.draw_starts[r] < rules.draw_starts[r + 1]:
            draw(rules, walker, r)
            previous = 0
        shift(rules, counts, r)
        if rules.triggers.size:
            status = apply_resets(rules, walker, walker.clock[TIME])
            if status:
                return status


@leaf
def begin(rules: Rules, walker: Walker, run: int) -> int:
    """Put the walker at the start of this run. A trigger that holds there does not fire."""
    start_stream(walker.stream, rules.key, run)
    for s in range(walker.counts.size):
        walker.counts[s] = rules.starts[run % len(rules.starts), s]
    walker.clock[TIME], walker.clock[CONDITION_TIME], walker.clock[WINDOW] = 0.0, 0.0, 1.0
    walker.tally[EVENTS], walker.tally[RETURNS] = 0, 0
    return watch_triggers(rules, walker)


@leaf
def _switch(rules: Rules, walker: Walker, time: float) -> int:
    """Test the conditions at a time that they mention, and just after it."""
    for moment in (time, np.nextafter(time, math.inf)):
        walker.clock[CONDITION_TIME] = moment
        status = apply_resets(rules, walker, time) or standing(rules, walker)
        if status:
            return status
    return GOING


@leaf
def run_batch(
    rules: Rules,
    timed: Bools | None,
    walker: Walker,
    memo: Memo,
    table: Timetable,
    record: Record,
    first: int,
    last: int,
) -> int:
    """Do these runs. At an error, return its status and leave the walker where it arose."""
    for run in range(first, last):
        status, sample = begin(rules, walker, run), 0
        for k in range(table.times.size):
            if status == GOING:
                status = advance(rules, timed, walker, memo, table.times[k])
            if status == GOING and table.switches[k]:
                status = _switch(rules, walker, table.times[k])
            if status > HIT:
                break
            if table.sampled[k]:
                for s in range(walker.counts.size):
                    record.samples[s, run, sample] = walker.counts[s]
                sample += 1
        if status > OVER_BUDGET:
            return status
        record.status[run] = STUCK if walker.clock[TIME] == math.inf else status
        record.end_time[run], record.events[run] = walker.clock[TIME], walker.tally[EVENTS]
        for s in range(walker.counts.size):
            record.end_state[run, s] = walker.counts[s]
    return GOING

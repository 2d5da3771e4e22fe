"""Time-weighted histograms: of the stationary law, and of the quasi-stationary one.

Each run gives one histogram, and the scatter of these independent histograms gives the standard errors.

For the QSD an absorbed run is put back at once. Put back by a law v, it spends its time in proportion to v G, where
G is the Green's function of the absorbed process. Each stage of a run takes as v the histogram of the stage before,
so the stages converge to the QSD as inverse iteration does. The time between absorptions then has the MTE as its mean.
"""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mesolve._errors import SolveError
from mesolve._kernels import Floats, Ints
from mesolve.model.expressions import to_text
from mesolve.reference.simulation.gillespie import advance, begin
from mesolve.reference.simulation.memo import HISTOGRAM, OFF, RETURN_ROWS, SIZE, Memo, new_memo
from mesolve.reference.simulation.outcome import (
    SimulationJob,
    Variables,
    by_run,
    estimate,
    mean_and_error,
    reported_names,
    reported_values,
)
from mesolve.reference.simulation.pool import Batch, share_runs
from mesolve.reference.simulation.tables import (
    ESCAPED,
    EVENTS,
    FULL,
    GOING,
    OVER_BUDGET,
    RETURNS,
    TIME,
    Rules,
    Walker,
    new_walker,
)
from mesolve.results.layout import Layout

KINDS = ("stationary", "quasi_stationary")

_STAGES = 16
_DEFAULT_EVENTS = 500_000
_PILOT_SHARE = 10
_FIRST_ROOM = 2**12
# With fewer absorptions than this, their number says too little about the MTE.
_FEWEST_RETURNS = 30


@dataclass(slots=True)
class Stay:
    """One run: the time that it spent in each state, and how often it was absorbed, after its burn-in."""

    status: int
    events: int
    end_time: float
    returns: int
    states: Floats
    occupancy: Floats


def histogram(job: SimulationJob, kind: str, duration: float | None, burn_in: float | None, layout: str) -> xr.Dataset:
    job.system.require_autonomous("A long-run histogram")
    quasi = kind == "quasi_stationary"
    rules = job.rules(stops_at_target=quasi)
    if quasi and job.system.ended(job.system.start)[0]:
        raise SolveError(
            f"the start, {job.system.state_text(job.system.start)}, already ends the process, "
            "so no quasi-stationary law is reached from it. Start elsewhere."
        )
    # Compile here, where Ctrl-C can interrupt it.
    walker = new_walker(rules, np.ones(1, np.bool_))
    begin(rules, walker, 0)
    advance(rules, None, walker, new_memo(rules, OFF), 0.0)

    duration = _default_duration(job, rules, quasi) if duration is None else duration
    burn_in = duration / 2 if burn_in is None else burn_in
    stages = np.linspace(0.0, 1.0, _STAGES + 1 if quasi else 2)[1:]
    unseen = burn_in * stages if burn_in else np.empty(0)
    stays = _stays(job, rules, quasi, unseen, burn_in + duration * stages)
    status = np.array([stay.status for stay in stays])
    if (status >= ESCAPED).any():
        settings = job.attributes(status, "A histogram of the other runs would be biased.", {})
        raise SolveError(f"{settings['message']} Raise the limit or shorten the duration; a runaway has no such law.")
    variables = by_run(status, np.array([stay.events for stay in stays]))
    states, laws = _pooled(job, stays, duration)
    grid = Layout(job.system, states, layout)
    probability, error = (grid.place(values, 0.0) for values in laws)
    variables |= estimate("probability", grid.dims, probability, error, "fraction of the time spent in the state")
    variables |= _moments(job, stays, duration) | (_extinction(stays, duration) if quasi else {})
    until = to_text(job.system.structure.until) if quasi else None
    details = {"kind": kind, "until": until, "duration": duration, "burn_in": burn_in}
    coords = {**grid.coords, "run": np.arange(job.runs), "species": np.array(reported_names(job.system))}
    return xr.Dataset(variables, coords, job.attributes(status, "", details))


def _default_duration(job: SimulationJob, rules: Rules, quasi: bool) -> float:
    """About the time that `_DEFAULT_EVENTS` events take, from short runs on streams of their own."""
    events = max(min(_DEFAULT_EVENTS, job.max_events // 8) // _PILOT_SHARE, 1)
    pilot = rules._replace(key=~rules.key, max_events=events)
    stays = _stays(job, pilot, quasi, np.empty(0), np.array([math.inf]))
    busy = [_PILOT_SHARE * stay.end_time for stay in stays if stay.status == OVER_BUDGET]
    # Runs that come to rest cost nothing more, however long they last.
    return float(f"{min(busy):.2g}") if busy else 1e6 * max(1.0, *(stay.end_time for stay in stays))


def _stays(job: SimulationJob, rules: Rules, quasi: bool, unseen: Floats, seen: Floats) -> list[Stay]:
    """Runs in stages that end at the times `unseen`, then `seen`."""
    stays: dict[int, Stay] = {}

    def prepare(walker: Walker) -> Batch:
        room = _FIRST_ROOM

        def batch(first: int, last: int) -> int:
            nonlocal room
            while first < last:
                # A fresh table numbers the states in the order of this run alone, whichever thread does it.
                memo = new_memo(rules, HISTOGRAM, room)
                stays[first] = stay = _stay(job, rules, walker, memo, quasi, first, unseen, seen)
                if stay.status == FULL and len(memo.states) == room:
                    room *= 16
                elif stay.status > OVER_BUDGET:
                    return stay.status
                else:
                    first += 1
            return GOING

        return batch

    share_runs(job.system, rules, job.runs, job.threads, prepare)
    return [stays[run] for run in range(job.runs)]


def _stay(
    job: SimulationJob, rules: Rules, walker: Walker, memo: Memo, quasi: bool, run: int, unseen: Floats, seen: Floats
) -> Stay:
    total, early_returns = np.zeros(1), 0
    status = begin(rules, walker, run) or advance(rules, None, walker, memo, 0.0)
    weights = np.array([0.0, 1.0])
    for stage, horizon in enumerate([*unseen, *seen]):
        if status != GOING:
            break
        if quasi:
            memo.returns[: weights.size], memo.notes[RETURN_ROWS] = weights.cumsum(), weights.size
        status = advance(rules, None, walker, memo, horizon)
        weights = memo.occupancy[: memo.notes[SIZE]].copy()
        memo.occupancy[: weights.size] = 0.0
        if stage < unseen.size:
            early_returns = int(walker.tally[RETURNS])
        else:
            total = weights + np.pad(total, (0, weights.size - total.size))
    if quasi and status == GOING:
        _check_alive(job, memo)
    visited = np.flatnonzero(total)
    states, occupancy, time = memo.states[visited], total[visited], float(walker.clock[TIME])
    if time == math.inf:
        time = float(occupancy[np.isfinite(occupancy)].sum())
    return Stay(status, int(walker.tally[EVENTS]), time, int(walker.tally[RETURNS]) - early_returns, states, occupancy)


def _check_alive(job: SimulationJob, memo: Memo) -> None:
    if (dead := np.flatnonzero(memo.totals[1 : memo.notes[SIZE]] == 0)).size:
        raise SolveError(
            f"a run came to rest at {job.system.state_text(memo.states[dead[0] + 1])}, where 'until' does not hold, "
            "so extinction is not certain and there is no quasi-stationary law. Add that state to 'until'."
        )


def _pooled(job: SimulationJob, stays: list[Stay], duration: float) -> tuple[Ints, tuple[Floats, Floats]]:
    """Every state seen, with the mean of the runs' shares of time in it, and the standard error of that."""
    states, rows = np.unique(np.vstack([stay.states for stay in stays]).astype(np.int64), axis=0, return_inverse=True)
    shares, rows = np.concatenate([stay.occupancy for stay in stays]) / duration, rows.ravel()
    mean = np.bincount(rows, shares) / job.runs
    squares = np.bincount(rows, (shares - mean[rows]) ** 2) + (job.runs - np.bincount(rows)) * mean**2
    return states, (mean, np.sqrt(squares / (job.runs * (job.runs - 1) or math.nan)))


def _moments(job: SimulationJob, stays: list[Stay], duration: float) -> Variables:
    values = [reported_values(job.system, stay.states) for stay in stays]
    shares = [stay.occupancy[:, None] / duration for stay in stays]
    with np.errstate(invalid="ignore", over="ignore"):
        mean, error = mean_and_error(np.array([(w * v).sum(axis=0) for w, v in zip(shares, values, strict=True)]))
        spreads = np.array([(w * (v - mean) ** 2).sum(axis=0) for w, v in zip(shares, values, strict=True)])
    return {
        **estimate("mean_count", ("species",), mean, error, "mean count"),
        **estimate("variance", ("species",), *mean_and_error(spreads), "variance of the count"),
    }


def _extinction(stays: list[Stay], duration: float) -> Variables:
    returns = np.array([stay.returns for stay in stays])
    rate, error = mean_and_error(returns / duration)
    mte = 1 / rate if returns.sum() >= _FEWEST_RETURNS else np.array(math.nan)
    return {
        "absorptions": ("run", returns, {"long_name": "number of times that the run was absorbed and put back"}),
        **estimate("mte", (), mte, error * mte**2, "mean time to extinction"),
    }

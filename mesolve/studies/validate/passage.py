"""Check hit probabilities and mean passage times, from one start state at a time."""

import math

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Ints
from mesolve.model.expressions import to_text
from mesolve.model.limits import MAX_COUNT
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.reference.simulation.gillespie import Record
from mesolve.reference.simulation.tables import ESCAPED, HIT, OVER_BUDGET
from mesolve.solvers.first_passage import first_passage
from mesolve.studies.validate.checks import (
    FEWEST_SAMPLES,
    MOST_RUNS,
    Bench,
    Check,
    Curve,
    fraction_check,
    mean_check,
    states_of,
)
from mesolve.studies.validate.law import Law

_PILOT_RUNS = 32
# A run may take this many times the events of the pilot's longest hit.
_PATIENCE = 100
# It may always take this many; or only the second figure, if runs that miss use up whatever they are given.
_LEAST_PATIENCE, _LEAST_COSTLY_PATIENCE = 300_000, 10_000
# A run that is stopped where the exact chance of a hit is below this has missed.
_HOPELESS = 1e-9
_CHANCES = (0.8, 0.5, 0.2)
_DIP, _FLUCTUATION_RUNS = 0.05, 8000
_MOST_DRAWN = 300


class ExactPassage:
    """An exact first-passage result, as a list of states."""

    def __init__(self, scheme: Scheme, exact: xr.Dataset) -> None:
        self.scheme, self.system, self.exact = scheme, system_of(scheme), exact
        self.states, self.chance = states_of(scheme, exact), exact["hit_probability"].values
        self.start = int(np.flatnonzero((self.states == self.system.start).all(axis=1))[0])
        self.certain = bool((self.chance > 1 - _HOPELESS).all())

    def value(self, name: str, row: int) -> float:
        return float(self.exact[name].values[row])

    def undecided(self, record: Record) -> Bools:
        """The runs that were cut short at a state from which they might yet hit."""
        cut = record.status >= ESCAPED
        if cut.any() and not self.certain:
            nearest = KDTree(self.states, balanced_tree=False).query(record.end_state[cut])[1]
            cut[cut] = self.chance[nearest] > _HOPELESS
        return cut


def solved_passage(bench: Bench, scheme: Scheme) -> ExactPassage:
    return ExactPassage(scheme, first_passage(scheme, layout="states", max_states=bench.max_states))


def check_passage(bench: Bench, passage: ExactPassage, row: int, events: int, target: str = "") -> Check:
    """Add the checks from this state, and return that of the mean time."""
    record, log10_chance = _runs(bench, passage, row, events), passage.value("log10_hit_probability", row)
    hit, undecided = record.status == HIT, int(passage.undecided(record).sum())
    route = f"from {passage.system.state_text(passage.states[row])}{target}"
    if not passage.certain or hit.sum() + undecided < hit.size:
        bench.checks.append(fraction_check(f"hit probability {route}", log10_chance, hit.sum(), hit.size, undecided))
    check = Check(f"mean time {route}", passage.value("log10_mean_time", row))
    if log10_chance == -math.inf:
        return check
    mean, variance = passage.value("mean_time", row), passage.value("time_variance", row)
    if undecided:
        bench.notes.append(
            f"The {check.quantity} is out of reach of simulation: {undecided:,} of {hit.size:,} runs were cut short, "
            "and the mean of the others would be too low."
        )
    elif hit.sum() < FEWEST_SAMPLES:
        bench.notes.append(f"The {check.quantity} is not simulated: only {hit.sum()} of {hit.size:,} runs hit.")
    else:
        check = _time_check(bench, check, mean, variance, record, hit)
    bench.checks.append(check)
    return check


def _time_check(bench: Bench, blank: Check, mean: float, variance: float, record: Record, hit: Bools) -> Check:
    if not math.sqrt(variance / hit.sum()) <= mean / 4 < math.inf:
        bench.notes.append(f"The {blank.quantity} is out of reach of simulation: rare, very long runs dominate it.")
        return blank
    return mean_check(blank.quantity, mean, variance, record.end_time[hit])


def _runs(bench: Bench, passage: ExactPassage, row: int, events: int) -> Record:
    """As many runs as the events allow, judged by a pilot. If the pilot cannot finish, it is all there is."""
    live = passage.states[passage.chance > _HOPELESS**2]
    top = int(max(live.max(initial=0), passage.states[row].max()))
    ceiling = MAX_COUNT if passage.certain else min(2 * top + 100, MAX_COUNT)

    def simulate(runs: int, max_events: int) -> Record:
        starts = np.tile(passage.states[row], (runs, 1))
        return bench.simulate(passage.scheme, starts, time=None, stops=True, ceiling=ceiling, max_events=max_events)

    pilot = simulate(_PILOT_RUNS, max(events // _PILOT_RUNS, 1))
    if passage.undecided(pilot).any():
        return pilot
    least = _LEAST_COSTLY_PATIENCE if (pilot.status == OVER_BUDGET).any() else _LEAST_PATIENCE
    patience = max(_PATIENCE * int(pilot.events[pilot.status == HIT].max(initial=0)), least)
    cost = np.where(pilot.status == OVER_BUDGET, patience, pilot.events).mean()
    if cost * _PILOT_RUNS > events:
        return pilot
    return simulate(int(min(events / max(cost, 1), MOST_RUNS)), patience)


def check_chances(bench: Bench, passage: ExactPassage) -> bool:
    """Check the start, and states where the outcome is in doubt. Returns whether any mean time was within reach."""
    doubtful = np.flatnonzero(np.abs(passage.chance - 0.5) < 0.49)
    others = [int(doubtful[np.abs(passage.chance[doubtful] - q).argmin()]) for q in _CHANCES if doubtful.size]
    rows, seen, reached = list(dict.fromkeys([passage.start, *others])), {}, False
    for row in rows:
        first = len(bench.checks)
        reached |= not math.isnan(check_passage(bench, passage, row, bench.events // len(rows)).z)
        seen[row] = [check for check in bench.checks[first:] if check.quantity.startswith("hit")]
    if passage.system.conservation.free.size == 1:
        bench.curves.append(_curve(passage, {row: checks[0] for row, checks in seen.items() if checks}))
    return reached


def _curve(passage: ExactPassage, seen: dict[int, Check]) -> Curve:
    s = int(passage.system.conservation.free[0])
    visible = np.flatnonzero(passage.chance > 1e-6)
    rows = np.union1d(visible[:: visible.size // _MOST_DRAWN + 1], np.array(list(seen), np.int64))
    rows = rows[np.argsort(passage.states[rows, s])]
    simulated = np.array([(seen[r].simulated, seen[r].error) if r in seen else (math.nan,) * 2 for r in rows.tolist()])
    counts, nothing = passage.states[rows, s].astype(np.float64), np.full(rows.size, math.nan)
    return Curve(passage.system.species[s], counts, passage.chance[rows], simulated[:, 0], simulated[:, 1], nothing)


def check_nearby_target(bench: Bench, scheme: Scheme, start: Ints, target: str, *, ends: bool) -> None:
    """A passage short enough to simulate. Unlike a law, it also depends on how fast the reactions go."""
    system = system_of(scheme)
    moved = scheme.with_values(**dict(zip(system.species, start.tolist(), strict=True)))
    until = f"{target} or {to_text(system.structure.until)}" if ends else target
    try:
        passage = solved_passage(bench, with_until(moved, until))
    except SolveError as error:
        bench.notes.append(f"The passage to {target} is not checked, since {error}")
        return
    check_passage(bench, passage, passage.start, bench.events // 2, f" to {target}")


def fluctuation(law: Law, events: int) -> tuple[Ints, str] | None:
    """The likeliest state, and as target the flanks of its peak, for the species that varies most."""
    if not law.event_rate:
        return _halfway(law)
    s = max(law.free, key=lambda s: law.marginals[s].moment(2))
    marginal, name, mode = law.marginals[s], law.system.species[s], law.states[law.probability.argmax()]
    peak, targets = int(np.searchsorted(marginal.counts, mode[s])), []
    # A walk takes about k^2 events to go k steps.
    steps = int(math.sqrt(events / _FLUCTUATION_RUNS)) + 1
    for sign, side in (("<=", slice(peak, None, -1)), (">=", slice(peak, None))):
        counts, probability = marginal.counts[side][: steps + 1], marginal.probability[side][: steps + 1]
        low = np.flatnonzero(probability < _DIP * probability[0])
        if counts.size > 1:
            targets.append(f"{name} {sign} {counts[low[0] if low.size else -1]}")
    return (mode, " or ".join(targets)) if targets else None


def _halfway(law: Law) -> tuple[Ints, str] | None:
    start, mode = law.system.start, law.states[law.probability.argmax()]
    s = int(np.abs(mode - start).argmax())
    if mode[s] == start[s]:
        return None
    name, total = law.system.species[s], int(mode[s] + start[s])
    return start, f"{name} >= {(total + 1) // 2}" if mode[s] > start[s] else f"{name} <= {total // 2}"

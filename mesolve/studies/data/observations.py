"""What a table says about a scheme: which kind of data it is, and its values."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mesolve._errors import SchemeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.places import suggestion
from mesolve.model.system import System
from mesolve.studies.data.cells import Cells, row_name
from mesolve.studies.data.columns import COUNT, HIT, PASSAGE, RUN, TIME, ColumnNames, Columns, tidy
from mesolve.studies.data.tables import table_of

SNAPSHOTS, LONG_RUN, TRAJECTORIES, EVENTS, PASSAGE_TIMES = KINDS = (
    "snapshots",
    "long-run samples",
    "trajectories",
    "events",
    "passage times",
)
_SHORT_NAMES = {"long run": LONG_RUN, "passage": PASSAGE_TIMES} | {kind.replace("-", " "): kind for kind in KINDS}
# Fewer rows than this cannot show that they were written at every event.
_FEWEST_EVENTS = 10
# A last row with one of these labels sums up the others.
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
# A first row of such cells gives the columns' units.
_UNIT = re.compile(r"-?|[(\[]\D*[)\]]|(s|sec|second|min|minute|h|hr|hour|d|day|week|month|year|molecule|cell|count)s?")


@dataclass(frozen=True)
class Observations:
    """`counts` has a column for each of `species`. Trajectories and events are in order of run and then of time.

    `weights` are the numbers of samples that the rows stand for, and `rows` says where each came from.
    """

    kind: str
    species: tuple[int, ...]
    counts: Ints
    times: Floats
    runs: Ints
    weights: Ints
    hit: Bools
    rows: pd.Index
    summary: str = ""

    def take(self, chosen: Any) -> "Observations":
        parts = ("counts", "times", "runs", "weights", "hit", "rows")
        return dataclasses.replace(self, **{name: getattr(self, name)[chosen] for name in parts})

    @property
    def continues(self) -> Bools:
        """Whether each row is in the same run as the one before."""
        return np.append(False, self.runs[1:] == self.runs[:-1])

    def describe(self, row: int, system: System) -> str:
        values = [f"{system.species[s]}={n}" for s, n in zip(self.species, self.counts[row].tolist(), strict=True)]
        when = [] if self.kind == LONG_RUN else [f"t={self.times[row]:g}"]
        return f"{row_name(self.rows, row)} ({', '.join(when + values)}{'' if self.hit[row] else ', no hit'})"


def read_observations(system: System, data: Any, origin: str, kind: str | None, columns: Columns) -> Observations:
    """`data` is a file's bytes, or an object in memory."""
    kind, names = _checked_kind(kind), ColumnNames(system, columns)
    table = table_of(data, origin, names, wants_passages=kind == PASSAGE_TIMES)
    cells, ignored = _cells_of(table, origin, names, kind)
    present, size = list(cells.table.columns), len(cells.table)
    species = tuple(s for s, name in enumerate(system.species) if name in present)
    if kind == PASSAGE_TIMES or (kind is None and PASSAGE in present):
        if (column := PASSAGE if PASSAGE in present else TIME) not in present:
            raise SchemeError(f"{origin} has no column passage_time. Say which it is with columns=.")
        kind, species, hit = PASSAGE_TIMES, (), cells.flags(HIT) if HIT in present else np.ones(size, np.bool_)
        times = cells.times(column, may_lack=~hit)
        if HIT in present and (wrong := hit & (times == np.inf)).any():
            raise cells.error(column, wrong, "is not a finite time, yet the run is marked as a hit.")
        hit &= times < np.inf
    elif not species:
        other = (ignored or [cells.titles.get(COUNT, "n")])[-1]
        raise SchemeError(
            f"{origin} has no column for any of the species {', '.join(system.species)}, nor passage_time. "
            f"Say what its columns are, as in columns={{'{other}': '{system.species[0]}'}}."
        )
    elif TIME not in present and kind not in (None, LONG_RUN):
        raise SchemeError(f"{kind} need a time column, and {origin} has none. Say which it is with columns=.")
    else:
        times, hit = cells.times(TIME) if TIME in present else np.zeros(size), np.ones(size, np.bool_)
    counts = np.array([cells.counts(system.species[s]) for s in species], np.int64).reshape(-1, size).T.copy()
    runs = cells.labels(RUN) if RUN in present else np.zeros(size, np.int64)
    weights = cells.counts(COUNT) if COUNT in present else np.ones(size, np.int64)
    found = Observations(kind or LONG_RUN, species, counts, times, runs, weights, hit, cells.table.index)
    if kind is None and TIME in present:
        found = _with_kind(system, found, origin, present)
    found = _arranged(found, cells, origin)
    return dataclasses.replace(found, summary=_summary(system, found, ignored))


def _checked_kind(kind: str | None) -> str | None:
    words = str(kind).lower().replace("_", " ").replace("-", " ")
    if kind is not None and words not in _SHORT_NAMES:
        raise SchemeError(
            f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}. {suggestion(words, KINDS)}"
        )
    return _SHORT_NAMES.get(words)


def _cells_of(table: pd.DataFrame, origin: str, names: ColumnNames, kind: str | None) -> tuple[Cells, list[str]]:
    """The columns that mean something, and the names of the others."""
    titles, meanings = list(map(tidy, table.columns)), names.meanings(list(table.columns), origin)
    for k in [k for k, meaning in enumerate(meanings) if meaning is None and titles[k]]:
        values = pd.to_numeric(table.iloc[:1000, k], errors="coerce")
        likely = names.suspected(titles[k], meanings)
        if likely is None and not {TIME, PASSAGE} & set(meanings) and names.is_unknown(titles[k]) and _is_clock(values):
            likely = TIME
        is_doubtful = likely in (RUN, HIT) or values.notna().any()
        if likely and is_doubtful and not (kind and likely in (TIME, RUN)):
            raise SchemeError(
                f"{origin}: is column '{titles[k]}' the {likely.lstrip('@')}? Say so with "
                f"columns={ {titles[k]: likely.lstrip('@')} }, or leave it out with columns={ {titles[k]: None} }."
            )
    while len(table) and any(str(cell).strip(" :").casefold() in _TOTALS for cell in table.iloc[-1].tolist()):
        table = table.iloc[:-1]
    used = [k for k, meaning in enumerate(meanings) if meaning]
    chosen = table.iloc[:, used].set_axis([meanings[k] for k in used], axis=1)
    first = [cell.strip().casefold() if isinstance(cell, str) else "?" for cell in chosen.head(1).to_numpy().ravel()]
    # Dashes alone may be a missing value.
    if all(map(_UNIT.fullmatch, first)) and set(first) - {"", "-"}:
        chosen = chosen.iloc[1:]
    # Empty rows are skipped. But a passage time that is NaN is a run with no hit, which must not vanish.
    if used and PASSAGE not in meanings:
        chosen = chosen[~(chosen.isna() | (chosen == "")).all(axis=1).to_numpy()]
    if not len(chosen):
        raise SchemeError(f"{origin} has no rows of data.")
    ignored = [title for title, meaning in zip(titles, meanings, strict=True) if title and not meaning]
    return Cells(chosen, {str(meanings[k]): titles[k] for k in used}, origin), ignored


def _is_clock(values: "pd.Series[float]") -> bool:
    """Whether values rise in equal steps, as the times of samples do. Steps of 1 more likely number the rows."""
    steps = np.diff(values.dropna().unique().astype(np.float64))
    return steps.size > 2 and 0 < steps[0] != 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)


def _with_kind(system: System, data: Observations, origin: str, present: list[str]) -> Observations:
    """The kind of a table that has times."""
    gaps, size = np.diff(np.minimum(data.times, 1e308)), data.times.size
    restarts = dataclasses.replace(data, runs=np.append(0, np.cumsum(gaps < 0)))
    if COUNT in present or size == 1:
        kind = SNAPSHOTS
    elif RUN in present:
        ordered = data.take(np.lexsort((data.times, data.runs)))
        kind = SNAPSHOTS if not ordered.continues.any() else EVENTS if _lists_events(system, ordered) else TRAJECTORIES
    elif _lists_events(system, restarts):
        kind, data = EVENTS, restarts
    elif (gaps > 0).all():
        kind = TRAJECTORIES
    elif np.unique(data.times).size == size:
        raise SchemeError(
            f"{origin}, {row_name(data.rows, int(np.argmax(gaps < 0)) + 1)}: the time goes back, but no time repeats. "
            'Use kind="snapshots" if the rows are independent, or kind="trajectories" if they are one run.'
        )
    elif gaps.all() and _neighbours_correlate(restarts):
        kind, data = TRAJECTORIES, restarts
    else:
        kind = SNAPSHOTS
    return dataclasses.replace(data, kind=kind)


def _lists_events(system: System, data: Observations) -> bool:
    """Times that are rounded coarsely may look even, and then the counts must leave no doubt."""
    is_plain = not (system.draws or system.structure.resets)
    return is_stepwise(system, data) and (is_uneven(data) or (is_plain and always_moves(data)))


def always_moves(data: Observations) -> bool:
    """Whether nearly every row differs from the row before, in more rows than chance allows."""
    moves = np.diff(data.counts, axis=0)[data.continues[1:]].any(axis=1)
    return moves.size >= 10 * _FEWEST_EVENTS and bool(moves.mean() > 0.95)


def is_uneven(data: Observations) -> bool:
    """Whether there are enough gaps within runs to tell that no one length is the rule."""
    within = data.continues[1:] & np.isfinite(data.times[1:])
    gaps = (data.times[1:][within] - data.times[:-1][within])[:5000].astype(np.float32)
    return gaps.size >= _FEWEST_EVENTS and bool(np.unique(gaps, return_counts=True)[1].max() <= gaps.size / 2)


def is_stepwise(system: System, data: Observations) -> bool:
    """Whether nearly every row is one reaction after the row before."""
    within = data.continues[1:] & np.isfinite(data.times[1:])
    steps = np.diff(data.counts, axis=0)[within][:5000]
    if len(steps) < _FEWEST_EVENTS:
        return False
    changes = system.changes[:, list(data.species)]
    has_hidden = len(data.species) < len(system.species)
    known = {tuple(change) for change in changes.tolist() if any(change) or has_hidden}
    # A run's last row may only mark the end of the watch.
    is_last = ~np.append(data.continues[2:], False)[within][:5000]
    is_single = np.array([tuple(step) in known for step in steps.tolist()]) | (is_last & ~steps.any(axis=1))
    if system.draws or system.structure.resets:
        return bool(is_single.mean() > 0.3 and (has_hidden or (steps.any(axis=1) | is_last).all()))
    return bool(is_single.mean() > 0.95)


def _neighbours_correlate(data: Observations) -> bool:
    """Whether rows deviate from their time's mean as the rows before them do, far beyond chance, as in runs."""
    counts = pd.DataFrame(data.counts)
    deviations = (counts - counts.groupby(data.times).transform("mean")).to_numpy()
    products = (deviations[1:] * deviations[:-1])[data.continues[1:]]
    return bool((products.sum(axis=0) > 4.5 * np.sqrt((products**2).sum(axis=0))).any())


def _arranged(data: Observations, cells: Cells, origin: str) -> Observations:
    if data.kind != PASSAGE_TIMES and (endless := np.isinf(data.times)).any():
        # rebop ends a list of events so, once nothing more can happen. A short list looks like any trajectory.
        rests = data.continues & np.append(False, ~np.diff(data.counts, axis=0).any(axis=1))
        if (wrong := endless & ~(rests & (data.kind in (TRAJECTORIES, EVENTS)))).any():
            raise cells.error(TIME, wrong, "is not a finite time.")
        data = dataclasses.replace(data, kind=EVENTS)
    if data.kind in (TRAJECTORIES, EVENTS):
        if (data.weights != 1).any():
            raise cells.error(COUNT, data.weights != 1, f"is a count of samples, which {data.kind} cannot have.")
        order = np.lexsort((data.times, data.runs))
        data = data.take(order)
        repeats = data.continues[1:] & (data.times[1:] == data.times[:-1])
        if data.kind == TRAJECTORIES and repeats.any():
            wrong = np.arange(order.size) == order[1:][repeats][0]
            raise cells.error(TIME, wrong, 'comes twice in one run. Add a run column, or use kind="snapshots".')
        if not data.continues.any():
            raise SchemeError(f'{origin} has no run with two rows. For independent samples, use kind="snapshots".')
    elif data.kind == LONG_RUN:
        data = data.take(np.lexsort((data.times, data.runs)))
    if not data.weights.any():
        raise SchemeError(f"{origin} holds no samples: every count is 0.")
    return data.take(data.weights > 0)


def _summary(system: System, data: Observations, ignored: list[str]) -> str:
    total, names = int(data.weights.sum(dtype=np.float64)), ", ".join(system.species[s] for s in data.species)
    runs = f"{(count := int((~data.continues).sum())):,} run{'s' * (count > 1)}"
    # A slip in a label makes a run of its own.
    if single := int((np.bincount(data.runs) == 1).sum()):
        runs += f", {single:,} of them with only one row"
    times = f"{(count := np.unique(data.times).size):,} times" if data.times.min() < data.times.max() else ""
    text = {
        SNAPSHOTS: f"{total:,} independent snapshots of {names} at {times or f't={data.times[0]:g}'}",
        LONG_RUN: f"{total:,} long-run samples of {names}",
        TRAJECTORIES: f"trajectories of {names}: {total:,} rows in {runs}",
        EVENTS: f"every event of {names}: {total:,} rows in {runs}",
        PASSAGE_TIMES: f"{total:,} passage times, {int(data.weights[~data.hit].sum()):,} of them with no hit",
    }[data.kind]
    hidden = [name for s, name in enumerate(system.species) if s not in data.species and data.species]
    parts = [text, *[f"summed over {', '.join(hidden)}"] * bool(hidden)]
    return "; ".join(parts + [f"ignored columns {', '.join(ignored[:10])}"] * bool(ignored))

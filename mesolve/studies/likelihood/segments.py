"""Cut snapshots and trajectories into segments, each of which carries one law forward to the rows that it predicts.

By the Markov property the likelihood of a run is the product of P(x_k, t_k | x_(k-1), t_(k-1)). Where species are
hidden, the law is conditioned on each row in turn and carried on: the forward algorithm (Rabiner 1989).
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mesolve._errors import SchemeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.conservation import find_conservation
from mesolve.model.expressions import mentions
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.studies.data.observations import SNAPSHOTS, Observations

# Told of each predicted law: the rows of the targets that it is for, its states, and their probabilities.
Visit = Callable[[Ints, Ints, Floats], None]


class Segment(NamedTuple):
    """`rows[k]` are the targets seen at `times[k]`. With no `start`, the segment before it goes on."""

    start: Ints | None
    begin: float
    times: Floats
    rows: list[Ints]


class Transitions(NamedTuple):
    """`targets` holds observed counts. `of_row` gives each row of the data its target, or -1 if it starts a run."""

    segments: list[Segment]
    targets: Ints
    of_row: Ints


def row_ranks(table: Ints | Floats) -> Ints:
    """Each row's place among the distinct rows, in lexicographic order."""
    ranks = np.zeros(len(table), np.int64)
    for column in table.T:
        ranks = np.unique(ranks * len(table) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return ranks


def grouped(labels: Ints) -> list[Ints]:
    """The positions of each distinct label, in order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def species_used(system: System) -> Bools:
    """By expression and species: whether the one mentions the other."""
    mentioned = [{name.name for name in mentions(node)} for node in system.structure.expressions]
    return np.array([[name in names for name in system.species] for names in mentioned])


def reduced(system: System, observed: tuple[int, ...]) -> System:
    """The system with every species held still that cannot affect the observed ones, and with those free if possible.

    With nothing observed, it is the species in `until` that matter.
    """
    structure, count = system.structure, len(system.changes)
    if len(observed) == len(system.species):
        return system
    uses = species_used(system)
    moves, matters = system.changes != 0, uses[count] & (structure.document.until is not None or not observed)
    loose = {draw.species for draw in system.draws} | {s for reset in structure.resets for s, _ in reset.assignments}
    matters[[*observed, *loose]] = True
    for draw in system.draws:
        moves[draw.reaction, draw.species] = True
    for reset in structure.resets:
        matters |= uses[[reset.trigger, *(value for _, value in reset.assignments)]].any(axis=0)
    for _ in system.species:
        matters |= (uses[:count] | (system.reactants > 0))[moves[:, matters].any(axis=1)].any(axis=0)
    smaller = copy.copy(system)
    smaller.changes = system.changes * matters
    preferred = (*observed, *structure.species_in_until)
    smaller.conservation = find_conservation(smaller.changes, tuple(sorted(loose)), preferred)
    return smaller


def transitions_of(scheme: Scheme, system: System, data: Observations) -> Transitions:
    """`system` is the reduced one."""
    size = data.times.size
    if data.kind == SNAPSHOTS:
        return _independent(np.tile(system.start, (size, 1)), np.zeros(size), data.times, data.counts)
    later = np.flatnonzero(data.continues)
    spans = data.times[later] - data.times[later - 1]
    if system.structure.time_dependent:
        begins, ends = data.times[later - 1], data.times[later]
    else:
        # Equal steps differ in their last digits, and would each need a law of their own.
        mantissas, exponents = np.frexp(spans)
        begins, ends = np.zeros(later.size), np.ldexp(np.round(mantissas * 2.0**40) / 2.0**40, exponents)
    if set(system.conservation.free.tolist()) <= set(data.species):
        found = _independent(whole_states(system, data)[later - 1], begins, ends, data.counts[later])
        of_row = np.full(size, -1)
        of_row[later] = found.of_row
        return found._replace(of_row=of_row)
    segments, steps = [], dict(zip(later.tolist(), zip(begins.tolist(), ends.tolist(), strict=True), strict=True))
    for row in range(size):
        begin, end = steps.get(row, (0.0, float(data.times[row])))
        start = None if row in steps else system.start if end else _start_of_run(scheme, system, data, row)
        segments.append(Segment(start, begin, np.array([end]), [np.array([row])]))
    return Transitions(segments, data.counts, np.where(data.continues, np.arange(size), -1))


def _independent(starts: Ints, begins: Floats, ends: Floats, counts: Ints) -> Transitions:
    origins = row_ranks(np.column_stack([starts, begins]))
    of_row = row_ranks(np.column_stack([origins, ends, counts]))
    first, segments = np.unique(of_row, return_index=True)[1], []
    for rows in grouped(origins[first]):
        times, which = np.unique(ends[first[rows]], return_inverse=True)
        row = first[rows[0]]
        segments.append(Segment(starts[row], float(begins[row]), times, [rows[part] for part in grouped(which)]))
    return Transitions(segments, counts[first], of_row)


def whole_states(system: System, data: Observations) -> Ints:
    """The rows as states. Hidden species that the observed ones fix have the scheme's totals, and others its start."""
    laws, states = system.conservation, np.tile(system.start, (data.times.size, 1))
    states[:, list(data.species)] = data.counts
    fixed = _fixed_by(system, data.species)
    whole = laws.complete(states[:, laws.free], system.start)[:, fixed].round(6)
    if (wrong := (whole < 0) | (whole % 1 != 0)).any():
        row, k = np.argwhere(wrong)[0]
        raise SchemeError(
            f"{data.describe(row, system)} does not fit the scheme's start, {system.state_text(system.start)}: "
            f"it leaves {system.species[fixed[k]]}={whole[row, k]:g}. Give the scheme the right totals."
        )
    states[:, fixed] = whole
    return states


def _fixed_by(system: System, observed: tuple[int, ...]) -> list[int]:
    laws = system.conservation
    hidden = ~np.isin(laws.free, observed)
    return [s for s, slopes in enumerate(laws.slopes.T) if s not in observed and not slopes[hidden].any()]


def _start_of_run(scheme: Scheme, system: System, data: Observations, row: int) -> Ints:
    """A run seen at time 0 starts as the scheme would with those counts, so that `S = N - I` follows them."""
    start = whole_states(system, data.take([row]))[0]
    if (start != system.start).any():
        values = {system.species[s]: int(start[s]) for s in data.species}
        others = np.delete(np.arange(start.size), _fixed_by(system, data.species))
        start[others] = system_of(scheme.with_values(**values)).start[others]
    return np.asarray(start)


def started_at(system: System, start: Ints) -> System:
    moved = copy.copy(system)
    moved.start = start
    return moved

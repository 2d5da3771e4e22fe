"""Trajectories with a row at every event. Their times are chosen by the process, so transition laws do not apply.

A path has the density product of a(x -> x') exp(-a(x) wait), with a(x) the total rate (Wilkinson, Stochastic Modelling
for Systems Biology, chapter 10).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.system import System
from mesolve.studies.data.observations import EVENTS, TRAJECTORIES, Observations
from mesolve.studies.likelihood.segments import grouped, reduced, whole_states

_EVENTS_PER_SAMPLE = 5


class Events(NamedTuple):
    """For each of the data's `rows` that follows another: the rate times the wait, and whether the state changed.

    `rates` has the total rates of the jumps that rank below the one made, of that one, and of those above it.
    """

    rows: Ints
    exposure: Floats
    moved: Bools
    rates: Floats

    def log_densities(self, size: int) -> Floats:
        logs = np.zeros(size)
        with np.errstate(divide="ignore"):
            logs[self.rows] = np.where(self.moved, np.log(self.rates[1]), 0.0) - self.exposure
        return logs


def events_of(system: System, data: Observations) -> Events:
    """`system` is the reduced one."""
    states, rows = whole_states(system, data), np.flatnonzero(data.continues)
    before, steps = states[rows - 1], states[rows] - states[rows - 1]
    rates = system.propensities(before) * system.changes.any(axis=1)
    if system.structure.document.until is not None:
        rates[system.ended(before)] = 0.0
    if (invalid := ~((rates >= 0) & (rates < np.inf))).any():
        row, reaction = np.argwhere(invalid)[0]
        raise system.rate_error(reaction, before[row])
    # The sign of the first difference orders two changes.
    order = np.zeros(rates.shape, np.int8)
    for s in reversed(range(len(system.species))):
        sign = np.sign(system.changes[:, s] - steps[:, s, np.newaxis])
        order = np.where(sign, sign, order)
    parts = np.array([(rates * (order == side)).sum(axis=1) for side in (-1, 0, 1)])
    total = parts.sum(axis=0)
    with np.errstate(invalid="ignore"):
        exposure = np.where(total > 0, total * (data.times[rows] - data.times[rows - 1]), 0.0)
    return Events(rows, exposure, np.asarray(steps.any(axis=1)), parts)


def usable(system: System, data: Observations) -> Observations:
    """Events as they are if each one's rate follows from its row. Otherwise their paths, sampled at even times."""
    is_plain = not (system.draws or system.structure.resets or system.structure.time_dependent)
    if data.kind != EVENTS or (is_plain and set(reduced(system, data.species).conservation.free) <= set(data.species)):
        return data
    finite, runs = np.isfinite(data.times), grouped(data.runs)
    known = data.take(finite)
    step = float(f"{_EVENTS_PER_SAMPLE * np.diff(known.times)[known.continues[1:]].mean():.2g}")
    chosen, times = [], []
    for rows in runs:
        own = data.times[rows[finite[rows]]]
        # A run that has come to rest must be seen there, or the ends of runs would be left out.
        rests = not finite[rows[-1]] or not data.counts[rows[-1]].any()
        times.append(own[0] + step * np.arange(int((own[-1] - own[0]) / step) + 1 + rests))
        chosen.append(rows[np.searchsorted(own, times[-1], "right") - 1])
    summary = f"{data.summary}; sampled every {step:g}, since the rates do not follow from single rows"
    sampled = data.take(np.concatenate(chosen))
    return dataclasses.replace(sampled, kind=TRAJECTORIES, times=np.concatenate(times), summary=summary)

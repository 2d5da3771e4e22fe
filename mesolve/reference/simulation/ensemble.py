"""Independent runs from the start state: first passages, and trajectories sampled at given times."""

import functools
import math

import numpy as np
import xarray as xr

from mesolve._kernels import Floats
from mesolve._memory import require_memory
from mesolve.model.expressions import to_text
from mesolve.model.resets import reset_times, switch_times
from mesolve.model.system import System
from mesolve.reference.simulation.gillespie import Record, Timetable, run_batch
from mesolve.reference.simulation.memo import CACHE, OFF, new_memo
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
from mesolve.reference.simulation.tables import ESCAPED, HIT, OVER_BUDGET, Walker, new_walker, timed_rates


def passages(job: SimulationJob) -> xr.Dataset:
    record = record_of(job, np.empty(0), stops_at_target=True)
    hit, undecided = record.status == HIT, int((record.status == OVER_BUDGET).sum())
    fraction, fraction_error = mean_and_error(hit.astype(np.float64))
    time, time_error = mean_and_error(record.end_time[hit])
    notes = []
    if (record.status == ESCAPED).any():
        notes.append("An escape counts as a miss; if a run could come back from there, raise the ceiling.")
    if undecided:
        notes.append(
            f"The hit probability lies between {hit.mean():.4g} and {hit.mean() + undecided / job.runs:.4g}, "
            "sampling error aside. No mean time is given: the runs that finished are the quick ones, "
            "so their mean is biased low. Raise max_events."
        )
        fraction = fraction_error = time = time_error = np.array(math.nan)
    variables = {
        **by_run(record.status, record.events),
        **_passage_variables(record),
        **estimate("hit_probability", (), fraction, fraction_error, "fraction of runs that reached the target"),
        **estimate("mean_time", (), time, time_error, "mean time to reach the target, given that it is reached"),
    }
    details = {"kind": "passage", "until": to_text(job.system.structure.until)}
    return xr.Dataset(variables, {"run": np.arange(job.runs)}, job.attributes(record.status, " ".join(notes), details))


def trajectories(job: SimulationJob, times: Floats) -> xr.Dataset:
    record, names = record_of(job, times, stops_at_target=job.has_target), reported_names(job.system)
    values = _with_reports(job.system, record.samples, times)
    mean, error = mean_and_error(values.transpose(1, 2, 0))
    variables = {
        **{
            name: (("run", "time"), v, {"long_name": name if name not in job.system.species else f"count of {name}"})
            for name, v in zip(names, values, strict=True)
        },
        **by_run(record.status, record.events),
        **(_passage_variables(record) if job.has_target else {}),
        **estimate("mean_count", ("time", "species"), mean, error, "mean count"),
        "variance": (("time", "species"), error**2 * job.runs, {"long_name": "variance of the count"}),
    }
    consequence = (
        "Their counts are NaN from then on, and so is mean_count: the other runs are no fair sample, "
        "so a mean that skips NaN is biased. Raise the limit, or stop at an earlier time."
    )
    details = {"kind": "trajectories", "until": to_text(job.system.structure.until) if job.has_target else None}
    coords = {"run": np.arange(job.runs), "time": times, "species": np.array(names)}
    return xr.Dataset(variables, coords, job.attributes(record.status, consequence, details))


def _passage_variables(record: Record) -> Variables:
    hit = record.status == HIT
    return {
        "hit": ("run", hit, {"long_name": "whether the run reached the target"}),
        "passage_time": ("run", np.where(hit, record.end_time, math.nan), {"long_name": "time of reaching the target"}),
    }


def _with_reports(system: System, samples: Floats, times: Floats) -> Floats:
    if not system.structure.reports:
        return samples
    values = np.stack([reported_values(system, samples[:, :, k].T, time).T for k, time in enumerate(times)], axis=2)
    values[:, np.isnan(samples[0])] = math.nan
    return values


def _timetable(system: System, times: Floats) -> Timetable:
    until = switch_times(system, len(system.changes), system.structure.until.place)
    switches = np.union1d(reset_times(system), until)
    last = times[-1] if times.size else math.inf
    pauses = np.unique(np.concatenate([times, switches[switches < last], [last]]))
    return Timetable(pauses, np.isin(pauses, switches), np.isin(pauses, times))


def record_of(job: SimulationJob, times: Floats, *, stops_at_target: bool) -> Record:
    """Do the runs, up to the last of `times`; with no times, to their end."""
    system, runs = job.system, job.runs
    needed = 8.0 * runs * (8 + len(system.species) + 3 * len(reported_names(system)) * times.size)
    require_memory(needed, f"A record of {runs:,} runs", "Use fewer runs or fewer times.")
    rules, table = job.rules(stops_at_target), _timetable(system, times)
    ends = np.zeros((runs, len(system.species)))
    samples = np.full((len(system.species), runs, times.size), math.nan)
    record = Record(np.zeros(runs, np.int64), np.zeros(runs), np.zeros(runs, np.int64), ends, samples)
    timed, purpose = timed_rates(system), OFF if system.structure.time_dependent else CACHE

    def prepare(walker: Walker) -> Batch:
        return functools.partial(run_batch, rules, timed, walker, new_memo(rules, purpose), table, record)

    # Compile here, where Ctrl-C can interrupt it.
    run_batch(rules, timed, new_walker(rules, np.zeros(1, np.bool_)), new_memo(rules, OFF), table, record, 0, 0)
    share_runs(system, rules, runs, job.threads, prepare)
    return record

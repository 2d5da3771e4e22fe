"""The public `outcomes`."""

import math

import numpy as np
import xarray as xr

from mesolve._errors import SchemeError, SolveError
from mesolve._kernels import Floats
from mesolve.model.expressions import to_text
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.model.system import System
from mesolve.problems.outcomes import OutcomesProblem
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.methods import by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Options, walls_of
from mesolve.solvers.reduction import Reduction, hiding, reduction_of
from mesolve.space.domain import NO_LIMIT

# The law of a counter is sought if the states of the other species, times its mean gain, are no more than this.
_COUNTED_STATES = 200_000
_CLAUSES_IN_A_GROUP = 40


def outcomes(
    scheme: Scheme,
    *,
    until: str | None = None,
    rtol: float = DEFAULT_RTOL,
    cover: Counts | None = None,
    bounds: Counts | None = None,
    engine: str = "auto",
    method: str = "auto",
    max_states: int | None = None,
    layout: str = "grid",
) -> xr.Dataset:
    """How the process ends, from the scheme's start.

    probability           of each state in which it ends; these sum to `hit_probability`
    mean_time             by end state, given that end; `duration` is its mean over all ends
    mean_count, variance  of each count and report at the end, given a hit
    firings               by `reaction`: the mean number of times that it fires, given a hit
    accumulated           by `species`: the mean time integral of each count and report, given a hit

    With no `until`, the process ends when every count is 0; or if it cannot get there, when nothing can fire.
    `cover` asks for the ends up to these counts, however unlikely. The other options are those of `quasi_stationary`.
    """
    options = Options(rtol, cover, bounds, engine, method, max_states, layout)
    return outcomes_solution(with_until(scheme, until), options).to_dataset(layout)


def outcomes_solution(scheme: Scheme, options: Options) -> Solution:
    if options.relaxation:
        raise SchemeError("outcomes has no relaxation time. Use quasi_stationary or stationary.")
    return by_method(scheme, "outcomes", options, lambda method: _solve(Job(scheme, method)))


def _solve(job: Job) -> Solution:
    if job.system.structure.document.until is not None:
        return _with_counters(job)
    if not _can_empty(job):
        return _with_counters(Job(with_until(job.scheme, _nothing_fires(job)), job.method))
    solution = job.solve(OutcomesProblem)
    if solution.scalars["hit_probability"] < 1 - job.options.rtol:
        solution.note("With no until, the process ends only when every count is 0. Give until to count other ends.")
    return solution


def _can_empty(job: Job) -> bool:
    system = job.system
    if np.abs(system.conservation.complete(np.zeros(system.conservation.free.size), system.start)).max() > 1e-6:
        return False
    taken = system.changes.min(axis=0) < 0
    taken[[draw.species for draw in system.draws if draw.law == "survivors"]] = True
    if not system.structure.resets and (system.start[~taken] > 0).any():
        return False
    space = job.survey(system, absorbing=True, by_start=True).space
    return not space.holds_start(space.never_ending)


def _nothing_fires(job: Job) -> str:
    """The condition that every reaction lacks a reactant, has the rate 0, or would cross a bound."""
    system, walls, clauses = job.system, walls_of(job.system, job.options.bounds), list[str]()
    for r, (needs, changes) in enumerate(zip(system.reactants.tolist(), system.changes.tolist(), strict=True)):
        rate, is_plain = system.structure.expressions[r], not system.structure.resets
        stops = [f"{name} {'== 0' if n == 1 else f'< {n}'}" for name, n in zip(system.species, needs, strict=True) if n]
        for name, change, wall in zip(system.species, changes, walls.tolist(), strict=True):
            stops += [f"{name} > {wall - change}"] * (is_plain and change > 0 and wall < NO_LIMIT)
        if system.structure.names.varying(rate):
            stops.append(f"({to_text(rate)}) == 0")
        elif not system.evaluate(r, system.start)[0]:
            continue
        if not stops:
            raise SolveError(
                f"the process never ends: its counts cannot all reach 0, and '{system.reaction_text(r)}' can always "
                "fire. Give until, or use stationary."
            )
        clauses.append(f"({' or '.join(stops)})")
    clauses = list(dict.fromkeys(clauses)) or [f"{system.species[0]} >= 0"]
    groups = (clauses[k : k + _CLAUSES_IN_A_GROUP] for k in range(0, len(clauses), _CLAUSES_IN_A_GROUP))
    return " and ".join(f"({' and '.join(group)})" for group in groups)


def _with_counters(job: Job) -> Solution:
    """A species that only counts is left out at first. The firings then show whether its law is within reach."""
    if (reduction := reduction_of(job, absorbing=True)) is None:
        return job.solve(OutcomesProblem)
    solution = job.solve(OutcomesProblem, reduction.system)
    firings = solution.table("firings")
    gains = np.array([firings[changes != 0] @ changes[changes != 0] for changes in _mean_changes(job.system).T])
    size = solution.details["states"] * math.prod((1 + np.abs(gains[reduction.dropped])).tolist())
    reason = "its law is too wide to find"
    if reduction.has_only_counters and size <= _COUNTED_STATES:
        try:
            return job.solve(OutcomesProblem)
        except SolveError as error:
            reason = f"its law was not found: {str(error).rstrip('.')}"
    return _without_counters(solution, reduction, gains, reason)


def _mean_changes(system: System) -> Floats:
    changes = system.changes.astype(np.float64)
    for draw in system.draws:
        changes[draw.reaction, draw.species] += draw.parameter if draw.law != "survivors" else math.nan
    return changes


def _without_counters(solution: Solution, reduction: Reduction, gains: Floats, reason: str) -> Solution:
    dropped, system = reduction.dropped, system_of(solution.scheme)
    cause = f"only counts, and {reason}" if reduction.has_only_counters else None
    hiding(solution, dropped, np.zeros_like(dropped), cause)
    if reduction.has_only_counters:
        with np.errstate(divide="ignore"):
            for name, values in solution.by_species.items():
                if name.rstrip("_").endswith("mean_count"):
                    means = (system.start + gains)[dropped]
                    values[: dropped.size][dropped] = np.log10(means) if name.startswith("log10_") else means
    return solution

"""Leave out species that grow without limit while the answer does not depend on them.

A species is idle if `until` does not mention it, and no reaction that changes one that matters does. The others are
then a Markov chain of their own. A counter is an idle species that only ever grows, and that nothing mentions.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools
from mesolve.model.expressions import Node, mentions
from mesolve.model.system import System
from mesolve.problems.answer import Problem
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.options import checked_counts

# Values by start state are repeated for so many counts of an idle species, in at most so many cells.
_REPEATS, _MOST_CELLS = 100, 1_000_000


@dataclass(frozen=True)
class Reduction:
    """`system` holds the `dropped` species at their start counts."""

    system: System
    dropped: Bools
    has_only_counters: bool


def reduction_of(job: Job, *, absorbing: bool) -> Reduction | None:
    """None if there is nothing to gain. A law with no `until` drops only counters, since it describes all the rest."""
    system, structure = job.system, job.system.structure
    free = system.conservation.free.tolist()
    if len(free) == 1 or all(system.conservation.ceiling(system.start, s) < math.inf for s in free):
        return None
    has_until, changed = absorbing and structure.document.until is not None, _changed(system)
    used = _used(system)
    kept = np.isin(system.species, list(checked_counts(system, "bounds", job.options.bounds)))
    kept |= _mentioned(system, structure.until) & has_until
    for reset in structure.resets:
        for k in (reset.trigger, *(value for _, value in reset.assignments)):
            kept |= _mentioned(system, structure.expressions[k])
        kept[[s for s, _ in reset.assignments]] = True
    thinned = np.isin(np.arange(kept.size), [draw.species for draw in system.draws if draw.law == "survivors"])
    counters = changed.any(axis=0) & ~kept & ~used.any(axis=0) & ~thinned
    found = _without(system, counters, has_only_counters=True)
    if not has_until:
        return found
    while (more := used[changed[:, kept].any(axis=1)].any(axis=0) & ~kept).any():
        kept |= more
    wider = _without(system, changed.any(axis=0) & ~kept, has_only_counters=False)
    if (
        wider
        and (wider.dropped != counters).any()
        and job.survey(found.system if found else system, absorbing=False).findings.runaway
    ):
        return wider
    return found


def law_without_idle_species(job: Job, kind: type[Problem], **arguments: object) -> Solution:
    """Counters that stop, such as the final size of an outbreak, have a law of their own; that is tried as well."""
    if (reduction := reduction_of(job, absorbing=kind.absorbing)) is None:
        return job.solve(kind, **arguments)
    solution = job.solve(kind, reduction.system, **arguments)
    growing = (
        job.method.comm.allreduce(_still_counting(job.system, solution, kind.absorbing), np.logical_or)
        & reduction.dropped
    )
    if reduction.has_only_counters and not growing.any():
        try:
            return job.solve(kind, **arguments)
        except SolveError as error:
            solution.note(f"The law of all species together was not found: {error}")
    return hiding(solution, reduction.dropped, growing & reduction.has_only_counters)


def passage_without_idle_species(job: Job, kind: type[Problem], **arguments: object) -> Solution:
    """The values hold for any start count of an idle species, and are repeated for a range of them."""
    system, conservation = job.system, job.system.conservation
    reduction = reduction_of(job, absorbing=True) if system.structure.document.until is not None else None
    if reduction is None or not np.isin(reduction.system.conservation.free, conservation.free).all():
        return job.solve(kind, **arguments)
    solution, cover = job.solve(kind, reduction.system, **arguments), checked_counts(system, "cover", job.options.cover)
    idle = np.setdiff1d(conservation.free, reduction.system.conservation.free)
    room = min(int((_MOST_CELLS / len(solution.states)) ** (1 / idle.size)), _REPEATS)
    points, rows = solution.states, np.arange(len(solution.states))
    for s in idle.tolist():
        low = 0 if system.species[s] in cover else max(system.start[s] - room, 0)
        counts = np.arange(low, max(system.start[s] + room, cover.get(system.species[s], 0)) + 1)
        points, rows = np.repeat(points, counts.size, axis=0), np.repeat(rows, counts.size)
        points[:, s] = np.resize(counts, len(points))
    states = conservation.complete(points[:, conservation.free], system.start)
    possible = np.flatnonzero(((states > -0.5) & (np.abs(states - np.rint(states)) < 1e-6)).all(axis=1))
    possible = possible[np.lexsort(points[possible][:, conservation.free[::-1]].T)]
    solution.system, solution.states = system, np.rint(states[possible]).astype(np.int64)
    solution.by_state = {name: values[rows[possible]] for name, values in solution.by_state.items()}
    return solution


def _changed(system: System) -> Bools:
    """By reaction and species."""
    changed = system.changes != 0
    for draw in system.draws:
        changed[draw.reaction, draw.species] = True
    return np.asarray(changed)


def _used(system: System) -> Bools:
    """By reaction and species: whether the rate depends on it."""
    rates = system.structure.expressions[: len(system.changes)]
    return np.asarray((system.reactants > 0) | np.array([_mentioned(system, rate) for rate in rates]))


def _mentioned(system: System, node: Node) -> Bools:
    names = {name.name for name in mentions(node)}
    return np.array([species in names for species in system.species])


def _without(system: System, dropped: Bools, *, has_only_counters: bool) -> Reduction | None:
    if not dropped.any() or not _changed(system)[:, ~dropped].any():
        return None
    smaller = copy.copy(system)
    del smaller.conservation
    smaller.changes, smaller.draws = system.changes * ~dropped, [d for d in system.draws if not dropped[d.species]]
    is_smaller = smaller.conservation.free.size < system.conservation.free.size
    return Reduction(smaller, dropped, has_only_counters) if is_smaller else None


def _still_counting(system: System, solution: Solution, absorbing: bool) -> Bools:
    """By species: whether it is changed by a reaction that fires under the law, and does not end the process."""
    logs = np.atleast_2d(solution.by_state.get("log10_probability", np.full(1, -np.inf)))
    states = solution.states[(logs > -np.inf).any(axis=0)]
    fires = system.propensities(states) > 0
    for r, change in enumerate(solution.system.changes if absorbing else ()):
        fires[:, r] &= ~system.ended(states + change) | any(draw.reaction == r for draw in solution.system.draws)
    return np.asarray(_changed(system)[fires.any(axis=0)].any(axis=0))


def hiding(solution: Solution, dropped: Bools, infinite: Bools, why: str | None = None) -> Solution:
    """Take out of a result all that depends on the `dropped` species."""
    system, names = solution.system, solution.reported
    solution.hidden = tuple(np.array(system.species)[dropped].tolist())
    reports = [
        (_mentioned(system, system.structure.expressions[k]) & dropped).any() for k in system.structure.reports.values()
    ]
    for name, values in solution.by_species.items():
        values[np.append(dropped, reports).astype(np.bool_)] = math.nan
        values[: dropped.size][infinite] = math.inf if "mean_count" in name else math.nan
    unknown = {
        "species": np.append(dropped, reports).astype(np.bool_),
        "reaction": (_used(system) & dropped).any(axis=1),
    }
    for dims, values in solution.tables.values():
        table = values.reshape([-1 if dim == "time" else len(solution.labels(dim)) for dim in dims])
        for dim in unknown.keys() & dims:
            np.moveaxis(table, dims.index(dim), 0)[unknown[dim]] = math.nan
    solution.marginals = {name: law for name, law in solution.marginals.items() if name not in solution.hidden}
    for s in np.flatnonzero(dropped):
        cause = "only counts, and grows without limit" if infinite[s] else why or "does not act on the rest"
        solution.note(f"{names[s]} {cause}. The law is that of the other species.")
    return solution

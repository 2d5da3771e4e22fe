"""The ways in to the iterative method."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from threadpoolctl import threadpool_limits

from mesolve._errors import SolveError
from mesolve._progress import progress, silenced
from mesolve.linalg import petsc
from mesolve.linalg.distributed.team import Team, current_team
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.results.solution import Solution
from mesolve.solvers.iterative.job import SharedJob
from mesolve.solvers.iterative.laws import quasi_stationary_answer, stationary_answer
from mesolve.solvers.iterative.passage import passage_answer
from mesolve.solvers.iterative.scouting import scouted_limits
from mesolve.solvers.options import Options
from mesolve.space.distributed.boundary import drop_traps
from mesolve.space.distributed.cuts import Cuts
from mesolve.space.request import Request

_STATES_PER_RANK = 100_000_000
_QUESTIONS = {
    "stationary": stationary_answer,
    "quasi_stationary": quasi_stationary_answer,
    "first_passage": passage_answer,
}


def solve_iteratively(scheme: Scheme, solver: str, options: Options) -> Solution:
    system, question = system_of(scheme), _QUESTIONS[solver]
    system.require_autonomous(solver)
    with _working() as team, progress(solver) as bar:
        request = _request(team, system, options, absorbing=solver != "stationary", by_start=solver == "first_passage")
        job = SharedJob(team, scheme, solver, options, request)
        if job.cuts.runaway and solver != "first_passage":
            raise SolveError(
                f"the population can grow without limit, so there is no {solver.replace('_', '-')} law. "
                "Use first_passage, evolve for finite times, or bounds= for a finite chain."
            )
        return job.run(question, scouted_limits(job, question), bar)


def shared_fate(system: System, options: Options, can_end: bool) -> str:
    """As `fate_of`, on the first cut."""
    with _working() as team:
        cuts = Cuts(team, _request(team, system, options, absorbing=can_end, by_start=False))
        if cuts.runaway or not can_end:
            return "runaway" if cuts.runaway else "persistence"
        share = cuts.first()
        stuck = drop_traps(share, ~share.reaches_target(), share.nearest(cuts.landmarks))
        return "persistence" if share.holds_start(stuck) else "mixed" if team.count(stuck) else "extinction"


def _request(team: Team, system: System, options: Options, *, absorbing: bool, by_start: bool) -> Request:
    request = options.request(system, absorbing=absorbing, by_start=by_start)
    return dataclasses.replace(request, max_states=int(options.max_states or _STATES_PER_RANK * team.size))


@contextmanager
def _working() -> Iterator[Team]:
    """The ranks are the parallelism: BLAS threads would only fight them for the cores."""
    team = current_team()
    with team.together():
        team.roll_call()
        petsc.start_together(team.comm)
        petsc.libraries()
        with threadpool_limits(1), silenced() if team.rank else nullcontext():
            yield team

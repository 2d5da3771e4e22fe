"""The quasi-stationary distribution, and the mean time to extinction from it."""

from functools import cache

import numpy as np
import xarray as xr

from mesolve._errors import SolveError
from mesolve.linalg.pinned import PinnedFactors
from mesolve.linalg.relaxation import Relaxation
from mesolve.linalg.survival import Survival
from mesolve.linalg.wide import Wide
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job, moments
from mesolve.solvers.methods import solve_by_method
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Options
from mesolve.space.enumeration import Space
from mesolve.space.request import Answer, Guide


def quasi_stationary(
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
    relaxation: bool = False,
) -> xr.Dataset:
    """The law given long survival (`probability`, `mean_count`, `variance`), and `mte`, 1 / its decay rate.

    until       the states that end the process, in place of the scheme's own `until`
    rtol        the relative accuracy of every number returned, truncation included
    cover       counts, by species, up to which values must be held however small they are
    bounds      reflecting walls, by species; the finite chain is then the model
    engine      "petsc" for SLEPc, "scipy" for ARPACK, or "auto"
    method      "direct" (elimination), "iterative" (PETSc), or "auto"
    max_states  the largest state space to attempt
    layout      "grid" for a dimension per free species, or "states" for one list of states
    relaxation  also find `relaxation_time`, 1 / the next decay rate

    Raises `SolveError` if extinction is not certain, or if `rtol` cannot be met.
    """
    options = Options(rtol, cover, bounds, engine, method, max_states, layout, relaxation)
    return quasi_stationary_solution(with_until(scheme, until), options).to_dataset(layout)


def quasi_stationary_solution(scheme: Scheme, options: Options) -> Solution:
    system = system_of(scheme)
    system.require_autonomous("quasi_stationary")
    if system.ended(system.start)[0]:
        raise SolveError(
            f"the process has already ended at its start, {system.state_text(system.start)}. "
            "Give a species another start count, or change until."
        )
    return solve_by_method(scheme, "quasi_stationary", options, solve_directly)


def solve_directly(job: Job) -> Solution:
    job.refuse_runaway("quasi-stationary law")
    return job.run(_answer)


def _answer(job: Job, space: Space) -> Answer:
    alive = ~space.ended
    chain = space.chain.restricted(alive)
    # Each state that has ended is a class of its own.
    irreducible = space.classes.count == space.size - chain.size + 1
    if not (irreducible and chain.exits.mantissa.any()):
        _require_certain_end(job, space)
    start = int(np.count_nonzero(alive[: space.start]))

    @cache
    def factors() -> PinnedFactors:
        return job.pinned(space, alive, chain)

    survival = Survival(chain, job.engine, job.factorise, job.options.rtol)
    decay = survival.limit(start, factors, irreducible=irreducible)
    law = decay.law.scattered(space.size, alive)

    def guide() -> Guide:
        return Guide(alive, factors(), [chain.exits], Wide.indicator(chain.size, start), False, law=decay.law)

    answer = Answer({"probability": law}, alive, guide, law, {"mte": decay.time}, moments(space, law), decay.error)
    if job.options.relaxation:
        relaxation = Relaxation(job.engine, job.factorise, job.options.rtol)
        answer.scalars["relaxation_time"] = relaxation.of_decay(survival)
        answer.error = max(answer.error, relaxation.error)
    return answer


def _require_certain_end(job: Job, space: Space) -> None:
    stuck = space.never_ending()
    if not stuck.any():
        return
    if stuck[space.start]:
        raise SolveError(
            f"no state with {job.until} can be reached from {job.system.state_text(job.system.start)}, so the "
            "mean time to extinction is infinite. Use stationary, or change until or the start."
        )
    example = space.states[space.classes.order[np.argmax(stuck[space.classes.order])]]
    raise SolveError(
        f"the process may never reach {job.until}: it can end up at {job.system.state_text(example)}. "
        "Use first_passage for the chance that it does and the mean time, or widen until."
    )

"""Choose between the direct and the iterative method, and share the call among the ranks of `mpiexec`.

"auto" starts with elimination, and gives it up at the first cut that would take too long or too much memory.
Under `mpiexec` the first rank eliminates, and all ranks get its result or its error.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

from threadpoolctl import threadpool_limits

from mesolve._errors import SolveError, StateLimitError, TooLargeError
from mesolve._progress import progress, silenced
from mesolve._ranks import alone
from mesolve.linalg import petsc
from mesolve.linalg.communicator import SERIAL, Communicator
from mesolve.linalg.mpi import current_communicator, require_same_call
from mesolve.linalg.solver import LinearSolver
from mesolve.model.scheme import Scheme, system_of
from mesolve.results.solution import Solution
from mesolve.solvers.options import Options, checked_max_states

_STATES_PER_RANK = 100_000_000
# Ordering more states than this takes longer than iterating on them: with three free species, and with more.
_WORTH_ORDERING = (1_000_000, 60_000)
_NO_RELAXATION = 'the iterative method finds no relaxation time. Leave that out, or use method="direct".'


@dataclass(frozen=True)
class Method:
    """How a call is being solved. If iteration could take over, it would do so on `rival_ranks` ranks."""

    options: Options
    comm: Communicator = SERIAL
    is_iterative: bool = False
    rival_ranks: int = 0
    # Where a search stops early. A lower `max_states` would also make the survey despair of a sound problem.
    state_limit: int | None = None
    is_last_resort: bool = True
    is_staged: bool = False

    @property
    def max_states(self) -> int:
        if self.is_iterative and not self.options.max_states:
            return _STATES_PER_RANK * self.comm.size
        return checked_max_states(self.options.max_states)

    def solver(self) -> LinearSolver:
        if self.is_staged:
            from mesolve.linalg.staged.solver import StagedSolver

            return StagedSolver(self.options.engine, float(self.options.rtol))
        if not self.is_iterative:
            return LinearSolver(self.options.engine, float(self.options.rtol), self.rival_ranks)
        from mesolve.linalg.iterative.factors import IterativeSolver

        return IterativeSolver(self.options.engine, float(self.options.rtol), self.comm)


def by_method(scheme: Scheme, name: str, options: Options, work: Callable[[Method], Solution]) -> Solution:
    """Do the `work` of the public function called `name`, by whichever method suits."""
    if options.period is None:
        system_of(scheme).require_autonomous(name)
    comm = current_communicator()
    with comm.collective(), silenced() if comm.rank else progress(name):
        if comm.size > 1:
            require_same_call(comm, (name, str(scheme), repr(options)))
            petsc.start_if_asked(comm, options.engine == "petsc")
        system = system_of(scheme)
        listed = partial(_chosen, comm, system.conservation.free.size, options, work)
        if len(system.draws) > 1 and name != "paths":
            from mesolve.solvers.staging import staged_first

            staged = partial(_on_first_rank, comm, work, Method(options, is_staged=True))
            solution = staged_first(system, options, staged, listed)
        else:
            solution = listed()
    if comm.size > 1 or solution.details["method"] == "iterative":
        solution.details["ranks"] = comm.size
    return solution


def _on_first_rank(comm: Communicator, work: Callable[[Method], Solution], method: Method) -> Solution:
    with comm.collective(), alone() if comm.size > 1 else nullcontext():
        return comm.bcast(None if comm.rank else work(method))


def _chosen(comm: Communicator, free: int, options: Options, work: Callable[[Method], Solution]) -> Solution:
    # Only PETSc can share a solve among ranks.
    ranks = comm.size if comm.size > 1 and options.engine != "scipy" and petsc.is_installed() else 1

    on_first_rank = partial(_on_first_rank, comm, work)

    def iterate() -> Solution:
        # The ranks are the parallelism: BLAS threads would only fight them for the cores.
        with comm.collective(), petsc.LOCK, threadpool_limits(1):
            if ranks < comm.size:
                return on_first_rank(Method(options, is_iterative=True))
            return work(Method(options, comm, is_iterative=True))

    if options.method == "direct" or options.period is not None or (options.method == "auto" and free == 1):
        return on_first_rank(Method(options))
    if options.method == "iterative":
        if options.relaxation:
            raise SolveError(_NO_RELAXATION)
        return iterate()
    has_choice = free > 2 and not options.relaxation
    try:
        direct = Method(options, is_last_resort=options.relaxation)
        return on_first_rank(
            replace(direct, rival_ranks=ranks, state_limit=_WORTH_ORDERING[free > 3]) if has_choice else direct
        )
    except TooLargeError as error:
        if isinstance(error, StateLimitError) and error.limit == options.max_states:
            raise
        if options.relaxation:
            raise TooLargeError(f"{error} That is too large for elimination, and {_NO_RELAXATION}") from None
    # Outside the handler, so that the traceback no longer holds the abandoned space in memory.
    try:
        return iterate()
    except SolveError as error:
        # Elimination may only have been slow, and it takes structures that iteration refuses.
        if not has_choice or isinstance(error, TooLargeError):
            raise
        reason = str(error)
    try:
        return on_first_rank(Method(options))
    except TooLargeError as error:
        raise SolveError(f"{reason} Elimination was tried as well: {error}") from None

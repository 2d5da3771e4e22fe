"""Choose between the direct and the iterative method, and share the call among the ranks of `mpiexec`.

"auto" starts with elimination, and gives it up at the first cut that would take too long or too much memory.
Under `mpiexec` the first rank eliminates, and all ranks get its result or its error.
"""

import dataclasses
import importlib.util
from collections.abc import Callable
from typing import Any, TypeVar

from mesolve._errors import SchemeError, SolveError, TooLargeError
from mesolve._ranks import alone, is_collective, launched_ranks
from mesolve.linalg import petsc
from mesolve.linalg.chain import Chain
from mesolve.linalg.elimination import Plan
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.options import Options
from mesolve.space.cut import Cut
from mesolve.space.enumeration import Space
from mesolve.space.request import Request

_T = TypeVar("_T")
Veto = Callable[[Chain, Plan], None]

# The iterative method's time for one cut, taken high: elimination's is certain, and iteration's is not.
_START_SECONDS, _SECONDS_PER_JUMP = 5.0, 5e-6
# With three or more free species, ordering more states than this takes longer than iterating on them.
_WORTH_ORDERING = 1_000_000


class _TrialRequest(Request):
    """Stops a search early. A lower `max_states` would also make the truncation despair of a sound problem."""

    def explore(self, cut: Cut, max_states: int | None = None) -> Space:
        return super().explore(cut, min(max_states or _WORTH_ORDERING, _WORTH_ORDERING))


class _Trial(Options):
    """The options of an elimination that the iterative method can take over from."""

    def request(self, system: System, *, absorbing: bool, by_start: bool = False) -> Request:
        return _TrialRequest(**_fields(super().request(system, absorbing=absorbing, by_start=by_start)))


def _fields(record: Options | Request) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def solve_by_method(scheme: Scheme, solver: str, options: Options, direct: Callable[[Job], Solution]) -> Solution:
    """`direct` answers the question named `solver` by elimination."""

    def eliminate(limited: Options, veto: Veto | None) -> Solution:
        return direct(Job(scheme, solver, limited, veto))

    def iterate() -> Solution:
        from mesolve.solvers.iterative.front import solve_iteratively

        return solve_iteratively(scheme, solver, options)

    if not _has_company():
        return _by_method(system_of(scheme), options, eliminate, iterate)
    _require_same_call(system_of(scheme), options, solver + str(scheme))
    solution = _by_method(system_of(scheme), options, eliminate, iterate)
    solution.details["ranks"] = launched_ranks()[1]
    return solution


def fate_by_method(system: System, options: Options, can_end: bool, direct: Callable[[Options], str]) -> str:
    """`direct` finds the fate from a whole space in one process."""

    def iterate() -> str:
        from mesolve.solvers.iterative.front import shared_fate

        return shared_fate(system, options, can_end)

    if _has_company():
        _require_same_call(system, options, "solve")
    return _by_method(system, options, lambda limited, _: direct(limited), iterate)


def _by_method(
    system: System, options: Options, eliminate: Callable[[Options, Veto | None], _T], iterate: Callable[[], _T]
) -> _T:
    if options.method == "iterative":
        if obstacle := _obstacle(options):
            raise obstacle
        return iterate()
    free = system.conservation.free.size
    if options.method == "direct" or free == 1:
        return _on_first_rank(lambda: eliminate(options, None))
    has_choice = free > 2 and not _obstacle(options)
    limited = _Trial(**_fields(options)) if has_choice else options
    veto = _veto_for(launched_ranks()[1] if is_collective() else 1) if has_choice else None
    try:
        return _on_first_rank(lambda: eliminate(limited, veto))
    except TooLargeError as error:
        if options.max_states and f"max_states={int(options.max_states):,} " in str(error):
            raise
        if obstacle := _obstacle(options):
            raise TooLargeError(f"{error} That is too large for elimination, and {obstacle}") from None
    # Outside the handler, so that the traceback no longer holds the abandoned space in memory.
    return _iterate_or(iterate, (lambda: eliminate(options, None)) if has_choice else None)


def _iterate_or(iterate: Callable[[], _T], eliminate: Callable[[], _T] | None) -> _T:
    """Elimination may only have been slow, and it takes structures that iteration refuses."""
    try:
        return iterate()
    except SolveError as error:
        if eliminate is None or isinstance(error, TooLargeError):
            raise
        reason = str(error)
    try:
        return _on_first_rank(eliminate)
    except TooLargeError as error:
        raise SolveError(f"{reason} Elimination was tried as well: {error}") from None


def _obstacle(options: Options) -> Exception | None:
    """Why the iterative method cannot run, if it cannot."""
    if options.engine == "scipy":
        return SchemeError('the iterative method runs on PETSc, so it cannot have engine="scipy".')
    if options.relaxation:
        return SolveError('the iterative method finds no relaxation time. Leave that out, or use method="direct".')
    if not petsc.is_installed():
        return SolveError(f"the iterative method needs PETSc and SLEPc, which are missing. {petsc.HOW_TO_INSTALL}")
    return None


def _veto_for(ranks: int) -> Veto:
    def veto(chain: Chain, plan: Plan) -> None:
        if plan.seconds > _START_SECONDS + _SECONDS_PER_JUMP * chain.targets.size / ranks:
            raise TooLargeError(f"eliminating {chain.size:,} states would be slower than iterating.")

    return veto


def _has_company() -> bool:
    """Without mpi4py, ranks cannot talk, and each eliminates for itself."""
    return is_collective() and importlib.util.find_spec("mpi4py") is not None


def _on_first_rank(work: Callable[[], _T]) -> _T:
    if not _has_company():
        return work()
    from mesolve.linalg.distributed.team import current_team

    team = current_team()
    with team.together(), alone():
        return team.from_first(None if team.rank else work())


def _require_same_call(system: System, options: Options, question: str) -> None:
    """Otherwise a rank would be handed the answer to another's question."""
    from mesolve.linalg.distributed.team import current_team

    team = current_team()
    with team.together():
        calls = team.gathered((question, system.constants.tobytes(), repr(options)))
    if strays := [rank for rank, call in enumerate(calls) if call != calls[0]]:
        raise SchemeError(
            f"under mpiexec all ranks share each solve, but rank {strays[0]} asked a different question from "
            "rank 0. To solve many schemes side by side, use sweep."
        )

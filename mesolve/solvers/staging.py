"""Solve a scheme whose reactions draw several species in stages, and list their outcomes only if that falls short."""

from collections.abc import Callable
from contextlib import suppress

from mesolve._errors import NoQsdError, SolveError, StagingError, StateLimitError, TooLargeError
from mesolve.linalg.solver import TrapError
from mesolve.model.system import System
from mesolve.results.solution import Solution
from mesolve.solvers.options import Options, checked_max_states, walls_of
from mesolve.space.domain import box
from mesolve.space.enumeration import most_pairs
from mesolve.space.staging import staged_reactions
from mesolve.truncation.constants import FIRST_BURST_DEPTH

Work = Callable[[], Solution]


def staged_first(system: System, options: Options, staged: Work, listed: Work) -> Solution:
    walls = walls_of(system, options.bounds)
    needs_list = options.method != "auto" or options.relaxation or options.sensitivity or options.period is not None
    if needs_list or not (outcomes := staged_reactions(system, box(system, walls, walls, FIRST_BURST_DEPTH))):
        return listed()
    widest = max(outcomes, key=outcomes.__getitem__)

    def can_list(states: int) -> bool:
        return states * min(outcomes[widest], states) <= most_pairs(checked_max_states(options.max_states))

    try:
        solution = staged()
    except (StagingError, TrapError, TooLargeError, NoQsdError) as error:
        if isinstance(error, StateLimitError):
            raise
        failure: SolveError = error.with_traceback(None)
    else:
        details = solution.details
        # Elimination may find what iteration left out: the variance of a time that hardly varies, or an isolated QSD.
        is_short = solution.solver == "first_passage" and details["method"] == "iterative" and "notes" in details
        if is_short and can_list(details["states"]):
            with suppress(SolveError):
                return listed()
        return solution
    if not isinstance(failure, StagingError) or can_list(failure.states):
        with suppress(SolveError):
            return listed()
    if not isinstance(failure, StagingError | TrapError):
        raise failure
    raise SolveError(
        f"'{system.reaction_text(widest)}' has too many outcomes to list, and drawing them one species at a time "
        f"fails: {failure if isinstance(failure, StagingError) else 'there are too many long-lived modes'}. "
        "Use bounds= to solve a smaller chain, or simulate."
    )

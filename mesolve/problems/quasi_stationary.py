"""The quasi-stationary law and the mean time to extinction on one state space."""

from mesolve._errors import NoQsdError, SolveError
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.markov.quasi_stationary import yaglom_limit
from mesolve.markov.relaxation import relaxation_to_decay
from mesolve.model.expressions import to_text
from mesolve.problems.answer import Answer, Findings, Output
from mesolve.problems.laws import LawProblem, law_answer
from mesolve.problems.stationary import INSTEAD
from mesolve.space.statespace import StateSpace

# Below this power of the count, the variance of the jumps is too small for an unbiased walk to return in bounded time.
_FAST_ENOUGH = 2 - 1e-3


class QuasiStationaryProblem(LawProblem):
    name = "quasi_stationary"
    unsettled = "There may be no isolated quasi-stationary law; first_passage gives the mean time from each state."

    def check(self, findings: Findings) -> None:
        system = self.request.system
        if system.ended(system.start)[0]:
            raise SolveError(
                f"the process has already ended at its start, {system.state_text(system.start)}. "
                "Give a species another start count, or change until."
            )
        if findings.runaway:
            raise SolveError(f"there is no quasi-stationary law: the population can grow without limit. {INSTEAD}")

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        _require_certain_end(space)
        if findings.power_law and findings.power_law.speed < _FAST_ENOUGH and not space.is_complete:
            raise NoQsdError(
                "there is no quasi-stationary law: growth and decline balance at large counts, so survival falls more "
                "slowly than any exponential. Use first_passage, or evolve."
            )
        factors = RegenerativeFactors(
            space.chain, ~space.ended, space.nearest(findings.modes), solver, solver.rtol / 50
        )
        decay = yaglom_limit(factors, space.classes, space.start)
        answer = law_answer(self.request, space, findings, decay.law, factors, _checked(decay.error, solver.rtol))
        answer.confirm = lambda: _checked(decay.confirmed(), solver.rtol)
        answer.is_local, answer.with_exits = decay.is_high_barrier, decay.with_exits
        answer.outputs.append(Output("mte", decay.time, essential=True))
        if self.arguments.get("relaxation"):
            time, error = relaxation_to_decay(factors, space.classes)
            answer.outputs.append(Output("relaxation_time", time, error=error))
        return answer


def _checked(error: float, rtol: float) -> float:
    if not error <= rtol / 2:
        raise NoQsdError(
            f"the slowest decay cannot be singled out to rtol={rtol:g}: the slowest two decay rates nearly coincide. "
            "Use a larger rtol, or first_passage for the mean time."
        )
    return error


def _require_certain_end(space: StateSpace) -> None:
    system, stuck = space.system, space.never_ending
    if not space.comm.any(stuck):
        return
    until = to_text(system.structure.until)
    if space.holds_start(stuck):
        raise SolveError(
            f"no state with {until} can be reached from {system.state_text(system.start)}, so the "
            "mean time to extinction is infinite. Use stationary, or change until or the start."
        )
    example = space.state(space.comm.argmax(stuck & space.classes.closed()[space.classes.labels]))
    raise SolveError(
        f"the process may never reach {until}: it can end up at {system.state_text(example)}. "
        "Use first_passage for the chance that it does and the mean time, or widen until."
    )

"""The stationary law on one state space."""

from mesolve._errors import SolveError
from mesolve.linalg.solver import LinearSolver
from mesolve.markov.relaxation import relaxation_to_stationarity
from mesolve.markov.stationary import stationary_law
from mesolve.problems.answer import Answer, Findings, Output
from mesolve.problems.laws import LawProblem, law_answer
from mesolve.space.statespace import StateSpace

INSTEAD = "Use first_passage for the chance that it dies out, evolve for finite times, or bounds= for a finite chain."
# Elimination needs only one solve, and wins up to so many states.
_WORTH_SWEEPING = 70_000


class StationaryProblem(LawProblem):
    name, absorbing = "stationary", False
    unsettled = "There may be no stationary law."

    def check(self, findings: Findings) -> None:
        if findings.runaway:
            raise SolveError(f"there is no stationary law: the population can grow without limit. {INSTEAD}")

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        modes, swept = space.nearest(findings.modes), self.swept(space, solver, _WORTH_SWEEPING)
        found = stationary_law(space.chain, space.classes, space.at_start, modes, solver, swept.law if swept else None)
        if findings.power_law and findings.power_law.diverges(0) and space.comm.any(found.law.mantissa[space.exposed]):
            raise SolveError(
                "there is no stationary law: growth and decline balance at large counts, so the population spreads "
                f"without limit. {INSTEAD}"
            )
        error = swept.error if swept else 2 * found.factors.error
        answer = law_answer(self.request, space, findings, found.law, found.factors, error, found.anchors)
        answer.swept = swept
        if self.arguments.get("relaxation"):
            time, error = relaxation_to_stationarity(space.chain, space.classes, solver)
            answer.outputs.append(Output("relaxation_time", time, error=error))
        return answer

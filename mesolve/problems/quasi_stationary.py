"""The quasi-stationary law and the mean time to extinction on one state space."""

import numpy as np

from mesolve._errors import NoQsdError, SolveError
from mesolve._kernels import Floats
from mesolve.linalg.perron import Decay
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.importance import below_peak
from mesolve.markov.quasi_stationary import yaglom_limit
from mesolve.markov.relaxation import relaxation_to_decay
from mesolve.model.expressions import to_text
from mesolve.problems.answer import Answer, Findings, Output
from mesolve.problems.laws import LOW_BARRIER, LawProblem, law_answer
from mesolve.problems.stationary import INSTEAD
from mesolve.space.statespace import StateSpace

# Below this power of the count, the variance of the jumps is too small for an unbiased walk to return in bounded time.
_FAST_ENOUGH = 2 - 1e-3
# A cut that lacks so many decades could not agree with a later one. It is looked for among more states than this.
_LACKING_DECADES, _COSTLY_STATES = 5.0, 30_000
# A low barrier amplifies what the cut does, typically by less than this.
_AMPLIFIED_DECADES = 3.0


class QuasiStationaryProblem(LawProblem):
    name = "quasi_stationary"
    unsettled = "There may be no isolated quasi-stationary law; first_passage gives the mean time from each state."
    _looked_at: RegenerativeFactors | None = None

    def check(self, findings: Findings) -> None:
        system = self.request.system
        if system.ended(system.start)[0]:
            raise SolveError(
                f"the process has already ended at its start, {system.state_text(system.start)}. "
                "Give a species another start count, or change until."
            )
        if findings.runaway:
            raise SolveError(f"there is no quasi-stationary law: the population can grow without limit. {INSTEAD}")

    def rough_depth(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Floats | None:
        """With two species and a low barrier, a few steps of inverse iteration show a cut that is far too shallow."""
        if space.domain.free.size > 2:
            return super().rough_depth(space, solver, findings)
        if solver.is_iterative or space.total < _COSTLY_STATES or space.never_ending.any():
            return None
        factors = self._looked_at = _factors(space, solver, findings)
        if factors.states.size != 1 or np.count_nonzero(space.classes.containing(factors.members)) > 1:
            return None
        law = factors.excursions[0]
        if (law * factors.exits).sum().log10()[0] < -LOW_BARRIER:
            return None
        for _ in range(3):
            law = factors.left(law)
        if (depth := below_peak(space.comm, law.log10()))[space.exposed].min() > self.request.needed - _LACKING_DECADES:
            return None
        self._looked_at = None
        return depth * (self.request.needed / (self.request.needed + _AMPLIFIED_DECADES))

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        _require_certain_end(space)
        if findings.power_law and findings.power_law.speed < _FAST_ENOUGH and not space.is_complete:
            raise NoQsdError(
                "there is no quasi-stationary law: growth and decline balance at large counts, so survival falls more "
                "slowly than any exponential. Use first_passage, or evolve."
            )
        factors, self._looked_at = self._looked_at, None
        factors = factors if factors and factors.chain is space.chain else _factors(space, solver, findings)
        if swept := None if solver.eigensolver.insists else self.swept(space, solver, _COSTLY_STATES):
            decay = Decay(swept.law, Wide.of(1.0) / space.comm.total(swept.law * factors.exits), swept.error)
        else:
            decay = yaglom_limit(factors, space.classes, space.start)
        answer = law_answer(self.request, space, findings, decay.law, factors, _checked(decay.error, solver.rtol))
        answer.confirm = lambda: _checked(decay.confirmed(), solver.rtol)
        answer.amplification, answer.swept = decay.amplification, swept
        answer.outputs.append(Output("mte", decay.time, essential=True))
        if self.arguments.get("relaxation"):
            time, error = relaxation_to_decay(factors, space.classes)
            answer.outputs.append(Output("relaxation_time", time, error=error))
        return answer


def _factors(space: StateSpace, solver: LinearSolver, findings: Findings) -> RegenerativeFactors:
    return RegenerativeFactors(space.chain, ~space.ended, space.nearest(findings.modes), solver, solver.rtol / 50)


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

"""One long-run call by one method: survey, converge, and record what ran."""

from mesolve._errors import NotConvergedError, SolveError
from mesolve.model.expressions import to_text
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.problems.answer import Problem
from mesolve.results.assembly import solution_of
from mesolve.results.solution import Solution
from mesolve.solvers.methods import Method
from mesolve.space.explorer import Explorer
from mesolve.truncation.loop import Truncation


class Job:
    """A `system` is the scheme's own, or one with fewer species."""

    def __init__(self, scheme: Scheme, method: Method) -> None:
        if method.options.digits:
            from mesolve.model.exact import with_exact_constants

            scheme = with_exact_constants(scheme)
        self.scheme, self.system, self.method, self.options = scheme, system_of(scheme), method, method.options
        self._surveyed: Truncation | None = None

    def survey(self, system: System, *, absorbing: bool, by_start: bool = False) -> Truncation:
        """The next `solve` takes up this survey, and its first space, if it asks for the same."""
        known = self._surveyed and self._surveyed.request
        if not (
            self._surveyed
            and known
            and (known.system, known.absorbing, known.by_start) == (system, absorbing, by_start)
        ):
            request = self.options.request(system, self.method.max_states, absorbing=absorbing, by_start=by_start)
            method = self.method
            self._surveyed = Truncation(Explorer(request, method.comm, method.state_limit, method.is_staged))
        return self._surveyed

    def solve(self, kind: type[Problem], system: System | None = None, /, **arguments: object) -> Solution:
        """`arguments` are the problem's own."""
        system = system or self.system
        try:
            return self._converged(kind, system, arguments)
        except NotConvergedError as error:
            if self.options.digits:
                raise SolveError(
                    f"digits={self.options.digits} is out of reach: the values still change with the cut, as they do "
                    "if the tail falls only like a power of the count. Leave digits out, or use bounds=."
                ) from None
            if not kind.by_start or error.was_runaway:
                raise
            failure = error.with_traceback(None)
        # The survey saw no runaway, but the chain shows no return. Losing what crosses the cut is right either way.
        self.survey(system, absorbing=True, by_start=True).assume(runaway=True)
        try:
            return self._converged(kind, system, arguments)
        except NotConvergedError as error:
            raise min(failure, error, key=lambda found: found.shortfall) from None

    def _converged(self, kind: type[Problem], system: System, arguments: dict[str, object]) -> Solution:
        truncation, solver = self.survey(system, absorbing=kind.absorbing, by_start=kind.by_start), self.method.solver()
        self._surveyed = None
        problem = kind(truncation.request, **arguments)
        if self.options.digits:
            from mesolve.problems.digits import PreciseProblem

            problem = PreciseProblem(problem)
        truncated = truncation.converge(problem, solver, is_last_resort=self.method.is_last_resort)
        solver.release()
        solution = solution_of(self.scheme, kind.name, system, truncated, self.options.digits)
        solution.parameters = tuple(self.options.sensitivity or ())
        has_eigenvalue = "mte" in solution.scalars or "relaxation_time" in solution.scalars
        eigensolver = "Gauss-Seidel" if solver.has_swept else solver.eigensolver.name
        solution.details = {
            "until": to_text(system.structure.until) if kind.absorbing else None,
            **self.options.recorded(),
            **solution.details,
            **solver.details(),
            "eigensolver": eigensolver if has_eigenvalue else None,
        }
        return solution

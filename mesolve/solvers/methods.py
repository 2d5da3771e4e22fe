"""Choose between the direct and the iterative method."""

from collections.abc import Callable

from mesolve._errors import SolveError
from mesolve.model.scheme import Scheme
from mesolve.results.solution import Solution
from mesolve.solvers.job import Job
from mesolve.solvers.options import Options


def solve_by_method(scheme: Scheme, solver: str, options: Options, direct: Callable[[Job], Solution]) -> Solution:
    """`direct` answers the question named `solver` by elimination."""
    if options.method == "iterative":
        raise SolveError('method="iterative" is not available. Use method="direct".')
    return direct(Job(scheme, solver, options))

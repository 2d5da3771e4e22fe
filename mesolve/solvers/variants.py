"""The problem that a long-run call solves, given the options that add to its question."""

from typing import Any

from mesolve.model.scheme import remarks_of
from mesolve.problems.answer import Problem
from mesolve.solvers.job import Job


def variant(job: Job, kind: type[Problem]) -> tuple[type[Problem], dict[str, Any]]:
    """The problem's class and its arguments."""
    options, arguments = job.options, dict[str, Any](relaxation=job.options.relaxation)
    if options.sensitivity:
        from mesolve.model.parameters import Parameters
        from mesolve.problems.sensitivity import WITH_SENSITIVITY

        ids = [remarks_of(job.scheme).id_of(name, job.system.structure.names.defined) for name in options.sensitivity]
        arguments["parameters"] = Parameters(job.system, ids, has_until=kind.absorbing)
        kind = WITH_SENSITIVITY[kind]
    return kind, arguments

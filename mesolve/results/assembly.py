"""Turn the estimates of the truncation loop into a solution: numbers, their logarithms, and why any are missing."""

import math

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve._memory import available_bytes
from mesolve.linalg.communicator import Communicator
from mesolve.model.scheme import Scheme
from mesolve.model.system import System
from mesolve.problems.answer import Output
from mesolve.results.solution import Solution, free_name
from mesolve.truncation.convergence import Estimate
from mesolve.truncation.loop import Truncated

_ROUNDING = 2.0**-52
# A result as a dataset: its table of states, its values with their logarithms, and a grid mostly empty.
_BYTES_PER_VALUE = 100


def solution_of(scheme: Scheme, solver: str, system: System, truncated: Truncated) -> Solution:
    """Under MPI every rank gets all states' values if there is room for that. If not, only the first rank does."""
    comm, rows, error, largest_log = truncated.comm, truncated.estimates[0].kept, 0.0, 0.0
    solution = Solution(scheme, solver, system, truncated.states.compress(rows, axis=0))
    solution.details |= {"cut": truncated.cut, "states": truncated.total}
    taken, by_species = {*system.species, *system.structure.document.definitions}, dict[str, list[Floats]]()
    for estimate in truncated.estimates:
        output, name = estimate.output, estimate.output.name
        plain, logs = _values(estimate, rows if output.over == "state" else slice(None))
        known = estimate.kept & (output.fixed == 0)
        error = max(error, estimate.errors.max(initial=0.0, where=known))
        largest_log = max(largest_log, math.log(10) * np.abs(logs).max(initial=0.0, where=np.isfinite(logs)))
        if output.label is None:
            if output.over == "state":
                solution.by_state |= {name: plain, f"log10_{name}": logs}
            else:
                solution.scalars |= {name: float(plain[0]), f"log10_{name}": float(logs[0])}
        elif output.counts is not None:
            solution.marginals[output.label] = (output.counts, plain, logs)
        else:
            by_species.setdefault(name, []).append(plain)
            by_species.setdefault(free_name(f"log10_{name}", taken), []).append(logs)
        if output.reason and comm.any(np.asarray(output.fixed)):
            verdict = "infinite" if comm.any(np.isinf(output.fixed)) else "missing"
            solution.note(f"{_title(output)} is {verdict}: {output.reason}.")
    for output, least in truncated.missing:
        solution.has_whole_tail &= output.name != "probability"
        where = "" if output.over == "list" else " for some counts"
        cause = f"no cut brought its error below {least:.0e}" if least < 0.1 else "it does not settle as the cut grows"
        solution.note(f"{_title(output)} is missing{where}: {cause}.")
    solution.by_species = {name: np.concatenate(parts) for name, parts in by_species.items()}
    # Rounding the rates, and the arithmetic, leave this much.
    floor = _ROUNDING * (largest_log + 2 * math.sqrt(truncated.total) + 2)
    solution.scalars["error_estimate"] = comm.max(error + floor)
    if comm.size > 1:
        _collect(comm, solution)
    return solution


def _values(estimate: Estimate, rows: Bools | slice) -> tuple[Floats, Floats]:
    """The values, and their logarithms, which are NaN for a negative one."""
    output = estimate.output
    values = output.values if isinstance(rows, slice) else output.values[rows]
    plain, logs = values.to_float(), values.log10()
    if not estimate.kept[rows].all() or np.any(output.fixed) or np.any(np.less(output.signs, 0)):
        size = len(output.values)
        fixed, signs = np.broadcast_to(output.fixed, size)[rows], np.broadcast_to(output.signs, size)[rows]
        fixed = np.where(estimate.kept[rows], fixed, math.nan)
        plain = np.where(fixed == 0, plain * signs, fixed)
        logs = np.where(fixed == 0, np.where(signs > 0, logs, math.nan), np.where(fixed > 0, math.inf, math.nan))
    return plain, logs


def _title(output: Output) -> str:
    if output.label is None:
        return output.name
    return f"{output.name}_{output.label}" if output.over == "count" else f"{output.name} of {output.label}"


def _collect(comm: Communicator, solution: Solution) -> None:
    needed = comm.offsets(len(solution.states))[-1] * len(solution.by_state) * _BYTES_PER_VALUE
    has_room = all(comm.allgather(needed * comm.ranks_on_node < available_bytes()))
    if parts := (comm.allgather if has_room else comm.gather)((solution.states, solution.by_state)):
        solution.states = np.concatenate([states for states, _ in parts])
        solution.by_state = {name: np.concatenate([part[name] for _, part in parts]) for name in solution.by_state}
    else:
        solution.states, solution.by_state = solution.system.start[np.newaxis], {}

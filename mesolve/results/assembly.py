"""Turn the estimates of the truncation loop into a solution: numbers, their logarithms, and why any are missing."""

import math
from typing import Any

import numpy as np

from mesolve._kernels import Bools
from mesolve._memory import available_bytes
from mesolve.linalg.communicator import Communicator
from mesolve.model.scheme import Scheme
from mesolve.model.system import System
from mesolve.problems.answer import Output
from mesolve.results.solution import Solution, empty_value, free_name
from mesolve.truncation.convergence import Estimate
from mesolve.truncation.loop import Truncated

_BY_STATE = ("state", "point")
_ROUNDING = 2.0**-52
# A result as a dataset: its table of states, its values with their logarithms, and a grid mostly empty.
_BYTES_PER_VALUE = 100


def solution_of(
    scheme: Scheme, solver: str, system: System, truncated: Truncated, digits: int | None = None
) -> Solution:
    """Under MPI every rank gets all states' values if there is room for that. If not, only the first rank does."""
    comm, error, largest_log = truncated.comm, 0.0, 0.0
    first = next(estimate for estimate in truncated.estimates if estimate.output.over in _BY_STATE)
    rows, states = first.kept, truncated.states if first.output.counts is None else first.output.counts
    if first.output.dims:
        # The rows run over the phases and then the states. Each ends in a state's counts.
        rows = np.asarray(rows.reshape(states[-1, 0] + 1, -1).any(axis=0))
        states = states[: rows.size, -len(system.species) :]
    solution = Solution(scheme, solver, system, states.compress(rows, axis=0))
    solution.details |= {"cut": truncated.cut, "states": truncated.total}
    taken, by_species = {*system.species, *system.structure.document.definitions}, dict[str, list[Any]]()
    for estimate in truncated.estimates:
        output, name = estimate.output, estimate.output.name
        chosen = rows if output.over in _BY_STATE and not output.dims else slice(None)
        plain, logs, *texts = _values(estimate, chosen, digits)
        twins = {free_name(f"{name}_digits", taken): text for text in texts}
        if digits and not texts:
            solution.note(f"{_title(output)} has no further digits: it was found in doubles only.")
        known = estimate.kept & (output.fixed == 0) & (not texts)
        error = max(error, estimate.errors[known].max(initial=0.0))
        if output.has_log:
            largest_log = max(largest_log, math.log(10) * np.abs(logs[np.isfinite(logs)]).max(initial=0.0))
        if output.over in _BY_STATE and output.dims:
            is_whole = all(lacking is not output for lacking, _ in truncated.missing)
            for twin, values in ((name, plain), (f"log10_{name}", logs)):
                values[~estimate.kept] = empty_value(twin) if is_whole else math.nan
                solution.by_state[twin] = values.reshape(-1, rows.size)[:, rows]
        elif output.over in _BY_STATE:
            solution.by_state |= {name: plain, f"log10_{name}": logs, **twins}
        elif output.label is None:
            log_twin = {free_name(f"log10_{name}", taken): logs} if output.has_log else {}
            for twin, values in {free_name(name, taken): plain, **log_twin, **twins}.items():
                if output.dims:
                    solution.tables[twin] = (output.dims, values)
                else:
                    solution.scalars[twin] = values.item(0)
        elif output.counts is not None:
            solution.marginals[output.label] = (output.counts, plain, logs, *texts)
        else:
            by_species.setdefault(free_name(name, taken), []).append(plain)
            by_species.setdefault(free_name(f"log10_{name}", taken), []).append(logs)
            for twin, text in twins.items():
                by_species.setdefault(twin, []).append(text)
        if output.reason and comm.any(output.fixed):
            verdict = "infinite" if comm.any(np.isinf(output.fixed)) else "missing"
            solution.note(f"{_title(output)} is {verdict}: {output.reason}.")
    for output, least in truncated.missing:
        solution.has_whole_tail &= output.name != "probability"
        where = "" if output.over == "list" else " for some counts"
        cause = f"no cut brought its error below {least:.0e}" if least < 0.1 else "it does not settle as the cut grows"
        cause = "no cut settles so many digits of it" if output.precise else cause
        solution.note(f"{_title(output)} is missing{where}: {cause}.")
    solution.by_species = {name: np.concatenate(parts) for name, parts in by_species.items()}
    solution.scalars["error_estimate"] = comm.max(error + rounding_error(largest_log, truncated.total))
    if comm.size > 1 and first.output.over == "state":
        _collect(comm, solution)
    return solution


def rounding_error(largest_log: float, states: int) -> float:
    """What rounding the rates, and the arithmetic, leave in values whose natural logarithms reach this size."""
    return _ROUNDING * (largest_log + 2 * math.sqrt(states) + 2)


def _values(estimate: Estimate, rows: Bools | slice, digits: int | None) -> list[Any]:
    """The values; their logarithms, which are NaN for a negative one; and their `digits` as text, if they have any."""
    output, size = estimate.output, len(estimate.output.values)
    texts: list[Any] = []
    signs: Any
    if digits and output.precise:
        plain, logs, *texts = output.precise.columns(rows, digits)
        plain, signs = np.abs(plain), np.copysign(1.0, plain)
    else:
        values = output.values if isinstance(rows, slice) else output.values[rows]
        plain, logs, signs = values.to_float(), values.log10(), output.signs
        signs = signs[rows] if isinstance(signs, np.ndarray) else signs
    if np.count_nonzero(~estimate.kept[rows]) or np.count_nonzero(output.fixed) or np.count_nonzero(signs < 0):
        fixed = np.broadcast_to(output.fixed, size)[rows]
        fixed = np.where(estimate.kept[rows], fixed, math.nan)
        plain = np.where(fixed == 0, plain * signs, fixed)
        logs = np.where(fixed == 0, np.where(signs > 0, logs, math.nan), np.where(fixed > 0, math.inf, math.nan))
        texts = [np.where(fixed == 0, text, fixed.astype(str)) for text in texts]
    return [plain, logs, *texts]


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

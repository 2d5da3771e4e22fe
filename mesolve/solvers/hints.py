"""Point out where the answer that `solve` chose is right, but probably not the one that was wanted."""

import numpy as np

from mesolve.model.scheme import system_of
from mesolve.model.system import System
from mesolve.results.solution import Solution


def add_hints(solution: Solution) -> None:
    system = system_of(solution.scheme)
    if solution.solver == "stationary" and (lost := _lost_species(system, solution)):
        solution.note(
            f"{' and '.join(lost)} will surely be lost, but with no 'until' the process ends only when every species "
            f"is gone. For the time to that loss, add 'until {' + '.join(lost)} == 0'."
        )
    elif solution.solver == "quasi_stationary" and _has_left_the_start(solution) and _never_returns(system):
        solution.note(
            "No state can be visited twice, as in an outbreak with no births, so the MTE is only that of the slowest "
            "stage. For the mean time from the start, use first_passage."
        )


def _lost_species(system: System, solution: Solution) -> list[str]:
    if system.structure.document.until is not None:
        return []
    means = zip(system.species, system.start, solution.by_species["mean_count"], strict=False)
    return [name for name, start, mean in means if start and mean == 0]


def _has_left_the_start(solution: Solution) -> bool:
    """Whether the law gives the start no weight. A cheap test, which spares most solves the next."""
    at_start = (solution.states == solution.system.start).all(axis=1)
    logs = solution.by_state.get("log10_probability")
    return logs is not None and not np.isfinite(logs[at_start]).any()


def _never_returns(system: System) -> bool:
    """Whether no run of reactions can undo itself: whether no x >= 0, other than 0, has x changes = 0."""
    structure = system.structure
    rates = structure.expressions[: len(system.changes)]
    fires = [bool(structure.names.varying(rate) or system.evaluate(r, system.start)[0]) for r, rate in enumerate(rates)]
    changes = system.changes[np.array(fires) & system.changes.any(axis=1)]
    if system.draws or structure.resets or (changes[:, np.newaxis] == -changes).all(axis=2).any():
        return False
    from scipy.optimize import linprog

    balance = np.vstack([changes.T, np.ones(len(changes))])
    return bool(linprog(np.zeros(len(changes)), A_eq=balance, b_eq=np.eye(len(balance))[-1]).status == 2)

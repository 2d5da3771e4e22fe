"""The quantities that `compare` takes: which solver gives each, and under what name."""

import re
from typing import NamedTuple

from mesolve._errors import SchemeError
from mesolve.model.system import System
from mesolve.results.solution import free_name
from mesolve.solvers.options import check_choice


class Quantity(NamedTuple):
    """`variable` is its name in the solver's result. It may be `of` a state or a species, and have a `label`."""

    variable: str
    solver: str
    of: str = ""
    label: int | str | None = None

    def name_in(self, system: System, name: str) -> str:
        return free_name(name, {*system.species, *system.structure.document.definitions})


QUANTITIES = {
    "mte": Quantity("mte", "quasi_stationary"),
    "relaxation_time": Quantity("relaxation_time", "solve"),
    "mean_count": Quantity("mean_count", "solve", "species"),
    "variance": Quantity("variance", "solve", "species"),
    "probability": Quantity("probability", "solve", "state"),
    "hit_probability": Quantity("hit_probability", "first_passage", "state"),
    "mean_time": Quantity("mean_time", "first_passage", "state"),
    "end_probability": Quantity("probability", "outcomes", "state"),
    "end_time": Quantity("mean_time", "outcomes", "state"),
    "end_count": Quantity("mean_count", "outcomes", "species"),
    "end_variance": Quantity("variance", "outcomes", "species"),
    "duration": Quantity("duration", "outcomes"),
    "accumulated": Quantity("accumulated", "outcomes", "species"),
    "firings": Quantity("firings", "outcomes"),
    "flux": Quantity("flux", "solve"),
    "mte_sensitivity": Quantity("mte_sensitivity", "quasi_stationary"),
    "mean_count_sensitivity": Quantity("mean_count_sensitivity", "solve", "species"),
    "hit_probability_sensitivity": Quantity("hit_probability_sensitivity", "first_passage"),
    "mean_time_sensitivity": Quantity("mean_time_sensitivity", "first_passage"),
}
_BY_REACTION = ("firings", "flux")


def quantity_of(text: str, system: System) -> Quantity:
    """A reaction's number or a parameter goes in brackets, as in the columns of a sweep's table: "flux[0]"."""
    match = re.fullmatch(r"(\w+)\[\s*(.*?)\s*\]", text) if isinstance(text, str) else None
    name, label = match.groups() if match else (text, None)
    check_choice("quantity", name, tuple(QUANTITIES))
    if name in _BY_REACTION:
        count = len(system.changes)
        if not label or label not in map(str, range(count)):
            raise SchemeError(f"{name} needs a reaction's number, from {name}[0] to {name}[{count - 1}].")
        return QUANTITIES[name]._replace(label=int(label))
    if name.endswith("_sensitivity"):
        if not label:
            raise SchemeError(f"{name} needs a parameter in brackets, such as {name}[N].")
        return QUANTITIES[name]._replace(label=label)
    if label is not None:
        raise SchemeError(f"{name} takes nothing in brackets.")
    return QUANTITIES[name]

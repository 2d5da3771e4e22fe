"""What every kind of simulation shares: its settings, and the account of how its runs ended."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mesolve._kernels import Floats, Ints
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.reference.simulation.tables import ESCAPED, OVER_BUDGET, STATUS_NAMES, Rules, rules_of
from mesolve.results.provenance import provenance

Variables = dict[str, Any]


@dataclass(frozen=True, slots=True)
class SimulationJob:
    """`starts`, if given, has a state for each run to start from in place of the scheme's own."""

    scheme: Scheme
    runs: int
    seed: int
    threads: int
    ceiling: int
    max_events: int
    starts: Ints | None = None

    @property
    def system(self) -> System:
        return system_of(self.scheme)

    @property
    def has_target(self) -> bool:
        """Whether `until` was given, in the scheme or in the call."""
        return self.system.structure.document.until is not None

    def rules(self, stops_at_target: bool) -> Rules:
        key = np.random.SeedSequence(self.seed).generate_state(4, np.uint64).astype(np.uint64)
        limits = {"ceiling": self.ceiling, "max_events": self.max_events}
        starts = self.system.start[None] if self.starts is None else self.starts
        return rules_of(self.system, starts, key, stops_at_target=stops_at_target, **limits)

    def attributes(self, status: Ints, consequence: str, details: dict[str, Any]) -> dict[str, Any]:
        """`consequence` says what the runs that were cut short mean for the estimates."""
        escaped, spent = int((status == ESCAPED).sum()), int((status == OVER_BUDGET).sum())
        causes = [
            f"{escaped:,} of {self.runs:,} runs escaped past the ceiling of {self.ceiling:,}." * (escaped > 0),
            f"{spent:,} of {self.runs:,} runs used up max_events, {self.max_events:,} a run." * (spent > 0),
        ]
        settings = {
            "seed": recorded_seed(self.seed),
            "runs": self.runs,
            "ceiling": self.ceiling,
            "max_events": self.max_events,
            "runs_cut_short": escaped + spent,
            "runs_escaped": escaped,
            "runs_over_budget": spent,
            "message": " ".join(filter(None, [*causes, consequence])) if escaped + spent else "",
        }
        return provenance(self.scheme, "simulate", settings | details)


def recorded_seed(seed: int) -> int | str:
    """NetCDF has no integer wide enough for every seed, so a huge one is kept as text, which `rng` also takes."""
    return seed if seed < 2**63 else str(seed)


def by_run(status: Ints, events: Ints) -> Variables:
    return {
        "events": ("run", events, {"long_name": "number of reactions that fired"}),
        "cut_short": ("run", status >= ESCAPED, {"long_name": "stopped by the ceiling or by the event budget"}),
        "status": ("run", np.array(STATUS_NAMES, object)[status], {"long_name": "how the run ended"}),
    }


def estimate(name: str, dims: tuple[str, ...], value: Any, error: Any, meaning: str) -> Variables:
    """A variable and its `_error` twin."""
    return {
        name: (dims, value, {"long_name": meaning}),
        f"{name}_error": (dims, error, {"long_name": f"standard error of the {meaning}"}),
    }


def mean_and_error(values: Floats) -> tuple[Floats, Floats]:
    """The mean over the first axis, and its standard error. NaN where there are too few values."""
    unknown = np.full(values.shape[1:], math.nan)
    with np.errstate(invalid="ignore", over="ignore"):
        error = values.std(axis=0, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else unknown
        return (values.mean(axis=0) if len(values) else unknown), error


def reported_values(system: System, states: Floats, time: float = 0.0) -> Floats:
    """A row a state: its counts, then the scheme's reported expressions."""
    reports = [system.evaluate(k, states, time) for k in system.structure.reports.values()]
    return np.column_stack([states, *reports])


def reported_names(system: System) -> list[str]:
    return [*system.species, *system.structure.reports]

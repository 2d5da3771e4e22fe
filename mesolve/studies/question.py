"""What `compare` or `asymptotics` is asked: which exact values are meant, and at which states."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from mpmath import mp

from mesolve._errors import SchemeError, SolveError
from mesolve.markov.sensitivity import ACCURACY
from mesolve.model.limits import MAX_COUNT
from mesolve.model.places import suggestion
from mesolve.model.scheme import Scheme, system_of
from mesolve.solvers.options import DEFAULT_RTOL, check_choice, checked_counts
from mesolve.studies.formula import Formula
from mesolve.studies.quantities import quantity_of
from mesolve.studies.sweep import sweep
from mesolve.studies.sweep.grid import Axes, Grid, point_text
from mesolve.studies.sweep.points import FAILED, INVALID, OK

BY_STATE = ("probability", "hit_probability", "mean_time")
# A distribution with more states than this is compared at this many, evenly spread.
_MOST_STATES = 3000

Cell = tuple[tuple[int, ...], dict[str, float], dict[str, int]]


def finest_rtol(scheme: Scheme) -> float:
    """Extrapolation amplifies errors, and with one or two free species two more digits cost little."""
    return 1e-12 if system_of(scheme).conservation.free.size <= 2 else DEFAULT_RTOL


class Question:
    """`grid` holds the parameters alone. The states are chosen by `count_axes` or by `at`, or else are all taken."""

    def __init__(
        self, scheme: Scheme, formula: str | None, axes: Axes, quantity: str, at: Any, species: str | None
    ) -> None:
        system = system_of(scheme)
        self.source = quantity_of(quantity, system)
        quantity = self.source.variable
        self.scheme, self.quantity = scheme, quantity
        self.free: list[str] = [system.species[s] for s in system.conservation.free]
        # `n` is the customary name for the count.
        self.aliases = {name: name for name in system.species} if quantity in BY_STATE else {}
        if self.aliases and len(self.free) == 1 and "n" not in system.structure.names.defined:
            self.aliases["n"] = self.free[0]
        self.formula = Formula("1" if formula is None else formula, scheme, self.aliases)
        if not isinstance(axes, Mapping):
            raise SchemeError(f"the grid maps names to values, such as {{'N': [10, 20]}}; got {axes!r:.60}.")
        self.grid = Grid(scheme, {key: values for key, values in axes.items() if key not in self.aliases})
        self.count_axes = {self._free(key): self._counts(key, axes[key]) for key in axes if key in self.aliases}
        self._at = self._checked_at(at)
        self.at_text = ", ".join(f"{name}={count}" for name, count in self._at.items())
        self.species = self._checked_species(species)
        is_free_of_counts = not self.formula.names & self.aliases.keys()
        self.is_by_state = bool(self._at or self.count_axes or quantity == "probability" or not is_free_of_counts)
        self.is_by_state |= self.source.solver == "outcomes" and quantity in BY_STATE
        self.is_whole_law = self.is_by_state and len(self._at) + len(self.count_axes) < len(self.free)

    def solve(self, executor: Executor | None, workers: int | None, options: dict[str, Any]) -> "Table":
        if own := sorted(options.keys() & {"solver", "path", "distributions", "force"}):
            raise SchemeError(f"compare takes no option '{own[0]}'.")
        states = [self.state_at(point) for point in self.grid]
        cover = checked_counts(system_of(self.scheme), "cover", options.get("cover"))
        for name, counts in (self.count_axes | {name: [state[name] for state in states] for name in self._at}).items():
            cover[name] = max(cover.get(name, 0), *counts)
        options = options | {"cover": cover or None}
        if self.quantity == "relaxation_time":
            options["relaxation"] = True
        if isinstance(self.source.label, str):
            options["sensitivity"] = [self.source.label]
        axes = {axis.names: axis.values for axis in self.grid.axes}
        options |= {"solver": self.source.solver, "distributions": self.is_by_state}
        is_given = "rtol" in options or options.get("digits")
        for attempt in [options] if is_given else [options | {"rtol": finest_rtol(self.scheme)}, options]:
            swept = sweep(self.scheme, axes, executor=executor, workers=workers, **attempt)
            if FAILED not in swept["status"].values:
                break
        self._require_values(swept)
        twin, log10 = self.named(f"{self.quantity}_digits"), self.named(f"log10_{self.quantity}")
        texts = self._chosen(swept, twin, states) if twin in swept else None
        return Table(self, swept, self._chosen(swept, log10, states), texts, states)

    def state_at(self, point: Mapping[str, float]) -> dict[str, int]:
        """The counts that `at` gives."""
        return {name: _count(name, formula, point) for name, formula in self._at.items()}

    def counts_of(self, scheme: Scheme, chosen: dict[str, int]) -> dict[str, int] | None:
        """Every name of a count. None for a state that has already ended, where a passage is trivial."""
        if not chosen:
            return {}
        system = system_of(scheme)
        free_counts = np.array([chosen[system.species[s]] for s in system.conservation.free])
        state = system.conservation.complete(free_counts, system.start).round().astype(np.int64)
        if self.quantity == "hit_probability" and system.ended(state)[0]:
            return None
        counts = dict(zip(system.species, state.tolist(), strict=True))
        return {alias: counts[name] for alias, name in self.aliases.items()}

    def _require_values(self, swept: xr.Dataset) -> None:
        status = swept["status"].values.ravel()
        if OK not in status:
            place = f"at {point_text(next(iter(self.grid)))}: " if self.grid.axes else ""
            raise (SchemeError if status[0] == INVALID else SolveError)(place + swept["message"].values.flat[0])
        if self.named(self.quantity) not in swept:
            fate = swept["fate"].values.ravel()[status == OK][0]
            raise SolveError(f"there is no {self.quantity}: the scheme's fate is '{fate}'. Compare hit_probability.")

    def _chosen(self, swept: xr.Dataset, name: str, states: list[dict[str, int]]) -> xr.DataArray:
        """This twin of the exact values."""
        if isinstance(self.source.label, str):
            # A sensitivity has a sign, and no twin. Its size is compared, and its own accuracy counts.
            swept["error_estimate"] = np.maximum(swept["error_estimate"], ACCURACY)
            with np.errstate(divide="ignore"):
                logs: xr.DataArray = xr.apply_ufunc(np.log10, abs(self.labelled(swept[self.named(self.quantity)])))
            return logs
        if self.species or self.source.label is not None:
            return self.labelled(swept[name])
        if not self.is_by_state:
            return swept[name]
        law = swept[f"{name}_by_state" if f"{name}_by_state" in swept else name]
        if missing := [species for species in (*self._at, *self.count_axes) if species not in law.dims]:
            raise SchemeError(f"{missing[0]} follows from the other counts here. Choose among the free species.")
        law = law.reindex(self.count_axes)
        for species in self._at:
            counts = np.reshape([state[species] for state in states], self.grid.shape)
            law = law.reindex({species: np.unique(counts)})
            law = law.sel({species: xr.DataArray(counts, dims=self.grid.dims)}).drop_vars(species)
        return law.transpose(*self.grid.dims, ...)

    def named(self, name: str) -> str:
        return self.source.name_in(system_of(self.scheme), name)

    def labelled(self, table: xr.DataArray) -> xr.DataArray:
        labels = [label for label in (self.species, self.source.label) if label is not None]
        return table.sel(dict(zip(table.dims[-len(labels) :], labels, strict=True)), drop=True)

    def _free(self, name: str) -> str:
        if name not in self.aliases:
            raise SchemeError(f"at names {name!r}, which is no species. {suggestion(str(name), self.aliases)}")
        return self.aliases[name]

    def _counts(self, name: str, values: Any) -> list[int]:
        counts = Grid(self.scheme, {self.aliases[name]: values}).axes[0].values[:, 0]
        if (counts % 1).any() or counts.min() < 0 or counts.max() > MAX_COUNT:
            raise SchemeError(f"the counts of {name} must be whole numbers from 0 up.")
        return [int(count) for count in counts]

    def _checked_at(self, at: Any) -> dict[str, Formula]:
        if at is None:
            return {}
        if self.quantity not in BY_STATE:
            raise SchemeError(f"at chooses a state, and {self.quantity} does not depend on one.")
        if not isinstance(at, Mapping):
            raise SchemeError(f"at maps species to counts, such as {{'{self.free[0]}': 'N/2'}}; got {at!r:.60}.")
        chosen = {self._free(name): Formula(str(text), self.scheme, (), "at") for name, text in at.items()}
        if twice := sorted(chosen.keys() & self.count_axes.keys()):
            raise SchemeError(f"the count of {twice[0]} is given both by at and by the grid.")
        return chosen

    def _checked_species(self, species: str | None) -> str | None:
        if self.source.of != "species":
            if species is not None:
                raise SchemeError("species applies only to mean_count, variance and the other quantities by species.")
            return None
        if species is None and len(self.free) == 1:
            return self.free[0]
        structure = system_of(self.scheme).structure
        check_choice("species", species, (*structure.species, *structure.reports))
        return species


def _count(name: str, formula: Formula, point: Mapping[str, float]) -> int:
    value = formula.value(point, {})
    if not 0 <= value <= MAX_COUNT:
        raise SchemeError(f"at gives {name}={mp.nstr(value, 6)} for {point_text(point)}, which is no count.")
    return math.floor(float(value) + 0.5)


@dataclass(frozen=True)
class Table:
    """`log10` holds the exact values, over the grid's dimensions and then those of the counts.

    With `digits`, `texts` holds them in full.
    """

    question: Question
    swept: xr.Dataset
    log10: xr.DataArray
    texts: xr.DataArray | None
    states: list[dict[str, int]]

    def cells(self) -> list[Cell]:
        """Where the formula is to be taken: the position in `log10`, the swept values, and the counts."""
        grid, cells = self.question.grid, []
        axes = {str(dim): self.log10[dim].values.tolist() for dim in self.log10.dims[len(grid.dims) :]}
        for position, point, state in zip(np.ndindex(grid.shape), grid, self.states, strict=True):
            known = np.argwhere(np.isfinite(self.log10.values[position]))
            if not len(known):
                continue
            if self.question.is_whole_law and len(known) > _MOST_STATES:
                known = known[np.linspace(0, len(known) - 1, _MOST_STATES).astype(int)]
            scheme = self.question.scheme.with_values(**point)
            for cell in known.tolist():
                chosen = state | {name: axis[i] for (name, axis), i in zip(axes.items(), cell, strict=True)}
                if (counts := self.question.counts_of(scheme, chosen)) is not None:
                    cells.append(((*position, *cell), point, counts))
        return cells

"""A scheme with numbers in place of its parameters: what the solvers and the simulator work from."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mesolve._errors import NotWholeError, SchemeError, SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.bursts import Draw
from mesolve.model.conservation import Conservation, find_conservation
from mesolve.model.expressions import Call, Node, number_text, to_text
from mesolve.model.limits import MAX_COEFFICIENT, MAX_COUNT, MAX_REACTANTS
from mesolve.model.places import Place
from mesolve.model.program import Network, evaluate, propensities
from mesolve.model.structure import Coefficient, Structure

_DEFAULT_START_SEARCH = 1000


class System:
    """`reactants` and `changes` have a row a reaction and a column a species; `draws` adds to `changes`."""

    def __init__(self, structure: Structure, overrides: Mapping[str, float], constants: Floats | None = None) -> None:
        self.structure = structure
        self.species = structure.species
        self.constants = structure.table.compute(overrides) if constants is None else constants
        self.overridden = frozenset(overrides)
        shape = (structure.mass_action.size, len(self.species))
        self.reactants: Ints = np.zeros(shape, np.int64)
        self.changes: Ints = np.zeros(shape, np.int64)
        self.draws: list[Draw] = []
        for coefficient in structure.coefficients:
            self._apply(coefficient, float(self.constants[coefficient.slot]))
        program = structure.program._replace(constants=self.constants)
        self.network = Network(program, self.reactants, structure.mass_action)
        self.start: Ints = np.array(
            [
                _whole(float(self.constants[slot]), MAX_COUNT, f"the start count of {name}", (structure, name))
                for name, slot in zip(self.species, structure.start_slots, strict=True)
            ]
        )
        if len(self.species) == 1 and self.species[0] not in (*structure.document.definitions, *overrides):
            self.start[0] = self._living_start()

    def _apply(self, term: Coefficient, value: float) -> None:
        if term.role in ("reactant", "product"):
            consumed = term.role == "reactant"
            limit = MAX_REACTANTS if consumed else MAX_COEFFICIENT
            count = _whole(value, limit, f"the coefficient of {self.species[term.species]}", term.node)
            if consumed:
                self.reactants[term.reaction, term.species] += count
            self.changes[term.reaction, term.species] += -count if consumed else count
            return
        if term.role == "second argument":
            self._complete(self.draws.pop(), term, value)
            return
        highest = 1 if term.role == "survivors" else MAX_COEFFICIENT
        if not 0 <= value <= highest:
            raise term.node.place.error(f"'{term.role}' takes a value from 0 to {highest:,}, not {value:g}.")
        if term.role == "binomial_litter":
            value = _whole(value, highest, "the size of a litter", term.node)
        self.draws.append(Draw(term.reaction, term.species, term.role, value, float(term.role == "geometric")))

    def _complete(self, draw: Draw, term: Coefficient, value: float) -> None:
        """`draw.parameter` is the law's first argument, and `value` its second."""
        if draw.law == "negative_binomial":
            if not 1 / MAX_COEFFICIENT <= value < math.inf:
                raise term.node.place.error(f"the shape of '{draw.law}' must be 1e-6 or more, not {value:g}.")
            self.draws.append(replace(draw, dispersion=1 / value))
        elif not 0 <= value <= 1:
            raise term.node.place.error(f"'{draw.law}' takes a chance from 0 to 1, not {value:g}.")
        elif (mean := draw.parameter * value) == draw.parameter:
            self.changes[draw.reaction, draw.species] += round(mean)
        else:
            self.draws.append(replace(draw, parameter=mean, dispersion=-1 / draw.parameter))

    def _living_start(self) -> int:
        """0, unless nothing happens there; then the least count at which every reaction can fire."""
        if self.refills or self.structure.resets:
            return 0
        counts = max(1, int(self.reactants.max())) + np.arange(_DEFAULT_START_SEARCH)
        return int(counts[np.argmax((self.propensities(counts) > 0).sum(axis=1))])

    @property
    def refills(self) -> bool:
        """Whether anything can appear when every count is 0."""
        adding = self.changes.max(axis=1) > 0
        adding[[draw.reaction for draw in self.draws if draw.law != "survivors" and draw.parameter]] = True
        rates = self.propensities(np.zeros(len(self.species)))[0]
        # A rate that varies with time may be 0 at first and not later.
        timed = [self.structure.mentions_time(rate) for rate in self.structure.expressions[: rates.size]]
        return bool((adding & ((rates > 0) | (np.array(timed) & ~self.reactants.any(axis=1)))).any())

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter's value, in the order of the text."""
        values = self.structure.table.named(self.constants)
        return {n: values[n] for n in self.structure.document.definitions if n in values and n not in self.species}

    @cached_property
    def conservation(self) -> Conservation:
        loose = {draw.species for draw in self.draws}
        loose |= {species for reset in self.structure.resets for species, _ in reset.assignments}
        return find_conservation(self.changes, tuple(sorted(loose)), self.structure.species_in_until)

    def _rows(self, states: ArrayLike) -> Floats:
        return np.array(states, np.float64, order="C").reshape(-1, len(self.species))

    def propensities(self, states: ArrayLike, time: float = 0.0) -> Floats:
        """One row a state, one column a reaction. Invalid rates are returned as they are."""
        return propensities(self.network, self._rows(states), float(time))

    def evaluate(self, expression: int, states: ArrayLike, time: float = 0.0) -> Floats:
        """One of the structure's numbered expressions, at each state."""
        return evaluate(self.network.program, expression, self._rows(states), float(time))

    def ended(self, states: ArrayLike, time: float = 0.0) -> Bools:
        """Where `until` holds."""
        return self.evaluate(len(self.changes), states, time) > 0

    def reaction_text(self, r: int) -> str:
        return self.structure.document.reactions[r].text

    def state_text(self, state: ArrayLike) -> str:
        return ", ".join(f"{name}={number_text(n)}" for name, n in zip(self.species, self._rows(state)[0], strict=True))

    def rate_error(self, r: int, state: ArrayLike, time: float | None = None) -> SchemeError:
        """The error for a rate that is negative, infinite or NaN at a reachable state."""
        value = float(self.propensities(state, time or 0.0)[0, r])
        fault = "undefined (NaN)" if math.isnan(value) else f"negative ({value:.6g})" if value < 0 else "infinite"
        hint = " To stop it at zero, write max(0, ...)." if value < 0 else ""
        when = "" if time is None else f", t={time:g}"
        return self.structure.document.reactions[r].rate.place.error(
            f"the rate of '{self.reaction_text(r)}' is {fault} at the reachable state "
            f"{self.state_text(state)}{when}.{hint}"
        )

    def require_autonomous(self, purpose: str) -> None:
        """Refuse a scheme that mentions the time."""
        if self.structure.time_dependent:
            node = next(filter(self.structure.mentions_time, self.structure.expressions))
            raise SolveError(
                f"{purpose} needs a scheme that does not depend on the time t, but line {node.place.line} has "
                f"'{to_text(node)[:60]}'. Use evolve or simulate, or give t a value. If the rates repeat, "
                "stationary and quasi_stationary take their period= as an option."
            )


def _whole(value: float, limit: int, what: str, source: Node | tuple[Structure, str]) -> int:
    if 0 <= value <= limit and abs(value - round(value)) <= min(1e-12 * max(value, 1.0), 1e-3):
        return round(value)
    place: Place = source[0].place_of(source[1]) if isinstance(source, tuple) else source.place
    is_choice = isinstance(source, Call) and source.function == "binomial"
    hint = " For a random litter, write 'binomial_litter'." if is_choice else ""
    raise NotWholeError(
        place.located(f"{what} comes to {value:.15g}, but must be a whole number from 0 to {limit:,}.{hint}")
    )

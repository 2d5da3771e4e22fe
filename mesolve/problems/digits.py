"""Any long-run problem with more digits than doubles hold.

On each state space the problem is solved as usual, which shapes the next domain, and then again with many digits. The
truncation loop compares those values between cuts, magnified so that `rtol` stands for the last digit that is needed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np

from mesolve._errors import SchemeError, TooLargeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve._multiprecision import Numbers, decimal_text, filled, log10_sizes, sum_by, working_digits
from mesolve._progress import announce
from mesolve.linalg.multiprecision import SMALLER, PreciseChain, from_wide, to_wide
from mesolve.linalg.solver import LinearSolver
from mesolve.markov.multiprecision import (
    precise_decay,
    precise_moments,
    precise_passage,
    precise_relaxation,
    precise_stationary_law,
)
from mesolve.model.exact import ExactSystem
from mesolve.problems.answer import Answer, Findings, Importance, Output, Problem
from mesolve.problems.laws import LawAnswer
from mesolve.space.exact_rates import precise_chain, precise_flux
from mesolve.space.request import Request
from mesolve.space.statespace import StateSpace

# By the number of free species.
MOST_STATES = (1_000_000, 60_000, 20_000)
# For rounding: a million operations in a row, and two eigenvalues as close as doubles can tell apart.
_GUARD_DIGITS = 22
# With one free species and no more states than this, a cut is not first tested for depth in doubles.
_CHEAP_STATES = 10_000
_QUESTIONS = ("stationary", "quasi_stationary", "first_passage")

_Values = dict[tuple[str, str | None], Numbers]


@dataclass(frozen=True)
class PreciseValues:
    """An output's values, to the request's `decades` relative to their `scale`. None on a cut too shallow for that."""

    values: Numbers | None
    scale: Numbers | None
    request: Request

    def departure(self, earlier: "PreciseValues | None", rows: Ints) -> Floats:
        """Of these rows of the values on an earlier cut, in units in which `rtol` is just enough. NaN if unknown."""
        if self.values is None or earlier is None or earlier.values is None:
            return np.full(rows.size, np.nan)
        scale = self.values if self.scale is None else self.scale
        with working_digits(17):
            differences = earlier.values[rows] - self.values
            moved, ratios = np.flatnonzero(differences), np.zeros(rows.size)
            ratios[moved] = differences[moved] / scale[moved] * gmpy2.exp10(self.request.magnification)
        return np.clip(ratios, -1e100, 1e100)

    def columns(self, rows: Bools | slice, digits: int) -> tuple[Floats, Floats, Numbers]:
        """As doubles, as the log10 of their sizes, and as text. Digits that a signed sum has cancelled are left out."""
        assert self.values is not None
        values = self.values[rows]
        logs = log10_sizes(values)
        with working_digits(17):
            texts = [decimal_text(value, digits) for value in values.tolist()]
            for i, size in enumerate(() if self.scale is None else log10_sizes(self.scale[rows]).tolist()):
                if size > -np.inf and (right := logs[i] - size + self.request.decades - 2) < digits:
                    is_lost = right < 1
                    texts[i] = (
                        f"0e{int(size) - self.request.decades + 4:+d}"
                        if is_lost
                        else decimal_text(values[i], int(right))
                    )
        return values.astype(np.float64), logs, np.array(texts, object)


@dataclass
class PreciseAnswer(Answer):
    """`rounded` is the answer in doubles."""

    rounded: Answer
    request: Request

    @cached_property
    def _importance(self) -> Importance:
        return self.rounded.importance()

    def with_open_cut(self) -> list[Output] | None:
        """Only an estimate from single excursions is a sum of wide numbers, which can be magnified."""
        is_local = isinstance(self.rounded, LawAnswer) and self.rounded.amplification == 1
        is_solved = all(output.precise is None or output.precise.values is not None for output in self.outputs)
        return self.rounded.with_open_cut() if is_solved and is_local else None

    def importance(self) -> Importance:
        return self._importance

    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        return depth <= reached - self.request.margin


class PreciseProblem(Problem):
    """The `problem`, to the request's `decades`."""

    def __init__(self, problem: Problem) -> None:
        if problem.name not in _QUESTIONS:
            raise SchemeError(f"digits does not apply to {problem.name}.")
        super().__init__(problem.request, **problem.arguments)
        self._problem = problem
        self._exact = ExactSystem(self.request.system, self.request.decades + _GUARD_DIGITS)
        vars(self).update({name: getattr(problem, name) for name in ("name", "absorbing", "by_start", "unsettled")})

    def check(self, findings: Findings) -> None:
        self._problem.check(findings)

    def rough_depth(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Floats | None:
        return self._problem.rough_depth(space, solver, findings)

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        request, free = self.request, space.domain.free.size
        if space.total > (most := MOST_STATES[min(free, 3) - 1]):
            raise TooLargeError(
                f"this needs {space.total:,} states or more, and digits takes {most:,} "
                f"with {free} free species. {SMALLER}"
            )
        if not space.is_complete and (free > 1 or space.total > _CHEAP_STATES):
            answer = self._answer(self._problem.solve(space, solver, findings))
            if answer.importance().depth[space.exposed].min(initial=np.inf) < request.decades:
                for output in answer.outputs:
                    output.precise = PreciseValues(None, None, request)
                return answer
        announce(f"{space.total:,} states, {self._exact.digits} digits")
        with working_digits(self._exact.digits):
            leaving = ~(space.ended & request.absorbing) | (space.at_start & request.by_start)
            chain, leaks = precise_chain(self._exact, space, leaving, request.absorbing)
            space = self._with_rates(space, chain, leaks)
            answer = self._answer(self._problem.solve(space, solver, findings))
            if request.by_start:
                values = self._passage(space, chain, leaks if findings.runaway else filled(space.size))
            else:
                values = self._law(space, chain, answer)
            for output in answer.outputs:
                if (found := values.get((output.name, output.label))) is not None:
                    scale = None if output.scale is None else from_wide(output.scale)
                    output.precise, output.error = PreciseValues(found, scale, request), 0.0
        return answer

    def _answer(self, rounded: Answer) -> PreciseAnswer:
        if isinstance(rounded, LawAnswer):
            rounded.swept = None
        parts = (rounded.outputs, rounded.solved, rounded.error, rounded.tails)
        return PreciseAnswer(*parts, rounded, self.request, confirm=rounded.confirm)

    def _with_rates(self, space: StateSpace, chain: PreciseChain, leaks: Numbers) -> StateSpace:
        """A rate that only rounding made positive is gone now, and the states beyond it are no part of a law."""
        reactions = np.zeros(0, np.int16)
        space = replace(space, chain=chain.rounded(), leaks=to_wide(leaks), reactions=reactions)
        if self.request.absorbing and not self.request.by_start:
            reached = space.classes.marks_upstream(space.classes.containing(space.at_start))[space.classes.labels] > 0
            space = space if reached.all() else replace(space, ended=space.ended | ~reached)
        return space

    def _passage(self, space: StateSpace, chain: PreciseChain, escapes: Numbers) -> _Values:
        columns = precise_passage(chain, ~space.never_ending & ~space.ended, space.ended, escapes)
        return {
            (name, None): c for name, c in zip(("hit_probability", "mean_time", "time_variance"), columns, strict=True)
        }

    def _law(self, space: StateSpace, chain: PreciseChain, answer: Answer) -> _Values:
        rounded = {output.name: output.values for output in answer.outputs}
        members, tolerance = ~(space.ended & self.request.absorbing), gmpy2.exp10(-self.request.decades - 3)
        values: dict[tuple[str, str | None], Any] = {}
        if self.request.absorbing:
            guess, time = from_wide(rounded["probability"]), from_wide(rounded["mte"])[0]
            law, time = precise_decay(chain, space.classes, members, space.at_start, guess, time, tolerance)
            values["mte", None] = np.array([time], object)
        else:
            law = precise_stationary_law(chain, space.classes, space.at_start)
        values["probability", None] = law
        if "relaxation_time" in rounded:
            time = from_wide(rounded["relaxation_time"])[0]
            if (time := time and precise_relaxation(chain, members, law, time, tolerance)) is not None:
                values["relaxation_time", None] = np.array([time], object)
        system, support = space.system, np.flatnonzero(rounded["probability"].mantissa)
        values["flux", None] = precise_flux(self._exact, space, law, support)
        for output in answer.outputs:
            if output.name == "mean_count" and output.label is not None:
                mean, variance = precise_moments(law[support], self._values(output, space.states[support]))
                values["mean_count", output.label] = np.array([mean], object)
                values["variance", output.label] = np.array([variance], object)
            elif output.name == "marginal" and output.counts is not None:
                rows = np.searchsorted(output.counts, space.states[:, system.species.index(output.label)])
                values["marginal", output.label] = sum_by(law, rows, output.counts.size)
        return values

    def _values(self, mean: Output, states: Ints) -> Numbers:
        """Of a species or a report."""
        structure = self.request.system.structure
        if np.any(mean.fixed):
            return filled(len(states))
        if mean.label in structure.species:
            return states[:, structure.species.index(mean.label)].astype(object)
        node = structure.expressions[structure.reports[str(mean.label)]]
        return np.broadcast_to(self._exact.at(node, states), len(states))

"""Solve with rates that repeat. The scheme with the mean rates gives the states, and the true rates drive the jumps."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.propagation.driven import DrivenMatrix, Polynomials
from mesolve.linalg.propagation.generator import RateMatrix
from mesolve.linalg.propagation.monodromy import Span, mean_factors
from mesolve.model import program as ops
from mesolve.model.periodicity import averaged, not_periodic, period_of, turns_to_repeat
from mesolve.model.program import Program, propensities
from mesolve.model.system import System
from mesolve.problems.answer import Problem
from mesolve.problems.periodic import PERIODIC, PHASES
from mesolve.results.solution import Solution
from mesolve.solvers.evolution.forcing import Forcing, InvalidRate
from mesolve.solvers.evolution.terms import TimedRate, split_rates
from mesolve.solvers.job import Job
from mesolve.solvers.reduction import law_without_idle_species
from mesolve.space.firing import exits_of
from mesolve.space.statespace import StateSpace
from mesolve.space.window import Window

_MOST_SPANS, _MOST_NODES, _ATTEMPTS = 5000, 64, 4
# Evolution neglects a change that makes next to no jumps. Here a rate is followed as if it made this many in a period.
_JUMPS_FOLLOWED = 1e20
_SAME = 1e-9


class _MissedJumps(Exception):
    """Some jumps exist only at times that the mean rates did not sample. These `spans` have them."""

    def __init__(self, spans: list[Span]) -> None:
        self.spans = spans


def periodic_law(job: Job, kind: type[Problem]) -> Solution:
    assert job.options.period is not None
    system, period = job.system, period_of(job.system, job.options.period)
    seasons = _Seasons(system, period)
    nodes = [_quadrature(seasons.first_spans())]
    for _ in range(_ATTEMPTS):
        times, weights = np.concatenate(nodes, axis=1)
        job.system = averaged(system, times, weights / weights.sum())
        try:
            solution = law_without_idle_species(job, PERIODIC[kind], drive=seasons.drive, timed=system, period=period)
        except _MissedJumps as missed:
            # The first nodes keep a share too small to spoil the means, so that no jump goes missing again.
            nodes = [*(earlier * [[1.0], [1e-20]] for earlier in nodes), _quadrature(missed.spans)]
            continue
        solution.times, solution.details["period"] = period * np.arange(PHASES) / PHASES, period
        solution.details["eigensolver"] = None
        return solution
    raise SolveError("the times at which the reactions can fire differ too much from state to state. Use evolve.")


class _Seasons:
    def __init__(self, system: System, period: float) -> None:
        self._system, self._period, self._turns = system, period, turns_to_repeat(system, period)
        self._rates = split_rates(system)[0]
        self._check_reports()

    def first_spans(self) -> list[Span]:
        """From the start; and if no season depends on the counts, from a state with every reactant as well."""
        system, none = self._system, np.empty(0, np.int32)
        states = np.array([system.start, np.maximum(system.start, system.reactants.max(axis=0))])
        states = states[: 1 if any(rate.factor.species for rate in self._rates) else 2]
        jumps, tops = RateMatrix(none, none, np.empty(0), states), np.ones(len(system.changes)) / self._period
        try:
            return self._spans(
                self._forcing(states, jumps, np.empty(0, np.int64), np.zeros(len(states), np.bool_), tops), self._period
            )
        except InvalidRate:
            step = self._period / PHASES
            return [Span(k * step, Polynomials(np.zeros((1, 1)), step)) for k in range(PHASES)]

    def drive(self, space: StateSpace, ended: Bools) -> tuple[DrivenMatrix, list[Span]]:
        """The jumps of a space of the mean rates, and the factors that make them the true ones."""
        chain, exits, states = space.chain, exits_of(space), space.states.astype(np.float64)
        sources = np.concatenate([chain.sources(), exits.sources])
        order = np.argsort(sources, kind="stable")
        targets = np.concatenate([chain.targets, np.full(exits.sources.size, space.size)])[order].astype(np.int32)
        rates = np.concatenate([chain.rates.to_float(), exits.rates.to_float()])[order]
        sources, reactions = sources[order].astype(np.int32), np.concatenate([space.reactions, exits.reactions])[order]
        means = space.system.propensities(states)
        means[ended] = 0.0
        sizes = [np.abs(propensities(rate.constant, states, 0.0)[:, 0]) for rate in self._rates]
        for rate, size in zip(self._rates, sizes, strict=True):
            own = reactions == rate.reaction
            rates[own] = rates[own] / means[sources[own], rate.reaction] * size[sources[own]]
        jumps = RateMatrix(sources, targets, rates, chain.points)
        forcing = self._forcing(space.states, jumps, reactions, ended, means.max(axis=0))
        try:
            spans = self._spans(forcing, self._period)
            self._check_turns(forcing)
        except InvalidRate as invalid:
            raise invalid.error from None
        if not self._rates:
            return DrivenMatrix(jumps, [np.empty(0, np.int64)], np.zeros((1, space.size + 1), np.int32)), spans
        fires = mean_factors(spans)[forcing.generator.columns[:, :-1]] > 0
        for rate, size, can_fire in zip(self._rates, sizes, fires, strict=True):
            if (can_fire & (size > 0) & ~ended & (means[:, rate.reaction] == 0)).any():
                raise _MissedJumps(spans)
        return forcing.generator, spans

    def _forcing(self, states: Ints, jumps: RateMatrix, reactions: Ints, ended: Bools, tops: Floats) -> Forcing:
        """`tops` are the reactions' largest mean rates."""
        gains = _JUMPS_FOLLOWED / np.clip(np.where(tops > 0, tops * self._period, 1.0), 1e-285, _JUMPS_FOLLOWED)
        rates = [_amplified(rate, float(gains[rate.reaction])) for rate in self._rates]
        window = Window(states, jumps, reactions.astype(np.int32), ended, np.empty(0), 0.0)
        return Forcing(self._system, rates, window, absorbing=True)

    def _spans(self, forcing: Forcing, stop: float) -> list[Span]:
        spans, now, guess = list[Span](), 0.0, self._period
        while now < stop:
            if len(spans) == _MOST_SPANS:
                raise SolveError(f"the rates change too often: one period takes more than {_MOST_SPANS:,} pieces.")
            piece = forcing.piece(now, stop, guess)
            spans.append(Span(now, piece.factors))
            now, guess = piece.end, piece.end - now if piece.end - now > 1e-14 * stop and not piece.abrupt else guess
        return spans

    def _check_turns(self, forcing: Forcing) -> None:
        """Rates that are shown to repeat after several periods must also do so after one."""
        if self._turns == 1:
            return
        spans = self._spans(forcing, self._turns * self._period)
        times = [
            span.start + x * span.factors.length
            for span in spans
            for x in (0.1, 0.382, 0.7, 0.93)
            if span.factors.length > _SAME * self._period
        ]
        here, there = (np.array([forcing.factors_at(t + shift) for t in times]) for shift in (0.0, self._period))
        differing = np.flatnonzero((np.abs(here - there) > _SAME * np.abs(here).max(axis=0)).any(axis=0))
        if differing.size:
            culprit = self._rates[int(np.argmax(np.isin(forcing.generator.columns, differing).any(axis=1)))]
            raise not_periodic(self._system.structure.expressions[culprit.reaction], self._period)

    def _check_reports(self) -> None:
        system, times = self._system, self._period * (np.arange(PHASES * self._turns) + 0.382) / PHASES
        for k in system.structure.reports.values() if self._turns > 1 else ():
            values = np.array([system.evaluate(k, system.start + 1, time)[0] for time in times]).reshape(-1, PHASES)
            if (np.abs(values - values[0]) > _SAME * np.abs(values).max()).any():
                raise not_periodic(system.structure.expressions[k], self._period)


def _amplified(rate: TimedRate, gain: float) -> TimedRate:
    code, _, constants = rate.constant.program
    code = np.concatenate([code, [[ops.CONSTANT, constants.size], [ops.MULTIPLY, 0]]])
    program = Program(code, np.array([0, len(code)]), np.append(constants, gain))
    return replace(rate, constant=rate.constant._replace(program=program))


def _quadrature(spans: list[Span]) -> Floats:
    """Gauss's nodes on each span, and under them their weights. Many spans get fewer each."""
    columns = []
    for start, (coefficients, length) in spans:
        nodes, weights = legendre.leggauss(max(min((len(coefficients) + 1) // 2, _MOST_NODES // len(spans)), 1))
        columns.append([start + length * (nodes + 1) / 2, length * weights / 2])
    return np.concatenate(columns, axis=1)

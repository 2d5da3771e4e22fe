"""The stationary and quasi-stationary laws under rates that repeat, on one state space of the mean rates.

The answer for the mean rates comes first. It makes the usual checks, gives the first guess, and shows which routes the
domain must keep. The arguments are the `timed` system, its `period`, and `drive`, which gives a space's true rates.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.communicator import SERIAL
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.importance import below_peak
from mesolve.markov.moments import Signed, moments
from mesolve.markov.periodic import PeriodicChain, periodic_decay, periodic_stationary
from mesolve.model.resets import just_after
from mesolve.model.system import System
from mesolve.problems.answer import Answer, Findings, Importance, Output, Problem
from mesolve.problems.flux import mean_rates
from mesolve.problems.laws import LawAnswer, cover_depth
from mesolve.problems.quasi_stationary import QuasiStationaryProblem
from mesolve.problems.reports import NO_EXPONENTS, values_under
from mesolve.problems.stationary import StationaryProblem
from mesolve.space.domain import NO_LIMIT
from mesolve.space.firing import firing_rates
from mesolve.space.request import TAIL_DECADES
from mesolve.space.statespace import StateSpace

PHASES = 32
_BULK_DECADES = 3.0


@dataclass
class PeriodicAnswer(Answer):
    """`depth` is the least of any phase. `gain` is log10 of a state's top probability over that under mean rates."""

    mean: LawAnswer
    depth: Floats
    gain: Floats

    def importance(self) -> Importance:
        depth, wanted, needed = self.mean.importance()
        routes = below_peak(SERIAL, self.gain - depth)
        return Importance(np.minimum.reduce([depth, routes, self.depth]), wanted, needed)

    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        return self.solved


class _Periodic(Problem):
    """Goes before a problem among the bases."""

    def check(self, findings: Findings) -> None:
        try:
            super().check(findings)
        except SolveError as error:
            raise SolveError(f"under the mean rates of a period, {error}") if findings.runaway else error from None

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        mean = super().solve(space, solver, findings)  # type: ignore[safe-super]
        assert isinstance(mean, LawAnswer)
        ended, times = space.ended & self.absorbing, self.arguments["period"] * np.arange(PHASES + 1) / PHASES
        matrix, spans = self.arguments["drive"](space, ended)
        chain = PeriodicChain(matrix, spans, space.classes, times, solver.rtol)
        guess, extra = solver.guesses.get("periodic law", mean.law), []
        if self.absorbing:
            laws, mte = periodic_decay(chain, ~ended, guess)
            extra.append(Output("mte", mte, essential=True))
        else:
            before = partial(_time_from_start, space, mean)
            laws = periodic_stationary(chain, space.start, guess, before)
        solver.guesses["periodic law"] = laws[0]
        logs = np.array([law.log10() for law in laws])
        depths = np.array([self._depth(space, row) for row in logs])
        outputs = [*self._moments(space, mean, laws, times), self._flux(space, mean, laws, times)]
        outputs += [_probability(space, laws, logs, depths), *extra]
        top, below = logs.max(axis=0), mean.law.log10()
        gain = np.subtract(top, below, out=np.zeros(space.size), where=np.isfinite(top) & np.isfinite(below))
        error, envelope = self._checked(chain.error), reduce(Wide.__add__, laws)
        answer = PeriodicAnswer(outputs, ~ended, error, envelope, mean, depths.min(axis=0), gain)
        answer.confirm = lambda: self._checked(chain.confirmed())
        return answer

    def _checked(self, error: float) -> float:
        if error <= self.request.rtol / 2:
            return error
        if error < 1e-3:
            raise SolveError(
                f"rtol={self.request.rtol:g} is out of reach for these periodic rates. "
                f"rtol={10.0 ** math.ceil(math.log10(4 * error)):g} is within reach."
            )
        raise SolveError(
            "the periodic law does not settle: two of the slowest decay rates nearly coincide. Use evolve."
        )

    def _depth(self, space: StateSpace, logs: Floats) -> Floats:
        depth = below_peak(SERIAL, logs)
        return np.minimum(depth, cover_depth(self.request, space, logs)) if self.request.cover.max() >= 0 else depth

    def _moments(self, space: StateSpace, mean: LawAnswer, laws: list[Wide], times: Floats) -> list[Output]:
        """A moment that does not exist under the mean rates is left out."""
        timed, names = self.arguments["timed"], [name for name, _, _ in mean.sums]
        found, faults = [], np.zeros((2, PHASES, len(names)))
        reasons = dict[str, None]()
        for k, (law, time) in enumerate(zip(laws, times, strict=False)):
            for s, name in enumerate(names):
                values = _values_at(timed, name, space.states, law, time)
                if not np.isfinite(values[0]).all():
                    faults[:, k, s], values = math.nan, (np.zeros(space.size), NO_EXPONENTS)
                    reasons[f"{name} has no finite value in some state"] = None
                found.append(moments(SERIAL, law, values))
        for output in mean.outputs:
            if output.name in ("mean_count", "variance") and output.fixed and not _is_timed(timed, output.label):
                faults[int(output.name == "variance"), :, names.index(str(output.label))] = output.fixed
                reasons[output.reason] = None
        sizes, scales, variances = (Wide.joined([one[k] for one in found]) for k in (1, 2, 3))  # type: ignore[misc]
        dims, reason, signs = ("time", "species"), "; ".join(reasons), np.array([one.sign for one in found])
        return [
            Output("mean_count", sizes, signs=signs, scale=scales, fixed=faults[0].ravel(), reason=reason, dims=dims),
            Output("variance", variances, fixed=faults[1].ravel(), reason=reason, dims=dims),
        ]

    def _flux(self, space: StateSpace, mean: LawAnswer, laws: list[Wide], times: Floats) -> Output:
        def rates_at(time: float, space: StateSpace, states: Ints) -> Floats:
            rates = self.arguments["timed"].propensities(states, just_after(time))
            if space.domain.walls.min() < NO_LIMIT:
                means = space.system.propensities(states)
                rates *= np.divide(firing_rates(space, states), means, out=np.zeros_like(means), where=means > 0)
            # Where a rate touches zero, it may round to less.
            return np.asarray(np.maximum(rates, 0.0))

        fluxes = [mean_rates(space, law, partial(rates_at, time))[0] for law, time in zip(laws, times, strict=False)]
        steady = next(output for output in mean.outputs if output.name == "flux")
        fixed = np.tile(np.broadcast_to(steady.fixed, len(steady.values)), PHASES)
        return Output("flux", Wide.joined(fluxes), fixed=fixed, reason=steady.reason, dims=("time", "reaction"))


class PeriodicStationaryProblem(_Periodic, StationaryProblem):
    pass


class PeriodicDecayProblem(_Periodic, QuasiStationaryProblem):
    pass


PERIODIC: dict[type[Problem], type[Problem]] = {
    StationaryProblem: PeriodicStationaryProblem,
    QuasiStationaryProblem: PeriodicDecayProblem,
}


def _probability(space: StateSpace, laws: list[Wide], logs: Floats, depths: Floats) -> Output:
    """Each phase has its own tails. With one free species, all that lies below the upper one is held."""
    wanted = depths <= TAIL_DECADES
    if space.domain.free.size == 1:
        wanted = np.logical_or.accumulate(wanted[:, ::-1], axis=1)[:, ::-1] & (logs > -np.inf)
    bulk = logs >= logs.max(axis=1, keepdims=True) - _BULK_DECADES
    # The first columns put the rows in the order in which the states are listed.
    rows = np.column_stack([space.chain.points, space.states])
    points = np.column_stack([np.repeat(np.arange(PHASES), space.size), np.tile(rows, (PHASES, 1))])
    output = Output("probability", Wide.joined(laws), "point", counts=points, dims=("time",))
    output.wanted, output.essential = wanted.ravel(), bulk.ravel()
    return output


def _time_from_start(space: StateSpace, mean: LawAnswer, transient: Bools) -> Wide:
    return mean.factors.left(Wide.indicator(space.size, space.at_start), "start") * Wide.indicator(
        space.size, transient
    )


def _is_timed(system: System, name: str | None) -> bool:
    structure = system.structure
    return name in structure.reports and structure.mentions_time(structure.expressions[structure.reports[str(name)]])


def _values_at(system: System, name: str, states: Ints, law: Wide, time: float) -> Signed:
    if not _is_timed(system, name):
        return values_under(system, name, states, law)
    return np.where(law.mantissa > 0, system.evaluate(system.structure.reports[name], states, time), 0.0), NO_EXPONENTS

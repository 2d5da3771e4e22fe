"""The long-run problems, with the logarithmic derivatives of their values by some parameters.

Each is held to `ACCURACY` of the largest in its row. Where a parameter's effects cancel, as a common factor of all
rates does in a mean, no more can be asked than that they do so to `_CANCELLED`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.excursions import Elasticities, ReactionElasticity
from mesolve.markov.moments import moments
from mesolve.markov.quasi_stationary import count_slowest
from mesolve.markov.sensitivity import (
    ACCURACY,
    MOST_ORIGINS,
    Parts,
    Slopes,
    decay_slopes,
    passage_slopes,
    stationary_slopes,
)
from mesolve.model.parameters import Parameters
from mesolve.problems.answer import OPEN_CUT_SAFETY, Answer, Findings, Importance, Output, Problem
from mesolve.problems.first_passage import FirstPassageProblem, PassageAnswer
from mesolve.problems.laws import LawAnswer
from mesolve.problems.quasi_stationary import QuasiStationaryProblem
from mesolve.problems.reports import NO_EXPONENTS, values_under
from mesolve.problems.stationary import StationaryProblem
from mesolve.space.firing import exits_of
from mesolve.space.statespace import StateSpace

_CANCELLED = 1e-9
_STATES_AT_ONCE = 100_000
_NO_LOGARITHM = "a value that is 0, infinite or missing has no logarithm"


@dataclass
class SensitivityAnswer(Answer):
    """`moved` are the sensitivities, changed by more than the cut can change them."""

    plain: Answer
    moved: list[Output]

    def importance(self) -> Importance:
        return self.plain.importance()

    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        return self.plain.far_from_cut(depth, reached)

    def with_open_cut(self) -> list[Output] | None:
        outputs, self.confirm = self.plain.with_open_cut(), self.plain.confirm
        return outputs and [*outputs, *self.moved]


class _Sensitive(Problem):
    """Goes before a problem among the bases. Its argument `parameters` is a `Parameters`."""

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        plain = super().solve(space, solver, findings)  # type: ignore[safe-super]
        if solver.rtol > self.request.rtol:  # this solve only guides
            return plain
        self.findings = findings
        pairs = [self._outputs(*table) for table in self.tables(plain, space, self.arguments["parameters"])]
        outputs, moved = [*plain.outputs, *(pair[0] for pair in pairs)], [pair[1] for pair in pairs]
        return SensitivityAnswer(outputs, plain.solved, plain.error, plain.tails, plain, moved, confirm=plain.confirm)

    def tables(self, answer: Answer, space: StateSpace, parameters: Parameters) -> list[tuple[str, list[Floats | str]]]:
        """Each value's name; and for each row of its table the slopes, or why there are none."""
        raise NotImplementedError

    def _outputs(self, name: str, rows: list[Floats | str]) -> tuple[Output, Output]:
        count, rtol = len(self.arguments["parameters"].names), self.request.rtol
        reasons, accuracy = [row for row in rows if isinstance(row, str)], max(rtol, ACCURACY)
        table = np.array([np.full((3, count), math.nan) if isinstance(row, str) else row for row in rows])
        values, rounding, from_cut = table.transpose(1, 0, 2)
        known = np.isfinite(values) & np.isfinite(rounding)
        if not reasons and not known.all():
            reasons.append("it has no derivative that mesolve can compute")
        values, rounding = np.where(known & (np.abs(values) > rounding), values, 0.0), np.where(known, rounding, 0.0)
        floor = np.minimum(rounding.max(axis=1), _CANCELLED) * 4 / accuracy
        # The loop holds every output to rtol of its scale.
        scale = np.repeat(np.maximum(np.abs(values).max(axis=1), floor) * accuracy / rtol, count)
        dims = ("species", "parameter") if name == "mean_count" else ("parameter",)
        output = Output(f"{name}_sensitivity", Wide.of(np.abs(values)), dims=dims, has_log=False)
        output.signs, output.scale = np.where(values < 0, -1.0, 1.0).ravel(), Wide.of(scale)
        output.error = np.divide(rounding.ravel(), scale, out=np.zeros(scale.size), where=scale > 0)
        output.fixed, output.reason = np.where(known, 0.0, math.nan).ravel(), "; ".join(dict.fromkeys(reasons))
        change = np.nan_to_num(np.minimum(OPEN_CUT_SAFETY * from_cut, 1e100), nan=1e100) * known
        return output, replace(output, values=Wide.of(np.abs(values) + change))


class PassageSensitivityProblem(_Sensitive, FirstPassageProblem):
    def tables(self, answer: Answer, space: StateSpace, parameters: Parameters) -> list[tuple[str, list[Floats | str]]]:
        assert isinstance(answer, PassageAnswer)
        parameters.require_fixed_start()
        passage, slopes = answer.passage, Slopes()
        if space.holds_start(passage.factors.members):
            changes = _elasticities(space, parameters, ~space.ended)
            slopes = passage_slopes(passage, space.ended, space.start, changes)
        elif space.holds_start(space.ended):
            slopes = {"hit": np.zeros((3, len(parameters.names)))}
        if space.holds_start(np.asarray(answer.outputs[1].fixed != 0)):
            slopes.pop("time", None)
        names = {"hit_probability": "hit", "mean_time": "time"}
        if self.findings.power_law and not space.is_complete:
            balance = "growth and decline balance at large counts, so the least change can tip the fate"
            return [(name, [balance]) for name in names]
        return [(name, [slopes.get(key, _NO_LOGARITHM)]) for name, key in names.items()]


class StationarySensitivityProblem(_Sensitive, StationaryProblem):
    def tables(self, answer: Answer, space: StateSpace, parameters: Parameters) -> list[tuple[str, list[Floats | str]]]:
        assert isinstance(answer, LawAnswer)
        anchors, sums, comm = answer.factors.stops, _sums(answer), space.comm
        changes = _elasticities(space, parameters, np.ones(space.size, np.bool_))
        if has_choice := comm.count(anchors) > 1:
            parameters.require_fixed_start()
        cycling = comm.count(anchors & (np.diff(space.chain.starts) > 0))
        if cycling > MOST_ORIGINS:
            return [("mean_count", [f"the process can settle in more than {MOST_ORIGINS} classes"] * len(answer.sums))]
        slopes = {f"mean {name}": np.zeros((3, changes.count)) for name in sums}
        if has_choice or cycling:
            slopes = stationary_slopes(answer.factors, anchors, space.start if has_choice else None, sums, changes)
        return [("mean_count", _mean_rows(answer, slopes, parameters))]


class DecaySensitivityProblem(_Sensitive, QuasiStationaryProblem):
    def tables(self, answer: Answer, space: StateSpace, parameters: Parameters) -> list[tuple[str, list[Floats | str]]]:
        assert isinstance(answer, LawAnswer)
        changes, classes = _elasticities(space, parameters, ~space.ended), space.classes
        if count_slowest(answer.factors, classes) > 1:
            tie = "several routes to the end decay equally slowly, and the least change can put one of them first"
            return [("mte", [tie]), ("mean_count", [tie] * len(answer.sums))]
        # No jump leads to a higher label, and the law lives on the slowest class and on what that leads to.
        slowest = classes.labels == space.comm.max(classes.labels[answer.law.mantissa > 0])
        mte = next(output.values for output in answer.outputs if output.name == "mte")
        slopes = decay_slopes(answer.factors, answer.law, slowest, mte, _sums(answer), changes)
        return [("mte", [slopes["mte"]]), ("mean_count", _mean_rows(answer, slopes, parameters))]


def _sums(answer: LawAnswer) -> dict[str, Parts]:
    """Each count and report that has a mean other than 0."""
    space, sums = answer.space, {}
    for name, found, orders in answer.sums:
        if orders and found.size.mantissa[0]:
            values, exponents = values_under(space.system, name, space.states, answer.law)
            parts = [Wide.of(np.maximum(sign * values, 0.0)) for sign in (1, -1)]
            for part in parts if exponents.size else ():
                part.exponent += (exponents * (part.mantissa > 0)).astype(np.int32)
            sums[name] = Parts(*parts)
    return sums


def _mean_rows(answer: LawAnswer, slopes: Slopes, parameters: Parameters) -> list[Floats | str]:
    """A report may also depend on the parameters directly."""
    space, rows = answer.space, list[Floats | str]()
    for name, found, _ in answer.sums:
        row, number = slopes.get(f"mean {name}"), space.system.structure.reports.get(name)
        if row is not None and number is not None and parameters.dependence.expressions[number].size:
            support = answer.law.mantissa > 0
            gradient = parameters.gradients([number], space.states[support])[1][0]
            kinks = space.comm.allreduce(parameters.kinks(number, space.states[support], gradient).sum(axis=0))
            for k in parameters.dependence.expressions[number]:
                if kinks[k]:
                    row[0, k] = math.nan
                    continue
                direct = moments(space.comm, answer.law[support], (gradient[:, k].copy(), NO_EXPONENTS))
                row[0, k] += found.sign * direct.sign * (direct.size / found.size).to_float()[0]
                row[1, k] += (1e-15 + answer.error) * (direct.absolute / found.size).to_float()[0]
        rows.append(_NO_LOGARITHM if row is None else row)
    return rows


def _elasticities(space: StateSpace, parameters: Parameters, active: Bools) -> Elasticities:
    """Reactions fire only in the `active` states."""
    system, dependence = space.system, parameters.dependence
    reactions = [r for r in range(len(system.changes)) if dependence.expressions[r].size]
    steady = [r for r in reactions if not dependence.is_varying[r] and not dependence.kinks[r]]
    values, gradients = parameters.gradients(steady, system.start[np.newaxis])
    is_plain = (values[:, 0] > 0) & np.isfinite(gradients).all(axis=(1, 2))
    blocks = []
    for k in np.flatnonzero(is_plain).tolist():
        used = dependence.expressions[steady[k]]
        blocks.append(ReactionElasticity(steady[k], used, gradients[k][:, used] / values[k]))
    done = {block.reaction for block in blocks}
    blocks += [_by_state(space, parameters, r, active) for r in reactions if r not in done]
    return Elasticities(space.chain, space.reactions, exits_of(space)[:3], space.leaks, blocks, len(parameters.names))


def _by_state(space: StateSpace, parameters: Parameters, r: int, active: Bools) -> ReactionElasticity:
    system, used = space.system, parameters.dependence.expressions[r]
    possible = active & (space.states >= system.reactants[r]).all(axis=1)
    if not system.structure.resets:
        possible &= (space.states + system.changes[r] <= space.domain.walls).all(axis=1)
    rows, table, faults = np.flatnonzero(possible), np.zeros((space.size, used.size)), []
    for first in range(0, rows.size, _STATES_AT_ONCE):
        states = space.states[part := rows[first : first + _STATES_AT_ONCE]]
        (values,), (gradient,) = parameters.gradients([r], states)
        is_zero = values[:, np.newaxis] == 0
        faulty = np.argwhere(parameters.kinks(r, states, gradient) | (is_zero & (gradient != 0)))
        faults += [(parameters.names[k], states[i]) for i, k in faulty[:1].tolist()]
        table[part] = gradient[:, used] / np.where(is_zero, 1.0, values[:, np.newaxis])
    for name, state in (fault for found in space.comm.allgather(faults) for fault in found):
        raise parameters.kink_refusal(name, r, state)
    return ReactionElasticity(r, used, table)


WITH_SENSITIVITY: dict[type[Problem], type[Problem]] = {
    FirstPassageProblem: PassageSensitivityProblem,
    QuasiStationaryProblem: DecaySensitivityProblem,
    StationaryProblem: StationarySensitivityProblem,
}

"""How the process ends from its start, on one state space.

A result holds every end down to some decades below the likeliest of its kind. Each alternative of `until` is a kind,
and so is the loss of each species that it names: a rare fixation or extinction is what the question is often about.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.communicator import SERIAL
from mesolve.linalg.solver import ROUGH, LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.first_passage import Hitting, hitting
from mesolve.markov.importance import boundary_share, passage_depth
from mesolve.markov.moments import Signed, moments
from mesolve.markov.outcomes import Ends, Occupation
from mesolve.model.derivatives import differentiate
from mesolve.model.expressions import Call, Node, to_text
from mesolve.model.system import System
from mesolve.problems.answer import OPEN_CUT_SAFETY, Answer, Findings, Importance, Output, PowerLaw, Problem
from mesolve.problems.flux import by_reaction, far_states, log10_terms, mean_rates
from mesolve.problems.reports import NO_EXPONENTS, log10_distances, log10_sizes, values_under
from mesolve.space.firing import exits_of, idle_rates
from mesolve.space.request import TAIL_DECADES, Request
from mesolve.space.statespace import AUGMENTED, StateSpace

# In a larger space than this, ends are held only as far down as their sum needs.
_CHEAP_STATES = 30_000
_BULK_DECADES = 3.0
_BALANCED = "growth and decline balance at large counts"


class OutcomesProblem(Problem):
    name, by_start = "outcomes", True
    unsettled = "The population strays too far, too often."

    def check(self, findings: Findings) -> None:
        system = self.request.system
        if system.ended(system.start)[0]:
            raise SolveError(
                f"the process has already ended at its start, {system.state_text(system.start)}. "
                "Give a species another start count, or change until."
            )

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        system = space.system
        if space.holds_start(space.never_ending):
            raise SolveError(
                f"no state with {to_text(system.structure.until)} can be reached from "
                f"{system.state_text(system.start)}, so there are no outcomes. Use stationary, or change until."
            )
        escapes, modes = space.leaks if findings.runaway else None, space.nearest(findings.modes)
        found = hitting(space.chain, space.classes, space.ended, escapes, modes, solver, solver.rtol / 40)
        time = found.factors.left(Wide.indicator(space.size, space.at_start), "occupation")
        occupation = Occupation(time, found.factors.left(time, "timed occupation"), found.chance)
        sums = _Sums(self.request, space, findings, found)
        outputs, is_rare = sums.outputs(occupation)
        tails = found.chance if findings.runaway else None
        error = 4 * found.factors.error
        return OutcomesAnswer(outputs, found.factors.members, error, tails, sums, occupation, is_rare)


@dataclass
class OutcomesAnswer(Answer):
    """`is_rare` marks the reactions that fire mostly in unlikely states."""

    sums: "_Sums"
    occupation: Occupation
    is_rare: Bools

    def importance(self) -> Importance:
        """Each wanted end, and each sum, depends on the paths that reach it without returning to a mode.

        An end lies as deep as it is unlikely. A sum needs only the margin, so it starts at the depth of the last end.
        """
        sums, space, time = self.sums, self.sums.space, self.occupation.time
        factors, request = sums.hitting.factors, sums.request
        probability, decades = self.outputs[1].values, sums.decades
        shares = decades - sums.depths(probability)
        for terms in _terms(space.system, sums.ends.points, probability):
            shares = np.maximum(shares, _from_peak(terms, terms.max()))
        reward = sums.ends.rewards(Wide.from_log10(shares) / probability, space.size)
        stay, shares = time * self.occupation.chance, np.full(space.size, -np.inf)
        reports = [log10_sizes(values_under(space.system, name, space.states, stay)) for name in sums.reports]
        for terms in (*log10_terms(space, stay, self.is_rare), *(stay.log10() + sizes for sizes in reports)):
            shares = np.maximum(shares, _from_peak(terms, space.comm.max(terms[np.isfinite(terms)])))
        rates = space.chain.total_rates()
        reward = reward + Wide.from_log10(shares) / time
        visits = time * rates * factors.stopped.right(reward, "feeding", ROUGH)
        depth = np.minimum(passage_depth(sums.hitting, Wide.indicator(space.size, space.at_start)), -visits.log10())
        return Importance(np.maximum(depth + decades, 0.0), space.at_start, decades + request.margin)

    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        return self.sums.space.at_start

    def with_open_cut(self) -> list[Output] | None:
        sums, (time, timed, chance) = self.sums, self.occupation
        if sums.reports:
            return None
        factors, leaks = sums.hitting.factors, sums.space.leaks * Wide.of(OPEN_CUT_SAFETY)
        extra = factors.stopped.left(leaks * time, "from the cut", ROUGH)
        timed = timed + factors.stopped.left(leaks * timed + extra, "timed from the cut", ROUGH)
        if sums.hitting.misses:
            chance = chance * Wide.of(1 + boundary_share(factors, leaks, chance, "chance"))
        return sums.outputs(Occupation(time + extra, timed, chance))[0]


class _Sums:
    """Turns occupations into outputs."""

    def __init__(self, request: Request, space: StateSpace, findings: Findings, found: Hitting) -> None:
        self.request, self.space, self.findings, self.hitting = request, space, findings, found
        self.reports = list(space.system.structure.reports)
        self.decades = TAIL_DECADES if space.total < _CHEAP_STATES else request.margin - 1
        chain, self._exits, self._staged = space.chain.listed, exits_of(space), space.staged_endings()
        jumps, sources = chain.jumps_into(space.ended)
        targets = chain.targets[jumps]
        landings = np.column_stack([chain.halo.extended(counts)[targets] for counts in space.states.T])
        self.ends = Ends(
            space.comm,
            np.concatenate([sources, self._exits.sources]),
            Wide.joined([chain.rates[jumps], self._exits.rates]),
            np.concatenate([landings, self._exits.landings]),
            [(ending.end, ending.points) for ending in self._staged],
        )

    def outputs(self, occupation: Occupation) -> tuple[list[Output], Bools]:
        """Also the reactions that fire mostly in unlikely states."""
        space, findings, points = self.space, self.findings, self.ends.points
        probability, timed = self.ends.arrivals(occupation.time), self.ends.arrivals(occupation.timed)
        hit, stay = probability.sum(), occupation.time * occupation.chance
        duration, law = timed.sum() / hit, space.comm.normalised(stay)
        tail = findings.power_law if space.comm.any(stay.mantissa[space.exposed]) else None
        wanted = self.depths(probability) <= self.decades
        bulk = probability.log10() >= probability.log10().max() - _BULK_DECADES
        is_proof = not (findings.runaway or findings.recurrent)
        outputs = [
            Output("hit_probability", hit, essential=True),
            Output("probability", probability, "point", counts=points, wanted=wanted, essential=bulk & wanted),
            Output("mean_time", timed / probability, "point", counts=points, wanted=wanted),
            Output("duration", duration, essential=is_proof),
        ]
        if tail and tail.diverges(0):
            far = self.hitting.factors.left(space.leaks * stay, "straying", ROUGH)
            outputs[2].fixed = np.where(self.ends.arrivals(far).mantissa > 0, math.inf, 0.0)
            outputs[3].fixed, outputs[2].reason, outputs[3].reason = math.inf, _BALANCED, _BALANCED
        for name in (*space.system.species, *self.reports):
            outputs += self._moments(name, probability / hit)
            outputs.append(self._accumulated(name, law, duration, tail))
        rates, is_rare = mean_rates(space, law)
        firings = self._doob_firings(occupation, law, duration, hit) if self.hitting.misses else rates * duration
        return [*outputs, by_reaction("firings", firings, space.system, tail)], is_rare

    def _doob_firings(self, occupation: Occupation, law: Wide, duration: Wide, hit: Wide) -> Wide:
        space, chain, exits = self.space, self.space.chain.listed, self._exits
        count, time = len(space.system.changes), occupation.time
        onward = chain.halo.extended_wide(occupation.chance + Wide.indicator(space.size, space.ended))
        flows = time[chain.sources()] * chain.rates * onward[chain.targets]
        inner = flows.sum_by(np.where(space.reactions == AUGMENTED, count, space.reactions), count + 1)[:count]
        for r, onwards, end, points in self._staged:
            continued = (time * onwards.backward(occupation.chance, space.size)).sum()
            inner[r : r + 1] = continued + end.forward(time, len(points)).sum()
        firings = space.comm.add(inner + (time[exits.sources] * exits.rates).sum_by(exits.reactions, count)) / hit
        system = space.system
        may_idle = system.draws or system.structure.resets or not system.changes.any(axis=1).all()
        return firings + mean_rates(space, law, idle_rates)[0] * duration if may_idle else firings

    def _moments(self, name: str, law: Wide) -> list[Output]:
        points = self.ends.points
        values, reason = self._defined(name, points, law)
        found = moments(SERIAL, law, values)
        mean = Output("mean_count", found.size, label=name, signs=found.sign, scale=found.absolute)
        pair = [mean, Output("variance", found.variance, label=name)]
        return [replace(output, fixed=math.nan, reason=reason) for output in pair] if reason else pair

    def _accumulated(self, name: str, law: Wide, duration: Wide, tail: PowerLaw | None) -> Output:
        space = self.space
        values, reason = self._defined(name, space.states, law)
        found = moments(space.comm, law, values)
        output = Output("accumulated", found.size * duration, label=name, signs=found.sign)
        output.scale = found.absolute * duration
        if reason := reason or ("" if space.is_complete else self.findings.out_of_reach.get((name, 1), "")):
            output.fixed, output.reason = math.nan, reason
        elif tail:
            far = values_under(space.system, name, far_states(space.system), Wide.of([1.0, 1.0]))
            with np.errstate(invalid="ignore"):
                if tail.diverges(float(np.diff(log10_sizes(far))[0])):
                    output.fixed, output.reason = math.copysign(math.inf, far[0][1]), _BALANCED
        return output

    def _defined(self, name: str, states: Ints, law: Wide) -> tuple[Signed, str]:
        """The values of a count or report; or zeros, and why it has no mean."""
        values = values_under(self.space.system, name, states, law)
        if name not in self.reports:
            return values, ""
        faults = np.concatenate(self.space.comm.allgather(states[~np.isfinite(values[0])][:1]))
        if not len(faults):
            return values, ""
        where = self.space.system.state_text(faults[0])
        return (np.zeros(len(states)), NO_EXPONENTS), f"it has no finite value that mesolve can compute at {where}"

    def depths(self, probability: Wide) -> Floats:
        """By end: the decades below the likeliest of its kind, or of those with the same covered counts."""
        cover, points, logs = self.request.cover, self.ends.points, probability.log10()
        peaks = np.full(len(points), np.inf)
        for kind in self._kinds:
            peaks[kind] = np.minimum(peaks[kind], logs.max(initial=-np.inf, where=kind))
        if (covered := cover >= 0).any():
            rows = np.flatnonzero((points[:, covered] <= cover[covered]).all(axis=1))
            slices = np.unique(points[rows][:, covered], axis=0, return_inverse=True)[1].ravel()
            tops = np.full(rows.size, -np.inf)
            np.maximum.at(tops, slices, logs[rows])
            peaks[rows] = np.minimum(peaks[rows], tops[slices])
        return np.asarray(np.subtract(peaks, logs, out=np.full(logs.size, np.inf), where=logs > -np.inf))

    @cached_property
    def _kinds(self) -> list[Bools]:
        system, points = self.space.system, self.ends.points
        kinds = [np.ones(len(points), np.bool_), *(points[:, s] == 0 for s in system.structure.species_in_until)]
        if len(alternatives := _alternatives(system.structure.until)) > 1:
            kinds += list(differentiate(system, alternatives, points, ()).value > 0)
        return kinds


def _alternatives(condition: Node) -> list[Node]:
    if isinstance(condition, Call) and condition.function == "or":
        return [part for argument in condition.arguments for part in _alternatives(argument)]
    return [condition]


def _terms(system: System, points: Ints, law: Wide) -> Iterator[Floats]:
    """The logarithms of the terms of each moment over the ends."""
    for name in (*system.species, *system.structure.reports):
        values = values_under(system, name, points, law)
        if np.isfinite(values[0]).all():
            mean = moments(SERIAL, law.normalised(), values)
            yield law.log10() + log10_sizes(values)
            yield law.log10() + 2 * log10_distances(values, mean.sign * mean.size.to_float()[0], mean.size.log10()[0])


def _from_peak(logs: Floats, peak: float) -> Floats:
    return np.where(np.isfinite(logs), logs - peak if np.isfinite(peak) else 0.0, -np.inf)

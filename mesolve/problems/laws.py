"""The outputs of a law, stationary or quasi-stationary: probabilities, marginals, and moments of species and reports.

Each is a sum over the law, so it depends on the states where its terms are large, and on the paths that feed them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import ROUGH, LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.gauss_seidel import SweptLaw, swept_law
from mesolve.markov.importance import below_peak, feeding_depth, path_depth, route_depth
from mesolve.markov.moments import Moments, Signed, marginal, moments
from mesolve.problems.answer import OPEN_CUT_SAFETY, Answer, Findings, Importance, Output, Problem, significant
from mesolve.problems.flux import UNEVEN, by_reaction, far_states, log10_terms, mean_rates
from mesolve.problems.reports import NO_EXPONENTS, log10_distances, log10_sizes, report_values, values_under
from mesolve.space.request import TAIL_DECADES, Request
from mesolve.space.statespace import StateSpace

# The law itself has converged once its values have, down to this many decades below the peak.
_BULK_DECADES = 3.0
# Where the start only has to stay connected, its path is kept to about this many decades.
_PATH_DECADES = 4.0
# The paths that feed a sum are those of the law itself, if its terms peak no deeper than this.
_SHALLOW = 6.0
# In decades: the most visits to one state, for each exit.
LOW_BARRIER = 4.0
_SMALL_COUNT = 20
_SUMS = ("mean_count", "variance", "flux")
_MOST_GOALS = 8
_MOST_AMPLIFIED = 1e3


@dataclass
class LawAnswer(Answer):
    """`ends` are sets of states whose routes must be kept; None stands for the exits. So must those from the start,
    if it decides how the process ends.
    """

    request: Request
    space: StateSpace
    law: Wide
    factors: RegenerativeFactors
    ends: list[Bools] | None
    start_matters: bool
    sums: list[tuple[str, Moments, int]]
    is_rare: Bools
    findings: Findings
    # The cut acts on the law through single excursions from the mode, at most this many times over.
    amplification: float = math.inf
    swept: SweptLaw | None = None

    def with_open_cut(self) -> list[Output] | None:
        space, factors = self.space, self.factors
        amplification = 1.0 if self.swept else self.amplification
        if not amplification <= _MOST_AMPLIFIED or space.system.structure.reports:
            return None
        extra = self._from_cut * Wide.of(OPEN_CUT_SAFETY * amplification)
        if self.request.magnification:
            extra = extra * Wide.from_log10(np.array([self.request.magnification]))
        if self._is_negligible_in_sums(extra):
            law = self.law + extra
            outputs = [Output("probability", law, "state"), *(o for o in self.outputs[1:] if o.name in _SUMS)]
        else:
            law = space.comm.normalised(self.law + extra)
            outputs = _outputs(self.request, space, self.findings, law, stationary=self.ends is not None)[0]
        if self.ends is None:
            outputs.append(Output("mte", Wide.of(1.0) / space.comm.total(law * factors.exits)))
        return outputs

    def _is_negligible_in_sums(self, extra: Wide) -> bool:
        """Even if all of it lay at the largest count, or where a reaction is fastest. A marginal would notice it."""
        if self.space.domain.free.size > 1 or self.is_rare.any() or self.request.decades:
            return False
        comm, least = self.space.comm, min(float(found.variance.to_float()[0]) for _, found, _ in self.sums)
        # A count's variance is at most its mean times the largest count.
        gain = max(comm.max(self.space.states) ** 2 / max(least, 1e-100), UNEVEN)
        return bool(comm.total(extra).to_float()[0] * gain < 1e-16)

    @cached_property
    def _from_cut(self) -> Wide:
        """The part of the law that has touched the cut since it last left a mode."""
        if self.swept:
            return self.swept.from_cut
        return self.factors.stopped.left(self.space.leaks * self.law, "from the cut", ROUGH)

    @property
    def _exit_flux(self) -> float:
        return float(self.space.comm.total(self.law * self.factors.exits).log10()[0])

    def importance(self) -> Importance:
        request, space, comm, factors = self.request, self.space, self.space.comm, self.factors
        start, logs = Wide.indicator(space.size, space.at_start), self.law.log10()
        goals = [factors.exits] if self.ends is None else [space.chain.rates_into(end) for end in self.ends]
        own = below_peak(comm, logs)
        depth = own
        # Behind a low barrier, the routes to the end are no rarer than the tails.
        if self.ends is not None and self.swept:
            depth = _stationary_depth(space, logs)
        elif (
            self.ends is not None or comm.max(logs + space.chain.total_rates().log10()) > self._exit_flux + LOW_BARRIER
        ):
            depth = np.minimum(own, route_depth(factors, goals, start if self.start_matters else None))
        if request.cover.max() >= 0:
            covered = cover_depth(request, space, logs)
            feeding = feeding_depth(factors, self.law, Wide.indicator(space.size, covered == 0))
            depth = np.minimum.reduce([depth, covered, feeding])
        wanted = (depth <= TAIL_DECADES) | (space.at_start & self.start_matters)
        if not space.holds_start(wanted):
            depth = np.minimum(depth, path_depth(factors, start) + request.needed - _PATH_DECADES)
        # A sum needs only the margin below its largest term, so its depths are stretched to end where the law's do.
        stretch, deep = request.needed / request.margin, np.full(space.size, np.inf)
        for terms in self._terms(logs):
            depth = np.minimum(depth, stretch * terms)
            if comm.min(own[terms < 1]) > _SHALLOW:
                deep = np.minimum(deep, terms)
        if comm.min(deep) < np.inf:
            weights = Wide.from_log10(np.where(deep < request.margin, -deep, -np.inf))
            depth = np.minimum(depth, stretch * feeding_depth(factors, self.law, weights))
        return Importance(depth, wanted, request.needed)

    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        space, law = self.space, self.law
        if self.factors.solver.is_iterative:
            # A stricter test, which saves a solve.
            is_far = (below_peak(space.comm, law.log10()) <= reached - self.request.margin) | (law.mantissa == 0)
        else:
            is_far = (self._from_cut / law).to_float() <= self.request.rtol / 10
        return np.asarray(is_far & ~space.exposed)

    def _terms(self, logs: Floats) -> Iterator[Floats]:
        """For each moment and each rare flux, how far each of its terms lies below the largest."""
        for name, found, orders in self.sums:
            values = values_under(self.space.system, name, self.space.states, self.law)
            distances = log10_distances(values, found.sign * found.size.to_float()[0], found.size.log10()[0])
            for sizes in (log10_sizes(values), 2 * distances)[:orders]:
                yield below_peak(self.space.comm, logs + sizes)
        for terms in log10_terms(self.space, self.law, self.is_rare):
            yield below_peak(self.space.comm, terms)


class LawProblem(Problem):
    def rough_depth(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Floats | None:
        """With many species, small counts and no second mode, a few Gauss-Seidel sweeps find the size of the tails."""
        if space.domain.free.size < 3 or findings.modes[:, space.domain.free].max(initial=0) > _SMALL_COUNT:
            return None
        from mesolve.linalg.iterative.smoothing import rough_eigenvector

        members, modes = ~(space.ended & self.absorbing), space.nearest(findings.modes)
        if space.chain.is_staged or modes.size > 1 or np.count_nonzero(space.classes.containing(members)) != 1:
            return None
        seed = space.chain.halo.marks(modes) & members
        start = Wide.indicator(space.size, seed if space.comm.any(seed) else space.at_start)
        start = start if solver.rough_law is None else solver.rough_law
        if (law := rough_eigenvector(space.chain, members, start)) is None:
            return None
        # The first domain holds every target, and a state where each reaction fires. Later ones need not.
        if solver.rough_law is None and _depends_on_deep_states(space, law, members, self.absorbing):
            return None
        solver.rough_law = law
        return below_peak(space.comm, law.log10()) if self.absorbing else _stationary_depth(space, law.log10())

    def swept(self, space: StateSpace, solver: LinearSolver, least_states: int) -> SweptLaw | None:
        """After a rough look. With fewer than `least_states`, elimination is quicker."""
        if solver.rough_law is None or (space.total < least_states and not solver.is_iterative):
            return None
        members, vital = ~(space.ended & self.absorbing), significant(space, solver.rough_law)
        return swept_law(space.chain, members, space.leaks, vital, solver)


def _depends_on_deep_states(space: StateSpace, law: Wide, members: Bools, absorbing: bool) -> bool:
    """Whether the MTE or a flux comes from states that a domain fitted to the law alone could leave out."""
    comm, chain, logs = space.comm, space.chain, law.log10()
    if absorbing:
        exit_flux = comm.total(law * (chain.exits + chain.rates_into(~members))).log10()[0]
        if exit_flux < comm.max(logs + chain.total_rates().log10()) - TAIL_DECADES:
            return True
    own, rare = below_peak(comm, logs), log10_terms(space, law, mean_rates(space, law)[1])
    return any(comm.min(own[below_peak(comm, terms) < 1]) > _SHALLOW for terms in rare)


def _stationary_depth(space: StateSpace, logs: Floats) -> Floats:
    """With one mode, a state matters by its probability and by how often it is visited."""
    return np.minimum(below_peak(space.comm, logs), below_peak(space.comm, logs + space.chain.total_rates().log10()))


def law_answer(
    request: Request,
    space: StateSpace,
    findings: Findings,
    law: Wide,
    factors: RegenerativeFactors,
    error: float,
    anchors: Bools | None = None,
) -> LawAnswer:
    """`anchors` are those of a stationary law's closed classes."""
    outputs, sums, is_rare = _outputs(request, space, findings, law, stationary=anchors is not None)
    if not space.is_complete:
        outputs[0].essential = significant(space, law, _BULK_DECADES)
    answer = LawAnswer(
        outputs, factors.members, error, law, request, space, law, factors, None, False, sums, is_rare, findings
    )
    if anchors is not None:
        numbers = space.chain.halo.numbers(anchors)
        answer.start_matters, is_one_mode = numbers.size > 1, factors.states.tolist() == numbers.tolist()
        answer.ends = [space.chain.halo.marks(n) for n in numbers[:_MOST_GOALS] if not is_one_mode]
        answer.amplification = 1.0 if is_one_mode and not answer.start_matters else math.inf
    return answer


def _outputs(
    request: Request, space: StateSpace, findings: Findings, law: Wide, *, stationary: bool
) -> tuple[list[Output], list[tuple[str, Moments, int]], Bools]:
    """Also each species' and report's moments, with how many exist; and the reactions that fire in unlikely states."""
    system, outputs, sums = request.system, [Output("probability", law, "state")], []
    for name in (*system.species, *system.structure.reports):
        values = values_under(system, name, space.states, law)
        missing = _missing_moments(space, findings, law, name, values, stationary=stationary)
        found = moments(space.comm, law, values if 1 not in missing else (np.zeros(space.size), NO_EXPONENTS))
        mean = Output("mean_count", found.size, label=name, signs=found.sign, scale=found.absolute)
        for order, output in enumerate((mean, Output("variance", found.variance, label=name)), 1):
            output.fixed, output.reason = missing.get(order, (0.0, ""))
            outputs.append(output)
        sums.append((name, found, min(missing, default=3) - 1))
    if system.conservation.free.size > 1:
        outputs += [_marginal(request, space, law, s) for s in range(len(system.species))]
    flux, is_rare = mean_rates(space, law)
    has_tail = stationary and findings.power_law and space.comm.any(law.mantissa[space.exposed])
    outputs.append(by_reaction("flux", flux, system, findings.power_law if has_tail else None))
    return outputs, sums, is_rare


def _missing_moments(
    space: StateSpace, findings: Findings, law: Wide, name: str, values: Signed, *, stationary: bool
) -> dict[int, tuple[float, str]]:
    """By order, the value and the reason of each moment that no sum over a cut gives."""
    system, comm = space.system, space.comm
    if name not in system.species and comm.any(undefined := ~np.isfinite(values[0])):
        where = system.state_text(space.state(comm.argmax(undefined)))
        return dict.fromkeys((1, 2), (math.nan, f"it has no finite value that mesolve can compute at {where}"))
    if space.is_complete or not (findings.out_of_reach or findings.power_law):
        return {}
    missing = {order: (math.nan, why) for (label, order), why in findings.out_of_reach.items() if label == name}
    if stationary and (tail := findings.power_law) and comm.any(law.mantissa[space.exposed]):
        far = far_states(system)
        ends = (
            report_values(system, name, far)
            if name not in system.species
            else (far[:, system.species.index(name)], NO_EXPONENTS)
        )
        with np.errstate(invalid="ignore"):
            power = float(np.diff(log10_sizes(ends))[0])
        for order in (order for order in (1, 2) if power > 0 and tail.diverges(order * power)):
            why = f"the law falls only like the count to the power {tail.index - tail.speed:.4g}"
            missing[order] = (math.copysign(math.inf, ends[0][1] if order == 1 else 1), why)
    return {2: missing[1]} | missing if 1 in missing else missing


def _marginal(request: Request, space: StateSpace, law: Wide, s: int) -> Output:
    counts, values = marginal(space.comm, law, space.states[:, s])
    logs = values.log10()
    wanted = (logs >= logs.max() - TAIL_DECADES) | (counts <= request.cover[s])
    # A count that the law never has is known to have probability 0, unless it lies beyond the tail.
    wanted |= (logs == -np.inf) & (counts < counts[wanted].max())
    return Output("marginal", values, "count", request.system.species[s], counts, wanted=wanted)


def cover_depth(request: Request, space: StateSpace, logs: Floats) -> Floats:
    """Each covered count is a slice with its own peak. If every free species is covered, the whole box counts."""
    depth, states, free = np.full(space.size, np.inf), space.states, space.domain.free
    for s in np.flatnonzero(request.cover >= 0):
        rows = np.flatnonzero((states[:, s] <= request.cover[s]) & (logs > -np.inf))
        peaks = np.full(int(space.comm.max(states[rows, s], 0.0)) + 1, -np.inf)
        np.maximum.at(peaks, states[rows, s], logs[rows])
        depth[rows] = np.minimum(depth[rows], space.comm.allreduce(peaks, np.maximum)[states[rows, s]] - logs[rows])
    if (request.cover[free] >= 0).all():
        depth[(states[:, free] <= request.cover[free]).all(axis=1) & (logs > -np.inf)] = 0.0
    return depth

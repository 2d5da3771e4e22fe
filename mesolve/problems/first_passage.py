"""Hit probabilities and passage times on one state space.

A runaway that crosses the cut is lost, which gives the least solution in the limit; any other population is
turned back. That makes a hit certain by construction, so it counts only if the mean time converges, or if the survey
has shown that the population always comes back.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.first_passage import Passage, first_passage
from mesolve.markov.importance import boundary_share, passage_depth
from mesolve.problems.answer import OPEN_CUT_SAFETY, Answer, Findings, Importance, Output, Problem, significant
from mesolve.space.request import TAIL_DECADES, Request
from mesolve.space.statespace import StateSpace

# Values are wanted for the starts that were asked for, and for the states that paths from there visit: however seldom
# while the space is smaller than this, and after that down to so many decades.
_CHEAP_STATES, _COSTLY_DECADES = 30_000, 2.0


@dataclass
class PassageAnswer(Answer):
    """`starts` weighs the states whose values were asked for."""

    request: Request
    space: StateSpace
    passage: Passage
    starts: Wide

    def importance(self) -> Importance:
        depth = passage_depth(self.passage, self.starts)
        decades = TAIL_DECADES if self.space.total < _CHEAP_STATES else _COSTLY_DECADES
        wanted = (depth <= decades) | (self.starts.mantissa > 0) | self.space.at_start
        return Importance(depth, wanted, decades + self.request.margin)

    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        return ~self.space.exposed & (self._share_from_cut <= self.request.rtol / 20)

    def with_open_cut(self) -> list[Output] | None:
        passage, change = self.passage, OPEN_CUT_SAFETY * self._share_from_cut
        squared = np.minimum((passage.mean * passage.mean / passage.variance).to_float(), 1e16)
        factors = (1 + change, 1 + change, 1 + change * (1 + squared))
        return [replace(o, values=o.values * Wide.of(factor)) for o, factor in zip(self.outputs, factors, strict=False)]

    @cached_property
    def _share_from_cut(self) -> Floats:
        passage, leaks = self.passage, self.space.leaks
        pairs = (("chance", passage.chance), ("timed", passage.timed))
        return np.maximum(*(boundary_share(passage.factors, leaks, values, name) for name, values in pairs))


class FirstPassageProblem(Problem):
    name, by_start = "first_passage", True
    unsettled = "The population strays too far, too often."

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        escapes, modes = space.leaks if findings.runaway else None, space.nearest(findings.modes)
        passage = first_passage(space.chain, space.classes, space.ended, escapes, modes, solver)
        starts, chance = asked_starts(self.request, space), passage.chance + Wide.indicator(space.size, space.ended)
        asked = (starts.mantissa > 0) | space.at_start
        is_proof = not (findings.runaway or findings.recurrent)
        mean = Output("mean_time", passage.mean, "state", essential=asked & is_proof)
        variance = Output("time_variance", passage.variance, "state", error=passage.variance_error)
        tail = findings.power_law
        for order, output in enumerate((mean, variance)):
            # A time is undefined where the target is never hit.
            output.fixed = np.where(chance.mantissa > 0, 0.0, math.nan)
            if tail and tail.diverges(order * max(2 - tail.speed, 0)):
                straying = space.classes.states_leading_to(space.exposed & passage.factors.members)
                output.fixed[straying & passage.factors.members] = math.inf
                output.reason = "growth and decline balance at large counts"
        is_certain = findings.recurrent and not passage.misses
        outputs = [Output("hit_probability", chance, "state", essential=asked, is_exact=is_certain), mean, variance]
        everywhere, starts = np.ones(space.size, np.bool_), starts * Wide.indicator(space.size, passage.factors.members)
        tails = chance if findings.runaway else None
        return PassageAnswer(
            outputs, everywhere, 3 * passage.factors.error, tails, self.request, space, passage, starts
        )


def asked_starts(request: Request, space: StateSpace) -> Wide:
    """The start and the covered states; and if the start is in the target, where it leads."""
    starts = Wide.indicator(space.size, space.at_start)
    if space.holds_start(space.ended):
        landings = space.comm.normalised(space.chain.inflow(starts, ~space.at_start))
        # Staged bursts reach every state of any cut, and no cut could hold all that they reach.
        starts = starts + (landings * Wide.of(significant(space, landings)) if space.staged else landings)
    if request.covered_starts is not None:
        starts[space.chain.halo.marks(space.numbers_of(request.covered_starts))] = Wide.of(1.0)
    return starts

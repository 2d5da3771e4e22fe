"""Domains for one free species: intervals from zero, the first of which the survey places."""

import numpy as np

from mesolve._kernels import Bools
from mesolve.markov.importance import below_peak
from mesolve.problems.answer import Answer, Findings
from mesolve.space.boundary import without_traps
from mesolve.space.enumeration import too_many_states
from mesolve.space.explorer import Explorer
from mesolve.space.request import TAIL_DECADES
from mesolve.space.statespace import StateSpace
from mesolve.truncation.refinement import Refinement, Review
from mesolve.truncation.survey.line import LineSurvey

# The survey's cut is nearly always enough. One that is not after so many more is in a heavy tail.
_FITTED_CUTS = 4


class IntervalRefinement(Refinement):
    def __init__(self, explorer: Explorer) -> None:
        super().__init__(explorer)
        self._survey = survey = LineSurvey(explorer)
        system, out_of_reach = self.request.system, dict[tuple[str, int], str]()
        if system.structure.reports and survey.closed is None and survey.top < survey.ceiling and not survey.runaway:
            from mesolve.truncation.survey.reports import survey_reports

            required, out_of_reach = survey_reports(self.request, survey.state(survey.mode)[np.newaxis])
            survey.require(float(required[:, survey.free].max(initial=0)))
        has_mode = survey.mode > 0 and not (self.request.by_start or survey.is_heavy)
        modes = survey.state(survey.mode)[np.newaxis][: int(has_mode)]
        recurrent = survey.power_law is not None and not survey.runaway
        self.findings = Findings(modes, survey.runaway, recurrent, survey.power_law, out_of_reach)
        self.is_heavy, self._top, self._round = survey.is_heavy, survey.top, 0

    def first_space(self) -> StateSpace:
        survey = self._survey
        if survey.closed is not None:
            return self.explorer.distributed(survey.closed)
        if self._top > self.request.max_states * survey.jump:
            population = max(survey.mode, self.request.system.start.max())
            raise too_many_states(self.request.max_states, f", to reach a count of {self._top:.3g}", population)
        self._top = survey.ceiling if survey.ceiling <= 3 * self._top else self._top
        return self.next_space()

    def next_space(self) -> StateSpace:
        space = self.explorer.explore(self._survey.domain(self._top, self._round))
        return space if self.findings.runaway else without_traps(space, self.findings.modes)

    def review(self, space: StateSpace, answer: Answer) -> Review:
        counts, held, reached = space.chain.points[:, 0], float(self._survey.held), 0.0
        if answer.tails is not None:
            depth = below_peak(space.comm, answer.tails.log10())
            held, reached = space.comm.max(counts[depth <= TAIL_DECADES], held), space.comm.min(depth[space.exposed])
        return Review(counts <= held, reached, self.request.needed, self._round > 0)

    def plan(self, space: StateSpace, review: Review) -> None:
        survey, top = self._survey, int(space.domain.high[self._survey.free])
        self._round += 1
        is_held = space.comm.max(space.chain.points[review.wanted]) < top - survey.jump
        growth = min(0.1 * 2**self._round, 1.0) if is_held else 1.0
        self._top = survey.beyond(top, growth)
        # Bursts may need more cuts only to be followed deep enough.
        has_bursts = any(draw.law != "survivors" for draw in space.system.draws)
        self.is_heavy = self._round >= _FITTED_CUTS * (1 + has_bursts)

    def trusted(self, answer: Answer, review: Review) -> Bools:
        return answer.solved

    def shows_recurrence(self) -> bool:
        return self.findings.recurrent

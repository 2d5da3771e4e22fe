"""Carry the law from time 0 to the last time, and keep account of the error."""

import math

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats, Ints
from mesolve._progress import Progress
from mesolve.linalg.propagation.generator import ROUNDING, Step, StepRequest
from mesolve.model.resets import reset_times
from mesolve.solvers.evolution.cost import CostForecast
from mesolve.solvers.evolution.rates import ConstantRates
from mesolve.solvers.evolution.recorder import Recorder, reported_values
from mesolve.solvers.evolution.reports import ReportErrors
from mesolve.solvers.evolution.switches import switch

_MOST_FAILURES, _MOST_MARKS = 300, 1000


class TimeLoop:
    """The time is `_now + _excess`, so that steps far shorter than its last digit still count."""

    def __init__(self, rates: ConstantRates, recorder: Recorder, limit: float) -> None:
        self.rates, self.recorder, self._projection = rates, recorder, rates.projection
        builder, self._atol, self._end = rates.projection.builder, rates.projection.atol, rates.projection.horizon
        self._system, self._forecast = builder.system, CostForecast(rates.projection, limit)
        self.report_errors = ReportErrors(rates.projection)
        self._now = self._excess = self._error = self._last_span = 0.0
        self._stiff_steps = self._failures = 0
        structure = self._system.structure
        self._timed_reports = any(structure.mentions_time(structure.expressions[k]) for k in structure.reports.values())

    def run(self, states: Ints, masses: Floats, bar: Progress, begin: float = 0.0) -> None:
        """A law given for a time after 0 is the one after any reset at that time."""
        projection, switches = self._projection, reset_times(self._system).tolist()
        self._now, switches = begin, [t for t in switches if t <= self._end and (t > begin or not begin)]
        projection.lay(states, masses, begin, self.rates.probe(begin))
        for stop in sorted({begin, *switches, self._end}):
            projection.leak_estimate.span = (self._now, stop)
            while self._now < stop:
                self._step(self.rates.prepare(self._now, stop))
                bar.say(f"t = {self._now:.4g} of {self._end:g}, {projection.window.size:,} states{self._forecast.text}")
                if self._now < stop:
                    self._report(self._now, projection.law, self._error)
            if stop in switches:
                self._reset(stop)
            self._report(stop, projection.law, self._error)
        projection.leave()

    def _reset(self, time: float) -> None:
        projection = self._projection
        projection.leave()
        held = projection.law[:-1] > 0
        states, masses = projection.window.states[held], projection.law[:-1][held]
        projection.lay(
            *switch(self._system, states, masses, time, projection.builder.absorbing), time, self.rates.probe(time)
        )
        self.rates.restart()

    def _step(self, stop: float) -> None:
        projection, rates = self._projection, self.rates
        times = self.recorder.times[self.recorder.count :]
        times = np.append(times[: np.searchsorted(times, stop)][:_MOST_MARKS], stop)[:_MOST_MARKS]
        marks, weights = (times - self._now) - self._excess, projection.weigh()
        step = rates.step(self._now, self._excess, StepRequest(marks, projection.leak, self._allowance(), weights))
        self._failures = 0 if step.spans.size else self._failures + 1
        if step.spans.size:
            self._accept(step, marks, times)
        if self._failures > _MOST_FAILURES or not self._error + projection.dropped < self._atol:
            raise SolveError(
                f"the error cannot be kept below atol={self._atol:g} beyond t={self._now:g}: rounding adds up over so "
                "many steps. Use a larger atol, or ask for earlier times."
            )
        if step.exposure is not None:
            stalled = not step.spans.size
            projection.make_room(rates.generator.rates, step.exposure, self._now, stiff=rates.stiff, stalled=stalled)
        if self._now < stop and (step.exposure is not None or projection.is_oversized()):
            projection.move(self._now, rates.probe(self._now))
        self._forecast.review(rates.seconds, self._now)

    def _allowance(self) -> float:
        """The error that a stiff step may make: a share of what is left, by count of steps or by time."""
        by_time = 0.3 * min(self._last_span / (self._end - self._now), 0.1)
        left = self._atol - self._error - self._projection.dropped
        return max(left * max(0.9 / (100 + self._stiff_steps), by_time), 100 * ROUNDING)

    def _accept(self, step: Step, marks: Floats, times: Floats) -> None:
        errors, span = self._error + step.errors + step.laws[:, -1], float(step.spans[-1])
        rows = np.searchsorted(step.spans, marks[marks <= span])
        # The step's own end is reported later, since a reset may come first.
        for time, row in zip(times.tolist(), rows.tolist(), strict=False):
            if time < times[-1]:
                self._report(time, step.laws[row], errors[row])
        self._projection.advance(step.laws[-1], self.rates.generator.fastest * span)
        self._error, self._last_span = float(errors[-1]), span
        self._stiff_steps += self.rates.stiff
        if rows.size and marks[rows.size - 1] == span:
            self._now, self._excess = float(times[rows.size - 1]), 0.0
        else:
            # Rounding must not carry the clock up to a mark that has not been reached.
            later = min(self._now + (span + self._excess), math.nextafter(times[rows.size], 0.0))
            self._now, self._excess = later, math.fsum((self._now, span, self._excess, -later))

    def _report(self, time: float, law: Floats, error: float) -> None:
        recorder, projection, window = self.recorder, self._projection, self._projection.window
        if (row := recorder.count) < recorder.times.size and recorder.times[row] == time:
            if recorder.passage:
                recorder.survival[row] = min(law[:-1][~window.ended].sum(), 1.0)
                recorder.density[row] = window.arriving_flux(law, self.rates.rates_at(time))
            values = reported_values(self._system, window.states, time) if self._timed_reports else projection.values
            recorder.add(window.states, values, law, error + projection.dropped)
            if self._system.structure.reports:
                self.report_errors.observe(row, time, values, law, recorder.moments[row])

"""Carry the law from time 0 to the last time, and keep account of the error."""

import math

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats, Ints
from mesolve._progress import Progress
from mesolve.linalg.propagation.flow import ROUNDING, Demand, Stride
from mesolve.model.resets import reset_times
from mesolve.solvers.evolution.course import Course
from mesolve.solvers.evolution.record import Record, reported_values
from mesolve.solvers.evolution.switches import switch

_MOST_FAILURES, _MOST_MARKS = 300, 1000


class March:
    """The time is `_now + _excess`, so that strides far shorter than its last digit still count."""

    def __init__(self, course: Course, record: Record, atol: float, bar: Progress) -> None:
        self._course, self._ground, self._record, self._atol, self._bar = course, course.ground, record, atol, bar
        self._system, self._end = record.system, float(record.times[-1])
        self._now = self._excess = self._error = self._last_span = 0.0
        self._stiff_strides = self._failures = 0
        structure = self._system.structure
        self._timed_reports = any(structure.mentions_time(structure.expressions[k]) for k in structure.reports.values())

    def run(self, states: Ints, masses: Floats) -> None:
        ground, switches = self._ground, {time for time in reset_times(self._system).tolist() if time <= self._end}
        ground.lay(states, masses, 0.0, self._course.probe(0.0))
        for stop in sorted({0.0, *switches, self._end}):
            ground.scouts.sight = (self._now, stop)
            while self._now < stop:
                self._stride(self._course.prepare(self._now, stop))
                if self._now < stop:
                    self._report(self._now, ground.law, self._error)
            if stop in switches:
                self._reset(stop)
            self._report(stop, ground.law, self._error)
        ground.leave()

    def _reset(self, time: float) -> None:
        ground = self._ground
        ground.leave()
        held = ground.law[:-1] > 0
        after = switch(self._system, ground.window.states[held], ground.law[:-1][held], time, ground.frame.absorbing)
        ground.lay(*after, time, self._course.probe(time))
        self._course.restart()

    def _stride(self, stop: float) -> None:
        ground, course = self._ground, self._course
        times = self._record.times[self._record.count :]
        times = np.append(times[: np.searchsorted(times, stop)][:_MOST_MARKS], stop)[:_MOST_MARKS]
        marks, weights = (times - self._now) - self._excess, ground.weigh()
        stride = course.stride(self._now, self._excess, Demand(marks, ground.leak, self._allowance(), weights))
        self._failures = 0 if stride.spans.size else self._failures + 1
        if stride.spans.size:
            self._accept(stride, marks, times)
        if self._failures > _MOST_FAILURES or not self._error + ground.dropped < self._atol:
            raise self._out_of_reach()
        if stride.exposure is not None:
            stalled = not stride.spans.size
            ground.make_room(course.flow.rates, stride.exposure, self._now, stiff=course.stiff, stalled=stalled)
        if self._now < stop and (stride.exposure is not None or ground.is_oversized()):
            ground.move(self._now, course.probe(self._now))
        self._bar.say(f"t = {self._now:.4g} of {self._end:.4g}, {ground.window.size:,} states")

    def _allowance(self) -> float:
        """The error that a stiff stride may make: a share of what is left, by count of strides or by time."""
        by_time = 0.3 * min(self._last_span / (self._end - self._now), 0.1)
        left = self._atol - self._error - self._ground.dropped
        return max(left * max(0.9 / (100 + self._stiff_strides), by_time), 100 * ROUNDING)

    def _accept(self, stride: Stride, marks: Floats, times: Floats) -> None:
        errors, span = self._error + stride.errors + stride.laws[:, -1], float(stride.spans[-1])
        rows = np.searchsorted(stride.spans, marks[marks <= span])
        # The stride's own end is reported later, since a reset may come first.
        for time, row in zip(times.tolist(), rows.tolist(), strict=False):
            if time < times[-1]:
                self._report(time, stride.laws[row], errors[row])
        self._ground.advance(stride.laws[-1], self._course.flow.fastest * span)
        self._error, self._last_span = float(errors[-1]), span
        self._stiff_strides += self._course.stiff
        if rows.size and marks[rows.size - 1] == span:
            self._now, self._excess = float(times[rows.size - 1]), 0.0
        else:
            # Rounding must not carry the clock up to a mark that has not been reached.
            later = min(self._now + (span + self._excess), math.nextafter(times[rows.size], 0.0))
            self._now, self._excess = later, math.fsum((self._now, span, self._excess, -later))

    def _report(self, time: float, law: Floats, error: float) -> None:
        record, window = self._record, self._ground.window
        if record.count < record.times.size and record.times[record.count] == time:
            if record.passage:
                jumps = window.arrivals
                fluxes = law[window.flow.sources[jumps]] * self._course.rates_at(time)[jumps]
                record.survival[record.count] = min(law[:-1][~window.ended].sum(), 1.0)
                record.density[record.count] = fluxes.sum()
            values = reported_values(self._system, window.states, time) if self._timed_reports else self._ground.values
            record.add(window.states, values, law, error + self._ground.dropped)

    def _out_of_reach(self) -> SolveError:
        return SolveError(
            f"the error cannot be kept below atol={self._atol:g} beyond t={self._now:g}: rounding adds up over so "
            "many steps. Use a larger atol, or ask for earlier times."
        )

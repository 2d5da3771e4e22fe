"""Carry the law from time 0 to the last time, moving its window and keeping account of the error."""

import math

import numpy as np

from mesolve._errors import SchemeError, SolveError
from mesolve._kernels import Floats, Ints
from mesolve._progress import Progress
from mesolve.linalg.propagation.flow import Demand, Stride
from mesolve.linalg.propagation.steady import SteadyStepper
from mesolve.model.resets import just_after, reset_times
from mesolve.solvers.evolution.record import Record, faint_level, moments, reported_values
from mesolve.solvers.evolution.switches import switch
from mesolve.space.window import Frame


class March:
    def __init__(self, frame: Frame, record: Record, atol: float, bar: Progress) -> None:
        self.frame, self.record, self.system, self.atol, self._bar = frame, record, frame.system, atol, bar
        self.error, self._time, self._excess, self._strides = 0.0, 0.0, 0.0, 0
        self._leak = atol * 1e-5
        self._steady = SteadyStepper()
        self._fastest = 1e3
        self.most_states = 0

    def run(self, states: Ints, masses: Floats) -> None:
        end = float(self.record.times[-1])
        switches = [time for time in reset_times(self.system).tolist() if time <= end]
        if 0.0 in switches:
            states, masses = switch(self.system, states, masses, 0.0, self.frame.absorbing)
        self._lay(states, masses)
        for stop in sorted({0.0, *switches, end}):
            while self._time < stop or self._excess < 0:
                self._stride(stop)
            if stop > 0 and stop in switches:
                held = self.law[:-1] > 0
                self._lay(
                    *switch(self.system, self.window.states[held], self.law[:-1][held], stop, self.frame.absorbing)
                )
                self._steady.restart()
            self._report(stop, self.law, self.error)

    def _lay(self, states: Ints, masses: Floats) -> None:
        frame = self.frame
        if (states > frame.walls).any():
            raise SchemeError("beyond bounds")
        points = states[:, frame.free]
        limits = frame.limits_around(points[masses > faint_level(masses, self._leak)])
        kept = frame.inside(points, limits) & (masses > 0)
        self.error += float(masses[~kept].sum())
        horizon = float(self.record.times[-1])
        depth = 2 - math.log10(self._leak) + math.log10(1 + min(self._fastest * horizon, 1e308))
        self.window, self.law = frame.lay(states[kept], masses[kept], limits, just_after(self._time), depth)
        self._values = reported_values(self.system, self.window.states, self._time)
        self._fastest, self._served = self.window.flow.fastest, 0.0
        self.most_states = max(self.most_states, self.window.size)

    def _stride(self, stop: float) -> None:
        times = self.record.times[self.record.count :]
        times = np.append(times[times < stop], stop)
        marks = (times - self._time) - self._excess
        mean, variance = moments(self._values, self.law)
        with np.errstate(all="ignore"):
            scores = np.nan_to_num((self._values - mean[:, None]) ** 2 / np.maximum(variance, 1)[:, None], posinf=0.0)
        scores = scores.max(axis=0)
        self._leak = self.atol / min(max(1e5, float(scores.max())), 1e200)
        weights = np.append(1 + scores / 1e4, 1.0)
        demand = Demand(marks, self._leak, (0.9 * self.atol - self.error) / (100 + self._strides), weights)
        stride = self._steady.stride(self.window.flow, self.law, demand, self._time)
        if stride.spans.size:
            self._accept(stride, marks, times)
        if stride.exposure is not None:
            rates = self.window.flow.rates[self.window.leaks]
            culprits = self.frame.culprits(self.window, rates, stride.exposure, self._leak)
            if self._served < 200 or (self._steady.stiff and not stride.spans.size):
                self.frame.widen(culprits)
            elif not self._steady.stiff:
                self.frame.narrow(~culprits)
            self._lay(self.window.states, self.law[:-1])

    def _accept(self, stride: Stride, marks: Floats, times: Floats) -> None:
        errors = self.error + stride.errors + stride.laws[:, -1]
        span = float(stride.spans[-1])
        passed = int(np.searchsorted(marks, span, "right"))
        for time, row in zip(times[: min(passed, times.size - 1)], np.searchsorted(stride.spans, marks), strict=False):
            self._report(time, stride.laws[row], errors[row])
        if passed and marks[passed - 1] == span:
            self._time, self._excess = float(times[passed - 1]), 0.0
        else:
            span += self._excess
            later = self._time + span
            self._time, self._excess = later, math.fsum((self._time, span, -later))
        self.law, self.error = np.append(stride.laws[-1, :-1], 0.0), float(errors[-1])
        self._served += self._fastest * span
        self._strides += self._steady.stiff
        if not self.error < 0.9 * self.atol:
            raise SolveError("error too large")

    def _report(self, time: float, law: Floats, error: float) -> None:
        record, window = self.record, self.window
        while record.count < record.times.size and record.times[record.count] == time:
            if record.passage:
                jumps = window.arrivals
                record.survival[record.count] = min(law[:-1] @ ~window.ended, 1.0)
                record.density[record.count] = law[window.flow.sources[jumps]] @ window.flow.rates[jumps]
            record.add(window.states, self._values, law, error)

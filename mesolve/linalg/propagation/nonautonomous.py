"""Steps under rates that vary in time: the Taylor series while it is the cheaper, collocation when they are stiff."""

import math

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.propagation.autonomous import product_seconds
from mesolve.linalg.propagation.collocation import STAGES, collocate
from mesolve.linalg.propagation.driven import DrivenMatrix, Polynomials
from mesolve.linalg.propagation.generator import FLUSH, Step, StepRequest, log10, no_step
from mesolve.linalg.propagation.resolvent import resolvent_seconds
from mesolve.linalg.propagation.taylor import MOST_JUMPS, sum_series

_SOLVES_PER_STEP, _PRODUCTS_PER_JUMP = 400, 6


class NonautonomousStepper:
    """`_span` is collocation's next step, which grows with the law's age; `_jumps` is that of the Taylor series."""

    def __init__(self) -> None:
        self.used: set[str] = set()
        self.stiff, self.seconds = False, 0.0
        self._jumps, self._span, self._ageing = MOST_JUMPS, 0.0, 0.25
        self._generator: DrivenMatrix | None = None
        self._collocation_cost: float | None = None

    def restart(self) -> None:
        """The law or the rates have jumped, so the law is no longer smooth."""
        self._span, self._ageing = 0.0, 0.25

    def step(
        self, generator: DrivenMatrix, factors: Polynomials, position: float, law: Floats, request: StepRequest
    ) -> Step:
        """Go from the time `position` of the factors towards the first mark."""
        if generator is not self._generator:
            self._generator, self._collocation_cost = generator, None
        mark = float(request.marks[0])
        fastest = generator.fastest(factors.part(position, mark).ceilings())
        self.stiff = self._collocation_pays(generator, fastest * min(self._span, mark))
        self.used.add("collocation" if self.stiff else "taylor")
        if self.stiff:
            span = _share(mark, self._span)
            after, error = collocate(generator, factors.part(position, span), law, request)
            self.seconds += self._collocation_cost or 0.0
            accurate = self._judge_collocation(span, error / request.error)
        else:
            # The first term, exp(-jumps) times the law, must leave room below it for what may not be lost.
            jumps = min(self._jumps, math.log(request.leak / FLUSH) - 10)
            span = _share(mark, jumps / fastest if fastest else mark)
            self.seconds += _series_seconds(generator, 10 + fastest * span)
            after, error = sum_series(generator, factors.part(position, span), law, request.leak / 100)
            accurate = error < math.inf
            if accurate and after[-1] <= request.leak:
                self._jumps, self._span = min(1.5 * self._jumps, MOST_JUMPS), self._span + self._ageing * span
            else:
                self._jumps = max(fastest * span / 2, 8.0 if accurate else 0.0)
        if not accurate:
            return no_step()
        if after[-1] > request.leak:
            return no_step(log10((law + after)[:-1] * span))
        return Step(np.array([span]), after[np.newaxis], np.array([error]))

    def _collocation_pays(self, generator: DrivenMatrix, jumps: float) -> bool:
        if jumps < 1000:
            return False
        if self._collocation_cost is None:
            factorising, solving = resolvent_seconds(generator.base, held=STAGES[-1])
            self._collocation_cost = sum(STAGES) * 2 * factorising + _SOLVES_PER_STEP * solving
        series_cost = _series_seconds(generator, jumps)
        # Rounding adds up with the number of jumps, so a very long series is avoided even where it is quicker.
        return series_cost > self._collocation_cost or (jumps > 1e5 and self._collocation_cost < math.inf)

    def _judge_collocation(self, span: float, excess: float) -> bool:
        """Choose the next span from this one's error, given as a multiple of what was allowed."""
        factor = (0.3 / excess) ** (1 / (STAGES[0] + 3)) if excess < math.inf else 0.0
        if not excess <= 1:
            self._span, self._ageing = span * max(min(factor, 0.7), 0.1), max(self._ageing / 2, 0.01)
            return False
        # An error at the level of rounding says nothing of how much longer a step could be.
        self._span = max(span * (max(factor, 1.5) if excess < 0.1 else factor), self._span if excess < 0.3 else 0.0)
        return True


def _series_seconds(generator: DrivenMatrix, jumps: float) -> float:
    return jumps * (_PRODUCTS_PER_JUMP * product_seconds(generator.base) + 1e-6)


def _share(whole: float, most: float) -> float:
    """The longest step up to about `most` that leaves no sliver of `whole`."""
    return whole / max(math.ceil(whole / most), 1) if whole < 1000 * most else most

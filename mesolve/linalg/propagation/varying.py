"""Strides under rates that vary in time: the Taylor series while it is the cheaper, collocation when they are stiff."""

import math

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.propagation.collocation import STAGES, collocate
from mesolve.linalg.propagation.driven import DrivenFlow, Polynomials
from mesolve.linalg.propagation.flow import Demand, Stride, log10, no_stride
from mesolve.linalg.propagation.resolvent import resolvent_seconds
from mesolve.linalg.propagation.steady import product_seconds
from mesolve.linalg.propagation.taylor import MOST_JUMPS, sum_series

_SOLVES_PER_STRIDE, _PRODUCTS_PER_JUMP = 400, 6


class VaryingStepper:
    """`_span` is collocation's next stride, which grows with the law's age; `_jumps` is that of the Taylor series."""

    def __init__(self) -> None:
        self.used: set[str] = set()
        self.stiff = False
        self._jumps, self._span, self._ageing = MOST_JUMPS, 0.0, 0.25
        self._flow: DrivenFlow | None = None
        self._collocation_cost: float | None = None

    def restart(self) -> None:
        """The law or the rates have jumped, so the law is no longer smooth."""
        self._span, self._ageing = 0.0, 0.25

    def stride(self, flow: DrivenFlow, factors: Polynomials, position: float, law: Floats, demand: Demand) -> Stride:
        """Go from the time `position` of the factors towards the first mark."""
        if flow is not self._flow:
            self._flow, self._collocation_cost = flow, None
        mark = float(demand.marks[0])
        fastest = flow.fastest(factors.part(position, mark).ceilings())
        self.stiff = self._collocation_pays(flow, fastest * min(self._span, mark))
        self.used.add("collocation" if self.stiff else "taylor")
        if self.stiff:
            span = _share(mark, self._span)
            after, error = collocate(flow, factors.part(position, span), law, demand)
            accurate = self._judge_collocation(span, error / demand.error)
        else:
            span = _share(mark, self._jumps / fastest if fastest else mark)
            after, error = sum_series(flow, factors.part(position, span), law, demand.leak / 100)
            accurate = error < math.inf
            if accurate and after[-1] <= demand.leak:
                self._jumps, self._span = min(1.5 * self._jumps, MOST_JUMPS), self._span + self._ageing * span
            else:
                self._jumps = max(fastest * span / 2, 8.0 if accurate else 0.0)
        if not accurate:
            return no_stride()
        if after[-1] > demand.leak:
            return no_stride(log10((law + after)[:-1] * span))
        return Stride(np.array([span]), after[np.newaxis], np.array([error]))

    def _collocation_pays(self, flow: DrivenFlow, jumps: float) -> bool:
        if jumps < 1000:
            return False
        if self._collocation_cost is None:
            factorising, solving = resolvent_seconds(flow.base, held=STAGES[-1])
            self._collocation_cost = sum(STAGES) * 2 * factorising + _SOLVES_PER_STRIDE * solving
        series_cost = jumps * (_PRODUCTS_PER_JUMP * product_seconds(flow.base) + 1e-6)
        # Rounding adds up with the number of jumps, so a very long series is avoided even where it is quicker.
        return series_cost > self._collocation_cost or (jumps > 1e5 and self._collocation_cost < math.inf)

    def _judge_collocation(self, span: float, excess: float) -> bool:
        """Choose the next span from this one's error, given as a multiple of what was allowed."""
        factor = (0.3 / excess) ** (1 / (STAGES[0] + 3)) if excess < math.inf else 0.0
        if not excess <= 1:
            self._span, self._ageing = span * max(min(factor, 0.7), 0.1), max(self._ageing / 2, 0.01)
            return False
        # An error at the level of rounding says nothing of how much longer a stride could be.
        self._span = max(span * (max(factor, 1.5) if excess < 0.1 else factor), self._span if excess < 0.3 else 0.0)
        return True


def _share(whole: float, most: float) -> float:
    """The longest stride up to about `most` that leaves no sliver of `whole`."""
    return whole / max(math.ceil(whole / most), 1) if whole < 1000 * most else most

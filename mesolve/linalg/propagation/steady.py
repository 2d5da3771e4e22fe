"""Strides under constant rates: uniformisation while it is the cheaper, the Laguerre series once the law is smooth."""

import math

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Floats
from mesolve.linalg.propagation.flow import Demand, Flow, Stride
from mesolve.linalg.propagation.laguerre import REACH, Convergence, expand
from mesolve.linalg.propagation.resolvent import Resolvent, resolvent_seconds
from mesolve.linalg.propagation.uniformisation import uniformise

_SOLVES_PER_STRIDE = 40
# Limits on one stride of uniformisation. They keep it short enough to interrupt, and its laws in memory.
_MOST_STEPS, _MOST_PRODUCTS, _MOST_ENTRIES, _MOST_MARKS = 4000.0, 1e9, 2e7, 64
_LEAST_BOLDNESS, _HOPELESS_STEPS = 4.0, 1e9


def product_seconds(flow: Flow) -> float:
    """The rough cost of one product with the rates."""
    return 4e-10 * flow.work + 3e-8


class SteadyStepper:
    """Remembers what worked, across strides and across changes of the window.

    `_step` is the resolvent's next h. Uniformisation lets it grow with the law's age, which is what smooths a law.
    """

    def __init__(self) -> None:
        self.used: set[str] = set()
        self.stiff = self._stalled = False
        self._steps = 1000.0
        self._flow: Flow | None = None
        self._resolvent: Resolvent | None = None
        self._resolvent_cost: float | None = None
        self.restart()

    def restart(self) -> None:
        """The law or the rates have jumped, so the law is no longer smooth."""
        self._step, self._proven, self._ageing, self._boldness = 0.0, 0.0, 1 / 12, _LEAST_BOLDNESS

    def stride(self, flow: Flow, law: Floats, demand: Demand, now: float) -> Stride:
        if flow is not self._flow:
            self._flow, self._resolvent, self._resolvent_cost = flow, None, None
        if not np.logical_and(law, flow.outflow).any():
            marks = demand.marks[:_MOST_MARKS]
            return Stride(marks, np.broadcast_to(law, (marks.size, law.size)), np.zeros(marks.size))
        # A step far beyond the next mark would bury that mark's small probabilities in rounding.
        step = min(self._step, now + float(demand.marks[0]))
        self.stiff = self._resolvent_pays(flow, step, float(demand.marks[-1]))
        self.used.add("resolvent" if self.stiff else "uniformisation")
        return self._by_resolvent(flow, law, demand, step) if self.stiff else self._by_steps(flow, law, demand)

    def _resolvent_pays(self, flow: Flow, step: float, last: float) -> bool:
        steps = flow.fastest * min(REACH / 2 * step, last)
        # Too little work to be worth even an estimate of the alternative.
        if steps < 100 or (steps < 1000 and flow.work < 30 * flow.size):
            return False
        if self._resolvent_cost is None:
            factorising, solving = resolvent_seconds(flow, held=1)
            self._resolvent_cost = factorising + _SOLVES_PER_STRIDE * solving
        if self._resolvent_cost == math.inf and flow.fastest * last > _HOPELESS_STEPS:
            raise TooLargeError(
                f"these times need {flow.fastest * last:.0e} steps, or the factors of {flow.size:,} states, "
                "which do not fit in memory. Ask for earlier times, or use a smaller population."
            )
        return steps * product_seconds(flow) > self._resolvent_cost

    def _by_steps(self, flow: Flow, law: Floats, demand: Demand) -> Stride:
        longest = min(self._steps, max(16.0, _MOST_PRODUCTS / flow.work)) / flow.fastest
        marks = demand.marks[: max(1, min(_MOST_MARKS, int(_MOST_ENTRIES / law.size)))]
        spans = marks if marks[-1] <= longest else np.append(marks[marks < longest], longest)
        if spans.size < 4:
            spans = np.union1d(spans, spans[-1] * np.array([0.25, 0.5, 0.75]))
            spans = spans[spans > 0]
        stride = uniformise(flow, law, spans, demand)
        reached = float(stride.spans[-1]) if stride.spans.size else 0.0
        if stride.exposure is None:
            self._steps = min(2 * self._steps, _MOST_STEPS)
        else:
            self._steps = min(max(16.0, 2 * flow.fastest * (reached or float(spans[0]))), _MOST_STEPS)
        self._step += self._ageing * reached
        return stride

    def _by_resolvent(self, flow: Flow, law: Floats, demand: Demand, step: float) -> Stride:
        resolvent, enough = self._resolvent, float(demand.marks[-1]) / (0.8 * REACH)
        if resolvent is None or not min(step, enough) / 1.5 <= resolvent.step <= step:
            self._resolvent = resolvent = None  # frees the old factors first
            self._resolvent = resolvent = Resolvent(flow, min(step, enough))
        marks = demand.marks[: max(1, int(_MOST_ENTRIES / law.size))]
        stride, convergence = expand(resolvent, law, demand._replace(marks=marks))
        if stride.spans.size:
            self._succeeded(resolvent.step, convergence, float(marks[-1]))
        elif stride.exposure is None:
            self._failed(resolvent.step)
        elif self._stalled:
            # A resolvent sees far beyond its own step. Where the counts grow, no window would hold all that it sees.
            self._step = resolvent.step / 1.5
        self._stalled = not stride.spans.size
        return stride

    def _succeeded(self, step: float, convergence: Convergence, wanted: float) -> None:
        self._proven = step
        if convergence.reach < min(REACH / 3, wanted / step):
            self._step, self._boldness = step / 2, _LEAST_BOLDNESS
        elif convergence.reach < min(REACH, wanted / step) or convergence.terms > 20:
            self._step = step
        elif convergence.terms > 8:
            self._step = 2 * step
        else:
            # On a plateau between time scales, leap towards the step at which something moves.
            room = 0.3 / convergence.motion if convergence.motion > 1e-14 else math.inf
            self._step = min(step * max(3.0, min(self._boldness, room)), 1e308)
            self._boldness = min(self._boldness**2, 1e64)

    def _failed(self, step: float) -> None:
        self._boldness = _LEAST_BOLDNESS
        if 0 < 16 * self._proven < step:
            self._step = math.sqrt(self._proven) * math.sqrt(step)
        else:
            self._step, self._ageing = step / 3, max(self._ageing / 1.5, 1 / 200)

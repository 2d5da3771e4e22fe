"""Steps under constant rates: uniformisation while it is the cheaper, the Laguerre series once the law is smooth."""

import math

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Floats
from mesolve.linalg.propagation.generator import RateMatrix, Step, StepRequest
from mesolve.linalg.propagation.laguerre import REACH, Convergence, expand
from mesolve.linalg.propagation.resolvent import Resolvent, resolvent_seconds
from mesolve.linalg.propagation.uniformisation import uniformise

_SOLVES_PER_STEP = 40
# Limits on one step of uniformisation. They keep it short enough to interrupt, and its laws in memory.
_MOST_JUMPS, _MOST_PRODUCTS, _MOST_ENTRIES, _MOST_MARKS = 4000.0, 1e9, 2e7, 64
_LEAST_GROWTH, _HOPELESS_JUMPS = 4.0, 1e9


def product_seconds(generator: RateMatrix) -> float:
    """The rough cost of one product with the rates."""
    return 4e-10 * generator.work + 3e-8


class AutonomousStepper:
    """Remembers what worked, across steps and across changes of the window.

    `_scale` is the resolvent's next h. Uniformisation lets it grow with the law's age, which is what smooths a law.
    """

    def __init__(self) -> None:
        self.used: set[str] = set()
        self.stiff = self._stalled = False
        self._products, self.seconds = 1000.0, 0.0
        self._generator: RateMatrix | None = None
        self._resolvent: Resolvent | None = None
        self._resolvent_cost: float | None = None
        self.restart()

    def restart(self) -> None:
        """The law or the rates have jumped, so the law is no longer smooth."""
        self._scale, self._proven, self._ageing, self._growth = 0.0, 0.0, 1 / 12, _LEAST_GROWTH

    def step(self, generator: RateMatrix, law: Floats, request: StepRequest, now: float) -> Step:
        if generator is not self._generator:
            self._generator, self._resolvent, self._resolvent_cost = generator, None, None
        if not np.logical_and(law, generator.outflow).any():
            marks = request.marks[:_MOST_MARKS]
            return Step(marks, np.broadcast_to(law, (marks.size, law.size)), np.zeros(marks.size))
        # A scale far beyond the next mark would bury that mark's small probabilities in rounding.
        scale = min(self._scale, now + float(request.marks[0]))
        self.stiff = self._resolvent_pays(generator, scale, float(request.marks[-1]))
        self.used.add("resolvent" if self.stiff else "uniformisation")
        return (
            self._by_resolvent(generator, law, request, scale)
            if self.stiff
            else self._by_uniformisation(generator, law, request)
        )

    def _resolvent_pays(self, generator: RateMatrix, scale: float, last: float) -> bool:
        products = generator.fastest * min(REACH / 2 * scale, last)
        # Too little work to be worth even an estimate of the alternative.
        if products < 100 or (products < 1000 and generator.work < 30 * generator.size):
            return False
        if self._resolvent_cost is None:
            factorising, solving = resolvent_seconds(generator, held=1)
            self._resolvent_cost = factorising + _SOLVES_PER_STEP * solving
        if self._resolvent_cost == math.inf and generator.fastest * last > _HOPELESS_JUMPS:
            raise TooLargeError(
                f"these times need {generator.fastest * last:.0e} steps, or the factors of {generator.size:,} states, "
                "which do not fit in memory. Ask for earlier times, or sample runs with simulate."
            )
        return products * product_seconds(generator) > self._resolvent_cost

    def _by_uniformisation(self, generator: RateMatrix, law: Floats, request: StepRequest) -> Step:
        longest = min(self._products, max(16.0, _MOST_PRODUCTS / generator.work)) / generator.fastest
        marks = request.marks[: max(1, min(_MOST_MARKS, int(_MOST_ENTRIES / law.size)))]
        spans = marks if marks[-1] <= longest else np.append(marks[marks < longest], longest)
        if spans.size < 4:
            spans = np.union1d(spans, spans[-1] * np.array([0.25, 0.5, 0.75]))
            spans = spans[spans > 0]
        step = uniformise(generator, law, spans, request.leak, request.leak / 100)
        reached = float(step.spans[-1]) if step.spans.size else 0.0
        if step.exposure is None:
            self._products = min(2 * self._products, _MOST_JUMPS)
        else:
            self._products = min(max(16.0, 2 * generator.fastest * (reached or float(spans[0]))), _MOST_JUMPS)
        self._scale += self._ageing * reached
        self.seconds += (50 + generator.fastest * reached) * product_seconds(generator)
        return step

    def _by_resolvent(self, generator: RateMatrix, law: Floats, request: StepRequest, scale: float) -> Step:
        resolvent, enough = self._resolvent, float(request.marks[-1]) / (0.8 * REACH)
        if resolvent is None or not min(scale, enough) / 1.5 <= resolvent.scale <= scale:
            self._resolvent = resolvent = None  # frees the old factors first
            self._resolvent = resolvent = Resolvent(generator, min(scale, enough))
        marks = request.marks[: max(1, int(_MOST_ENTRIES / law.size))]
        self.seconds += self._resolvent_cost or 0.0
        step, convergence = expand(resolvent, law, request._replace(marks=marks))
        if step.spans.size:
            self._succeeded(resolvent.scale, convergence, float(marks[-1]))
        elif step.exposure is None:
            self._failed(resolvent.scale)
        elif self._stalled:
            # A resolvent sees far beyond its own scale. Where the counts grow, no window would hold all that it sees.
            self._scale = resolvent.scale / 1.5
        self._stalled = not step.spans.size
        return step

    def _succeeded(self, scale: float, convergence: Convergence, wanted: float) -> None:
        self._proven = scale
        if convergence.reach < min(REACH / 3, wanted / scale):
            self._scale, self._growth = scale / 2, _LEAST_GROWTH
        elif convergence.reach < min(REACH, wanted / scale) or convergence.terms > 20:
            self._scale = scale
        elif convergence.terms > 8:
            self._scale = 2 * scale
        else:
            # On a plateau between time scales, leap towards the scale at which something moves.
            room = 0.3 / convergence.motion if convergence.motion > 1e-14 else math.inf
            self._scale = min(scale * max(3.0, min(self._growth, room)), 1e308)
            self._growth = min(self._growth**2, 1e64)

    def _failed(self, scale: float) -> None:
        self._growth = _LEAST_GROWTH
        if 0 < 16 * self._proven < scale:
            self._scale = math.sqrt(self._proven) * math.sqrt(scale)
        else:
            self._scale, self._ageing = scale / 3, max(self._ageing / 1.5, 1 / 200)

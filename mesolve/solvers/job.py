"""What every direct solve does around its own question: truncate, factorise, check the error, and record."""

import math
from collections.abc import Callable

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, kernel
from mesolve._progress import Progress, progress
from mesolve.linalg.chain import Chain, Factors
from mesolve.linalg.elimination import Plan, analyse
from mesolve.linalg.krylov import Engine
from mesolve.linalg.pinned import PinnedFactors
from mesolve.linalg.wide import Wide
from mesolve.model.expressions import to_text
from mesolve.model.scheme import Scheme, system_of
from mesolve.results.solution import Solution
from mesolve.solvers.options import Options
from mesolve.space.enumeration import Space
from mesolve.space.request import Answer
from mesolve.space.truncation import Truncated, Truncation

_ROUNDING = 2.0**-52


class Job:
    """One call of the public function named `solver`. `veto` sees each plan of elimination, and may raise."""

    def __init__(
        self, scheme: Scheme, solver: str, options: Options, veto: Callable[[Chain, Plan], None] | None = None
    ) -> None:
        self.scheme, self.solver, self.options, self._veto = scheme, solver, options, veto
        self.system = system_of(scheme)
        self.system.require_autonomous(solver)
        self.engine = Engine(options.engine)
        request = options.request(self.system, absorbing=solver != "stationary", by_start=solver == "first_passage")
        self.truncation = Truncation(request)
        self._progress = Progress()
        self._largest = (0, "banded")

    @property
    def until(self) -> str:
        return to_text(self.system.structure.until)

    def factorise(self, chain: Chain) -> Factors:
        plan = analyse(chain)
        if self._veto is not None:
            self._veto(chain, plan)
        self._largest = max(self._largest, (chain.size, plan.name))
        return plan.factorise(progress=lambda done: self._progress.say(f"{chain.size:,} states, {done:.0%} eliminated"))

    def pinned(self, space: Space, members: Bools, chain: Chain) -> PinnedFactors:
        """Factors of `chain`, which holds the `members` of the space, with the modes pinned."""
        pins = np.empty(0, np.int64) if space.is_complete else self.truncation.policy.pins(space)
        if pins.size:
            pins = (np.cumsum(members) - 1)[pins[members[pins]]]
        return PinnedFactors(chain, pins, self.factorise)

    def refuse_runaway(self, quantity: str) -> None:
        if self.truncation.runaway:
            raise SolveError(
                f"there is no {quantity}: the population can grow without limit. Use first_passage for the chance "
                "that it dies out first, evolve for finite times, or bounds= for a finite chain."
            )

    def run(self, question: Callable[["Job", Space], Answer]) -> Solution:
        def checked(space: Space) -> Answer:
            answer = question(self, space)
            if not answer.error <= self.options.rtol / 2:
                raise SolveError(
                    f"the error is about {answer.error:.1e}, too large for rtol={self.options.rtol:g}: two of the "
                    "slowest decay rates nearly coincide. Use a larger rtol, or first_passage for the mean time."
                )
            return answer

        with progress(self.solver) as self._progress:
            return self._solution(self.truncation.converge(checked, self._progress))

    def _solution(self, result: Truncated) -> Solution:
        space, answer, kept = result.space, result.answer, result.kept
        by_state = {name: values[kept] for name, values in answer.by_state.items()}
        error = result.error + rounding_floor([*by_state.values(), *answer.scalars.values()], space.size)
        has_eigenvalue = self.solver == "quasi_stationary" or self.options.relaxation
        details = {
            "until": None if self.solver == "stationary" else self.until,
            **self.options.recorded(),
            "cut": "none" if space.is_complete else self._cut_text(space),
            "states": space.size,
            "engine": self.engine.name,
            "eigensolver": self.engine.eigensolver if has_eigenvalue else None,
            "method": "direct",
            "elimination": self._largest[1],
        }
        scalars: dict[str, Wide | float] = {**answer.scalars, "error_estimate": error}
        states = space.states.compress(kept, axis=0)
        return Solution(self.scheme, self.solver, states, by_state, scalars, answer.by_species, details)

    def _cut_text(self, space: Space) -> str:
        extents = ((self.system.species[s], space.states[:, s]) for s in space.cut.free)
        return ", ".join(f"{counts.min()} <= {name} <= {counts.max()}" for name, counts in extents)


def rounding_floor(values: list[Wide], states: int) -> float:
    """The relative error that rounding the rates, and the arithmetic, may leave in these values."""
    return _ROUNDING * (max(part.largest_log() for part in values) + 2 * math.sqrt(states) + 2)


def moments(space: Space, law: Wide) -> dict[str, Floats]:
    """The mean and variance of each species, and of each reported expression."""
    system, weights = space.system, law.to_float()
    columns = [space.states[:, s].astype(np.float64) for s in range(len(system.species))]
    columns += [system.evaluate(k, space.states) for k in system.structure.reports.values()]
    means, variances = np.array([_mean_and_variance(weights, values) for values in columns]).T
    return {"mean_count": means, "variance": variances}


@kernel
def _mean_and_variance(weights: Floats, values: Floats) -> tuple[float, float]:
    """Measured from the value at the peak, so that a constant has variance exactly 0."""
    origin, shift, variance = values[np.argmax(weights)], 0.0, 0.0
    for i in range(weights.size):
        shift += weights[i] * (values[i] - origin) if weights[i] else 0.0
    for i in range(weights.size):
        variance += weights[i] * (values[i] - origin - shift) ** 2 if weights[i] else 0.0
    return origin + shift, variance

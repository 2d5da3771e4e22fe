"""The resolvent R = (I + hM)^-1 of a generator: the law after an exponential time with mean h.

It comes from the subtraction-free elimination with an exit rate 1/h added, so it leaks nothing at any h.
"""

from typing import TYPE_CHECKING

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Floats
from mesolve._memory import require_memory
from mesolve.linalg.chain import TriangularFactors
from mesolve.linalg.elimination import analyse, factorise
from mesolve.linalg.propagation.generator import RateMatrix
from mesolve.linalg.wide import Wide

if TYPE_CHECKING:
    from mesolve.linalg.propagation.staged import StagedInverse

# A negative part this small is dropped, which saves a second solve.
_NEGLIGIBLE = 1e-19


class Resolvent:
    def __init__(self, generator: RateMatrix, scale: float) -> None:
        chain = generator.chain
        self.scale, self._rate = scale, Wide.of(1.0) / Wide.of(scale)
        self._factors: TriangularFactors | StagedInverse
        if chain.is_staged:
            from mesolve.linalg.propagation import staged

            self._factors = staged.StagedInverse(chain.with_exits(chain.exits + self._rate))
        else:
            self._factors = factorise(chain.with_exits(chain.exits + self._rate))
        self._edge = np.flatnonzero(chain.exits.mantissa)
        self._leaks = chain.exits[self._edge]

    @property
    def error(self) -> float:
        """The relative error, beyond rounding, of the solves so far."""
        return getattr(self._factors, "error", 0.0)

    def occupation(self, law: Floats) -> Wide:
        """The time spent in each state. It is wide, since a state can matter with a probability below 1e-308."""
        return self._factors.left(Wide.of(law[:-1]))

    def outcome(self, occupation: Wide) -> Floats:
        """The law that an occupation leaves, with what it sends to the sink."""
        leaked = (occupation[self._edge] * self._leaks).to_float().sum()
        return np.append((occupation * self._rate).to_float(), leaked)

    def __call__(self, vector: Floats, negligible: float = _NEGLIGIBLE) -> Floats:
        """R times a vector of any sign."""
        positive = np.maximum(vector, 0.0)
        result, negative = self.outcome(self.occupation(positive)), positive - vector
        if negative[:-1].sum() > negligible:
            result -= self.outcome(self.occupation(negative))
        result[-1] += vector[-1]
        return result


def resolvent_seconds(generator: RateMatrix, held: int) -> tuple[float, float]:
    """Rough times to factorise and to solve once; infinite if `held` sets of factors do not fit in memory."""
    try:
        if generator.is_staged:
            from mesolve.linalg.propagation.staged import inverse_seconds

            return inverse_seconds(generator.chain, held)
        plan = analyse(generator.chain)
        require_memory(held * plan.bytes, "The factors", "")
    except TooLargeError:
        return np.inf, np.inf
    return plan.seconds + 5e-5, 3e-10 * plan.bytes + 2e-8 * generator.size + 2e-5

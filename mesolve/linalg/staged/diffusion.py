"""A preconditioner for staged jumps that are frequent: diffusion synthetic acceleration.

In units of a solution x, M = L - J is again the generator of a chain: the time reversal for a left solve, and Doob's
transform for a right one. Let its staged jumps have the total rate R. Put in their place unit steps along each axis
with the same drift and the same variance, and the result A is local, and cheap to eliminate. Then

    (I - L^-1 J)^-1 = I + M^-1 J  is about  I + A^-1 R

for the smooth vectors, which are the ones that iteration is slow to correct. Only the speed depends on how near it is.
"""

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.chain import Chain
from mesolve.linalg.directory import Directory
from mesolve.linalg.elimination import analyse
from mesolve.linalg.staged.chain import StagedChain
from mesolve.linalg.wide import Wide

# Unit steps may not connect what the jumps do, so every state gets an exit: this share of its total rate.
_LEAST_EXIT = 1e-9


class Diffusion:
    """For the solve whose right-hand side is `given`, and whose solution is near `scale`."""

    def __init__(self, chain: StagedChain, scale: Wide, given: Wide, *, left: bool) -> None:
        self.scale, listed, present = scale, chain.listed, scale.mantissa > 0
        product = chain.staged_inflow if left else chain.staged_average
        self._rates, directory = (product(scale) / scale).to_float(), Directory(chain.comm, chain.points)
        here, there = (listed.targets, listed.sources()) if left else (listed.sources(), listed.targets)
        steps = [(here, there, listed.rates * scale[there] / scale[here])]
        for counts, unit in zip(chain.points.T, np.eye(chain.points.shape[1], dtype=np.int64), strict=True):
            n = counts + (1.0 - counts.min())
            first, second = ((product(scale * Wide.of(n**k)) / scale).to_float() for k in (1, 2))
            drift, variance = first - n * self._rates, second - 2 * n * first + n**2 * self._rates
            for sign in (1, -1):
                targets, rates = directory.numbers(chain.points + sign * unit), (variance + sign * drift) / 2
                rows = np.flatnonzero((targets >= 0) & present[targets] & (rates > 1e-6 * self._rates))
                steps.append((rows, targets[rows], Wide.of(rates[rows])))
        sources, targets = (np.concatenate([part[k] for part in steps]) for k in (0, 1))
        exits = given / scale + chain.total_rates() * Wide.of(_LEAST_EXIT)
        local = Chain.from_jumps(sources, targets, Wide.joined([part[2] for part in steps]), exits, chain.points)
        self.plan = analyse(local)

    def factorised(self) -> "Diffusion":
        self._factors = self.plan.factorise()
        self._of_ones = self._factors.right(Wide.of(self._rates)).to_float()
        return self

    def __call__(self, y: Floats) -> Floats:
        """In units of `scale`. Elimination takes no negative numbers, so y rides on all ones."""
        size = float(np.abs(y).max())
        if not 0 < size < np.inf:
            return y
        return y + size * (self._factors.right(Wide.of(self._rates * (1 + y / size))).to_float() - self._of_ones)

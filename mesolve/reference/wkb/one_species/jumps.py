"""How far each reaction moves the count: a fixed step r, plus any random bursts.

The Hamiltonian needs the jump's cumulant generating function K(p) = log E exp(p jump). A step adds r p to it, and
a burst with mean b and dispersion d adds -log(1 - d b (exp(p) - 1))/d, which at d = 0 is Poisson's b (exp(p) - 1).
"""

import math

import numpy as np

from mesolve._kernels import Floats, Ints
from mesolve.model.bursts import Draw


class JumpLaws:
    """`fixed[r]` is reaction r's step, and `bursts` lists (r, draw) for what is added to it at random."""

    def __init__(self, fixed: Ints, bursts: list[tuple[int, Draw]]) -> None:
        self.fixed, self.bursts = fixed, bursts
        self.largest = fixed.astype(float)
        # The moment generating function of a burst with a geometric tail ends at this momentum.
        self.pole = math.inf
        mean, variance, skew = fixed.astype(float), np.zeros(fixed.size), np.zeros(fixed.size)
        for r, draw in bursts:
            b, excess = draw.parameter, draw.dispersion * draw.parameter
            mean[r] += b
            variance[r] += b * (1 + excess)
            skew[r] += b * (1 + excess) * (1 + 2 * excess)
            self.largest[r] += draw.largest
            self.pole = min(self.pole, draw.pole)
        self.mean: Floats = mean
        self.second_moment: Floats = variance + mean**2
        self.third_moment: Floats = skew + 3 * variance * mean + mean**3

    def spacing(self, firing: Ints | slice = slice(None)) -> int:
        """The spacing of the counts that these reactions connect: 2 where parity is conserved."""
        steps = np.where(self.largest > self.fixed, 1, self.fixed)[firing]
        return max(1, math.gcd(*steps.tolist()))

    def cumulant(self, momentum: Floats) -> tuple[Floats, Floats]:
        """K(p) = log E exp(p*jump) and K'(p), with a row a reaction."""
        value = np.multiply.outer(self.fixed, momentum)
        slope = np.multiply.outer(self.fixed, np.ones_like(momentum))
        for r, draw in self.bursts:
            value[r] += draw.cumulant(momentum)
            slope[r] += draw.tilted_mean(momentum)
        return value, slope

    def chances(self, r: int, count: int) -> Floats:
        """The chances that reaction r's bursts add 0, 1, ..., up to `count` - 1, without the negligible tail."""
        law = np.ones(1)
        for draw in (draw for reaction, draw in self.bursts if reaction == r):
            ratios = draw.ratios(int(min(count, draw.reach(45))) - 1)
            logs = draw.log_generating(np.array([-1.0])) + np.append(0.0, np.cumsum(np.log(ratios)))
            law = np.convolve(law, np.exp(logs))[:count]
        return law[: 1 + int(np.flatnonzero(law >= 1e-17 * law.max())[-1])]

"""How far each reaction moves the count: a fixed step r, plus any random bursts.

The Hamiltonian needs the jump's cumulant generating function K(p) = log E exp(p jump). A step adds r p to it, a
Poisson burst with mean b adds b (exp(p) - 1), and a geometric one adds -log(1 - b (exp(p) - 1)).
"""

import math

import numpy as np
from scipy.special import gammaln

from mesolve._kernels import Floats, Ints
from mesolve.model.system import Draw


class JumpLaws:
    """`fixed[r]` is reaction r's step, and `bursts` lists (r, draw) for what is added to it at random."""

    def __init__(self, fixed: Ints, bursts: list[tuple[int, Draw]]) -> None:
        self.fixed, self.bursts = fixed, bursts
        self.largest = fixed.astype(float)
        # The moment generating function of a geometric burst ends at this momentum.
        self.pole = math.inf
        mean, variance, skew = fixed.astype(float), np.zeros(fixed.size), np.zeros(fixed.size)
        for r, draw in bursts:
            b, geometric = draw.parameter, draw.law == "geometric"
            mean[r] += b
            variance[r] += b * (1 + b) if geometric else b
            skew[r] += b * (1 + b) * (1 + 2 * b) if geometric else b
            self.largest[r] = math.inf
            self.pole = min(self.pole, math.log1p(1 / b) if geometric else math.inf)
        self.mean: Floats = mean
        self.second_moment: Floats = variance + mean**2
        self.third_moment: Floats = skew + 3 * variance * mean + mean**3

    def spacing(self, firing: Ints | slice = slice(None)) -> int:
        """The spacing of the counts that these reactions connect: 2 where parity is conserved."""
        steps = np.where(np.isinf(self.largest), 1, self.fixed)[firing]
        return max(1, math.gcd(*steps.tolist()))

    def cumulant(self, momentum: Floats) -> tuple[Floats, Floats]:
        """K(p) = log E exp(p*jump) and K'(p), with a row a reaction."""
        value = np.multiply.outer(self.fixed, momentum)
        slope = np.multiply.outer(self.fixed, np.ones_like(momentum))
        for r, draw in self.bursts:
            excess, tilted = draw.parameter * np.expm1(momentum), draw.parameter * np.exp(momentum)
            value[r] += -np.log1p(-excess) if draw.law == "geometric" else excess
            slope[r] += tilted / (1 - excess) if draw.law == "geometric" else tilted
        return value, slope

    def chances(self, r: int, count: int) -> Floats:
        """The chances that reaction r's bursts add 0, 1, ..., up to `count` - 1, without the negligible tail."""
        law = np.ones(1)
        for draw in (draw for reaction, draw in self.bursts if reaction == r):
            b = draw.parameter
            k = np.arange(min(count, int(40 * (b + 1))))
            if draw.law == "geometric":
                logs = -k * math.log1p(1 / b) - math.log1p(b)
            else:
                logs = k * math.log(b) - b - gammaln(k + 1)
            law = np.convolve(law, np.exp(logs))[:count]
        return law[: 1 + int(np.flatnonzero(law >= 1e-17 * law.max())[-1])]

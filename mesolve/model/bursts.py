"""The random parts of a reaction's change: bursts or litters, and catastrophes.

Every burst is in one family (Panjer, ASTIN Bulletin 12:22, 1981). With mean m and dispersion d, its variance is
m (1 + d m), its generating function is (1 - d m (z - 1))^(-1/d), and

    P(j + 1) / P(j) = m (1 + d j) / ((1 + d m) (j + 1))

The Poisson law is the limit d = 0, the geometric has d = 1, the negative binomial d = 1/k, and the binomial d = -1/n.
"""

import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Floats

# What each law's arguments are. Every one but "survivors" is a burst.
RANDOM_LAWS = {
    "geometric": ("mean",),
    "poisson": ("mean",),
    "negative_binomial": ("mean", "shape"),
    "binomial_litter": ("size", "chance"),
    "survivors": ("chance",),
}


@dataclass(frozen=True, slots=True)
class Draw:
    """A burst adds a number with mean `parameter`, from 0 up. "survivors" keeps each individual present before
    the reaction with chance `parameter`; fixed products and bursts are added afterwards.
    """

    reaction: int
    species: int
    law: str
    parameter: float
    dispersion: float = 0.0

    @property
    def largest(self) -> float:
        return round(-1 / self.dispersion) if self.dispersion < 0 else math.inf

    @property
    def pole(self) -> float:
        """Where E exp(p burst) ends."""
        excess = self.dispersion * self.parameter
        return math.log1p(1 / excess) if excess > 0 else math.inf

    @property
    def text(self) -> str:
        arguments = [self.parameter]
        if self.law == "negative_binomial":
            arguments = [self.parameter, 1 / self.dispersion]
        elif self.law == "binomial_litter":
            arguments = [self.largest, self.parameter / self.largest]
        return f"{self.law}({', '.join(f'{value:g}' for value in arguments)})"

    def log_generating(self, excess: Floats) -> Floats:
        """log E z^burst, where z = 1 + `excess`."""
        mean, d = self.parameter, self.dispersion
        return np.asarray(-np.log1p(-d * mean * excess) / d if d else mean * excess)

    def cumulant(self, momentum: Floats) -> Floats:
        """log E exp(p burst)."""
        capped = self._capped(momentum)
        value = self.log_generating(np.expm1(capped))
        return value + self.largest * (momentum - capped) if self.dispersion < 0 else value

    def tilted_mean(self, momentum: Floats) -> Floats:
        """The slope of log E exp(p burst). Tilting keeps the dispersion, so the curvature is this times 1 + d this."""
        mean, d, p = self.parameter, self.dispersion, self._capped(momentum)
        return np.asarray(mean * np.exp(p) / (1 - d * mean * np.expm1(p)) if d else mean * np.exp(p))

    def _capped(self, momentum: Floats) -> Floats:
        """A binomial litter that is tilted this far is always full, and exp(p) would soon overflow."""
        return np.minimum(momentum, 600.0) if self.dispersion < 0 else momentum

    def ratios(self, count: int) -> Floats:
        """P(j + 1) / P(j), for j below `count`."""
        mean, d, j = self.parameter, self.dispersion, np.arange(float(count))
        if d < 0:
            return np.maximum(self.largest - j, 0) / (j + 1) * (mean / (self.largest - mean))
        return np.asarray((1 + d * j) / (j + 1) * (mean / (1 + d * mean)))

    def reach(self, nats: float) -> float:
        """A size that the burst reaches with a chance below exp(-nats), by Chernoff's bound."""
        if not self.parameter or math.isinf(nats):
            return min(self.largest + 1, math.inf if self.parameter else 1)
        momenta = min(self.pole, 30.0) * np.concatenate([np.geomspace(1e-5, 0.9, 60), 1 - np.geomspace(0.1, 1e-4, 10)])
        sizes = (nats + self.log_generating(np.expm1(momenta))) / momenta
        return min(math.ceil(sizes.min()), self.largest + 1)

"""The slowest decay of a chain: the positive left eigenvector of M, accurate entry by entry.

For any positive x, the least and greatest entries of (x M^-1) / x bracket the mean decay time
(Collatz-Wielandt). Three stages close the bracket, each used only if the one before was too slow:

1. Inverse iteration, which gains a factor of MTE / relaxation time at each step.
2. A Krylov method on M^-1, scaled by the current iterate so that the wanted vector is near all ones.
3. Inverse iteration shifted by the bracket's end (Noda 1971; Alfa, Xue and Ye 2002), for iterates that are
   still off by many decades. It needs a factorisation at each step.

A closed bracket does not pin the vector down when the next eigenvalue is very near. So the search is
repeated from a perturbed start, and the difference between the two answers is the error estimate.
"""

import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Floats, Int32s, kernel
from mesolve.linalg.chain import Chain, Factors
from mesolve.linalg.krylov import Effort, Engine
from mesolve.linalg.pinned import Factoriser
from mesolve.linalg.wide import Wide, narrow, over

_ROUNDING = 2.0**-52
_FAST_CONTRACTION = 0.03
_KRYLOV_ROUNDS, _KRYLOV_BASIS, _KRYLOV_RESTARTS = 3, 20, 8
_SHIFTED_STEPS, _NEARLY_CLOSED = 400, 1e-10


@dataclass(frozen=True, slots=True)
class Decay:
    """`law` sums to one; `time` is 1 / the decay rate; `error` is relative, and may be inf."""

    law: Wide
    time: Wide
    error: float


@dataclass(frozen=True, slots=True)
class _Iterate:
    """`vector` is `before` M^-1, and `width` is the relative width of their bracket."""

    before: Wide
    vector: Wide
    width: float


def slowest_decay(
    chain: Chain, factors: Factors, guess: Wide, engine: Engine, factorise: Factoriser, rtol: float
) -> Decay:
    """The slowest class must lead to every other, so that the eigenvector is positive; and so must `guess` be.

    The time spent in each state from one start is a good guess: its tails already have the right shape.
    """
    search = _Search(chain, factors, engine, factorise, rtol)
    first = search.converge(guess, engine.insists)
    second = search.return_to(first, _disturbed(first.vector))
    error = max(spread(second.vector, first.vector), first.width, second.width)
    return Decay(first.vector.normalised(), first.vector.sum() / first.before.sum(), error)


def spread(a: Wide, b: Wide) -> float:
    """The greatest of a / b over the least, minus one: 0 if they are proportional."""
    return _spread(a.mantissa, a.exponent, b.mantissa, b.exponent)


class _Search:
    def __init__(self, chain: Chain, factors: Factors, engine: Engine, factorise: Factoriser, rtol: float) -> None:
        self._chain, self._factors, self._engine, self._factorise = chain, factors, engine, factorise
        self._noise = _ROUNDING * (8 + math.sqrt(chain.size))
        self.tolerance = max(min(rtol, 1e-8) / 100, 4 * self._noise)

    def converge(self, start: Wide, insist: bool) -> _Iterate:
        best = self._iterate(start)
        if best.width <= self.tolerance:
            return (self._krylov(best.vector, basis=3) if insist else None) or best
        # From here on the gap is small, so that the vector's error exceeds the width: go down to rounding.
        for _ in range(_KRYLOV_ROUNDS):
            better = self._krylov(best.vector, _KRYLOV_BASIS)
            if better is None or not better.width < best.width / 2:
                break
            if (best := better).width <= 4 * self._noise:
                return best
        return best if best.width <= self.tolerance / 10 else self._shifted(best)

    def return_to(self, known: _Iterate, start: Wide) -> _Iterate:
        """Converge from `start`. Where one step lands on the known answer, there is no need for another."""
        vector = self._factors.left(start)
        if spread(vector, known.vector) <= self.tolerance:
            return _Iterate(start, vector, known.width)
        return self.converge(vector, insist=False)

    def _step(self, before: Wide) -> _Iterate:
        vector = self._factors.left(before)
        return _Iterate(before, vector, spread(vector, before))

    def _iterate(self, start: Wide) -> _Iterate:
        """Inverse iteration, for as long as it is fast."""
        current = self._step(start)
        for step in range(16):
            if current.width <= self.tolerance:
                break
            previous, current = current, self._step(current.vector)
            if step >= 2 and not current.width < _FAST_CONTRACTION * previous.width:
                break
        return current

    def _krylov(self, scale: Wide, basis: int) -> _Iterate | None:
        image = self._factors.left(scale)
        unit = scale * (image.sum() / scale.sum())
        of_ones = (image / unit).to_float()
        if not 1e-100 < of_ones.min() <= of_ones.max() < 1e100:
            return None

        def operator(vector: Floats) -> Floats:
            # Solves take no negative numbers, so lift the vector by a multiple of all ones.
            lift = max(0.0, -float(vector.min()))
            return (self._factors.left(scale * Wide.of(vector + lift)) / unit).to_float() - lift * of_ones

        values, vector = self._engine.eigenpairs(operator, of_ones, Effort(1, basis, _KRYLOV_RESTARTS))
        if not values.size:
            return None
        vector = np.maximum(vector / vector[np.argmax(np.abs(vector))], 1e-13)
        result = self._step(self._factors.left(scale * Wide.of(vector)))
        return result if basis == _KRYLOV_BASIS or result.width <= self.tolerance else None

    def _shifted(self, current: _Iterate) -> _Iterate:
        """Scaled by the iterate and transposed, M - shift is again a chain, whose exits come from the bracket."""
        ones, best = Wide.indicator(self._chain.size, slice(None)), current
        for _ in range(_SHIFTED_STEPS):
            rates = current.before / current.vector
            least = rates[int(np.argmin((rates / rates[0]).log10()))]
            exits = rates * Wide.of(np.maximum(1 - (least / rates).to_float(), 0.0) + self._noise)
            correction = self._factorise(self._chain.reversed(current.vector, exits)).right(ones)
            current = self._step(current.vector * correction)
            # Near the answer the steps converge fast, so one that does not has met the rounding errors.
            stalled = best.width <= _NEARLY_CLOSED and current.width > best.width / 2
            best = min(current, best, key=lambda iterate: iterate.width)
            if stalled or best.width <= self._noise:
                break
        return best


def _disturbed(vector: Wide) -> Wide:
    """Each entry times a fixed pseudo-random number from 1 to 2."""
    return vector * Wide(_pseudo_random(len(vector)), np.zeros(len(vector), np.int32))


@kernel
def _pseudo_random(size: int) -> Floats:
    values, state = np.empty(size), 1
    for i in range(size):
        state = (state * 1103515245 + 12345) & (2**31 - 1)
        values[i] = 1.0 + state / 2.0**31
    return values


@kernel
def _spread(am: Floats, ae: Int32s, bm: Floats, be: Int32s) -> float:
    unit_m, unit_e = over(am[0], ae[0], bm[0], be[0])
    least = most = unit_m
    for i in range(am.size):
        m, e = over(am[i], ae[i], bm[i], be[i])
        ratio = narrow(m, e - unit_e)
        least, most = min(least, ratio), max(most, ratio)
    return (most - least) / least if least > 0.0 else math.inf

"""The slowest decay of a chain: the non-negative left eigenvector x of M, accurate entry by entry.

Behind a high barrier, x is the excursion from the mode plus a small correction that can be bounded. Otherwise the
least and greatest entries of (x M^-1) / x bracket the mean decay time (Collatz-Wielandt). Three stages close that
bracket, each used only if the one before was too slow:

1. Inverse iteration, which gains a factor of MTE / relaxation time at each step.
2. A Krylov method on M^-1, scaled by the current iterate so that the wanted vector is near all ones.
3. Inverse iteration shifted by the bracket's end (Noda 1971; Alfa, Xue and Ye 2002), for iterates that are
   still off by many decades. It needs an elimination at each step.

A closed bracket does not pin the vector down when the next eigenvalue is very near. With one mode there is a bound.
Scaled to 1 at the mode, x sums the paths since the last visit there, each weighted by exp(rate * its duration), and the
excursion e sums them unweighted. So a relative change d in the rate, even one that differs from state to state, moves
no entry of x by more than d max(x / e). Where that is not enough, the search is repeated from a perturbed start, and
the difference between the two answers is the error estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Floats, Int32s, kernel
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.krylov import KrylovOptions
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.wide import Wide, narrow, over

_ROUNDING = 2.0**-52
_FAST_CONTRACTION, _MOST_STEPS = 0.03, 16
# Where a shifted iteration can take over, and where none can.
_KRYLOV_ROUNDS = (3, 10)
_KRYLOV_BASIS, _KRYLOV_RESTARTS = 20, 8
_SHIFTED_STEPS, _NEARLY_CLOSED = 400, 1e-10
_LOOSEST = 1e-5
# A perturbed search has met no slow mode if it closes its bracket to the first, within the second of the answer.
_RETURNED, _NEAR = 1e-8, 1e-6


@dataclass(frozen=True, slots=True)
class Decay:
    """`law` sums to one; `time` is 1 / the decay rate; `error` is relative, and may be inf.

    If it is left to `confirm`, the error is only the width of the bracket so far: `confirmed` gives the whole.
    `amplification` is max(x / e) where that is known.
    """

    law: Wide
    time: Wide
    error: float
    confirm: "Callable[[Decay], float] | None" = None
    amplification: float = math.inf

    def confirmed(self) -> float:
        return self.confirm(self) if self.confirm else self.error


def slowest_decay(factors: RegenerativeFactors, origin: int, *, irreducible: bool) -> Decay:
    """The state with the global number `origin` must lie in the slowest class, and lead to all members."""
    search, chain = _PerronSearch(factors), factors.chain
    has_one_mode, earlier = irreducible and factors.states.size == 1, factors.solver.guesses.pop("eigenvector", None)
    if has_one_mode and earlier is None and not search.insists and (decay := search.from_excursion()):
        return decay
    # The time spent in each state from one start already has tails of the right shape.
    source = Wide.indicator(chain.size, chain.halo.marks(factors.states if has_one_mode else origin))
    if earlier is not None:
        source = source * Wide.of(1e-200) + earlier * Wide.indicator(chain.size, factors.members)
    guess = factors.comm.normalised(factors.left(source, "origin", _LOOSEST))
    first = search.converge(search.smoothed(guess), search.insists)
    factors.solver.guesses["eigenvector"] = first.law
    error, amplification = first.error + factors.error, search.amplification(first.law) if has_one_mode else math.inf
    if (bound := 2 * amplification * (error + 8 * _ROUNDING)) <= factors.solver.rtol / 10:
        return Decay(first.law, first.time, bound, None, amplification)
    return Decay(first.law, first.time, error, search.confirm if first.error < 1 else None, amplification)


def spread(comm: Communicator, a: Wide, b: Wide) -> float:
    """The greatest of a / b over the least, minus one, for vectors of similar sum that are zero at the same states."""
    extremes = comm.allgather(_extreme_ratios(a.mantissa, a.exponent, b.mantissa, b.exponent))
    least, most = min(pair[0] for pair in extremes), max(pair[1] for pair in extremes)
    return (most - least) / least if 0 < least <= most < math.inf else math.inf


def perturbed(comm: Communicator, law: Wide, size: float = 1.0) -> Wide:
    """Each entry times a fixed number from 1 to 1 + `size`."""
    return comm.normalised(law * Wide.of(1 + size * _pseudo_random(len(law), comm.rank + 1)))


def bracket_tolerance(rtol: float, states: int) -> float:
    """The relative width at which a bracket counts as closed."""
    return max(min(rtol, 1e-8) / 100, 4 * _noise(states))


def _noise(states: int) -> float:
    return _ROUNDING * (8 + math.sqrt(states))


class _PerronSearch:
    """An iterate is a `Decay` whose error is the relative width of its bracket."""

    def __init__(self, factors: RegenerativeFactors) -> None:
        self._factors, self._comm, self._solver = factors, factors.comm, factors.solver
        self.insists = self._solver.eigensolver.insists
        self._noise = _noise(factors.chain.halo.total)
        self._tolerance = bracket_tolerance(self._solver.rtol, factors.chain.halo.total)

    def from_excursion(self) -> Decay | None:
        """With S the stopped inverse, x is a multiple of the excursion plus rate x S. None if that term is large.

        `share` bounds that term's share of any entry, and four times it bounds the iteration's contraction.
        """
        factors, comm = self._factors, self._comm
        law = excursion = comm.normalised(factors.excursions[0])
        rate = comm.total(law * factors.exits)
        bound = factors.stopped.longest_stay
        share = min(float(rate.to_float()[0]) * bound, 1.0) if bound < math.inf else 1.0
        error = 4 * share
        for _ in range(_MOST_STEPS):
            if error <= self._tolerance:
                return Decay(law, Wide.of(1.0) / rate, factors.error + error, amplification=1.0)
            tolerance = min(self._tolerance / (8 * share), _LOOSEST)
            rest = rate * factors.stopped.left(law, "image", tolerance)
            if not (share := comm.max((rest / law).to_float())) < _FAST_CONTRACTION:
                break
            before, law = law, excursion * Wide.of(1 - comm.total(rest).to_float()) + rest
            rate, error = comm.total(law * factors.exits), 5 * share * (spread(comm, law, before) + tolerance)
        return None

    def amplification(self, law: Wide) -> float:
        """The law is nowhere a smaller multiple of the excursion than at the mode."""
        excursion = self._comm.normalised(self._factors.excursions[0])
        return 1 + spread(self._comm, law, excursion)

    def smoothed(self, law: Wide, tolerance: float = 0.0) -> Wide:
        """A better guess, if sweeps may be used."""
        sweeps = self._solver.sweeps(self._factors.chain, self._factors.members)
        return sweeps.smoothed(law, tolerance)[0] if sweeps else law

    def converge(self, start: Wide, insist: bool, enough: float = 0.0) -> Decay:
        """To the width that the tolerance needs, or to `enough`."""
        best = self._iterate(start, max(self._tolerance, enough))
        if best.error <= max(self._tolerance, enough):
            return (self._krylov(best, 3, enough) if insist else None) or best
        # From here on the gap is small, so that the vector's error exceeds the width: go down to rounding.
        floor = max(4 * self._noise, self._factors.tolerance / 4 * self._solver.is_iterative, enough)
        for _ in range(_KRYLOV_ROUNDS[self._solver.is_iterative]):
            better = self._krylov(best, _KRYLOV_BASIS, enough)
            is_far = self._solver.is_iterative and not best.error < 1
            if better is None or not (better.error < best.error / 2 or is_far):
                break
            if (best := better).error <= floor:
                return best
        return best if best.error <= self._tolerance / 10 or self._solver.is_iterative else self._shifted(best)

    def confirm(self, known: Decay) -> float:
        """The error of a known answer, by a second search from a perturbed start."""
        factors, comm = self._factors, self._comm
        law = self.smoothed(perturbed(comm, known.law), _RETURNED / 100)
        law = comm.normalised(factors.left(law, "image"))
        if spread(comm, law, known.law) <= self._tolerance:
            return max(known.error, spread(comm, law, known.law))
        second = self.converge(law, False, _RETURNED)
        distance = spread(comm, second.law, known.law)
        error = known.error * max(1.0, distance / (second.error + _ROUNDING))
        if distance <= min(_NEAR, 100 * second.error) and error <= self._solver.rtol / 10:
            return error
        second = self.converge(second.law, False)
        return max(spread(comm, second.law, known.law), known.error, second.error)

    def _step(self, law: Wide) -> Decay:
        """`law` must sum to one."""
        image = self._factors.left(law, "image")
        time = self._comm.total(image)
        image = image / time
        return Decay(image, time, spread(self._comm, image, law))

    def _iterate(self, start: Wide, tolerance: float) -> Decay:
        """Inverse iteration, for as long as it is fast."""
        current = self._step(start)
        for step in range(_MOST_STEPS):
            if current.error <= tolerance:
                break
            previous, current = current, self._step(current.law)
            if step >= 1 and not current.error < _FAST_CONTRACTION * previous.error:
                break
        return current

    def _krylov(self, current: Decay, basis: int, enough: float) -> Decay | None:
        """Only a vector's departure from a constant needs a new solve, and that may be less accurate."""
        comm, scale, unit = self._comm, current.law, current.law * current.time
        present = scale.mantissa > 0
        count, tolerance = comm.count(present), min(self._tolerance / 10 / min(current.error + _ROUNDING, 1), _LOOSEST)

        def image(vector: Floats, tolerance: float) -> Floats:
            return np.minimum(
                (self._factors.left(scale * Wide.of(vector), "image", tolerance) / unit).to_float(), 1e100
            )

        def operator(vector: Floats) -> Floats:
            mean = sum(comm.allgather(float(vector.sum(where=present)))) / count
            rest = np.where(present, vector - mean, 0.0)
            size = 2 * comm.max(np.abs(rest), 0.0)
            if size <= 8 * _ROUNDING * abs(mean):
                return mean * of_ones
            # Solves take no negative numbers, so the departure rides on all ones.
            return mean * of_ones + size * (image(1 + rest / size, tolerance) - of_ones)

        of_ones = image(np.ones(present.size), 0.0)
        if not (self._solver.is_iterative or 1e-100 < comm.min(of_ones[present]) <= comm.max(of_ones) < 1e100):
            return None
        options = KrylovOptions(1, min(basis, 12) if enough else basis, _KRYLOV_RESTARTS, max(enough / 100, 1e-14))
        values, vector = self._solver.eigensolver.eigenpairs(operator, of_ones, options, comm)
        if not values.size and not self._solver.is_iterative:
            return None
        vector = vector if values.size else of_ones
        peak = max(comm.max(vector), comm.min(vector), key=abs)
        result = self._step(comm.normalised(scale * Wide.of(np.maximum(vector / peak, 1e-13))))
        result = result if result.error <= self._noise else self._step(result.law)
        return result if basis == _KRYLOV_BASIS or result.error <= self._tolerance else None

    def _shifted(self, current: Decay) -> Decay:
        """Scaled by the iterate and transposed, M - shift is again a chain, whose exits come from the bracket."""
        present, before = current.law.mantissa > 0, current.law
        chain, ones = self._factors.chain.killed(present), Wide.indicator(present.size, present)
        current = best = self._step(before)
        for _ in range(_SHIFTED_STEPS):
            rates = before / (current.law * current.time)
            least = rates[int(np.argmin(np.where(present, (rates * current.time).log10(), np.inf)))]
            exits = rates * Wide.of(np.maximum(1 - (least * ones / rates).to_float(), 0.0) + self._noise)
            correction = self._solver.factorise(chain.reversed(current.law, exits), present).right(ones)
            before = (current.law * correction).normalised()
            current = self._step(before)
            # Near the answer the steps converge fast, so one that does not has met the rounding errors.
            stalled = best.error <= _NEARLY_CLOSED and current.error > best.error / 2
            best = min(current, best, key=lambda iterate: iterate.error)
            if stalled or best.error <= self._noise:
                break
        return best


@kernel
def _pseudo_random(size: int, state: int) -> Floats:
    """Fixed numbers from 0 to 1."""
    values = np.empty(size)
    for i in range(size):
        state = (state * 1103515245 + 12345) & (2**31 - 1)
        values[i] = state / 2.0**31
    return values


@kernel
def _extreme_ratios(am: Floats, ae: Int32s, bm: Floats, be: Int32s) -> tuple[float, float]:
    least, most = math.inf, 0.0
    for i in range(am.size):
        if bm[i] > 0.0:
            m, e = over(am[i], ae[i], bm[i], be[i])
            least, most = min(least, narrow(m, e)), max(most, narrow(m, e))
    return least, most

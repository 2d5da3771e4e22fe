"""The relaxation time: one over the real part of the next eigenvalue after the slowest.

The slowest eigenvalue can be a hundred decades smaller, so it cannot be deflated by subtraction.
Instead the chain is transformed into one with no exits, whose eigenvalues are the gaps to the slowest.
Stopping it at one state then inverts its generator on everything but the constants.
"""

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.communicator import NO_STATES
from mesolve.linalg.krylov import KrylovOptions
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import Factors, LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.quasi_stationary import decay_of_class, slowest_classes

# The inverse finds the eigenvalues nearest zero; the slowest to decay may be a complex pair further out.
_SURVEY = KrylovOptions(wanted=8, basis=20, restarts=3, tolerance=1e-3)
_RESTARTS = 100
_RESOLVED = 1e-6

# A time and its relative error. A lone state's time is 0.
Timed = tuple[Wide, float]


def relaxation_to_decay(factors: RegenerativeFactors, classes: Classes) -> Timed:
    """For members that all lead to an exit."""
    others = classes.containing(factors.members)
    slowest = int(np.argmax(slowest_classes(factors, classes, others)[1] if others.sum() > 1 else others))
    others[slowest], members, decay = False, classes.labels == slowest, decay_of_class(factors, classes, slowest)
    conservative = factors.chain.restricted(members).reversed(decay.law[members], Wide.zeros(members.sum()))
    times = [_gap_time(conservative, Wide.of(1.0) / decay.time, factors.solver)]
    return _longest([*times, (slowest_classes(factors, classes, others)[0], 0.0)] if others.any() else times)


def relaxation_to_stationarity(chain: Chain, classes: Classes, solver: LinearSolver) -> Timed:
    """For a chain with no exits: the slowest of the closed classes' relaxation and the others' decay."""
    closed = classes.closed()
    times = [(Wide.zeros(1), 0.0)]
    for label in np.flatnonzero(closed & (classes.sizes() > 1)):
        times.append(_gap_time(chain.restricted(classes.labels == label), Wide.zeros(1), solver))
    if not closed.all():
        transient = RegenerativeFactors(chain, ~closed[classes.labels], NO_STATES, solver, solver.rtol)
        times.append((slowest_classes(transient, classes, ~closed)[0], 0.0))
    return _longest(times)


def _gap_time(chain: Chain, shift: Wide, solver: LinearSolver) -> Timed:
    """1 / (shift + gap), for an irreducible chain with no exits."""
    if chain.size == 1:
        return Wide.zeros(1), 0.0
    rows = np.arange(chain.size)
    law = solver.factorise(chain, rows >= 0, rows == 0).left(Wide.indicator(chain.size, 0)).normalised()
    peak = int(np.argmax(law.log10()))
    inverse = _GroupInverse(solver.factorise(chain, rows >= 0, rows == peak), law, peak)
    starts = map(inverse, np.random.default_rng(0).standard_normal((3, chain.size)))

    def gaps(start: Floats, options: KrylovOptions) -> NDArray[np.complex128]:
        values, _ = solver.eigensolver.eigenpairs(inverse, start, options)
        found = 1 / values[np.abs(values) > _RESOLVED * np.abs(values).max(initial=0.0)]
        if not found.size or found.real.min() <= 0:
            raise SolveError("the relaxation time did not converge. Solve without relaxation=True.")
        return np.asarray(found)

    rough = gaps(next(starts), _SURVEY)
    # A complex pair counts as two.
    slowest = int(np.argmin(rough.real))
    options = KrylovOptions(slowest + 1 + bool(rough[slowest].imag), _SURVEY.basis, _RESTARTS)
    first, second = (float(gaps(start, options).real.min()) for start in starts)
    return Wide.of(1.0) / (shift + Wide.of(first) / inverse.unit), abs(first / second - 1)


class _GroupInverse:
    """The generator's inverse in units of `unit`, scaled by the root of the law: symmetric under detailed balance."""

    def __init__(self, stopped: Factors, law: Wide, stop: int) -> None:
        self._factors, self._stop = stopped, stop
        self._root = Wide.from_log10(law.log10() / 2)
        self._constant, self._mean = self._root.to_float(), (law / self._root).to_float()
        self.unit = (self._solve(Wide.indicator(len(law), slice(None))) * law).sum()

    def _solve(self, reward: Wide) -> Wide:
        solution = self._factors.right(reward)
        solution[self._stop : self._stop + 1] = Wide.zeros(1)
        return solution

    def _centred(self, vector: Floats) -> Floats:
        return vector - (self._mean @ vector) * self._constant

    def __call__(self, vector: Floats) -> Floats:
        vector = self._centred(vector)
        gain, loss = (
            (self._solve(Wide.of(np.maximum(part, 0.0)) / self._root) * self._root / self.unit).to_float()
            for part in (vector, -vector)
        )
        return self._centred(gain - loss)


def _longest(times: list[Timed]) -> Timed:
    return max((time for time, _ in times), key=lambda time: float(time.log10()[0])), max(error for _, error in times)

"""The relaxation time: one over the real part of the next eigenvalue after the slowest.

The slowest eigenvalue can be a hundred decades smaller, so it cannot be deflated by subtraction.
Instead the chain is transformed into one with no exits, whose eigenvalues are the gaps to the slowest.
Pinning one state then inverts its generator on everything but the constants.
"""

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.krylov import Effort, Engine
from mesolve.linalg.pinned import Factoriser
from mesolve.linalg.survival import Survival
from mesolve.linalg.wide import Wide

# The inverse finds the eigenvalues nearest zero; the slowest to decay may be a complex pair further out.
_SURVEY = Effort(wanted=8, basis=20, restarts=3, tolerance=1e-3)
_RESTARTS = 100
_RESOLVED = 1e-6


class Relaxation:
    """Finds relaxation times, and keeps the largest relative `error` among them. A lone state's time is 0."""

    def __init__(self, engine: Engine, factorise: Factoriser, rtol: float) -> None:
        self._engine, self._factorise, self._rtol = engine, factorise, rtol
        self.error = 0.0

    def of_decay(self, survival: Survival) -> Wide:
        """For a chain with exits."""
        classes = survival.classes
        others = np.zeros(classes.count, np.bool_)
        if classes.count > 1:
            others = np.arange(classes.count) != np.argmax(survival.slowest_classes(~others)[1])
        members = ~others[classes.labels]
        decay = survival.decay_within(members)
        conservative = survival.chain.restricted(members).reversed(decay.law[members], Wide.zeros(members.sum()))
        gap_time = self._gap_time(conservative, shift=Wide.of(1.0) / decay.time)
        return _longest([gap_time, *([survival.slowest_classes(others)[0]] if others.any() else [])])

    def of_stationary(self, chain: Chain, classes: Classes) -> Wide:
        """For a chain with no exits: the slowest of the closed classes' relaxation and the others' decay."""
        closed = classes.closed()
        times = [Wide.zeros(1)]
        for label in np.flatnonzero(closed & (classes.sizes() > 1)):
            times.append(self._gap_time(chain.restricted(classes.labels == label), shift=Wide.zeros(1)))
        if not closed.all():
            passing = Survival(chain.restricted(~closed[classes.labels]), self._engine, self._factorise, self._rtol)
            times.append(passing.slowest_classes(np.ones(passing.classes.count, np.bool_))[0])
        return _longest(times)

    def _gap_time(self, chain: Chain, shift: Wide) -> Wide:
        """1 / (shift + gap), for an irreducible chain with no exits."""
        if chain.size == 1:
            return Wide.zeros(1)
        law = self._factorise(chain.stopped_at(0)).left(Wide.indicator(chain.size, 0)).normalised()
        pin = int(np.argmax(law.log10()))
        inverse = _Inverse(chain, law, pin, self._factorise)
        starts = map(inverse, np.random.default_rng(0).standard_normal((3, chain.size)))
        rough = self._gaps(inverse, next(starts), _SURVEY)
        # A complex pair counts as two.
        slowest = int(np.argmin(rough.real))
        effort = Effort(slowest + 1 + bool(rough[slowest].imag), _SURVEY.basis, _RESTARTS)
        first, second = (float(self._gaps(inverse, start, effort).real.min()) for start in starts)
        self.error = max(self.error, abs(first / second - 1))
        return Wide.of(1.0) / (shift + Wide.of(first) / inverse.unit)

    def _gaps(self, inverse: "_Inverse", start: Floats, effort: Effort) -> NDArray[np.complex128]:
        values, _ = self._engine.eigenpairs(inverse, start, effort)
        gaps = 1 / values[np.abs(values) > _RESOLVED * np.abs(values).max(initial=0.0)]
        if not gaps.size or gaps.real.min() <= 0:
            raise SolveError("the relaxation time did not converge. Solve without relaxation=True.")
        return np.asarray(gaps)


class _Inverse:
    """The generator's inverse in units of `unit`, scaled by the root of the law: symmetric under detailed balance."""

    def __init__(self, chain: Chain, law: Wide, pin: int, factorise: Factoriser) -> None:
        self._factors, self._pin = factorise(chain.stopped_at(pin)), pin
        self._root = Wide.from_log10(law.log10() / 2)
        self._constant, self._mean = self._root.to_float(), (law / self._root).to_float()
        self.unit = (self._solve(Wide.indicator(chain.size, slice(None))) * law).sum()

    def _solve(self, reward: Wide) -> Wide:
        solution = self._factors.right(reward)
        solution[self._pin : self._pin + 1] = Wide.zeros(1)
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


def _longest(times: list[Wide]) -> Wide:
    return max(times, key=lambda time: float(time.log10()[0]))

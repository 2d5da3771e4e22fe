"""The law of a shared chain given long survival, and its decay time.

Behind a high barrier the law is the excursion from the mode, plus a small and bounded correction. Otherwise
inverse iteration and SLEPc close the Collatz-Wielandt bracket, twice from different starts, as in `perron`.
The law lives on what its slowest class leads to; every other state must be shown to die away faster.
"""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats
from mesolve.linalg import petsc
from mesolve.linalg.distributed.pinned import Pinned
from mesolve.linalg.distributed.refinement import ROUNDING
from mesolve.linalg.perron import Decay
from mesolve.linalg.wide import Wide

_FAST_CONTRACTION, _MOST_STEPS = 0.05, 16
_KRYLOV_ROUNDS, _KRYLOV_BASIS, _KRYLOV_RESTARTS = 10, 16, 6
_MOST_ORIGINS, _SCREENING_STEPS, _SCREENING_TOLERANCE = 6, 30, 1e-7
_LOOSEST, _DISTURBANCE = 1e-5, 1e-3


class _Iterate(NamedTuple):
    """`law` is the normalised image of a law under M^-1, which multiplied its sum by `time`."""

    law: Wide
    time: Wide
    width: float


class SlowestDecay:
    """Every member must lead to an exit. With `insist`, SLEPc runs even where it is not needed."""

    def __init__(self, pinned: Pinned, tolerance: float, insist: bool) -> None:
        self._pinned, self._team, self._insist = pinned, pinned.team, insist
        self._tolerance = max(tolerance, 32 * ROUNDING)
        # A bracket wider than this has not found an eigenvector at all.
        self._found = max(_LOOSEST, 100 * tolerance)
        self.eigensolver = "inverse iteration"

    def from_start(self, start: int) -> Decay:
        pinned, tried = self._pinned, set[int]()
        origin = int(pinned.pins[0]) if pinned.pins.size == 1 else self._likeliest(start)
        while origin not in tried and len(tried) < _MOST_ORIGINS:
            tried.add(origin)
            decay = self._from_mode(origin) or self._from_state(origin)
            if not decay.error < self._found:
                origin = self._team.where_largest(decay.law.log10())
            elif (slower := self._slower(pinned.members & (decay.law.mantissa == 0), decay.time)) is None:
                return decay
            else:
                origin = slower
        raise SolveError(
            "the iterative method could not single out the slowest decay: several are nearly or exactly as slow. "
            'Use method="direct", or first_passage for the mean time.'
        )

    def _normalised(self, vector: Wide) -> Wide:
        return vector / self._team.total(vector)

    def _likeliest(self, start: int) -> int:
        vector = self._pinned.at(start)
        for _ in range(3):
            vector = self._normalised(self._pinned.left(vector, "drift", _LOOSEST))
        return self._team.where_largest(vector.log10())

    def _from_mode(self, origin: int) -> Decay | None:
        """With S the stopped inverse, the law x is a multiple of the excursion, plus rate x S.

        `share` bounds that last term's share of any entry, and four times it bounds the iteration's contraction.
        """
        pinned, team = self._pinned, self._team
        if self._insist or pinned.pins.tolist() != [origin]:
            return None
        law = excursion = self._normalised(pinned.excursions[0])
        rate = team.total(law * pinned.exits)
        longest_stay = team.largest(1 / pinned.stopped.totals[law.mantissa > 0])
        share = min(float(rate.to_float()[0]) * pinned.excursion_condition * longest_stay, 1.0)
        error = 4 * share
        for _ in range(_MOST_STEPS):
            if error <= self._tolerance:
                return Decay(law, Wide.of(1.0) / rate, pinned.error + error)
            tolerance = min(self._tolerance / (8 * share), _LOOSEST)
            rest = rate * pinned.stopped.solve("left", law, "image", tolerance)
            if not (share := team.largest((rest / law).to_float())) < _FAST_CONTRACTION:
                break
            before, law = law, excursion * Wide.of(1 - team.total(rest).to_float()) + rest
            rate, error = team.total(law * pinned.exits), 5 * share * (self._spread(law, before) + tolerance)
        return None

    def _from_state(self, origin: int) -> Decay:
        pinned = self._pinned
        first = self._converge(self._normalised(pinned.from_state(origin, _LOOSEST)), self._insist)
        if not first.width < self._found:
            return Decay(first.law, first.time, math.inf)
        noise = np.random.default_rng(self._team.rank).random(pinned.chain.size)
        second = self._converge(self._normalised(first.law * Wide.of(1 + _DISTURBANCE * noise)), False)
        error = max(self._spread(first.law, second.law), first.width, second.width)
        return Decay(first.law, first.time, error + pinned.error)

    def _slower(self, others: Bools, time: Wide) -> int | None:
        """None if these states, which nothing else leads to, decay in less than `time`; else a slow one."""
        if not self._team.count(others):
            return None
        within, limit = Wide.indicator(others.size, others), float(time.log10()[0]) - 100 * _SCREENING_TOLERANCE
        vector = within
        for step in range(_SCREENING_STEPS):
            image = self._pinned.left(vector, "others", _SCREENING_TOLERANCE) * within
            if self._team.largest((image / vector).log10()) < limit:
                return None
            vector = self._normalised(image)
            if step > _SCREENING_STEPS // 2 and self._team.total(image).log10()[0] > limit:
                break
        return self._team.where_largest(vector.log10())

    def _spread(self, a: Wide, b: Wide) -> float:
        """The greatest of a / b over the least, minus one, for laws that are zero at the same states."""
        ratios = (a / b).to_float()[b.mantissa > 0]
        most, least = self._team.largest(ratios), -self._team.largest(-ratios)
        return (most - least) / least if least > 1e-150 * most else math.inf

    def _step(self, law: Wide) -> _Iterate:
        image = self._pinned.left(law, "image")
        time = self._team.total(image)
        return _Iterate(image / time, time, self._spread(image / time, law))

    def _converge(self, law: Wide, insist: bool) -> _Iterate:
        best = self._step(law)
        for step in range(_MOST_STEPS):
            if best.width <= self._tolerance:
                break
            previous, best = best, self._step(best.law)
            if step >= 2 and not best.width < _FAST_CONTRACTION * previous.width:
                break
        for attempt in range(_KRYLOV_ROUNDS):
            if best.width <= self._tolerance and (attempt or not insist):
                break
            better = self._step(self._step(self._krylov(best)).law)
            stalled = not better.width < best.width / 2 and (best.width < 1 or attempt > 2)
            best = better if best.width >= 1 or better.width < best.width else best
            if stalled:
                break
        return best

    def _krylov(self, current: _Iterate) -> Wide:
        operator = _Inverse(self._pinned, current)
        basis = 3 if current.width <= self._tolerance else _KRYLOV_BASIS
        vector, kind = _leading_vector(self._pinned, operator, basis, self._tolerance / 100)
        self.eigensolver = f"SLEPc {kind}"
        sign = math.copysign(1.0, sum(self._team.gathered(float(vector.sum()))))
        vector = np.maximum(sign * vector / self._team.largest(np.abs(vector)), 1e-10)
        return self._normalised(current.law * Wide.of(vector))


class _Inverse:
    """M^-1 in units of the current law and time, so that the wanted eigenvector is near all ones.

    Only a vector's departure from a constant needs a new solve. The eigenvector's is about as small as
    the bracket's width, so those solves can be that much less accurate.
    """

    def __init__(self, pinned: Pinned, current: _Iterate) -> None:
        self._pinned, self._law, self._unit = pinned, current.law, current.law * current.time
        self.present = current.law.mantissa > 0
        self._count = pinned.team.count(self.present)
        self._tolerance = min(pinned.stopped.tolerance / min(max(current.width, ROUNDING), 1.0), _LOOSEST)
        self.of_ones = self._image(np.ones(self.present.size), None)
        self.failure: BaseException | None = None

    def _image(self, vector: Floats, tolerance: float | None) -> Floats:
        image = self._pinned.left(self._law * Wide.of(vector), "image", tolerance)
        return np.minimum((image / self._unit).to_float(), 1e100)

    def _apply(self, vector: Floats) -> Floats:
        team = self._pinned.team
        mean = sum(team.gathered(float(vector[self.present].sum()))) / self._count
        rest = np.where(self.present, vector - mean, 0.0)
        size = 2 * team.largest(np.abs(rest), 0.0)
        if size <= 8 * ROUNDING * abs(mean):
            return mean * self.of_ones
        # Solves take no negative numbers, so the departure rides on all ones.
        return mean * self.of_ones + size * (self._image(1 + rest / size, self._tolerance) - self.of_ones)

    def mult(self, matrix: Any, vector: Any, product: Any) -> None:
        """No exception may pass through SLEPc. After one, all ranks act as the identity, which ends the search."""
        product.array[:] = vector.array_r
        if self.failure is None:
            try:
                with self._pinned.team.together():
                    product.array[:] = self._apply(vector.array_r)
            except BaseException as error:
                self.failure = error


def _leading_vector(pinned: Pinned, operator: _Inverse, basis: int, tolerance: float) -> tuple[Floats, str]:
    """The eigenvector, or failing that one more inverse iterate; and the name of SLEPc's method."""
    (PETSc, SLEPc), halo = petsc.libraries(), pinned.chain.halo
    pinned.team.roll_call()
    with ExitStack() as owned, petsc.explained():
        matrix = PETSc.Mat().createPython(((halo.size, halo.total),) * 2, operator, comm=pinned.team.comm)
        solver, vector = SLEPc.EPS().create(comm=pinned.team.comm), matrix.createVecRight()
        for thing in (matrix, solver, vector):
            owned.callback(thing.destroy)
        vector.array[:] = operator.present
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(nev=1, ncv=min(basis, halo.total))
        solver.setTolerances(max(tolerance, ROUNDING), _KRYLOV_RESTARTS)
        solver.setInitialSpace(vector)
        solver.setFromOptions()
        try:
            solver.solve()
        finally:
            if operator.failure is not None:
                raise operator.failure
        if not solver.getConverged():
            return operator.of_ones, solver.getType()
        solver.getEigenvector(0, vector)
        return vector.array_r.copy(), solver.getType()

"""The phase portrait of the mean field dn/dt = H_p(n, 0): fixed points, invariant faces, and where a point falls to.

A face is the set of states in which some species are absent. It is invariant if no reaction brings them back.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.integrate import LSODA

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.reference.wkb.several_species.hamiltonian import Hamiltonian
from mesolve.reference.wkb.several_species.targets import Polyhedron

_SEEDS, _NEWTON_STEPS, _MOST_FLOW_STEPS, _MOST_FACES = 400, 60, 20_000, 256
# An eigenvalue whose real part is below this share of the fastest one is taken to be neutral.
_NEUTRAL = 1e-10
# Before SciPy 1.17, LSODA keeps its state in global variables.
LSODA_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class RestPoint:
    """A fixed point of the mean field. `present` marks the abundant species whose count is not zero."""

    n: Floats
    counts: Floats
    present: Bools
    jacobian: Floats

    @cached_property
    def growth(self) -> Floats:
        """The real parts of the eigenvalues, in falling order, with neutral ones as 0."""
        values = np.linalg.eigvals(self.jacobian)
        return -np.sort(-np.where(np.abs(values.real) > _NEUTRAL * np.abs(values).max(initial=0), values.real, 0))

    @property
    def stable(self) -> bool:
        return bool((self.growth < 0).all())

    @property
    def unstable_direction(self) -> Floats:
        values, vectors = np.linalg.eig(self.jacobian)
        return np.asarray(vectors[:, values.real.argmax()].real)


Destination = RestPoint | Literal["until", "runaway", "neutral", "cycle"]


class PhasePortrait:
    """`seeds` are counts near which a fixed point is likely."""

    def __init__(self, hamiltonian: Hamiltonian, seeds: Floats) -> None:
        self.hamiltonian, self.rates = hamiltonian, hamiltonian.rates
        self.points: list[RestPoint] = []
        if not hamiltonian.size:
            self.points.append(self.point_at(np.empty(0)))
            return
        self._add(np.vstack([seeds[:, self.rates.free], self._scattered(seeds.max(axis=0)[self.rates.free])]))
        # Saddles lie between the points that are easiest to find, and the ends of extinction below them.
        known = np.array([point.n for point in self.points[:20]]).reshape(-1, hamiltonian.size)
        if known.size:
            generator = np.random.default_rng(1)
            first, second = known[generator.integers(len(known), size=(2, _SEEDS))]
            mixed = first + (second - first) * generator.random((_SEEDS, 1))
            mixed[::2] *= 2 * generator.random(mixed[::2].shape) ** 2 * (generator.random(mixed[::2].shape) > 0.2)
            self._add(mixed)

    def _scattered(self, typical: Floats) -> Floats:
        generator, shape = np.random.default_rng(0), (_SEEDS, typical.size)
        decades = generator.uniform(0, 10, (_SEEDS, 1)) + generator.uniform(-2, 0, shape)
        decades[::2] = np.log10(typical.max() + 1) + generator.uniform(-2, 1, decades[::2].shape)
        points = 10**decades * (generator.random(shape) > 0.15)
        points[0] = 0
        return np.asarray(points)

    def point_at(self, n: Floats) -> RestPoint:
        counts = self.mean_counts(n[None])[0]
        present = self.rates.present & (self.rates.counts(n) > 1e-13 * np.abs(self.rates.floor))
        jacobian = self.hamiltonian.jacobian(n[None])[0] if n.size else np.empty((0, 0))
        return RestPoint(n, np.where(present | self.rates.discrete, counts, 0), present, np.nan_to_num(jacobian))

    def mean_counts(self, n: Floats) -> Floats:
        """Every species' count, averaged over the environment."""
        return np.asarray(self.hamiltonian.occupancy(n) @ self.rates.offsets + n @ self.rates.slopes)

    def _add(self, n: Floats) -> None:
        """Newton's method from each row, held within the non-negative counts."""
        h = self.hamiltonian
        n, moving = self.within(np.zeros_like(n), n), np.arange(len(n))
        for _ in range(_NEWTON_STEPS):
            here = n[moving]
            jacobian = np.nan_to_num(h.jacobian(here), posinf=0, neginf=0)
            scale = np.abs(jacobian).max(axis=2, keepdims=True) + 1e-300
            drift = np.nan_to_num(h.drift(here)[..., None] / scale, posinf=0, neginf=0)
            step = (np.linalg.pinv(jacobian / scale, rtol=1e-14) @ drift)[..., 0]
            n[moving] = self.within(here, np.clip(here - step, 0, np.minimum(10 * here + 10, MAX_COUNT)))
            n[n < 1e-12] = 0
            if not (moving := moving[(np.abs(n[moving] - here) > 1e-13 * here).any(axis=1)]).size:
                break
        fluxes = h.fluxes(n)
        gross = np.abs(fluxes) @ np.abs(h.mean_jumps)
        found = (np.abs(fluxes @ h.mean_jumps) <= 1e-11 * gross + 1e-30).all(axis=1) & np.isfinite(gross).all(axis=1)
        found &= (self.rates.counts(n) > -1e-9).all(axis=1) & (n < MAX_COUNT / 2).all(axis=1)
        known = [point.n for point in self.points]
        for candidate in n[found]:
            if not known or not np.isclose(known, candidate, rtol=1e-6, atol=1e-9).all(axis=1).any():
                known.append(candidate)
                point = self.point_at(candidate)
                # One point stands for a whole line of them.
                kin = (other for other in self.points if (other.present == point.present).all())
                if point.growth.all() or all(other.growth.all() for other in kin):
                    self.points.append(point)

    def within(self, n: Floats, moved: Floats, kept: float = 0.0) -> Floats:
        """As far from each n towards `moved` as leaves every species at least the share `kept` of its count."""
        before, after = self.rates.counts(n), self.rates.counts(moved)
        short = (after < kept * before) & (before >= 0)
        share = np.where(short, (1 - kept) * before / (before - after), 1).min(axis=1, keepdims=True)
        return np.asarray(np.where(share < 1, n + share * (moved - n), moved))

    @cached_property
    def faces(self) -> list[Bools]:
        """The species that are present on each of the largest invariant faces."""
        rates = self.rates
        lowest = [point.present for point in self.points]
        if (rates.floor >= 0).all():
            lowest.append(rates.present & (rates.floor > 0))
        pending, seen, largest = list({face.tobytes(): face for face in lowest}.values()), set(), []
        while pending:
            face = rates.closure(pending.pop())
            if face.tobytes() in seen or (face == rates.present).all():
                continue
            seen.add(face.tobytes())
            if len(seen) > _MOST_FACES:
                raise SolveError(f"wkb found more than {_MOST_FACES} sets of species that can die out. Use simulate.")
            wider = [rates.closure(face | (np.arange(face.size) == s)) for s in np.flatnonzero(rates.present & ~face)]
            pending += wider
            if all((other == rates.present).all() for other in wider):
                largest.append(face)
        return largest

    def destination(self, n: Floats, ends: Sequence[Polyhedron] = ()) -> Destination:
        """The stable point that n falls to, or what happens instead. A point that is not stable is "neutral"."""
        h, rates = self.hamiltonian, self.rates
        if not h.size:
            return self.points[0]
        arrived = self._arrival()
        checked, checked_at, largest = n, 0.0, np.abs(n)
        with LSODA_LOCK:
            solver = self._integrator(n, np.inf, 1e-6)
            for step in range(_MOST_FLOW_STEPS):
                if any(end.holds(rates.counts(solver.y)) for end in ends):
                    return "until"
                if point := arrived(solver.y):
                    return point
                if solver.status != "running" or not np.abs(solver.y).max() < MAX_COUNT:
                    break
                largest = np.maximum(largest, np.abs(solver.y))
                if step > 20 and solver.t > 4 * checked_at:
                    if (np.abs(solver.y - checked) <= 1e-9 * largest).all() and not self._is_invaded(solver.y):
                        break
                    checked, checked_at = solver.y.copy(), solver.t
                solver.step()
            else:
                return "cycle"
        if not np.abs(solver.y).max() < MAX_COUNT or (solver.status == "failed" and solver.y.max() > 1e3 * n.max()):
            return "runaway"
        self._add(np.maximum(solver.y, 0)[None])
        return self._arrival()(solver.y) or "neutral"

    def _is_invaded(self, n: Floats) -> bool:
        return bool(((n > 0) & (self.hamiltonian.drift(n[None])[0] > 0) & (n < 1e-9 * n.max())).any())

    def _arrival(self) -> Callable[[Floats], RestPoint | None]:
        """A test for the stable point, if any, that is a thousand times nearer than any other fixed point."""
        places = np.array([point.n for point in self.points]).reshape(-1, self.hamiltonian.size)
        scale = places.max(axis=0, initial=0) + 1e-300
        stable = [point for point in self.points if point.stable]
        centres = np.array([point.n for point in stable]).reshape(-1, scale.size)
        apart = np.abs((centres[:, None] - places) / scale).max(axis=2)
        radii = 1e-3 * np.where(apart > 0, apart, 1).min(axis=1, initial=1)
        widths = radii[:, None] * np.where(scale > 1e-300, scale, 1)

        def arrived(n: Floats) -> RestPoint | None:
            near = (np.abs(n - centres) <= widths).all(axis=1)
            return stable[int(near.argmax())] if near.any() else None

        return arrived

    def trajectory(self, n: Floats, times: Floats) -> Floats:
        """Every species' count at each time; inf once the counts have run away."""
        wanted, order = np.unique(times, return_inverse=True)
        reached = [n.astype(float)] * int(wanted[0] == 0)
        with LSODA_LOCK:
            solver = self._integrator(n, wanted[-1] or 1.0, 1e-11)
            for _ in range(10 * _MOST_FLOW_STEPS):
                if len(reached) == wanted.size or solver.status != "running" or not solver.y.max() < 1e100:
                    break
                solver.step()
                if (
                    solver.status != "failed"
                    and (due := wanted[len(reached) :][wanted[len(reached) :] <= solver.t]).size
                ):
                    reached += list(solver.dense_output()(due).T)
            else:
                raise SolveError("the mean field takes too many steps to follow that far. Ask for earlier times.")
        reached += [solver.y] * (wanted.size - len(reached)) * (solver.status == "finished")
        counts = np.full((wanted.size, self.rates.present.size), np.inf)
        counts[: len(reached)] = np.maximum(self.mean_counts(np.reshape(reached, (-1, n.size))), 0)
        return counts[order]

    def _integrator(self, n: Floats, end: float, rtol: float) -> LSODA:
        """Counts are followed in relative terms, since an epidemic can come back from any depth. Hold `LSODA_LOCK`."""
        h = self.hamiltonian
        jacobian = np.nan_to_num(h.jacobian(n[None])[0], posinf=0, neginf=0)
        pace = max(np.abs(jacobian).max(), np.abs(h.drift(n[None])[0] / (n + 1)).max(), 1e-300)
        return LSODA(
            lambda _, y: h.drift(y[None])[0],
            0.0,
            n.astype(float),
            min(end, 1e30 / pace),
            first_step=min(1e-4 / pace, end),
            rtol=rtol,
            atol=np.where(n > 0, 1e-200, 1e-14),
            jac=lambda _, y: np.nan_to_num(h.jacobian(y[None])[0], posinf=0, neginf=0),
        )

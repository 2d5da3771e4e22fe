"""The optimal path to full accuracy, as an orbit of Hamilton's equations, by collocation.

    dn/dt = H_p + e H_n,    dp/dt = -H_n + e H_p

The orbit starts in the unstable subspace of the stable state (n*, 0). If it ends at a fixed point, it does so in that
point's stable subspace; one condition then fixes the phase, and the constant e is an unknown that comes out as 0
(Beyn, IMA J. Numer. Anal. 10, 379). If it ends on a plane, p is normal to the plane there, and e = 0.

The method is Lobatto IIIA of order 10, which also follows the slow part of a stiff scheme. All is in the canonical
variables x = ((n - n*) / s, p s), where s holds the standard deviations at the stable state.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm, lapack, null_space, schur

from mesolve._kernels import Floats
from mesolve.reference.wkb.several_species.hamiltonian import Hamiltonian, HamiltonianDerivatives
from mesolve.reference.wkb.several_species.minimum_action import DiscretePath, TimeScales, interpolated

DEGREE = 5
NODES = np.concatenate([[-1], legendre.Legendre.basis(DEGREE).deriv().roots(), [1]])
_TO_SERIES = np.linalg.inv(legendre.legvander(NODES, DEGREE))
# Row j integrates from the start of an interval of length 1 to node j + 1.
_INTEGRALS = legendre.legvander(NODES[1:], DEGREE + 1) @ legendre.legint(_TO_SERIES, lbnd=-1) / 2
_NEWTON_STEPS, _MOST_MESHES, _MOST_ENTRIES, _MOST_INTERVALS = 25, 12, 1e8, 4000


class CanonicalFrame:
    """The Hamiltonian in the variables x."""

    def __init__(self, hamiltonian: Hamiltonian, home: Floats, deviations: Floats) -> None:
        self.hamiltonian, self.size = hamiltonian, home.size
        self._origin, self.units = np.append(home, 0 * home), np.append(deviations, 1 / deviations)

    def scaled(self, n: Floats, p: Floats) -> Floats:
        return np.asarray((np.concatenate([n, p], axis=-1) - self._origin) / self.units)

    def plain(self, x: Floats) -> list[Floats]:
        """n and p."""
        return np.split(self._origin + x * self.units, 2, axis=-1)

    def derivatives(self, x: Floats) -> HamiltonianDerivatives:
        at = self.hamiltonian.derivatives(*self.plain(x))
        return at._replace(gradient=at.gradient * self.units, hessian=at.hessian * np.outer(self.units, self.units))

    def flow(self, derivative: Floats) -> Floats:
        """(H_p, -H_n) from the gradient, or its Jacobian from the Hessian."""
        return np.concatenate([derivative[:, self.size :], -derivative[:, : self.size]], axis=1)


class InvariantSubspace:
    """The stable (`sign` 1) or unstable (-1) subspace of the fixed point x. Time times `sign` leads into the point."""

    def __init__(self, frame: CanonicalFrame, x: Floats, sign: int) -> None:
        self.x, d = x, frame.size
        matrix = sign * frame.flow(frame.derivatives(x[None]).hessian)[0]
        form, vectors, count = schur(np.nan_to_num(matrix, posinf=0, neginf=0), sort="lhp")
        self.basis, self.normals, self.matrix = vectors[:, :d], vectors[:, d:].T, form[:d, :d]
        self.scales = TimeScales.of(self.matrix)
        self.hyperbolic = count == d and self.scales.decay > 1e-10 * np.abs(matrix).max()

    @cached_property
    def hessian(self) -> Floats:
        """The M with dp = M dn in the subspace."""
        counts, momenta = np.split(self.basis, 2)
        matrix = np.linalg.lstsq(counts.T, momenta.T)[0]
        return np.asarray((matrix + matrix.T) / 2)

    def tail(self, x: Floats, extent: Floats, offset: float) -> tuple[float, Floats]:
        """The linear flow from x until it is within `offset`: the length of its intervals, and x at their nodes."""
        length = 0.8 / self.scales.pace
        rows: list[Floats] = []
        advance = np.array([expm(self.matrix * length * (1 + node) / 2) for node in NODES[1:]])
        place = self.basis.T @ (x - self.x)
        while np.abs(self.basis @ place / extent).max() > offset and len(rows) < _MOST_INTERVALS:
            rows.append(advance @ place)
            place = rows[-1][-1]
        return length, self.x + np.reshape(rows, (-1, place.size)) @ self.basis.T


@dataclass(frozen=True, slots=True)
class Plane:
    """normal @ x[:d] = level."""

    normal: Floats
    level: float


@dataclass(frozen=True, eq=False)
class Orbit:
    """A piecewise polynomial. `x` has a row for each node, and neighbouring intervals share one."""

    mesh: Floats
    x: Floats

    @cached_property
    def times(self) -> Floats:
        return np.append((self.mesh[:-1, None] + np.diff(self.mesh)[:, None] * (1 + NODES[:-1]) / 2), self.mesh[-1])

    @cached_property
    def extent(self) -> Floats:
        """The size against which each variable's error is measured: its range while the action is being spent."""
        last = int(np.argmax(self.spent >= 0.99 * self.spent.max()))
        largest = np.abs(self.x[: DEGREE * max(last, 1) + 1]).max(axis=0)
        return np.asarray(np.maximum(largest, 0.01 * largest.max()))

    def by_interval(self, values: Floats) -> Floats:
        return np.asarray(values[DEGREE * np.arange(self.mesh.size - 1)[:, None] + np.arange(DEGREE + 1)])

    def at(self, times: Floats) -> Floats:
        k = np.clip(np.searchsorted(self.mesh, times, side="right") - 1, 0, self.mesh.size - 2)
        weights = legendre.legvander(2 * (times - self.mesh[k]) / np.diff(self.mesh)[k] - 1, DEGREE) @ _TO_SERIES
        return np.asarray((weights[:, None] @ self.by_interval(self.x)[k])[:, 0])

    def on(self, mesh: Floats) -> "Orbit":
        return Orbit(mesh, self.at(Orbit(mesh, self.x).times))

    @cached_property
    def spent(self) -> Floats:
        """The integral of p.dn up to each point of the mesh."""
        n, p = np.split(_TO_SERIES @ self.by_interval(self.x), 2, axis=2)
        norms = 2 / (2 * np.arange(DEGREE) + 1)
        return np.append(0, np.cumsum(np.einsum("kjd,kjd,j->k", legendre.legder(n, axis=1), p[:, :-1], norms)))


class OrbitSolver:
    """Orbits from the stable state to one end."""

    def __init__(self, frame: CanonicalFrame, start: InvariantSubspace, end: InvariantSubspace | Plane) -> None:
        self.frame, self.start, self.end = frame, start, end

    def from_path(self, path: DiscretePath) -> Orbit | None:
        """The orbit near a discrete path. If that stops short of the fixed point, the linear flow continues it."""
        (times, n), d, end = path.middles, self.frame.size, self.end
        x = self.frame.scaled(n, path.p)
        mesh = np.append(path.times[: -2 : 3 * 2**path.level], path.times[-1])
        if isinstance(end, InvariantSubspace):
            extent, dying = np.abs(x[:, :d]).max(axis=0), end.x[d:] != 0
            extent = np.maximum(extent, 0.01 * extent.max())
            place = np.linalg.lstsq(end.basis[:d], x[-1, :d] - end.x[:d])[0]
            while np.abs(end.basis[:d] @ place / extent).max() > 0.02 and mesh.size < _MOST_INTERVALS:
                length = min(1.5 * (mesh[-1] - mesh[-2]), 0.8 / end.scales.pace)
                mesh, place = np.append(mesh, mesh[-1] + length), expm(end.matrix * length) @ place
                times, x = np.append(times, mesh[-1]), np.vstack([x, end.x + end.basis @ place])
            # Where the discrete path is forced onto its end, or where the dying species are gone, its p means nothing.
            apart = np.abs((x[:, :d] - end.x[:d]) / extent)[:, dying if dying.any() else slice(None)].max(axis=1)
            first = min(int(np.flatnonzero(apart > 3e-3).max(initial=0)) + 1, len(x) - 1)
            x[first:, d:] = self._backward(times[first:], x[first:, :d], end.x[d:])
        return self._newton(Orbit(mesh, interpolated(Orbit(mesh, x).times, times, x)), 1e-5)

    def _backward(self, times: Floats, counts: Floats, last: Floats) -> Floats:
        """p from dp/dt = -H_n along these counts, by implicit Euler steps back from the end."""
        momenta, d = np.tile(last, (len(times), 1)), last.size
        for k in reversed(range(len(times) - 1)):
            step, momenta[k] = times[k + 1] - times[k], momenta[k + 1]
            for _ in range(2):
                at = self.frame.derivatives(np.append(counts[k], momenta[k])[None])
                defect = momenta[k] - momenta[k + 1] - step * at.gradient[0, :d]
                momenta[k] -= np.linalg.lstsq(np.nan_to_num(np.eye(d) - step * at.hessian[0, :d, d:]), defect)[0]
        return momenta

    def refined(self, orbit: Orbit, offset: float, tolerance: float) -> Orbit | None:
        """With its ends within `offset` of the fixed points, and with the highest terms below `tolerance`."""
        solved: Orbit | None = orbit
        for attempt in range(_MOST_MESHES):
            if solved is None:
                break
            longer = self._extended(solved, offset)
            excess = self._errors(longer, offset) / tolerance
            if attempt and excess.max() < 1 and longer is solved:
                return solved
            wanted = np.clip((4 * excess) ** (1 / DEGREE), 0.6 if attempt < 3 else 1, 6)
            count = math.ceil(wanted.sum())
            if count > min(_MOST_INTERVALS, _MOST_ENTRIES / (4 * (DEGREE * (2 * self.frame.size + 1)) ** 2)):
                break
            mesh = np.interp(np.linspace(0, wanted.sum(), count + 1), np.append(0, np.cumsum(wanted)), longer.mesh)
            solved = self._newton(longer.on(mesh), 1e-3 * tolerance)
        return None

    def action(self, orbit: Orbit) -> float:
        """The integral of p.dn - H dt, whose error is of second order, with the two tails where the flow is linear."""
        (first_n, first_p), (last_n, last_p) = np.split(orbit.x[0], 2), np.split(orbit.x[-1], 2)
        energies = orbit.by_interval(self.frame.derivatives(orbit.x).value) @ _INTEGRALS[-1]
        action = orbit.spent[-1] - np.diff(orbit.mesh) @ energies + first_n @ first_p / 2
        if isinstance(self.end, InvariantSubspace):
            end_n, end_p = np.split(self.end.x, 2)
            action += (end_n - last_n) @ (end_p + last_p) / 2
        return float(action)

    def _extended(self, orbit: Orbit, offset: float) -> Orbit:
        mesh, x = orbit.mesh, orbit.x
        if np.abs(x[0] / orbit.extent).max() > offset:
            length, tail = self.start.tail(x[0], orbit.extent, offset / 3)
            mesh = np.append(mesh[0] - length * np.arange(len(tail) // DEGREE, 0, -1), mesh)
            x = np.vstack([tail[::-1], x])
        if isinstance(self.end, InvariantSubspace) and np.abs((x[-1] - self.end.x) / orbit.extent).max() > offset:
            length, tail = self.end.tail(x[-1], orbit.extent, offset / 3)
            mesh, x = np.append(mesh, mesh[-1] + length * np.arange(1, len(tail) // DEGREE + 1)), np.vstack([x, tail])
        return orbit if x is orbit.x else Orbit(mesh, x)

    def _errors(self, orbit: Orbit, offset: float) -> Floats:
        """Each interval's highest term, over the distance of n or of p from the nearer fixed point."""
        values = orbit.by_interval(orbit.x / orbit.extent)
        shape = (len(values), -1, 2, self.frame.size)
        highest = np.abs(_TO_SERIES[-1] @ values).reshape(shape).max(axis=(1, 3))
        distance = np.abs(values).reshape(shape).max(axis=(1, 3))
        if isinstance(self.end, InvariantSubspace):
            distance = np.minimum(distance, np.abs(values - self.end.x / orbit.extent).reshape(shape).max(axis=(1, 3)))
        return np.asarray((highest / (distance + 3 * offset)).max(axis=1))

    def _newton(self, guess: Orbit, tolerance: float) -> Orbit | None:
        """Damped so that the next step, with the same matrix, is shorter (Deuflhard's natural monotonicity test)."""
        equations = _Collocation(self, guess)
        y, share = np.column_stack([guess.x, np.zeros(len(guess.x))]), 1.0
        at = self.frame.derivatives(guess.x)
        for _ in range(_NEWTON_STEPS):
            equations.factorise(y, at)
            step, size = equations.step(y, at)
            share = min(1.0, 4 * share)
            while True:
                if not math.isfinite(size) or share < 1e-3:
                    return None
                trial = y + share * step
                at = self.frame.derivatives(trial[:, :-1])
                following, left = equations.step(trial, at)
                if left < tolerance and share == 1:
                    return Orbit(guess.mesh, (trial + following)[:, :-1])
                if left < (1 - share / 4) * size:
                    break
                share /= 3
            y = trial
        return None


class _Collocation:
    """The equations for y = (x, e) at every node. They are banded, since the phase condition stands at its own node."""

    def __init__(self, solver: OrbitSolver, guess: Orbit) -> None:
        self._frame, self._guess, d = solver.frame, guess, solver.frame.size
        self._width, self._steps = 2 * d + 1, np.diff(guess.mesh)[:, None, None]
        self._middle = int(np.clip(np.searchsorted(guess.spent, guess.spent[-1] / 2), 1, guess.mesh.size - 2))
        node, end = DEGREE * self._middle, solver.end
        if isinstance(end, Plane):
            last = np.zeros((d, 2 * d))
            last[0, :d], last[1:, d:] = end.normal, null_space(end.normal[None]).T
            phase, levels = np.eye(self._width)[-1:], np.eye(d)[0] * end.level
        else:
            along = (guess.x[node + 1] - guess.x[node - 1]) / guess.extent**2
            phase, last, levels = np.append(along, 0)[None], end.normals, end.normals @ end.x
        # Each condition is (its node, its rows, their values).
        self._conditions = [
            (0, np.pad(solver.start.normals, ((0, 0), (0, 1))), np.zeros(d)),
            (node, phase, phase[:, :-1] @ guess.x[node]),
            (len(guess.x) - 1, np.pad(last, ((0, 0), (0, 1))), levels),
        ]
        self._below, self._above = DEGREE * self._width + d, (DEGREE + 1) * self._width - d - 1

    def factorise(self, y: Floats, at: HamiltonianDerivatives) -> None:
        width, d, count = self._width, self._frame.size, len(self._steps)
        jacobian = np.zeros((len(y), width, width))
        jacobian[:, :-1, :-1] = self._frame.flow(at.hessian) + y[:, -1, None, None] * at.hessian
        jacobian[:, :-1, -1] = at.gradient
        blocks = -np.einsum("jl,klab->kjalb", _INTEGRALS, self._guess.by_interval(jacobian) * self._steps[..., None])
        blocks = blocks.reshape(count, DEGREE * width, -1) + np.kron(
            np.eye(DEGREE + 1)[1:] - np.eye(DEGREE + 1)[0], np.eye(width)
        )
        self._row_scales = 1 / np.abs(blocks).max(axis=2)
        blocks *= self._row_scales[..., None]
        bands, diagonal = np.zeros((2 * self._below + self._above + 1, y.size), order="F"), self._below + self._above
        corners = DEGREE * width * np.arange(count)
        for part, shift in ((slice(self._middle), d), (slice(self._middle, None), d + 1)):
            for column in range(blocks.shape[2]):
                top = diagonal + shift - column
                bands[top : top + DEGREE * width, corners[part] + column] = blocks[part, :, column].T
        for (node, rows, _), shift in zip(self._conditions, (0, d, d + 1), strict=True):
            row, column = np.indices(rows.shape)
            bands[diagonal + shift + row - column, node * width + column] = rows
        self._factors = lapack.dgbtrf(bands, self._below, self._above, overwrite_ab=True)[:2]

    def step(self, y: Floats, at: HamiltonianDerivatives) -> tuple[Floats, float]:
        """The Newton step with the last matrix, and its size."""
        slopes = np.pad(self._frame.flow(at.gradient) + y[:, -1:] * at.gradient, ((0, 0), (0, 1)))
        values = self._guess.by_interval(y)
        defects = values[:, 1:] - values[:, :1] - self._steps * (_INTEGRALS @ self._guess.by_interval(slopes))
        early, late = np.split(defects.reshape(len(values), -1) * self._row_scales, [self._middle])
        first, phase, last = (rows @ y[node] - levels for node, rows, levels in self._conditions)
        residual = np.concatenate([first, early.ravel(), phase, late.ravel(), last])
        step = -lapack.dgbtrs(self._factors[0], self._below, self._above, residual, self._factors[1])[0].reshape(
            y.shape
        )
        return step, float(np.sqrt(np.mean((step[:, :-1] / self._guess.extent) ** 2)))

"""A first approximation to the optimal path, by the minimum action method.

The action of a path with the counts n_k at the times t_k is taken by the midpoint rule,

    S = sum over k of (t_(k+1) - t_k) L((n_k + n_(k+1)) / 2, (n_(k+1) - n_k) / (t_(k+1) - t_k)),

where L is the Legendre transform of H (E, Ren and Vanden-Eijnden, Comm. Pure Appl. Math. 57, 637). Its Hessian is
block tridiagonal, so S is minimised by damped Newton steps. Near a fixed point S is quadratic, and one step winds up a
spiral. The times are redistributed to where the path is hardest to follow (Zhou, Ren and E, J. Chem. Phys. 128,
104111), and their span grows until H, which is -dS/d(span), is negligible.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, solveh_banded

from mesolve._kernels import Bools, Floats
from mesolve.reference.wkb.several_species.hamiltonian import regular
from mesolve.reference.wkb.several_species.portrait import PhasePortrait

_ADAPTIVE_STEPS, _MOST_STEPS, _MOST_ROUNDS, _NEWTON_STEPS = 80, 20_000, 25, 12
# The weight of a squared miss of the goal, in standard deviations.
_PENALTY = 1e6
# No count falls below this share of its value at the stable state.
_FLOOR = 1e-9


class TimeScales(NamedTuple):
    """The slowest decay rate at a fixed point, and the highest frequency among the modes that outlast a turn."""

    decay: float
    frequency: float

    @classmethod
    def of(cls, matrix: Floats) -> "TimeScales":
        values = np.linalg.eigvals(matrix)
        decay = np.abs(values.real)
        return cls(float(decay.min()), float(np.abs(values.imag)[decay <= 10 * decay.min()].max()))

    @property
    def pace(self) -> float:
        return max(self)


class Goal(NamedTuple):
    """The path ends where `normals @ n >= levels`, in standard deviations; with no rows, where its guess does."""

    normals: Floats
    levels: Floats
    scales: TimeScales


@dataclass(frozen=True, eq=False)
class DiscretePath:
    """`n` has a row for each time. `p` and `costs`, the terms of S, have one for each step between two times."""

    times: Floats
    n: Floats
    p: Floats
    costs: Floats
    action: float
    level: int = 0

    @property
    def middles(self) -> tuple[Floats, Floats]:
        """The time and the counts in the middle of each step."""
        return (self.times[1:] + self.times[:-1]) / 2, (self.n[1:] + self.n[:-1]) / 2

    def at_shares(self, shares: Floats) -> Floats:
        """The counts where these shares of the action have been spent."""
        spent = np.append(0, np.cumsum(np.maximum(self.costs, 0)))
        return interpolated(shares * spent[-1], spent, self.n)


def interpolated(wanted: Floats, known: Floats, rows: Floats) -> Floats:
    return np.column_stack([np.interp(wanted, known, column) for column in rows.T])


class ActionMinimiser:
    """Paths from the stable state `home`, with the time scales `scales`, to one goal."""

    def __init__(self, portrait: PhasePortrait, home: Floats, scales: TimeScales, goal: Goal) -> None:
        self._portrait, self._h, self._home, self._scales, self._goal = (
            portrait,
            portrait.hamiltonian,
            home,
            scales,
            goal,
        )

    def minimised(self, times: Floats, n: Floats, level: int = 0) -> DiscretePath | None:
        """The local minimum that this guess leads to. Each level doubles the number of steps."""
        path, previous = self._priced(times, n, np.zeros_like(n[1:]), level), math.inf
        for _ in range(_MOST_ROUNDS):
            if not math.isfinite(path.action):
                return None
            path, converged = self._descended(path)
            energy = self._energy(path)
            hurried = energy * np.ptp(path.times) > 0.01 / 2**level * path.action
            if converged and not hurried and abs(path.action - previous) < 3e-3 / 4**level * path.action:
                return path
            if hurried:
                steps = np.diff(path.times)
                steps = steps * (1 + energy * steps / (energy * steps + 0.1 * np.maximum(path.costs, 0)))
                path = replace(path, times=np.append(0, np.cumsum(steps)))
            previous, remeshed = path.action, self._remeshed(path)
            if remeshed is None:
                return None
            path = remeshed
        return None

    def _energy(self, path: DiscretePath) -> float:
        """H, which is what more time would save per unit. It is constant along a minimum, so this takes its median."""
        steps = np.diff(path.times)
        energies = ((path.p * np.diff(path.n, axis=0)).sum(axis=1) - path.costs) / steps
        return float(np.quantile(energies, 0.5, weights=steps, method="inverted_cdf"))

    def refined(self, path: DiscretePath) -> DiscretePath | None:
        """With twice the steps, and with more time wherever the path lingers."""
        steps = np.diff(path.times)
        speed = np.maximum(path.costs, 0) / steps / path.action / self._scales.decay
        speed += np.abs(np.diff(path.n, axis=0) / self._extent(path)).max(axis=1) / steps / self._scales.decay
        lingering = steps / (speed + 0.01)
        steps = steps + 0.4 * steps.sum() * lingering / lingering.sum()
        times = np.append(0, np.cumsum(steps))
        finer = self._remeshed(replace(path, times=times, level=path.level + 1))
        return finer and self.minimised(finer.times, finer.n, finer.level)

    def _extent(self, path: DiscretePath) -> Floats:
        return np.asarray(np.maximum(np.ptp(path.n, axis=0), 0.01 * self._home))

    def _priced(self, times: Floats, n: Floats, guess: Floats, level: int) -> DiscretePath:
        steps = np.diff(times)
        rate, p = self._h.lagrangian((n[1:] + n[:-1]) / 2, np.diff(n, axis=0) / steps[:, None], guess)
        miss = np.maximum(self._goal.levels - self._goal.normals @ n[-1], 0)
        return DiscretePath(times, n, p, steps * rate, float(steps @ rate + _PENALTY * miss @ miss / 2), level)

    def _remeshed(self, path: DiscretePath) -> DiscretePath | None:
        steps, (times, middles) = np.diff(path.times), path.middles
        moves = np.diff(path.n, axis=0)
        # The midpoint rule errs by about the product of a step's changes in p and in n.
        error = np.sqrt(np.abs(np.gradient(path.p, axis=0) * moves).sum(axis=1))
        length = np.linalg.norm(np.gradient(middles, axis=0) / self._extent(path), axis=1)
        wanted = _ADAPTIVE_STEPS * (0.7 * error / error.sum() + 0.3 * length / length.sum())
        late = np.cumsum(path.costs) > 0.99 * path.costs.sum()
        decay, frequency = np.where(late[:, None], self._goal.scales, self._scales).T
        wanted += steps * np.maximum(2.5 * frequency, np.minimum(2.5 * decay, _ADAPTIVE_STEPS / steps.sum()))
        wanted = np.convolve(np.pad(wanted, 1, "edge"), [0.25, 0.5, 0.25], "valid") * 2**path.level
        if not (total := wanted.sum()) < _MOST_STEPS:
            return None
        mesh = np.interp(np.linspace(0, total, math.ceil(total) + 1), np.append(0, np.cumsum(wanted)), path.times)
        mesh[-1] = path.times[-1]
        # The midpoints are free of the zigzag that a stiff scheme leaves in the nodes.
        known = np.concatenate([path.times[:1], times, path.times[-1:]])
        n = interpolated(mesh, known, np.vstack([path.n[:1], middles, path.n[-1:]]))
        return self._priced(mesh, n, interpolated((mesh[1:] + mesh[:-1]) / 2, times, path.p), path.level)

    def _descended(self, path: DiscretePath) -> tuple[DiscretePath, bool]:
        tolerance = 3e-5 / 4**path.level
        for _ in range(_NEWTON_STEPS):
            if (newton := self._newton_step(path)) is None:
                return path, False
            step, promised = newton
            if promised < tolerance * path.action:
                return path, True
            best = self._moved(path, step)
            # In the curved valley of a stiff scheme a good step first climbs the side, and the next comes down again.
            if path.action <= best.action < math.inf and (newton := self._newton_step(best, convex=True)):
                best = self._moved(best, newton[0])
            share = 1.0
            while not best.action < path.action and (share := share / 3) > 1e-4:
                best = self._moved(path, share * step)
            if not best.action < path.action:
                return path, promised < 100 * tolerance * path.action
            gained, path = path.action - best.action, best
            if gained < tolerance * path.action / 3 and promised < 100 * tolerance * path.action:
                return path, True
        return path, False

    def _lowest(self, n: Floats) -> Floats:
        """How far the counts may fall in one step."""
        return np.maximum(0.1 * n, np.minimum(n, _FLOOR * self._home))

    def _moved(self, path: DiscretePath, step: Floats) -> DiscretePath:
        n = np.maximum(path.n + step, self._lowest(path.n))
        return self._priced(path.times, self._portrait.within(path.n, n, 0.05), path.p, path.level)

    def _newton_step(
        self, path: DiscretePath, convex: bool = False, crossed: Bools | bool = False
    ) -> tuple[Floats, float] | None:
        """A step downhill, and the fall that it promises. Of the Hessian's indefinite part it keeps what it can."""
        d, steps = self._h.size, np.diff(path.times)[:, None, None]
        at = self._h.derivatives(path.middles[1], path.p)
        force = -steps[:, 0] * at.gradient[:, :d] / 2
        gradient = np.zeros_like(path.n)
        gradient[:-1] += force - path.p
        gradient[1:] += force + path.p
        mass, half = np.linalg.inv(regular(at.hessian[:, d:, d:])), at.hessian[:, d:, :d] / 2
        rows = np.concatenate([-np.eye(d) / steps - half, np.eye(d) / steps - half], axis=2)
        definite = steps * rows.transpose(0, 2, 1) @ mass @ rows
        indefinite = -steps / 4 * np.tile(at.hessian[:, :d, :d], (1, 2, 2))
        # The path can slide along itself in time at almost no cost, and this keeps it from doing so.
        damping = steps * self._scales.decay**2 * np.kron(np.eye(2), mass) / 2
        miss = self._goal.levels - self._goal.normals @ path.n[-1]
        # The end lies on the boundary of the goal, so the nearest side always holds it.
        active = (miss >= min(0, miss.max(initial=-math.inf))) | crossed
        normals = self._goal.normals[active]
        gradient[-1] -= _PENALTY * miss[active] @ normals
        definite[-1, d:, d:] += _PENALTY * normals.T @ normals
        lowest = self._lowest(path.n) - path.n
        free = slice(d, None if miss.size else -d)
        for kept, damped in ((1, 0.003), (1, 0.05), (0.8, 0.05), (0.4, 0.05), (0, 0.003), (0, 10))[4 * convex :]:
            try:
                bands = _banded(definite + kept * indefinite + damped * damping)[:, free]
                step = np.zeros(path.n.size)
                step[free] = _bounded_step(bands, gradient.ravel()[free], lowest.ravel()[free])
            except (LinAlgError, ValueError):
                continue
            if (newly := (miss > self._goal.normals @ step[-d:]) & ~active).any():
                return self._newton_step(path, convex, newly | active)
            if (promised := float(-step @ gradient.ravel() / 2)) >= 0:
                return step.reshape(path.n.shape), promised
        return None


def _bounded_step(bands: Floats, gradient: Floats, lowest: Floats) -> Floats:
    """The minimum of the quadratic model, with each component that would pass its bound held there."""
    held = np.zeros(gradient.size, bool)
    for _ in range(6):
        stiffness = 1e6 * bands[0] * held
        step = solveh_banded(np.vstack([bands[0] + stiffness, bands[1:]]), stiffness * lowest - gradient, lower=True)
        if ((step < lowest) == held).all():
            break
        held = step < lowest
    return np.asarray(step)


def _banded(blocks: Floats) -> Floats:
    """The lower bands of the sum of blocks that each overlap the next by half."""
    count, d = len(blocks), blocks.shape[1] // 2
    bands = np.zeros((2 * d, count + 1, d))
    for j in range(d):
        bands[: 2 * d - j, :-1, j] += blocks[:, j:, j].T
        bands[: d - j, 1:, j] += blocks[:, d + j :, d + j].T
    return bands.reshape(2 * d, -1)

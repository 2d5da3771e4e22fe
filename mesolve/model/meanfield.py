"""The mean field, dx/dt = the sum over reactions of rate(x) times the mean jump: its flow and its fixed points.

About a stable point the counts are Gaussian, with the covariance C of J C + C J' + the sum of rate jump jump' = 0
(the linear-noise approximation; van Kampen, Stochastic Processes in Physics and Chemistry, chapter X).
"""

import math
from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.flow import MeanJumps, follow, mean_rates
from mesolve.model.system import System

_STARTS, _NEWTON_STEPS, _FLOW_STEPS = 600, 80, 1500
_MARGINAL = 1e-6
_TOTAL_LOSS = 1e-9


@dataclass(frozen=True)
class FixedPoint:
    """`stability` is "stable", "unstable", "saddle" or "marginal"."""

    counts: Floats
    stability: str


def mean_jumps(system: System, *, typical: bool) -> MeanJumps:
    """With `typical`, a catastrophe counts by its mean in the logarithm, which decides if a population outgrows it."""
    steps = system.changes.astype(np.float64)
    losses = np.zeros(steps.shape)
    for draw in system.draws:
        if draw.law == "survivors":
            kept = draw.parameter
            losses[draw.reaction, draw.species] = -math.log(max(kept, _TOTAL_LOSS)) if typical else 1 - kept
        else:
            steps[draw.reaction, draw.species] += draw.parameter
    return MeanJumps(steps, losses)


class MeanField:
    """States are rows of counts of all species, which need not be whole. Results run over the free species.

    The flow stops at `walls`, by species, and holds the free species that are `frozen` at their counts.
    """

    def __init__(
        self, system: System, *, typical: bool = False, walls: Ints | Floats | None = None, frozen: Bools | None = None
    ) -> None:
        self.system, self._free = system, system.conservation.free
        self.frozen = np.zeros(self._free.size, np.bool_) if frozen is None else frozen
        self.walls = np.full(len(system.species), np.inf) if walls is None else np.where(walls > 1e18, np.inf, walls)
        self.jumps = mean_jumps(system, typical=typical)
        self.jumps.steps[:, self._free[self.frozen]] = 0.0
        # Fractions of a gene that is either on or off could otherwise react with each other.
        self.jumps.steps[~system.conservation.allows(system.start, system.reactants)] = 0.0

    def rates(self, states: Floats) -> Floats:
        """By state and reaction."""
        return mean_rates(self.system.network, np.array(states, np.float64, order="C", ndmin=2))

    def steps(self, states: Floats) -> Floats:
        """The mean jump, by state, reaction and free species."""
        return np.asarray((self.jumps.steps - self.jumps.losses * states[:, np.newaxis])[:, :, self._free])

    def drift(self, states: Floats, *, gross: bool = False) -> Floats:
        """With `gross`, every flux counts as positive: the scale against which a drift is zero."""
        fluxes = self.rates(states)[:, :, np.newaxis] * self.steps(states)
        return np.asarray((np.abs(fluxes) if gross else fluxes).sum(axis=1))

    def jacobian(self, states: Floats, *, gross: bool = False) -> Floats:
        """Of the drift, by forward differences."""
        here, columns = self.drift(states, gross=gross), []
        for s, slopes in zip(self._free, self.system.conservation.slopes, strict=True):
            # Away from a conserved partner's zero, beyond which the rates are cut off.
            step = np.where((states[:, slopes < 0] < 1e-6).any(axis=1), -1.0, 1.0) * (1e-7 * states[:, s] + 1e-9)
            columns.append((self.drift(states + np.outer(step, slopes), gross=gross) - here) / step[:, np.newaxis])
        return np.nan_to_num(np.stack(columns, axis=2), posinf=0.0, neginf=0.0)

    def covariance(self, state: Floats) -> Floats | None:
        """About a fixed point; None unless it is stable."""
        from scipy.linalg import solve_continuous_lyapunov

        jacobian, steps = self.jacobian(state[np.newaxis])[0], self.steps(state[np.newaxis])[0]
        noise = (steps.T * self.rates(state)[0]) @ steps
        if not np.isfinite(noise).all() or np.linalg.eigvals(jacobian).real.max() >= -1e-7 * np.abs(jacobian).max():
            return None
        return np.asarray(solve_continuous_lyapunov(jacobian, -noise))

    def flow(self, starts: Floats, absorbing: bool = False) -> tuple[Floats, Ints, Floats]:
        """Where the flow from each start ends, how it ends, and the path from the last."""
        network, slopes = self.system.network, self.system.conservation.slopes
        ends, outcomes = np.array(starts, np.float64, order="C"), np.empty(len(starts), np.int64)
        path, steps = np.empty((_FLOW_STEPS, starts.shape[1])), 0
        for k, state in enumerate(ends):
            outcomes[k], steps = follow(network, self.jumps, self._free, slopes, self.walls, absorbing, state, path)
        return ends, outcomes, path[:steps]

    def fixed_points(self) -> list[FixedPoint]:
        """Those that Newton's method finds from starts over many decades, with the start's conserved totals."""
        conservation, start, generator = self.system.conservation, self.system.start, np.random.default_rng(0)
        ceilings = np.array([min(conservation.ceiling(start, s), 1e12) for s in self._free.tolist()])
        points = 10 ** generator.uniform(-2, np.log10(ceilings + 1), (_STARTS, self._free.size))
        points[::3] = 10 ** generator.uniform(-1, 3, points[::3].shape)
        points[::4] = generator.uniform(0, 1, points[::4].shape) * np.minimum(ceilings, 1e6)
        points = np.minimum(points, ceilings) * (generator.random(points.shape) > 0.15)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                states = conservation.complete(points, start)
                drift, jacobian = self.drift(states), self.jacobian(states)
                scale = np.abs(jacobian).max(axis=2, keepdims=True) + 1e-300
                step = np.linalg.pinv(jacobian / scale, rtol=1e-12) @ np.nan_to_num(drift[:, :, np.newaxis] / scale)
                points = np.clip(points - np.nan_to_num(step[:, :, 0]), 0.0, np.minimum(10 * points + 1, ceilings))
                points[points < 1e-14] = 0.0
            states = conservation.complete(points, start)
            drift, gross = self.drift(states), self.drift(states, gross=True)
            found = ((np.abs(drift) <= 1e-9 * gross) & np.isfinite(gross)).all(axis=1) & (states > -1e-9).all(axis=1)
            states = np.maximum(conservation.complete(_distinct(points[found]), start), 0.0)
            kinds = map(_stability, self.jacobian(states), self.jacobian(states, gross=True))
        return [FixedPoint(state, kind) for state, kind in zip(states, kinds, strict=True)]


def _distinct(points: Floats) -> Floats:
    kept: list[Floats] = []
    for point in points[np.lexsort(points.T[::-1])]:
        if not kept or not np.isclose(kept, point, rtol=1e-4, atol=1e-9).all(axis=1).any():
            kept.append(point)
    return np.reshape(kept, (-1, points.shape[1]))


def _stability(jacobian: Floats, gross: Floats) -> str:
    growth, zero = np.linalg.eigvals(jacobian).real, _MARGINAL * np.abs(gross).max(axis=1).min() + 1e-300
    if (growth > zero).any():
        return "saddle" if (growth < -zero).any() else "unstable"
    return "stable" if (growth < -zero).all() else "marginal"

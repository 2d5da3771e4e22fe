"""Search for the optimal paths from one stable state to one end, and check each.

The action can have several local minima, so the search starts from a straight path and from paths bent to each side.
Each distinct minimum is then solved by collocation, on ever finer meshes until two agree.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import nnls

from mesolve._kernels import Floats
from mesolve.reference.wkb.several_species.minimum_action import (
    ActionMinimiser,
    DiscretePath,
    Goal,
    TimeScales,
    interpolated,
)
from mesolve.reference.wkb.several_species.orbit import CanonicalFrame, InvariantSubspace, Orbit, OrbitSolver, Plane
from mesolve.reference.wkb.several_species.portrait import PhasePortrait, RestPoint
from mesolve.reference.wkb.several_species.prefactor import Prefactor, prefactor
from mesolve.reference.wkb.several_species.targets import Polyhedron

# For each pass of collocation: how near the fixed points the orbit ends, and the size of its highest terms.
_PASSES = ((2e-5, 1e-3), (1e-6, 3e-5), (3e-8, 1e-6))
# What a path must meet: the relative change of its action and the change of its log prefactor between two passes,
# H over the size of its terms, and the spread of the log prefactor between the meeting points.
_ACTION_CHANGE, _PREFACTOR_CHANGE, _ENERGY, _SPREAD = 1e-7, 1e-3, 1e-6, 2e-3
# The same for an action that only the minimum action method gives: its aim, and the most that is accepted.
_ROUGH_AIM, _ROUGH_LIMIT, _REFINEMENTS = 2e-4, 3e-3, 4
_LONGEST_REFINED = 1800
# Unrefined discrete actions are trusted to this share.
DISCRETE_ERROR = 0.02
# A path whose action passes the least by this share and by this amount as well adds nothing to the rate.
_DEARER_SHARE, _DEARER_AMOUNT = 0.2, 12.0
PATH_POINTS = 1001
_SHARES = np.linspace(0.1, 0.95, 12)

Guess = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class OptimalPath:
    """`n` and `p` have a row for each time. `error` is that of `action`, and `reason` says why a value is NaN."""

    times: Floats
    n: Floats
    p: Floats
    action: float
    error: float
    log_prefactor: float = math.nan
    reason: str | None = None

    def at_shares(self, shares: Floats) -> Floats:
        """The counts where these shares of the action have been spent."""
        costs = ((self.p[1:] + self.p[:-1]) * np.diff(self.n, axis=0)).sum(axis=1)
        spent = np.append(0, np.cumsum(np.maximum(costs, 0)))
        return interpolated(shares * spent[-1], spent, self.n)


class Minima(NamedTuple):
    """The distinct local minima of the discrete action, cheapest first, and what refines them."""

    minimiser: ActionMinimiser
    paths: list[DiscretePath]


class PathSearch:
    """`covariance` is that of the Gaussian law at `home`. `guesses` holds the times and counts of paths to try too."""

    def __init__(self, portrait: PhasePortrait, home: RestPoint, guesses: Sequence[Guess] = ()) -> None:
        self.portrait, self.home, self._guesses = portrait, home, guesses
        h, d = portrait.hamiltonian, home.n.size
        diffusion = h.derivatives(home.n[None], np.zeros((1, d))).hessian[0, d:, d:]
        scale = np.sqrt(home.n)
        scaled = solve_continuous_lyapunov(home.jacobian * scale / scale[:, None], -diffusion / np.outer(scale, scale))
        self.covariance: Floats = (scaled + scaled.T) / 2 * np.outer(scale, scale)
        self.frame = CanonicalFrame(h, home.n, np.sqrt(np.diag(self.covariance)))
        self._start = InvariantSubspace(self.frame, np.zeros(2 * d), -1)
        self._scales = TimeScales.of(home.jacobian)
        self.switches_slowly = bool(h.switching_rate(home.n) < -home.growth[0])

    def subspace(self, point: RestPoint, momentum: Floats) -> InvariantSubspace:
        return InvariantSubspace(self.frame, self.frame.scaled(point.n, momentum), 1)

    def to_point(self, point: RestPoint) -> Minima:
        scales = TimeScales.of(point.jacobian)
        scales = scales if point.growth.all() else self._scales
        minimiser = self._minimiser(Goal(np.empty((0, point.n.size)), np.empty(0), scales))
        leaving, arriving = (np.linspace(0, 7, math.ceil(18 * s.pace / s.decay) + 10) for s in (self._scales, scales))
        times = np.append(-leaving[:0:-1] / self._scales.decay, arriving / scales.decay)
        progress = np.tanh(np.append(-leaving[:0:-1], arriving) / 2) / math.tanh(3.5) / 2 + 0.5
        return self._minima(minimiser, times, progress, point.n, 4 * progress * (1 - progress))

    def to_polyhedron(self, region: Polyhedron) -> Minima | None:
        """With a free end; None if no state lies in the region."""
        rates, home = self.portrait.rates, self.home.n
        normals = np.array([rates.slopes @ side.normal for side in region.sides])
        gaps, moving = -region.slack(rates.counts(home)), np.abs(normals).max(axis=1) > 1e-12
        if (gaps[~moving] > 1e-6).any() or not moving.any():
            return None
        deviations = np.sqrt(np.einsum("ka,ab,kb->k", normals, self.covariance, normals))[moving]
        normals, gaps = normals[moving] / deviations[:, None], gaps[moving] / deviations
        if (end := self._likeliest(normals, gaps)) is None:
            return None
        minimiser = self._minimiser(Goal(normals, gaps + normals @ home, self._scales))
        times = np.linspace(-9, 0, math.ceil(23 * self._scales.pace / self._scales.decay) + 20)
        progress = np.expm1(times + 9) / math.expm1(9)
        end += 1e-4 * (home - end)
        return self._minima(minimiser, times / self._scales.decay, progress, end, progress)

    def _likeliest(self, normals: Floats, gaps: Floats) -> Floats | None:
        """Where the Gaussian law is highest in the region, by Lawson and Hanson's least distance programming."""
        rates, values, vectors = self.portrait.rates, *np.linalg.eigh(self.covariance)
        root = vectors * np.sqrt(np.abs(values))
        rows = np.vstack([normals, rates.slopes.T[rates.present]]) @ root
        bounds = np.append(gaps * (1 - 1e-9), -rates.counts(self.home.n)[rates.present])
        matrix = np.vstack([rows.T, bounds / gaps.max()]) / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        wanted = np.eye(len(matrix))[-1]
        residual = matrix @ nnls(matrix, wanted, maxiter=1000)[0] - wanted
        if np.linalg.norm(residual) < 1e-7:
            return None
        return np.asarray(np.maximum(self.home.n - gaps.max() * root @ residual[:-1] / residual[-1], 0))

    def _minimiser(self, goal: Goal) -> ActionMinimiser:
        return ActionMinimiser(self.portrait, self.home.n, self._scales, goal)

    def _minima(
        self, minimiser: ActionMinimiser, times: Floats, progress: Floats, end: Floats, bulge: Floats
    ) -> Minima:
        home = self.home.n
        found: list[DiscretePath] = []
        straight = home + np.outer(progress, end - home)
        straight[0], straight[-1] = home, end

        def starts() -> Iterator[Guess]:
            yield from (continued := list(self._continued(end, free=bool(bulge[-1] > 0.5))))
            for k, bend in enumerate(self._bends(straight=not continued)):
                # With many species, a few bends show whether there is more than one minimum to look for.
                if k >= 7 and len(found) == 1:
                    return
                yield times, self.portrait.within(straight, straight * np.exp(np.outer(bulge.round(12), bend)), 0.3)

        for start in starts():
            if (path := minimiser.minimised(*start)) and not any(self.alike(path, other) for other in found):
                found.append(path)
        least = min((path.action for path in found), default=0.0)
        dearest = least + max(_DEARER_SHARE * least, _DEARER_AMOUNT)
        return Minima(
            minimiser, sorted((path for path in found if path.action < dearest), key=lambda path: path.action)
        )

    def _bends(self, straight: bool) -> Floats:
        """Each row holds the logs of the factors by which the counts stray from the straight path."""
        d = self.home.n.size
        single = np.eye(d)[: d if d > 2 else d - 1] * 1.6 - 0.8
        mixed = np.random.default_rng(0).normal(0, 0.7, (3 if d > 3 else 0, d))
        pairs = np.stack([(bends := np.vstack([mixed, single])), -bends], axis=1).reshape(-1, d)
        return np.vstack([np.zeros((int(straight), d)), pairs])

    def _continued(self, end: Floats, free: bool) -> Iterator[Guess]:
        """The given paths that end near this end, stretched to fit it."""
        home = self.home.n
        for times, n in self._guesses:
            n = n * home / n[0]
            apart = np.abs(n[-1] - end) / np.maximum(home, end)
            # On a face, only the species that die out have to agree.
            dying = (end < 1e-3 * home) & free
            if np.isfinite(n).all() and apart[dying if dying.any() else slice(None)].max() < 0.3:
                length = np.append(0, np.cumsum(np.linalg.norm(np.diff(n, axis=0) / home, axis=1)))
                n = np.maximum(n + np.outer(length / length[-1], end - n[-1]) * (not free), 1e-9 * home)
                n = self.portrait.within(np.broadcast_to(home, n.shape), n, 1e-9)
                # A free end stops where the action has been spent, and so leaves out the tail along a face.
                near = np.abs(n - n[-1]) < 1e-4 * home
                last = int(near[:, n[-1] < 1e-3 * home].all(axis=1).argmax()) if free else 0
                rows = np.unique(np.linspace(0, last or len(n) - 1, 250).astype(int))
                n[-1] = n[-1] if free else end
                yield times[rows], n[rows]

    def alike(self, first: DiscretePath | OptimalPath, second: DiscretePath | OptimalPath) -> bool:
        exact = isinstance(first, OptimalPath) and isinstance(second, OptimalPath)
        if abs(first.action / second.action - 1) > DISCRETE_ERROR:
            return False
        # A path that stalls has no well-defined point for its share, so each point is compared with the whole other.
        points, others = first.at_shares(_SHARES), second.at_shares(np.linspace(0, 1, 2000))
        extent = np.maximum(np.ptp(others, axis=0), 0.05 * self.home.n)
        apart = np.abs((points[:, None] - others) / extent).max(axis=2).min(axis=1).max()
        return bool(apart < (0.02 if exact else 0.03))

    def solved(
        self, minimiser: ActionMinimiser, path: DiscretePath, end: InvariantSubspace | Plane | str
    ) -> OptimalPath | None:
        """The path to full accuracy, or else its action alone. `end` may be the reason why there is no orbit.

        None if the path is stationary but no minimum. An action that does not settle has an infinite error.
        """
        reason, error = end if isinstance(end, str) else None, math.inf
        for level in range(_REFINEMENTS + 1):
            if not isinstance(end, str) and level < 3:
                solver = OrbitSolver(self.frame, self._start, end)
                orbit = solver.from_path(path)
                if orbit and abs(solver.action(orbit) / path.action - 1) < 2.5 * DISCRETE_ERROR:
                    checked = self._checked(solver, orbit)
                    if checked is None or math.isfinite(checked.error):
                        return checked
                reason = (
                    "Hamilton's equations could not be solved along the path to the accuracy that a prefactor needs"
                )
            elif error < _ROUGH_AIM * path.action:
                break
            if (
                level == _REFINEMENTS
                or path.times.size > _LONGEST_REFINED
                or (finer := minimiser.refined(path)) is None
            ):
                break
            path, error = finer, abs(finer.action - path.action)
        error = max(error, 5 * _ROUGH_AIM * path.action) if error < _ROUGH_LIMIT * path.action else math.inf
        return self.rough(path, error, reason)

    def rough(self, path: DiscretePath, error: float, reason: str | None) -> OptimalPath:
        times, middles = path.middles
        p = np.vstack([0 * path.p[:1], path.p, path.p[-1:]])
        ends = np.concatenate([path.times[:1], times, path.times[-1:]])
        n = np.vstack([path.n[:1], middles, path.n[-1:]])
        shown = _spread(ends)
        return OptimalPath(
            shown, interpolated(shown, ends, n), interpolated(shown, ends, p), path.action, error, reason=reason
        )

    def _checked(self, solver: OrbitSolver, orbit: Orbit) -> OptimalPath | None:
        found = OptimalPath(orbit.times, orbit.x, orbit.x, math.nan, math.inf)
        before = Prefactor()
        for offset, tolerance in _PASSES:
            if (refined := solver.refined(orbit, offset, tolerance)) is None:
                break
            orbit, at = refined, self.frame.derivatives(refined.x)
            action, factor = solver.action(orbit), prefactor(solver, orbit, offset)
            n, p = self.frame.plain(orbit.at(times := _spread(orbit.times)))
            if not factor.minimum and not before.minimum:
                return None
            error = abs(action - found.action)
            settled = error < _ACTION_CHANGE * action and np.abs(at.value).max() < _ENERGY * at.gross.max()
            settled &= (self.portrait.rates.counts(n) > -1e-5 * self.home.counts.max()).all()
            found = OptimalPath(times, n, p, action, max(error, 1e-12 * action) if settled else math.inf)
            if settled and abs(factor.log - before.log) < _PREFACTOR_CHANGE and factor.spread < _SPREAD:
                return replace(found, log_prefactor=factor.log)
            before = factor
        if before.spread >= _SPREAD:
            return replace(found, reason="the prefactor varies along the path, as it does where a rate has a kink")
        return replace(found, reason="the prefactor does not settle as the mesh is refined")


def _spread(nodes: Floats) -> Floats:
    """The times at which a path is reported, as dense as the nodes are. If there are enough, they are nodes."""
    places = np.linspace(0, nodes.size - 1, PATH_POINTS)
    return np.interp(places.round() if nodes.size >= PATH_POINTS else places, np.arange(nodes.size), nodes)

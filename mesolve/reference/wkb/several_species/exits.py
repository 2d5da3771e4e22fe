"""Every way out of one stable state.

The quasipotential never rises along the mean field, so on the edge of a basin it is least at a fixed point from which
the mean field can lead nowhere else along that edge (Freidlin and Wentzell, Random Perturbations of Dynamical Systems,
chapter 4). That is a saddle with one unstable direction, or a stable point of an invariant face that the absent
species can invade. A threshold of `until` may come first.

To guard against an end that was missed, the action is also minimised with a free end on each invariant face, and to
each other stable state. A path that is cheaper than all the others counts as a way out, with no prefactor.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats
from mesolve.reference.wkb.several_species.branching import BranchingProcess
from mesolve.reference.wkb.several_species.minimum_action import ActionMinimiser, DiscretePath
from mesolve.reference.wkb.several_species.orbit import InvariantSubspace, Plane
from mesolve.reference.wkb.several_species.portrait import Destination, RestPoint
from mesolve.reference.wkb.several_species.prefactor import log_overshoot
from mesolve.reference.wkb.several_species.search import DISCRETE_ERROR, Minima, OptimalPath, PathSearch
from mesolve.reference.wkb.several_species.targets import HalfSpace, Polyhedron

# The Gaussian approximation across a threshold needs this many individuals of each species there.
_FEWEST = 5
# Within one standard deviation of its end, a path crosses no barrier.
_LOWEST_ACTION = 0.5
_LONGEST_OVERSHOOT = 200
SLOW_ENVIRONMENT = "the environment switches more slowly than the counts relax, so their law is not Gaussian"


@dataclass(frozen=True, eq=False)
class WayOut:
    """`kind` is "extinction", "saddle" or "threshold". `end` holds the counts at which the path ends."""

    kind: str
    end: Floats
    destination: Destination
    path: OptimalPath


class ExitSearch:
    """`regions` are where `until` holds."""

    def __init__(self, search: PathSearch, regions: Sequence[Polyhedron]) -> None:
        self._search, self._portrait, self._home = search, search.portrait, search.home
        self._rates = search.portrait.rates
        self._regions = [region.seen_from(self._home.counts) for region in regions]
        self._thresholds = [region for region in self._regions if not self._lies_in_face(region)]

    def ways(self) -> list[WayOut]:
        """Cheapest first."""
        unstable = [point for point in self._portrait.points if point.growth[0] > 0]
        unstable = [point for point in unstable if not any(region.holds(point.counts) for region in self._thresholds)]
        inner = [point for point in unstable if (point.present == self._rates.present).all()]
        extinct = [point for point in unstable if point not in inner and self._is_end_of_extinction(point)]
        found = [way for point in inner for way in self._by_saddle(point)]
        found += [way for region in self._thresholds for way in self._by_threshold(region)]
        unexplored = []
        for face in self._portrait.faces:
            if not self._rates.can_lose(self._rates.present & ~face):
                continue
            ends = [point for point in extinct if not (point.present & ~face).any()]
            rivals = [point for point in self._portrait.points if self._attracts_within(face, point)]
            if len(ends) == len(rivals) == 1 and (ends[0].present == face).all():
                extinct.remove(ends[0])
                found += self._by_extinction(ends[0], self._to_face(face))
            else:
                unexplored.append(face)
        found += [way for point in extinct for way in self._by_extinction(point, self._search.to_point(point))]
        found = [kept for way in found for kept in self._unless_blocked(way)]
        found = [way for way in found if math.isinf(way.path.error) or not self._is_indirect(way.path, found)]
        for face in unexplored:
            found += self._by_face(face, found)
        for point in self._portrait.points:
            if point.stable and point is not self._home and (point.present == self._home.present).all():
                found += self._by_detour(point, found)
        return sorted(map(self._judged, found), key=lambda way: way.path.action)

    def _lies_in_face(self, region: Polyhedron) -> bool:
        rates = self._rates
        normals = np.array([side.normal for side in region.sides])
        rows = -np.vstack([normals @ rates.slopes.T, rates.slopes.T])
        bounds = np.append(region.slack(rates.floor), rates.floor)
        for face in self._portrait.faces:
            absent = rates.present & ~face
            most = linprog(-rates.slopes @ absent, rows, bounds, bounds=(None, None))
            if most.status == 0 and rates.floor @ absent - most.fun < 1e-6:
                return True
        return False

    def _by_saddle(self, point: RestPoint) -> list[WayOut]:
        portrait, direction = self._portrait, point.unstable_direction
        if (point.growth[1:] > 0).any():
            return []
        nudge = 1e-3 * direction / np.abs(direction / np.maximum(np.abs(point.n - self._home.n), 0.01 * point.n)).max()
        sides = [portrait.within(point.n[None], point.n[None] + sign * nudge, 0.5)[0] for sign in (1, -1)]
        fates = [portrait.destination(side) for side in sides]
        if fates.count(self._home) != 1:
            return []
        beyond = 1 - fates.index(self._home)
        destination = portrait.destination(sides[beyond], self._thresholds) if self._thresholds else fates[beyond]
        paths = self._to_fixed_point(point, 0 * point.n, self._search.to_point(point))
        return [WayOut("saddle", point.counts, destination, path) for path in paths]

    def _by_extinction(self, point: RestPoint, minima: Minima) -> list[WayOut]:
        paths = self._to_fixed_point(point, BranchingProcess(self._portrait.hamiltonian, point).momentum(), minima)
        return [WayOut("extinction", point.counts, point, path) for path in paths]

    def _to_fixed_point(self, point: RestPoint, momentum: Floats | None, minima: Minima) -> list[OptimalPath]:
        end: InvariantSubspace | str
        if momentum is None:
            end = "no linear reaction removes the last individuals, so the momentum grows without bound"
        elif not (end := self._search.subspace(point, momentum)).hyperbolic:
            end = "the path ends at a fixed point with a neutral direction"
        return self._solved(*minima, [end] * len(minima.paths), point.counts)

    def _to_face(self, face: Bools) -> Minima:
        absent = self._rates.present & ~face
        if not (minima := self._search.to_polyhedron(Polyhedron((HalfSpace(-absent.astype(float), 0.0, True),)))):
            raise self._lost(self._home.counts * ~absent)
        return minima

    def _is_end_of_extinction(self, point: RestPoint) -> bool:
        rates = self._rates
        if (rates.closure(point.present) != point.present).any() or not self._attracts_within(point.present, point):
            return False
        if not rates.can_lose(rates.present & ~point.present):
            return False
        invaders = BranchingProcess(self._portrait.hamiltonian, point).invaders()
        if not invaders or any((rates.closure(point.present | invader) != rates.present).any() for invader in invaders):
            return False
        return self._portrait.destination(point.n + 1e-4 * (self._home.n - point.n)) is self._home

    def _attracts_within(self, face: Bools, point: RestPoint) -> bool:
        absent = self._rates.slopes[:, self._rates.present & ~face]
        along = np.linalg.svd(absent)[0][:, np.linalg.matrix_rank(absent) :]
        return not (point.present & ~face).any() and replace(point, jacobian=along.T @ point.jacobian @ along).stable

    def _solved(
        self,
        minimiser: ActionMinimiser,
        minima: list[DiscretePath],
        ends: Sequence[InvariantSubspace | Plane | str],
        place: Floats,
    ) -> list[OptimalPath]:
        paths: list[OptimalPath] = []
        saddle_points = []
        for minimum, end in zip(minima, ends, strict=True):
            if any(self._search.alike(minimum, path) for path in paths):
                continue
            if (path := self._search.solved(minimiser, minimum, end)) is None:
                saddle_points.append(minimum.action)
            elif not any(self._search.alike(path, other) for other in paths):
                paths.append(path)
        least = min((path.action for path in paths), default=math.inf)
        if not paths or min(saddle_points, default=math.inf) < (1 - DISCRETE_ERROR) * least:
            raise self._lost(place)
        return paths

    def _lost(self, place: Floats) -> SolveError:
        text = self._rates.system.state_text
        home, end = (text([float(f"{count:.4g}") for count in counts]) for counts in (self._home.counts, place))
        cause = f": {SLOW_ENVIRONMENT}" * self._search.switches_slowly
        return SolveError(
            f"wkb found no optimal path from the stable state {home} to {end}{cause}. Use solve or simulate."
        )

    def _by_threshold(self, region: Polyhedron) -> Iterator[WayOut]:
        emptied = [side.normal < 0 for side in region.sides if side.level == 0 and (side.normal <= 0).all()]
        absent = np.any(emptied, axis=0) & self._rates.present
        if (absent.any() and not self._rates.can_lose(absent)) or (found := self._search.to_polyhedron(region)) is None:
            return
        minimiser, minima = found
        if not minima:
            raise SolveError("wkb found no optimal path to the states that until names. Use solve or simulate.")
        minima = [path for path in minima if self._portrait.destination(path.n[-1]) is self._home]
        if not minima:
            return
        ends = [self._plane(region, path.n[-1]) for path in minima]
        for path in self._solved(minimiser, minima, ends, self._rates.counts(minima[0].n[-1])):
            counts = self._portrait.mean_counts(path.n[-1:])[0]
            yield WayOut("threshold", counts, "until", path if path.reason else self._with_overshoot(region, path))

    def _plane(self, region: Polyhedron, n: Floats) -> Plane | str:
        rates, frame, counts = self._rates, self._search.frame, self._rates.counts(n)
        if (counts[rates.present] < _FEWEST).any():
            name = rates.system.species[np.flatnonzero(rates.present & (counts < _FEWEST))[0]]
            return f"the path meets until where there are fewer than {_FEWEST} of {name}"
        slack = region.slack(counts)
        if (slack < 1).sum() > 1:
            return "the path ends at a corner of the states that until names"
        normal = rates.slopes @ region.sides[int(slack.argmin())].normal * frame.units[: n.size]
        return Plane(normal, -float(region.slack(rates.counts(self._home.n))[slack.argmin()]))

    def _with_overshoot(self, region: Polyhedron, path: OptimalPath) -> OptimalPath:
        rates, h = self._rates, self._portrait.hamiltonian
        side = region.sides[int(region.slack(rates.counts(path.n[-1])).argmin())]
        steps, fluxes = rates.jumps @ (rates.slopes @ side.normal), h.fluxes(path.n[-1:])[0]
        leaps = steps[fluxes > 0].max() > 1.5
        if any(side.normal[burst.species] > 0 for burst in rates.bursts):
            reason = "random bursts overshoot the threshold by any amount"
        elif leaps and region.equality:
            reason = "a jump can pass over until; write it with <= or >="
        elif h.switches or not side.whole or np.ptp(steps) > _LONGEST_OVERSHOOT or (leaps and rates.bursts):
            reason = "the chance of crossing this threshold from close by is not known"
        else:
            return replace(path, log_prefactor=path.log_prefactor + (log_overshoot(steps, fluxes) if leaps else 0))
        return replace(path, log_prefactor=math.nan, reason=reason)

    def _unless_blocked(self, way: WayOut) -> list[WayOut]:
        """A path that crosses a threshold gives only a lower bound. Its way still counts if it leads to a new basin."""
        counts = self._rates.counts(way.path.n)
        if way.kind == "threshold":
            counts = self._rates.counts(way.path.at_shares(np.linspace(0, 0.97, 400)))
        if not any(region.holds(counts).any() for region in self._thresholds):
            return [way]
        beyond = way.destination
        if not isinstance(beyond, RestPoint) or any(region.holds(beyond.counts) for region in self._regions):
            return []
        reason = "the cheapest path meets until first, so the action is only a lower bound"
        return [replace(way, path=replace(way.path, error=math.inf, log_prefactor=math.nan, reason=reason))]

    def _is_indirect(self, path: OptimalPath, ways: list[WayOut]) -> bool:
        """Whether a path with no prefactor takes another way out first."""
        n = path.at_shares(np.linspace(0, 0.97, 400))
        extent = np.maximum(np.ptp(n, axis=0), 0.05 * self._home.n)
        others = [way for way in ways if way.path.action < 0.98 * path.action and path.reason]
        return any(np.abs((n - way.path.n[-1]) / extent).max(axis=1).min() < 0.03 for way in others)

    def _by_face(self, face: Bools, ways: list[WayOut]) -> list[WayOut]:
        search, absent = self._search, self._rates.present & ~face
        minimiser, minima = self._to_face(face)
        reached = [way.path.action for way in ways if way.kind == "extinction" and not way.end[absent].any()]
        if reached and not minima:
            return []
        if not minima:
            raise self._lost(self._home.counts * ~absent)
        path, least = minima[0], min((way.path.action for way in ways), default=math.inf)
        in_until = any(region.holds(self._rates.counts(path.n[-1]) * ~absent) for region in self._thresholds)
        for way in ways:
            if way.kind == "threshold" and (in_until or way.end @ absent < 1e-3 * self._home.counts @ absent):
                reached.append(way.path.action)
        if path.action > (1 - DISCRETE_ERROR) * min(reached, default=math.inf):
            return []
        if path.action > (1 - DISCRETE_ERROR) * least:
            counts = self._rates.counts(path.n)
            near_end = path.n[counts @ absent > 0.01 * self._home.counts @ absent][-1]
            if any(region.holds(counts).any() for region in self._thresholds):
                return []
            if self._is_indirect(search.rough(path, math.inf, "unrefined"), ways):
                return []
            if self._portrait.destination(near_end) is not self._home:
                return []
        names = " and ".join(np.array(self._rates.system.species)[absent][:3])
        solved = search.solved(minimiser, path, f"the extinction of {names} does not end at a regular fixed point")
        assert solved
        end = self._portrait.mean_counts(solved.n[-1:])[0] * ~absent
        for point in self._portrait.points:
            if self._attracts_within(face, point) and (np.abs(point.n - solved.n[-1]) < 0.05 * self._home.n).all():
                return [WayOut("extinction", point.counts, point, solved)]
        return [WayOut("extinction", end, self._after_extinction(end), solved)]

    def _after_extinction(self, counts: Floats) -> Destination:
        if any(region.holds(counts) for region in self._regions):
            return "until"
        points = [point for point in self._portrait.points if not point.present[counts == 0].any()]
        return points[0] if len(points) == 1 and not points[0].present.any() else "neutral"

    def _by_detour(self, point: RestPoint, ways: list[WayOut]) -> list[WayOut]:
        minimiser, minima = self._search.to_point(point)
        least = min((way.path.action for way in ways), default=math.inf)
        if not minima and not ways:
            raise self._lost(point.counts)
        if not minima or minima[0].action > (1 - DISCRETE_ERROR) * least:
            return []
        path = self._search.solved(minimiser, minima[0], "the path leaves the basin elsewhere than at a saddle")
        assert path
        return [WayOut("saddle", point.counts, point, path)]

    def _judged(self, way: WayOut) -> WayOut:
        """Without its prefactor, if the theory does not hold."""
        reason = None
        if self._search.switches_slowly:
            reason = SLOW_ENVIRONMENT
        elif way.path.action < _LOWEST_ACTION:
            reason = "the stable state is within one standard deviation of a way out, so the population is too small"
        return replace(way, path=replace(way.path, log_prefactor=math.nan, reason=reason)) if reason else way

"""Domains for several free species. The first surrounds the required states; each later one is fitted to the
importance on the one before.
"""

import math

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.limits import MAX_COUNT
from mesolve.model.meanfield import MeanField
from mesolve.model.system import System
from mesolve.problems.answer import Answer, Findings
from mesolve.space.boundary import augment, without_traps
from mesolve.space.domain import NO_LIMIT, Domain
from mesolve.space.explorer import Explorer
from mesolve.space.statespace import StateSpace
from mesolve.truncation import faces
from mesolve.truncation.constants import (
    COSTLY_STATES,
    DEEPER,
    FIRST_BURST_DEPTH,
    MOST_MODES,
    SEARCHED_FOR_AN_END,
    SOLVED_WHOLE,
    SOLVED_WHOLE_ACYCLIC,
    TRIMMED_BEYOND,
)
from mesolve.truncation.faces import DepthProfile
from mesolve.truncation.refinement import Refinement, Review
from mesolve.truncation.survey.attractors import Attractors, find_attractors
from mesolve.truncation.survey.drift import has_supermartingale
from mesolve.truncation.survey.reports import survey_reports
from mesolve.truncation.survey.required import activation_thresholds, covered_points, dead_ends, nearest_targets

# The variance of the root of a Poisson count, whatever its mean.
_POISSON_SPREAD = 0.25
# Of the initial domain, in standard deviations.
_INITIAL_WIDTH = 6.0
# A tenth deeper than a Gaussian would need, since real tails are heavier.
_AIM = 1.1
_LARGE_COUNTS = (20, 150)  # for two species, and for more
_NEARLY_THERE, _SMALL_SPACE = 7, 150
_CONFIRMING_DECADES, _FAR_ENOUGH = 3, 100.0
_WORTH_TRIMMING = 0.7
# An initial domain that does not connect the start with the target is widened so often, up to this size.
_WIDENINGS, _WIDEST = 3, 300_000
# Boxes up to these sizes, for two species and for more, are filled down to zero: in an initial domain that is
# tried again, and in any domain.
_FILLED_INITIAL, _FILLED = (3e6, 4e5), (6e4, 2e4)


def several_species(explorer: Explorer) -> "PolytopeRefinement | StateSpace | None":
    """The refinement; or the whole space if that is small, or None if the user's bounds make it finite."""
    request, system = explorer.request, explorer.request.system
    if request.is_bounded:
        return None
    free = system.conservation.free.tolist()
    most = SOLVED_WHOLE[min(len(free), 3) - 1]
    is_finite = all(system.conservation.ceiling(system.start, s) < math.inf for s in free)
    if is_finite and (closed := explorer.whole(SOLVED_WHOLE_ACYCLIC if _is_acyclic(system) else most)):
        return closed
    attractors = find_attractors(request)
    return (None if is_finite else _if_closed(explorer, attractors, most)) or PolytopeRefinement(explorer, attractors)


def _is_acyclic(system: System) -> bool:
    """Whether no state recurs: the reactions have an order in which each uses up what no later one makes."""
    changes = system.changes[system.changes.any(axis=1)]
    while len(changes) and (spent := (changes <= 0).all(axis=0) & changes.any(axis=0)).any():
        changes = changes[~changes[:, spent].any(axis=1)]
    return not (len(changes) or system.draws or system.structure.resets)


def _if_closed(explorer: Explorer, attractors: Attractors, most: int) -> StateSpace | None:
    """The whole space, if it is small; or if a reset stops what the mean field takes for a runaway."""
    system = explorer.request.system
    if system.draws or (attractors.probes.max() > most and not (attractors.runaway and system.structure.resets)):
        return None
    return explorer.whole(SEARCHED_FOR_AN_END if attractors.runaway else most)


class PolytopeRefinement(Refinement):
    """`centres` are the modes; or with none, where the flow from the start ends."""

    def __init__(self, explorer: Explorer, attractors: Attractors) -> None:
        super().__init__(explorer)
        request, system = self.request, self.request.system
        self._free, self._attractors = system.conservation.free, attractors
        self._field = MeanField(system, typical=True)
        self._jumps = np.maximum(np.abs(self._field.jumps.steps[:, self._free]).max(axis=0), 1.0)
        # A flow that runs away says nothing of where the population stays.
        self._path = attractors.path[:1] if attractors.path.max() > MAX_COUNT else attractors.path
        self.centres = attractors.modes if len(attractors.modes) else self._path[-1:]
        self._targets = (
            nearest_targets(request, self.centres, attractors.probes) if request.absorbing else self.centres[:0]
        )
        # With no target in sight, calling it unreachable would be a guess; unless the space is small and finite.
        if (
            request.absorbing
            and system.structure.until_gaps
            and not len(self._targets)
            and attractors.probes.max() > _SMALL_SPACE
        ):
            raise SolveError(
                "no state was found at which the until condition holds. If there is one, give bounds= that contain it."
            )
        reported, out_of_reach = (self.centres[:0], {}) if attractors.runaway else survey_reports(request, self.centres)
        self.findings = Findings(attractors.modes[:MOST_MODES], attractors.runaway, out_of_reach=out_of_reach)
        self.faces = faces.directions(self.centres[:, self._free].max(axis=0))
        self._required: Floats = np.concatenate(
            [system.start[np.newaxis], attractors.modes, covered_points(request, self.centres), reported]
        )
        self._limits = self._present = np.full(len(self.faces), -math.inf)
        self._poisson = _POISSON_SPREAD * np.eye(self._free.size)
        self._round, self._has_only_grown, self.is_heavy = 0, False, False
        self._far_enough = _FAR_ENOUGH + request.decades
        self._trimming_depth, self._has_trimmed = request.needed + TRIMMED_BEYOND, False
        self._history: list[tuple[float, float]] = []
        self._extents: list[Floats] = []
        # An initial domain that holds a way from the start to the target.
        self._connecting: Domain | None = None
        self._next = request.whole()

    def first_space(self, limits: Floats | None = None) -> StateSpace:
        """Good `limits` for the faces may be known already."""
        if limits is not None:
            self._connecting = self.initial_domain() if len(self._targets) else None
            self._next = self._widened(np.maximum(limits, self._around(self._required, self._poisson)))
            return self.next_space()
        for attempt in range(_WIDENINGS + 1):
            space = self.explorer.explore(self.initial_domain(attempt))
            if self.request.absorbing and not space.holds_start(space.never_ending):
                self._connecting = space.domain
            if self._connecting or space.is_complete or not len(self._targets) or space.total > _WIDEST:
                break
        if not space.is_complete and (closed := _if_closed(self.explorer, self._attractors, 3 * space.total)):
            return self.explorer.distributed(closed)
        return self._prepared(space)

    def next_space(self) -> StateSpace:
        space = self.explorer.explore(self._next)
        if self._connecting and space.holds_start(space.never_ending):
            del space
            space = self.explorer.explore(self._widened(self._connecting.limits))
        return self._prepared(space)

    def _prepared(self, space: StateSpace) -> StateSpace:
        if not self.findings.runaway and not (space := without_traps(space, self.findings.modes)).is_complete:
            augment(space, self.centres)
        return space

    def trimmed(self, space: StateSpace, depth: Floats) -> StateSpace:
        request, level = self.request, self._trimming_depth
        is_plain = request.cover.max() < 0 and not (request.system.structure.reports or request.system.draws)
        if not is_plain or space.total < COSTLY_STATES:
            return space
        if space.holds_start(depth >= level) or space.comm.count(depth < level) > _WORTH_TRIMMING * space.total:
            return space
        # With all that they jump to, so that the cut passes only through deeper states.
        kept = (depth < level) | space.chain.reached_from(depth < level)
        smaller, self._has_trimmed = space.without(~kept), True
        upstream = smaller.classes.marks_upstream(smaller.classes.containing(smaller.at_start))
        if not upstream.all():
            smaller = smaller.without(upstream[smaller.classes.labels] == 0)
        return space if smaller.holds_start(smaller.never_ending) and request.absorbing else self._prepared(smaller)

    def review(self, space: StateSpace, answer: Answer) -> Review:
        depth, wanted, needed = answer.importance()
        depth[space.at_start] = np.minimum(depth[space.at_start], needed - 2)
        reached = space.comm.min(depth[space.exposed])
        confirms = self._has_only_grown and reached >= min(self._history[-1][1] + DEEPER, self._far_enough)
        if self._has_trimmed:
            # A far shallower cut shows that more than the law's own depth matters, and nothing may be trimmed.
            lacking = max(needed - reached, 0.0)
            self._trimming_depth += _CONFIRMING_DECADES + lacking if lacking < _NEARLY_THERE else math.inf
        return Review(wanted, reached, needed, confirms, depth)

    def trusted(self, answer: Answer, review: Review) -> Bools:
        assert review.depth is not None
        return answer.far_from_cut(review.depth, review.reached)

    def plan(self, space: StateSpace, review: Review) -> None:
        """After a shallow start the domain may shrink. Otherwise every face moves out, to change its distortion."""
        assert review.depth is not None
        needed, reached = review.needed, review.reached
        # A long extrapolation tends to fall short, and with two species going too far costs little.
        aim = needed + 0.5 + (needed - reached) / 6 * (self._free.size == 2 and space.total > COSTLY_STATES)
        level = math.ceil(aim if reached < needed - 1.5 else min(reached, self._far_enough) + _CONFIRMING_DECADES)
        profile = DepthProfile.of(space.comm, self.faces, space.chain.points, review.depth, space.exposed, level)
        self._has_only_grown = self._round > 0 or not (profile.exposed[:, : int(needed) - _NEARLY_THERE]).any()
        if self._has_only_grown:
            self._limits = np.maximum(self._limits, profile.rim)
        limits = faces.pushed_out(self.faces, self._present, profile, self._jumps, min(0.01 * 2.0**self._round, 0.6))
        self._round += 1
        self._next = self._widened(np.maximum(limits, self._around(self._required, self._poisson)))
        self._history.append((math.log(space.total), reached))
        self._extents.append(np.array([space.comm.max(counts) for counts in space.chain.points.T]))
        self.is_heavy = _is_slow(self._history, needed)

    def heavy_species(self) -> Ints:
        growth = (self._extents[-1] + 10) / (self._extents[-3] + 10)
        return self._free[growth >= min(1.5, growth.max())]

    def shows_recurrence(self) -> bool:
        return has_supermartingale(self.request.system, self._attractors.probes)

    def initial_domain(self, attempt: int = 0) -> Domain:
        """Later attempts are wider, for when the first did not connect the start with the modes and the target."""
        request, size = self.request, self._free.size
        others = np.concatenate([self._attractors.sinks, activation_thresholds(request, self.centres)])
        near = others[others.max(axis=1, initial=0) <= 30 * self.centres.max() + 1000]
        ends = np.concatenate(
            [self._required[0 if request.by_start else 1 :], self._targets, near, dead_ends(request, self.centres)]
        )
        along = np.linspace(0, 1, 24)[:, np.newaxis, np.newaxis]
        width = (_INITIAL_WIDTH if size <= 3 else _INITIAL_WIDTH / 2) * (1 + attempt)
        limits = self._around(self._path, width**2 * self._poisson)
        for centre in self.centres:
            points = np.concatenate([[centre], *(centre + along * (ends - centre))])
            # Around large counts any domain is costly, and the noise is nearly Gaussian: aim at the full depth.
            is_large = centre[self._free].max() >= _LARGE_COUNTS[size > 2] and self._is_gaussian(centre)
            spread = max(width**2, _AIM * 2 * math.log(10) * request.needed * is_large) * self._spread_at(centre)
            limits = np.maximum.reduce([limits, *(self._around(p, spread) for p in (points, points * 1.3**attempt))])
        return self._domain(limits, _FILLED_INITIAL if attempt else _FILLED)

    def _is_gaussian(self, centre: Floats) -> bool:
        """Not if noise far wider than Poisson's reaches zero in some count."""
        covariance, counts = self._field.covariance(centre), centre[self._free]
        return covariance is None or not (np.diag(covariance) > np.maximum(4 * counts, counts**2 / 4)).any()

    def _spread_at(self, centre: Floats) -> Floats:
        """The covariance of the roots of the counts, kept within reason; Poisson's if the point is unstable."""
        if (covariance := self._field.covariance(centre)) is None:
            return self._poisson
        counts = centre[self._free] + 1
        sizes, axes = np.linalg.eigh(covariance / (4 * np.sqrt(np.outer(counts, counts))))
        return np.asarray(axes * np.clip(sizes, 0.6 * _POISSON_SPREAD, 40 * _POISSON_SPREAD) @ axes.T)

    def _around(self, states: Floats, spread: Floats) -> Floats:
        return faces.around(self.faces, np.maximum(states[:, self._free], 0.0), spread, self._jumps)

    def _widened(self, limits: Floats) -> Domain:
        """All later domains hold these limits too."""
        self._limits = np.maximum(self._limits, limits)
        return self._domain(self._limits, _FILLED)

    def _domain(self, limits: Floats, filled: tuple[float, float]) -> Domain:
        size, walls = self._free.size, self.request.walls
        low, high = np.zeros_like(walls), np.full_like(walls, NO_LIMIT)
        high[self._free] = np.minimum(limits[:size], MAX_COUNT)
        high = np.minimum(high, walls)
        if math.prod((high[self._free] + 1.0).tolist()) <= filled[size > 2]:
            limits = np.where((self.faces < 0).any(axis=1), math.inf, limits)
        self._present = limits
        low[self._free] = np.ceil(np.maximum(-limits[size : 2 * size], 0.0))
        burst_depth = (FIRST_BURST_DEPTH + self.request.decades) * 2.0**self._round
        return Domain(self._free, low, high, walls, self.faces, limits + 1e-9, burst_depth)


def _is_slow(history: list[tuple[float, float]], needed: float) -> bool:
    """From the logarithm of each cut's size, and its depth. In a light tail, depth grows like a power of the size."""
    if len(history) < 5:
        return False
    (first, shallow), (middle, earlier), (last, depth) = history[-5], history[-3], history[-1]
    if shallow >= needed:
        return last - first > 1
    if min(last - middle, middle - first) < 0.7:
        return False
    gain, before = (depth - earlier) / (last - middle), (earlier - shallow) / (middle - first)
    return needed - depth > 4 * gain and gain < 1.25 * before + 0.1

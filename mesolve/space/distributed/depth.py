"""How much each state matters to the result, by the rules of `significance`, from rough solves on a shared chain."""

from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.linalg.distributed.pinned import Pinned
from mesolve.linalg.distributed.team import Team
from mesolve.linalg.wide import Wide
from mesolve.space.distributed.share import Share
from mesolve.space.request import TAIL_DECADES, Request

# Where the start only has to stay connected, its path is kept to about this many decades.
_PATH_DECADES = 4.0


@dataclass(frozen=True)
class SharedGuide:
    """As `Guide`, but vectors run over all of this rank's states, and are zero outside the members."""

    pinned: Pinned
    goals: list[Wide]
    starts: Wide
    starts_matter: bool
    law: Wide | None = None
    chance: Wide | None = None
    timed: Wide | None = None


def depths(request: Request, share: Share, guide: SharedGuide) -> tuple[Floats, Bools]:
    """Each state's depth in decades, and which states the result must hold."""
    pinned, team = guide.pinned, share.team
    rates, depth = np.log10(pinned.stopped.totals), np.full(share.size, np.inf)
    occupations = list(pinned.excursions)
    if guide.starts_matter:
        occupations.append(pinned.stopped.rough("left", guide.starts, "path"))
    onward, routes = _routes(guide) if occupations else (0.0, [])
    for occupation in occupations:
        visits = occupation.log10() + rates
        depth = np.minimum(depth, _below_peak(team, visits + onward))
        for chance, relevance in routes:
            depth = np.minimum(depth, _below_peak(team, visits + chance) - relevance)
    if guide.law is not None:
        depth = np.minimum(depth, _below_peak(team, guide.law.log10()))
        if request.cover.max() >= 0:
            depth = np.minimum(depth, _depth_for_cover(request, share, pinned, guide.law))
    wanted = depth <= TAIL_DECADES
    if guide.starts_matter:
        wanted |= guide.starts.mantissa > 0
    elif not share.holds_start(wanted):
        path = pinned.stopped.rough("left", guide.starts, "path").log10() + rates
        depth = np.minimum(depth, _below_peak(team, path) + TAIL_DECADES + request.margin - _PATH_DECADES)
    return depth, wanted


def far_from_cut(request: Request, share: Share, guide: SharedGuide, depth: Floats, reached: float) -> Bools:
    """The states whose values the cut should hardly change. Nearer to it, two cuts can agree by chance."""
    if guide.law is not None:
        return depth <= reached - request.margin
    far, leaks = ~share.exposed, Wide.of(share.leaks)
    for name, values in (("chance", guide.chance), ("timed", guide.timed)):
        if values is not None:
            touched = guide.pinned.stopped.rough("right", leaks * values, f"{name} at the cut")
            far &= (touched / values).to_float() <= request.rtol / 30
    return far


def _routes(guide: SharedGuide) -> tuple[Floats | float, list[tuple[Floats, Floats | float]]]:
    """Logarithms, by state: the chance that a path still matters; and for each end, its chance and relevance."""
    pinned, stopped = guide.pinned, guide.pinned.stopped
    first, *others = (stopped.rough("right", goal, f"goal {k}") for k, goal in enumerate(guide.goals))
    modes: list[Wide] = []
    if guide.chance is not None:
        modes = pinned.committors
    elif pinned.pins.size > 1:
        modes = [stopped.rough("right", pinned.feed(pin), f"committor {k}") for k, pin in enumerate(pinned.pins)]
    onward = 0.0 if guide.chance is None else sum(modes, first).log10()
    routes: list[tuple[Floats, Floats | float]] = [(end.log10(), 0.0) for end in (first, *modes)]
    return onward, routes + [(end.log10(), onward) for end in others]


def _below_peak(team: Team, logs: Floats) -> Floats:
    peak = team.largest(logs)
    return peak - logs if peak > -np.inf else np.full(logs.size, np.inf)


def _depth_for_cover(request: Request, share: Share, pinned: Pinned, law: Wide) -> Floats:
    """Each covered count is a slice with its own peak, and the states that feed those peaks matter as well."""
    logs, states, team = law.log10(), share.states(), share.team
    depth, free, possible = np.full(share.size, np.inf), share.cut.free, (law.mantissa > 0) & pinned.members
    for s in np.flatnonzero(request.cover >= 0):
        covered = possible & (states[:, s] <= request.cover[s])
        counts = states[covered, s]
        peaks = np.full(int(team.largest(counts.astype(np.float64), 0.0)) + 1, -np.inf)
        np.maximum.at(peaks, counts, logs[covered])
        depth[covered] = np.minimum(depth[covered], np.max(team.gathered(peaks), axis=0)[counts] - logs[covered])
    if (request.cover[free] >= 0).all():
        depth[possible & (share.chain.points <= request.cover[free]).all(axis=1)] = 0.0
    reward = Wide.of(np.where(depth == 0, pinned.stopped.totals, 0.0)) / law
    feeding = -(law * pinned.stopped.rough("right", reward, "cover")).log10()
    return np.asarray(np.minimum(depth, np.maximum(feeding, 0.0)))

"""How much each state matters to the result, by the rules of `significance`, from rough solves on a shared chain."""

from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.linalg.distributed.pinned import Pinned
from mesolve.linalg.distributed.team import Team
from mesolve.linalg.wide import Wide
from mesolve.space.distributed.share import Share
from mesolve.space.request import TAIL_DECADES, Request
from mesolve.space.significance import PATH_DECADES, below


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
    onward, routes, rivals = _routes(guide) if occupations else (depth, [], [])
    for occupation in occupations:
        visits = occupation.log10() + rates
        for chance in (onward, *routes):
            depth = np.minimum(depth, _below_peak(team, visits + chance))
        if rivals:
            # A rival to the target matters by its share of all ends, and only where a path could yet turn back.
            peak = max(team.largest(visits + chance) for chance in (routes[0], *rivals))
            depth = np.minimum(depth, below(peak, visits + np.max(rivals, axis=0) + onward))
    if guide.law is not None:
        depth = np.minimum(depth, _below_peak(team, guide.law.log10()))
        if request.cover.max() >= 0:
            depth = np.minimum(depth, _depth_for_cover(request, share, pinned, guide.law))
    wanted = depth <= TAIL_DECADES
    if guide.starts_matter:
        wanted |= guide.starts.mantissa > 0
    elif not share.holds_start(wanted):
        path = pinned.stopped.rough("left", guide.starts, "path").log10() + rates
        depth = np.minimum(depth, _below_peak(team, path) + TAIL_DECADES + request.margin - PATH_DECADES)
    return depth, wanted


def far_from_cut(request: Request, share: Share, guide: SharedGuide, depth: Floats, reached: float) -> Bools:
    """The states whose values the cut should hardly change. Nearer to it, two cuts can agree by chance."""
    if guide.law is not None:
        return np.asarray((depth <= reached - request.margin) | ((guide.law.mantissa == 0) & ~share.exposed))
    far, leaks = ~share.exposed, Wide.of(share.leaks)
    for name, values in (("chance", guide.chance), ("timed", guide.timed)):
        if values is not None:
            touched = guide.pinned.stopped.rough("right", leaks * values, f"{name} at the cut")
            far &= (touched / values).to_float() <= request.rtol / 30
    return far


def _routes(guide: SharedGuide) -> tuple[Floats, list[Floats], list[Floats]]:
    """Logarithms of chances, by state: that a path still matters; of each wanted end; of each rival to the target."""
    pinned, stopped = guide.pinned, guide.pinned.stopped
    first, *others = (stopped.rough("right", goal, f"goal {k}") for k, goal in enumerate(guide.goals))
    if guide.chance is None:
        pins = pinned.pins.tolist() if pinned.pins.size > 1 else []
        modes = [stopped.rough("right", pinned.feed(pin), f"committor {k}") for k, pin in enumerate(pins)]
        return np.zeros(len(first)), [end.log10() for end in (first, *others, *modes)], []
    rivals = [end.log10() for end in others if pinned.team.count(end.mantissa > 0)]
    return sum(pinned.committors, first).log10(), [end.log10() for end in (first, *pinned.committors)], rivals


def _below_peak(team: Team, logs: Floats) -> Floats:
    return below(team.largest(logs), logs)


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

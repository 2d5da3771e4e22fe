"""Hit probabilities and passage times on one cut, by the formulas of `first_passage`."""

import numpy as np

from mesolve._kernels import Bools
from mesolve.linalg.wide import Wide
from mesolve.solvers.iterative.job import SharedAnswer, SharedJob
from mesolve.space.distributed.boundary import drop_traps
from mesolve.space.distributed.depth import SharedGuide
from mesolve.space.distributed.share import Share

# The variance is a difference, which may cancel this many digits of the solves' accuracy.
_CANCELLATION = 1e4


def passage_answer(job: SharedJob, share: Share) -> SharedAnswer:
    chain, team, pins, runaway = share.chain, share.team, share.nearest(job.cuts.landmarks), job.cuts.runaway
    doomed = ~share.reaches_target()
    doomed = doomed if runaway else drop_traps(share, doomed, pins)
    live = ~doomed & ~share.ended & ~share.dropped
    starts = _starts(job, share) & live
    hits = live * (chain.exits + chain.set_aside(share.ended).by_source())
    misses = live * chain.set_aside(doomed).by_source()
    # A runaway that crosses the cut is gone; any other population would come back.
    escapes = live * share.leaks * runaway
    chain.exits[live] = (hits + misses + escapes)[live]
    pinned = job.pinned(share, live, pins, job.options.rtol / (10 * _CANCELLATION))
    chance = Wide.indicator(share.size, live)
    if team.count(misses + escapes > 0):
        chance = pinned.right(Wide.of(hits), "chance")
        chance[chance.to_float() > 1] = Wide.of(1.0)
    timed = pinned.right(chance, "timed")
    mean, second = timed / chance, pinned.right(timed, "squared") / chance * Wide.of(2.0)
    spread = np.maximum(1 - (mean * mean / second).to_float(), 1e-300)
    by_state = {
        "hit_probability": chance + Wide.indicator(share.size, share.ended),
        "mean_time": mean,
        "time_variance": second * Wide.of(spread),
    }
    goals = [Wide.of(rates) for rates in (hits, misses, escapes)]
    guide = SharedGuide(pinned, goals, Wide.indicator(share.size, starts) / chance, True, chance=chance, timed=timed)
    return SharedAnswer(by_state, ~share.dropped, guide, 3 * pinned.error * team.largest(1 / spread, 1.0))


def _starts(job: SharedJob, share: Share) -> Bools:
    """The start and the covered states; and if the start is in the target, where it leads."""
    chain, seeds = share.chain, job.request.covered_starts
    starts = chain.halo.marks(share.start)
    if share.holds_start(share.ended):
        starts |= chain.into.times(starts) > 0
    return starts if seeds is None else starts | chain.halo.marks(share.numbers_of(seeds))

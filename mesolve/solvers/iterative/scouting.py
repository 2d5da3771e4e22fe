"""Find the shape of a large cut on a coarser lattice, where trial and error is cheap.

Let every jump be h times as long, at the same rates. The chain then has h^d times fewer states, the same
mean field up to a change of clock, and to leading order log-probabilities that are h times smaller. This
only chooses the first cut: the result is accepted, as always, when two cuts of the real chain agree.
"""

import contextlib
import copy
import dataclasses
import math

import numpy as np

from mesolve._errors import Error
from mesolve._kernels import Bools, Floats
from mesolve.solvers.iterative.job import Question, SharedJob
from mesolve.space import faces
from mesolve.space.distributed.depth import depths
from mesolve.space.distributed.share import Share
from mesolve.space.request import TAIL_DECADES

_MOST_CUTS, _ROUGH_RTOL = 8, 1e-2
# The least size of the coarse pilot's box, and the least number of strides in a count's Poisson deviation.
_COARSE_VOLUME, _STRIDES_PER_DEVIATION = 3e4, 1.5
# The stride multiplies the logarithm of the prefactor too, which is an error.
_SPARE_DECADES = 2


def scouted_limits(job: SharedJob, question: Question) -> Floats | None:
    """Limits for the faces of the job's first cut; None if the problem is small, or has no coarse version."""
    stride = _stride(job)
    if stride < 2:
        return None
    system = copy.copy(job.system)
    system.changes, system.start = system.changes * stride, -(-system.start // stride) * stride
    # The coarse chain may have faults of its own, such as a rate that is invalid where the real one never goes.
    with contextlib.suppress(Error), job.team.together():
        options = dataclasses.replace(job.options, rtol=_ROUGH_RTOL, engine="auto")
        request = dataclasses.replace(job.request, system=system)
        return _scout(SharedJob(job.team, job.scheme, job.solver, options, request), question, job, stride)
    return None


def _stride(job: SharedJob) -> int:
    system, shaper = job.system, job.cuts.shaper
    is_plain = not (system.draws or system.structure.resets) and system.conservation.free.size == len(system.species)
    if shaper is None or not is_plain or job.cuts.runaway or job.request.cover.max() >= 0:
        return 1
    pilot = shaper.pilot()
    by_size = (math.prod((pilot.high - pilot.low + 1.0).tolist()) / _COARSE_VOLUME) ** (1 / len(system.species))
    return int(min(by_size, math.sqrt(shaper.centres.max(axis=0).min()) / _STRIDES_PER_DEVIATION))


def _scout(coarse: SharedJob, question: Question, job: SharedJob, stride: int) -> Floats | None:
    assert job.cuts.shaper is not None
    directions, level = job.cuts.shaper.faces, math.ceil(TAIL_DECADES + job.request.margin) + _SPARE_DECADES
    for attempt in range(_MOST_CUTS):
        share = coarse.cuts.explore() if attempt else coarse.cuts.first()
        coarse.forget()
        share.exposed &= ~_steps_below_zero(share)
        depth = stride * depths(coarse.request, share, question(coarse, share).guide)[0]
        coarse.release()
        if coarse.cuts.reached(share, depth)[0] > level:
            points = coarse.cuts.profile(share, depth, directions, level).point[:, -1]
            # A whole stride downwards, so that a route to extinction gets all the way.
            room = np.minimum(faces.outwards(directions), 0.5) * stride
            return faces.heights(directions, np.maximum(points + room, 0.0))
        coarse.cuts.advance(share, depth)
    return None


def _steps_below_zero(share: Share) -> Bools:
    """Such a step leaks, but not because the cut is too small."""
    system, found = share.system, np.zeros(share.size, np.bool_)
    states = share.states(share.exposed)
    negative = (states[:, np.newaxis] + system.changes < 0).any(axis=2)
    found[share.exposed] = (negative & (system.propensities(states) > 0)).any(axis=1)
    return found

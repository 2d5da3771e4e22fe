"""Find the shape of a large domain on a coarser lattice, where trial and error is cheap.

Let every jump be h times as long, at the same rates. The chain then has h^d times fewer states, the same
mean field up to a change of clock, and to leading order log-probabilities that are h times smaller. This
only chooses the first domain: the result is accepted, as always, when two cuts of the real chain agree.
"""

import contextlib
import copy
import dataclasses
import math

import numpy as np

from mesolve._errors import Error
from mesolve._kernels import Bools, Floats
from mesolve.linalg.solver import LinearSolver
from mesolve.problems.answer import Problem
from mesolve.space.explorer import Explorer
from mesolve.space.statespace import StateSpace
from mesolve.truncation import faces
from mesolve.truncation.faces import DepthProfile
from mesolve.truncation.polytope import PolytopeRefinement
from mesolve.truncation.refinement import Review
from mesolve.truncation.survey.attractors import find_attractors

_MOST_CUTS, _ROUGH_RTOL = 8, 1e-2
# The least size of the coarse initial domain's box, and the least number of strides in a count's Poisson deviation.
_COARSE_VOLUME, _STRIDES_PER_DEVIATION = 3e4, 1.5
# The stride multiplies the logarithm of the prefactor too, which is an error.
_SPARE_DECADES = 2


def coarse_limits(fine: PolytopeRefinement, problem: Problem, solver: LinearSolver) -> Floats | None:
    """Limits for the faces of the first domain; None if the problem is small, or has no coarse version."""
    if (stride := _stride(fine)) < 2:
        return None
    system, comm = copy.copy(fine.request.system), fine.explorer.comm
    system.changes, system.start = system.changes * stride, -(-system.start // stride) * stride
    problem, solver = copy.copy(problem), solver.loosened(_ROUGH_RTOL)
    problem.request = request = dataclasses.replace(fine.request, system=system)
    level = math.ceil(request.needed) + _SPARE_DECADES
    # The coarse chain may have faults of its own, such as a rate that is invalid where the real one never goes.
    with contextlib.suppress(Error), comm.collective():
        coarse = PolytopeRefinement(Explorer(request, comm), find_attractors(request))
        for attempt in range(_MOST_CUTS):
            space = coarse.next_space() if attempt else coarse.first_space()
            space.exposed = space.exposed & ~_steps_below_zero(space)
            depth = stride * problem.solve(space, solver, coarse.findings).importance().depth
            solver.release()
            solver.move_on(None)
            if (reached := comm.min(depth[space.exposed])) > level:
                points = DepthProfile.of(comm, fine.faces, space.chain.points, depth, space.exposed, level).point[:, -1]
                # A whole stride downwards, so that a route to extinction gets all the way.
                room = np.minimum(faces.outwards(fine.faces), 0.5) * stride
                return faces.heights(fine.faces, np.maximum(points + room, 0.0))
            coarse.plan(space, Review(space.exposed, reached, request.needed, False, depth))
    return None


def _stride(fine: PolytopeRefinement) -> int:
    request, system = fine.request, fine.request.system
    is_plain = not (system.draws or system.structure.resets or system.structure.reports)
    if (
        not is_plain
        or system.conservation.free.size < len(system.species)
        or fine.findings.runaway
        or request.cover.max() >= 0
    ):
        return 1
    domain = fine.initial_domain()
    fine.explorer.require_size(domain)
    by_size = (math.prod((domain.high - domain.low + 1.0).tolist()) / _COARSE_VOLUME) ** (1 / len(system.species))
    return int(min(by_size, math.sqrt(fine.centres.max(axis=0).min()) / _STRIDES_PER_DEVIATION))


def _steps_below_zero(space: StateSpace) -> Bools:
    """Such a step leaks, but not because the domain is too small."""
    system, found = space.system, np.zeros(space.size, np.bool_)
    states = space.states[space.exposed]
    negative = (states[:, np.newaxis] + system.changes < 0).any(axis=2)
    found[space.exposed] = (negative & (system.propensities(states) > 0)).any(axis=1)
    return found

"""States that a first cut in several species must reach, besides the modes: the targets and the cover."""

import numpy as np

from mesolve._kernels import Floats
from mesolve.space.rays import first_firings, landmarks, with_crossings
from mesolve.space.request import Request

_RAY = np.concatenate([np.arange(24.0), np.geomspace(24, 1e12, 600).round()])


def covered_points(request: Request, centres: Floats) -> Floats:
    """For each centre, the points at which a covered species, or every one, is at 0 or at its cover."""
    system = request.system
    reach = np.array(request.covered_free(), np.float64)
    points = []
    for centre in (system.start[np.newaxis] if request.by_start else centres)[:, system.conservation.free]:
        for j in np.flatnonzero(reach >= 0):
            points += [np.where(np.arange(reach.size) == j, count, centre) for count in (0, reach[j])]
        points += [np.where(reach >= 0, reach, centre), np.where(reach >= 0, 0, centre)] * int(reach.max() >= 0)
    return system.conservation.complete(np.reshape(points, (-1, reach.size)), system.start)


def nearest_targets(request: Request, centres: Floats, probes: Floats) -> Floats:
    """From each centre, the first target state along each axis, both ways; failing those, the nearest probe's."""
    system = request.system
    found = np.concatenate([ray[system.ended(ray)][:1] for ray in _rays(request, centres)])
    if len(found):
        return found
    emptied = system.conservation.complete(np.zeros((1, system.conservation.free.size)), system.start)
    others = _possible(request, np.concatenate([emptied, probes]))
    others = others[system.ended(others)]
    return others[np.argsort(np.linalg.norm(np.sqrt(others) - np.sqrt(centres[0]), axis=1))[:1]]


def wakings(request: Request, centres: Floats) -> Floats:
    """Near the centres, states at which the reactions that do not fire at a centre begin to."""
    system = request.system
    asleep = ~(system.propensities(np.rint(centres)) > 0).any(axis=0)
    if not asleep.any():
        return centres[:0]
    stocked = np.maximum(np.rint(centres[0]), system.reactants[asleep])[:, system.conservation.free]
    states = np.concatenate([system.conservation.complete(stocked, system.start), *_rays(request, centres[:1])])
    states = _possible(request, states)
    return first_firings(system, states[np.argsort(np.linalg.norm(np.sqrt(states) - np.sqrt(centres[0]), axis=1))])


def _rays(request: Request, centres: Floats) -> list[Floats]:
    """From each centre, the states along each free axis, up and down, nearest first."""
    system, conservation = request.system, request.system.conservation
    grid = np.unique(np.concatenate([_RAY, landmarks(system)]))
    rays = []
    for centre in np.rint(centres[:, conservation.free]):
        for count, direction in zip(centre, conservation.slopes, strict=True):
            origin = conservation.complete(centre, system.start) - count * direction
            counts = with_crossings(system, origin, direction, grid)
            for part in (counts[counts > count], counts[counts < count][::-1]):
                rays.append(_possible(request, origin + part[:, np.newaxis] * direction))
    return rays


def _possible(request: Request, states: Floats) -> Floats:
    states = states.round(6)
    return states.compress(((states >= 0) & (states <= request.walls)).all(axis=1), axis=0)

"""States that an initial domain in several species must hold, besides the modes: targets, dead ends and the cover."""

import itertools

import numpy as np

from mesolve._kernels import Floats
from mesolve.space.request import Request
from mesolve.truncation.constants import LATTICE_CELLS
from mesolve.truncation.survey.rays import RAY, breakpoints, first_firings, with_crossings

_MOST_SPECIES_FOR_SUBSETS = 8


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
    """From each centre, the first target state along each axis, and the nearest other in each quadrant."""
    system = request.system
    found = [ray[system.ended(ray)][:1] for ray in rays_from(request, centres)]
    others = lattice(request, centres) if system.structure.until_gaps else _emptied(request, centres)
    others = others[system.ended(others)]
    if not len(others) and not sum(map(len, found)):
        others = probes[system.ended(probes)]
    for centre in centres:
        ordered = by_distance(others, centre)
        quadrants = (ordered > centre)[:, system.conservation.free[:3]] @ 2 ** np.arange(
            system.conservation.free[:3].size
        )
        found.append(ordered[np.unique(quadrants, return_index=True)[1]])
    return np.concatenate(found)


def dead_ends(request: Request, centres: Floats) -> Floats:
    """States at which some species have run out, and nothing brings them back.

    However improbable the way there, it decides the long run.
    """
    system = request.system
    adding = system.changes > 0
    for draw in system.draws:
        adding[draw.reaction, draw.species] |= draw.law != "survivors"
    found = []
    for centre in centres[:, np.newaxis]:
        ends = [ray[-1:] for ray in rays_from(request, centre) if len(ray) and ray[-1].max() < RAY[-1]]
        states = np.concatenate([_emptied(request, centre), *ends])
        gone, refilled = states == 0, (system.propensities(states) > 0) @ adding
        found.append(states[(gone & (centre > 0.5)).any(axis=1) & ~(gone & refilled).any(axis=1)])
    return np.concatenate(found)


def activation_thresholds(request: Request, centres: Floats) -> Floats:
    """Near the centres, states at which the reactions that do not fire at a centre begin to."""
    system = request.system
    idle = ~(system.propensities(np.rint(centres)) > 0).any(axis=0)
    if not idle.any():
        return centres[:0]
    stocked = np.maximum(np.rint(centres[0]), system.reactants[idle])[:, system.conservation.free]
    states = [_completed(request, stocked), *rays_from(request, centres[:1])]
    if not (system.propensities(np.concatenate(states)) > 0).any(axis=0).all():
        states.append(lattice(request, centres))
    return first_firings(system, by_distance(np.concatenate(states), centres[0]))


def _emptied(request: Request, centres: Floats) -> Floats:
    """The centres with each subset of the free species at 0; of many species, each one, each pair, and all."""
    size = request.system.conservation.free.size
    counts = range(1, size + 1) if size <= _MOST_SPECIES_FOR_SUBSETS else (1, 2, size)
    subsets = [subset for count in counts for subset in itertools.combinations(range(size), count)]
    keep = np.array([~np.isin(np.arange(size), subset) for subset in subsets])
    points = np.rint(centres[:, np.newaxis, request.system.conservation.free]) * keep
    return _completed(request, points.reshape(-1, size))


def lattice(request: Request, centres: Floats) -> Floats:
    """Every state of small counts, and every combination of notable counts, as far as a budget allows."""
    system = request.system
    side = max(int(LATTICE_CELLS ** (1 / system.conservation.free.size)), 1)
    marks = np.unique(breakpoints(system))
    notable = []
    for counts in np.rint(centres[:, system.conservation.free]).T:
        candidates = np.concatenate([counts[:1], [0], counts[1:], marks, RAY[24::6]])
        notable.append(np.array(list(dict.fromkeys(candidates.tolist()))[:side]))
    small = [np.arange(float(side))] * len(notable)
    grids = [_product(small), _product(notable)]
    return np.concatenate([_emptied(request, centres), _completed(request, np.concatenate(grids))])


def _product(axes: list[Floats]) -> Floats:
    points = np.zeros((1, 0))
    for axis in axes:
        points = np.column_stack([np.repeat(points, axis.size, axis=0), np.tile(axis, len(points))])
    return points


def by_distance(states: Floats, centre: Floats) -> Floats:
    """Nearest first, in the roots of the counts."""
    return states.take(np.argsort(np.linalg.norm(np.sqrt(states) - np.sqrt(centre), axis=1), kind="stable"), axis=0)


def _completed(request: Request, points: Floats) -> Floats:
    return _possible(request, request.system.conservation.complete(points, request.system.start))


def rays_from(request: Request, centres: Floats, gaps: list[int] | None = None) -> list[Floats]:
    """From each centre, the states along each free axis, up and down, nearest first."""
    system, conservation = request.system, request.system.conservation
    grid = np.unique(np.concatenate([RAY, breakpoints(system)]))
    rays = []
    for centre in np.rint(centres[:, conservation.free]):
        for count, direction in zip(centre, conservation.slopes, strict=True):
            origin = conservation.complete(centre, system.start) - count * direction
            counts = with_crossings(system, origin, direction, grid, gaps)
            for part in (counts[counts > count], counts[counts < count][::-1]):
                rays.append(_possible(request, origin + part[:, np.newaxis] * direction))
    return rays


def _possible(request: Request, states: Floats) -> Floats:
    states = states.round(6)
    return states.compress(((states >= 0) & (states <= request.walls)).all(axis=1), axis=0)

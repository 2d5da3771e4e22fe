"""Find where the terms of a report's mean and variance are large, however far beyond the tail of the law.

Along a ray from a mode, the law falls by about log(flux back / flux onwards) for each typical jump, which is exact for
single steps of one species. Adding the logarithm of the report shows where the terms peak. Off the axes, rays lead to
the nearest state for each way that the report's comparisons can come out.
"""

import math

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.model.meanfield import MeanField
from mesolve.problems.reports import grows_fast, log10_distances, log10_sizes, report_values
from mesolve.space.request import Request
from mesolve.truncation.survey.rays import RAY
from mesolve.truncation.survey.required import by_distance, lattice, rays_from

_MOST_CASES = 32
# In decades for each count: where nothing leads on along a ray, something beside it may.
_STEEPEST = 30.0


def survey_reports(request: Request, centres: Floats) -> tuple[Floats, dict[tuple[str, int], str]]:
    """States that the domain must hold; and for a report and the order of a moment, why no domain can hold it."""
    system, required, out_of_reach = request.system, [centres[:0]], {}
    for name in () if request.by_start else system.structure.reports:
        cases, is_unseen = _cases(request, name, centres)
        near = cases.max(axis=1, initial=0) <= 30 * centres.max() + 1000
        required.append(cases[near])
        paths = [path for centre in centres for path in _paths(request, name, centre, cases[~near])]
        for order, (peaks, is_rising) in enumerate(_peaks(request, name, paths), 1):
            spans = np.maximum(peaks, centres.max(axis=0))[:, system.conservation.free] + 1
            if is_unseen:
                out_of_reach[name, order] = "no state was found at which it differs, though there may be one"
            elif is_rising:
                out_of_reach[name, order] = "it grows faster than the law falls, so the sum may be infinite"
            elif len(peaks) and (sizes := spans.prod(axis=1)).max() > request.max_states:
                far = system.state_text(peaks[np.argmax(sizes)].round())
                out_of_reach[name, order] = f"it depends on states as far out as {far}, beyond max_states"
            else:
                required.append(peaks)
    return np.concatenate(required), out_of_reach


def _cases(request: Request, name: str, centres: Floats) -> tuple[Floats, bool]:
    """The nearest state for each value that the report takes first in one of the regions between its comparisons.

    Also whether the report was the same at all states looked at, although a comparison in it was not.
    """
    system, gaps = request.system, request.system.structure.report_gaps[name]
    if not gaps:
        return centres[:0], False
    grid = [lattice(request, centres)] if system.conservation.free.size > 1 else []
    states = by_distance(np.concatenate([*grid, *rays_from(request, centres, gaps)]), centres[0])
    signs = np.sign(np.nan_to_num(np.column_stack([system.evaluate(gap, states) for gap in gaps[:30]])))
    values = system.evaluate(system.structure.reports[name], states)
    regions = (signs + 1).astype(np.int64) @ 3 ** np.arange(signs.shape[1])
    firsts = np.sort(np.unique(regions, return_index=True)[1])
    differing = firsts[values[firsts] != values[0]][:_MOST_CASES]
    is_unseen = grid and (values == values[0]).all() and (np.ptp(signs, axis=0) == 2).any()
    return states[differing], bool(is_unseen) and not values[0]


def _paths(request: Request, name: str, centre: Floats, goals: Floats) -> list[Floats]:
    """Each begins at the centre."""
    system, conservation = request.system, request.system.conservation
    paths = rays_from(request, centre[np.newaxis], system.structure.report_gaps[name])
    if conservation.free.size > 1:
        diagonal = np.rint(centre) + RAY[1:, np.newaxis] * conservation.slopes.sum(axis=0)
        paths.append(diagonal[((diagonal >= 0) & (diagonal <= request.walls)).all(axis=1)])
        paths += [np.rint(centre + np.linspace(0, 1, 40)[1:, np.newaxis] * (goal - centre)) for goal in goals]
    if request.absorbing:
        paths = [path[: np.argmax(np.append(system.ended(path), True))] for path in paths]
    return [np.concatenate([[np.rint(centre)], path]) for path in paths if len(path)]


def _peaks(request: Request, name: str, paths: list[Floats]) -> list[tuple[Floats, bool]]:
    """For the mean and for the variance: where its terms have a peak that counts, and whether they rise for ever."""
    system, found = request.system, list[tuple[Floats, bool]]()
    if not paths:
        return found
    states, depth = np.concatenate(paths), np.concatenate([_depths(request, path) for path in paths])
    values, ends = report_values(system, name, states), np.cumsum([len(path) for path in paths]) - 1
    sizes, endless = log10_sizes(values), np.zeros(len(states), np.bool_)
    endless[ends] = states[ends].max(axis=1) >= RAY[-1]
    for logs in (sizes, 2 * log10_distances(values, values[0][0], sizes[0])):
        with np.errstate(invalid="ignore"):
            terms = np.nan_to_num(logs - depth, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        following, preceding = np.append(terms[1:], -np.inf), np.append(-np.inf, terms[:-1])
        following[ends], preceding[ends[:-1] + 1] = -np.inf, -np.inf
        # A power of the counts is left to the solved chain, which knows a heavy tail better than a ray does.
        is_peak: Bools = (terms > preceding) & (terms >= following) & (~endless | grows_fast(system, name))
        is_peak &= terms >= terms[is_peak].max(initial=-np.inf) - request.margin - 2
        found.append((states[is_peak], bool((is_peak & (endless | (terms == np.inf))).any())))
    return found


def _depths(request: Request, path: Floats) -> Floats:
    """How many decades the law falls from the path's first state to each."""
    field, free = MeanField(request.system, typical=True), request.system.conservation.free
    middles, moves = (path[1:] + path[:-1]) / 2, np.diff(path[:, free], axis=0)
    direction = (path[-1] - path[0])[free] / (np.abs(path[-1] - path[0])[free].max() or 1.0)
    with np.errstate(all="ignore"):
        rates, steps = np.maximum(field.rates(middles), 0.0), field.steps(middles) @ direction / (direction @ direction)
        onwards, back = ((rates * np.maximum(sign * steps, 0.0)).sum(axis=1) for sign in (1, -1))
        typical = (rates * steps**2).sum(axis=1) / (onwards + back)
        slopes = np.nan_to_num(np.log10(back / onwards) / np.maximum(typical, 1.0), nan=_STEEPEST)
    least = -math.inf if free.size == 1 else 0.0
    return np.append(0.0, np.cumsum(np.clip(slopes, max(least, -_STEEPEST), _STEEPEST) * np.abs(moves).max(axis=1)))

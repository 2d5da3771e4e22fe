"""Drift arguments at infinity that hold along the boundaries too.

Where some counts are huge and the others small, the small ones fluctuate as a chain of their own, and the huge ones
move with their drift averaged over its stationary law (the induced chain of Fayolle, Malyshev and Menshikov,
Topics in the Constructive Theory of Countable Markov Chains). The mean field only approximates that average.
"""

import math

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.communicator import NO_STATES
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.stationary import stationary_law
from mesolve.model.meanfield import MeanField, mean_jumps
from mesolve.model.system import System
from mesolve.problems.answer import PowerLaw
from mesolve.space.request import Request

_SMALL, _INDUCED_STATES = 300.0, 20_000
# Sums of rates cancel to no better than this.
_ROUNDING = 4e-15


def can_escape(request: Request, state: Floats) -> bool:
    """Whether the process, at a state to which the mean field has run away, may go on growing for ever."""
    system, free = request.system, request.system.conservation.free
    field, large = MeanField(system, typical=True), state[free] >= _SMALL
    largest = int(np.argmax(state[free]))
    steps, rates = field.steps(state[np.newaxis])[0], field.rates(state)[0]
    wiping = [
        d.reaction for d in system.draws if d.law == "survivors" and not d.parameter and d.species == free[largest]
    ]
    steps[wiping] = 0.0
    with np.errstate(all="ignore"):
        nearer = np.where(state >= _SMALL, state / 1e4, state)
        growth, earlier = (field.rates(x)[0] @ steps[:, largest] / x[free[largest]] for x in (state, nearer))
        # An explosion is over before any slower reaction can stop it.
        if not np.isfinite(growth) or growth > max(
            10 * earlier, 1e3 * (rates @ steps[:, ~large].any(axis=1) + rates[wiping].sum())
        ):
            return True
    if (induced := induced_rates(request, state)) is None:
        return True
    rates, ends = induced
    drift = rates @ steps - 1e-9 * (rates @ np.abs(steps))
    return not ends and not rates[wiping].any() and bool(drift[largest] > 0 or drift[large].sum() > 0)


def induced_rates(request: Request, state: Floats) -> tuple[Floats, bool] | None:
    """The rates averaged over the small counts, and whether those keep meeting the target. None for too many."""
    system, conservation = request.system, request.system.conservation
    small = np.flatnonzero(state[conservation.free] < _SMALL)
    species, origin = conservation.free[small], state[conservation.free[small]]
    ceilings = np.minimum([conservation.ceiling(system.start, s) for s in species.tolist()], request.walls[species])
    for reach in (4.0, 2.0, 1.0):
        shape = np.minimum(np.ceil(origin + reach * (6 * np.sqrt(origin) + 4)), ceilings).astype(np.int64) + 1
        if math.prod(shape.tolist()) <= _INDUCED_STATES:
            break
    else:
        return None
    points = np.indices(tuple(shape)).reshape(small.size, math.prod(shape.tolist())).T.copy()
    states = state + (points - origin) @ conservation.slopes[small]
    states = np.where(np.abs(states) < _SMALL, states.round(6), states)
    rates = system.propensities(states)
    rates[~((rates >= 0) & (rates < 1e300)) | (states < 0).any(axis=1, keepdims=True)] = 0.0
    jumps, strides = (
        mean_jumps(system, typical=False),
        np.array([shape[j + 1 :].prod() for j in range(small.size)], np.int64),
    )
    moves = jumps.steps[:, species] - jumps.losses[:, species] * points[:, np.newaxis]
    landings = points[:, np.newaxis] + (np.sign(moves) * np.ceil(np.abs(moves))).astype(np.int64)
    sources, reactions = np.nonzero(((landings >= 0) & (landings < shape)).all(axis=2))
    targets, nothing = landings[sources, reactions] @ strides, Wide.zeros(len(points))
    chain = Chain.from_jumps(sources, targets, Wide.of(rates[sources, reactions]), nothing, points)
    start = np.arange(len(points)) == np.minimum(np.rint(origin).astype(np.int64), shape - 1) @ strides
    law = stationary_law(chain, Classes(chain), start, NO_STATES, LinearSolver("scipy", 1e-10)).law
    return law.to_float() @ rates, bool(request.absorbing and law.mantissa[system.ended(states)].any())


def power_law(system: System, origin: Floats) -> PowerLaw | None:
    """For one free species, which is 0 at `origin`. None unless the drift vanishes like a power law's all the way."""
    s, jumps = system.conservation.free[0], mean_jumps(system, typical=False)
    steps, squares = jumps.steps[:, s], jumps.steps[:, s] ** 2
    for draw in system.draws:
        if draw.law == "survivors":
            return None
        squares[draw.reaction] += draw.parameter * (1 + draw.parameter * draw.dispersion)
    counts = 10.0 ** np.array([7, 8, 9, 10, 11, 12, 13, 14, 15, 20, 30, 60])
    with np.errstate(all="ignore"):
        rates = system.propensities(origin + counts[:, np.newaxis] * system.conservation.slopes[0])
        noise = rates @ squares
        indices, speeds = 2 * counts * (rates @ steps) / noise, np.diff(np.log10(noise)) / np.diff(np.log10(counts))
        # The index nears its limit like 1 / n, until rounding takes over.
        index = indices[1] + (indices[1] - indices[0]) / 9
        is_steady = (np.abs(indices - index) < 1e-3 * (1 + abs(index)) + _ROUNDING * counts).all()
        return PowerLaw(float(index), float(speeds[-1])) if is_steady and np.ptp(speeds) < 1e-3 else None


def is_scale_free(request: Request, state: Floats, s: int) -> bool:
    """Whether nothing new happens as the count of species `s` grows past this state's: no other reaction comes to
    matter, and no slight drift ends a balance. Only then does the trend of the cuts so far go on for ever.
    """
    system, jumps = request.system, mean_jumps(request.system, typical=True)
    slopes = system.conservation.slopes[system.conservation.free.tolist().index(s)]
    factors, shares = 10.0 ** np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 25, 50]), []
    for count in max(state[s], _SMALL) * factors:
        if (induced := induced_rates(request, state - state[s] * slopes + count * slopes)) is None:
            return False
        fluxes = induced[0] * (jumps.steps[:, s] - jumps.losses[:, s] * count)
        shares.append(fluxes / (np.abs(fluxes).sum() + 1e-300))
    deviations, bias = np.abs(np.array(shares) - shares[-1]).max(axis=1), abs(shares[-1].sum())
    return bool((deviations <= 2 * deviations[0] * factors**-0.2 + 1e-12).all()) and not _ROUNDING < bias < 1e-3


def has_supermartingale(system: System, probes: Floats) -> bool:
    """Whether some sum of the counts, with positive weights, has no upward drift at any probe beyond the small counts.

    Such a sum cannot tend to infinity, so the population always comes back.
    """
    from scipy.optimize import linprog

    probes = probes[probes.max(axis=1) > _SMALL]
    fluxes = system.propensities(probes)[:, :, np.newaxis] * MeanField(system).steps(probes)
    gross = np.abs(fluxes).sum(axis=(1, 2))
    if system.structure.resets or not len(probes) or not np.isfinite(gross).all():
        return False
    drifts = fluxes.sum(axis=1) / (gross[:, np.newaxis] + 1e-300)
    found = linprog(np.ones(drifts.shape[1]), drifts, np.zeros(len(drifts)), bounds=(1, 1e6))
    return bool(found.success and (drifts @ found.x <= 4 * _ROUNDING * found.x.max()).all())

"""The species that are too few for a large-population limit, such as a gene's states, and the states that they take."""

import math

import numpy as np
from scipy.optimize import linprog

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.system import System

_MOST_COPIES, _MOST_STATES = 4, 32


def generic_states(system: System) -> Floats:
    """Counts over many decades, each enough for any reaction. A rate that is zero at all of them is taken as zero."""
    decades = np.random.default_rng(0).random((32, len(system.species))) * np.linspace(0, 9, 32)[:, None]
    return np.asarray(system.reactants.max(axis=0) + 0.37 + 10**decades)


def discrete_species(system: System) -> Bools:
    """Those that never change, and those that a conserved total or a vanishing rate holds to a few copies."""
    constant = ~system.conservation.slopes.any(axis=0)
    few = np.array([_ceiling(system, s) <= _MOST_COPIES or _is_capped(system, s) for s in range(constant.size)])
    return np.asarray(constant if (few | constant).all() else few | constant)


def _ceiling(system: System, s: int) -> float:
    slopes = system.conservation.slopes
    if system.start[s] > _MOST_COPIES or (slopes >= 0).all():
        return math.inf
    best = linprog(-slopes[:, s], -slopes.T, system.start, bounds=(None, None))
    return math.floor(system.start[s] - best.fun + 1e-6) if best.status == 0 else math.inf


def _is_capped(system: System, s: int) -> bool:
    """Whether the species is made one at a time, and no longer once there are a few."""
    raising, states = system.changes[:, s] > 0, generic_states(system)
    if any(draw.species == s for draw in system.draws) or system.changes[:, s].max() != 1:
        return False
    for level in range(max(1, int(system.start[s])), _MOST_COPIES + 1):
        states[:, s] = level
        if not system.propensities(states)[:, raising].any():
            states[:, s] = level - 1
            return bool((system.propensities(states)[:, raising] > 0).any())
    return False


def transitions(system: System, discrete: Bools) -> tuple[Floats, Ints]:
    """The discrete species' counts in each state that they reach, and a row (reaction, from, to) for each channel."""
    levels, channels = [tuple(system.start[discrete].tolist())], []
    states = generic_states(system)
    for source, level in enumerate(levels):
        states[:, discrete] = level
        for r in np.flatnonzero((system.propensities(states) > 0).any(axis=0)).tolist():
            if (reached := tuple((level + system.changes[r, discrete]).tolist())) not in levels:
                levels.append(reached)
            channels.append((r, source, levels.index(reached)))
        if len(levels) > _MOST_STATES:
            names = ", ".join(np.array(system.species)[discrete])
            raise SolveError(
                f"wkb treats {names} as an environment, since there are so few of each, but they have more than "
                f"{_MOST_STATES} states together. Use solve or simulate."
            )
    return np.array(levels, float).reshape(len(levels), -1), np.array(channels, np.int64).reshape(-1, 3)

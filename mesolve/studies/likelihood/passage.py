"""The law of the passage time from the start: a hit at t has the density f(t) = -S'(t), and a run cut short at t the
survival S(t). A run that never ends has 1 - Q.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from mesolve._errors import SchemeError, SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.solvers.first_passage import first_passage
from mesolve.solvers.options import walls_of
from mesolve.space.window import Window
from mesolve.studies.likelihood.adaptive import LEAST_PROBABILITY, follow
from mesolve.studies.likelihood.segments import reduced

# With more distinct times than this, a spline in log t stands in. Half its knots must predict the others this well.
_KNOTS, _SPLINE_ERROR = 401, 1e-7
_MOST_STATES = 200_000


class PassageLaw(NamedTuple):
    """By time: the logs of the chance to have hit, of the survival, and of the density. The mean is given a hit."""

    log_reached: Floats
    log_survival: Floats
    log_density: Floats
    mean: float

    def log_densities(self, hit: Bools) -> Floats:
        return np.where(hit, self.log_density, self.log_survival)


def passage_law(scheme: Scheme, times: Floats) -> PassageLaw:
    system = system_of(scheme)
    if system.structure.mentions_time(system.structure.until):
        raise SchemeError("passage times need an until that depends on the counts alone.")
    distinct, which = np.unique(times, return_inverse=True)
    chance, mean, walls = _outcome(scheme, needed=distinct[-1] == math.inf)
    logs, finite = np.empty((3, distinct.size)), distinct < math.inf
    if finite.any():
        logs[:, finite] = _interpolated(reduced(system, ()), distinct[finite], walls)
    with np.errstate(divide="ignore"):
        logs[:, ~finite] = np.log([[chance], [1 - chance if chance < 1 - 1e-9 else 0.0], [0.0]])
    reached, survival, density = logs[:, which.reshape(times.shape)]
    return PassageLaw(reached, survival, density, mean)


def _outcome(scheme: Scheme, *, needed: bool) -> tuple[float, float, Ints]:
    """The hit probability and the mean time, or NaN; and walls from which a population that runs away cannot return."""
    system = system_of(scheme)
    walls = walls_of(system, None)
    try:
        result = first_passage(scheme, layout="states", max_states=None if needed else _MOST_STATES)
    except SolveError:
        if needed:
            raise
        return math.nan, math.nan, walls
    states = np.column_stack([result[name].values for name in system.species])
    start, chances = int(np.argmax((states == system.start).all(axis=1))), result["log10_hit_probability"].values
    for s in system.conservation.free if result.attrs["cut"] != "none" else []:
        # Each count's best chance falls at least geometrically once the population is on its way out.
        best = np.full(states[:, s].max() + 1, -np.inf)
        np.maximum.at(best, states[:, s], chances)
        fall, beyond = chances[start] - best[-1], best.size - 1 - system.start[s]
        if 3 < fall < math.inf:
            walls[s] = system.start[s] + math.ceil(beyond * max(1, 30 / fall))
    return 10.0 ** float(chances[start]), float(result["mean_time"][start]), walls


def _interpolated(system: System, times: Floats, walls: Ints) -> Floats:
    count = _KNOTS
    while times[0] > 0 and count < times.size:
        knots = np.linspace(math.log(times[0]) - 1e-3, math.log(times[-1]) + 1e-3, count)
        logs = _logs(system, np.exp(knots), walls)
        if not np.isfinite(logs).all():
            break
        if np.abs(make_interp_spline(knots[::2], logs[:, ::2], 7, axis=1)(knots) - logs).max() < _SPLINE_ERROR:
            return np.asarray(make_interp_spline(knots, logs, 7, axis=1)(np.log(times)))
        count = 4 * count - 3
    if times[0] == 0 and times.size > _KNOTS:
        return np.hstack([_logs(system, times[:1], walls), _interpolated(system, times[1:], walls)])
    return _logs(system, times, walls)


def _logs(system: System, times: Floats, walls: Ints) -> Floats:
    reached, near = np.zeros((2, times.size))

    def watch(window: Window) -> Ints:
        labels = 2 * window.ended.astype(np.int64)
        labels[window.generator.sources[window.arrivals]] = 1
        return labels

    def look(k: int, window: Window, law: Floats, labels: Ints) -> float:
        _, near[k], reached[k] = np.bincount(labels, law, 3)
        return float(min(near[k], reached[k])) if times[k] else 1.0

    recorder = follow(
        system, (system.start[np.newaxis], np.ones(1), 0.0), times, watch, look, passage=True, walls=walls
    )
    values = np.array([np.minimum(reached, 1.0), recorder.survival, recorder.density])
    resolved = np.array([reached, recorder.survival, near]) >= LEAST_PROBABILITY
    return np.asarray(np.log(values, out=np.full(values.shape, -np.inf), where=resolved & (values > 0)))

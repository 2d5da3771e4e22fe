"""Take the moments and the passage times from the laws at the requested times."""

import numpy as np

from mesolve._kernels import Floats, Ints, kernel
from mesolve.model.system import System
from mesolve.results.time_series import LawSeries

# A result with more values than this is stored without its faintest ones, which may take this share of atol.
_STORED_WHOLE, _TRIMMED_SHARE = 1_000_000, 0.01


def reported_values(system: System, states: Ints | Floats, time: float) -> Floats:
    """A row for each species and then for each reported expression, a column for each state."""
    rows = [system.evaluate(k, states, time) for k in system.structure.reports.values()]
    return np.array([*states.T, *rows], np.float64, order="C")


@kernel
def moments(values: Floats, law: Floats) -> Floats:
    """The means, and the variances, of the rows of `values`. Measured from the peak, so a constant has variance 0."""
    result, peak, total = np.empty((2, len(values))), 0, 0.0
    for i in range(values.shape[1]):
        total += law[i]
        peak = i if law[i] > law[peak] else peak
    for s in range(len(values)):
        shift = spread = 0.0
        for i in range(values.shape[1]):
            shift += law[i] * (values[s, i] - values[s, peak]) if law[i] > 0.0 else 0.0
        mean = values[s, peak] + shift / total
        for i in range(values.shape[1]):
            spread += law[i] * (values[s, i] - mean) * (values[s, i] - mean) if law[i] > 0.0 else 0.0
        result[0, s], result[1, s] = mean, spread / total
    return result


def faint_level(law: Floats, allowed: float) -> float:
    """A level such that the entries at or below it sum to no more than `allowed`."""
    level, faint = allowed / 8, law[law <= allowed / 8]
    while faint.sum() > allowed:
        level /= 4
        faint = faint[faint <= level]
    return level


class Recorder:
    """`moments` holds the means and the variances by time. The laws go to `laws`, if they are wanted."""

    def __init__(self, system: System, times: Floats, atol: float, laws: LawSeries | None, *, passage: bool) -> None:
        self.times, self.laws, self.passage, self.count, self._atol = times, laws, passage, 0, atol
        self.moments = np.empty((times.size, 2, len(system.species) + len(system.structure.reports)))
        self.errors, self.survival, self.density = np.zeros((3, times.size))

    def add(self, states: Ints, values: Floats, law: Floats, error: float) -> None:
        """The law at the next time. `values` are the states' reported values."""
        self.moments[self.count], law = moments(values, law), law[: len(states)]
        if law.size * self.times.size > _STORED_WHOLE and law.size > 10_000:
            kept = law > faint_level(law, max(0.0, min(_TRIMMED_SHARE * self._atol, self._atol - error)))
            error += float(law[~kept].sum())
            states, law = states[kept], law[kept]
        if self.laws is not None:
            self.laws.add(states, law)
        self.errors[self.count], self.count = error, self.count + 1

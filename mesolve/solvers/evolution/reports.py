"""Estimate the error in the mean and the variance of each reported expression f.

A mass m misplaced at x changes them by m s(x), in units of max(1, E|f|) and max(1, Var f), with the scores
s = |f - Ef| / max(1, E|f|) and (f - Ef)^2 / max(1, Var f). Scores no larger than the species' own are left to the
species' checks. Beyond the states with a known probability, log p is continued along straight lines, which overrates
a log-concave tail. Everything is in log10, since a score can pass 1e308.
"""

import numpy as np

from mesolve._kernels import Floats
from mesolve.linalg.propagation.generator import log10
from mesolve.solvers.evolution.projection import AdaptiveProjection
from mesolve.solvers.evolution.recorder import reported_values
from mesolve.space.window import Window

_PROBES = np.linspace(0, 1, 4096) ** 2
# No square of a double makes up for a probability this many decades down.
_DEEPEST = 650


class ReportErrors:
    """The errors are by checked time, moment and report. A run resolves the probabilities above its `most_leak`.

    `window` and `support` are the highest scores among all states, and among the resolved ones. `tail` is what the
    others may add, and `sizes` are the units.
    """

    def __init__(self, projection: AdaptiveProjection) -> None:
        self._projection, self._system = projection, projection.builder.system
        self._leaks, self._level, self._lost = projection.leak_estimate, projection.most_leak, list[tuple[int, float]]()
        shape = (4, self._leaks.rows.size, 2, len(self._system.structure.reports))
        self.window, self.support, self.tail, self.sizes = np.full(shape, -np.inf)
        self._scales: list[tuple[float, Floats, Floats]] = []

    def observe(self, row: int, time: float, values: Floats, law: Floats, moments: Floats) -> None:
        if row not in self._leaks.rows:
            return
        self._lost.append((len(self._leaks.sent), self._projection.lost + law[-1]))
        k, law, window = len(self._scales), law[:-1], self._projection.window
        with np.errstate(all="ignore"):
            sizes = np.where(law > 0, np.abs(values) * law, 0.0).sum(axis=1)
        self._scales.append((time, moments[0], np.log10(np.fmax([sizes, moments[1]], 1.0))))
        self.sizes[k] = self._scales[k][2][:, len(self._system.species) :]
        scores, resolved = self._scores(k, values), law >= self._level
        self.window[k], self.support[k] = scores.max(axis=2), scores[..., resolved].max(axis=2, initial=-np.inf)
        if window.leaks.size:
            self._add_tail(k, *self._probes(window, log10(law), np.log10(max(resolved.sum(), 1))))

    def add_leaks(self) -> None:
        """Count the probability that left the windows, where the mean field takes it."""
        if self._leaks.sent:
            masses, paths = map(np.array, zip(*self._leaks.sent, strict=True))
            for k, (earlier, lost) in enumerate(self._lost):
                # The window of that time may have lost most of its share afterwards.
                by_then = np.append(masses[:earlier], np.minimum(masses[earlier:], lost))
                self._add_tail(k, paths[:, k].round(), log10(by_then * masses.size))

    def _add_tail(self, k: int, states: Floats, log_masses: Floats) -> None:
        possible = ((states >= 0) & (states <= self._projection.builder.walls)).all(axis=1)
        scores = self._scores(k, reported_values(self._system, states[possible], self._scales[k][0]))
        self.tail[k] = np.maximum(self.tail[k], (scores + log_masses[possible]).max(axis=2, initial=-np.inf))

    def _scores(self, k: int, values: Floats) -> Floats:
        (_, means, scales), count = self._scales[k], len(self._system.species)
        distances = log10(np.abs(values - np.where(np.isfinite(means), means, 0.0)[:, np.newaxis]))
        distances[distances == np.inf] = -np.inf  # an overflow shows in the finite values before it
        scores = np.array([distances, 2 * distances]) - scales[..., np.newaxis]
        ordinary = np.log10(4 * count) + scores[1, :count].max(axis=0, initial=0.0)
        return np.where(scores[:, count:] > ordinary, scores[:, count:], -np.inf)

    def _probes(self, window: Window, logs: Floats, log_count: float) -> tuple[Floats, Floats]:
        """States along lines that leave the law through its faintest resolved states, and the masses they stand for."""
        points, floor, peak = window.generator.points, np.log10(self._level), int(logs.argmax())
        faintest = logs[logs >= floor].min(initial=0.0)
        outer = np.flatnonzero((logs >= floor) & (logs <= min(faintest + 3, floor / 2)))
        outer = np.random.default_rng(0).choice(outer, _PROBES.size if outer.size else 0)
        offsets = points[outer] - points[peak]
        # The states are in lexicographic order, so this finds one that is a quarter of the way back to the peak.
        strides = np.append(np.cumprod(np.ptp(points, axis=0)[:0:-1] + 1.0)[::-1], 1.0)
        wanted = np.trunc(0.75 * offsets + 0.25 * np.sign(offsets)) @ strides
        inner = np.minimum(np.searchsorted((points - points[peak]) @ strides, wanted), logs.size - 1)
        falls = logs[inner] - logs[outer]
        steep = falls > 0.1 * (logs[peak] - logs[outer])
        outer, inner, falls = outer[steep], inner[steep], falls[steep]
        decades = _PROBES[: steep.size][steep] * (_DEEPEST + logs[outer])
        beyond = np.round(points[outer] + (decades / falls)[:, np.newaxis] * (points[outer] - points[inner]))
        return self._system.conservation.complete(beyond, self._system.start).round(6), logs[
            outer
        ] - decades + log_count

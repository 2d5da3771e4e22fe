"""The adaptive finite state projection: when to move the window that holds the law, and how far.

On a window W, dq/dt = q Q_WW gives 0 <= q <= p, so the 1-norm of the error is the mass lost (Munsky and Khammash 2006).
"""

import math

import numpy as np

from mesolve._errors import SchemeError, TooLargeError
from mesolve._kernels import Floats, Ints
from mesolve.solvers.evolution.leaks import LeakEstimate
from mesolve.solvers.evolution.recorder import faint_level, moments, reported_values
from mesolve.space.window import WindowBuilder

# Laying a window costs as much as a few hundred steps on it, so it should last that long.
# With more than two species it is let go sooner, since a margin then multiplies its size.
_WORTHWHILE_JUMPS = 200
_FORESEE_FROM, _SHRINK_FROM = 5000, 2000
_LEAST_VARIANCE = 1e-20


class AdaptiveProjection:
    """`leak` is what one step may lose, `lost` what this window has, and `dropped` what all moves have left behind.

    `most_leak` caps the leak, and `horizon` is the last time. A run `for_reports` weighs errors by their harm to those.
    """

    def __init__(self, builder: WindowBuilder, times: Floats, atol: float, most_leak: float, for_reports: bool) -> None:
        self.builder, self.atol, self.most_leak, self.horizon = builder, atol, most_leak, float(times[-1])
        self.leak_estimate, self._for_reports = LeakEstimate(builder, times, atol, for_reports), for_reports
        self.leak, self.most_states, self._fastest = most_leak, 0, 1e3
        self.dropped = self._worst_loss = 0.0

    def lay(self, states: Ints, masses: Floats, now: float, probe: float) -> None:
        """Put a window around this law, with the jumps that exist at the time `probe`."""
        builder, system = self.builder, self.builder.system
        if (beyond := (states > builder.walls).any(axis=1)).any():
            raise SchemeError(f"at t={now:g} the state {system.state_text(states[beyond][0])} lies beyond the bounds.")
        while True:
            try:
                self._lay_within_margins(states, masses, probe)
                break
            except TooLargeError:
                if not builder.squeeze():
                    raise
        self.values = reported_values(system, self.window.states, now)
        self._fastest, self._laid_at, self._jumps, self._next_review = self.window.generator.fastest, now, 0.0, 1000.0
        self.most_states = max(self.most_states, self.window.size)

    def _lay_within_margins(self, states: Ints, masses: Floats, probe: float) -> None:
        builder, points = self.builder, states.take(self.builder.free, axis=1)
        # The first window holds all of a given law, since nothing is yet known of what matters in it.
        limits = self._limits(points, masses) if self.most_states else builder.limits_around(points)
        kept = builder.inside(points, limits) & (masses > 0)
        depth = 2 - math.log10(self.leak) + math.log10(1 + min(self._fastest * self.horizon, 1e308))
        self.window, self.law = builder.lay(states.compress(kept, axis=0), masses[kept], limits, probe, depth)
        self.lost = float(masses[~kept].sum())
        self.dropped += self.lost

    def move(self, now: float, probe: float) -> None:
        self.leave()
        self.lay(self.window.states, self.law[:-1], now, probe)

    def leave(self) -> None:
        """Follow what this window has lost."""
        generator, leaks = self.window.generator, self.window.leaks
        if self.lost and leaks.size:
            fluxes = np.maximum(self.law[generator.sources[leaks]], 1e-300) * generator.rates[leaks]
            self.leak_estimate.send(self.window, fluxes, self.lost, math.nextafter(self._laid_at, math.inf))

    def advance(self, law: Floats, jumps: float) -> None:
        """Take the law at the end of a step in which the fastest state would have made this many jumps."""
        self.law, self.lost, self._jumps = np.append(law[:-1], 0.0), self.lost + float(law[-1]), self._jumps + jumps
        self._worst_loss = max(self._worst_loss, float(law[-1]))

    def tighter_leak(self, excess: float) -> float:
        """A cap for another attempt, at which the losses would be well over `excess` times smaller."""
        return max(min(self._worst_loss or self.leak, self.most_leak) / (100 * excess), 1e-100)

    def weigh(self) -> Floats:
        """Set `leak` for the next step, and return the states' weights: far out, an error harms the moments more."""
        count = len(self.builder.walls)
        values = self.values if self._for_reports else self.values[:count]
        mean, variance = moments(values, self.law)
        # When nearly all the probability is in one state, the rest is what the moments are made of.
        floors = np.ones(len(values))
        floors[:count] = min(max(float(variance[:count].max()) or 1.0, _LEAST_VARIANCE), 1.0)
        with np.errstate(all="ignore"):
            scores = ((values - mean[:, np.newaxis]) / np.sqrt(np.maximum(variance, floors))[:, np.newaxis]) ** 2
        self.leak = min(self.most_leak, self.atol / max(float(scores[:count].max()), 1.0))
        # A weight beyond 1/leak would ask for digits in probabilities that are not resolved.
        scores[count:] = 100 * np.minimum(scores[count:], 1 / self.leak)
        return np.append(1 + 1e-4 * np.fmax.reduce(scores, axis=0), 1.0)

    def make_room(self, rates: Floats, exposure: Floats, now: float, *, stiff: bool, stalled: bool) -> None:
        """Adjust the margins after a leak. `rates` are those of all the window's jumps."""
        window, builder = self.window, self.builder
        losses = exposure[window.generator.sources[window.leaks]] + np.log10(np.maximum(rates[window.leaks], 1e-320))
        if window.size > _FORESEE_FROM:
            self.leak_estimate.foresee(window, self.law, self.leak, now)
        leaky_faces = builder.leaky_faces(window, losses, self.leak)
        if stalled if stiff else self._jumps < _WORTHWHILE_JUMPS * min(1.0, 2 / builder.free.size) ** 2:
            builder.widen(leaky_faces)
        elif not stiff:
            builder.narrow(~leaky_faces | (self._jumps > 0.5 * window.size + 10 * _WORTHWHILE_JUMPS))
        if window.generator.is_staged and self._jumps and not stalled:
            builder.trim(window)

    def is_oversized(self) -> bool:
        """Whether the law has drawn back so far that a smaller window would pay."""
        if self.window.size < _SHRINK_FROM or self._jumps < self._next_review:
            return False
        self._next_review, points = 1.3 * self._jumps, self.window.generator.points
        return bool(self.builder.inside(points, self._limits(points, self.law[:-1])).mean() < 0.6)

    def _limits(self, points: Ints, masses: Floats) -> Floats:
        return self.builder.limits_around(points.compress(masses > faint_level(masses, self.leak), axis=0))

"""The law and the window that it stands on: when to move the window, and how far."""

import math

import numpy as np

from mesolve._errors import SchemeError, TooLargeError
from mesolve._kernels import Floats, Ints
from mesolve.solvers.evolution.record import faint_level, moments, reported_values
from mesolve.solvers.evolution.scouts import Scouts
from mesolve.space.window import Frame

# Laying a window costs as much as a few hundred steps on it, so it should last that long.
# With more than two species it is let go sooner, since a margin then multiplies its size.
_WORTHWHILE_JUMPS = 200
_SCOUT_FROM, _SHRINK_FROM = 5000, 2000
_LEAST_VARIANCE = 1e-20


class Ground:
    """`leak` is what one stride may lose, and `dropped` what the moves of the window have left behind in all.

    `most_leak` caps the leak, and `horizon` is the last time.
    """

    def __init__(self, frame: Frame, scouts: Scouts, atol: float, most_leak: float, horizon: float) -> None:
        self.frame, self.scouts, self._most_leak, self.horizon = frame, scouts, most_leak, horizon
        self.leak, self.dropped, self.most_states = most_leak, 0.0, 0
        self._fastest, self._atol, self._worst_loss = 1e3, atol, 0.0

    def lay(self, states: Ints, masses: Floats, now: float, probe: float) -> None:
        """Put a window around this law, with the jumps that exist at the time `probe`."""
        frame, system = self.frame, self.frame.system
        if (beyond := (states > frame.walls).any(axis=1)).any():
            raise SchemeError(f"at t={now:g} the state {system.state_text(states[beyond][0])} lies beyond the bounds.")
        while True:
            try:
                self._lay_within_margins(states, masses, probe)
                break
            except TooLargeError:
                if not frame.squeeze():
                    raise
        self.values = reported_values(system, self.window.states, now)
        self._fastest, self._laid_at, self._jumps, self._next_review = self.window.flow.fastest, now, 0.0, 1000.0
        self.most_states = max(self.most_states, self.window.size)

    def _lay_within_margins(self, states: Ints, masses: Floats, probe: float) -> None:
        frame, points = self.frame, states.take(self.frame.free, axis=1)
        # The first window holds all of a given law, since nothing is yet known of what matters in it.
        limits = self._limits(points, masses) if self.most_states else frame.limits_around(points)
        kept = frame.inside(points, limits) & (masses > 0)
        depth = 2 - math.log10(self.leak) + math.log10(1 + min(self._fastest * self.horizon, 1e308))
        self.window, self.law = frame.lay(states.compress(kept, axis=0), masses[kept], limits, probe, depth)
        self._lost = float(masses[~kept].sum())
        self.dropped += self._lost

    def move(self, now: float, probe: float) -> None:
        self.leave()
        self.lay(self.window.states, self.law[:-1], now, probe)

    def leave(self) -> None:
        """Send scouts after what this window has lost."""
        flow, leaks = self.window.flow, self.window.leaks
        if self._lost and leaks.size:
            fluxes = np.maximum(self.law[flow.sources[leaks]], 1e-300) * flow.rates[leaks]
            self.scouts.send(self.window, fluxes, self._lost, self._laid_at)

    def advance(self, law: Floats, jumps: float) -> None:
        """Take the law at the end of a stride in which the fastest state would have made this many jumps."""
        self.law, self._lost, self._jumps = np.append(law[:-1], 0.0), self._lost + float(law[-1]), self._jumps + jumps
        self._worst_loss = max(self._worst_loss, float(law[-1]))

    def tighter_leak(self, excess: float) -> float:
        """A cap for another attempt, at which the losses would be well over `excess` times smaller."""
        return max(min(self._worst_loss or self.leak, self._most_leak) / (100 * excess), 1e-100)

    def weigh(self) -> Floats:
        """Set `leak` for the next stride, and return the states' weights: far out, an error harms the moments more."""
        mean, variance = moments(self.values, self.law)
        # When nearly all the probability is in one state, the rest is what the moments are made of.
        floor = min(max(float(variance[: len(self.frame.walls)].max()) or 1.0, _LEAST_VARIANCE), 1.0)
        with np.errstate(all="ignore"):
            scores = (self.values - mean[:, np.newaxis]) ** 2 / np.maximum(variance, floor)[:, np.newaxis]
            scores = np.where(scores < 1e150, scores, 0.0).max(axis=0)
        self.leak = min(self._most_leak, self._atol / max(float(scores.max()), 1.0))
        return np.append(1 + 1e-4 * scores, 1.0)

    def make_room(self, rates: Floats, exposure: Floats, now: float, *, stiff: bool, stalled: bool) -> None:
        """Adjust the margins after a leak. `rates` are those of all the window's jumps."""
        window, frame = self.window, self.frame
        losses = exposure[window.flow.sources[window.leaks]] + np.log10(np.maximum(rates[window.leaks], 1e-320))
        if window.size > _SCOUT_FROM:
            self.scouts.foresee(window, self.law, self.leak, now)
        culprits = frame.culprits(window, losses, self.leak)
        if stalled if stiff else self._jumps < _WORTHWHILE_JUMPS * min(1.0, 2 / frame.free.size) ** 2:
            frame.widen(culprits)
        elif not stiff:
            frame.narrow(~culprits | (self._jumps > 0.5 * window.size + 10 * _WORTHWHILE_JUMPS))

    def is_oversized(self) -> bool:
        """Whether the law has drawn back so far that a smaller window would pay."""
        if self.window.size < _SHRINK_FROM or self._jumps < self._next_review:
            return False
        self._next_review, points = 1.3 * self._jumps, self.window.flow.points
        return bool(self.frame.inside(points, self._limits(points, self.law[:-1])).mean() < 0.6)

    def _limits(self, points: Ints, masses: Floats) -> Floats:
        return self.frame.limits_around(points.compress(masses > faint_level(masses, self.leak), axis=0))

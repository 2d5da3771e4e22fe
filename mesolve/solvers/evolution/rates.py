"""The rates that hold from now on, and the stepper that suits them."""

import math

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg.propagation.autonomous import AutonomousStepper
from mesolve.linalg.propagation.generator import RateMatrix, Step, StepRequest
from mesolve.linalg.propagation.nonautonomous import NonautonomousStepper
from mesolve.model.resets import just_after
from mesolve.solvers.evolution.forcing import Forcing, InvalidRate, Piece
from mesolve.solvers.evolution.projection import AdaptiveProjection
from mesolve.solvers.evolution.terms import TimedRate, is_gentle
from mesolve.space.window import Window

# After each batch of this many pieces, work that promises to take more than the most is given up.
_BATCH, _MOST_PIECES = 1000, 1_000_000


class ConstantRates:
    """For rates that do not depend on the time. `generator` has the rates of the latest step."""

    def __init__(self, projection: AdaptiveProjection) -> None:
        self.projection, self.autonomous = projection, AutonomousStepper()
        self.stiff, self._nonautonomous = False, NonautonomousStepper()

    @property
    def generator(self) -> RateMatrix:
        return self.projection.window.generator

    @property
    def methods(self) -> set[str]:
        return self.autonomous.used | self._nonautonomous.used

    @property
    def seconds(self) -> float:
        """The modelled cost of all steps so far."""
        return self.autonomous.seconds + self._nonautonomous.seconds

    def restart(self) -> None:
        self.autonomous.restart()
        self._nonautonomous.restart()

    def probe(self, now: float) -> float:
        """The time whose jumps a new window should have."""
        return just_after(now)

    def prepare(self, now: float, stop: float) -> float:
        """Get ready to step from `now`. Returns the time, `stop` at most, that the step must not pass."""
        return stop

    def step(self, now: float, excess: float, request: StepRequest) -> Step:
        """The time is `now` plus `excess`, which is what rounding has left over."""
        step = self.autonomous.step(self.generator, self.projection.law, request, now)
        self.stiff = self.autonomous.stiff
        return step

    def rates_at(self, time: float) -> Floats:
        """The rate of each of the window's jumps, as `time` is approached from before."""
        return self.generator.rates


class TimeDependentRates(ConstantRates):
    """For rates that do. On a piece where they all stay constant, the autonomous stepper still serves."""

    def __init__(self, projection: AdaptiveProjection, rates: list[TimedRate]) -> None:
        super().__init__(projection)
        self._rates, self._is_gentle = rates, all(is_gentle(rate.factor) for rate in rates)
        self._window: Window | None = None
        self._piece: Piece | None = None
        self._guess, self._pieces, self._batch_start, self._batch_length = math.inf, 0, 0.0, 0.0

    @property
    def generator(self) -> RateMatrix:
        return self._generator

    @property
    def _forcing(self) -> Forcing:
        if self._window is not (window := self.projection.window):
            builder = self.projection.builder
            self._window, self._piece = window, None
            self._current = Forcing(builder.system, self._rates, window, absorbing=builder.absorbing)
        return self._current

    def probe(self, now: float) -> float:
        piece = self._piece
        return max(piece.probe, just_after(now)) if piece and now < piece.end else just_after(now)

    def prepare(self, now: float, stop: float) -> float:
        if self._piece is not None and self._window is self.projection.window and now < self._piece.end:
            return self._piece.end
        if self._piece is not None and self._piece.abrupt and now >= self._piece.end:
            self.restart()
        self._piece = piece = self._next_piece(now, stop)
        if piece.end - piece.start > 16 * math.ulp(piece.end):
            self._guess = piece.end - piece.start
        self._generator = self._forcing.generator.at(piece.factors.at(piece.factors.length / 2))
        if not self._is_gentle:
            self.projection.leak_estimate.span = (piece.start, piece.end)
        self._check_pace(now)
        return piece.end

    def step(self, now: float, excess: float, request: StepRequest) -> Step:
        assert self._piece is not None
        if len(self._piece.factors.coefficients) == 1:
            return super().step(now, excess, request)
        position = (now - self._piece.start) + excess
        step = self._nonautonomous.step(
            self._forcing.generator, self._piece.factors, position, self.projection.law, request
        )
        self.stiff = self._nonautonomous.stiff
        return step

    def rates_at(self, time: float) -> Floats:
        forcing = self._forcing
        return forcing.generator.at(forcing.factors_at(math.nextafter(time, 0.0) if time else just_after(0.0))).rates

    def _next_piece(self, now: float, stop: float) -> Piece:
        """Move the window until it has the piece's jumps, and no unreachable state with an invalid rate."""
        moved = pruned = False
        while True:
            try:
                piece = self._forcing.piece(now, stop, self._guess)
            except InvalidRate as invalid:
                if pruned:
                    raise invalid.error from None
                self.projection.move(now, invalid.time)
                pruned = True
                continue
            if piece.complete:
                return piece
            if moved:
                stop = max(now + (piece.end - now) / 2, just_after(now))
            self.projection.move(now, piece.probe)
            moved = True

    def _check_pace(self, now: float) -> None:
        self._pieces += 1
        if self._pieces % _BATCH:
            return
        length, before, self._batch_start = now - self._batch_start, self._batch_length, now
        self._batch_length, horizon = length, self.projection.horizon
        if self._pieces >= 3 * _BATCH and length < 2 * before and (horizon - now) * _BATCH > _MOST_PIECES * length:
            raise SolveError(
                f"the rates change too often: following them from t={now:g} to t={horizon:g} would take more than "
                f"{_MOST_PIECES:,} steps. Ask for earlier times, or replace a fast oscillation by its mean."
            )

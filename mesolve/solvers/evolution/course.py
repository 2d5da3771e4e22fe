"""The rates that hold from now on, and the stepper that suits them."""

import math

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg.propagation.flow import Demand, Flow, Stride
from mesolve.linalg.propagation.steady import SteadyStepper
from mesolve.linalg.propagation.varying import VaryingStepper
from mesolve.model.resets import just_after
from mesolve.solvers.evolution.forcing import Forcing, InvalidRate, Piece
from mesolve.solvers.evolution.ground import Ground
from mesolve.solvers.evolution.terms import TimedRate, is_gentle
from mesolve.space.window import Window

# After each batch of this many pieces, work that promises to take more than the most is given up.
_BATCH, _MOST_PIECES = 1000, 1_000_000


class Course:
    """For rates that do not depend on the time. `flow` has the rates of the latest stride."""

    def __init__(self, ground: Ground) -> None:
        self.ground, self.steady = ground, SteadyStepper()
        self.stiff = False

    @property
    def flow(self) -> Flow:
        return self.ground.window.flow

    @property
    def methods(self) -> set[str]:
        return self.steady.used

    def restart(self) -> None:
        self.steady.restart()

    def probe(self, now: float) -> float:
        """The time whose jumps a new window should have."""
        return just_after(now)

    def prepare(self, now: float, stop: float) -> float:
        """Get ready to stride from `now`. Returns the time, `stop` at most, that the stride must not pass."""
        return stop

    def stride(self, now: float, excess: float, demand: Demand) -> Stride:
        """The time is `now` plus `excess`, which is what rounding has left over."""
        stride = self.steady.stride(self.flow, self.ground.law, demand, now)
        self.stiff = self.steady.stiff
        return stride

    def rates_at(self, time: float) -> Floats:
        """The rate of each of the window's jumps, as `time` is approached from before."""
        return self.flow.rates


class ForcedCourse(Course):
    """For rates that do. On a piece where they all stay constant, the steady stepper still serves."""

    def __init__(self, ground: Ground, rates: list[TimedRate]) -> None:
        super().__init__(ground)
        self._rates, self._varying = rates, VaryingStepper()
        self._is_gentle = all(is_gentle(rate.factor) for rate in rates)
        self._window: Window | None = None
        self._piece: Piece | None = None
        self._guess, self._pieces, self._batch_start, self._batch_length = math.inf, 0, 0.0, 0.0

    @property
    def flow(self) -> Flow:
        return self._flow

    @property
    def methods(self) -> set[str]:
        return self.steady.used | self._varying.used

    @property
    def _forcing(self) -> Forcing:
        if self._window is not (window := self.ground.window):
            frame = self.ground.frame
            self._window, self._piece = window, None
            self._current = Forcing(frame.system, self._rates, window, absorbing=frame.absorbing)
        return self._current

    def restart(self) -> None:
        self.steady.restart()
        self._varying.restart()

    def probe(self, now: float) -> float:
        piece = self._piece
        return max(piece.probe, just_after(now)) if piece and now < piece.end else just_after(now)

    def prepare(self, now: float, stop: float) -> float:
        if self._piece is not None and self._window is self.ground.window and now < self._piece.end:
            return self._piece.end
        if self._piece is not None and self._piece.abrupt and now >= self._piece.end:
            self.restart()
        self._piece = piece = self._next_piece(now, stop)
        if piece.end - piece.start > 16 * math.ulp(piece.end):
            self._guess = piece.end - piece.start
        self._flow = self._forcing.flow.at(piece.factors.at(piece.factors.length / 2))
        if not self._is_gentle:
            self.ground.scouts.sight = (piece.start, piece.end)
        self._check_pace(now)
        return piece.end

    def stride(self, now: float, excess: float, demand: Demand) -> Stride:
        assert self._piece is not None
        if len(self._piece.factors.coefficients) == 1:
            return super().stride(now, excess, demand)
        position = (now - self._piece.start) + excess
        stride = self._varying.stride(self._forcing.flow, self._piece.factors, position, self.ground.law, demand)
        self.stiff = self._varying.stiff
        return stride

    def rates_at(self, time: float) -> Floats:
        forcing = self._forcing
        return forcing.flow.at(forcing.factors_at(math.nextafter(time, 0.0) if time else just_after(0.0))).rates

    def _next_piece(self, now: float, stop: float) -> Piece:
        """Move the window until it has the piece's jumps, and no unreachable state with an invalid rate."""
        moved = pruned = False
        while True:
            try:
                piece = self._forcing.piece(now, stop, self._guess)
            except InvalidRate as invalid:
                if pruned:
                    raise invalid.error from None
                self.ground.move(now, invalid.time)
                pruned = True
                continue
            if piece.complete:
                return piece
            if moved:
                stop = max(now + (piece.end - now) / 2, just_after(now))
            self.ground.move(now, piece.probe)
            moved = True

    def _check_pace(self, now: float) -> None:
        self._pieces += 1
        if self._pieces % _BATCH:
            return
        length, before, self._batch_start = now - self._batch_start, self._batch_length, now
        self._batch_length, horizon = length, self.ground.horizon
        if self._pieces >= 3 * _BATCH and length < 2 * before and (horizon - now) * _BATCH > _MOST_PIECES * length:
            raise SolveError(
                f"the rates change too often: following them from t={now:g} to t={horizon:g} would take more than "
                f"{_MOST_PIECES:,} steps. Ask for earlier times, or replace a fast oscillation by its mean."
            )

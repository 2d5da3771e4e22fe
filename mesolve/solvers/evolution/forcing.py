"""Cut time into pieces on which every rate of a window is a polynomial, to within its own rounding."""

import math
from enum import Enum
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mesolve._errors import SchemeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.propagation.driven import DrivenMatrix, Polynomials
from mesolve.linalg.propagation.generator import ROUNDING
from mesolve.model.program import evaluate, propensities
from mesolve.model.resets import just_after
from mesolve.model.system import System
from mesolve.solvers.evolution.smoothness import Ball, Examination
from mesolve.solvers.evolution.terms import Subexpression, TimedRate
from mesolve.space.window import Window

# With a ball's radius at most this many times its factor, this degree leaves an error below the factor's rounding.
_DEGREE, _WIDEST_BALL = 14, 30.0
# A change in a rate that makes fewer jumps than this in a piece is left out.
_NEGLIGIBLE_JUMPS = 1e-18


class Smoothness(Enum):
    SMOOTH, ROUGH, SWITCHING, INVALID = range(4)


class Piece(NamedTuple):
    """The factors between two times, counted from `start`. `probe` is a time at which its jumps all exist.

    It is `complete` if the window has those jumps, and `abrupt` if the rates may jump at its end.
    """

    start: float
    end: float
    factors: Polynomials
    probe: float
    complete: bool
    abrupt: bool


class InvalidRate(Exception):
    """A state of the window has an invalid rate from `time` on. That is `error` if the state can be reached."""

    def __init__(self, time: float, error: SchemeError) -> None:
        self.time, self.error = time, error


class _Kinds(NamedTuple):
    """The kinds of state that one reaction's factor can tell apart, with an example of each.

    The constant part of the rate is at most `scale` in size and has the sign `sign`. `laid` marks the kinds
    whose jumps the window has.
    """

    reaction: int
    factor: Subexpression
    states: Floats
    scale: Floats
    sign: Floats
    laid: Bools


class Forcing:
    """The timed rates on one window. The factors of `generator` are those of each reaction's kinds in turn, and a 0."""

    def __init__(self, system: System, rates: list[TimedRate], window: Window, *, absorbing: bool) -> None:
        self._system, self._kinds = system, list[_Kinds]()
        states, columns = window.states.astype(np.float64), np.zeros((len(rates), window.size + 1), np.int32)
        for rate, row in zip(rates, columns, strict=True):
            constant = propensities(rate.constant, states, 0.0)[:, 0]
            active = np.flatnonzero((constant != 0) & ~(window.ended & absorbing))
            if active.size:
                kinds, labels = _classify(rate, states[active], constant[active], window.time)
                row[:] = sum(len(other.states) for other in self._kinds)
                row[active] += labels
                self._kinds.append(kinds)
        self.generator = DrivenMatrix(
            window.generator, [np.flatnonzero(window.reactions == r.reaction) for r in rates], columns
        )

    def factors_at(self, time: float) -> Floats:
        values = [evaluate(kinds.factor.program, 0, kinds.states, time) * kinds.sign for kinds in self._kinds]
        return np.asarray(np.nan_to_num(np.concatenate([*values, [0.0]]), posinf=0.0))

    def piece(self, start: float, stop: float, guess: float) -> Piece:
        """A long piece from `start`, up to `stop` at most. `guess` is a likely length."""
        with np.errstate(all="ignore"):
            self._refuse_pole(start)
            end, abrupt = self._longest(start, stop, guess)
            while (piece := self._fitted(start, end, abrupt)) is None:
                end, abrupt = max(start + (end - start) / 2, just_after(start)), False
        return piece

    def _refuse_pole(self, time: float) -> None:
        """A pole falls between pieces, where no interpolation sees it."""
        for kinds in self._kinds:
            poles = np.isinf(evaluate(kinds.factor.program, 0, kinds.states, time))
            if poles.any():
                raise InvalidRate(time, self._system.rate_error(kinds.reaction, kinds.states[poles][0], time))

    def _longest(self, start: float, stop: float, guess: float) -> tuple[float, bool]:
        """Bracket the end of the smooth span: roughly, or to the last digit where a switch ends it."""
        good, bad, verdict, leap = start, just_after(stop), Smoothness.ROUGH, 2.0
        trial = min(start + guess, stop)
        while True:
            trial = min(max(trial, just_after(good)), math.nextafter(bad, 0.0))
            if (found := self._verdict(start, trial)) is Smoothness.SMOOTH:
                good = trial
            else:
                bad, verdict = trial, found
            short, long = good - start, bad - start
            if good == stop or (verdict is Smoothness.ROUGH and bad <= stop and long <= 1.6 * short):
                return good, False
            if just_after(good) == bad:
                # `t > 5` switches one digit after `t >= 5`; both mean 5.
                return min(good, max(math.nextafter(good, 0.0), just_after(start)), key=lambda t: len(repr(t))), True
            if not short:
                trial = start + long / leap
            elif bad > stop:
                trial = start + short * 0.75 * leap
            else:
                trial = start + math.sqrt(short) * math.sqrt(long) if long > 4 * short else good + (bad - good) / 2
            leap = min(leap * leap, 1e32)

    def _verdict(self, start: float, end: float) -> Smoothness:
        if end == just_after(start):
            return Smoothness.SMOOTH
        examination, span = Examination(*_interior(start, end)), end - start
        for kinds in self._kinds:
            ball = examination.ball(kinds.factor, kinds.states)
            if not _valid(ball.centre * kinds.sign).all():
                return Smoothness.INVALID
            size = np.fmax(np.fmax(np.abs(ball.centre), ball.grain), 1 / (kinds.scale * span))
            if not ((ball.radius / _WIDEST_BALL <= size) & (ball.radius < np.inf) | _is_flat(kinds, ball, span)).all():
                return Smoothness.SWITCHING if examination.switches else Smoothness.ROUGH
        return Smoothness.SMOOTH

    def _fitted(self, start: float, end: float, abrupt: bool) -> Piece | None:
        """None if a rate turns invalid within the span."""
        (first, last), span = _interior(start, end), end - start
        # A span of few representable times has room for few nodes.
        degree = int(min(_DEGREE, math.sqrt(span / math.ulp(end)) / 4))
        times = np.clip(start + span * (chebyshev.chebpts1(degree + 1) + 1) / 2, first, last)
        examination, columns, sizes, missing = Examination(first, last), [], [], False
        for kinds in self._kinds:
            ball = examination.ball(kinds.factor, kinds.states)
            if (invalid := self._first_invalid(kinds, ball, times)) is not None:
                if invalid.time == times[0] or span <= 4 * math.ulp(end):
                    raise invalid
                return None
            values = np.array([evaluate(kinds.factor.program, 0, kinds.states, time) for time in times.tolist()])
            values = np.where(_is_flat(kinds, ball, span), ball.centre, values) * kinds.sign
            missing |= bool((values.max(axis=0) * kinds.scale * span > _NEGLIGIBLE_JUMPS)[~kinds.laid].any())
            columns.append(values)
            sizes.append(np.fmax(values.max(axis=0), ball.grain))
        values = np.concatenate([*columns, np.zeros((times.size, 1))], axis=1)
        probe = float(times[np.argmax(np.count_nonzero(values, axis=1) - np.abs(np.linspace(-0.4, 0.4, times.size)))])
        factors = Polynomials(_interpolant((times - start) / span, values, np.concatenate([*sizes, [0.0]])), span)
        return Piece(start, end, factors, probe, not missing, abrupt)

    def _first_invalid(self, kinds: _Kinds, ball: Ball, times: Floats) -> InvalidRate | None:
        """Look closely wherever the range does not rule out a change of sign."""
        if (np.minimum(ball.low * kinds.sign, ball.high * kinds.sign) < 0).any():
            times = np.linspace(times[0], times[-1], 1 + 8 * (times.size - 1))
        for time in times.tolist():
            valid = _valid(evaluate(kinds.factor.program, 0, kinds.states, time) * kinds.sign)
            if not valid.all():
                return InvalidRate(time, self._system.rate_error(kinds.reaction, kinds.states[~valid][0], time))
        return None


def _classify(rate: TimedRate, states: Floats, constant: Floats, time: float) -> tuple[_Kinds, Ints]:
    sign = np.sign(constant)
    keys = np.array([np.nan_to_num(sign, nan=2.0), *states[:, sorted(rate.factor.species)].T])
    order = np.lexsort(keys)
    is_first = np.append(True, np.diff(keys[:, order]).any(axis=0))
    labels = np.empty_like(order)
    labels[order] = np.cumsum(is_first) - 1
    examples, scale = order[is_first], np.fmax.reduceat(np.abs(constant[order]), np.flatnonzero(is_first))
    laid = evaluate(rate.factor.program, 0, states[examples], time) != 0
    return _Kinds(rate.reaction, rate.factor, states[examples], scale, sign[examples], laid), labels


def _interior(start: float, end: float) -> tuple[float, float]:
    """What a rate is at the very instant of a switch does not matter."""
    first = just_after(start)
    return first, max(first, math.nextafter(end, 0.0))


def _valid(values: Floats) -> Bools:
    return (values >= 0) & (values < np.inf)


def _is_flat(kinds: _Kinds, ball: Ball, span: float) -> Bools:
    width = ball.high - ball.low
    return (width <= 4 * ROUNDING * np.abs(ball.centre)) | (width * kinds.scale * span <= _NEGLIGIBLE_JUMPS)


def _interpolant(points: Floats, values: Floats, sizes: Floats) -> Floats:
    """Coefficients of powers. Going by way of Chebyshev's polynomials keeps the rounding at that of the values."""
    middle = values[points.size // 2]
    if (values == middle).all():
        return np.array([middle])
    series = np.einsum(
        "kj,jc->kc", np.linalg.inv(chebyshev.chebvander(2 * points - 1, points.size - 1)), values - middle
    )
    series[0] += middle
    count = 1 + np.flatnonzero((np.abs(series) > ROUNDING * sizes).any(axis=1)).max(initial=0)
    return np.asarray(np.einsum("kj,kc->jc", _powers()[:count, :count], series[:count], order="C"))


@cache
def _powers() -> Floats:
    """Row k is Chebyshev's polynomial k on [0, 1], in powers."""
    rows = np.zeros((_DEGREE + 1, _DEGREE + 1))
    rows[0, 0], rows[1, :2] = 1.0, (-1.0, 2.0)
    for k in range(2, _DEGREE + 1):
        rows[k] = 4 * np.roll(rows[k - 1], 1) - 2 * rows[k - 1] - rows[k - 2]
    return rows

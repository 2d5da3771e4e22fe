"""Prove that an expression is smooth over a span of time. No sampling could: it may step over a short pulse.

Interval arithmetic on the span settles every switch (a comparison, floor, abs, min, mod, where). What is left is
analytic, and ball arithmetic bounds it on a disc of complex times `DISC` times as wide as the span. Interpolation of
degree d at the Chebyshev points is then off by at most about radius / (2 DISC)^d (Bernstein's ellipse).
"""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, kernel
from mesolve.model import program as ops
from mesolve.model.intervals import bounds
from mesolve.model.program import STACK_SIZE, Program, evaluate
from mesolve.solvers.evolution.terms import Subexpression

DISC = 8.0
_BELOW_ROUNDING = 1e-17
_ARITHMETIC = (ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.DIVIDE, ops.POWER)
_FUNCTIONS = (ops.NEGATE, ops.EXP, ops.LOG, ops.LOG2, ops.LOG10, ops.SQRT, ops.SIN, ops.COS, ops.TAN, ops.TANH)
_GAMMAS = (ops.GAMMA, ops.FACTORIAL, ops.BINOMIAL)


class Ball(NamedTuple):
    """By state: the value at mid-span, how far it strays on the disc (or inf), and its range on the span itself.

    `grain` is the size of the waves that cancel in it, as in 1 + sin t: it is only known to their last digit.
    """

    centre: Floats
    radius: Floats
    low: Floats
    high: Floats
    grain: Floats = np.zeros(1)


class Examination:
    """One span of time, ends included. `switches` says whether any switch in it was left unsettled."""

    def __init__(self, first: float, last: float) -> None:
        self._first, self._last, self.switches = first, last, False

    def ball(self, term: Subexpression, states: Floats) -> Ball:
        """Call this with floating-point warnings off."""
        rows = states if term.species else states[:1]
        centre = evaluate(term.program, 0, rows, self._first + (self._last - self._first) / 2)
        if not term.timed:
            return Ball(centre, np.zeros(1), centre, centre)
        low, high = _ranges(term.program, rows, self._first, self._last)
        if (low == high).all():
            return Ball(centre, np.zeros(1), low, high)
        arguments = [self.ball(argument, states) for argument in term.arguments]
        radius = self._radius(term.opcode, centre, arguments)
        radius = np.where(low == high, 0.0, np.where((radius >= 0) & np.isfinite(centre), radius, np.inf))
        return Ball(centre, radius, low, high, _grain(term.opcode, centre, arguments))

    def _radius(self, opcode: int, value: Floats, arguments: list[Ball]) -> Floats:
        if opcode == ops.TIME:
            return np.array([DISC / 2 * (self._last - self._first)])
        if opcode in _ARITHMETIC:
            return _arithmetic(opcode, np.abs(value), *arguments)
        if opcode in _FUNCTIONS:
            return _function(opcode, arguments[0].centre, arguments[0].radius)
        if opcode in _GAMMAS:
            return _gamma(opcode, np.abs(value), arguments)
        radius = _branch(opcode, arguments)
        self.switches |= bool(np.isnan(radius).any())
        return radius


def _grain(opcode: int, value: Floats, arguments: list[Ball]) -> Floats:
    if opcode in (ops.SIN, ops.COS, ops.TANH):
        return np.abs(value)
    if opcode in (ops.ADD, ops.SUBTRACT):
        return arguments[0].grain + arguments[1].grain
    if opcode == ops.MULTIPLY:
        a, b = arguments
        return np.fmax(a.grain * np.abs(b.centre), b.grain * np.abs(a.centre))
    return np.zeros(1)


def _arithmetic(opcode: int, size: Floats, a: Ball, b: Ball) -> Floats:
    x, y = np.abs(a.centre), np.abs(b.centre)
    if opcode in (ops.ADD, ops.SUBTRACT):
        first, second = (np.where(p.high - p.low <= _BELOW_ROUNDING * size, 0.0, p.radius) for p in (a, b))
        return first + second
    if opcode == ops.MULTIPLY:
        return np.asarray(x * b.radius + y * a.radius + a.radius * b.radius)
    if opcode == ops.DIVIDE:
        return np.where(b.radius < y, (a.radius + size * b.radius) / (y - b.radius), np.inf)
    logarithm = -np.log1p(-a.radius / x)
    general = size * np.expm1(y * logarithm + b.radius * (np.abs(np.log(x)) + logarithm))
    is_whole = (b.radius == 0) & (b.centre >= 0) & (b.centre == np.floor(b.centre))
    return np.asarray(np.where(is_whole, (x + a.radius) ** y - x**y, general))


def _function(opcode: int, centre: Floats, radius: Floats) -> Floats:
    if opcode == ops.NEGATE:
        return radius
    if opcode == ops.EXP:
        return np.asarray(-np.exp(centre + radius) * np.expm1(-radius))
    if ops.LOG <= opcode <= ops.LOG10:
        return np.asarray(-np.log1p(-radius / centre) / np.log((np.e, 2, 10)[opcode - ops.LOG]))
    if opcode == ops.SQRT:
        return np.asarray(radius / (np.sqrt(centre) + np.sqrt(centre - radius)))
    if opcode in (ops.SIN, ops.COS):
        value, slope = np.abs([np.sin(centre), np.cos(centre)])[:: 1 if opcode == ops.SIN else -1]
        return np.asarray(slope * np.sinh(radius) + 2 * value * np.sinh(radius / 2) ** 2)
    # The slope of tan is 1/cos^2 and that of tanh is 1/cosh^2; these are the least that they can be on the disc.
    if opcode == ops.TAN:
        least = np.abs(np.cos(centre)) - np.expm1(radius)
    else:
        least = np.maximum(np.sinh(np.abs(centre) - radius), np.cos(np.minimum(radius, 2.0)))
    return np.where(least > 0, radius / least**2, np.inf)


def _gamma(opcode: int, size: Floats, arguments: list[Ball]) -> Floats:
    """Right of z = 0, log Γ(z) has a slope of at most 1/Re z + log(1 + |z|) + π/2."""
    balls = [(part.centre + (opcode != ops.GAMMA), part.radius) for part in arguments]
    if opcode == ops.BINOMIAL:
        balls.append((balls[0][0] - balls[1][0] + 1, balls[0][1] + balls[1][1]))
    drift = np.zeros(1)
    for centre, radius in balls:
        slope = np.where(radius < centre, 1 / (centre - radius) + np.log1p(centre + radius) + np.pi / 2, np.inf)
        drift = drift + np.where(radius > 0, radius * slope, 0.0)
    radius = size * np.expm1(drift)
    if opcode != ops.BINOMIAL:
        return radius
    # With a whole k it is a polynomial in n, wherever n lies.
    n, k = arguments
    is_whole = (k.radius == 0) & (k.centre >= 0) & (k.centre == np.floor(k.centre))
    return np.where(
        is_whole, np.fmin(radius, n.radius * (np.abs(n.centre) + n.radius + k.centre) ** (k.centre - 1)), radius
    )


def _branch(opcode: int, arguments: list[Ball]) -> Floats:
    """The radius of the one branch that a switch takes throughout the span; NaN if it may take both."""
    a = arguments[0]
    if opcode == ops.ABS:
        return np.where((a.low >= 0) | (a.high <= 0), a.radius, np.nan)
    if opcode == ops.WHERE:
        otherwise = np.where((a.low == 0) & (a.high == 0), arguments[2].radius, np.nan)
        return np.where((a.low > 0) | (a.high < 0), arguments[1].radius, otherwise)
    if opcode in (ops.MIN, ops.MAX):
        b = arguments[1]
        if_below, if_above = (a.radius, b.radius) if opcode == ops.MIN else (b.radius, a.radius)
        return np.where(a.high <= b.low, if_below, np.where(b.high <= a.low, if_above, np.nan))
    if opcode == ops.MOD:
        b = arguments[1]
        turns = np.floor(np.broadcast_arrays(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high))
        settled = (turns == turns[0]).all(axis=0) & (b.low * b.high > 0)
        return np.where(settled, a.radius + np.abs(turns[0]) * b.radius, np.nan)
    return np.array([np.nan])


@kernel
def _ranges(program: Program, states: Floats, first: float, last: float) -> tuple[Floats, Floats]:
    low, high, stack = np.empty(len(states)), np.empty(len(states)), np.empty(2 * STACK_SIZE)
    for i in range(len(states)):
        low[i], high[i] = bounds(program, 0, states[i], first, last, stack)
    return low, high

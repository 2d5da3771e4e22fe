"""Bounds on an expression over a span of time, by interval arithmetic on its postfix code.

The bounds enclose every value that the interpreter can return in the span, NaN apart. Rounding is monotone, so
the ends need no outward rounding. Where nothing better is known they are infinite, and the caller shortens the span.
"""

import math

import numpy as np

from mesolve._kernels import Floats, inlined, leaf
from mesolve.model.program import (
    ABS,
    ADD,
    AND,
    AT_LEAST,
    BINOMIAL,
    CONSTANT,
    COS,
    DIVIDE,
    FACTORIAL,
    GAMMA,
    LOG,
    MAX,
    MIN,
    MOD,
    MULTIPLY,
    NEGATE,
    NOT,
    POWER,
    SIN,
    SQRT,
    SUBTRACT,
    TAN,
    TIME,
    UNEQUAL,
    WHERE,
    Program,
    apply_rare_binary,
    apply_unary,
)

Interval = tuple[float, float]

_GAMMA_MINIMUM_AT, _GAMMA_MINIMUM = 1.4616321449683623, 0.8856031944108


@leaf
def _hull(a: float, b: float) -> Interval:
    if math.isnan(a) or math.isnan(b):
        return -math.inf, math.inf
    return min(a, b), max(a, b)


@inlined
def _product(a: float, b: float, c: float, d: float) -> Interval:
    low, high = math.inf, -math.inf
    for x in (a, b):
        for y in (c, d):
            corner = 0.0 if x == 0.0 or y == 0.0 else x * y
            low, high = min(low, corner), max(high, corner)
    return low, high


@leaf
def _quotient(a: float, b: float, c: float, d: float) -> Interval:
    # A divisor that starts at +0 is common, as in 1/(1 + K/A), and gives an infinite end of known sign.
    if c <= 0.0 <= d and (a <= 0.0 <= b or math.copysign(1.0, c) < 0.0):
        return -math.inf, math.inf
    first, second = _hull(a / c, a / d), _hull(b / c, b / d)
    return min(first[0], second[0]), max(first[1], second[1])


@leaf
def _power(a: float, b: float, c: float, d: float) -> Interval:
    if a < 0.0 and c == d and c == np.floor(c):
        low, high = _hull(apply_rare_binary(POWER, a, c), apply_rare_binary(POWER, b, c))
        if b < 0.0 or c == 0.0:
            return low, high
        return (min(low, 0.0), high) if c > 0.0 else (-math.inf, math.inf)
    if a < 0.0 and c != d:
        return -math.inf, math.inf
    a = max(a, 0.0)
    first = _hull(apply_rare_binary(POWER, a, c), apply_rare_binary(POWER, a, d))
    second = _hull(apply_rare_binary(POWER, b, c), apply_rare_binary(POWER, b, d))
    return min(first[0], second[0]), max(first[1], second[1])


@leaf
def _truth(a: float, b: float) -> Interval:
    return (0.0 if a <= 0.0 <= b else 1.0), (0.0 if a == 0.0 == b else 1.0)


@leaf
def _remainder(a: float, b: float, c: float, d: float) -> Interval:
    low, high = _quotient(a, b, c, d)
    if np.floor(low) != np.floor(high):
        return min(c, 0.0), max(d, 0.0)
    low, high = _hull(c * np.floor(low), d * np.floor(low))
    return a - high, b - low


@leaf
def _gamma(a: float, b: float) -> Interval:
    """The absolute value is log-convex between poles, so it is largest at an end."""
    low, high = _hull(apply_unary(GAMMA, a), apply_unary(GAMMA, b))
    if a > 0.0:
        return (_GAMMA_MINIMUM if a < _GAMMA_MINIMUM_AT < b else low), high
    if np.ceil(a) <= b:
        return -math.inf, math.inf
    # The reflection formula bounds it away from zero.
    sine = 1.0 if np.ceil(a - 0.5) <= b - 0.5 else max(abs(math.sin(math.pi * a)), abs(math.sin(math.pi * b)))
    least = math.pi / (sine * max(math.gamma(1.0 - a), math.gamma(1.0 - b)))
    return (min(least, low), high) if low > 0.0 else (low, max(-least, high))


@leaf
def _choose(a: float, b: float, c: float, d: float) -> Interval:
    if c == d and c == np.floor(c):
        if a >= c - 1.0 or c <= 0.0:
            return _hull(apply_rare_binary(BINOMIAL, a, c), apply_rare_binary(BINOMIAL, b, c))
        low, high = 1.0, 1.0
        for j in range(int(min(c, 1e4))):
            low, high = _product(low, high, (a - j) / (j + 1), (b - j) / (j + 1))
        return low, high
    if c <= -1.0 or d >= a + 1.0:
        return -math.inf, math.inf
    # It grows with n for k >= 0, and is log-concave in k with its peak at n/2.
    if c >= 0.0:
        least = _hull(apply_rare_binary(BINOMIAL, a, c), apply_rare_binary(BINOMIAL, a, d))[0]
        return least, apply_rare_binary(BINOMIAL, b, min(max(b / 2.0, c), d))
    top, first, second = _gamma(a + 1.0, b + 1.0), _gamma(c + 1.0, d + 1.0), _gamma(a - d + 1.0, b - c + 1.0)
    return _hull(top[0] / (first[1] * second[1]), top[1] / (first[0] * second[0]))


@leaf
def _binary(opcode: int, a: float, b: float, c: float, d: float) -> Interval:
    """The operation on [a, b] and [c, d]."""
    if opcode == MULTIPLY:
        return _product(a, b, c, d)
    if opcode == ADD:
        return a + c, b + d
    if opcode == SUBTRACT:
        return a - d, b - c
    if opcode == DIVIDE:
        return _quotient(a, b, c, d)
    if a == b and c == d:
        value = apply_rare_binary(opcode, a, c)
        return value, value
    if opcode == POWER:
        return _power(a, b, c, d)
    if opcode <= AT_LEAST:
        return _hull(apply_rare_binary(opcode, a, d), apply_rare_binary(opcode, b, c))
    if opcode <= UNEQUAL:
        apart = apply_rare_binary(opcode, 0.0, 1.0)
        return (apart, apart) if b < c or d < a else (0.0, 1.0)
    if opcode < MIN:
        (a, b), (c, d) = _truth(a, b), _truth(c, d)
        return (a * c, b * d) if opcode == AND else (max(a, c), max(b, d))
    if opcode <= MAX:
        return apply_rare_binary(opcode, a, c), apply_rare_binary(opcode, b, d)
    return _remainder(a, b, c, d) if opcode == MOD else _choose(a, b, c, d)


@leaf
def _passes(a: float, b: float, phase: float, period: float) -> bool:
    """Whether [a, b] may hold `phase` plus a whole number of periods."""
    slack = 4e-16 * (abs(a) + abs(b))
    return not np.ceil((a - slack - phase) / period) > (b + slack - phase) / period


@leaf
def _function(opcode: int, a: float, b: float) -> Interval:
    if a == b:
        value = apply_unary(opcode, a)
        return value, value
    if opcode == NEGATE:
        return -b, -a
    if opcode == NOT:
        a, b = _truth(a, b)
        return 1.0 - b, 1.0 - a
    if opcode >= FACTORIAL:
        return _gamma(a + (opcode == FACTORIAL), b + (opcode == FACTORIAL))
    if opcode == TAN and _passes(a, b, math.pi / 2.0, math.pi):
        return -math.inf, math.inf
    if LOG <= opcode <= SQRT:
        a = max(a, 0.0)
    low, high = _hull(apply_unary(opcode, a), apply_unary(opcode, b))
    if SIN <= opcode <= COS:
        crest = math.pi / 2.0 if opcode == SIN else 0.0
        low = -1.0 if _passes(a, b, crest + math.pi, 2.0 * math.pi) else low
        high = 1.0 if _passes(a, b, crest, 2.0 * math.pi) else high
    return (0.0 if opcode == ABS and a < 0.0 < b else low), high


@inlined
def bounds(program: Program, k: int, counts: Floats, first: float, last: float, stack: Floats) -> Interval:
    """Bounds on expression k for times from `first` to `last`. `stack` holds twice `STACK_SIZE` numbers."""
    low, high, depth = 0.0, 0.0, 0
    for step in range(program.starts[k], program.starts[k + 1]):
        opcode, operand = program.code[step, 0], program.code[step, 1]
        if opcode <= TIME:
            stack[depth], stack[depth + 1] = low, high
            depth += 2
            if opcode == TIME:
                low, high = first, last
            else:
                low = high = program.constants[operand] if opcode == CONSTANT else counts[operand]
        elif opcode <= BINOMIAL:
            depth -= 2
            low, high = _binary(opcode, stack[depth], stack[depth + 1], low, high)
        elif opcode == WHERE:
            depth -= 4
            surely, possibly = _truth(stack[depth], stack[depth + 1])
            if surely:
                low, high = stack[depth + 2], stack[depth + 3]
            elif possibly:
                low, high = min(low, stack[depth + 2]), max(high, stack[depth + 3])
        else:
            low, high = _function(opcode, low, high)
        if not low <= high:
            low, high = -math.inf, math.inf
    return low, high

"""Expressions as postfix code, and the compiled interpreter that runs it.

One cached interpreter serves every scheme, so a new scheme or a new parameter value compiles nothing.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, inlined, kernel, leaf
from mesolve.model.expressions import Call, Name, Node, Number
from mesolve.model.limits import MAX_DEPTH, MAX_REACTANTS

STACK_SIZE = 2 * MAX_DEPTH + 8

# Loads, then functions of two arguments, then of one, then of three.
CONSTANT, COUNT, TIME = range(3)
_BINARY = (
    "+",
    "-",
    "*",
    "/",
    "^",
    "<",
    "<=",
    ">",
    ">=",
    "==",
    "!=",
    "and",
    "or",
    "min",
    "max",
    "mod",
    "binomial",
)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LESS, AT_MOST, MORE, AT_LEAST = range(3, 12)
EQUAL, UNEQUAL, AND, OR, MIN, MAX, MOD, BINOMIAL = range(12, 20)
_UNARY = (
    "unary -",
    "not",
    "exp",
    "log",
    "log2",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "tanh",
    "abs",
    "floor",
    "ceil",
    "factorial",
)
NEGATE, NOT, EXP, LOG, LOG2, LOG10, SQRT, SIN, COS, TAN, TANH, ABS, FLOOR, CEIL, FACTORIAL = range(20, 35)
GAMMA, WHERE = range(35, 37)
_OPCODES = {name: code for code, name in enumerate((*_BINARY, *_UNARY, "gamma", "where"), start=ADD)}


class Program(NamedTuple):
    """Expression k is the rows `starts[k]:starts[k+1]` of `code`, each an opcode and its operand."""

    code: Ints
    starts: Ints
    constants: Floats


class Network(NamedTuple):
    """Expression r of `program` is reaction r's rate; the one after the last rate is `until`."""

    program: Program
    reactants: Ints
    mass_action: Bools


class Assembler:
    """Collects expressions. Whatever depends on neither counts nor time gets a slot among the constants."""

    def __init__(self, species: Mapping[str, int], slots: dict[Node, int], time: str | None) -> None:
        self._species, self._slots, self._time = species, slots, time
        self._code: list[tuple[int, int]] = []
        self._starts = [0]

    def add(self, node: Node) -> int:
        """Append an expression, with its constant parts hoisted, and return its number."""
        self._code += self._varying(node) or [self._load(node)]
        return self._close()

    def add_constant(self, node: Node) -> int:
        """Append the code that computes a constant from literals and named constants."""
        self._code += self._spelled_out(node)
        return self._close()

    def program(self, constants: Floats) -> Program:
        return Program(np.array(self._code, np.int64).reshape(-1, 2), np.array(self._starts), constants)

    def _close(self) -> int:
        self._starts.append(len(self._code))
        return len(self._starts) - 2

    def _load(self, node: Node) -> tuple[int, int]:
        return CONSTANT, self._slots.setdefault(node, len(self._slots))

    def _spelled_out(self, node: Node) -> list[tuple[int, int]]:
        if not isinstance(node, Call):
            return [self._load(node)]
        return _applied(node, [self._spelled_out(argument) for argument in node.arguments])

    def _varying(self, node: Node) -> list[tuple[int, int]]:
        """The code of a varying expression; empty for a constant one."""
        if isinstance(node, Number):
            return []
        if isinstance(node, Name):
            if node.name in self._species:
                return [(COUNT, self._species[node.name])]
            return [(TIME, 0)] if node.name == self._time else []
        parts = [self._varying(argument) for argument in node.arguments]
        if not any(parts):
            return []
        return _applied(node, [part or [self._load(a)] for part, a in zip(parts, node.arguments, strict=True)])


def _applied(call: Call, parts: list[list[tuple[int, int]]]) -> list[tuple[int, int]]:
    operation = (_OPCODES[call.function], 0)
    if call.function in _BINARY:
        return parts[0] + [step for part in parts[1:] for step in (*part, operation)]
    return [*(step for part in parts for step in part), operation]


@leaf
def _binomial(n: float, k: float) -> float:
    if n >= 0 and n == np.floor(n) and k == np.floor(k):
        k = min(k, n - k)
    if k != np.floor(k) or k > MAX_REACTANTS:
        if not n + 1 > k > -1:
            return math.nan
        return math.exp(math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1))
    value = 1.0 if k >= 0 else 0.0
    for j in range(int(max(k, 0.0))):
        value = value * (n - j) / (j + 1)
    return value


@leaf
def apply_rare_binary(opcode: int, a: float, b: float) -> float:
    if opcode == POWER:
        return a * a if b == 2.0 else math.pow(a, b)
    # A settled `and` or `or` ignores an undefined right side; otherwise NaN spreads.
    if opcode == AND and a == 0.0:
        return 0.0
    if opcode == OR and abs(a) > 0.0:
        return 1.0
    if math.isnan(a) or math.isnan(b):
        return math.nan
    if opcode <= AT_MOST:
        return 1.0 if a < b or (opcode == AT_MOST and a == b) else 0.0
    if opcode <= AT_LEAST:
        return 1.0 if a > b or (opcode == AT_LEAST and a == b) else 0.0
    if opcode <= UNEQUAL:
        return 1.0 if (a == b) == (opcode == EQUAL) else 0.0
    if opcode <= OR:
        return 1.0 if b != 0.0 else 0.0
    if opcode <= MAX:
        return min(a, b) if opcode == MIN else max(a, b)
    return a - b * np.floor(a / b) if opcode == MOD else _binomial(a, b)


@leaf
def apply_unary(opcode: int, a: float) -> float:
    if opcode == NEGATE:
        return -a
    if opcode == NOT:
        return a if math.isnan(a) else 1.0 if a == 0.0 else 0.0
    if opcode <= LOG:
        return math.exp(a) if opcode == EXP else math.log(a)
    if opcode <= LOG10:
        return float(np.log2(a)) if opcode == LOG2 else math.log10(a)
    if opcode == SQRT:
        return math.sqrt(a)
    if opcode <= COS:
        return math.sin(a) if opcode == SIN else math.cos(a)
    if opcode <= TANH:
        return math.tan(a) if opcode == TAN else math.tanh(a)
    if opcode == ABS:
        return abs(a)
    if opcode <= CEIL:
        return float(np.floor(a) if opcode == FLOOR else np.ceil(a))
    a += opcode == FACTORIAL
    if a != np.floor(a) or a > 171.0:
        return math.gamma(a)
    value = 1.0 if a > 0.0 else math.nan
    for j in range(2, int(max(a, 0.0))):
        value *= j
    return value


@inlined
def run(program: Program, k: int, counts: Floats, time: float, stack: Floats) -> float:
    """The value of expression k. `stack` is scratch space of `STACK_SIZE` numbers."""
    code = program.code
    top, depth = 0.0, 0
    for step in range(program.starts[k], program.starts[k + 1]):
        opcode = code[step, 0]
        if opcode <= TIME:
            stack[depth] = top
            depth += 1
            operand = code[step, 1]
            top = program.constants[operand] if opcode == CONSTANT else counts[operand] if opcode == COUNT else time
        elif opcode <= BINOMIAL:
            depth -= 1
            if opcode == MULTIPLY:
                top = stack[depth] * top
            elif opcode == ADD:
                top = stack[depth] + top
            elif opcode == SUBTRACT:
                top = stack[depth] - top
            elif opcode == DIVIDE:
                top = stack[depth] / top
            else:
                top = apply_rare_binary(opcode, stack[depth], top)
        elif opcode == WHERE:
            depth -= 2
            condition = stack[depth]
            top = condition if math.isnan(condition) else stack[depth + 1] if condition != 0.0 else top
        else:
            top = apply_unary(opcode, top)
    return top


@leaf
def run_seldom(program: Program, k: int, counts: Floats, time: float, stack: Floats) -> float:
    """`run` as a real call. Each copy of the interpreter that is merged into a kernel lengthens its compiling."""
    return run(program, k, counts, time, stack)


@inlined
def propensity(network: Network, r: int, counts: Floats, time: float, stack: Floats) -> float:
    """Reaction r's propensity: zero where reactants are lacking. Counts need not be whole."""
    ways = 1.0
    for s in range(counts.size):
        needed = network.reactants[r, s]
        if needed:
            if counts[s] <= needed - 1:
                return 0.0
            if network.mass_action[r]:
                ways *= counts[s]
                for j in range(1, needed):
                    ways = ways * (counts[s] - j) / (j + 1)
    rate = run(network.program, r, counts, time, stack)
    return ways * rate if rate != 0.0 else 0.0


@inlined
def has_ended(network: Network, counts: Floats, time: float, stack: Floats) -> bool:
    """Whether `until` holds."""
    return run(network.program, network.mass_action.size, counts, time, stack) > 0.0


@kernel
def propensities(network: Network, states: Floats, time: float) -> Floats:
    """One row a state, one column a reaction. Invalid rates are returned as they are."""
    stack = np.empty(STACK_SIZE)
    rates = np.empty((len(states), network.mass_action.size))
    for i in range(len(states)):
        for r in range(network.mass_action.size):
            rates[i, r] = propensity(network, r, states[i], time, stack)
    return rates


@kernel
def evaluate(program: Program, k: int, states: Floats, time: float) -> Floats:
    """Expression k at each state."""
    stack, values = np.empty(STACK_SIZE), np.empty(len(states))
    for i in range(len(states)):
        values[i] = run(program, k, states[i], time, stack)
    return values


@kernel
def fill_constants(program: Program, slots: Ints, settled: Bools, delicate: Bools, first: int) -> int:
    """Store expression k in constant `slots[k]`, from k = `first` on, leaving the settled ones alone.

    Stops at, and returns, the first k whose value may have overflowed or underflowed; else returns -1.
    """
    stack, no_counts = np.empty(STACK_SIZE), np.empty(0)
    for k in range(first, slots.size):
        if not settled[slots[k]]:
            program.constants[slots[k]] = value = run(program, k, no_counts, 0.0, stack)
            if not math.isfinite(value) or (delicate[k] and abs(value) < 2.3e-308):
                return k
    return -1

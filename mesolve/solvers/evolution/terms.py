"""Take a rate's compiled code apart, into the factors that depend on the time and those that do not."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mesolve._kernels import Floats, Ints
from mesolve.model import program as ops
from mesolve.model.program import Network, Program
from mesolve.model.system import System

_Code = list[list[int]]


@dataclass(frozen=True, slots=True)
class Subexpression:
    """A subexpression, which is expression 0 of `program`. `species` are those that it mentions."""

    program: Program
    opcode: int
    arguments: tuple["Subexpression", ...]
    timed: bool
    species: frozenset[int]


@dataclass(frozen=True, slots=True)
class TimedRate:
    """The propensity of `reaction` is that of `constant`, a network with one reaction, times `factor`."""

    reaction: int
    constant: Network
    factor: Subexpression


def split_rates(system: System) -> tuple[list[TimedRate], Network]:
    """The rates that depend on the time, and the network with each one's factor replaced by its sign.

    That network has the jumps that exist at a time, at rates which the factors' sizes multiply.
    """
    network, constants = system.network, np.append(system.constants, [0.0, 1.0])
    zero, one = [[ops.CONSTANT, constants.size - 2]], [[ops.CONSTANT, constants.size - 1]]
    code, starts = network.program.code.tolist(), network.program.starts.tolist()
    expressions: list[_Code] = [code[first:last] for first, last in pairwise(starts)]
    rates = []
    for r in range(len(system.changes)):
        if all(opcode != ops.TIME for opcode, _ in expressions[r]):
            continue
        constant, timed = list(one), list(one)
        for term, operation in _factors(_parsed(_program([expressions[r]], constants))):
            (timed if term.timed else constant).extend([*term.program.code.tolist(), [operation, 0]])
        alone = Network(_program([constant], constants), network.reactants[r : r + 1], network.mass_action[r : r + 1])
        rates.append(TimedRate(r, alone, _parsed(_program([timed], constants))))
        sign = [*timed, *timed, [ops.ABS, 0], [ops.DIVIDE, 0]]
        expressions[r] = [*timed, *constant, *sign, [ops.MULTIPLY, 0], *zero, [ops.WHERE, 0]]
    return rates, network._replace(program=_program(expressions, constants))


def is_gentle(term: Subexpression) -> bool:
    """Whether the time enters through sums, products and waves alone, which can hide no pulse."""
    if not term.timed or term.opcode == ops.TIME:
        return True
    if term.opcode == ops.DIVIDE and not term.arguments[1].timed:
        return is_gentle(term.arguments[0])
    plain = (ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.NEGATE, ops.SIN, ops.COS)
    return term.opcode in plain and all(map(is_gentle, term.arguments))


def _program(expressions: list[_Code], constants: Floats) -> Program:
    code: Ints = np.array([step for expression in expressions for step in expression], np.int64)
    return Program(code, np.cumsum([0, *map(len, expressions)]), constants)


def _parsed(program: Program) -> Subexpression:
    stack: list[Subexpression] = []
    for step, (opcode, operand) in enumerate(program.code.tolist()):
        arity = 0 if opcode <= ops.TIME else 2 if opcode <= ops.BINOMIAL else 3 if opcode == ops.WHERE else 1
        arguments = tuple(stack[len(stack) - arity :])
        del stack[len(stack) - arity :]
        size = 1 + sum(len(argument.program.code) for argument in arguments)
        own = Program(program.code[step + 1 - size : step + 1], np.array([0, size]), program.constants)
        species = frozenset([operand] if opcode == ops.COUNT else []).union(*(a.species for a in arguments))
        stack.append(
            Subexpression(own, opcode, arguments, opcode == ops.TIME or any(a.timed for a in arguments), species)
        )
    return stack[0]


def _factors(term: Subexpression) -> list[tuple[Subexpression, int]]:
    """Terms, each with the opcode that multiplies or divides by it."""
    if term.timed and term.opcode == ops.MULTIPLY:
        return [*_factors(term.arguments[0]), *_factors(term.arguments[1])]
    if term.timed and term.opcode == ops.DIVIDE:
        return [*_factors(term.arguments[0]), (term.arguments[1], ops.DIVIDE)]
    return [(term, ops.MULTIPLY)]

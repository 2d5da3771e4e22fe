"""A plain chain that makes each staged jump in small steps, through vanishing states that take no time.

There is one for each draw and each cell of the box (the term is from stochastic Petri nets).
A long draw enters at its first outcome and walks from each to the next. Let h be the chance of
landing on a state of the chain at last. Each step's weight is multiplied by h at its target (Doob's transform), so what
leaks, exits or is blocked never sets out. Censored to the real states, the result is then the staged chain, if every
long draw is geometric. With other laws it only has the same paths.
"""

import math

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve._memory import require_memory
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.elimination import analyse
from mesolve.linalg.staged.chain import StagedChain
from mesolve.linalg.staged.jumps import StagedJumps
from mesolve.linalg.staged.stages import Transition
from mesolve.linalg.wide import Wide, plus_product, times

Steps = tuple[Ints, Ints, Wide]

_SHORT_DRAW = 8
_BYTES_PER_STEP = 90


class StagedClasses(Classes):
    """The classes of the chain with vanishing states, less those that hold no real state."""

    def __init__(self, chain: StagedChain) -> None:
        self._comm, self._whole = chain.comm, Classes(with_vanishing_states(chain))
        self._is_real = self._whole.containing(np.arange(chain.size))
        self.labels = (np.cumsum(self._is_real, dtype=np.int32) - 1)[self._whole.labels[: chain.size]]
        self.order, self.count = self._whole.order[self._whole.order < chain.size], int(self._is_real.sum())

    def closed(self) -> Bools:
        return self._whole.closed()[self._is_real]

    def leading_to(self, marked: Bools) -> Bools:
        return self._whole.leading_to(self._padded(marked))[self._is_real]

    def marks_upstream(self, marked: Bools) -> Ints:
        return self._whole.marks_upstream(self._padded(marked))[self._is_real]

    def _padded(self, marked: Bools) -> Bools:
        padded = self._is_real.copy()
        padded[self._is_real] = marked
        return padded


class CensoredFactors:
    """Elimination of a chain that `is_memoryless`, with its vanishing states. Solves pad and crop their vectors."""

    def __init__(self, chain: StagedChain) -> None:
        whole = with_vanishing_states(chain)
        self.plan, self._size, self._real = analyse(whole), whole.size, slice(chain.size)

    def factorised(self) -> "CensoredFactors":
        self._factors = self.plan.factorise()
        return self

    def left(self, source: Wide) -> Wide:
        return self._factors.left(source.scattered(self._size, self._real))[self._real]

    def right(self, reward: Wide) -> Wide:
        return self._factors.right(reward.scattered(self._size, self._real))[self._real]


def is_memoryless(chain: StagedChain) -> bool:
    """Whether vanishing states give the chain's rates, and not just its paths."""
    return all(axis.ratio or not _direction(axis) for term in chain.terms for axis in term.axes)


def with_vanishing_states(chain: StagedChain) -> Chain:
    """The real states come first, and keep their numbers."""
    listed, points = chain.listed, [chain.points]
    steps: list[Steps] = [(listed.sources(), listed.targets.astype(np.int64), listed.rates)]
    for term in chain.terms:
        _add_term(term, steps, points)
    sources, targets = (np.concatenate([part[k] for part in steps]) for k in (0, 1))
    everywhere = np.concatenate(points)
    exits = chain.exits.scattered(len(everywhere), slice(chain.size))
    whole = Chain.from_jumps(sources, targets, Wide.joined([part[2] for part in steps]), exits, everywhere)
    return whole.restricted(
        _condition(whole.starts, whole.targets, whole.rates.mantissa, whole.rates.exponent, chain.size)
    )


def _direction(axis: Transition) -> int:
    """1 if all rows end together, and a draw can walk up; -1 if they start together; 0 if its outcomes are listed."""
    lows, highs = np.maximum(axis.lows, 0), np.minimum(axis.highs, axis.width)
    if axis.ratio:
        return 1
    if (highs - lows).max() <= _SHORT_DRAW:
        return 0
    return 1 if highs[0] == highs[-1] else -1 if lows[0] == lows[-1] else 0


def _add_term(term: StagedJumps, steps: list[Steps], points: list[Ints]) -> None:
    """Vanishing states are numbered so that each leads only to later ones, and to real states."""
    shape = (len(term.origins), *(axis.width for axis in term.axes))
    cells = np.arange(math.prod(shape))
    context, *places = np.unravel_index(cells, shape)
    positions = term.origins[context]
    positions[:, term.columns] += np.column_stack(places)
    sources, leaving, weights = term.sources
    for k, (axis, place) in enumerate(zip(term.axes, places, strict=True)):
        direction, stride, rows = _direction(axis), math.prod(shape[k + 2 :]), place[leaving]
        nodes = sum(map(len, points)) + (cells[::-1] if direction < 0 else cells)
        points.append(positions[::-1] if direction < 0 else positions)
        lows, highs = np.maximum(axis.lows, 0)[rows], np.minimum(axis.highs, axis.width)[rows]
        counts = np.clip(highs - lows, 0, 1 if direction else None)
        require_memory(_BYTES_PER_STEP * (counts.sum() + cells.size), "Following each draw", "Use bounds=.")
        chosen = np.repeat(np.arange(rows.size), counts)
        columns = (
            (highs - 1 if direction < 0 else lows)[chosen] + np.arange(chosen.size) - (counts.cumsum() - counts)[chosen]
        )
        entered = nodes[leaving[chosen] + (columns - rows[chosen]) * stride]
        steps.append((sources[chosen], entered, weights[chosen] * axis.at(rows[chosen], columns)))
        if direction:
            onward = place + direction
            walking = cells[(onward >= max(axis.lows[0], 0)) & (onward < min(axis.highs[-1], axis.width))]
            ratios = Wide.of(np.full(walking.size, axis.ratio or 1.0))
            steps.append((nodes[walking], nodes[walking + direction * stride], ratios))
        sources, leaving, weights = nodes, cells, Wide.indicator(cells.size, slice(None))
    steps.append((sources[term.landings.cells], term.landings.rows, term.landings.weights))


@kernel
def _condition(starts: Ints, targets: Int32s, m: Floats, e: Int32s, real: int) -> Bools:
    """Multiply each weight by h at its target. Returns where h is positive; it is 1 at the `real` states."""
    size = starts.size - 1
    h_m, h_e = np.ones(size), np.zeros(size, np.int32)
    for i in range(size - 1, -1, -1):
        total, exponent = 0.0, 0
        for k in range(starts[i], starts[i + 1]):
            total, exponent = plus_product(total, exponent, m[k], e[k], h_m[targets[k]], h_e[targets[k]])
            m[k], e[k] = times(m[k], e[k], h_m[targets[k]], h_e[targets[k]])
        if i >= real:
            h_m[i], h_e[i] = total, exponent
    return h_m > 0.0

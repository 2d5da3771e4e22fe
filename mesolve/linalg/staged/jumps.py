"""The jumps of one reaction that draws several counts independently: q(i, j) = rate(i) T1[i1, j1] T2[i2, j2] ...

States lie in the cells of a box. Its first axis is the context, all that is not drawn, and the others are the draws'.
A product is first taken in wide numbers, which shows where it is zero. Later ones with no new sources are taken in
doubles, for as long as all their other entries are large enough for that to be exact.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, leaf
from mesolve.linalg.staged.doubles import TiledStage, spread_doubles
from mesolve.linalg.staged.stages import Stage, Transition, spread
from mesolve.linalg.wide import Wide, narrow, times, widen

Pair = tuple[Floats, Int32s]

# In doubles, terms below the first share of the largest value are dropped. A sum above the second misses none of them.
_CUTOFF, _TRUSTED = 1e-140, 1e-115
# For each cell and each term: in doubles, and in wide numbers.
_SECONDS = {True: (8e-9, 6e-11), False: (3e-8, 4e-10)}


class Placement(NamedTuple):
    """Entry `rows[k]` of a vector belongs to cell `cells[k]` of the box, with a weight."""

    rows: Ints
    cells: Ints
    weights: Wide

    def among(self, kept: Bools) -> "Placement":
        chosen = np.flatnonzero(kept[self.rows])
        return Placement(self.rows[chosen], self.cells[chosen], self.weights[chosen])


@dataclass(frozen=True)
class StagedJumps:
    """The weights of the `sources` are the rates. What falls in a cell that is none of the `landings` is left out.

    With `may_stay`, a source has the same cell as a landing, and its jump to itself is left out as well. The first cell
    of each context lies at its row of `origins`, and the draws move along the `columns` of those points.
    """

    axes: tuple[Transition, ...]
    sources: Placement
    landings: Placement
    origins: Ints
    columns: Ints
    may_stay: bool = False
    # By whether it was transposed: where the latest product in wide numbers had values, and where its result had.
    _supports: dict[bool, tuple[Bools, Bools]] = field(default_factory=dict, init=False)
    _tiled: dict[bool, list[TiledStage]] = field(default_factory=dict, init=False)

    @property
    def cells(self) -> int:
        """Of the sources' box."""
        return len(self.origins) * math.prod(axis.height for axis in self.axes)

    @property
    def seconds(self) -> float:
        """The rough cost of the next product."""
        per_cell, per_term = _SECONDS[bool(self._supports)]
        return self.cells * (per_cell * len(self.axes) + per_term * self._terms)

    @cached_property
    def _terms(self) -> float:
        return sum(float(stage.runs[:, 1].sum()) / stage.width for stage in self.stages(transposed=False))

    def forward(self, occupation: Wide, size: int) -> Wide:
        """The flux into each of `size` landings."""
        return self._product(occupation, self.sources, self.landings, size, transposed=False)

    def backward(self, values: Wide, size: int) -> Wide:
        """For each of `size` sources, the sum over its jumps of the rate times the value where it lands."""
        return self._product(values, self.landings, self.sources, size, transposed=True)

    def between(self, sources: Bools, landings: Bools) -> "StagedJumps":
        return replace(self, sources=self.sources.among(sources), landings=self.landings.among(landings))

    def renumbered(self, numbers: Ints) -> "StagedJumps":
        sources, landings = (side._replace(rows=numbers[side.rows]) for side in (self.sources, self.landings))
        return replace(self, sources=sources, landings=landings)

    def stages(self, *, transposed: bool) -> list[Stage]:
        return [axis.stage(transposed=transposed, apart=self.may_stay) for axis in self.axes]

    def _product(self, values: Wide, first: Placement, last: Placement, size: int, *, transposed: bool) -> Wide:
        if not (np.count_nonzero(values.mantissa) and first.rows.size and last.rows.size):
            return Wide.zeros(size)
        contexts, stages, given = len(self.origins), self.stages(transposed=transposed), values.mantissa > 0
        cells = contexts * math.prod(stage.starts.size - 1 for stage in stages)
        if (known := self._supports.get(transposed)) and not (given & ~known[0]).any():
            if transposed not in self._tiled:
                self._tiled[transposed] = [TiledStage.of(stage, _CUTOFF) for stage in stages]
            box, out = np.zeros(cells), Wide.zeros(size)
            unit = _gather(_pair(values), first.rows, first.cells, _pair(first.weights), box)
            box = spread_doubles(self._tiled[transposed], box, contexts)
            if _scatter(box, unit, known[1], last.cells, last.rows, _pair(last.weights), _pair(out)):
                return out
        entering = values[first.rows] * first.weights
        landed = spread(stages, entering.scattered(cells, first.cells), contexts)[last.cells]
        present = landed.mantissa > 0
        self._supports.pop(transposed, None)
        if (landed / entering.sum()).to_float().min(where=present, initial=1.0) >= _TRUSTED:
            self._supports[transposed] = given, present
        return (landed * last.weights).scattered(size, last.rows)


def _pair(numbers: Wide) -> Pair:
    return numbers.mantissa, numbers.exponent


@leaf
def _gather(values: Pair, rows: Ints, cells: Ints, weights: Pair, box: Floats) -> tuple[float, int]:
    """Fill the box in units of its largest entry, which is returned."""
    (m, e), (weight_m, weight_e), top_m, top_e = values, weights, 0.0, 0
    for k in range(rows.size):
        a, b = times(m[rows[k]], e[rows[k]], weight_m[k], weight_e[k])
        if a > 0.0 and (top_m == 0.0 or b > top_e or (b == top_e and a > top_m)):
            top_m, top_e = a, b
    for k in range(rows.size if top_m > 0.0 else 0):
        a, b = times(m[rows[k]], e[rows[k]], weight_m[k], weight_e[k])
        box[cells[k]] = narrow(a / top_m, b - top_e)
    return top_m, top_e


@leaf
def _scatter(
    box: Floats, unit: tuple[float, int], present: Bools, cells: Ints, rows: Ints, weights: Pair, out: Pair
) -> bool:
    """False if an entry that may be `present` is too small to trust."""
    (m, e), (weight_m, weight_e) = out, weights
    for k in range(rows.size):
        if present[k]:
            if box[cells[k]] < _TRUSTED:
                return False
            a, b = widen(box[cells[k]])
            a, b = times(a, b, unit[0], unit[1])
            m[rows[k]], e[rows[k]] = times(a, b, weight_m[k], weight_e[k])
    return True

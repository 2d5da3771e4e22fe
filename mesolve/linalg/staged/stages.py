"""One random step along one axis of a box, and its product with the values on the box's cells.

The step is a matrix T of chances. A product with the steps of several axes, x (T1 ⊗ T2), is taken one axis at a time,
so that their outcomes add and do not multiply. To leave out the outcome that moves along no axis, write T = O + D with
D the diagonal, and carry what has `moved` apart from what is `still`, so that nothing is subtracted:

    moved' = (moved + still) O + moved D,    still' = still D

A geometric tail, T[n, m + 1] = q T[n, m], is summed by that recurrence.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined, kernel
from mesolve.linalg.wide import Wide, normal, plus, plus_product, times, widen


class Stage(NamedTuple):
    """A matrix with `width` columns. Row n has the `runs[starts[n]:starts[n+1]]`, each of one exponent.

    A run is its first column, its length, its place in `values`, and that exponent. `stay` is the diagonal, if the
    runs leave it out. `tail` describes the recurrence: the range of rows that it walks, as first, stop and step; the
    distance from a row to its first column; and the number of rows that take part. It starts with the chance `entry`.
    """

    width: int
    starts: Ints
    runs: Ints
    values: Floats
    stay_m: Floats
    stay_e: Int32s
    tail: Ints
    entry_m: float
    entry_e: int
    ratio: float


@dataclass
class Transition:
    """Row n is positive in those of its `width` columns that lie in `lows[n]:highs[n]`. Both limits ascend.

    `chances` are the rows one after another; or for a `shift`, the one law that each row has from `lows[n]` on. With
    a `ratio` that law is geometric. `rest` is one more column, which only transposed stages have.
    """

    chances: Wide
    lows: Ints
    highs: Ints
    width: int
    is_shift: bool
    ratio: float = 0.0
    rest: Wide | None = None
    _stages: dict[tuple[bool, bool], Stage] = field(default_factory=dict, init=False)

    @property
    def height(self) -> int:
        return self.lows.size

    def at(self, rows: Ints, columns: Ints) -> Wide:
        """The entries in these places, which must be positive."""
        return self.chances[self._places()[rows] + columns]

    def diagonal(self) -> Wide:
        rows = np.arange(self.height)
        rows = rows[(self.lows <= rows) & (rows < np.minimum(self.highs, self.width))]
        return self.at(rows, rows).scattered(self.height, rows)

    def stage(self, *, transposed: bool, apart: bool) -> Stage:
        """With `apart`, the matrix must be square, and its diagonal is held apart."""
        if (transposed, apart) not in self._stages:
            self._stages[transposed, apart] = self._stage(transposed, apart)
        return self._stages[transposed, apart]

    def _places(self) -> Ints:
        """Where each row's column 0 is, or would be, in `chances`."""
        return -self.lows if self.is_shift else np.arange(self.height) * self.width

    def _stage(self, transposed: bool, apart: bool) -> Stage:
        height, width, chances, places = self.height, self.width, self.chances, self._places()
        lows, highs, tail, entry = self.lows, self.highs, np.array([0, 0, 1, 0, 0]), Wide.zeros(1)
        if self.ratio and (offset := max(int(lows[0]), int(apart))) < width:
            # The recurrence starts beyond a diagonal that is held apart.
            highs, entry = np.arange(height) + offset, chances[offset - lows[0] :][:1]
            walk = [width - 1, offset - 1, -1, -offset, width] if transposed else [0, width - offset, 1, offset, height]
            tail = np.array(walk)
        if transposed:
            columns = np.arange(width)
            if self.is_shift:
                chances, places = chances[::-1], len(chances) - 1 + lows[0] - columns
            else:
                chances, places = chances[np.arange(height * width).reshape(height, width).T.ravel()], columns * height
            lows, highs = np.searchsorted(highs, columns, "right"), np.searchsorted(lows, columns, "right")
            if self.rest is not None:
                lows, highs, places = np.append(lows, 0), np.append(highs, height), np.append(places, len(chances))
                chances = Wide.joined([chances, self.rest])
            width = height
        limits = np.maximum(lows, 0), np.minimum(highs, width)
        starts, runs = _runs(chances.mantissa, chances.exponent, places, *limits, apart)
        stay, first = self.diagonal() if apart else Wide.zeros(0), (float(entry.mantissa[0]), int(entry.exponent[0]))
        return Stage(width, starts, runs, chances.mantissa, stay.mantissa, stay.exponent, tail, *first, self.ratio)


def spread(stages: list[Stage], values: Wide, contexts: int) -> Wide:
    """The product of `values` with each stage in turn. They fill a box of `contexts` by the rows of each stage."""
    moved, still = (Wide.zeros(len(values)), values) if stages[0].stay_m.size else (values, Wide.zeros(0))
    for stage in stages:
        parts = _spread(stage, contexts, moved.mantissa, moved.exponent, still.mantissa, still.exponent)
        moved, still, contexts = Wide(*parts[:2]), Wide(*parts[2:]), contexts * stage.width
    return moved


@kernel
def _runs(m: Floats, e: Int32s, places: Ints, lows: Ints, highs: Ints, apart: bool) -> tuple[Ints, Ints]:
    """The first pass counts the runs, and the second lists them."""
    starts, runs = np.zeros(places.size + 1, np.int64), np.empty((0, 4), np.int64)
    for listing in range(2):
        runs, count = np.zeros((starts[-1] * listing, 4), np.int64), 0
        for n in range(places.size):
            is_open = False
            for j in range(lows[n], highs[n]):
                k = places[n] + j
                if m[k] == 0.0 or (apart and j == n):
                    is_open = False
                    continue
                if not (is_open and e[k] == e[k - 1]):
                    is_open, count = True, count + 1
                    if listing:
                        runs[count - 1, 0], runs[count - 1, 2], runs[count - 1, 3] = j, k, e[k]
                if listing:
                    runs[count - 1, 1] += 1
            starts[n + 1] = count
    return starts, runs


@inlined
def _add_run(stage: Stage, k: int, factor: float, sums: Floats, first: int) -> None:
    """Add a multiple of run k to the sums from `first` on. Unsigned indices let the loop vectorise."""
    column, place = np.uint64(first + stage.runs[k, 0]), np.uint64(stage.runs[k, 2])
    for j in range(np.uint64(stage.runs[k, 1])):
        sums[column + np.uint64(j)] += factor * stage.values[place + np.uint64(j)]


@kernel
def _spread(
    stage: Stage, before: int, moved_m: Floats, moved_e: Int32s, still_m: Floats, still_e: Int32s
) -> tuple[Floats, Int32s, Floats, Int32s]:
    """Along the middle axis of a box with `before` slabs. Each exponent of the terms has its own row of `sums`."""
    height, width, apart = stage.starts.size - 1, stage.width, still_m.size > 0
    after = moved_m.size // (before * height)
    out_m, out_e = np.zeros(before * width * after), np.zeros(before * width * after, np.int32)
    kept_m, kept_e = np.zeros(still_m.size), np.zeros(still_m.size, np.int32)
    x_m, x_e, y_m, y_e = np.empty(height), np.empty(height, np.int32), np.empty(width), np.empty(width, np.int32)
    least = most = 0
    for k in range(len(stage.runs)):
        least, most = min(least, stage.runs[k, 3]), max(most, stage.runs[k, 3])
    (ratio_m, ratio_e), sums = widen(stage.ratio), np.zeros(width)
    for line in range(before * after):
        source, target = (line // after) * height * after + line % after, (line // after) * width * after + line % after
        low, high = 2**31, -(2**31)
        for n in range(height):
            i = source + n * after
            x_m[n], x_e[n] = moved_m[i], moved_e[i]
            if apart:
                x_m[n], x_e[n] = plus(x_m[n], x_e[n], still_m[i], still_e[i])
            if x_m[n] > 0.0:
                low, high = min(low, x_e[n]), max(high, x_e[n])
        if low > high:
            continue
        levels = high - low + most - least + 1 if len(stage.runs) else 0
        if sums.size < levels * width:
            sums = np.zeros(levels * width)
        for n in range(height):
            for k in range(stage.starts[n], stage.starts[n + 1] if x_m[n] > 0.0 else 0):
                _add_run(stage, k, x_m[n], sums, (x_e[n] - low + stage.runs[k, 3] - least) * width)
        for j in range(width):
            y_m[j], y_e[j] = 0.0, 0
        for level in range(levels):
            for j in range(width):
                if sums[level * width + j] > 0.0:
                    m, e = normal(sums[level * width + j], level + low + least)
                    y_m[j], y_e[j] = plus(y_m[j], y_e[j], m, e)
                    sums[level * width + j] = 0.0
        m, e = 0.0, 0
        for n in range(stage.tail[0], stage.tail[1], stage.tail[2]):
            m, e = times(m, e, ratio_m, ratio_e)
            if n < stage.tail[4]:
                m, e = plus(m, e, x_m[n], x_e[n])
            j = n + stage.tail[3]
            if j < width:
                y_m[j], y_e[j] = plus_product(y_m[j], y_e[j], m, e, stage.entry_m, stage.entry_e)
        for j in range(width):
            i, m, e = target + j * after, y_m[j], int(y_e[j])
            if apart:
                m, e = plus_product(m, e, moved_m[i], moved_e[i], stage.stay_m[j], stage.stay_e[j])
                kept_m[i], kept_e[i] = times(still_m[i], still_e[i], stage.stay_m[j], stage.stay_e[j])
            out_m[i], out_e[i] = m, e
    return out_m, out_e, kept_m, kept_e

"""The products of `stages` in plain doubles, by dense tiles. Chances and values below a `cutoff` count as zero."""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Ints, leaf
from mesolve._memory import require_memory
from mesolve.linalg.staged.stages import Stage
from mesolve.linalg.wide import Wide, narrow

_TILE = 96


class TiledStage(NamedTuple):
    """Each tile has a range of rows, a range of columns and their entries. `stay` is the diagonal, if that is apart."""

    stage: Stage
    tiles: list[tuple[slice, slice, Floats]]
    stay: Floats
    cutoff: float

    @staticmethod
    def of(stage: Stage, cutoff: float) -> "TiledStage":
        rows, tiles = np.repeat(np.arange(stage.starts.size - 1), np.diff(stage.starts)), []
        lows, highs = np.empty((2, rows.size), np.int64)
        _trim(stage, cutoff, lows, highs)
        require_memory(8.0 * ((highs - lows).sum() + _TILE * stage.width), "The chances of a draw", "Use bounds=.")
        for first in range(0, stage.width, _TILE):
            stop = min(first + _TILE, stage.width)
            if (runs := np.flatnonzero((lows < np.minimum(highs, stop)) & (highs > first))).size:
                tile = np.zeros((rows[runs[-1]] + 1 - rows[runs[0]], stop - first))
                _fill(stage, runs, rows[runs] - rows[runs[0]], first, cutoff, tile)
                tiles.append((slice(rows[runs[0]], rows[runs[-1]] + 1), slice(first, stop), tile))
        stay = Wide(stage.stay_m, stage.stay_e).to_float()
        return TiledStage(stage, tiles, stay * (stay >= cutoff), cutoff)

    @property
    def entries(self) -> int:
        return sum(tile.size for _, _, tile in self.tiles)


def spread_doubles(stages: list[TiledStage], values: Floats, contexts: int) -> Floats:
    """As `spread`, for values of any sign, which it overwrites."""
    moved, still = (np.zeros(values.size), values) if stages[0].stay.size else (values, np.empty(0))
    for stage, tiles, stay, cutoff in stages:
        shape = (contexts, stage.starts.size - 1, -1)
        x = moved.reshape(shape) + still.reshape(shape) if stay.size else moved.reshape(shape)
        _flush(x.reshape(-1), cutoff)
        out = np.zeros((contexts, stage.width, x.shape[2]))
        for rows, columns, tile in tiles:
            if x.shape[2] == 1:
                np.matmul(x[:, rows, 0], tile, out=out[:, columns, 0])
            else:
                np.matmul(tile.T, x[:, rows], out=out[:, columns])
        if stage.ratio:
            _add_tail(stage, x, cutoff, np.empty(x.shape[2]), out)
        if stay.size:
            _add_stay(stay, moved.reshape(shape), still.reshape(shape), out)
        moved, contexts = out.reshape(-1), contexts * stage.width
    return moved


@leaf
def _trim(stage: Stage, cutoff: float, lows: Ints, highs: Ints) -> None:
    """The columns of each run from its first chance that counts to its last."""
    for k in range(lows.size):
        column, first, stop = stage.runs[k, 0], 0, stage.runs[k, 1]
        while first < stop and narrow(stage.values[stage.runs[k, 2] + first], stage.runs[k, 3]) < cutoff:
            first += 1
        while first < stop and narrow(stage.values[stage.runs[k, 2] + stop - 1], stage.runs[k, 3]) < cutoff:
            stop -= 1
        lows[k], highs[k] = column + first, column + stop


@leaf
def _fill(stage: Stage, runs: Ints, rows: Ints, first: int, cutoff: float, tile: Floats) -> None:
    for i in range(runs.size):
        column, length, place, exponent = stage.runs[runs[i]]
        for j in range(max(column, first), min(column + length, first + tile.shape[1])):
            chance = narrow(stage.values[place + j - column], exponent)
            tile[rows[i], j - first] = chance if chance >= cutoff else 0.0


@leaf
def _flush(values: Floats, cutoff: float) -> None:
    for i in range(values.size):
        values[i] = values[i] if abs(values[i]) >= cutoff else 0.0


@leaf
def _add_tail(stage: Stage, x: Floats, cutoff: float, carried: Floats, out: Floats) -> None:
    entry, ratio, (first, stop, step, distance, rows) = narrow(stage.entry_m, stage.entry_e), stage.ratio, stage.tail
    for a in range(len(x)):
        for b in range(carried.size):
            carried[b] = 0.0
        for n in range(first, stop, step):
            for b in range(carried.size):
                flux = ratio * carried[b] + (x[a, n, b] if n < rows else 0.0)
                carried[b] = flux if abs(flux) >= cutoff else 0.0
                if n + distance < stage.width:
                    out[a, n + distance, b] += entry * flux


@leaf
def _add_stay(stay: Floats, moved: Floats, still: Floats, out: Floats) -> None:
    for a in range(len(out)):
        for n in range(stay.size):
            for b in range(out.shape[2]):
                out[a, n, b] += stay[n] * moved[a, n, b]
                still[a, n, b] *= stay[n]

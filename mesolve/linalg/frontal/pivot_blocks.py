"""Elimination inside one dense front, a block of consecutive pivots at a time.

With A the block's rates to the rest of the front and L the rest's rates into the block, a step finds W,
the times spent in the block's states before leaving it, and U = W A, the probabilities of where it is
left for. The rest then gains the rates L U. All terms share a sign, so BLAS keeps every entry accurate.
W and U transposed, and L, are stored as three panels (see `scaled`), one after the other.

A front starts as plain doubles. At the first block with an entry out of a panel's range, each entry of
the front gets an exponent. From then on a block is narrowed until its panels fit; one pivot always does.
Every factor of every product is checked beforehand, so nothing underflows but exit rates too small
to change a pivot, and those are passed on exactly by other means.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Ints, leaf
from mesolve.linalg.frontal.native import gemm, gemv
from mesolve.linalg.frontal.scaled import (
    NONZERO,
    RANGE,
    SMALLEST,
    SPAN,
    TOP,
    ZERO,
    Panel,
    Scaled,
    accumulate,
    add_product,
    clear,
    in_range,
    power,
    split,
    split_all,
)

_NARROWEST, WIDEST = 32, 256
TILE = 2**16  # entries of a product that stay in cache until they are added to the front
_PLAIN_EXPONENT = 256  # larger rates could overflow, or magnify a negligible exit rate's rounding


class Front(NamedTuple):
    """A square of rates, flat, row after row. `e` means nothing until the front is scaled."""

    m: Floats
    e: Ints
    size: int


class Work(NamedTuple):
    """One thread's scratch space."""

    block: Floats
    packed: Floats
    leaks: Floats
    band: Floats
    terms: Floats
    exponents: Ints
    ones: Floats
    zeros: Ints

    @staticmethod
    def up_to(size: int, *, width: int = WIDEST) -> Work:
        width = min(size, width)
        block, packed = np.empty(width * width), np.empty(width * size)
        leaks, band, terms = np.empty((3, size))
        exponents, zeros = np.zeros((2, 2 * size), np.int64)
        return Work(block, packed, leaks, band, terms, exponents, np.ones(size), zeros)


@leaf
def _invert(width: int, work: Work, transposed: Floats) -> bool:
    """W from the block's own rates and its leaks, by Gauss-Jordan steps whose pivots are row sums."""
    block, leaks, column, row = work.block, work.leaks, work.band[:width], work.terms[:width]
    for k in range(width):
        own = block[k * width : (k + 1) * width]
        pivot = leaks[k]
        for j in range(k + 1, width):
            pivot += own[j]
        own[k] = 1.0
        if pivot < SMALLEST or not in_range(own):
            return False
        for j in range(width):
            row[j] = own[j] / pivot
        leak = leaks[k] / pivot
        for i in range(width):
            column[i] = block[i * width + k]
            block[i * width + k] = own[i] = 0.0
            leaks[i] += column[i] * leak
        if not (in_range(row) and in_range(column)):
            return False
        column[k] = 1.0
        gemm((width, width, 1), (column, 1), False, (row, width), False, 1.0, (block, width))
    for i in range(width):
        for j in range(width):
            transposed[i * width + j] = block[j * width + i]
    return in_range(transposed[: width * width])


@leaf
def _plain_panels(front: Front, exits: Scaled, k: int, width: int, values: Floats, work: Work) -> bool:
    m, size = front.m, front.size
    end, rest = k + width, size - k - width
    outward, inward = values[width * width :], values[width * (width + rest) :]
    if rest:
        gemv(width, rest, (m[k * size + end :], size), False, work.ones, work.leaks)
    for i in range(width):
        row = m[(k + i) * size + k : (k + i + 1) * size]
        row[i] = 0.0
        if exits[1][k + i] > _PLAIN_EXPONENT or not in_range(row):
            return False
        work.leaks[i] = (work.leaks[i] if rest else 0.0) + exits[0][k + i] * power(exits[1][k + i])
        block = work.block[i * width :]
        for j in range(width):
            block[j] = row[j]
    if not _invert(width, work, values):
        return False
    for i in range(rest):
        row, stored = m[(end + i) * size + k :], inward[i * width :]
        for j in range(width):
            stored[j] = row[j]
    gemm((rest, width, width), (m[k * size + end :], size), True, (values, width), False, 0.0, (outward, width))
    return in_range(outward[: 2 * rest * width])


@leaf
def _pack_row(m: Floats, e: Ints, packed: Floats) -> tuple[int, bool]:
    """Shift numbers into a panel's range. Returns their common exponent, and whether they fit."""
    top, low = ZERO, -ZERO
    for j in range(m.size):
        top, low = max(top, e[j]), min(low, e[j] if e[j] > NONZERO else -ZERO)
    for j in range(m.size):
        packed[j] = m[j] * power(e[j] - top + TOP)
    return top - TOP, top - low <= SPAN


@leaf
def _scaled_block(front: Front, exits: Scaled, k: int, width: int, scales: Ints, work: Work) -> bool:
    """The block's own rates and leaks, each row in a unit of time that makes its largest rate about 1."""
    for i in range(width):
        start, stop = (k + i) * front.size + k, (k + i + 1) * front.size
        m, e = front.m[start:stop], front.e[start:stop]
        m[i], e[i] = 0.0, ZERO
        top = exits[1][k + i]
        for j in range(m.size):
            top = max(top, e[j])
        for j in range(m.size):
            work.terms[j] = m[j] * power(e[j] - top)
        for j in range(width):
            if NONZERO < e[j] < top - RANGE:
                return False
            work.block[i * width + j], work.terms[j] = work.terms[j], 0.0
        gemv(1, m.size, (work.terms, m.size), False, work.ones, work.leaks[i:])
        work.leaks[i] += exits[0][k + i] * power(exits[1][k + i] - top)
        scales[i] = -top
    return True


@leaf
def _pack_columns(front: Front, k: int, width: int, scales: Ints, work: Work) -> bool:
    """A, in the block's units of time, with one exponent per column."""
    rest = front.size - k - width
    tops = scales[width:]
    for j in range(rest):
        tops[j] = ZERO
    for i in range(width):
        e, unit = front.e[(k + i) * front.size + k + width :], scales[i]
        for j in range(rest):
            tops[j] = max(tops[j], e[j] + unit - TOP if e[j] > NONZERO else ZERO)
    lost = 0
    for i in range(width):
        start = (k + i) * front.size + k + width
        m, e, unit, packed = front.m[start:], front.e[start:], scales[i], work.packed[i * rest :]
        for j in range(rest):
            shift = e[j] + unit - tops[j]
            packed[j] = m[j] * power(min(shift, TOP))
            lost |= (shift < -RANGE) & (e[j] > NONZERO)
    return lost == 0


@leaf
def _scaled_panels(front: Front, exits: Scaled, k: int, width: int, panels: Panel, work: Work) -> bool:
    values, scales = panels
    end, rest = k + width, front.size - k - width
    if not (
        _scaled_block(front, exits, k, width, scales, work)
        and _invert(width, work, values)
        and _pack_columns(front, k, width, scales, work)
    ):
        return False
    gemm((rest, width, width), (work.packed, rest), True, (values, width), False, 0.0, (values[width * width :], width))
    m, e = work.terms[:width], work.exponents
    for i in range(width, width + rest):
        row, scale = values[i * width :], scales[i]
        for j in range(width):
            m[j], e[j] = split(row[j], scale)
        scales[i], outward_fits = _pack_row(m, e, row)
        start = (end + i - width) * front.size + k
        scales[i + rest], inward_fits = _pack_row(
            front.m[start : start + width], front.e[start:], values[(i + rest) * width :]
        )
        if not (outward_fits and inward_fits):
            return False
    return True


@leaf
def pass_on(x: Scaled, k: int, width: int, panels: Panel, work: Work) -> None:
    """Replace a column's entries in the block by W times them, and add L times those to the rest."""
    end, skip = k + width, x[0].size - k
    block, scratch = (x[0][k:end], x[1][k:end]), (work.band, work.terms, work.zeros)
    add_product(block, panels, True, take(block, work), scratch)
    add_product((x[0][end:], x[1][end:]), (panels[0][skip * width :], panels[1][skip:]), False, block, scratch)


@leaf
def take(x: Scaled, work: Work) -> Scaled:
    """Move a vector into scratch space, leaving zeros."""
    m, e = work.leaks[: x[0].size], work.exponents[: x[0].size]
    for i in range(m.size):
        m[i], e[i] = x[0][i], x[1][i]
    clear(x[0], x[1])
    return m, e


@leaf
def scale_rows(front: Front, k: int, start: int, stop: int) -> None:
    """Give exponents to some rows of a plain front, from column k on."""
    for i in range(start, stop):
        split_all(front.m[i * front.size + k : (i + 1) * front.size], front.e[i * front.size + k :])


@leaf
def next_block(
    front: Front, scaled: bool, exits: Scaled, k: int, left: int, last: int, panels: Panel, work: Work
) -> tuple[int, bool]:
    """Store the panels of a block of the `left` pivots from k on, and pass on its exit rates.

    Blocks are aligned runs of 2^j pivots, which the ordering has made compact. `last` is the width of the
    block before. Returns the width, which is 0 if state k has no way out, and
    whether the front is now scaled.
    """
    width = min(WIDEST, 2 * last, k & -k if k else WIDEST)
    while width > max(_NARROWEST, (front.size - k) // (4 if scaled else 8)):
        width //= 2
    if not scaled:
        if _plain_panels(front, exits, k, min(width, left), panels[0], work):
            pass_on(exits, k, min(width, left), (panels[0], work.zeros), work)
            return min(width, left), False
        scale_rows(front, k, k, front.size)
    while width:
        if width < 2 * left and _scaled_panels(front, exits, k, min(width, left), panels, work):
            pass_on(exits, k, min(width, left), panels, work)
            break
        width //= 2
    return min(width, left), True


@leaf
def update_rows(
    front: Front, scaled: bool, k: int, width: int, panels: Panel, start: int, stop: int, tile: Floats
) -> None:
    """Add L U to the rest of the front, in its rows from `start` to `stop`."""
    values, scales = panels
    size, end = front.size, k + width
    rest = size - end
    if not scaled:
        inward, outward = values[(start - k + rest) * width :], values[width * width :]
        target = (front.m[start * size + end :], size)
        gemm((stop - start, rest, width), (inward, width), False, (outward, width), True, 1.0, target)
        return
    # A wide block needs tall tiles to keep BLAS busy; a narrow one needs long rows to keep memory streaming.
    height = max(width // 2, 16)
    for top in range(start, stop, height):
        rows, first = min(height, stop - top), top - k + rest
        for j in range(0, rest, TILE // height):
            columns = min(TILE // height, rest - j)
            inward, outward = values[first * width :], values[(width + j) * width :]
            gemm((rows, columns, width), (inward, width), False, (outward, width), True, 0.0, (tile, columns))
            for i in range(rows):
                at = (top + i) * size + end + j
                m, e = front.m[at : at + columns], front.e[at:]
                accumulate(m, e, tile[i * columns :], scales[width + j :], scales[first + i])

"""The equations d[i] x[i] - sum over j of c[i, j] x[j] = b[i], scaled by an estimate of x, and their residuals.

With c the rates out of each state this is M x = b, and with the rates into it x M = b. The total rate d
is kept in two doubles and residuals are summed in two, so that rounding leaks no probability.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mesolve._kernels import Floats, Int32s, inlined, kernel, leaf
from mesolve.linalg.iterative.rows import Block, Rows
from mesolve.linalg.wide import Wide, narrow

_LARGEST_ENTRY = 1e100


@dataclass(frozen=True, slots=True)
class Equations:
    """`rates` is c, with zeros on its diagonal, and d is `totals + remainders`."""

    rates: Rows
    totals: Floats
    remainders: Floats

    def scaled(self, scale: Wide, into: Rows | None = None) -> Rows:
        """The matrix for x / `scale`, with a unit diagonal. Where the scale is zero, so is the rest of the row."""
        rates, ghosts = self.rates, self._ghosts(scale)
        if into is None:
            inner, outer = (block._replace(values=np.empty_like(block.values)) for block in (rates.inner, rates.outer))
            into = Rows(inner, outer, rates.halo)
        own = scale.mantissa, scale.exponent
        _scale(rates.inner, self.totals, *own, *own, True, into.inner.values)
        _scale(rates.outer, self.totals, *own, ghosts.mantissa, ghosts.exponent, False, into.outer.values)
        return into

    def scaled_source(self, source: Wide, scale: Wide) -> Floats:
        scaled = np.minimum((source / scale).to_float(), _LARGEST_ENTRY) / self.totals
        return np.where(scale.mantissa > 0, scaled, 1.0)

    def residual(self, source: Wide, x: Wide) -> Floats:
        """What each equation lacks, as a fraction of d x; right to rounding however small it is."""
        rates, ghosts = self.rates, self._ghosts(x)
        vectors = source.mantissa, source.exponent, x.mantissa, x.exponent, ghosts.mantissa, ghosts.exponent
        return _residual(rates.inner, rates.outer, self.totals, self.remainders, *vectors)

    def _ghosts(self, x: Wide) -> Wide:
        return Wide(self.rates.halo.fetch(x.mantissa), self.rates.halo.fetch(x.exponent))


def total_rates(rates: Rows, exits: Floats) -> tuple[Floats, Floats]:
    """Each row's sum with its exit rate, and what rounding that left out."""
    totals, remainders = exits.copy(), np.zeros(exits.size)
    for block in (rates.inner, rates.outer):
        _add_rows(block, totals, remainders)
    return totals, remainders


@intrinsic  # type: ignore[untyped-decorator]
def _fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once."""
    double = types.float64
    return double(double, double, double), lambda context, builder, signature, arguments: builder.fma(*arguments)


@inlined
def _plus_product(total: float, lost: float, a: float, b: float) -> tuple[float, float]:
    """Add a * b to `total`, and both rounding errors to `lost` (Ogita, Rump and Oishi, 2005)."""
    product = a * b
    grown = total + product
    part = grown - total
    return grown, lost + (_fused(a, b, -product) + ((total - (grown - part)) + (product - part)))


@leaf
def _add_rows(block: Block, totals: Floats, remainders: Floats) -> None:
    for i in range(totals.size):
        for k in range(block.starts[i], block.starts[i + 1]):
            totals[i], remainders[i] = _plus_product(totals[i], remainders[i], block.values[k], 1.0)


@leaf
def _scale(
    block: Block, totals: Floats, m: Floats, e: Int32s, column_m: Floats, column_e: Int32s, is_inner: bool, out: Floats
) -> None:
    for i in range(m.size):
        unit = 1.0 / (m[i] * totals[i]) if m[i] > 0.0 else 0.0
        for k in range(block.starts[i], block.starts[i + 1]):
            j = block.columns[k]
            entry = narrow(block.values[k] * unit * column_m[j], column_e[j] - e[i])
            out[k] = 1.0 if is_inner and j == i else -min(entry, _LARGEST_ENTRY)


@kernel
def _residual(
    inner: Block,
    outer: Block,
    totals: Floats,
    remainders: Floats,
    source_m: Floats,
    source_e: Int32s,
    m: Floats,
    e: Int32s,
    ghost_m: Floats,
    ghost_e: Int32s,
) -> Floats:
    residual = np.zeros(m.size)
    for i in range(m.size):
        if m[i] == 0.0:
            continue
        total, lost = _plus_product(narrow(source_m[i], source_e[i] - e[i]), -remainders[i] * m[i], -totals[i], m[i])
        for k in range(inner.starts[i], inner.starts[i + 1]):
            j = inner.columns[k]
            if inner.values[k] > 0.0:
                total, lost = _plus_product(total, lost, inner.values[k], narrow(m[j], e[j] - e[i]))
        for k in range(outer.starts[i], outer.starts[i + 1]):
            j = outer.columns[k]
            if outer.values[k] > 0.0:
                total, lost = _plus_product(total, lost, outer.values[k], narrow(ghost_m[j], ghost_e[j] - e[i]))
        residual[i] = (total + lost) / (totals[i] * m[i])
    return residual

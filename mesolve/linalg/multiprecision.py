"""Subtraction-free elimination with any number of digits (Grassmann, Taksar and Heyman, Oper. Res. 33, 1107, 1985).

Eliminating state k sends each jump into it on to where k leads, or to the exit, in proportion to k's rates. Its pivot
is the sum of those rates, and never a difference. That gives M = (I - L) D (I - U) with L, D and U non-negative.
"""

from dataclasses import dataclass, replace
from typing import Any

import gmpy2
import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Bools, Ints
from mesolve._memory import require_memory
from mesolve._multiprecision import Numbers, filled, rounded, split, sum_by
from mesolve.linalg.chain import Chain
from mesolve.linalg.wide import BITS, Wide

# Multiplications in one elimination, with about 100 digits. That takes two minutes or so.
MOST_PRODUCTS = 3e8
SMALLER = "Use a smaller population, fewer digits, or leave digits out."
# Up to this bandwidth no order could do much better than the states' own.
_NARROW = 8
_BYTES_PER_ENTRY = 250


def to_wide(values: Numbers) -> Wide:
    """Non-negative values, rounded."""
    mantissas, exponents = split(values)
    steps = np.rint(exponents / BITS).astype(np.int32)
    return Wide.of(np.ldexp(mantissas, exponents - BITS * steps.astype(np.int64))) * Wide(np.ones(steps.size), steps)


def from_wide(values: Wide) -> Numbers:
    numbers = rounded(values.mantissa)
    for step in np.unique(values.exponent[values.exponent != 0]).tolist():
        numbers[values.exponent == step] *= gmpy2.mpfr(2) ** (BITS * step)
    return numbers


@dataclass(frozen=True)
class PreciseChain:
    """As `Chain`, with its jumps in any order."""

    sources: Ints
    targets: Ints
    rates: Numbers
    exits: Numbers
    points: Ints

    @property
    def size(self) -> int:
        return self.exits.size

    def rounded(self) -> Chain:
        return Chain.from_jumps(self.sources, self.targets, to_wide(self.rates), to_wide(self.exits), self.points)

    def with_exits(self, exits: Numbers) -> "PreciseChain":
        return replace(self, exits=exits)

    def rates_into(self, states: Bools) -> Numbers:
        jumps = states[self.targets]
        return sum_by(self.rates[jumps], self.sources[jumps], self.size)


class PreciseMatrix:
    """M of the chain that exits on leaving the `members`, and on arriving at one of the `stops`.

    An elimination takes about `products` multiplications, and a solve `entries`.
    """

    def __init__(self, chain: PreciseChain, members: Bools, stops: Bools | None = None) -> None:
        staying = members[chain.sources] & (members if stops is None else members & ~stops)[chain.targets]
        leaving, exits = members[chain.sources] & ~staying, chain.exits.copy()
        np.add.at(exits, chain.sources[leaving], chain.rates[leaving])
        numbers, self.size = np.cumsum(members) - 1, chain.size
        sources, targets = numbers[chain.sources[staying]], numbers[chain.targets[staying]]
        places, self.products, self.entries = _ordering(sources, targets, int(members.sum()), chain.points.shape[1])
        bits = gmpy2.get_context().precision
        if self.products * max(bits / 800, 1) ** 1.5 > MOST_PRODUCTS:
            raise TooLargeError(
                f"eliminating {places.size:,} states with so many digits would take too long. {SMALLER}"
            )
        require_memory(self.entries * (_BYTES_PER_ENTRY + bits / 8), f"Eliminating {places.size:,} states", SMALLER)
        self.order = np.flatnonzero(members)[np.argsort(places)]
        self._jumps = (places[sources].tolist(), places[targets].tolist(), chain.rates[staying].tolist())
        self._exits = exits[self.order]

    def factorise(self, shift: Any = 0) -> "PreciseFactors":
        """Of M - shift I. The shift is taken off the exits, so only it is ever subtracted."""
        exits = (self._exits - shift if shift else self._exits).tolist()
        rows: list[Any] = [{} for _ in exits]
        columns: list[list[int]] = [[] for _ in exits]
        for i, j, rate in zip(*self._jumps, strict=True):
            if j in (row := rows[i]):
                row[j] += rate
            else:
                row[j] = rate
                if i > j:
                    columns[j].append(i)
        lower, upper, inverses, one = [], [], [], gmpy2.mpfr(1)
        for k, row in enumerate(rows):
            leaving, rows[k] = exits[k], None
            inverses.append(inverse := one / sum(row.values(), leaving))
            onward = row.items()
            for j, rate in onward:
                upper.append((k, j, rate))
            for i in columns[k]:
                other = rows[i]
                share = other.pop(k) * inverse
                lower.append((k, i, share))
                if leaving:
                    exits[i] += share * leaving
                for j, rate in onward:
                    if j in other:
                        other[j] += share * rate
                    elif j != i:
                        other[j] = share * rate
                        if i > j:
                            columns[j].append(i)
        return PreciseFactors(self.size, self.order, lower, upper, inverses)


@dataclass(frozen=True)
class PreciseFactors:
    """`lower` has (k, i, L[i, k]) and `upper` has (k, j, D[k] U[k, j]), by ascending k. `inverses` are 1 / D.

    Vectors run over all `size` states, and solutions are zero outside the members.
    """

    size: int
    order: Ints
    lower: list[tuple[int, int, Any]]
    upper: list[tuple[int, int, Any]]
    inverses: list[Any]

    @property
    def negative_pivots(self) -> int:
        """None if and only if the shift lies below the slowest decay rate."""
        return sum(map(gmpy2.is_signed, self.inverses))

    def left(self, source: Numbers) -> Numbers:
        """x with x M = source."""
        x, inverses, last = source[self.order].tolist(), self.inverses, -1
        for k, j, rate in self.upper:
            if k != last:
                last, time = k, x[k] * inverses[k]
            x[j] += time * rate
        x = [value * inverse for value, inverse in zip(x, inverses, strict=True)]
        for k, i, share in reversed(self.lower):
            x[k] += x[i] * share
        return self._placed(x)

    def right(self, reward: Numbers) -> Numbers:
        """x with M x = reward."""
        x, inverses = reward[self.order].tolist(), self.inverses
        for k, i, share in self.lower:
            x[i] += share * x[k]
        x = [value * inverse for value, inverse in zip(x, inverses, strict=True)]
        for k, j, rate in reversed(self.upper):
            x[k] += rate * inverses[k] * x[j]
        return self._placed(x)

    def _placed(self, values: list[Any]) -> Numbers:
        vector = filled(self.size)
        vector[self.order] = np.fromiter(values, object, len(values))
        return vector


def _ordering(sources: Ints, targets: Ints, size: int, dimensions: int) -> tuple[Ints, float, float]:
    """Each state's place in the elimination; the products that this takes; and the entries of the factors."""
    down, up = int((sources - targets).max(initial=0)), int((targets - sources).max(initial=0))
    if max(down, up) <= _NARROW:
        return np.arange(size), size * (down + 1.0) * (up + 1), size * (down + up + 1.0)
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    # SuperLU orders a well-behaved matrix with the same pattern, and shows how far its factors fill.
    pattern = csc_array((np.ones(sources.size), (sources, targets)), shape=(size, size))
    matrix = csc_array(diags_array(pattern.sum(axis=1) + 1e-6) - pattern)
    rule = "NATURAL" if dimensions == 1 else "MMD_AT_PLUS_A"
    found = splu(matrix, permc_spec=rule, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    below, beside = np.diff(found.L.indptr), np.bincount(found.U.indices, minlength=size)
    return found.perm_c.astype(np.int64), float(below @ beside.astype(float)), float(below.sum() + beside.sum())

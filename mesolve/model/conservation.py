"""Conservation laws: which species are free, and how the others follow from them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Bools, Floats, Ints


@dataclass(frozen=True, slots=True)
class Conservation:
    """Any reachable state x has x - start = (x - start)[free] @ slopes."""

    free: Ints
    slopes: Floats

    def complete(self, free_counts: NDArray[Any], start: Ints) -> Floats:
        """Whole states, from rows of free counts."""
        return np.asarray(start + (free_counts - start[self.free]) @ self.slopes)

    def allows(self, start: Ints, needs: Ints) -> Bools:
        """For each row of counts, whether the conserved totals are enough to hold that many at once."""
        bounded = (self.slopes <= 0).all(axis=0)
        spare = (start - needs) - (start - needs)[:, self.free] @ self.slopes
        return np.asarray((spare[:, bounded] > -1e-9).all(axis=1))

    def ceiling(self, start: Ints, species: int) -> float:
        """A count that the free `species` cannot pass, because some other species would turn negative; or inf."""
        row = self.free.tolist().index(species)
        limits = [math.inf]
        for s, slope in enumerate(self.slopes[row].tolist()):
            if slope < 0 and (self.slopes[:, s] <= 0).all():
                total = start[s] - self.slopes[:, s] @ start[self.free]
                limits.append(math.floor(total / -slope + 1e-9))
        return min(limits)


def find_conservation(changes: Ints, loose: tuple[int, ...], preferred: tuple[int, ...]) -> Conservation:
    """`loose` species can also change on their own; `preferred` ones stay free where they can."""
    return _reduce(changes.tobytes(), changes.shape[1], loose, preferred)


@lru_cache(maxsize=256)
def _reduce(changes: bytes, size: int, loose: tuple[int, ...], preferred: tuple[int, ...]) -> Conservation:
    """Exact row reduction, on sparse rows, with the columns in order of preference."""
    rows = [
        {int(s): Fraction(int(row[s])) for s in np.flatnonzero(row)}
        for row in np.frombuffer(changes, np.int64).reshape(-1, size)
    ]
    rows += [{s: Fraction(1)} for s in loose]
    basis: dict[int, dict[int, Fraction]] = {}
    for s in dict.fromkeys([*preferred, *range(size)]):
        if (pivot := next((row for row in rows if s in row), None)) is None:
            continue
        pivot = {column: value / pivot[s] for column, value in pivot.items()}
        for row in [*rows, *basis.values()]:
            _clear(row, s, pivot)
        basis[s] = pivot
    # With no change at all, one species still serves as the axis.
    basis = dict(sorted(basis.items())) or {0: {0: Fraction(1)}}
    slopes = np.array([[float(row.get(s, 0)) for s in range(size)] for row in basis.values()])
    return Conservation(np.array(list(basis), np.int64), slopes)


def _clear(row: dict[int, Fraction], s: int, pivot: dict[int, Fraction]) -> None:
    if factor := row.get(s):
        for column, value in pivot.items():
            row[column] = row.get(column, Fraction(0)) - factor * value
            if not row[column]:
                del row[column]

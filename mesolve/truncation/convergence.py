"""Estimate each output's error from its values on successive cuts.

Fitted cuts converge so fast that the change from the one before bounds the error. In a heavy tail, a value on cuts that
double differs from its limit by a sum of geometric sequences, which Wynn's epsilon algorithm removes one by one (Math.
Tables Aids Comput. 10, 91, 1956). A column's error is taken as the rest of the geometric series of its changes.
"""

from dataclasses import dataclass

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.communicator import SERIAL
from mesolve.linalg.directory import Directory, Transfer
from mesolve.linalg.wide import Wide, narrow, over
from mesolve.problems.answer import Output
from mesolve.truncation.constants import NOISE, SLOWEST_RATIO

_LONGEST_TABLE = 13


@dataclass
class Estimate:
    """An output's best values, their relative `errors`, and those that are `kept` for the result."""

    output: Output
    errors: Floats
    kept: Bools


class History:
    """The outputs on the latest cuts: no chains and no factors."""

    def __init__(self) -> None:
        self._cuts: list[tuple[Directory, dict[tuple[str, str | None], Output]]] = []
        self._transfers: dict[int, Transfer] = {}

    def __len__(self) -> int:
        return len(self._cuts)

    def add(self, directory: Directory, outputs: list[Output], *, doubling: bool) -> None:
        """Only cuts that double are remembered beyond the one before."""
        self._cuts = self._cuts[-(_LONGEST_TABLE - 1) if doubling else -1 :]
        self._cuts.append((directory, {(output.name, output.label): output for output in outputs}))
        self._transfers = {}

    def change(self, output: Output) -> Floats:
        """From the cut before; inf for an entry that it lacked."""
        if len(self) < 2:
            return np.full(len(output.values), np.inf)
        changes = np.abs(self._relative(output, -2) - self._relative(output, -1))
        changes[np.isnan(changes)] = np.inf
        return changes

    def limit(self, output: Output, enough: float, *, extrapolate: bool) -> tuple[Floats, Floats]:
        """For cuts that double: each entry's limit in units of its scale, and the error of that."""
        if len(self) < 3:
            return self._relative(output, -1), np.full(len(output.values), np.inf)
        latest = np.array([self._relative(output, k) for k in range(-min(len(self), 4), 0)])
        best, errors = latest[-1], _remainder(latest)
        # Extrapolating a sequence that diverges would give a finite number too.
        rows = np.flatnonzero((errors > enough / 10) & (errors < np.inf))
        if extrapolate and len(self) >= 5:
            column = np.array([self._relative(output, k)[rows] for k in range(-len(self), 0)])
            known = np.isfinite(column[-5])
            rows, column = rows[known], column[:, known]
            before = np.zeros((len(self) + 1, rows.size))
            with np.errstate(all="ignore"):
                while len(column) >= 5:
                    for _ in range(2):
                        before, column = column, before[1:-1] + 1 / np.diff(column, axis=0)
                    found = np.maximum(_remainder(column[-3:], diverging=False), NOISE)
                    better = (found < errors[rows]) & (np.abs(column[-1] - best[rows]) <= 4 * errors[rows])
                    best[rows[better]], errors[rows[better]] = column[-1, better], found[better]
        return best, errors

    def _relative(self, output: Output, k: int) -> Floats:
        """Its values on cut k, in units of its present scale; NaN for an entry that was not there."""
        directory, outputs = self._cuts[k]
        earlier, scale = outputs[output.name, output.label], output.scale or output.values
        is_precise = output.precise is not None and earlier is not output
        # Values with many digits are compared where they are, so only their row numbers are carried over.
        values, signs, found = (
            Wide.of(np.arange(len(earlier.values))) if is_precise else earlier.values,
            earlier.signs,
            None,
        )
        if earlier is not output and output.over != "list":
            if output.counts is not None and earlier.counts is not None:
                transfer = Directory(SERIAL, _rows(earlier.counts)).transfer(_rows(output.counts))
            elif (transfer := self._transfers.get(k)) is None:  # type: ignore[assignment]
                transfer = self._transfers[k] = directory.transfer(self._cuts[-1][0].points)
            values, found = transfer(values), transfer.found
        if output.precise and is_precise:
            ratios = self._relative(output, -1) + output.precise.departure(earlier.precise, values.mantissa.astype(int))
        else:
            ratios = _ratios(values.mantissa, values.exponent, scale.mantissa, scale.exponent) * signs
        if found is not None:
            ratios[~found] = np.nan
        return ratios


def changes(output: Output, other: Output) -> Floats:
    """Between two versions on the same cut."""
    if other is output:
        return np.zeros(len(output.values))
    scale = output.scale or output.values
    ours, theirs = (
        _ratios(o.values.mantissa, o.values.exponent, scale.mantissa, scale.exponent) for o in (output, other)
    )
    return np.abs(ours * output.signs - theirs * other.signs)


def rescaled(output: Output, relative: Floats) -> tuple[Wide, Floats]:
    """Values and signs, from values in units of the output's scale."""
    return (output.scale or output.values) * Wide.of(np.abs(relative)), np.where(relative < 0, -1.0, 1.0)


def _rows(counts: Ints) -> Ints:
    return counts if counts.ndim == 2 else counts[:, np.newaxis]


def _remainder(latest: Floats, diverging: bool = True) -> Floats:
    """From three or four values of each entry. With `diverging`, it is inf where their changes do not shrink."""
    with np.errstate(all="ignore"):
        *earlier, first, second = np.abs(np.diff(latest, axis=0))
        ratio = second / first
        if earlier:
            # A change that passed through zero makes the next one look like growth.
            ratio = np.where(ratio >= SLOWEST_RATIO, np.sqrt(second / earlier[0]), ratio)
        ratio = np.fmin(ratio, SLOWEST_RATIO)
        # The last change may be small by chance, so the one before counts too, unless it has fallen to rounding.
        errors = np.maximum(
            second * np.maximum(2 * ratio / (1 - ratio), 1), np.where(diverging & (second < NOISE), 0, first / 10)
        )
        errors = np.where(second < NOISE / 10, np.minimum(errors, NOISE), errors) if diverging else errors
    errors[np.isnan(errors) | (diverging & (ratio >= SLOWEST_RATIO) & (second > NOISE))] = np.inf
    return np.asarray(errors)


@kernel
def _ratios(m: Floats, e: Int32s, scale_m: Floats, scale_e: Int32s) -> Floats:
    ratios = np.zeros(m.size)
    for i in range(m.size):
        if m[i] > 0.0:
            ratio, exponent = over(m[i], e[i], scale_m[i], scale_e[i])
            ratios[i] = narrow(ratio, exponent)
    return ratios

"""Judge one line of a comparison's grid: along the parameter that grows, or else state by state."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mesolve._kernels import Floats
from mesolve.studies.extrapolation import Series
from mesolve.studies.question import Question, Table
from mesolve.studies.sampling import Sample, Sampler, exact_sizes, series_of
from mesolve.studies.settling import settled
from mesolve.studies.verdict import UNDECIDED, Verdict, judge, judge_pointwise


def shrinks(values: Floats) -> bool:
    """Whether the parameter is a small one, whose limit is taken at 0."""
    return bool(0 < values.max() <= 1)


class Lines:
    """With no `axis`, the formula is meant to hold at each state."""

    def __init__(
        self, question: Question, table: Table, axis: str | None, options: Mapping[str, Any], *, refine: bool
    ) -> None:
        self._question, self.axis, self._options, self._refine = question, axis, options, refine
        self._digits = int(table.swept.attrs.get("digits", 0))

    def verdict(self, part: xr.Dataset) -> Verdict:
        known = ~np.isnan(part["sign"].values)
        used = {"points_used": int(known.sum()), "digits_used": self._digits}
        if self.axis is None:
            return replace(_pointwise(part, known), **used)  # type: ignore[arg-type]
        values, name = part[self.axis].values.astype(float), self.axis
        if is_inverse := shrinks(values):
            known, name = known & (values > 0), f"1/{name}"
        rows = np.flatnonzero(known)[np.argsort(values[known])[:: -1 if is_inverse else 1]]
        if np.unique(values[rows]).size < rows.size:
            return Verdict(UNDECIDED, f"Can't tell: the axis takes a value of {name} twice.")
        sizes = exact_sizes(values[rows].tolist(), is_inverse=is_inverse)
        series, exact = (
            Series.of(sizes, part[key].values[rows], part["noise"].values[rows]) for key in ("log", "exact")
        )
        first = replace(judge(series, part["sign"].values[rows], name, exact), **used)  # type: ignore[arg-type]
        rows = rows[values[rows] > 0]
        if not self._refine or rows.size < 2:
            return first
        source = _Source(self._question, part.isel({part[self.axis].dims[0]: rows}), self.axis, name, self._options)
        may_raise = source.takes_digits and not self._question.formula.has_rounded_constants
        return settled(first, list(source.given), source, name, may_raise=may_raise, may_add=len(source.tied) == 1)


class _Source:
    """The line at any sizes. `given` has the row of each of its own, and `tied` the parameters that move along it."""

    def __init__(self, question: Question, line: xr.Dataset, axis: str, name: str, options: Mapping[str, Any]) -> None:
        self._question, self._line, self._axis, self._name = question, line, axis, name
        self._is_inverse = name != axis
        values = line[axis].values.astype(float).tolist()
        self.given = {float(f"{1 / v:.12g}") if self._is_inverse else v: v for v in values}
        self.tied = [str(key) for key, coordinate in line.coords.items() if coordinate.dims]
        fixed = {str(key): float(coordinate) for key, coordinate in line.coords.items() if not coordinate.dims}
        moving = {v: {key: float(line[key].values[k]) for key in self.tied} for k, v in enumerate(values)}
        self._sampler = Sampler(question, axis, options, lambda value: fixed | moving.get(value, {}))
        self.takes_digits = self._sampler.takes_digits
        noises = zip(values, line["exact"].values, line["noise"].values.tolist(), strict=True)
        self._doubles = {value: Sample(log, noise, 0) for value, log, noise in noises}

    def _values(self, sizes: list[float]) -> list[float]:
        return [self.given.get(size, float(f"{1 / size:.6g}") if self._is_inverse else size) for size in sizes]

    def cost(self, sizes: list[float], digits: int | None) -> float:
        if not self._sampler.states:
            # A sweep does not keep its numbers of states, so two of the cheaper points are solved again.
            own = list(self.given.values())
            self._sampler.samples([own[len(own) // 2 - 1], own[len(own) // 2]])
        values = [value for value in self._values(sizes) if digits or value not in self._doubles]
        return self._sampler.cost(values, digits) if self._sampler.states else math.inf

    def verdict(self, sizes: list[float], digits: int | None) -> tuple[Verdict, Series]:
        question, sampler, values = self._question, self._sampler, self._values(sizes)
        samples = sampler.samples([value for value in values if digits or value not in self._doubles], digits)
        if not digits:
            samples = self._doubles = self._doubles | samples
        formulas = {}
        for value in samples:
            point = sampler.point(value)
            if (counts := question.counts_of(question.scheme.with_values(**point), sampler.state(value))) is not None:
                formulas[value] = question.formula.logarithm(point, counts, digits or 20)
        values = sorted((v for v, (_, sign) in formulas.items() if not math.isnan(sign)), reverse=self._is_inverse)
        exact = series_of({value: samples[value] for value in values}, is_inverse=self._is_inverse)
        with exact.precision():
            series = replace(exact, values=exact.values - np.array([formulas[value][0] for value in values], object))
        return judge(series, np.array([formulas[value][1] for value in values]), self._name, exact), series


def _pointwise(part: xr.Dataset, known: Any) -> Verdict:
    cells = np.argwhere(known)

    def place(k: int) -> str:
        return ", ".join(f"{dim}={part[dim].values[i]}" for dim, i in zip(part["log"].dims, cells[k], strict=True))

    logs, noise, signs = (part[column].values[known].astype(float) for column in ("log", "noise", "sign"))
    # As doubles, the logarithms of a ratio far from 1 have only so many digits.
    return judge_pointwise(logs, noise + np.nan_to_num(np.abs(logs), posinf=0.0) * 2.0**-52, signs, place)

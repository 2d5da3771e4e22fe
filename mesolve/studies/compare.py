"""Compare a formula with exact values, and say whether it is right."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import gmpy2
import numpy as np
import xarray as xr

from mesolve._errors import SchemeError, SolveError
from mesolve._multiprecision import working_digits
from mesolve._progress import progress
from mesolve.model.scheme import Scheme
from mesolve.results.solution import LONG_NAMES, free_name
from mesolve.studies.extrapolation import MOST_DIGITS, logarithms
from mesolve.studies.hypotheses import FEWEST_POINTS
from mesolve.studies.lines import Lines, shrinks
from mesolve.studies.question import Question, Table
from mesolve.studies.sampling import text_logarithm
from mesolve.studies.sweep.grid import Axes

_PLAIN = {
    "verdict": "verdict on the formula",
    "explanation": "the verdict in words",
    "order": "power of 1/N in the first term that is wrong or missing",
    "log_order": "power of log N in that term",
    "points_used": "number of values that the verdict rests on",
    "digits_used": "digits of those values, or 0 for doubles",
}
_ESTIMATES = {
    "limit": "limit of exact/formula",
    "first_correction": "a in exact/formula = limit * (1 + a (log N)^log_order / N^order + ...)",
    "missing_power": "p where exact/formula goes like N^p",
    "missing_log_power": "q where exact/formula goes like (log N)^q",
    "missing_action": "s where exact/formula goes like exp(s N)",
}
_COLUMNS = ("exact", "formula", "ratio")
# These cannot be swept. The other results give way to a parameter of their name.
_RESULTS = (*_COLUMNS, *(f"log10_{name}" for name in _COLUMNS), "limit", "order", "verdict", "explanation")


def compare(
    scheme: Scheme,
    formula: str,
    grid: Axes | None = None,
    *,
    quantity: str = "mte",
    along: str | None = None,
    at: Mapping[str, str | int] | None = None,
    species: str | None = None,
    refine: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """`exact`, `formula` and `ratio` (exact/formula) over a grid, and a `verdict` with its `explanation`.

    As N grows, ratio = `limit` * (1 + `first_correction` / N^`order` + ...). That is the first term that the
    formula lacks or has wrong. Each other axis gets its own verdict.

    formula   text in the scheme's parameters. For a quantity by state it may use the species' names, or `n`.
    grid      as in `sweep`. For a quantity by state, a species' name chooses counts; by default all are compared.
    quantity  "mte", "relaxation_time", "mean_count", "variance"; by state "probability", "hit_probability", "mean_time"
              or one of outcomes, flux or sensitivity, such as "end_probability", "flux[0]" or "mte_sensitivity[N]"
    along     the parameter N; by default the one with the most values. If none exceeds 1, the limit is at 0.
    at        compare at one state, which may move with the parameters: {"A": "N/2"}
    species   whose "mean_count" or "variance" is meant
    refine    take more digits and more values of N, where that would settle a verdict
    options   those of the solver, such as `until` or `digits`. Any that it does not take is refused.
    """
    question = Question(scheme, formula, {} if grid is None else grid, quantity, at, species)
    question.grid.refuse_clash(_RESULTS)
    axis = _growing_axis(question, along)
    table = question.solve(executor, workers, options)
    cells = _evaluated(question, table)
    lines = Lines(question, table, axis, options, refine=bool(refine))
    variables = _verdicts(question, cells, lines)
    log10_exact, signs, log_ratio = table.log10.values, cells["sign"].values, cells["log"].values.astype(float)
    log10_formula = cells["formula"].values / math.log(10)
    columns = {"exact": log10_exact, "formula": log10_formula, "ratio": log_ratio / math.log(10)}
    meanings = {
        "exact": f"exact {LONG_NAMES[question.quantity]}",
        "formula": "value of the formula",
        "ratio": "exact/formula",
    }
    with np.errstate(over="ignore"):
        for name, log10 in columns.items():
            plain = 10.0**log10 * (1 if name == "exact" else np.where(signs < 0, -1, 1))
            variables[name] = (table.log10.dims, plain, {"long_name": meanings[name]})
            variables[f"log10_{name}"] = (table.log10.dims, log10, {"long_name": f"log10 of |{meanings[name]}|"})
    variables |= {name: table.swept[name].variable for name in ("error_estimate", "status", "message")}
    details = {"solver": "compare", "formula": str(question.formula), "quantity": quantity}
    details |= {name: text for name, text in (("along", axis), ("at", question.at_text), ("of", species)) if text}
    if axis:
        details["limit_at"] = "0" if shrinks(cells[axis].values) else "infinity"
    attrs = {name: value for name, value in table.swept.attrs.items() if name != "sweep_id"} | details
    return xr.Dataset(variables, table.log10.coords, attrs)


def _growing_axis(question: Question, along: str | None) -> str | None:
    """The parameter whose limit is taken; None if the formula is judged state by state, or at a single point."""
    grid = question.grid
    if along is not None and along not in grid.names:
        raise SchemeError(f"along must be one of the grid's parameters ({', '.join(grid.names)}), not {along!r}.")
    if question.is_whole_law and along is not None:
        raise SchemeError("a limit is taken at one state. Choose it with at= (--at), or list counts in the grid.")
    if along is not None or question.is_whole_law or not grid.axes:
        return along
    longest = max(reversed(grid.axes), key=lambda axis: len(axis.values))
    if len(longest.values) < FEWEST_POINTS and question.count_axes:
        return None
    return longest.names[int(np.ptp(longest.values, axis=0).argmax())]


def _evaluated(question: Question, table: Table) -> xr.Dataset:
    """At each cell with an exact value: log exact, log |formula| and its sign, log |exact/formula| and its noise."""
    shape, cells = table.log10.shape, table.cells()
    doubles, noise = logarithms(table.log10.values, table.swept["error_estimate"].broadcast_like(table.log10).values)
    exact, logs, noise = np.full(shape, math.nan, object), np.full(shape, math.nan, object), np.array(noise)
    formula, signs, undefined = np.full(shape, math.nan), np.full(shape, math.nan), np.zeros(shape, np.bool_)
    digits = min(int(table.swept.attrs.get("digits", 20)), MOST_DIGITS)
    with progress("formula", len(cells)) as bar, working_digits(digits + 20):
        for cell, swept, counts in cells:
            exact[cell] = gmpy2.mpfr(float(doubles[cell]))
            if table.texts is not None and (text := table.texts.values[cell]) != "nan":
                exact[cell], noise[cell] = text_logarithm(text)
            own, signs[cell] = question.formula.logarithm(swept, counts, digits)
            logs[cell], formula[cell], undefined[cell] = exact[cell] - own, float(own), math.isnan(signs[cell])
            bar.advance()
    if not cells:
        raise SolveError(f"the exact {question.quantity} is 0 or undefined wherever it was asked for.")
    if np.isnan(signs).all():
        raise SchemeError("the formula is undefined, not real or too hard to evaluate at every point.")
    columns = {"exact": exact, "formula": formula, "sign": signs, "log": logs, "noise": noise, "undefined": undefined}
    return xr.Dataset({name: (table.log10.dims, values) for name, values in columns.items()}, table.log10.coords)


def _verdicts(question: Question, cells: xr.Dataset, lines: Lines) -> dict[str, Any]:
    """A verdict for each position on the axes that are not judged along."""
    axis = lines.axis
    judged = list(cells[axis].dims) if axis else [dim for dim in cells["log"].dims if dim not in question.grid.dims]
    others = [dim for dim in cells["log"].dims if dim not in judged]
    shape, found = tuple(cells.sizes[dim] for dim in others), []
    with progress("verdict", math.prod(shape)) as bar:
        for position in np.ndindex(shape):
            part = cells.isel(dict(zip(others, position, strict=True)))
            verdict = lines.verdict(part)
            if undefined := int(part["undefined"].sum()):
                note = f" That leaves out {undefined:,} where the formula is undefined or cannot be evaluated."
                verdict = replace(verdict, explanation=verdict.explanation + note)
            found.append(verdict)
            bar.advance()

    def gathered(values: list[Any], meaning: str) -> tuple[Any, ...]:
        array = np.array(values, object if isinstance(values[0], str) else float)
        return others, array.reshape(shape), {"long_name": meaning}

    variables = {name: gathered([getattr(v, name) for v in found], meaning) for name, meaning in _PLAIN.items()}
    for name, meaning in _ESTIMATES.items():
        values, errors = zip(*(getattr(verdict, name).rounded() for verdict in found), strict=True)
        variables[name], variables[f"{name}_error"] = (
            gathered([*values], meaning),
            gathered([*errors], f"error of {name}"),
        )
    return {free_name(name, [*map(str, cells.coords)]): variable for name, variable in variables.items()}

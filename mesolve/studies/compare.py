"""Compare a formula with exact values, and say whether it is right."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mesolve._errors import SchemeError, SolveError
from mesolve._kernels import Floats
from mesolve._progress import progress
from mesolve.model.scheme import Scheme
from mesolve.results.solution import LONG_NAMES
from mesolve.studies.extrapolation import Extrapolated, Series, logarithms
from mesolve.studies.formula import signed_logs
from mesolve.studies.question import Question, Table
from mesolve.studies.sweep.grid import Axes
from mesolve.studies.verdict import FEWEST_POINTS, UNDECIDED, Verdict, judge, judge_pointwise

_VERDICT = {
    "limit": "limit of exact/formula",
    "first_correction": "a in exact/formula = limit * (1 + a/N^order + ...)",
    "missing_power": "p where exact/formula goes like N^p",
    "missing_action": "s where exact/formula goes like exp(s N)",
}
_COLUMNS = ("exact", "formula", "ratio")
_RESULTS = (
    *(*_COLUMNS, *(f"log10_{name}" for name in _COLUMNS)),
    *(*_VERDICT, *(f"{name}_error" for name in _VERDICT)),
    *("order", "verdict", "explanation"),
)


def compare(
    scheme: Scheme,
    formula: str,
    grid: Axes | None = None,
    *,
    quantity: str = "mte",
    along: str | None = None,
    at: Mapping[str, str | int] | None = None,
    species: str | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """`exact`, `formula` and `ratio` (exact/formula) over a grid, and a `verdict` with its `explanation`.

    As N grows, ratio = `limit` * (1 + `first_correction` / N^`order` + ...). Each other axis gets its own verdict.

    formula   text in the scheme's parameters. For a quantity by state it may use the species' names, or `n`.
    grid      as in `sweep`. For a quantity by state, a species' name chooses counts; by default all are compared.
    quantity  "mte", "relaxation_time", "mean_count", "variance"; by state "probability", "hit_probability", "mean_time"
              or one of outcomes, flux or sensitivity, such as "end_probability", "flux[0]" or "mte_sensitivity[N]"
    along     the parameter N; by default the one with the most values. If none exceeds 1, the limit is at 0.
    at        compare at one state, which may move with the parameters: {"A": "N/2"}
    species   whose "mean_count" or "variance" is meant
    options   those of the solver, such as `until` or `rtol`. Any that it does not take is refused.
    """
    question = Question(scheme, formula, {} if grid is None else grid, quantity, at, species)
    question.grid.refuse_clash(_RESULTS)
    axis = _growing_axis(question, along)
    table = question.solve(executor, workers, options)
    log_ratio, log10_formula, signs, tried = _evaluated(question, table)
    log10_exact = table.log10.values
    noise = logarithms(log10_exact, table.swept["error_estimate"].broadcast_like(table.log10).values)[1]
    judged = {"log": log_ratio, "noise": noise, "sign": signs, "undefined": np.isnan(signs) & (tried == 1)}
    logs = xr.Dataset({name: (table.log10.dims, values) for name, values in judged.items()}, table.log10.coords)
    variables = _verdicts(question, logs, axis)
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
        details["limit_at"] = "0" if _shrinks(logs[axis].values) else "infinity"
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


def _evaluated(question: Question, table: Table) -> Floats:
    """At each cell that has an exact value: log |exact/formula|, log10 |formula|, the formula's sign, and 1."""
    results = np.full((4, *table.log10.shape), math.nan)
    cells, exact = table.cells(), table.log10.values
    with progress("formula", len(cells)) as bar:
        for cell, swept, counts in cells:
            value = question.formula.value(swept, counts)
            np.moveaxis(results, 0, -1)[cell] = (*signed_logs(float(exact[cell]), value), 1)
            bar.advance()
    if not cells:
        raise SolveError(f"the exact {question.quantity} is 0 or undefined wherever it was asked for.")
    if np.isnan(results[2]).all():
        raise SchemeError("the formula is undefined, not real or too hard to evaluate at every point.")
    return results


def _verdicts(question: Question, logs: xr.Dataset, axis: str | None) -> dict[str, Any]:
    """A verdict for each position on the axes that are not judged along."""
    judged = list(logs[axis].dims) if axis else [dim for dim in logs["log"].dims if dim not in question.grid.dims]
    others = [dim for dim in logs["log"].dims if dim not in judged]
    shape, found = tuple(logs.sizes[dim] for dim in others), []
    for position in np.ndindex(shape):
        part = logs.isel(dict(zip(others, position, strict=True)))
        verdict = _along(part, axis) if axis else _pointwise(part)
        if undefined := int(part["undefined"].sum()):
            note = f" That leaves out {undefined:,} where the formula is undefined or cannot be evaluated."
            verdict = replace(verdict, explanation=verdict.explanation + note)
        found.append(verdict)

    def gathered(values: list[Any], meaning: str) -> tuple[Any, ...]:
        array = np.array(values, object if isinstance(values[0], str) else float)
        return others, array.reshape(shape), {"long_name": meaning}

    variables = {
        "verdict": gathered([verdict.verdict for verdict in found], "verdict on the formula"),
        "explanation": gathered([verdict.explanation for verdict in found], "the verdict in words"),
        "order": gathered([verdict.order for verdict in found], "power of 1/N at which the limit is approached"),
    }
    for name, meaning in _VERDICT.items():
        estimates: list[Extrapolated] = [getattr(verdict, name) for verdict in found]
        variables[name] = gathered([value for value, _ in estimates], meaning)
        variables[f"{name}_error"] = gathered([e if v == v else v for v, e in estimates], f"error of {name}")
    return variables


def _shrinks(values: Floats) -> bool:
    """Whether the parameter is a small one, whose limit is taken at 0."""
    return bool(0 < values.max() <= 1)


def _along(part: xr.Dataset, name: str) -> Verdict:
    sizes = part[name].values.astype(float)
    if _shrinks(sizes):
        with np.errstate(divide="ignore"):
            sizes, name = np.where(sizes > 0, 1 / sizes, 0), f"1/{name}"
    rows = np.argsort(sizes)
    rows = rows[~np.isnan(part["sign"].values[rows])]
    if np.unique(sizes[rows]).size < rows.size:
        return Verdict(UNDECIDED, f"Can't tell: the axis takes a value of {name} twice.")
    logs, noise, signs = (part[column].values[rows] for column in ("log", "noise", "sign"))
    return judge(Series(sizes[rows], logs, noise), signs, name)


def _pointwise(part: xr.Dataset) -> Verdict:
    known = ~np.isnan(part["sign"].values)
    cells = np.argwhere(known)

    def place(k: int) -> str:
        return ", ".join(f"{dim}={part[dim].values[i]}" for dim, i in zip(part["log"].dims, cells[k], strict=True))

    logs, noise, signs = (part[column].values[known] for column in ("log", "noise", "sign"))
    return judge_pointwise(logs, noise, signs, place)

"""`validate` with users' own data."""

from typing import Any

import numpy as np
import xarray as xr

from mesolve._progress import progress
from mesolve.model.scheme import Scheme, system_of
from mesolve.results.provenance import provenance
from mesolve.studies.data.columns import Columns
from mesolve.studies.data.observations import LONG_RUN, PASSAGE_TIMES, Observations
from mesolve.studies.likelihood.driver import likelihood_of
from mesolve.studies.validate import statistics
from mesolve.studies.validate.causes import explain
from mesolve.studies.validate.report import SIGNIFICANCE, curves_of, judge, table_of_tests
from mesolve.studies.validate.residuals import Residuals, residuals_of

_MOST_NAMED = 3


def validate_data(scheme: Scheme, data: Any, kind: str | None, columns: Columns, seed: int) -> xr.Dataset:
    with progress("validating") as bar:
        bar.say("reading")
        likelihood, rng = likelihood_of(scheme, data, kind, columns), np.random.default_rng(seed)
        bar.say("solving")
        residuals = residuals_of(scheme, likelihood.data, rng)
        findings, p_value = judge(residuals, rng)
        notes = [*residuals.notes, *_outliers(scheme, likelihood.data, residuals)]
        if not findings:
            notes.append("The scheme leaves no doubt about any row, so there was nothing else to test.")
        if p_value < SIGNIFICANCE:
            bar.say("looking for a cause")
            notes += explain(scheme, likelihood, seed)
    details = {
        "kind": likelihood.data.kind,
        "data": likelihood.data.summary,
        "significance": SIGNIFICANCE,
        "message": "\n".join(notes),
    }
    result = table_of_tests(findings, p_value).merge(curves_of(residuals.panels))
    return result.assign_attrs(provenance(scheme, "validate", details))


def name_impossible(scheme: Scheme, data: Observations, rows: Any) -> str:
    named = "; ".join(data.describe(row, system_of(scheme)) for row in rows[:_MOST_NAMED].tolist())
    more = f"; and {rows.size - _MOST_NAMED:,} more" * (rows.size > _MOST_NAMED)
    endless = data.kind == PASSAGE_TIMES and np.isinf(data.times[rows]).any()
    advice = " Every run must end. For one that was cut short, give the time at which it was." * endless
    if data.kind == LONG_RUN and not data.counts[rows[0]].any():
        advice = " A QSD is the law of the runs that have not ended: leave out the others, or give the times."
    return f"Impossible under the scheme, or less likely than 1e-250: {named}{more}.{advice}"


def _outliers(scheme: Scheme, data: Observations, residuals: Residuals) -> list[str]:
    impossible = np.flatnonzero(residuals.log_probabilities == -np.inf)
    notes = [name_impossible(scheme, data, impossible)] if impossible.size else []
    for series in residuals.series:
        sizes = np.abs(series.scores)
        if sizes.size and sizes.size * statistics.normal_p(sizes.max()) < SIGNIFICANCE / 10:
            row = data.describe(int(series.rows[sizes.argmax()]), system_of(scheme))
            notes.append(f"The most extreme {series.name} is in {row}.")
    return notes

"""The table of tests on users' data, with one p-value for them all."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from mesolve.studies.validate import statistics
from mesolve.studies.validate.residuals import Panel, Residuals, ResidualSeries

# The chance that right data fail, over all the tests together.
SIGNIFICANCE = 1e-3


class Finding(NamedTuple):
    """One test. `sign` is the direction of the departure."""

    quantity: str
    exact: float
    observed: float
    p_value: float
    sign: float


def judge(residuals: Residuals, rng: np.random.Generator) -> tuple[list[Finding], float]:
    findings, independent = list[Finding](), list[float]()
    for series in residuals.series:
        if not series.scores.size:
            continue
        tests, moments = statistics.shape_tests(series.scores, rng), series.moments or (math.nan,) * 4
        shown = {statistics.MEAN: moments[:2], statistics.VARIANCE: moments[2:]}
        for name, (p, sign, expected, actual) in tests.items():
            exact, observed = shown.get(name, (expected, float(actual)))
            findings.append(Finding(f"{name} of {series.name}", exact, observed, float(p), float(sign)))
        others = _order_tests(series)
        findings += others
        independent += [statistics.series_p(tests, series.scores.size), *(other.p_value for other in others)]
    if impossible := int((residuals.log_probabilities == -np.inf).sum()):
        return [Finding("impossible rows", 0, impossible, 0.0, 1), *findings], 0.0
    return findings, statistics.overall_p(independent)


def _order_tests(series: ResidualSeries) -> list[Finding]:
    scores, findings = series.scores, []
    if series.groups is not None and series.groups.any():
        p, freedom, squares = statistics.between_groups(scores, series.groups)
        findings.append(Finding(f"time course of {series.name}", freedom, squares, p, 1))
    for name, signs in series.signs.items():
        # A drift that always points one way would only repeat the test of the mean.
        if signs.any() and (name != "drift" or abs(signs.mean()) < 0.6):
            z = statistics.signed_sum(scores, signs)
            findings.append(Finding(f"{name} of {series.name}", 0, z, float(statistics.normal_p(z)), z))
    return findings


def table_of_tests(findings: list[Finding], p_value: float) -> xr.Dataset:
    exact, observed, p, sign = np.array([finding[1:] for finding in findings], np.float64).reshape(-1, 4).T
    limit = max(SIGNIFICANCE / max(p.size, 1), p.min(initial=1.0))
    columns = {
        "exact": (exact, "value expected under the scheme"),
        "observed": (observed, "value in the data"),
        "z_score": (np.copysign(special.ndtri(np.maximum(p / 2, 1e-300)), sign), "the test, as a normal deviate"),
        "test_p_value": (p, "p-value of this test alone"),
        "disagrees": ((p <= limit) & (p_value < SIGNIFICANCE), "whether chance cannot explain this test"),
    }
    scalars = {
        "passed": (p_value >= SIGNIFICANCE, "whether the data agree"),
        "p_value": (p_value, "p-value of all tests"),
    }
    return xr.Dataset(
        {name: ("quantity", values, {"long_name": text}) for name, (values, text) in columns.items()}
        | {name: ((), value, {"long_name": text}) for name, (value, text) in scalars.items()},
        {"quantity": np.array([finding.quantity for finding in findings], object)},
    )


def curves_of(panels: list[Panel]) -> xr.Dataset:
    """The points of the plot, one panel after another."""
    columns = {
        f"curve_{part.name}": [np.broadcast_to(getattr(panel, part.name), panel.x.shape) for panel in panels]
        or [np.empty(0)]
        for part in dataclasses.fields(Panel)
    }
    return xr.Dataset({name: ("point", np.concatenate(parts)) for name, parts in columns.items()})

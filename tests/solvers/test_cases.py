"""Reference values from Gaussian elimination with ample digits, and from closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

import mesolve

DATA = Path(__file__).parent.parent / "data"


def cases(*files):
    return [
        pytest.param(case, id=case["name"])
        for name in files
        for case in json.loads((DATA / f"{name}.json").read_text())
    ]


def selected(result, variable, at):
    values = result[variable]
    for names, wanted in at.items():
        first, *others = (result[name] for name in names.split("+"))
        values = values.where(sum(others, first) == wanted)
    values = values.values[~np.isnan(values.values)]
    assert values.size, f"{variable} is NaN at {at}"
    return values


def assert_holds(case, **options):
    def call():
        return getattr(mesolve, case["call"])(mesolve.parse(case["scheme"]), **case["options"], **options)

    if "raises" in case:
        with pytest.raises(getattr(mesolve, case["raises"])):
            call()
        return
    result, rtol = call(), min(case["rtol"], 1e-10)
    for wanted in case["values"]:
        if "signed" in wanted:
            found = selected(result, wanted["variable"], wanted["at"]).item()
            assert found == pytest.approx(wanted["signed"], rel=rtol, abs=0)
            continue
        logs = selected(result, f"log10_{wanted['variable']}", wanted["at"])
        found = logs[0] if logs.size == 1 else logsumexp(logs * math.log(10)) / math.log(10)
        assert found == pytest.approx(-math.inf if wanted["log10"] is None else wanted["log10"], abs=rtol / 2.3, rel=0)


@pytest.mark.parametrize("case", cases("one-species", "many-species"))
def test_reference_case(case, engine):
    assert_holds(case, engine=engine)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("case", cases("observables"))
def test_reports_and_marginals(case, method):
    assert_holds(case, method=method)


@pytest.mark.parametrize("case", cases("awkward"))
def test_queues_and_heavy_tails(case):
    assert_holds(case)


@pytest.mark.parametrize("case", cases("seasons"))
def test_seasons(case):
    assert_holds(case)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("case", cases("outcomes", "sensitivities"))
def test_outcomes_and_sensitivities(case, method):
    assert_holds(case, method=method)

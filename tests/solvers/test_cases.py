"""Reference values from Gaussian elimination with ample digits, and from closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

import mesolve

DATA = Path(__file__).parent.parent / "data"
CASES = [case for name in ("one", "many") for case in json.loads((DATA / f"{name}-species.json").read_text())]


def log10_of_sum(result, variable, at):
    values = result[f"log10_{variable}"]
    for names, count in at.items():
        values = values.where(sum(result[name] for name in names.split("+")) == count)
    logs = values.values[~np.isnan(values.values)]
    return logs[0] if logs.size == 1 else logsumexp(logs * math.log(10)) / math.log(10)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case, engine):
    def call():
        return getattr(mesolve, case["call"])(mesolve.parse(case["scheme"]), engine=engine, **case["options"])

    if "raises" in case:
        with pytest.raises(getattr(mesolve, case["raises"])):
            call()
        return
    result = call()
    for wanted in case["values"]:
        expected = -math.inf if wanted["log10"] is None else wanted["log10"]
        assert log10_of_sum(result, wanted["variable"], wanted["at"]) == pytest.approx(expected, abs=1e-10 / 2.3, rel=0)

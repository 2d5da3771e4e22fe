"""Schemes that the iterative method must solve as elimination does, on one rank and on two."""

import numpy as np
import xarray as xr

import mesolve

TOGGLE = "0 -> X @ 40/(1 + (Y/3)^2)\n0 -> Y @ 33/(1 + (X/3)^2)\nX -> 0 @ 1\nY -> 0 @ 1\nX = 12"
COMPETITION = "A -> 2 A @ 2\nB -> 2 B @ r\nA => 0 @ A*(1+(A+B/2)/6)\nB => 0 @ B*(1+(B+A/2)/6)\nA = 5\nB = 5\nr = 2.5"
EPIDEMIC = "S + I -> 2 I @ 1/20\nI -> 0 @ 1\nS = 40\nI = 2"
FROZEN_PROMOTER = "G0 <-> G1 @ 1e-20, 2e-20\nG1 -> G1 + M @ 200\nG0 -> G0 + M @ 5\nM -> 0 @ 1\nG0 = 1"
TWO_FATES = "G -> H @ 1\nG -> K @ 3\nH -> H + M @ 30\nK -> K + M @ 3\nM -> 0 @ 1\nG = 1"
RUNAWAY = "A -> 2 A @ 9\nA -> 0 @ 1\nA <-> B @ 1, 1\nB -> 0 @ 0.1\nB -> 2 B @ 5\nA = 1"

QSD, LAW, PASSAGE = "quasi_stationary", "stationary", "first_passage"
CASES = {
    "high barrier": (QSD, mesolve.load("two-types", K=30, R0=40), {}),
    "moderate barrier": (QSD, mesolve.load("two-types", K=10, R0=8), {}),
    "low barrier": (QSD, mesolve.load("two-types", K=3, R0=3), {}),
    "two modes": (LAW, mesolve.parse(TOGGLE), {}),
    "two modes that decay": (QSD, mesolve.parse(TOGGLE), {"until": "X >= 100"}),
    "switching": (PASSAGE, mesolve.parse(TOGGLE), {"until": "Y >= 30"}),
    "beyond the range of doubles": (QSD, mesolve.load("theta-logistic", N=1500), {}),
    "a mode that the mean field misses": (LAW, mesolve.parse(FROZEN_PROMOTER), {}),
    "a flow that could jam at the cut": (LAW, mesolve.parse("0 -> A @ 30\nA -> B @ 1\nB -> 0 @ 0.5"), {}),
    "many final states": (LAW, mesolve.parse(EPIDEMIC), {}),
    "two closed classes": (LAW, mesolve.parse(TWO_FATES), {}),
    "one state": (LAW, mesolve.parse("A -> 0 @ 1\nB -> 0 @ 1"), {}),
    "fixation": (PASSAGE, mesolve.load("moran"), {}),
    "a start in the target": (PASSAGE, mesolve.parse("0 -> A @ 2\nA -> B @ 1\nB -> 0 @ 1"), {}),
}
ONE_RANK_CASES = {
    "one species, two modes": (LAW, mesolve.load("schloegl"), {}),
    "no barrier": (QSD, mesolve.parse("A -> 2 A @ 0.5\nA -> 0 @ 1\nA = 3"), {}),
    "a slowest class downstream": (QSD, mesolve.parse(COMPETITION), {}),
    "a slowest class of one state": (QSD, mesolve.parse("A -> B @ 1\nB -> 0 @ 2\nA = 20"), {}),
    "endless final states": (LAW, mesolve.parse("A -> 2 A @ 0.1\nA -> D @ 0.9\nA = 1"), {}),
    "parity": (LAW, mesolve.parse("0 -> 2 A @ 10\n2 A -> 2 B @ 0.1\n2 B -> 0 @ 0.1\nA = 1"), {}),
    "bursts": (LAW, mesolve.parse("0 -> geometric(0.3) A @ 3\nA -> B @ 1\nB -> 0 @ 2"), {}),
    "a gene that is seldom on": (LAW, mesolve.parse("H <-> G @ 0.06, 17\nG -> G + A @ 290\nA -> 0 @ 1\nG = 1"), {}),
    "a reset": (LAW, mesolve.parse("0 -> A @ 3\nA -> B @ 1\nB -> 0 @ 0.1\nwhen B >= 20: B = 0"), {}),
    "a runaway": (PASSAGE, mesolve.parse(RUNAWAY), {}),
    "a covered tail": (QSD, mesolve.load("two-types", K=10, R0=8), {"cover": {"A": 90}}),
    "covered starts": (PASSAGE, mesolve.load("two-types", K=5, R0=3), {"cover": {"A": 50, "B": 10}}),
    "walls": (QSD, mesolve.load("two-types", K=40), {"bounds": {"A": 50, "B": 25}}),
    "tight": (QSD, mesolve.load("two-types", K=6, R0=8), {"rtol": 1e-13}),
    "loose": (QSD, mesolve.load("two-types", K=4, R0=3), {"rtol": 1e-2}),
}


def assert_agrees_with_elimination(solver, scheme, options):
    """Every entry is right to `rtol` and to the error estimate, and nothing that was promised is missing."""
    call, rtol = getattr(mesolve, solver), options.get("rtol", 1e-10)
    found = call(scheme, method="iterative", **options)
    exact = call(scheme, method="direct", **options | {"rtol": min(rtol, 1e-12)})
    assert (found.method, found.engine, exact.method) == (
        "iterative",
        options.get("engine", "petsc"),
        "direct",
    )
    assert set(found.data_vars) == set(exact.data_vars)
    assert found.error_estimate <= rtol
    allowed = float(found.error_estimate + exact.error_estimate)
    for name in (name for name in found.data_vars if name.startswith("log10_")):
        ours, theirs = (logs.values for logs in xr.align(found[name], exact[name], join="outer"))
        both = np.isfinite(ours) & np.isfinite(theirs)
        np.testing.assert_allclose(ours[both], theirs[both], rtol=4e-16, atol=allowed / np.log(10))
        if name == "log10_probability":
            assert both[theirs > np.nanmax(theirs) - 16].all()
        else:
            assert both.sum() >= 0.4 * np.isfinite(theirs).sum()
    for name in {"mean_count", "variance"} & set(found.data_vars):
        np.testing.assert_allclose(found[name], exact[name], rtol=rtol)
    return found

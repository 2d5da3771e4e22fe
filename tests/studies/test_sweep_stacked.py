"""A sweep solves plain one-species points many at a time."""

import math

import numpy as np
import pytest
from mpmath import mp

import mesolve
from mesolve.solvers.options import Options
from mesolve.solvers.stacked import stacked_solutions
from mesolve.studies.sweep.points import SOLUTIONS

TWO_WELLS = "A => 2 A @ b*A*(1 + 3*(A > 60)*(A < 90))\nA => 0 @ A + A^2/30\nA = 20\nb = 2"
# The scheme, the solver, a parameter's values, and how many of the points must be plain.
SWEEPS = [
    ("theta-logistic", "quasi_stationary", "N", [0.5, 3, 20, 77.7, 600, 5000], 4),
    ("theta-logistic", "solve", "c", [2, 3, 4], 1),
    ("sis", "quasi_stationary", "R0", [0.5, 1, 1.3, 4], 2),
    ("allee", "solve", "N", [50, 100, 200], 2),
    ("moran", "solve", "N", [4, 10, 50], 0),
    ("schloegl", "stationary", "N", [5, 25, 60], 3),
    (TWO_WELLS, "quasi_stationary", "b", [1.2, 1.5, 2, 3], 2),
    ("0 -> 2 A @ k\n2 A -> 0 @ 1\nA = 1\nk = 1", "solve", "k", [0, 0.01, 1, 400], 3),
    ("0 -> A @ k\nA -> 0 @ 1\nuntil A >= 40\nk = 1", "solve", "k", [1e-9, 1, 10, 30], 4),
    ("0 -> A @ k\nA -> 0 @ 1\n0 -> 3 A @ 1e-30*(A > 500)\nk = 1", "stationary", "k", [1, 20, 400], 1),
    ("A -> 2 A @ b\nA -> 0 @ 1\n2 A -> A @ 0.1\n3 A -> 4 A @ e\nb = 2\ne = 0", "solve", "e", [0, 1e-9], 0),
    ("A => 2 A @ 2*A*(1 - A/K)\nA -> 0 @ 1\nK = 20", "quasi_stationary", "K", [20, 20.5, 40], 2),
]


def scheme_of(text):
    return mesolve.parse(text) if "@" in text else mesolve.load(text)


def numbers(solution):
    tables = {name: values for name, (_, values) in solution.tables.items()}
    return solution.scalars | solution.by_species | tables


def require_agreement(schemes, solver):
    stacked = stacked_solutions(schemes, solver, Options())
    for k, solution in stacked.items():
        alone = SOLUTIONS[solver](schemes[k], Options())
        ours, theirs = numbers(solution), numbers(alone)
        assert list(ours) == list(theirs)
        assert solution.solver == alone.solver and solution.details.get("fate") == alone.details.get("fate")
        allowed = ours.pop("error_estimate") + theirs["error_estimate"]
        for name, values in ours.items():
            if name.startswith("log10_"):
                np.testing.assert_allclose(values, theirs[name], rtol=1e-15, atol=allowed)
            else:
                np.testing.assert_allclose(values, theirs[name], rtol=allowed)
    return len(stacked)


@pytest.mark.parametrize(("text", "solver", "name", "values", "least"), SWEEPS)
def test_points_agree_with_single_calls(text, solver, name, values, least):
    schemes = {k: scheme_of(text).with_values(**{name: value}) for k, value in enumerate(values)}
    assert require_agreement(schemes, solver) >= least


@pytest.mark.parametrize("solver", ["quasi_stationary", "stationary"])
def test_random_rates_agree_with_single_calls(solver):
    text = "A -> 2 A @ b\nA -> 3 A @ l\nA -> 0 @ 1\n2 A -> 0 @ p\n3 A -> 2 A @ q\nA = 4\n"
    scheme = mesolve.parse(text + "0 -> A @ 0.1" * (solver == "stationary"), b=1, l=1, p=1, q=1)
    values = 10 ** np.random.default_rng(5).uniform([-1, -3, -3, -5], [1, 0, 0, -1], (60, 4))
    schemes = {k: scheme.with_values(**dict(zip("blpq", row, strict=True))) for k, row in enumerate(values)}
    assert require_agreement(schemes, solver) >= 45


def test_no_point_depends_on_its_neighbours():
    scheme, sizes = mesolve.load("theta-logistic"), [2, 300, 5, 40, 1, 9, 120]
    schemes = {k: scheme.with_values(N=size) for k, size in enumerate(sizes)}
    together = stacked_solutions(schemes, "quasi_stationary", Options())
    for k in schemes:
        alone = stacked_solutions({k: schemes[k]}, "quasi_stationary", Options())[k]
        np.testing.assert_equal(numbers(alone), numbers(together[k]))


def test_poisson_moments():
    rates = np.geomspace(1e-6, 900, 40)
    result = mesolve.sweep(mesolve.parse("0 -> A @ k\nA -> 0 @ 1\nk = 1"), {"k": rates}, solver="stationary")
    for name in ("mean_count", "variance", "flux"):
        assert (result["error_estimate"].values >= np.abs(result[name].values / rates[:, np.newaxis] - 1).T).all()


def test_an_mte_beyond_doubles():
    """Behind so high a barrier, the MTE is the mean time from the mode, which is a sum."""
    scheme = mesolve.parse("A => 2 A @ R*A*(A < 400)\nA -> 0 @ 1\nA = 400\nR = 9")
    solution = stacked_solutions({0: scheme}, "quasi_stationary", Options())[0]
    with mp.workdps(30):
        exact = mp.log10(mp.fsum(mp.mpf(9) ** (j - n) / j for n in range(1, 30) for j in range(n, 401)))
    assert solution.scalars["mte"] == math.inf
    assert solution.scalars["log10_mte"] == pytest.approx(float(exact), abs=1e-12)

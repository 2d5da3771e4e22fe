"""The iterative method on one rank, and the choice between the methods."""

import subprocess
import sys

import numpy as np
import pytest
from iterative_checks import CASES, COMPETITION, ONE_RANK_CASES, TOGGLE, assert_agrees_with_elimination
from scipy import stats

from mesolve import SchemeError, SolveError, first_passage, load, parse, quasi_stationary, solve, stationary
from mesolve.linalg import petsc, solver
from mesolve.solvers import methods
from mesolve.truncation import coarse
from validation.benchmark_scaling import exact_total

CASCADE = "0 -> A @ 0.5\nA -> B @ 1\nB -> C @ 1\nC -> 0 @ 2"
WALLS = {"A": 16, "B": 16, "C": 16}


@pytest.fixture
def petsc_options():
    options, names = petsc.libraries()[0].Options(), []

    def set_options(**values):
        for name, value in values.items():
            options.setValue(name, value)
            names.append(name)

    yield set_options
    for name in names:
        options.delValue(name)


@pytest.mark.parametrize("name", CASES | ONE_RANK_CASES)
def test_agrees_with_elimination(name):
    assert_agrees_with_elimination(*(CASES | ONE_RANK_CASES)[name])


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_elimination_without_petsc(name):
    call, scheme, options = CASES[name]
    assert_agrees_with_elimination(call, scheme, options | {"engine": "scipy"})


def test_three_species_against_independent_poisson_laws():
    result = stationary(parse(CASCADE), method="iterative", layout="states")
    exact = sum(stats.poisson.logpmf(result[name], mean) for name, mean in zip("ABC", (0.5, 0.5, 0.25), strict=True))
    np.testing.assert_allclose(result.log10_probability * np.log(10), exact, rtol=0, atol=1e-10)
    assert result.probability.min() < 1e-16


def test_three_species_against_the_law_of_their_total():
    result = quasi_stationary(load("three-types", K=4), method="iterative", layout="states", rtol=1e-8)
    log_mte, log_law = exact_total(4)
    marginal = np.bincount(result.A + result.B + result.C, result.probability)
    np.testing.assert_allclose(marginal[1:15], 10 ** log_law[:14], rtol=1e-8)
    assert result.mte == pytest.approx(10**log_mte, rel=1e-8)


def test_four_types_behind_a_low_barrier_are_found_by_sweeps():
    names = "ABCD"
    lines = [
        f"{name} -> 2 {name} @ R0\n{name} => 0 @ {name}*(1 + (R0-1)*(A+B+C+D-1)/K)\n{name} -> {following} @ 3"
        for name, following in zip(names, "BCDA", strict=True)
    ]
    scheme = parse("\n".join([*lines, "A = 1"]), R0=5, K=1)
    result = quasi_stationary(scheme, method="iterative", engine="scipy", layout="states")
    total = quasi_stationary(parse("A -> 2 A @ 5\nA => 0 @ A*(1 + 4*(A-1))"), rtol=1e-13)
    assert result.eigensolver == "Gauss-Seidel"
    assert result.mte == pytest.approx(total.mte.item(), rel=1e-11)
    law = np.bincount(sum(result[name] for name in names), result.probability)
    np.testing.assert_allclose(law[:9], total.probability[:9], rtol=1e-11)


def test_a_domain_shaped_on_a_coarse_lattice(monkeypatch):
    monkeypatch.setattr(coarse, "_COARSE_VOLUME", 300)
    limits, find = [], coarse.coarse_limits
    monkeypatch.setattr(coarse, "coarse_limits", lambda *job: limits.append(find(*job)) or limits[0])
    assert_agrees_with_elimination("quasi_stationary", load("two-types", K=40, R0=8), {})
    assert limits[0] is not None


def test_slepc_runs_for_a_low_barrier_and_on_request():
    low, high = load("sis", N=3000, R0=0.99), load("theta-logistic", N=200)
    assert quasi_stationary(low, method="iterative").eigensolver == "SLEPc krylovschur"
    assert quasi_stationary(high, method="iterative").eigensolver == "inverse iteration"
    assert assert_agrees_with_elimination("quasi_stationary", high, {"engine": "petsc"}).eigensolver.startswith("SLEPc")


@pytest.mark.parametrize(("scheme", "fate"), [("sis", "extinction"), ("moran", "mixed"), ("telegraph", "persistence")])
def test_solve_finds_the_fate(scheme, fate):
    result = solve(load(scheme), method="iterative")
    assert (result.fate, result.method) == (fate, "iterative")


def test_options_reach_petsc_and_slepc(petsc_options):
    petsc_options(ksp_type="gmres", pc_type="lu", eps_type="arnoldi")
    result = assert_agrees_with_elimination("quasi_stationary", load("theta-logistic", N=3), {})
    assert (result.linear_solver, result.eigensolver) == ("gmres with lu", "SLEPc arnoldi")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_max_it": 2, "pc_type": "none"}, "did not converge"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "did not converge"),
        ({"pc_type": "nonesuch"}, "(?s)PETSc failed.*nonesuch"),
    ],
)
def test_a_useless_linear_solver_gives_no_result(petsc_options, options, message):
    petsc_options(**options)
    with pytest.raises(SolveError, match=message):
        stationary(parse(TOGGLE), method="iterative")


@pytest.mark.parametrize(
    ("call", "text", "options", "error", "message"),
    [
        (stationary, TOGGLE, {"relaxation": True}, SolveError, "no relaxation time"),
        (stationary, TOGGLE, {"max_states": 100}, SolveError, "max_states=100"),
        (stationary, "A -> 2 A @ 2\nA -> B @ 1\nA = 1", {}, SolveError, "without limit"),
        (stationary, "0 -> A @ 1e-200\nA -> 0 @ 1", {}, SolveError, "rates outside"),
        (stationary, "0 -> A @ 9\nA -> B @ 1\nB => 0 @ B*(7.5-B)", {}, SchemeError, "negative.*B=8"),
        (quasi_stationary, "A + B -> 2 A @ 1\nA + B -> 2 B @ 1\nA = 3\nB = 3\nuntil A == 0", {}, SolveError, "never"),
        (quasi_stationary, "0 -> 2 A @ 1\n2 A -> 0 @ 1\nA = 1", {}, SolveError, "infinite"),
    ],
)
def test_refusals(call, text, options, error, message):
    with pytest.raises(error, match=message):
        call(parse(text), method="iterative", **options)


def test_equally_slow_classes_share_the_law():
    assert_agrees_with_elimination("quasi_stationary", parse(COMPETITION.replace("2.5", "2")), {})


def test_a_variance_beyond_the_solver_is_missing_and_says_so():
    result = first_passage(parse("A => 0 @ 1\nA = 3000"), method="iterative", rtol=1e-13).sel(A=3000)
    assert result.mean_time == pytest.approx(3000, rel=1e-13)
    assert np.isnan(result.time_variance)
    assert "time_variance is missing" in result.attrs["notes"]


def test_too_little_memory_is_refused(monkeypatch):
    monkeypatch.setenv("MESOLVE_MEMORY_GB", "0.002")
    with pytest.raises(SolveError, match=r"GB of memory.*more nodes"):
        stationary(parse(CASCADE), method="iterative", bounds=WALLS)


def test_auto_eliminates_small_problems_without_loading_petsc_or_mpi():
    script = f"""
import sys, mesolve
assert mesolve.solve(mesolve.parse({CASCADE!r})).method == "direct"
assert not [name for name in sys.modules if name.startswith(("petsc4py", "mpi4py")) or "multigrid" in name]
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.parametrize(
    "limits", [{"_WORTH_ORDERING": (1000, 1000)}, {"_START_SECONDS": 0.0, "_SECONDS_PER_JUMP": 0.0}]
)
def test_auto_iterates_where_elimination_is_slow(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(methods if hasattr(methods, name) else solver, name, value)
    assert solve(parse(CASCADE), bounds=WALLS).method == "iterative"
    assert solve(parse(CASCADE), bounds=WALLS, engine="scipy").method == "iterative"
    assert solve(parse(TOGGLE)).method == "direct"
    # The iterative method refuses so small a rate.
    assert stationary(parse(CASCADE + "\nC -> A @ 1e-200"), bounds=WALLS).method == "direct"


def test_auto_iterates_where_elimination_does_not_fit_also_without_petsc(monkeypatch):
    monkeypatch.setenv("MESOLVE_MEMORY_GB", "0.04")
    walls = dict.fromkeys("ABC", 31)
    assert stationary(parse(CASCADE), bounds=walls).method == "iterative"
    monkeypatch.setattr(petsc, "is_installed", lambda: False)
    result = stationary(parse(CASCADE), bounds=walls)
    assert (result.method, result.engine) == ("iterative", "scipy")
    assert result.probability.sel(A=0, B=0, C=0) == pytest.approx(np.exp(-1.25), rel=1e-10)

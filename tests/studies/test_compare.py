"""Verdicts on formulas, against closed forms and against ratios made to order."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
import xarray as xr

import mesolve
from mesolve.studies.extrapolation import Series
from mesolve.studies.verdict import judge
from validation import verdicts

THETA = mesolve.load("theta-logistic")
WKB = "2*sqrt(pi)*exp(2*N*(1-log(2)))/(mu*N^1.5)"
SIZES = 50.0 * 2 ** np.arange(8)
DOUBLING = {"N": SIZES}
Q3 = "N^(2*n-3) * (n-1) * hyp1f2(1, n, n-1, N^2) / (gamma(n)^2 * besseli(1, 2*N))"
Q3_AS_PRINTED = "N^(2*n-4) * (n-1) * (n-2) * hyp1f2(1, n, n-2, N^2) / (gamma(n)^2 * besseli(2, 2*N))"


def within_error(result, name, truth):
    return abs(result[name] - truth) <= result[f"{name}_error"]


def test_a_correct_formula():
    result = mesolve.compare(THETA, WKB, DOUBLING)
    assert (result.verdict, result.order) == ("correct", 1)
    assert within_error(result, "limit", 1) and result.limit_error < 1e-8
    assert within_error(result, "first_correction", 25 / 24) and result.first_correction_error < 1e-5
    assert result.ratio.sel(N=[100, 1600]).values == pytest.approx([1.01070825, 1.00065214], rel=1e-8)


@pytest.mark.parametrize(
    ("factor", "verdict", "name", "truth"),
    [
        ("1/2", "wrong prefactor", "limit", 2),
        ("1.000001", "wrong prefactor", "limit", 1 / 1.000001),
        ("sqrt(N)", "wrong power", "missing_power", -0.5),
        ("N^-0.001", "wrong power", "missing_power", 0.001),
        ("exp(1e-9*N)", "wrong exponent", "missing_action", -1e-9),
        ("exp(-N) * 7 * N^2", "wrong exponent", "missing_action", 1),
        ("1 + 25/(24*N) + 3/N^1.5", "correct", "first_correction", -3),
    ],
)
def test_each_fault_is_named_and_measured(factor, verdict, name, truth):
    result = mesolve.compare(THETA, f"({factor}) * {WKB}", DOUBLING)
    assert result.verdict == verdict
    assert within_error(result, name, truth) and result[f"{name}_error"] < 0.01 * abs(truth)


@pytest.mark.parametrize(
    ("factor", "verdict"),
    [
        ("exp(sqrt(N))", "wrong exponent"),
        ("exp(N^2)", "wrong exponent"),
        ("N^N", "wrong exponent"),
        ("exp(-2000)", "wrong prefactor"),
        ("-1", "differs"),
        ("log(N)", "wrong logarithm"),
        ("1 + 3/log(N)", "correct"),
        ("1 + 1e5/N", "can't tell"),
        ("2 + sin(N)", "can't tell"),
    ],
)
def test_stranger_faults(factor, verdict):
    assert mesolve.compare(THETA, f"({factor}) * {WKB}", DOUBLING, refine=False).verdict == verdict


@pytest.mark.parametrize(
    ("bracket", "order", "truth"),
    [
        ("1 + 1.0417/N", 1, Fraction(25, 24) - Fraction("1.0417")),
        ("1 + 25/(24*N) + 3217/(1152*N^2) + 4817021/(414720*N^3) + 65/N^4", 4, Fraction(523890529, 7962624) - 65),
    ],
)
def test_the_first_wrong_term_is_named(bracket, order, truth):
    result = mesolve.compare(THETA, f"({bracket}) * {WKB}", {"N": SIZES[:4]})
    assert (result.verdict, result.order, result.log_order) == ("correct", order, 0)
    assert within_error(result, "first_correction", float(truth))
    assert result.first_correction_error < 1e-11 and f"1 + a/N{f'^{order}' * (order > 1)} " in result.explanation.item()


def test_doubles_alone_do_not_make_a_formula_exact():
    scheme, grid = mesolve.parse("0 -> A @ N\nA -> 0 @ 3\nN = 1"), {"N": SIZES[:4]}
    exact, nearly = (mesolve.compare(scheme, f, grid, quantity="variance") for f in ("N/3", "N/3 + N^-7"))
    assert exact.verdict == "exact" and exact.limit_error < 1e-15 and exact.digits_used == 40
    assert (nearly.verdict, nearly.order) == ("correct", 8) and within_error(nearly, "first_correction", -3)
    assert mesolve.compare(scheme, "0.3333333333333333*N", grid, quantity="variance").verdict == "exact"


def test_digits_judge_a_law_state_by_state():
    scheme, law = mesolve.parse("0 -> A @ 0.1\nA -> 0 @ 1"), "exp(-0.1) * 0.1^n / factorial(n)"
    assert mesolve.compare(scheme, law, quantity="probability", digits=40).verdict == "exact"
    assert mesolve.compare(scheme, f"{law} * (1 + 1e-30*n)", quantity="probability", digits=40).verdict == "differs"


@pytest.mark.parametrize(
    ("formula", "verdict", "term", "truth"),
    [
        ("log(N) + 0.5", "correct", (0, -1), np.euler_gamma - 0.5),
        ("2*log(N)", "wrong prefactor", (0, -1), np.euler_gamma),
        ("1", "wrong logarithm", None, 1),
    ],
)
def test_a_time_that_grows_like_a_logarithm(formula, verdict, term, truth):
    """The harmonic number is log N + Euler's constant + 1/(2 N) + ..."""
    scheme = mesolve.parse("A -> 0 @ 1\nA = N\nN = 1")
    result = mesolve.compare(scheme, formula, DOUBLING, quantity="mean_time")
    assert result.verdict == verdict and (term is None or (result.order, result.log_order) == term)
    assert within_error(result, "first_correction" if term else "missing_log_power", truth)


def test_a_logarithmic_correction(command):
    code, out, _ = command(
        "compare", "theta-logistic", f"(1 + 2*log(N)/N) * {WKB}", "N=log:50:6400:8", "--json", "--no-refine"
    )
    printed = json.loads(out)
    assert (code, printed["verdict"], printed["order"], printed["log_order"]) == (0, "correct", 1, 1)
    assert abs(printed["first_correction"] + 2) <= printed["first_correction_error"] < 0.01


def test_a_sample_of_the_synthetic_series():
    counts = verdicts.tally(verdicts.cases(7)[::113], refine=False)
    assert counts[True, "wrong"] == counts[False, "wrong"] == 0 and counts[True, "right"] >= 7


def test_the_rounded_exponent_for_three_competitors():
    formula = "sqrt(3*pi)/2^(1/4) * exp(1.183*N) / (mu*N^2.5)"
    result = mesolve.compare(THETA.with_values(c=3), formula, DOUBLING)
    assert (result.verdict, result.limit) == ("wrong exponent", 0)
    assert within_error(result, "missing_action", 1.182801630728107 - 1.183)


@pytest.mark.parametrize("sizes", [[100], [100, 200, 400], [100, 101, 102, 103, 104]])
def test_too_few_points_get_no_verdict(sizes):
    result = mesolve.compare(THETA, WKB, {"N": sizes}, refine=False)
    assert result.verdict == "can't tell" and math.isnan(result.limit)


def test_a_ratio_that_is_merely_near_one_is_not_called_correct():
    formula = "2*sqrt(pi)*exp(0.6137*N)/(mu*N^1.5)"
    assert mesolve.compare(THETA, formula, {"N": SIZES[:4]}, refine=False).verdict == "can't tell"
    settled = mesolve.compare(THETA, formula, {"N": SIZES[:4]})
    assert settled.verdict == "wrong exponent" and abs(settled.missing_action - (2 - math.log(4) - 0.6137)) < 1e-15
    assert settled.points_used > 4 and settled.digits_used > 20 and settled.sizes["N"] == 4
    assert mesolve.compare(THETA, formula, DOUBLING).verdict == "wrong exponent"


def test_each_other_axis_gets_its_own_verdict_and_failures_are_kept():
    result = mesolve.compare(THETA, WKB, {"N": SIZES[5::-1], "c": [2, 3, 2.5]})
    assert result.verdict.values.tolist() == ["correct", "wrong exponent", "can't tell"]
    assert result.attrs["failures"] == 6


def test_a_small_parameter_goes_to_zero():
    result = mesolve.compare(THETA, "2*sqrt(pi*mu)*exp(2*(1-log(2))/mu)", {"mu": 1 / SIZES})
    assert result.verdict == "correct" and within_error(result, "first_correction", 25 / 24)


def test_a_rate_called_gamma_leaves_the_gamma_function():
    formula = "2*sqrt(2/N) * gamma(1/2) * exp(N*(log(2) - 1/2)) / gamma"
    assert mesolve.compare(mesolve.load("sis", gamma=3), formula, {"N": SIZES[:6]}).verdict == "correct"


def test_the_printed_q_for_three_breeders_is_exposed():
    scheme = mesolve.load("von-bertalanffy", b=3, N=5)
    right = mesolve.compare(scheme, Q3, quantity="hit_probability")
    assert right.verdict == "exact" and "leaves out 1 " in right.explanation.item()
    wrong = mesolve.compare(scheme, Q3_AS_PRINTED, {"n": range(3, 9)}, quantity="hit_probability")
    assert wrong.verdict == "differs"
    assert wrong.ratio.sel(A=5) == pytest.approx(0.87723021242277 / 0.94886447655399, rel=1e-10)


def test_cancellation_in_a_formula_costs_no_accuracy():
    scheme, formula = mesolve.load("von-bertalanffy", N=5), "1 - uppergamma(A-1, N)/gamma(A-1)"
    result = mesolve.compare(scheme, formula, {"A": [2, 60, 600]}, quantity="hit_probability")
    assert result.verdict == "exact" and result.log10_formula.sel(A=600) < -900


def test_a_half_integer_order():
    """Q(N) is a Poisson tail, 1/2 + 4/(3 sqrt(2 pi N)) + ..."""
    result = mesolve.compare(mesolve.load("von-bertalanffy"), "1/2", DOUBLING, quantity="hit_probability")
    assert (result.verdict, result.order) == ("correct", 0.5)
    assert within_error(result, "first_correction", 8 / 3 / math.sqrt(2 * math.pi))


def test_laws_with_a_conserved_species_and_with_two_free_ones():
    swap = mesolve.parse("A <-> B @ 1, 2\nN = 30\nA = N")
    binomial = "binomial(N, A) * (2/3)^A * (1/3)^B"
    assert (
        mesolve.compare(swap, binomial, {"N": [5, 40]}, quantity="probability").verdict.values.tolist() == ["exact"] * 2
    )
    assert mesolve.compare(swap, f"3*{binomial}", quantity="probability").verdict == "wrong prefactor"
    chain = mesolve.parse("0 -> X @ 1\nX -> Y @ 1\nY -> 0 @ 2")
    poisson = "exp(-3/2) / (2^Y * factorial(X) * factorial(Y))"
    assert mesolve.compare(chain, poisson, quantity="probability").verdict == "exact"


def test_a_state_that_moves_with_the_size_gives_stirlings_series():
    scheme = mesolve.parse("0 -> A @ N\nA -> 0 @ 1\nN = 1")
    result = mesolve.compare(scheme, "1/sqrt(2*pi*n)", {"N": SIZES[:6]}, quantity="probability", at={"A": "N"})
    assert result.verdict == "correct" and within_error(result, "first_correction", -1 / 12)


def test_an_exponentially_small_error_has_no_order():
    result = mesolve.compare(THETA.with_values(d=1), "2*N", {"N": [1, 2, 4, 8, 16, 32]}, quantity="mean_count")
    assert (result.verdict, result.order) == ("correct", math.inf)


@pytest.mark.parametrize("seed", range(8))
def test_random_ratios_get_the_right_verdict_or_none(seed):
    rng = np.random.default_rng(seed)
    sizes = [SIZES, SIZES[:6], np.arange(10.0, 1001, 10), np.geomspace(10, 1e5, 30)][seed % 4]
    step = 1 / (1 + seed // 4)
    coefficients, noise = rng.uniform(0.3, 2, 6) * rng.choice([-1, 1], 6), 1e-13 + 5e-16 * sizes
    tail = sum(a * sizes ** (-step * j) for j, a in enumerate(coefficients, 1)) + noise * rng.uniform(-1, 1, sizes.size)
    faults = {"correct": 0, "wrong prefactor": 0.1, "wrong power": 0.2 * np.log(sizes), "wrong exponent": 1e-3 * sizes}
    for verdict, fault in faults.items():
        found = judge(Series.of(sizes, tail + fault, noise), np.ones(sizes.size), "N")
        # Half powers through six points are within the reach of a chance fit.
        assert found.verdict == verdict or (found.verdict == "can't tell" and step < 1 and sizes.size == 6)
        if found.verdict == "correct":
            assert found.order == step
            assert abs(found.first_correction.value - coefficients[0]) <= found.first_correction.error


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("exp(M)", {}, "unknown name 'M'"),
        ("2 N", {}, "To multiply"),
        ("gammainc(1, N)", {}, "uppergamma"),
        ("hyp1f2(1, N)", {}, "takes 4 arguments"),
        ("__import__(N)", {}, "unknown function"),
        ("sqrt(-N)", {}, "undefined"),
        (3, {}, "must be text"),
        ("N", {"quantity": "mean"}, "quantity must be"),
        ("N", {"along": "c"}, "along must be"),
        ("N", {"at": {"A": 3}}, "does not depend"),
        ("N", {"path": "x.nc"}, "no option 'path'"),
        ("N", {"rtoll": 1}, "Did you mean 'rtol'"),
    ],
)
def test_bad_input(formula, options, words):
    with pytest.raises(mesolve.SchemeError, match=words):
        mesolve.compare(THETA, formula, {"N": [10, 20]}, **options)


def test_a_quantity_that_does_not_exist_raises():
    with pytest.raises(mesolve.SolveError, match=r"at N=10: .*infinite"):
        mesolve.compare(THETA.with_values(d=1), "N", {"N": [10, 20]})


def test_the_command(command, tmp_path):
    code, out, _ = command("compare", "theta-logistic", WKB, "N=log:50:6400:8", "--json", "-oc.nc", "--plot", "c.png")
    printed = json.loads(out)
    assert (code, printed["verdict"], printed["order"], printed["exact"][-1]) == (0, "correct", 1, None)
    saved = xr.load_dataset(tmp_path / "c.nc")
    assert saved.first_correction == printed["first_correction"] == pytest.approx(25 / 24, rel=1e-6)
    np.testing.assert_allclose(mesolve.plot(saved).axes[1].lines[0].get_ydata(), saved.ratio, rtol=1e-8)

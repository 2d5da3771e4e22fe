"""The extrapolated form of the MTE, against WKB closed forms."""

import json
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import xarray as xr
from mpmath import mp
from scipy import integrate

import mesolve
from mesolve.studies.cross_check import Theory
from mesolve.studies.extrapolation import Extrapolated, Series

NAMES = ("action", "power", "prefactor", "first_correction")
THETA = mesolve.load("theta-logistic")
THETA_FORM = (2 * (1 - math.log(2)), -0.5, 2 * math.sqrt(math.pi), 25 / 24)
TWINS = ("", "_error", "_digits")
SQUARES = [k * k for k in range(10, 34)]


def assert_text(text, truth, digits):
    """It has so many digits or more, and the last is right to within one."""
    number = Decimal(str(np.asarray(text)))
    _, figures, last = number.as_tuple()
    assert len(figures) >= digits and abs(Fraction(number) - Fraction(str(truth))) <= Fraction(10) ** last


def assert_form(result, truths, tolerances):
    """Each error covers the truth, and is itself within the tolerance."""
    assert result.fits
    for name, truth, tolerance in zip(NAMES, truths, tolerances, strict=False):
        assert abs(result[name] - truth) <= result[f"{name}_error"] <= tolerance, name


def test_two_competitors():
    assert_form(mesolve.asymptotics(THETA, "N"), THETA_FORM, (1e-9, 1e-5, 1e-4, 1e-2))


@pytest.mark.parametrize(("c", "d", "r0"), [(2, 2, 1.5), (3, 2, 5), (4, 1, 2)])
def test_three_reactions(c, d, r0):
    def path(z):
        return (math.factorial(c) * (1 - z) * (z - 1 / r0) / ((1 - z**d) * z ** (c - d))) ** (1 / (c - 1))

    action = integrate.quad(path, 1 / r0, 1, epsabs=0, epsrel=1e-13)[0]
    prefactor = math.sqrt(2 * math.pi * r0**c / ((c - 1) * (r0 - 1) * (r0**d - 1)))
    prefactor *= (r0 * d**c / (math.factorial(c) * (r0 - 1) ** c)) ** (1 / (2 * c - 2))
    result = mesolve.asymptotics(mesolve.load("theta-logistic-death", c=c, d=d, R0=r0), "N")
    assert_form(result, (action, -0.5, prefactor), (1e-9, 1e-5, 1e-4))


def test_two_species():
    """The total of the two types is a logistic process of its own."""
    scheme = mesolve.load("two-types", R0=20)
    result = mesolve.asymptotics(scheme, "K", range(30, 71, 5))
    total = mesolve.parse("A -> 2 A @ 20\nA => 0 @ A*(1 + 19*(A-1)/K)\nK = 1")
    reference = mesolve.asymptotics(total, "K")
    assert reference.action == pytest.approx(1 - math.log(20) / 19, rel=1e-10)
    assert_form(result, [float(reference[name]) for name in NAMES], (1e-4, 1e-2, 1e-2, 0.1))
    assert result.wkb_action == pytest.approx(float(reference.action), rel=1e-7)
    assert "confirm" in result.explanation.item() or "agrees" in result.explanation.item()


def test_a_wrong_theory_is_not_used():
    sizes = np.arange(40.0, 401, 40)
    series = Series.of(sizes, 0.1 * sizes - np.log(sizes) / 2 + 1 + np.log1p(3 / sizes), np.full(10, 1e-12))
    right, wrong = (Theory(Extrapolated(0.1, 1e-9), Fraction(-1, 2), Extrapolated(c, 1e-5)) for c in (1.0, 1.01))
    assert right.agrees(series) and wrong.agrees(series) is False
    value, error = next(iter(right.form(series, 1).corrections.values()))
    assert abs(value - 3) <= error < 0.05


def test_corrections_are_found_as_fractions(command, tmp_path):
    code, out, _ = command("asymptotics", "theta-logistic", "N", "--terms", 4, "-o", "a.nc", "--plot", "a.png")
    fractions = ["25/24", "3217/1152", "4817021/414720", "523890529/7962624"]
    saved = xr.load_dataset(tmp_path / "a.nc")
    assert code == 0 and f"a4 = {fractions[3]} " in out
    assert saved.correction_fraction.values.tolist() == fractions and saved.term.values.tolist() == [1, 2, 3, 4]
    for value, error, text, fraction in zip(*(saved[f"correction{k}"].values for k in TWINS), fractions, strict=True):
        assert abs(Fraction(value) - Fraction(fraction)) <= error < 1e-12
        assert_text(text, Fraction(fraction), 20)
    with mp.workdps(100):
        assert_text(saved.prefactor_digits, 2 * mp.sqrt(mp.pi), 20)


def test_stirlings_series_from_a_probability():
    scheme = mesolve.parse("0 -> A @ N\nA -> 0 @ 1\nN = 1")
    result = mesolve.asymptotics(scheme, "N", range(100, 341, 12), terms=3, quantity="probability", at={"A": "N"})
    assert result.correction_fraction.values.tolist() == ["-1/12", "1/288", "139/51840"]
    assert result.action == 0 and result.prefactor == pytest.approx(1 / math.sqrt(2 * math.pi), rel=1e-15)


def test_a_coefficient_that_is_no_fraction_is_not_called_one():
    """The mean is N/(1 + sqrt(2)/N)."""
    scheme = mesolve.parse("0 -> A @ N\nA -> 0 @ 1 + sqrt(2)/N\nN = 1")
    result = mesolve.asymptotics(scheme, "N", range(40, 241, 10), terms=3, quantity="mean_count")
    assert result.correction_fraction.values.tolist() == ["", "2", ""]
    assert result.correction.values == pytest.approx([-math.sqrt(2), 2, -math.sqrt(8)], rel=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_fractions_need_digits_to_spare(seed):
    rng = np.random.default_rng(seed)
    for value, error in zip(rng.uniform(-30, 30, 300).tolist(), 10 ** rng.uniform(-15, -3, 300), strict=True):
        assert Extrapolated(value, error).fraction() is None
    assert Extrapolated(25 / 24, 1e-14).fraction() == Fraction(25, 24)
    assert Extrapolated(25 / 24, 1e-6).fraction() is None


def test_a_critical_point_has_half_powers():
    """From one infected, Ramanujan's sum of N!/((N-k)! N^k k) grows like (log N + log 2 + Euler's constant)/2."""
    critical = mesolve.load("sis", R0=1)
    result = mesolve.asymptotics(critical, "N", SQUARES)
    assert result.fits and result.form == "C N^p (1 + a1/N^(1/2) + ...)" and "critical" in result.explanation.item()
    assert abs(result.power - 0.5) <= result.power_error < 1e-10 and result.term_power.item() == -0.5
    result = mesolve.asymptotics(critical, "N", SQUARES, quantity="mean_time")
    assert (result.power, result.log_power) == (0, 1) and abs(result.prefactor - 0.5) <= result.prefactor_error < 1e-8
    assert abs(result.first_correction - math.log(2) - np.euler_gamma) <= result.first_correction_error < 1e-6
    assert mesolve.plot(result).axes[1].get_xlabel() == "log(N)^-1"


def test_a_declining_population_has_a_logarithm():
    """From N infected the time is (log N + log(1 - R0) + Euler's constant)/(1 - R0) + ..."""
    scheme = mesolve.load("sis", R0=0.5, I="N")
    result = mesolve.asymptotics(scheme, "N", SQUARES, terms=2, quantity="mean_time")
    assert result.form == "C N^p log(N) (1 + a1/log(N) + a2/N + ...)" and "like log(N)" in result.explanation.item()
    assert abs(result.prefactor - 2) <= result.prefactor_error < 1e-8
    assert abs(result.first_correction - (np.euler_gamma - 2 * math.log(2))) <= result.first_correction_error < 1e-8


def test_a_power_that_no_form_has_gives_no_false_fit():
    scheme = mesolve.parse("A -> 0 @ 1/(1 + N^-0.37)\nN = 1")
    result = mesolve.asymptotics(scheme, "N", SQUARES, terms=2)
    assert result.verdict == "can't tell" and result.correction.isnull().all()


@pytest.mark.parametrize("quantity", ["flux[1]", "mean_count_sensitivity[k]", "relaxation_time"])
def test_other_quantities(quantity):
    """Deaths balance the inflow N + 1; the mean falls like 1/(k + 1/N), and so does the relaxation time."""
    scheme = mesolve.parse("0 -> A @ N + 1\nA -> 0 @ k + 1/N\nN = 1\nk = 1")
    result = mesolve.asymptotics(scheme, "N", [20, 40, 80, 160, 320, 640, 1280], quantity=quantity)
    assert result.fits and abs(result.prefactor - 1) <= result.prefactor_error < 1e-3
    assert abs(result.first_correction - (1 if "flux" in quantity else -1)) <= result.first_correction_error


def test_results_give_way_to_the_parameter():
    result = mesolve.asymptotics(mesolve.parse("A -> 0 @ 1 + 1/term\nterm = 1"), "term", SQUARES, terms=2)
    assert result.correction_fraction.sel(term_=2) == "1"


def test_below_the_threshold_the_time_tends_to_a_constant():
    result = mesolve.asymptotics(mesolve.load("sis", R0=0.5), "N")
    assert_form(result, (0, 0, 2), (1e-9, 1e-5, 1e-4))
    assert "no barrier" in result.explanation.item()


def test_a_parameter_that_is_not_the_size_does_not_fit():
    result = mesolve.asymptotics(THETA.with_values(c=3, mu=3), "lam", [500 * 2**k for k in range(10)])
    assert result.verdict == "does not fit" and "lam^0.5" in result.explanation.item()


def test_small_sizes_give_no_false_confidence():
    result = mesolve.asymptotics(THETA, "N", [2, 4, 6, 8, 10, 12])
    assert result.verdict == "can't tell"
    for name, truth in zip(NAMES, THETA_FORM, strict=True):
        assert math.isnan(result[name]) or abs(result[name] - truth) <= result[f"{name}_error"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["n"], "Did you mean 'N'"), (["N", [10, 20]], "6 or more"), (["N", range(8)], "above 0"), ([5], "the name")],
)
def test_bad_input(arguments, words):
    with pytest.raises(mesolve.SchemeError, match=words):
        mesolve.asymptotics(THETA, *arguments)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"terms": 0}, "terms must be a whole number from 1 to 20"),
        ({"terms": 2.5}, "terms must be"),
        ({"digits": 500}, "digits must be"),
        ({"quantity": "mean"}, "quantity must be"),
        ({"quantity": "probability"}, "Choose the count"),
        ({"at": {"A": 3}}, "does not depend"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(mesolve.SchemeError, match=words):
        mesolve.asymptotics(THETA, "N", **options)


def test_a_scheme_that_never_dies_out_raises():
    with pytest.raises(mesolve.SolveError, match="infinite"):
        mesolve.asymptotics(THETA.with_values(d=1), "N")


@pytest.mark.parametrize("growing", ["N", "N=log:25:3200:8"])
def test_the_command(growing, command, tmp_path):
    code, out, _ = command("asymptotics", "theta-logistic", growing, "c=3", "--json", "-o", "a.nc", "--plot", "a.png")
    printed = json.loads(out)
    assert (code, printed["fits"]) == (0, True)
    assert printed["action"] == xr.load_dataset(tmp_path / "a.nc").action == pytest.approx(1.182801630728107, abs=1e-10)

"""The extrapolated form of the MTE, against WKB closed forms."""

import json
import math

import pytest
import xarray as xr
from scipy import integrate

import mesolve

NAMES = ("action", "power", "prefactor", "first_correction")
THETA = mesolve.load("theta-logistic")
THETA_FORM = (2 * (1 - math.log(2)), -0.5, 2 * math.sqrt(math.pi), 25 / 24)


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


def test_a_critical_point_does_not_fit():
    result = mesolve.asymptotics(mesolve.load("sis", R0=1), "N")
    assert not result.fits and result.verdict == "does not fit"
    assert "critical point" in result.explanation.item() and "p = 0.5000" in result.explanation.item()
    assert all(math.isnan(result[name]) for name in NAMES)
    assert mesolve.plot(result).axes[1].lines[0].get_ydata()[-1] == pytest.approx(0.5, abs=0.01)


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


def test_a_scheme_that_never_dies_out_raises():
    with pytest.raises(mesolve.SolveError, match="infinite"):
        mesolve.asymptotics(THETA.with_values(d=1), "N")


@pytest.mark.parametrize("growing", ["N", "N=log:25:3200:8"])
def test_the_command(growing, command, tmp_path):
    code, out, _ = command("asymptotics", "theta-logistic", growing, "c=3", "--json", "-o", "a.nc", "--plot", "a.png")
    printed = json.loads(out)
    assert (code, printed["fits"]) == (0, True)
    assert printed["action"] == xr.load_dataset(tmp_path / "a.nc").action == pytest.approx(1.182801630728107, abs=1e-10)

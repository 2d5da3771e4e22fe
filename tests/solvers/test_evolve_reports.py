"""The moments of reports against closed forms, and the forecast of evolve's cost."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

from mesolve import SchemeError, SolveError, evolve, parse
from mesolve.cli.main import main


def moments(text, report, times, **options):
    result = evolve(parse(f"{text}\ng = {report}\nreport g"), times, **options)
    return result.mean_count.sel(species="g").values, result.variance.sel(species="g").values, result.attrs


def assert_powers(found, base, means):
    """base^A for a Poisson count A."""
    mean, variance, attrs = found
    assert (np.abs(mean - np.exp((base - 1) * means)) <= 1e-8 * np.exp(max(abs(base) - 1, 0) * means)).all()
    np.testing.assert_allclose(variance, np.exp((base**2 - 1) * means) - np.exp(2 * (base - 1) * means), 1e-8, 1e-8)
    assert "unresolved" not in attrs


@pytest.mark.parametrize("base", [4, -4, 1.1, -1, 0.5])
@pytest.mark.parametrize("times", [[0, 1e-9, 0.3, 2, 30], [1e30], np.linspace(0, 3, 150)])
def test_exponential_reports(base, times):
    assert_powers(moments("0 <-> A @ 4, 1", f"({base})^A", times), base, -4 * np.expm1(-np.array(times)))


@pytest.mark.parametrize(
    ("text", "report", "mean"),
    [
        ("0 -> A @ 2", "3^A", lambda t: 2 * t),
        ("0 -> A @ 2 + sin(t)", "3^A", lambda t: 2 * t + 1 - np.cos(t)),
        ("0 -> A @ 2e6 * (1 + t)\nA -> 0 @ 1e6", "3^A", lambda t: 2 * (1 + t) - 2e-6),
        ("0 -> A @ 2\nA -> B @ 1", "3^(A + B)", lambda t: 2 * t),
        ("0 -> A @ 2\nwhen t >= 1: A = 0", "3^A", lambda t: 2 * (t % 1)),
    ],
)
def test_exponential_reports_under_each_propagator(text, report, mean):
    times = np.array([0.5, 1.5])
    assert_powers(moments(text, report, times), 3, mean(times))


@pytest.mark.parametrize(("condition", "chance"), [(">= 60", poisson.sf(59, 4)), ("== 131", poisson.pmf(131, 4))])
@pytest.mark.parametrize("time", [40, 1e20])
def test_a_far_corner(condition, chance, time):
    assert moments("0 <-> A @ 4, 1", f"A {condition}", [time])[0] == pytest.approx(chance, abs=1e-10)
    mean, variance, _ = moments("0 <-> A @ 4, 1", f"(A {condition}) / {chance**0.5}", [time])
    assert (mean, variance) == (pytest.approx(0, abs=1e-8), pytest.approx(1, rel=1e-8))
    assert moments("0 <-> A @ 4, 1", f"(A {condition}) / {chance}", [time])[0] == pytest.approx(1, rel=1e-8)


def test_a_far_corner_of_two_species():
    chance = poisson.sf(39, 2) * poisson.sf(29, 1)
    found = moments("0 <-> A @ 2, 1\n0 <-> B @ 1, 1", f"(A >= 40 and B >= 30) / {chance}", [40])
    assert found[0] == pytest.approx(1, rel=1e-8)


def test_the_lower_tail():
    mean, variance, _ = moments("0 <-> A @ 3000, 1\nA = 0", "exp(600 - A/4)", [50])
    assert mean == pytest.approx(0, abs=1e-8)
    assert variance == pytest.approx(math.exp(1200 + 3000 * math.expm1(-0.5)), rel=1e-8)


def test_a_state_behind_a_very_rare_jump():
    mean = moments("G -> H @ 1e-70\nH -> X @ 1\nG = 1", "1e70 * X", [3])[0]
    assert mean == pytest.approx(2 + math.exp(-3), rel=1e-8)


def test_a_variance_beyond_doubles_is_nan_and_the_mean_stays(capsys, tmp_path):
    mean, variance, attrs = moments("0 <-> A @ 30, 1", "4^A", [0.1, 40])
    np.testing.assert_allclose(mean, np.exp(-90 * np.expm1([-0.1, -40])), rtol=1e-8)
    assert np.isnan(variance).tolist() == [False, True]
    assert "variance of g" in attrs["unresolved"]
    (tmp_path / "g.scheme").write_text(attrs["scheme"])
    with pytest.raises(SystemExit):
        main(["evolve", str(tmp_path / "g.scheme"), "--times", "40"])
    assert "Not resolved: the variance of g" in capsys.readouterr().out


def test_an_infinite_variance_is_nan():
    """The count is geometric with ratio 1/2, so r^X has a mean only for r < 2."""
    mean, variance, attrs = moments("X -> 2 X @ 1\nX = 1", "1.5^X", [math.log(2)])
    assert mean == pytest.approx(3, rel=1e-8)
    assert np.isnan(variance)
    assert "infinite" in attrs["unresolved"]


def test_a_report_that_is_undefined_somewhere():
    mean, _, attrs = moments("0 <-> A @ 4, 1\nA = 2", "1/A", [0, 1])
    np.testing.assert_array_equal(mean, [0.5, np.nan])
    assert "not finite" in attrs["unresolved"]


def test_a_limit_on_states_costs_only_the_report():
    result = evolve(parse("0 <-> A @ 4, 1\ng = 4^A\nreport g"), [40], max_states=70)
    assert result.variance.values[0] == pytest.approx([4, np.nan], nan_ok=True)
    assert "max_states" in result.attrs["unresolved"]


@pytest.mark.parametrize(("time", "rest"), [(1, ", or sample.*atol=1e-08"), (1000, r"\.$"), (1e20, r"\.$")])
def test_a_journey_that_is_too_far_is_refused_with_what_would_do(time, rest):
    """The first 200,000 jumps, at 9e7 a unit of time, take until 0.0022."""
    with pytest.raises(SolveError, match=rf"too far.*up to about 0\.00[23] or a smaller population{rest}"):
        evolve(parse("2 A -> B @ 2e-13\nA = 3e10"), [time])


def test_advice_fits_a_small_start():
    with pytest.raises(SolveError, match="earlier times") as refusal:
        evolve(parse("X -> 2 X @ 1"), [20])
    assert "smaller population" not in str(refusal.value)


@pytest.mark.parametrize("text", ["2 A -> B @ 2e-12\nA = 3e10", "0 -> A @ 1e6\nA -> B @ 10\nB -> 0 @ 10"])
def test_hours_of_work_are_refused(text):
    with pytest.raises(SolveError, match=r"would take about .* (minutes|hours|days).*MESOLVE_MAX_HOURS"):
        evolve(parse(text), [1], atol=1e-6)


def test_the_limit_on_time_can_be_set(monkeypatch):
    monkeypatch.setenv("MESOLVE_MAX_HOURS", "1e-5")
    with pytest.raises(SolveError, match=r"limit is 0\.036 seconds"):
        evolve(parse("0 -> X @ 1e5"), [1])
    monkeypatch.setenv("MESOLVE_MAX_HOURS", "soon")
    with pytest.raises(SchemeError, match="positive number"):
        evolve(parse("0 -> X @ 1"), [1])

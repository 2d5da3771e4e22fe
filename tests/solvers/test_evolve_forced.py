"""Rates that depend on the time."""

import math

import numpy as np
import pytest
from evolve_checks import assert_law, assert_poisson
from scipy.integrate import solve_ivp
from scipy.stats import binom, nbinom

from mesolve import SchemeError, SolveError, evolve, parse


@pytest.mark.parametrize(("decay", "frequency"), [(1, 2 * math.pi), (1e3, 1), (1e8, 1), (1e20, 1), (1, 1e-20)])
def test_seasonal_immigration(decay, frequency):
    times = np.array([0.1, 1, 5.5]) * max(1, 1 / frequency)
    result = evolve(parse(f"0 -> X @ 10*{decay}*(1 + sin({frequency}*t))\nX -> 0 @ {decay}"), times)
    fading, phase = np.exp(-decay * times), frequency * times
    wave = (decay * np.sin(phase) + frequency * (fading - np.cos(phase))) / (decay**2 + frequency**2)
    assert_poisson(result, 10 * (1 - fading + decay * wave))


@pytest.mark.parametrize(
    ("rate", "time", "integral"),
    [
        ("3*(t > 5)", 6, 3),
        ("mod(t, 1) < 0.5", 4.25, 2.25),
        ("mod(t, 2)", 5, 4.5),
        ("floor(t) + ceil(t)", 3, 9),
        ("where(t < 1, t, 4)", 2, 4.5),
        ("2^30 * (t > 5 and t < 5 + 2^-29)", 100, 2),
        ("1 + 1e6*exp(-((t - 5)/1e-6)^2)", 10, 10 + math.sqrt(math.pi)),
        ("t + 1e-3*exp(-((t - 1.3)/1e-4)^2)", 2, 2 + 1e-7 * math.sqrt(math.pi)),
        ("1e-3/((t - 1)^2 + 1e-6)", 2, 2 * math.atan(1e3)),
        ("1 + 1/(1 + exp(-1000*(t - 5)))", 10, 15),
        ("1 + tanh(1000*(t - 5))", 10, 10),
        ("sqrt(t) + t^1.5", 4, 16 / 3 + 12.8),
        ("log(1 + t) + tan(t) + 2^t", 1, 2 * math.log(2) - 1 - math.log(math.cos(1)) + 1 / math.log(2)),
        ("abs(sin(t))", 3 * math.pi, 6),
        ("max(0, sin(t))", 3 * math.pi, 4),
        ("1 + min(cos(t), sin(t))", 2 * math.pi, 2 * math.pi - 2 * math.sqrt(2)),
        ("factorial(t)/gamma(t) + binomial(t + 1, 2)", 2, 2 + 7 / 3),
        ("5 - t", 5, 12.5),
        ("exp(-t)", 1e300, 1),
    ],
)
def test_the_count_of_arrivals_is_poisson(rate, time, integral):
    assert_poisson(evolve(parse(f"0 -> X @ {rate}"), [time]), [integral])


def test_the_shortest_times():
    assert_poisson(evolve(parse("0 -> X @ 1 + t"), [5e-324, 1e-300, 1]), [0, 0, 1.5])


def test_a_switch_and_then_a_very_long_time():
    assert_poisson(evolve(parse("0 -> X @ 2 + 5*(t >= 40)\nX -> 0 @ 1"), [40, 1e200]), [2, 7])


@pytest.mark.parametrize("speed", [1, 2e4])
def test_rates_that_do_not_separate(speed):
    result = evolve(parse(f"0 -> X @ {speed}*20/(1 + (X/(5 + 4*sin(t)))^2)\nX -> 0 @ {speed}"), [2], bounds={"X": 25})
    counts = np.arange(26)

    def matrix(time, _):
        births = 20 / (1 + (counts / (5 + 4 * math.sin(time))) ** 2) * (counts < 25)
        return speed * (np.diag(births[:-1], -1) + np.diag(counts[1:], 1) - np.diag(births + counts))

    options = {"method": "Radau", "jac": matrix, "rtol": 1e-11, "atol": 1e-14}
    exact = solve_ivp(lambda t, p: matrix(t, p) @ p, (0, 2), counts == 0, **options).y[:, -1]
    assert_law(result, [exact], slack=2e-11)


def test_a_switch_that_depends_on_the_count():
    result = evolve(parse("0 => X @ 5*(t > X)"), [0.5, 1.5])
    np.testing.assert_allclose(result.probability.sel(X=0), np.exp([-2.5, -7.5]), atol=1e-13)
    np.testing.assert_allclose(result.probability.sel(X=1)[1], math.exp(-2.5) + 1.5 * math.exp(-7.5), atol=1e-13)


def test_survival_under_a_varying_hazard():
    times = np.array([0, 1, 2.5])
    result = evolve(parse("X -> 0 @ 1 + cos(t)\nX = 3"), times)
    alive = np.exp(-times - np.sin(times))
    np.testing.assert_allclose(result.survival, 1 - (1 - alive) ** 3, atol=1e-13)
    np.testing.assert_allclose(result.passage_density, 3 * (1 - alive) ** 2 * alive * (1 + np.cos(times)), atol=1e-13)


def test_bursts_on_a_changed_clock():
    result = evolve(parse("0 -> geometric(2) X @ 3*t\nX -> 0 @ t"), [9])
    assert_law(result, [nbinom.pmf(result.X, 3, 1 / 3)])


def test_pulses_that_hold_growth_down_are_not_taken_for_an_explosion():
    result = evolve(parse("X -> 2 X @ 1\nX -> 0 @ 2048*(mod(t, 1) > 1 - 1/1024)\nX = 5"), [40])
    assert result.mean_count.item() == pytest.approx(5 * math.exp(-40), rel=1e-4, abs=0)


def test_a_reset_among_varying_rates():
    assert_poisson(evolve(parse("0 -> X @ t\nwhen t >= 2: X = 0"), [1, 2, 3]), [0.5, 0, 2.5])


@pytest.mark.parametrize("rate", ["(10 - X)*(1 + sin(t))", "10 - X + (10 - X)*sin(t)"])
def test_a_rate_may_be_negative_out_of_reach(rate):
    result = evolve(parse(f"0 => X @ {rate}"), [2])
    assert_law(result, [binom.pmf(result.X, 10, -math.expm1(math.cos(2) - 3))])


def test_a_rate_may_be_invalid_at_a_state_that_is_no_longer_within_reach():
    result = evolve(parse("0 => X @ where(t < 1, 1, 2 - X)\nwhen t >= 1: X = 0"), [2])
    assert_law(result, [binom.pmf(result.X, 2, -math.expm1(-1))])
    assert result.X.max() == 2


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("5 - t", "negative .* t=5"),
        ("1 + 1.001*sin(t)", "negative .* t=4.66"),
        ("1 - 2*(t > 3 and t < 3.000001)", "negative .* t=3"),
        ("1/t", "infinite"),
        ("1/abs(t - 2)", "infinite .* t=2"),
        ("sqrt(2 - t)", "undefined .* t=2"),
    ],
)
def test_an_invalid_rate_is_named_with_its_time(rate, message):
    with pytest.raises(SchemeError, match=message):
        evolve(parse(f"0 -> X @ {rate}"), [6])


def test_endless_seasons_are_refused(monkeypatch):
    monkeypatch.setattr("mesolve.solvers.evolution.rates._BATCH", 50)
    with pytest.raises(SolveError, match="change too often"):
        evolve(parse("0 -> X @ 1 + sin(t)\nX -> 0 @ 1"), [1e26])

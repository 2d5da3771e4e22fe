"""Answers that exist although the mean field or a far tail suggests otherwise; and refusals that fit their case."""

import math
import re

import numpy as np
import pytest

import mesolve
from mesolve import SolveError, first_passage, load, parse, quasi_stationary, solve, stationary

POWER_LAW = "0 -> A @ 1\nA -> 2 A @ 1\nA => 0 @ A + c"


def test_a_saturated_enzyme_is_a_queue():
    result = solve(parse("0 -> S @ 1\nS => P @ 3*S/(2 + S)\nP => 0 @ 4"))
    # The first law is negative binomial, and what leaves it is a Poisson stream.
    assert result.attrs["fate"] == "persistence"
    assert result.mean_count.values == pytest.approx([3 / 2, 1 / 3], rel=1e-10)


@pytest.mark.parametrize("rates", ["3, 2, 9", "3, 9, 2"])
def test_an_overloaded_queue_has_no_stationary_law(rates):
    with pytest.raises(SolveError, match="there is no stationary law"):
        stationary(parse("0 -> A @ {}\nA => B @ {}\nB => 0 @ {}".format(*rates.split(", "))))


def test_the_busy_period_of_two_queues():
    result = solve(parse("0 -> A @ 1\nA => B @ 9\nB => 0 @ 6\nA = 1\nuntil A + B == 0")).sel(A=1, B=0)
    # Idle and busy periods alternate, and the idle one has mean 1.
    assert result.mean_time == pytest.approx(1 / (8 / 9 * 5 / 6) - 1, rel=1e-10)


@pytest.mark.parametrize(("service", "mean"), [(4, 0.5), (1.75, math.inf)])
def test_each_moment_of_a_power_law_converges_or_not_on_its_own(service, mean):
    result = stationary(parse(POWER_LAW, c=service))
    assert result.probability.sel(A=0) == pytest.approx(1 - 1 / service, rel=1e-10)
    assert result.mean_count.item() == pytest.approx(mean, rel=1e-10)
    if mean == math.inf:
        assert result.variance.item() == math.inf
        assert "mean_count of A is infinite" in result.attrs["notes"]


def test_the_rtol_that_is_said_to_be_in_reach_is():
    scheme = parse(POWER_LAW, c=1.1)
    with pytest.raises(SolveError, match="out of reach") as caught:
        stationary(scheme, rtol=1e-13)
    rtol = float(re.search(r"rtol=(\S+) is within reach", str(caught.value))[1])
    assert stationary(scheme, rtol=rtol).probability.sel(A=0) == pytest.approx(1 - 1 / 1.1, rel=rtol)


def test_critical_branching_dies_out_in_an_infinite_mean_time(command):
    text = "A -> 2 A @ 1\nA -> 0 @ 1\nA = 3"
    result = solve(parse(text))
    assert result.attrs["fate"] == "extinction"
    assert (result.hit_probability.sel(A=3), result.mean_time.sel(A=3)) == (1, math.inf)
    with open("critical.scheme", "w") as file:
        file.write(text)
    assert "Note: mean_time is infinite" in command("solve", "critical.scheme")[1]


def test_critical_branching_of_two_types_dies_out():
    result = first_passage(parse("A -> A + B @ 1\nB -> A @ 1\nA -> 0 @ 1\nA = 1")).sel(A=1, B=0)
    assert result.hit_probability == 1
    assert not np.isfinite(result.mean_time)
    assert "mean_time is missing" in result.attrs["notes"]


def test_growth_that_must_meet_the_target_is_no_runaway():
    result = solve(parse("A -> 2 A @ 1\n0 <-> B @ 1, 1\nA = 1\nuntil A >= 50"))
    assert result.attrs["fate"] == "extinction"


def test_a_counter_leaves_the_law_of_the_rest():
    result = solve(parse("0 -> A @ 4\nA -> Gone @ 1"))
    assert result.probability.sel(A=0) == pytest.approx(math.exp(-4), rel=1e-10)
    assert result.mean_count.sel(species="Gone") == math.inf
    assert "Gone only counts" in result.attrs["notes"]
    assert mesolve.plot(result).axes


def test_a_counter_does_not_change_the_mte():
    counted = quasi_stationary(parse("A -> 2 A + C @ 1\n2 A -> 0 @ 1/100\nA = 100\nuntil A == 0"))
    assert counted.mte == pytest.approx(1.6111203698e26, rel=1e-10)


def test_neutral_lotka_volterra_against_the_simulator():
    scheme = parse("X -> 2 X @ 1\nX + Y -> 2 Y @ 1/4\nY -> 0 @ 1\nX = 4\nY = 4\nuntil X == 0 or Y == 0")
    exact = first_passage(scheme, rtol=1e-6).sel(X=4, Y=4)
    times = mesolve.simulate(scheme, runs=20_000, rng=1).passage_time
    assert abs(times.mean() - exact.mean_time) < 4 * np.sqrt(exact.time_variance / times.size)


def test_what_cannot_finish_is_refused_with_its_size():
    with pytest.raises(SolveError, match=r"max_states=.* about \de\+\d+"):
        quasi_stationary(load("two-types", K=1e6))


def test_advice_for_a_small_start_is_not_a_smaller_population():
    with pytest.raises(SolveError, match="max_states=50 ") as caught:
        first_passage(parse("A -> 2 A @ 0.9\nA -> 0 @ 1\nA = 1"), max_states=50)
    assert "smaller population" not in str(caught.value)

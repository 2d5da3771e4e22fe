"""The simulator against closed forms. Seeds are fixed, and each bound fails by chance about once in 10,000 seeds."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import mesolve
from mesolve import SchemeError, SolveError, parse, simulate

Z, P = 4.0, 1e-4


def assert_law(samples, law):
    """A chi-squared test, in bins that each expect a fair number of samples."""
    cuts = np.unique(law.ppf(np.linspace(0.02, 0.98, 20)))
    expected = np.diff([0, *law.cdf(cuts), 1]) * len(samples)
    seen = np.bincount(np.searchsorted(cuts, np.asarray(samples)), minlength=expected.size)
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > P


def assert_estimate(result, name, truth):
    assert (abs(result[name] - truth) < Z * result[f"{name}_error"]).all()


def at(text, time, runs=20_000, species="A"):
    return simulate(parse(text), runs=runs, times=[time], rng=1)[species].values[:, 0]


def test_immigration_and_death_is_poisson_at_every_time():
    result = simulate(parse("0 -> A @ 20\nA -> 0 @ 1"), runs=20_000, times=[0, 0.3, 2], rng=1)
    assert result["A"].dims == ("run", "time")
    assert (result["A"].sel(time=0) == 0).all()
    for time in (0.3, 2):
        assert_law(result["A"].sel(time=time), stats.poisson(20 * -math.expm1(-time)))


@pytest.mark.parametrize(
    ("reaction", "rate"),
    [
        ("2 A -> B @ 0.5", 5),
        ("3 A -> B @ 0.5", 5),
        ("A + C -> B @ 2", 30),
        ("2 A + C -> B @ 1", 30),
        ("A => B @ A^2", 25),
        ("A -> B + C @ C/(1+C)", 3.75),
    ],
)
def test_first_event_waits_for_the_propensity(reaction, rate):
    result = simulate(parse(f"{reaction}\nA = 5\nC = 3"), until="B > 0", runs=20_000, rng=2)
    assert stats.kstest(result["passage_time"], stats.expon(scale=1 / rate).cdf).pvalue > P
    assert (result["events"] == 1).all()


def test_pure_death_time_is_the_largest_of_the_lifetimes():
    result = simulate(parse("A -> 0 @ 2\nA = 10"), runs=20_000, rng=3)
    assert stats.kstest(result["passage_time"], lambda t: (1 - np.exp(-2 * t)) ** 10).pvalue > P
    assert_estimate(result, "mean_time", sum(0.5 / k for k in range(1, 11)))


def test_escapes_are_flagged_and_count_as_misses():
    result = simulate(parse("A -> 2 A @ 2\nA -> 0 @ 1\nA = 2"), runs=10_000, ceiling=200, rng=4)
    assert_estimate(result, "hit_probability", 0.25)
    assert (result["cut_short"] == ~result["hit"]).all()
    assert result["passage_time"].isnull().equals(result["cut_short"])
    assert result.attrs["runs_escaped"] == result.attrs["runs_cut_short"] == int(result["cut_short"].sum())
    # Given extinction, the process is the one with birth and death swapped.
    alive = integrate.quad(lambda t: 1 - (2 * -math.expm1(-t) / (2 - math.exp(-t))) ** 2, 0, 60)[0]
    assert_estimate(result, "mean_time", alive)


def test_a_dead_state_outside_the_target_is_a_miss_but_not_cut_short():
    result = simulate(mesolve.load("moran", N=10, s=0.5), runs=20_000, rng=5)
    assert_estimate(result, "hit_probability", 1 - (1 - 1 / 1.5) / (1 - 1.5**-10))
    assert set(result["status"].values) == {"hit", "stuck"}
    assert not result["cut_short"].any()


def test_runs_over_budget_leave_no_biased_mean():
    result = simulate(mesolve.load("theta-logistic", N=5), runs=200, max_events=300, rng=6)
    assert 0 < result.attrs["runs_over_budget"] == int(result["cut_short"].sum()) < 200
    assert (result["events"][result["cut_short"]] == 300).all()
    assert math.isnan(result["mean_time"]) and math.isnan(result["hit_probability"])
    assert "biased low" in result.attrs["message"]


def test_a_run_that_needs_exactly_its_budget_is_not_cut_short():
    assert simulate(parse("A -> 0 @ 1\nA = 7"), runs=5, max_events=7)["hit"].all()


def test_an_explosion_leaves_nan_from_then_on():
    result = simulate(parse("2 A -> 3 A @ 1\nA = 2\nB = A > 1\nreport B"), runs=50, times=[0, 2], ceiling=1000, rng=7)
    assert 0 < result["cut_short"].sum() < 50
    for name in "AB":
        assert (result[name].sel(time=2).isnull() == result["cut_short"]).all()
    assert result["mean_count"].sel(species="A").values == pytest.approx([2, math.nan], nan_ok=True)


def test_only_an_explicit_until_freezes_a_trajectory():
    scheme = parse("0 -> A @ 5\nA -> 0 @ 1")
    assert simulate(scheme, runs=100, times=[50], rng=8)["A"].mean() > 4
    frozen = simulate(scheme, runs=100, times=[0, 500, 1000], until="A >= 8", rng=8)
    assert (frozen["A"].values == [0, 8, 8]).all() and frozen["hit"].all()


def test_a_start_in_the_target_hits_at_once():
    result = simulate(parse("0 -> A @ 5\nA -> 0 @ 1"), runs=3)
    assert (result["passage_time"] == 0).all() and (result["events"] == 0).all()


def test_reports_follow_the_counts_and_the_time():
    result = simulate(parse("A -> B @ 1\nA = 9\nlate = A + B + t\nreport late"), runs=4, times=[0, 1.5])
    assert (result["late"].values == [9, 10.5]).all()


@pytest.mark.parametrize(
    ("rate", "end", "integral"),
    [
        ("10*(1 + sin(t))", 4, 40 + 10 * (1 - math.cos(4))),
        ("3*(t > 5)", 7, 6),
        ("floor(t)", 4.5, 8),
        ("1e7*(t > 3 and t < 3.000001)", 100, 10),
        ("1e4*exp(-(1e3*(t - 7))^2)", 50, 10 * math.sqrt(math.pi)),
        ("where(mod(t, 2) < 0.5, 4, 0)", 9, 10),
        ("max(0, cos(1000*t))", 10 * math.pi, 10),
        ("t^2/(1 + t^3)*9", 3, 3 * math.log(28)),
        ("abs(sin(t)) - sin(t)", 4 * math.pi, 8),
        ("2*t/(1 + exp(-(1 + t)/B))\nB -> 0 @ 1", 3, 9),
        ("5/(1 + (1/t)^2)", 3, 15 - 5 * math.atan(3)),
        ("sqrt(4 - t)", 4, 16 / 3),
    ],
)
def test_a_rate_in_time_gives_a_poisson_count_with_its_integral(rate, end, integral):
    assert_law(at(f"0 -> A @ {rate}", end, runs=4000), stats.poisson(integral))


def test_a_rate_in_time_multiplies_mass_action_and_competes_with_constant_ones():
    assert_law(at("A -> 0 @ t\nA -> 0 @ 0.5\nA = 30", 1), stats.binom(30, math.exp(-1)))


def test_a_fading_rate_may_never_fire():
    result = simulate(parse("A -> 0 @ exp(-t)\nA = 1"), runs=4000, rng=9)
    assert_estimate(result, "hit_probability", 1 - math.exp(-1))
    assert not result["cut_short"].any()


def test_a_passage_waits_for_a_rate_that_starts_late():
    result = simulate(parse("A -> 0 @ (t > 1e6)\nA = 1"), runs=2000, rng=9)
    assert_estimate(result, "mean_time", 1e6 + 1)


def test_until_may_name_a_time():
    result = simulate(parse("A -> 0 @ 1\nA = 1"), until="A == 0 or t > 2", runs=5000, rng=10)
    assert result["passage_time"].max() == 2
    assert_estimate(result, "mean_time", 1 - math.exp(-2))


@pytest.mark.parametrize(
    ("products", "law"),
    [
        ("geometric(0.3) A", stats.nbinom(1, 1 / 1.3)),
        ("negative_binomial(3, 0.16) A", stats.nbinom(0.16, 0.16 / 3.16)),
        ("negative_binomial(40, 7) A", stats.nbinom(7, 7 / 47)),
        ("binomial_litter(49, 0.3) A", stats.binom(49, 0.3)),
        ("geometric(500) A", stats.nbinom(1, 1 / 501)),
        ("poisson(3) A", stats.poisson(3)),
        ("poisson(20) A", stats.poisson(20)),
        ("poisson(10^6) A", stats.poisson(1e6)),
        ("poisson(2) A + poisson(3) A + 4 A", stats.poisson(5, loc=4)),
    ],
)
def test_bursts_have_their_law(products, law):
    assert_law(at(f"G -> {products} @ 1\nG = 1", 100), law)


@pytest.mark.parametrize(("count", "chance"), [(10, 0.3), (17, 0.5), (1000, 0.999), (10**9, 0.2), (10**9, 3e-9)])
def test_survivors_are_binomial_and_come_before_other_products(count, chance):
    text = f"G + all A -> 2 A + survivors(p) A @ 1\np = {chance}\nG = 1\nA = {count}"
    assert_law(at(text, 100), stats.binom(count, chance, loc=2))


@pytest.mark.parametrize(
    ("products", "left"), [("survivors(0) A", 0), ("survivors(1) A", 50), ("0", 0), ("geometric(0) A", 0)]
)
def test_degenerate_draws(products, left):
    assert (at(f"G + all A -> {products} @ 1\nG = 1\nA = 50", 100, runs=20) == left).all()


@pytest.mark.parametrize(
    ("resets", "expected"),
    [
        ("when t >= 2: A = 5", [1, 1, 5, 5]),
        ("when t > 2: A = 5", [1, 1, 5, 5]),
        ("when 2 == t: A = 5", [1, 1, 5, 5]),
        ("when t > 0: A = 5", [5, 5, 5, 5]),
        ("when t >= 0: A = 5", [1, 1, 1, 1]),
        ("when A > 0: A = 5", [1, 1, 1, 1]),
        ("when t >= 1: A = B, B = A\nwhen t >= 3: A = B", [1, 7, 7, 1]),
        ("when t >= 2: A = 3\nwhen t >= 2: A = 2*A", [1, 1, 6, 6]),
        ("when A == 3: A = 10*t\nwhen t >= 2: A = 3", [1, 1, 20, 20]),
        ("when t >= 1 and B == 0: A = 9\nwhen t >= 2: B = 0", [1, 1, 9, 9]),
        ("when t >= 0.5 and t < 1.5 or t >= 2.5: A = A + 1", [1, 2, 2, 3]),
    ],
)
def test_resets(resets, expected):
    scheme = parse(f"A -> B @ 0\nA = 1\nB = 7\n{resets}")
    assert simulate(scheme, runs=2, times=[0, 1, 2, 3])["A"].values.tolist() == [expected] * 2


def test_a_reset_on_counts_fires_every_time():
    result = simulate(parse("0 -> A @ 10\nwhen A >= 3: A = 0, B = B + 1"), runs=5000, times=[4], rng=11)
    assert result["A"].max() == 2
    assert (3 * result["B"] + result["A"] == result["events"]).all()
    assert_law(result["events"], stats.poisson(40))


def test_a_trigger_is_armed_again_once_it_has_been_false():
    result = simulate(parse("G <-> H @ 1, 1\nG = 1\nwhen H == 1: C = C + 1"), runs=50, times=[30], rng=12)
    assert (result["C"] == (result["events"] + 1) // 2).all()


def test_the_clock_goes_on_after_a_timed_reset():
    assert_law(at("A -> 0 @ 1\nA = 3\nwhen t >= 25: A = 50", 26), stats.binom(50, math.exp(-1)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 => A @ 2.5 - A", r"negative \(-0.5\) at the reachable state A=3"),
        ("0 => A @ 1/(3 - A)", "infinite at the reachable state A=3"),
        ("0 -> A @ -1", "negative"),
        ("0 -> A @ 5 - t", "negative .* t="),
        ("0 -> A @ 0.01*sin(t)", "negative .* t="),
        ("0 -> A @ sqrt(5 - t)", "undefined .* t="),
        ("0 -> A @ 1/(5 - t)^2*1e-30", "infinite"),
        ("0 -> A @ 1\nwhen A > 2: A = A/2", "the reset gives 1.5 at A=3"),
        ("0 -> A @ 1\nwhen A > 2: A = -1", "the reset gives -1"),
        ("0 -> A @ 1\nwhen A == 1: A = 2\nwhen A == 2: A = 1", "without end"),
        ("0 -> A @ 1\nwhen sin(t) > 0: A = 2", r"only compare the time with a constant.*sin\(t\)"),
        ("0 -> A @ 1\nwhen t > A: A = 2", "only compare the time with a constant"),
        ("0 -> A @ 1\nuntil sqrt(2 - A) > 5", "condition .* is undefined .* A=3"),
        ("0 -> mean_count_error @ 1", "names a variable"),
        ("0 -> A @ 1\nevents = 2*A\nreport events", "names a variable"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(SchemeError, match=message):
        simulate(parse(text), runs=3, times=[100], rng=1)


def test_a_rate_may_be_invalid_where_the_run_has_ended():
    assert simulate(parse("0 => A @ 2.5 - A"), until="A == 3", runs=3)["hit"].all()


def test_stationary_histogram_of_bursts_is_negative_binomial():
    scheme = parse("0 -> geometric(4) P @ 3\nP -> 0 @ 1")
    result, law = simulate(scheme, histogram="stationary", runs=64, duration=1000, rng=13), stats.nbinom(3, 0.2)
    assert_estimate(result.sel(P=slice(30)), "probability", law.pmf(np.arange(31)))
    assert_estimate(result, "mean_count", 12)
    assert_estimate(result, "variance", 60)
    assert result["probability"].sum() == pytest.approx(1, rel=1e-9)
    assert result["probability_error"].max() < 1e-3


def test_histogram_weighs_by_time_and_its_errors_have_the_right_size():
    result = simulate(parse("A <-> B @ 9, 1\nA = 1"), histogram="stationary", runs=400, duration=100, rng=14)
    assert_estimate(result.sel(A=1), "probability", 0.1)
    assert result["probability_error"].values == pytest.approx(math.sqrt(2 * 0.09 / 10 / 100 / 400), rel=0.15)


def test_stationary_histogram_weighs_the_states_of_rest():
    scheme = parse("A -> B @ 1\nA -> C @ 3\nA = 1")
    result = simulate(scheme, histogram="stationary", runs=1000, layout="states", rng=15)
    assert_estimate(result.sel(species="B"), "mean_count", 0.25)
    assert result.sizes["state"] == 2


def test_qsd_of_a_declining_population_is_geometric():
    scheme = parse("A -> 2 A @ 0.5\nA -> 0 @ 1\nA = 40")
    result = simulate(scheme, histogram="quasi_stationary", runs=64, duration=1e5, rng=16)
    assert_estimate(result.sel(A=slice(1, 10)), "probability", 0.5 ** np.arange(1, 11))
    assert_estimate(result, "mte", 2)
    assert result["mte_error"] < 0.005


def test_qsd_gives_no_mte_without_extinctions():
    result = simulate(mesolve.load("theta-logistic", N=100), histogram="quasi_stationary", runs=8, rng=17)
    assert math.isnan(result["mte"])
    assert result["mean_count"].item() == pytest.approx(99.5, abs=0.3)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("A -> 2 A @ 1", "stationary", "escaped past the ceiling"),
        ("0 -> A @ 1 + sin(t)", "stationary", "depend on the time"),
        ("2 A -> 0 @ 1\nA = 5", "quasi_stationary", "came to rest at A=1"),
        ("A -> 0 @ 1\nA = 0", "quasi_stationary", "already ends"),
    ],
)
def test_a_law_that_does_not_exist_is_refused(text, kind, message):
    with pytest.raises(SolveError, match=message):
        simulate(parse(text), histogram=kind, runs=4, ceiling=1000, rng=1)


@pytest.mark.parametrize(
    "options",
    [
        {"runs": 0},
        {"runs": 2.5},
        {"runs": "many"},
        {"threads": 0},
        {"max_events": math.inf},
        {"ceiling": 3},
        {"rng": -1},
        {"rng": 0.5},
        {"times": []},
        {"times": [2, 1]},
        {"times": [-1]},
        {"times": [math.nan]},
        {"times": "soon"},
        {"histogram": "qsd"},
        {"histogram": "stationary", "times": [1]},
        {"histogram": "stationary", "until": "A == 2"},
        {"histogram": "stationary", "duration": 0},
        {"duration": 5},
        {"until": "B == 0"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(SchemeError):
        simulate(parse("A -> 0 @ 1\nA = 5"), **options)


def test_a_record_too_large_for_memory_is_refused():
    with pytest.raises(SolveError, match="memory"):
        simulate(parse("A -> 0 @ 1"), runs=10**9, times=np.arange(10**4))

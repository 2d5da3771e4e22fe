"""`outcomes` and `flux`, against closed forms, mpmath and the simulator."""

import json
import math

import numpy as np
import oracle
import pytest
import xarray as xr
from mpmath import mp
from pytest import approx

import mesolve

SIR = "S + I -> 2 I @ 2/N\nI -> R @ 1\nN = 30\nS = N - 1\nI = 1\n"


def close(value, rel=1e-10):
    return approx(value, rel=rel, abs=0)


def test_ruin_beyond_the_range_of_doubles():
    """Gambler's ruin: the chance of the top is (r^a - 1) / (r^n - 1), and given that, the steps are known too."""
    scheme = mesolve.parse("A => 2 A @ 1\nA => 0 @ 3\nA = 1\nuntil A == 0 or A == 1000")
    result = mesolve.outcomes(scheme)
    assert result.log10_probability.sel(A=1000) == approx(math.log10(2) - 1000 * math.log10(3), abs=1e-11)
    assert float(result.mean_time.sel(A=1000)) == close((1000 - 2) / 2)
    assert result.firings.values == close([0.5, 1.5])
    assert result.log10_mean_count.item() == approx(math.log10(2000) - 1000 * math.log10(3), abs=1e-11)


def test_a_supercritical_process_given_extinction_is_the_subcritical_one():
    result = mesolve.outcomes(mesolve.parse("A -> 2 A @ 3\nA -> 0 @ 1\nA -> A @ 5\nA = 4\nsq = A^2\nreport sq"))
    assert float(result.hit_probability) == close(3.0**-4)
    assert result.firings.values == close([2, 6, 10])
    # With the rates swapped, d E[A^2]/dt = -4 E[A^2] + 4 E[A].
    assert result.accumulated.values == close([2, 6])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_random_walks_with_traps_match_mpmath(seed, method):
    a, b, c, d = np.random.default_rng(seed).uniform(0.2, 3, 4).tolist()
    text = f"X + Y -> 2 Y @ {a}\nY <-> X @ {b}, {c}\nX + Y -> X @ {d}\nX = 3\nY = 2\nuntil Y == 0 and X > 1 or X == 0"
    result = mesolve.outcomes(mesolve.parse(text), method=method, layout="states")

    def jumps(state):
        x, y = state
        return [((x - 1, y + 1), a * x * y), ((x + 1, y - 1), b * y), ((x - 1, y + 1), c * x), ((x, y - 1), d * x * y)]

    def ended(state):
        return (state[1] == 0 and state[0] > 1) or state[0] == 0

    live = [state for state in oracle.reachable(jumps, (3, 2), ended) if not ended(state)]
    with mp.workdps(30):
        inverse = oracle._negated_generator(jumps, live) ** -1
        time = inverse[live.index((3, 2)), :]
        ends = list(zip(result.X.values.tolist(), result.Y.values.tolist(), strict=True))
        into = [mp.matrix([sum(r for to, r in jumps(state) if to == end) for state in live]) for end in ends]
        chances = [(time * rates)[0] for rates in into]
        times = [(time * inverse * rates)[0] / chance for rates, chance in zip(into, chances, strict=True)]
        firings = [sum(t * jumps(state)[r][1] for t, state in zip(time, live, strict=True)) for r in range(4)]
    assert oracle.relative_error(result.log10_probability, chances) < 1e-10
    assert oracle.relative_error(result.log10_mean_time, times) < 1e-10
    assert oracle.relative_error(result.log10_firings, firings) < 1e-10
    assert result.reaction_text.values.tolist() == ["X + Y -> 2 Y", "Y -> X", "X -> Y", "X + Y -> X"]


def test_an_epidemic_ends_where_nothing_can_fire_as_in_the_simulator():
    result = mesolve.outcomes(mesolve.parse(SIR))
    assert float(result.probability.sum()) == close(1)
    runs = mesolve.simulate(mesolve.parse(SIR), times=[1000], runs=20_000, rng=1).R.values.ravel()
    assert result.mean_count.sel(species="R") == approx(runs.mean(), abs=4 * runs.std() / runs.size**0.5)
    assert result.variance.sel(species="R") == approx(runs.var(), rel=0.03)
    # Each case recovers once, at the rate 1.
    assert float(result.accumulated.sel(species="I")) == close(float(result.mean_count.sel(species="R")))
    passages = mesolve.simulate(mesolve.parse(SIR), until="I == 0", runs=20_000, rng=2)
    assert result.duration == approx(float(passages.mean_time), abs=4 * float(passages.mean_time_error))


def test_other_default_ends():
    assert mesolve.outcomes(mesolve.parse("2 A -> 0 @ 1\nA = 5")).probability.sel(A=1) == close(1)
    assert mesolve.outcomes(mesolve.parse("0 -> A @ 2\nA = 1"), bounds={"A": 4}).duration == close(1.5)
    gated = mesolve.outcomes(mesolve.parse("A => 2 A @ max(7 - A, 0)\nA = 5"))
    assert gated.mean_time.sel(A=7) == close(1.5)
    empty = mesolve.outcomes(mesolve.parse("S + I -> 2 I @ 1\nI -> 0 @ 1\nS = 1\nI = 1"))
    assert empty.hit_probability == close(0.5) and "Give until" in empty.attrs["notes"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 -> 2 A @ 1\n2 A -> 0 @ 1\nA = 1", "can always fire"),
        ("A <-> B @ 1, 1\nA = 3", "no outcomes"),
        ("A -> 0 @ 1\nA = 3\nuntil A == 3", "already ended"),
    ],
)
def test_no_outcomes(text, message):
    with pytest.raises(mesolve.SolveError, match=message):
        mesolve.outcomes(mesolve.parse(text))


def test_the_overshoot_of_geometric_bursts_is_geometric():
    result = mesolve.outcomes(mesolve.parse("0 -> geometric(4) A @ 1\nA -> 0 @ 1\nA = 1\nuntil A >= 20"))
    over = np.arange(150)
    assert result.probability.sel(A=20 + over).values == close(0.2 * 0.8**over)
    assert result.mean_count.item() == close(24) and result.variance.item() == close(20)
    assert float(4 * result.firings[0] - result.firings[1]) == close(23, 1e-8)


def test_a_rare_way_to_end_is_held():
    """B is gone first less than once in 1e19 times. The species are independent, so that is an integral."""
    text = "A -> 2 A @ 0.5\nA -> 0 @ 4\nB -> 2 B @ 0.01\nB -> 0 @ 0.02\nA = 2\nB = 14\nuntil A == 0 or B == 0"
    result = mesolve.outcomes(mesolve.parse(text))

    def gone(birth, death, count, t):
        decay = mp.exp((birth - death) * t)
        return (death * (1 - decay) / (death - birth * decay)) ** count

    with mp.workdps(30):
        density = lambda t: -mp.diff(lambda s: 1 - gone(0.5, 4, 2, s), t) * gone(0.01, 0.02, 14, t) * 1e20  # noqa: E731
        exact = mp.quad(density, [0, 2, 4, 8, 14, 25]) / 1e20
    assert exact < 1e-19 and float(result.probability.sel(B=0).sum()) == close(float(exact), 1e-9)


def test_a_counter_has_a_law_if_that_is_within_reach():
    cases = mesolve.outcomes(mesolve.parse("I -> 2 I @ 1\nI -> C @ 3\nI = 1\nuntil I == 0"))
    total = np.arange(1, 40)
    catalan = [math.comb(2 * n - 2, n - 1) / n for n in total.tolist()]
    assert cases.probability.sel(I=0, C=total).values == close(catalan * 0.25 ** (total - 1) * 0.75**total)
    endemic = mesolve.outcomes(mesolve.parse("A -> 2 A + C @ 1\n2 A -> 0 @ 1/60\nA = 60\nuntil A == 0"))
    assert "C" not in endemic.coords and "only counts" in endemic.attrs["notes"]
    assert endemic.mean_count.sel(species="C") == close(float(endemic.firings[0])) and endemic.firings[0] > 1e15


def test_critical_means_are_infinite():
    result = mesolve.outcomes(mesolve.parse("A -> 2 A @ 1\nA -> 0 @ 1\nA = 2"))
    assert result.hit_probability == close(1)
    assert np.isinf([result.duration, result.mean_time.sel(A=0), *result.firings, *result.accumulated]).all()


def test_flux_counts_idle_firings_and_rare_ones_but_not_blocked_ones():
    rare = "0 -> A @ 3\nA -> 0 @ 1\nA -> A @ 2\nA => A @ where(A == 400, 1, 0)"
    result = mesolve.stationary(mesolve.parse(rare))
    assert result.flux[:3].values == close([3, 3, 6])
    assert result.log10_flux[3] == approx((400 * math.log(3) - 3 - math.lgamma(401)) / math.log(10), abs=1e-10)
    queue = mesolve.stationary(mesolve.parse("0 -> A @ 1\nA => 0 @ 2"), bounds={"A": 2})
    assert queue.flux.values == close([6 / 7, 6 / 7])
    # From 0 a burst of at most 1 fits, and from 1 a burst of none.
    bursts = mesolve.stationary(mesolve.parse("0 -> geometric(1) A @ 4\nA -> 0 @ 1"), bounds={"A": 1})
    assert bursts.flux.values == close([2.5, 0.5])


def test_flux_with_many_digits():
    queue = mesolve.stationary(mesolve.parse("0 -> A @ 1\nA => 0 @ 2"), bounds={"A": 2}, digits=36)
    free = mesolve.stationary(mesolve.parse("0 -> A @ 6/7\nA -> 0 @ 2"), digits=36)
    assert all("857142" * 5 in text.replace(".", "") for text in [*queue.flux_digits.values, *free.flux_digits.values])


def test_a_rare_flux_in_two_species():
    result = mesolve.stationary(mesolve.parse("0 <-> A @ 2, 1\n0 <-> B @ 3, 1\n60 A + 2 B -> 60 A + 2 B @ 1"))
    assert float(result.flux[4]) == close(2.0**60 / math.factorial(60) * 4.5)


def test_flux_under_the_qsd_balances_what_is_lost():
    result = mesolve.quasi_stationary(mesolve.load("sis", N=20, R0=1.2))
    assert float(result.flux[1] - result.flux[0]) == close(float(result.mean_count.sel(species="I") / result.mte))


def test_flux_that_depends_on_a_species_left_out_is_missing():
    text = "A -> 2 A @ 1\n2 A -> 0 @ 0.1\nB -> 2 B @ 1\nA = 3\nB = 1\nuntil A == 0"
    assert np.isnan(mesolve.quasi_stationary(mesolve.parse(text)).flux).values.tolist() == [False, False, True]


def test_names_give_way(command):
    scheme = mesolve.parse("reaction -> flux @ duration\nreaction = 2\nduration = 4\nfirings = 1")
    result = mesolve.outcomes(scheme)
    assert result.firings_.sel(reaction_=0) == close(2) and result.duration_ == close(0.375)
    swept = mesolve.sweep(scheme, {"duration": [1, 2]}, solver="outcomes", workers=1)
    assert swept.duration_.values == close([1.5, 0.75])


def test_command_file_plot_and_sweep(command):
    until = ("--until", "A == 0 or B == 0")
    status, output, _ = command("outcomes", "moran", "s=0", *until, "-o", "ends.nc", "--plot", "ends.png")
    assert status == 0 and "A=100, B=0  0.01 " in output and "A + B -> 2 B" in output
    saved = xr.load_dataset("ends.nc")
    assert saved.mean_time.sel(A=100) == close(99) and saved.reaction_text[0] == "A + B -> 2 A"
    assert mesolve.plot(saved).axes[2].lines[0].get_ydata()[-1] == approx(math.log10(99))
    assert json.loads(command("outcomes", "moran", "s=0", *until, "--json")[1])["firings"] == close([49.5, 49.5])
    swept = command("sweep", "moran", "s=0", "N=4,8", *until, "--solver", "outcomes", "--json", "--workers", 1)
    assert json.loads(swept[1])["firings[1]"] == close([1.5, 3.5])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("(N - 1)/2", {"quantity": "firings[0]"}),
        ("1/N", {"quantity": "end_probability", "at": {"A": "N"}}),
        ("N - 1", {"quantity": "end_time", "at": {"A": "N"}}),
    ],
)
def test_compare(formula, options):
    scheme = mesolve.load("moran", s=0)
    result = mesolve.compare(scheme, formula, {"N": [5, 9]}, until="A == 0 or B == 0", workers=1, **options)
    assert result.ratio.values == close(1)

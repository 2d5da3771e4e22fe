"""Constant rates against closed forms and mpmath: laws, moments, passage times, bursts and resets."""

import math

import mpmath
import numpy as np
import pytest
from evolve_checks import assert_law, assert_poisson
from scipy.stats import binom, gamma, nbinom, poisson

import mesolve
from mesolve import SolveError, evolve, parse


def birth_death_law(counts, birth, death, time):
    """From one individual: extinct, or geometric."""
    growth = math.exp((birth - death) * time)
    extinct, ratio = (rate * (growth - 1) / (birth * growth - death) for rate in (death, birth))
    return np.where(counts == 0, extinct, (1 - extinct) * (1 - ratio) * ratio ** np.maximum(counts - 1, 0))


@pytest.mark.parametrize(("birth", "death"), [(1, 0), (1, 0.5), (1, 1.1), (0.01, 3)])
@pytest.mark.parametrize("atol", [1e-4, 1e-10, 1e-12])
def test_linear_birth_and_death(birth, death, atol):
    times = np.array([0, 1e-9, 0.5, 2, 5])
    result = evolve(parse(f"X -> 2 X @ {birth}\nX -> 0 @ {death}\nX = 1"), times, atol=atol)
    assert_law(result, [birth_death_law(result.X.values, birth, death, t) for t in times], atol=atol)
    growth = np.exp((birth - death) * times)
    variance = (birth + death) / (birth - death) * growth * np.expm1((birth - death) * times)
    np.testing.assert_allclose(result.mean_count[:, 0], growth, rtol=100 * atol)
    np.testing.assert_allclose(result.variance[:, 0], variance, rtol=100 * atol)
    np.testing.assert_allclose(result.survival, 1 - result.probability.sel(X=0), atol=atol)


def test_a_law_that_travels_far():
    times = np.array([0, 0.1, 1, 30])
    result = evolve(parse("0 -> X @ 5000\nX -> 0 @ 1"), times)
    assert_poisson(result, -5000 * np.expm1(-times), slack=2e-11)
    assert result.attrs["states"] < 4000


def test_an_unbounded_counter():
    times = np.array([1, 20.0])
    result = evolve(parse("0 -> X @ 10\nX -> Y @ 0.5"), times)
    alive = -20 * np.expm1(-times / 2)
    x, y = poisson.pmf(result.X, alive[:, None]), poisson.pmf(result.Y, (10 * times - alive)[:, None])
    assert_law(result, x[:, :, None] * y[:, None, :], slack=1e-12)


def test_three_species_in_a_list_of_states():
    result = evolve(parse("0 -> A @ 2\nA -> B @ 1\nB -> C @ 1"), [3.0], layout="states")
    a, b = 2 * (1 - math.exp(-3)), 2 * (1 - 4 * math.exp(-3))
    assert_law(result, [poisson.pmf(result.A, a) * poisson.pmf(result.B, b) * poisson.pmf(result.C, 6 - a - b)])


def test_a_conserved_total_and_reports():
    result = evolve(parse("A <-> B @ 1, 3\nA = 40\nshare = A/40\nlate = A*t\nreport share, late"), [0.3, 2])
    chance = 0.75 + 0.25 * np.exp(-4 * result.time.values)
    assert result.probability.dims == ("time", "A")
    assert result.species.values.tolist() == ["A", "B", "share", "late"]
    assert "survival" not in result
    assert_law(result, binom.pmf(result.A, 40, chance[:, None]))
    np.testing.assert_allclose(result.variance.sel(species="share"), chance * (1 - chance) / 40, rtol=1e-11)
    np.testing.assert_allclose(result.mean_count.sel(species="late"), 40 * chance * result.time, rtol=1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_random_stiff_chains_match_mpmath(seed):
    rng, size = np.random.default_rng(seed), 7
    rates = {(i, j): 10.0 ** rng.uniform(-12, 8) for i in range(size) for j in range(size) if rng.random() < 0.35}
    rates = {(i, j): rate for (i, j), rate in rates.items() if i != j}
    lines = [f"{i} X => {j} X @ {rate!r} * (X == {i})" for (i, j), rate in rates.items()]
    start, times = next(iter(rates))[0], 10.0 ** np.sort(rng.uniform(-9, 16, 5))
    result = evolve(parse("\n".join([*lines, f"X = {start}"])), times)
    with mpmath.workdps(60):
        matrix = mpmath.zeros(size)
        for (i, j), rate in rates.items():
            matrix[i, j] += rate
            matrix[i, i] -= rate
        exact = [[float(p) for p in mpmath.expm(matrix * t)[start, :]] for t in times.tolist()]
    assert_law(result, np.array(exact)[:, result.X.values], slack=5e-16)


@pytest.mark.parametrize("size", [100, 1100])
def test_out_to_the_mte_and_beyond(size):
    scheme = mesolve.load("theta-logistic", c=2, N=size, A=size)
    mte = float(mesolve.quasi_stationary(scheme).mte)
    ages = np.array([1e-18, 1e-3, 1, 20])
    result = evolve(scheme, [*(ages * mte), 1e300])
    np.testing.assert_allclose(result.probability.sel(A=0), [*-np.expm1(-ages), 1], rtol=0, atol=1e-10)
    for scaled in (result.survival[:-1], result.passage_density[:-1] * mte):
        np.testing.assert_allclose(scaled, np.exp(-ages), rtol=1e-10, atol=1e-14)


def test_two_species_out_to_the_mte():
    """The total of the two types is a chain of its own."""
    total = parse("X -> 2 X @ 4\nX => 0 @ X*(1 + 3*(X-1)/20)\nX = 20")
    mte = float(mesolve.quasi_stationary(total).mte)
    times = [1, mte]
    result = evolve(mesolve.load("two-types", K=20, R0=4), times, layout="states")
    expected = evolve(total, times).probability
    found = [np.bincount(result.A + result.B, row, expected.X.size)[: expected.X.size] for row in result.probability]
    assert mte > 1e4
    assert np.abs(found - expected.values).sum(axis=1).max() < 1e-10


def test_several_slow_time_scales():
    """A fast Poisson law whose level moves on at t = 1e10, and which dies at t = 1e200."""
    text = "0 -> X @ 3*G + 9*H\nX -> 0 @ 1\nG -> H @ 1e-10\nH -> 0 @ 1e-200\nG = 1"
    result = evolve(parse(text), [1e3, 1e10, 1e100, 1e200, 1e300], layout="states")
    np.testing.assert_allclose(result.mean_count.sel(species="G"), np.exp([-1e-7, -1, -1e9, -1e9, -1e9]), atol=1e-10)
    np.testing.assert_allclose(result.mean_count.sel(species="X")[2:], [9, 9 / math.e, 0], atol=1e-9)


def test_a_stationary_law_holds_for_ever():
    assert_poisson(evolve(parse("0 -> X @ 1e7\nX -> 0 @ 1e6"), [1e-6, 1, 1e300]), [-10 * math.expm1(-1), 10, 10])


@pytest.mark.parametrize("rate", [1e-300, 1e300])
def test_the_ends_of_the_range_of_doubles(rate):
    result = evolve(parse(f"0 -> X @ {rate}\nX -> 0 @ {rate}"), [5e-324, 1 / rate, 1.7e308])
    assert_poisson(result, [0, -math.expm1(-1), 1])


def test_bounds_reflect():
    result = evolve(parse("0 -> X @ 10\nX -> 0 @ 1"), [1e3], bounds={"X": 6})
    assert_law(result, [poisson.pmf(np.arange(7), 10) / poisson.cdf(6, 10)])


def test_an_explicit_target_absorbs():
    times = np.array([0, 10, 40, 80.0])
    result = evolve(parse("0 -> X @ 2"), times, until="X >= 90")
    assert result.X.max() == 90
    np.testing.assert_allclose(result.survival, gamma.sf(times, 90, scale=0.5), atol=1e-12)
    np.testing.assert_allclose(result.passage_density, gamma.pdf(times, 90, scale=0.5), atol=1e-12)


def test_the_default_target_freezes_nothing():
    result = evolve(parse("0 -> X @ 2\nX -> 0 @ 1\nX = 1"), [50])
    assert "survival" not in result
    assert_poisson(result, [2])
    assert evolve(parse("0 -> X @ 2\nX -> 0 @ 1\nX = 1\nuntil X == 0"), [500]).survival.item() < 1e-10


def test_geometric_bursts():
    result = evolve(parse("0 -> geometric(8) X @ 3\nX -> 0 @ 1"), [0.5, 60, 1e30])
    assert_law(result.isel(time=[1, 2]), [nbinom.pmf(result.X, 3, 1 / 9)] * 2)
    assert result.probability.sel(X=0)[0] == pytest.approx(((1 + 8 * math.exp(-0.5)) / 9) ** 3, abs=1e-12)


@pytest.mark.parametrize("reaction", ["0 -> geometric(0.7) A", "A -> geometric(0.7) A"])
@pytest.mark.parametrize("options", [{}, {"bounds": {"A": 9}}, {"until": "A == 7"}])
@pytest.mark.parametrize("rates", [("0.3", "1"), ("0.3*t", "1"), ("0.3*(t > 0.5)", "1 + sin(t)")])
def test_ladders_change_nothing(reaction, options, rates, monkeypatch):
    scheme = parse(f"{reaction} @ {rates[0]}\nA -> B @ {rates[1]}\nB -> 0 @ 1\nA = 2")
    quick = evolve(scheme, [0.7], atol=1e-6, **options).probability
    monkeypatch.setattr("mesolve.space.window._long_bursts", lambda system: {})
    plain = evolve(scheme, [0.7], atol=1e-6, **options).probability
    assert abs(quick - plain).sum() < 1e-9


def test_catastrophes():
    result = evolve(parse("all X -> survivors(0.6) X @ 1\nX = 1500"), [2])
    strikes = np.arange(60)[:, None]
    assert_law(result, [(poisson.pmf(strikes, 2) * binom.pmf(result.X.values, 1500, 0.6**strikes)).sum(axis=0)])


@pytest.mark.parametrize("trigger", ["t >= 2", "t > 2", "t == 2"])
def test_a_row_at_a_reset_shows_the_state_after_it(trigger):
    result = evolve(parse(f"0 -> X @ 3\nwhen {trigger}: X = 0"), [1, 2, 2.5, 4])
    assert_poisson(result, [3, 0, 1.5, 6])


def test_a_trigger_that_holds_at_the_start_does_not_fire():
    assert evolve(parse("0 -> X @ 1\nwhen t >= 0: X = 9"), [0]).mean_count.item() == 0
    assert evolve(parse("0 -> X @ 1\nwhen t > 0: X = 9"), [0]).mean_count.item() == 9


def test_a_reset_on_the_counts():
    result = evolve(parse("0 -> X @ 3\nwhen X > 4: X = 0"), [2])
    assert_law(result, [poisson.pmf(np.arange(100), 6).reshape(-1, 5).sum(axis=0)])


def test_a_reset_far_outside_the_window():
    result = evolve(parse("0 -> X @ 3\nwhen X == 4: X = 100000"), [2])
    jumps = np.arange(100)
    expected = poisson.pmf(jumps, 6) @ np.where(jumps < 4, jumps, jumps + 99996)
    assert result.mean_count.item() == pytest.approx(expected, rel=1e-11)


def test_a_reset_on_both_the_time_and_the_counts():
    result = evolve(parse("0 -> X @ 1\nwhen t >= 2 and X >= 1: X = 0"), [1, 2, 3])
    assert_poisson(result, [1, 0, 0])


def test_a_reset_spares_what_is_absorbed():
    result = evolve(parse("X -> 0 @ 1\nX = 1\nwhen t >= 1: X = 1\nuntil X == 0"), [2])
    assert result.survival.item() == pytest.approx(math.exp(-2), abs=1e-13)


def test_a_stiff_transient_shorter_than_the_last_digit_of_the_time():
    result = evolve(parse("0 -> X @ 5e20\nX -> 0 @ 1e20\nwhen t >= 25: X = 50"), [24, 26])
    assert_poisson(result, [5, 5])


def test_a_heavy_tail_keeps_its_variance():
    result = evolve(parse("X -> 2 X @ 1\nX -> 0 @ 1\nX = 1"), [500])
    assert result.mean_count.item() == pytest.approx(1, rel=1e-9)
    assert result.variance.item() == pytest.approx(1000, rel=1e-9)


def test_a_jump_rarer_than_atol_counts_in_the_variance():
    result = evolve(parse("0 -> X @ 1\nG -> 100000 X @ 1e-16\nG = 1"), [1], layout="states")
    assert result.variance.sel(species="X").item() == pytest.approx(1 + 1e-6, abs=1e-8)


def test_a_seed_rarer_than_atol_that_then_grows():
    result = evolve(parse("0 -> X @ 1e-14\nX -> 2 X @ 1"), [6])
    assert result.variance.item() == pytest.approx(1e-14 * math.exp(6) * math.expm1(6), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("text", "time", "message"),
    [
        ("2 X -> 3 X @ 1\nX = 2", 10, "explode"),
        ("2 X -> 3 X @ 1\nX -> 0 @ 10\nX = 2", 100, "explode"),
        ("A + B -> 2 A + 2 B @ 1\nA = 1\nB = 1", 10, "explode"),
        ("0 -> X @ 1e-20\nX -> 2 X @ 1", 100, "run away"),
        ("X -> 2 X @ 1", 20, "max_states"),
        ("X -> 2 X @ 1\nX -> 0 @ 1", 1e26, "max_states"),
        ("0 -> X @ 1", 1e12, "too far"),
    ],
)
def test_what_no_finite_set_of_states_can_hold_is_refused(text, time, message):
    with pytest.raises(SolveError, match=message):
        evolve(parse(text), [time])


def test_a_target_stops_an_explosion():
    result = evolve(parse("2 X -> 3 X @ 1\nX = 2"), [100], until="X >= 500")
    assert result.probability.sel(X=500).item() == pytest.approx(1, abs=1e-10)

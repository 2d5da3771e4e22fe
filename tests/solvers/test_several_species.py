"""Several free species: truncation and structure, against closed forms and one-species equivalents."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from mesolve import SolveError, first_passage, load, parse, quasi_stationary, solve, stationary

LN10 = np.log(10)
TOTAL = "A -> 2 A @ R0\nA => 0 @ A*(1 + (R0-1)*(A-1)/K)"


def poisson_error(result, means):
    """The largest relative error against independent Poisson laws, and how far below the peak nothing is missing."""
    logs = result.log10_probability * LN10
    exact = sum(xr.apply_ufunc(stats.poisson.logpmf, result[name], mean) for name, mean in means.items())
    assert np.isfinite(logs).any()
    missing = exact.where(~np.isfinite(logs), -np.inf).max() - exact.max()
    return float(abs(logs - exact).where(np.isfinite(logs)).max()), float(-missing / LN10)


def assert_agrees_with_a_far_wall(call, scheme, bounds, **options):
    result, walled = call(scheme, **options), call(scheme, bounds=bounds, **options)
    for name in (name for name in result.data_vars if name.startswith("log10_")):
        found, expected = xr.align(result[name], walled[name], join="left")
        known = np.isfinite(found.values)
        assert known.any(), name
        np.testing.assert_allclose(found.values[known], expected.values[known], rtol=0, atol=1e-10 / LN10)
    if "probability" in result:
        lost = walled.probability.where(~(result.probability.reindex_like(walled.probability) > 0), 0)
        assert lost.max() < 1e-16 * walled.probability.max()


@pytest.mark.parametrize(
    ("text", "means"),
    [
        ("0 -> A @ 30\nA -> B @ 1\nB -> 0 @ 0.5", {"A": 30, "B": 60}),
        ("0 -> A @ 0.5\nA -> B @ 1\nB -> C @ 1\nC -> 0 @ 2", {"A": 0.5, "B": 0.5, "C": 0.25}),
        ("0 <-> A @ 4000, 1\n0 <-> B @ 2, 1\nA = 4000", {"A": 4000, "B": 2}),
    ],
)
def test_product_form(text, means):
    error, depth = poisson_error(stationary(parse(text)), means)
    assert error < 1e-10
    assert depth > 16


def test_the_cut_fits_the_distribution_and_is_no_box():
    result = stationary(parse("0 <-> A @ 4000, 1\n0 <-> B @ 20, 1\nA = 4000"), layout="states")
    assert result.attrs["states"] < 0.35 * (result.A.max() + 1) * (result.B.max() + 1)


@pytest.mark.parametrize("cover", [{"A": 150}, {"A": 60, "B": 70}])
def test_cover(cover):
    result = stationary(parse("0 -> A @ 5\nA -> B @ 1\nB -> 0 @ 1"), cover=cover)
    assert poisson_error(result, {"A": 5, "B": 5})[0] < 1e-10
    assert np.isfinite(result.log10_probability.sel(cover)).any()
    marginal = special.logsumexp(result.log10_probability.sel(A=cover["A"]) * LN10)
    assert marginal == pytest.approx(stats.poisson.logpmf(cover["A"], 5), abs=1e-10)


def test_the_total_of_two_types_is_a_one_species_process(engine):
    pair = quasi_stationary(load("two-types", K=60, R0=3), engine=engine, layout="states")
    total = quasi_stationary(parse(TOTAL, K=60, R0=3))
    assert pair.mte == pytest.approx(total.mte.item(), rel=1e-10)
    marginal = np.bincount(pair.A + pair.B, pair.probability)
    np.testing.assert_allclose(marginal[:90], total.probability[:90], rtol=1e-10)


def test_passage_times_of_two_types_are_those_of_the_total():
    pair = first_passage(load("two-types", K=30), layout="states")
    total = first_passage(parse(TOTAL, K=30, R0=2), cover={"A": 300}).sel(A=pair.A + pair.B)
    np.testing.assert_allclose(pair.mean_time, total.mean_time, rtol=1e-10, equal_nan=False)
    np.testing.assert_allclose(pair.time_variance, total.time_variance, rtol=1e-10, equal_nan=False)


def test_two_type_branching_runs_away_with_a_product_hit_probability():
    result = solve(parse("A -> A + B @ 6\nB -> A @ 1\nA -> 0 @ 1\nB -> 0 @ 0.5\nA = 1"))
    # One A dies out with chance a = (1 + 6 a b) / 7, and one B with chance b = (a + 0.5) / 1.5.
    exact = 0.25**result.A * 0.5**result.B
    assert result.attrs["fate"] == "runaway"
    assert result.hit_probability.count() > 100
    assert abs(result.hit_probability / exact - 1).max() < 1e-10
    assert result.hit_probability.sel(A=3, B=4) > 0


@pytest.mark.parametrize(
    ("call", "scheme", "bounds", "options"),
    [
        (first_passage, load("endemic-sir", N=60), {"S": 230, "I": 200}, {}),
        (quasi_stationary, load("predator-prey", K=30), {"X": 170, "Y": 170}, {}),
        (stationary, load("toggle-switch", v=60), {"X": 220, "Y": 220}, {}),
        (first_passage, load("toggle-switch", v=60), {"X": 250, "Y": 61}, {"until": "Y >= 60"}),
        (quasi_stationary, load("toggle-switch", v=60), {"X": 250, "Y": 61}, {"until": "Y >= 60"}),
        (stationary, load("telegraph", k=800, k_on=0.001), {"M": 2500}, {}),
        (stationary, parse("0 <-> M @ 2, 1\nM -> M + P @ 4\nP -> 0 @ 0.3"), {"M": 70, "P": 700}, {}),
        (stationary, parse("0 -> A @ 1 + 90*B^8/(35^8 + B^8)\nA -> B @ 1\nB -> 0 @ 1"), {"A": 300, "B": 300}, {}),
        (
            stationary,
            parse(
                "A -> 2 A @ 1\nB -> 2 B @ 1.1\n2 A -> A @ 0.1\n2 B -> B @ 0.1\n"
                "A + B -> A @ 0.1\nA + B -> B @ 0.1\nA = 5\nB = 3"
            ),
            {"A": 150, "B": 150},
            {},
        ),
    ],
    ids=["sir", "predator", "toggle", "flip-time", "flip-qsd", "rare-state", "correlated", "far-mode", "two-winners"],
)
def test_automatic_cut_agrees_with_a_far_wall(call, scheme, bounds, options):
    assert_agrees_with_a_far_wall(call, scheme, bounds, **options)


def test_final_size_of_a_branching_process_weighs_unboundedly_many_closed_classes():
    law = stationary(parse("A -> 2 A @ 0.25\nA -> D @ 0.75\nA = 1")).probability.sel(A=0)
    deaths = np.arange(1, 60)
    catalan = special.comb(2 * deaths - 2, deaths - 1) / deaths
    np.testing.assert_allclose(law[1:60], catalan * 0.25 ** (deaths - 1) * 0.75**deaths, rtol=1e-10)


def test_several_conservation_laws():
    result = stationary(parse("A <-> B @ 1, 3\nC <-> D @ 1, 1\nA = 40\nD = 10"))
    assert result.probability.dims == ("A", "C")
    assert (result.A + result.B == 40).all()
    exact = np.outer(stats.binom.pmf(result.A, 40, 0.75), stats.binom.pmf(result.C, 10, 0.5))
    np.testing.assert_allclose(result.probability, exact, rtol=1e-10)


def test_equally_slow_classes_share_the_qsd(engine):
    result = quasi_stationary(parse("A -> 0 @ 1\nB -> 0 @ 1\nA = 5\nB = 3"), engine=engine)
    assert result.probability.sel(A=1, B=0) == pytest.approx(5 / 8, rel=1e-10)
    assert result.probability.sel(A=0, B=1) == pytest.approx(3 / 8, rel=1e-10)


def test_the_longer_lived_competitor_holds_the_qsd(engine):
    rivals = "A -> 2 A @ 2\nB -> 2 B @ 2.1\nA => 0 @ A*(1 + (A + 2*B)/30)\nB => 0 @ B*(1 + (B + 2*A)/30)\nA = 20\nB = 3"
    result = quasi_stationary(parse(rivals), engine=engine)
    alone = quasi_stationary(parse("B -> 2 B @ 2.1\nB => 0 @ B*(1 + B/30)"))
    assert result.mte == pytest.approx(alone.mte.item(), rel=1e-10)
    assert result.mean_count.sel(species="A") == 0


def test_a_runaway_beside_a_stable_species():
    # A dies out for certain, sooner or later; so all hangs on whether B does.
    scheme = parse("A -> 2 A @ 1\n2 A -> 0 @ 0.3\nB -> 2 B @ 2\nB -> 0 @ 1\nA = 1\nB = 2")
    result = first_passage(scheme)
    assert result.hit_probability.sel(A=1, B=2) > 0
    assert abs(result.hit_probability / 0.5**result.B - 1).max() < 1e-10


def test_a_counter_does_not_change_the_passage():
    text = "B -> 3 B @ 0.7\nB -> 0 @ 0.7\n3 B -> 2 B @ 0.4\nB = 1\nuntil B >= 8\n"
    alone, counted = first_passage(parse(text)).sel(B=1), first_passage(parse(text + "0 -> A @ 1")).sel(A=0, B=1)
    assert counted.hit_probability == pytest.approx(alone.hit_probability.item(), rel=1e-10)
    assert counted.mean_time == pytest.approx(alone.mean_time.item(), rel=1e-10)


def test_a_passage_beside_a_species_that_outgrows_any_cut():
    text = "0 <-> A @ 8, 1\nA = 8\nuntil A == 0\n"
    alone, beside = first_passage(parse(text)), first_passage(parse(text + "B -> 2 B @ 1\nB = 1"))
    assert beside.mean_time.sel(A=8, B=7) == pytest.approx(alone.mean_time.sel(A=8).item(), rel=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "0 <-> A @ 2, 1\n0 <-> B @ 2, 1\nuntil A - B == 131",
        "A -> 2 A @ 1\n2 A -> A @ 1\n0 <-> B @ 2, 1\nA + 90 B -> 0 @ 1\nA = 1\nuntil A == 0",
    ],
    ids=["a-thin-target", "a-reaction-that-needs-many"],
)
def test_an_end_far_beyond_the_tails_is_found(text):
    result, walled = solve(parse(text)), solve(parse(text), bounds={"A": 200, "B": 200})
    assert result.log10_mte == pytest.approx(walled.log10_mte.item(), abs=1e-11)


def test_a_parity_trap_beside_another_species():
    result = first_passage(parse("A -> 3 A @ 1\n2 A -> 0 @ 1\n0 <-> B @ 1, 1\nA = 1\nuntil A == 0"))
    assert result.hit_probability.sel(A=1, B=0) == 0
    assert np.isnan(result.mean_time.sel(A=1, B=0))


@pytest.mark.parametrize(
    "text",
    [
        "0 -> A @ 10\nA -> B @ 1\nB -> 0 @ 1\nA + B -> 2 A + B @ 0.0002",
        "X -> 2 X @ 1\nX + Y -> 2 Y @ 0.1\nY -> 0 @ 1\nX = 10\nY = 10",
    ],
    ids=["explosion-after-a-calm", "prey-without-predators"],
)
def test_no_stationary_law(text):
    with pytest.raises(SolveError, match="without limit"):
        stationary(parse(text))


def test_memory_is_checked_before_it_is_used(monkeypatch):
    monkeypatch.setenv("MESOLVE_MEMORY_GB", "0.05")
    with pytest.raises(SolveError, match=r"needs about [\d.]+ GB .* 0.05 GB is available"):
        quasi_stationary(load("two-types", K=1000), method="direct")

"""`validate` passes correct results of every fate, and catches a rate that is wrong by a factor of two."""

import dataclasses
import json
import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mesolve
from mesolve import load, parse, validate
from mesolve.cli.main import main
from mesolve.studies.validate import checks

EVENTS = 5_000_000

SCHEMES = {
    "short life": (load("theta-logistic", N=4), "extinction"),
    "MTE beyond doubles": (load("theta-logistic", N=2000), "extinction"),
    "declining": (parse("A -> 2 A @ 0.5\nA -> 0 @ 1\nA = 30"), "extinction"),
    "two species": (load("two-types", K=12), "extinction"),
    "start below the threshold": (load("allee", N=200, A=10), "extinction"),
    "rare long lives": (load("allee", N=60, A=3), "extinction"),
    "parity": (parse("A -> 3 A @ 1\n2 A -> 0 @ 0.2\nA = 2"), "extinction"),
    "modes that never mix": (load("schloegl", N=400), "persistence"),
    "switch": (load("telegraph"), "persistence"),
    "bursts": (parse("0 -> geometric(4) P @ 3\nP -> 0 @ 1"), "persistence"),
    "resets": (parse("0 -> A @ 5\nA -> 0 @ 0.1\nwhen A > 20: A = 3"), "persistence"),
    "comes to rest": (parse("A -> B @ 1\nA -> C @ 3\nA = 10"), "persistence"),
    "explosion": (load("von-bertalanffy", N=20), "runaway"),
    "sure escape": (parse("A -> 2 A @ 1\nA = 3"), "runaway"),
    "fixation": (load("moran", N=20), "mixed"),
    "settles and stays busy": (parse("A -> 0 @ 1\nA -> B @ 0.3\nB <-> C @ 1, 1\nA = 3"), "mixed"),
}


@pytest.fixture
def simulate_instead(monkeypatch):
    """Make the simulator, and it alone, see the scheme's text with one change."""

    def change(old, new):
        def record_of(job, times, *, stops_at_target):
            assert old in str(job.scheme)
            wrong = dataclasses.replace(job, scheme=parse(str(job.scheme).replace(old, new)))
            return true_record_of(wrong, times, stops_at_target=stops_at_target)

        true_record_of = checks.record_of
        monkeypatch.setattr(checks, "record_of", record_of)

    return change


@pytest.mark.parametrize("name", SCHEMES)
def test_correct_results_pass(name):
    scheme, fate = SCHEMES[name]
    result = validate(scheme, rng=1, events=EVENTS)
    assert result["passed"] and result.attrs["fate"] == fate
    assert result["simulated"].count() >= 2


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("short life", "@ mu", "@ 2*mu"),
        ("MTE beyond doubles", "@ mu", "@ mu/2"),
        ("MTE beyond doubles", "lam = 1", "lam = 2"),
        ("declining", "@ 0.5", "@ 0.25"),
        ("two species", "@ m, m", "@ m, 2*m"),
        ("modes that never mix", "@ k0", "@ 2*k0"),
        ("switch", "k_off = 0.5", "k_off = 1"),
        ("bursts", "(4)", "(8)"),
        ("comes to rest", "@ 3", "@ 6"),
        ("explosion", "@ lam", "@ 2*lam"),
        ("sure escape", "@ 1", "@ 2"),
        ("fixation", "@ 1 / N", "@ 2 / N"),
        ("settles and stays busy", "@ 0.3", "@ 0.6"),
        ("parity", "3 A", "2 A"),
    ],
)
def test_a_wrong_rate_is_caught(name, old, new, simulate_instead):
    simulate_instead(old, new)
    assert not validate(SCHEMES[name][0], rng=1, events=EVENTS)["passed"]


def test_a_slow_rate_behind_fast_ones_is_caught(simulate_instead):
    simulate_instead("0 -> C @ 1", "0 -> C @ 2")
    result = validate(parse("A <-> B @ 2e4, 2e4\n0 -> C @ 1\nC -> 0 @ 0.1\nA = 3"), rng=1, events=4 * 10**7)
    assert any("mean of C at t=" in name for name in result["quantity"].values[result["disagrees"].values])


def test_the_mte_and_the_time_from_the_start_are_kept_apart():
    scheme = load("sis", N=15)
    result = validate(scheme, rng=2, events=10 * EVENTS)
    mte, start = result.sel(quantity="MTE"), result.sel(quantity="mean time from S=14, I=1")
    assert mte["exact"] == pytest.approx(float(mesolve.quasi_stationary(scheme)["mte"]), rel=1e-9)
    assert mte["wkb"] == pytest.approx(float(mesolve.wkb(scheme)["mte"]), rel=1e-9)
    assert start["exact"] == pytest.approx(float(mesolve.first_passage(scheme)["mean_time"].sel(I=1)), rel=1e-9)
    assert start["exact"] < 0.7 * mte["exact"]
    # WKB is many standard errors off, and that is no disagreement.
    assert abs(mte["wkb"] - mte["exact"]) > 5 * mte["standard_error"] and result["passed"]


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("MTE beyond doubles", "The MTE is out of reach"),
        ("rare long lives", "out of reach"),
    ],
)
def test_it_says_what_it_could_not_check(name, note):
    assert note in validate(SCHEMES[name][0], rng=1, events=EVENTS).attrs["message"]


def test_wkb_stands_beside_two_species():
    result = validate(load("two-types", K=40), rng=1, events=EVENTS)["wkb_ratio"]
    assert result.sel(quantity=["MTE", "mean of A", "variance of B"]).values == pytest.approx(1, abs=0.11)


def test_it_says_when_the_runs_do_not_mix():
    assert "too short to mix" in validate(load("toggle-switch", v=40), rng=1, events=EVENTS).attrs["message"]


def test_z_scores_are_standard_normal_and_a_seed_repeats_them():
    scheme = load("theta-logistic", N=4)
    results = [validate(scheme, rng=seed, events=EVENTS) for seed in range(15)]
    scores = np.array([result["z_score"].values for result in results])
    assert abs(scores.mean()) < 0.4 and 0.7 < scores.std() < 1.2
    xr.testing.assert_identical(results[3], validate(scheme, rng=3, events=EVENTS, threads=3))


@pytest.mark.parametrize(("count", "chance"), [(0, 0.01), (3, 1e-6), (40, 0.02), (1000, 0.99)])
def test_binomial_scores_have_the_exact_tail(count, chance):
    law = stats.binom(1000, chance)
    expected = stats.norm.isf(law.sf(count - 1)) if count > law.mean() else stats.norm.ppf(law.cdf(count))
    assert checks.binomial_z(count, 1000, chance) == pytest.approx(expected, rel=1e-8)


def test_undecided_runs_get_the_benefit_of_the_doubt_and_impossible_ones_none():
    assert checks.binomial_z(10, 100, 0.5, undecided=60) == 0
    assert checks.binomial_z(10, 100, 0.5, undecided=5) < -6
    assert checks.binomial_z(1, 100, 0) > 30 and checks.binomial_z(99, 100, 1) < -30
    assert checks.binomial_z(0, 100, 0) == checks.binomial_z(100, 100, 1) == 0


def command(capsys, line):
    with pytest.raises(SystemExit) as end:
        main(f"validate {line} --seed 1 --events {EVENTS}".split())
    return end.value.code, capsys.readouterr().out


@pytest.mark.parametrize("scheme", ["theta-logistic N=2000", "von-bertalanffy N=20", "telegraph"])
def test_the_verb_prints_saves_and_plots(scheme, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, text = command(capsys, f"{scheme} -o check.nc --plot check.png")
    assert status == 0 and "Agreement" in text and "sim/exact" in text
    assert ("WKB/exact" in text) == scheme.startswith("theta")
    scalars, saved = json.loads(command(capsys, f"{scheme} --json")[1]), xr.load_dataset("check.nc")
    assert scalars["passed"] is True
    assert [math.nan if z is None else z for z in scalars["z_score"].values()] == pytest.approx(
        saved["z_score"].values, nan_ok=True
    )
    assert mesolve.plot(saved).get_suptitle().endswith("agree") and (tmp_path / "check.png").stat().st_size > 5000


def test_the_verb_exits_1_on_a_disagreement(capsys, simulate_instead, tmp_path):
    simulate_instead("@ mu", "@ 2*mu")
    status, text = command(capsys, f"theta-logistic --plot {tmp_path / 'check.png'}")
    assert status == 1 and "DISAGREES" in text


def test_a_species_that_only_counts_is_left_out():
    result = mesolve.validate(mesolve.parse("A -> 2 A @ 2\nA -> D @ 1\n2 A -> A @ 0.1\nA = 20\nuntil A == 0"), rng=1)
    assert result.passed

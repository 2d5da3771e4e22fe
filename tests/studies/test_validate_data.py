"""`validate` on data from rebop: right data pass with uniform p-values, and wrong data fail with their cause."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mesolve
from mesolve import SchemeError, parse, validate
from mesolve.studies.validate import statistics
from mesolve.studies.validate.rounding import resolution
from validation import calibration
from validation.calibration import DYING, LOGISTIC, RIGHT, TELEGRAPH

IMMIGRATION = parse("0 <-> A @ 9, 1")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def no_causes(monkeypatch):
    """The search for a cause takes many solves."""
    monkeypatch.setattr("mesolve.studies.validate.comparison.explain", lambda *_: [])


@pytest.mark.parametrize("name", RIGHT)
def test_right_data_pass(name, rng, tmp_path):
    scheme, make = RIGHT[name]
    result = validate(scheme, data=make(rng))
    assert result.passed and result.p_value > 0.01 and not result.disagrees.any()
    assert {"mean", "variance", "law", "upper tail"} <= {label.partition(" of ")[0] for label in result.quantity.values}
    mesolve.save(result, tmp_path / "check.nc")
    exact, data = mesolve.plot(xr.load_dataset(tmp_path / "check.nc")).axes[0].lines
    assert np.corrcoef(exact.get_ydata(), data.get_ydata())[0, 1] > 0.5


@pytest.mark.parametrize("size", [1, 3, 45, 3000])
def test_the_combined_p_value_is_uniform(size, rng):
    p = [statistics.series_p(statistics.shape_tests(rng.standard_normal(size), rng), size) for _ in range(600)]
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_p_values_of_small_counts_of_two_species_are_uniform(rng):
    scheme, times = parse("0 -> A @ 1\nA -> B @ 1"), np.repeat([0.5, 2], 40)
    alive = -np.expm1(-times)
    p = calibration.p_values(
        scheme, lambda r: {"time": times, "A": r.poisson(alive), "B": r.poisson(times - alive)}, 120, 0
    )
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_the_moments_are_shown_in_the_units_of_the_data(rng):
    counts = rng.poisson(9, 500)
    result = validate(IMMIGRATION, data={"A": counts}).sel(quantity=["mean of A", "variance of A"])
    np.testing.assert_allclose(result.exact, [9, 9])
    np.testing.assert_allclose(result.observed, [counts.mean(), counts.var()])


def test_a_histogram_is_the_same_as_its_samples(rng):
    counts = pd.Series(rng.poisson(9, 500), name="A")
    p_values = {
        validate(IMMIGRATION, data=data).p_value.item()
        for data in (counts.to_frame(), counts.value_counts().reset_index(), {"A": np.sort(counts)})
    }
    assert len(p_values) == 1


def test_a_histogram_of_very_many_samples(rng, monkeypatch):
    monkeypatch.setattr("mesolve.studies.validate.residuals.MOST_SAMPLES", 10_000)
    result = validate(
        IMMIGRATION, data={"A": np.arange(60), "count": rng.poisson(1e12 * stats.poisson.pmf(np.arange(60), 9))}
    )
    assert result.passed and "A random" in result.message


def test_a_correlated_run_is_thinned(rng, no_causes):
    samples = calibration.samples(TELEGRAPH, rng, 1000, 50_000)
    result = validate(TELEGRAPH, data=samples)
    assert result.passed and "correlated" in result.message
    assert not validate(TELEGRAPH, data={"M": np.sort(samples["M"])}).passed


def test_right_marginals_with_a_wrong_joint_law_fail(rng, no_causes):
    shared = rng.poisson(3, 500)
    data = {"A": shared + rng.poisson(6, 500), "B": shared + rng.poisson(6, 500)}
    result = validate(parse("0 <-> A @ 9, 1\n0 <-> B @ 9, 1"), data=data)
    assert not result.passed and result.disagrees.sel(quantity="A-dependence of B given A")


def factor_in(result, pattern):
    assert not result.passed and result.disagrees.any()
    return float(re.search(rf"explains it: {pattern} ([\d.e+-]+)", result.message)[1])


@pytest.mark.parametrize("steps", [40, 0])
def test_the_two_in_2a(steps, rng):
    """rebop, given mesolve's constant, runs the reaction twice as fast."""
    result = validate(LOGISTIC, data=calibration.runs(LOGISTIC.with_values(c=0.1), rng, 30, 8, steps))
    assert factor_in(result, "the rate of '2 A -> A' is") == pytest.approx(2, rel=0.1)
    assert "A(A-1)/2" in result.message


def test_a_rate_six_percent_off(rng):
    result = validate(TELEGRAPH, data=calibration.snapshots(TELEGRAPH.with_values(k=21.2), rng, 8000, [9], ["M"]))
    assert not result.passed and re.search(r"'G1 -> G1 \+ M' is 1\.0[4-8]", result.message)


@pytest.mark.parametrize("factor", [60, 1 / 24])
def test_the_unit_of_time(factor, rng):
    runs = calibration.runs(LOGISTIC, rng, 10, 8, 40)
    result = validate(LOGISTIC, data=runs.set_axis(runs.index * factor))
    assert factor_in(result, "one unit of time in the data is") == pytest.approx(1 / factor, rel=0.15)


def test_the_unit_of_passage_times(rng):
    result = validate(parse("A -> B @ 1\nB -> 0 @ 1\nA = 1"), data={"passage_time": rng.gamma(2, 1 / 24, 200)})
    assert factor_in(result, "one unit of time in the data is") == pytest.approx(24, rel=0.15)


def test_the_unit_of_time_of_a_seasonal_scheme(rng):
    times = np.repeat([1.0, 2, 4], 200)
    data = {"time": 3 * times, "A": rng.poisson(2 * (times + 1 - np.cos(times)))}
    result = validate(parse("0 -> A @ 2*(1 + sin(t))"), data=data)
    assert factor_in(result, "one unit of time in the data is") == pytest.approx(1 / 3, rel=0.05)


def test_dropped_runs(rng):
    data = calibration.quickest(calibration.passages(DYING, rng, 1000), 0.9)
    assert factor_in(validate(DYING, data=data), "runs longer than about") == pytest.approx(
        data.passage_time.max(), rel=1e-3
    )


def test_runs_that_were_stopped_but_not_marked(rng):
    data = {"passage_time": np.minimum(rng.exponential(1, 300), 2)}
    assert factor_in(validate(parse("A -> 0 @ 1\nA = 1"), data=data), "runs that were stopped at") == 2


@pytest.mark.parametrize(
    ("layout", "widths"), [("%.2f", [0.01] * 3), ("%.3g", [1e-3, 0.01, 1]), ("%.1e", [0.01, 0.1, 10]), ("%r", [0] * 3)]
)
def test_the_rounding_of_times_is_recognised(layout, widths):
    times = np.array([float(layout % time) for time in (1 / 7, 10 / 7, 1000 / 7)])
    np.testing.assert_allclose(resolution(times), widths)


@pytest.mark.parametrize("layout", ["%.4f", "%g", "%.2f"])
def test_events_whose_printed_times_repeat(layout, rng):
    data = calibration.printed(calibration.run(LOGISTIC, rng, 30, 0), layout)
    result = validate(LOGISTIC, data=data)
    assert not np.diff(data.time).all() and result.kind == "events" and result.p_value > 0.01


def test_passage_times_that_round_to_zero(rng):
    result = validate(parse("A -> B @ 1\nB -> 0 @ 1\nA = 1"), data={"passage_time": rng.gamma(2, 1, 2000).round()})
    assert result.p_value > 0.01 and "rounded to the nearest 1," in result.message


def test_rows_that_are_no_fair_sample_get_a_hint(rng, monkeypatch):
    monkeypatch.setattr("mesolve.studies.validate.causes._best_factor", lambda *_: None)
    events = calibration.run(LOGISTIC, rng, 40, 0)
    assert "every so many events" in validate(LOGISTIC, data=events.isel(time=slice(None, 1000, 2))).message
    assert "Add the times" in validate(LOGISTIC.with_values(c=0.1), data={"A": events.A.values}).message
    assert "have not ended" in validate(LOGISTIC, data={"A": [40, 0, 37]}).message


def test_tau_leaping_has_no_simple_cause(rng):
    result = validate(LOGISTIC, data=calibration.leaps(LOGISTIC, rng, 8000, 10, 0.5))
    assert not result.passed and "No simple cause" in result.message


def test_passage_times_at_an_mte_of_1e30(rng, no_causes):
    scheme = mesolve.load("theta-logistic", N=115, A=115)
    times = rng.exponential(float(mesolve.quasi_stationary(scheme).mte), 300)
    assert validate(scheme, data={"passage_time": times}).passed
    assert not validate(scheme, data={"passage_time": times[times < np.median(times)]}).passed


def test_events_that_hide_a_species_are_sampled(rng):
    result = validate(TELEGRAPH, data=calibration.run(TELEGRAPH, rng, 100, 0)[["M"]])
    assert result.passed and "sampled every" in result.data


def test_events_that_end_at_rest(rng):
    data = calibration.runs(DYING, rng, 30, 1e4, 0)
    assert np.isinf(data.index.values).sum() == 30
    result = validate(DYING, data=data)
    assert result.passed and result.kind == "events"


def test_runs_taken_as_snapshots_give_one_row_each(rng):
    result = validate(LOGISTIC, data=calibration.runs(LOGISTIC, rng, 100, 1, 50), kind="snapshots")
    assert result.passed and "one row of each run" in result.message


def test_impossible_and_extreme_rows_are_named(rng):
    counts = 2 * rng.poisson(3, 100)
    counts[[17, 40]] = 7, 90
    result = validate(parse("0 -> 2 A @ 3"), data={"time": np.ones(100), "A": counts})
    assert not result.passed and result.p_value == 0
    assert re.search(r"Impossible.*: row 17 \(t=1, A=7\)\.\n.*extreme A is in row 40", result.message)


def test_options_that_do_not_go_together():
    with pytest.raises(SchemeError, match="own simulations"):
        validate(IMMIGRATION, data={"A": [1]}, events=100)
    with pytest.raises(SchemeError, match="none was given"):
        validate(IMMIGRATION, kind="snapshots")


def test_the_verb(command, rng, no_causes, tmp_path):
    pd.DataFrame({"mRNA": calibration.samples(TELEGRAPH, rng, 9000, 300)["M"]}).to_csv(tmp_path / "cells.csv")
    arguments = ["--data", "cells.csv", "--columns", "mRNA=M"]
    status, output, _ = command("validate", "telegraph", "k=20", *arguments, "--plot", "check.png")
    assert status == 0 and "300 long-run samples of M; summed over G0, G1" in output
    assert (tmp_path / "check.png").stat().st_size > 10_000
    status, output, _ = command("validate", "telegraph", *arguments, "--json")
    assert status == 1 and json.loads(output)["disagrees"]["mean of M"]
    assert command("validate", "telegraph", *arguments, "-o", "cells.csv")[0] == 2
    (tmp_path / "days.csv").write_text("day,M\n1,2")
    assert "--columns 'day=time'" in command("validate", "telegraph", "--data", "days.csv")[2]

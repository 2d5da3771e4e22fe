"""Estimates, errors and intervals against closed forms, and what `fit` says when there are none."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import mesolve
from mesolve import SchemeError, SolveError, fit, parse
from validation import calibration

COUNTS = np.random.default_rng(1).poisson(7, 40)
IMMIGRATION = parse("0 <-> A @ k, g\nk = 1\ng = 1\nunused = 3")


def ends(log_likelihood, best, level=0.95):
    def excess(value):
        return 2 * (log_likelihood(best) - log_likelihood(value)) - stats.chi2.ppf(level, 1)

    return optimize.brentq(excess, best / 10, best), optimize.brentq(excess, best, best * 10)


@pytest.mark.parametrize(("start", "level"), [(0.01, 0.95), (7, 0.68), (300, 0.999)])
def test_a_poisson_mean(start, level):
    def exact(k):
        return stats.poisson.logpmf(COUNTS, k).sum()

    result, mean = fit(IMMIGRATION.with_values(k=start), {"A": COUNTS}, "k", level=level), COUNTS.mean()
    assert result.estimate.item() == pytest.approx(mean, rel=1e-6)
    assert result.standard_error.item() == pytest.approx(math.sqrt(mean / 40), rel=1e-4)
    assert (result.lower.item(), result.upper.item()) == pytest.approx(ends(exact, mean, level), rel=1e-4)
    assert result.log_likelihood == pytest.approx(exact(mean), abs=1e-8)
    assert parse(result.attrs["scheme"]).parameters["k"] == result.estimate.item()
    assert result.message == ""


def test_a_profile_takes_the_best_of_the_other_parameter():
    """The counts are Poisson with means a and a*b, so given their total the second is binomial."""
    other = np.random.default_rng(2).poisson(2, 40)
    result = fit(
        parse("0 -> A @ a\n0 -> B @ a*b\na = 1\nb = 1"), {"time": np.ones(40), "A": COUNTS, "B": other}, ["a", "b"]
    )
    first, second = COUNTS.sum(), other.sum()
    ratio = result.sel(parameter="b")
    assert ratio.estimate == pytest.approx(second / first, rel=1e-6)
    assert ratio.standard_error == pytest.approx(second / first * math.sqrt(1 / first + 1 / second), rel=1e-4)
    expected = ends(lambda b: stats.binom.logpmf(second, first + second, b / (1 + b)), second / first)
    assert (ratio.lower, ratio.upper) == pytest.approx(expected, rel=2e-4)
    assert ratio.correlation[0] == pytest.approx(-math.sqrt(second / (first + second)), rel=1e-4)


@pytest.mark.parametrize("start", [0, -1])
def test_a_parameter_of_either_sign(start):
    result = fit(parse("0 -> A @ exp(x)", x=start), {"time": np.ones(40), "A": COUNTS}, ["x"])
    assert result.estimate.item() == pytest.approx(math.log(COUNTS.mean()), rel=1e-6)
    assert result.standard_error.item() == pytest.approx(COUNTS.sum() ** -0.5, rel=1e-4)


def test_passage_times_that_are_cut_short():
    times = np.minimum(np.random.default_rng(1).exponential(2, 50), 3)
    result = fit(parse("A -> 0 @ g\ng = 2\nA = 1"), {"passage_time": times, "hit": times < 3}, ["g"])
    assert result.estimate.item() == pytest.approx((times < 3).sum() / times.sum(), rel=1e-6)


def test_parameters_that_the_data_cannot_tell_apart():
    result = fit(IMMIGRATION, {"A": COUNTS}, ["k", "g"])
    assert "cannot tell k and g apart" in result.message
    assert result.estimate[0] / result.estimate[1] == pytest.approx(COUNTS.mean(), rel=1e-5)
    assert result[["standard_error", "lower", "upper"]].to_array().values.tolist() == [
        [math.inf] * 2,
        [0, 0],
        [math.inf] * 2,
    ]


def test_a_parameter_with_no_effect_spoils_no_other():
    result = fit(IMMIGRATION, {"A": COUNTS}, ["k", "unused"])
    assert result.message == "The data do not determine unused."
    assert result.standard_error.values == pytest.approx([math.sqrt(COUNTS.mean() / 40), math.inf], rel=1e-4)


def test_an_event_that_was_never_seen_has_only_an_upper_limit():
    result = fit(parse("0 -> A @ k\nk = 1"), {"time": [0, 10], "A": [0, 0]}, ["k"])
    assert "only an upper limit" in result.message
    assert (result.lower.item(), result.upper.item()) == pytest.approx((0, stats.chi2.ppf(0.95, 1) / 20), rel=1e-3)


def test_an_interval_stops_where_the_scheme_turns_invalid():
    scheme = parse("G -> A @ 50*p\nG -> B @ 50*(1 - p)\np = 0.5\nG = 3")
    result = fit(scheme, {"time": [9], "A": [2], "B": [1]}, ["p"])
    assert result.estimate.item() == pytest.approx(2 / 3, rel=1e-6)
    assert result.upper.item() == pytest.approx(
        optimize.brentq(lambda p: math.log(p * p * (1 - p) * 27 / 4) + 1.92073, 0.7, 1 - 1e-9), rel=1e-3
    )


def test_a_correlated_run_widens_the_errors():
    once, repeated = (
        fit(IMMIGRATION, {"A": np.repeat(np.random.default_rng(1).poisson(7, 400), n)}, "k") for n in (1, 10)
    )
    assert repeated.standard_error.item() == pytest.approx(once.standard_error.item(), rel=0.2)
    assert "correlated" in repeated.message


def test_a_scheme_that_cannot_match_the_data_is_said_to():
    result = fit(IMMIGRATION, {"A": np.random.default_rng(1).geometric(0.1, 300)}, "k")
    assert result.p_value < 1e-10 and "disagree" in result.message


def test_a_search_that_does_not_converge_raises(monkeypatch):
    with pytest.raises(SolveError, match=r"did not converge.*negative"):
        fit(parse("0 -> A @ 5*k\n0 -> B @ 1 - k\nk = 0.5"), {"time": [1], "A": [30], "B": [0]}, "k")
    monkeypatch.setattr("mesolve.studies.fit.search._MOST_ITERATIONS", 1)
    with pytest.raises(SolveError, match="did not converge; it stopped at k="):
        fit(IMMIGRATION, {"A": COUNTS}, "k")


def test_an_impossible_row_is_named():
    with pytest.raises(SolveError, match=r"cannot start.*row 2 \(t=2, A=4\)"):
        fit(parse("A -> 0 @ g\ng = 1"), {"time": [0, 1, 2], "A": [5, 3, 4]}, "g")


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "list of"),
        (None, "list of"),
        (["K"], "Did you mean 'k'"),
        (["A"], "species"),
        (["k", "k"], "twice"),
        (["c"], "whole"),
    ],
)
def test_bad_parameters_are_refused(names, message):
    with pytest.raises(SchemeError, match=message):
        fit(parse("0 <-> c A @ k, 1\nk = 1\nc = 1"), {"A": COUNTS}, names)


def test_the_verb_on_rebop_s_runs(command, tmp_path):
    (tmp_path / "logistic.scheme").write_text(str(calibration.LOGISTIC))
    calibration.runs(calibration.LOGISTIC, np.random.default_rng(1), 5, 8, 40).to_csv(tmp_path / "runs.csv")
    arguments = ["fit", "logistic.scheme", "b=1", "c=0.02", "--data", "runs.csv", "-p", "b,c"]
    status, output, _ = command(*arguments, "--json", "-o", "fit.nc", "--plot", "fit.png")
    found = json.loads(output)
    assert (
        status == 0
        and found["lower"]["b"] < 2 < found["upper"]["b"]
        and found["lower"]["c"] < 0.05 < found["upper"]["c"]
    )
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert mesolve.log_likelihood(parse(saved.attrs["scheme"]), "runs.csv") == pytest.approx(found["log_likelihood"])
    assert "95% interval" in command(*arguments)[1]
    assert command(*arguments, "--level", "95")[0] == 2


def test_an_interval_follows_a_parameter_that_only_matters_far_away():
    """The mean is k / (1 + x). At the optimum x has no effect, yet with it k can be as large as one likes."""
    scheme = parse("0 -> A @ k / (1 + x)\nk = 7\nx = 1e-3")
    result = fit(scheme, {"time": np.ones(40), "A": COUNTS}, ["k", "x"]).sel(parameter="k")
    lowest = ends(lambda k: stats.poisson.logpmf(COUNTS, k).sum(), COUNTS.mean())[0]
    assert (result.lower, result.upper) == pytest.approx((lowest, math.inf), rel=2e-3)


def test_an_end_that_takes_too_long_is_nan(monkeypatch):
    monkeypatch.setattr("mesolve.studies.fit.driver._LEAST_PROFILE_SECONDS", -math.inf)
    result = fit(parse("0 -> A @ k\nk = 7"), {"time": np.ones(40), "A": COUNTS}, "k")
    assert result.lower.isnull() and "interval for k is NaN" in result.message

"""Log-likelihoods against closed forms and dense matrix exponentials."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import mesolve
from mesolve import SolveError, log_likelihood, parse
from mesolve.studies.likelihood.driver import likelihood_of

IMMIGRATION = parse("0 <-> A @ k, g\nk = 4\ng = 1")
TELEGRAPH = mesolve.load("telegraph", k=8)


def immigration(before, after, span, k=4.0, g=1.0):
    """Binomial survivors and Poisson arrivals."""
    left, stays = np.arange(min(before, after) + 1), math.exp(-g * span)
    return special.logsumexp(
        stats.binom.logpmf(left, before, stays) + stats.poisson.logpmf(after - left, k / g * (1 - stays))
    )


def close(value):
    return pytest.approx(value, rel=1e-11, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_trajectories_at_uneven_times(seed):
    rng = np.random.default_rng(seed)
    k, g, counts = rng.uniform(1, 50), rng.uniform(0.1, 3), rng.integers(0, 60, 12)
    times = 3 + np.cumsum(10 ** rng.uniform(-2, 1, 12))
    expected = sum(immigration(*step, k, g) for step in zip(counts, counts[1:], np.diff(times), strict=False))
    assert log_likelihood(IMMIGRATION.with_values(k=k, g=g), {"time": times, "A": counts}) == close(expected)


@pytest.mark.parametrize("count", [30, 170, 1000])
def test_an_observation_far_beyond_the_range_of_doubles(count):
    assert log_likelihood(IMMIGRATION, {"time": [0, 1], "A": [2, count]}) == close(immigration(2, count, 1))
    assert log_likelihood(IMMIGRATION, {"time": [1], "A": [count]}) == close(immigration(0, count, 1))
    assert log_likelihood(IMMIGRATION, {"A": [count]}) == close(stats.poisson.logpmf(count, 4))


@pytest.mark.parametrize(("span", "count"), [(1e5, 40), (1e30, 40), (1e30, 170)])
def test_a_long_wait(span, count):
    assert log_likelihood(IMMIGRATION, {"time": [0, span], "A": [9, count]}) == close(stats.poisson.logpmf(count, 4))


def test_large_counts():
    data, scheme = {"time": [0, 0.2, 0.4], "A": [20_000, 20_100, 19_700]}, IMMIGRATION.with_values(k=2e4)
    expected = immigration(20_000, 20_100, 0.2, 2e4) + immigration(20_100, 19_700, 0.2, 2e4)
    assert log_likelihood(scheme, data) == close(expected)


@pytest.mark.parametrize("count", [12, 160])
def test_rates_that_vary_in_time(count):
    scheme, data = parse("0 -> A @ 2 + sin(t)"), {"time": [1, 2, 4], "A": [5, 7, count]}
    means = np.diff(2 * np.array([1, 2, 4]) - np.cos([1, 2, 4]))
    assert log_likelihood(scheme, data) == close(stats.poisson.logpmf([2, count - 7], means).sum())


def test_a_timed_reset_acts_once():
    data = {"time": [1, 2, 3, 4], "A": [5, 0, 4, 6]}
    assert log_likelihood(parse("0 -> A @ 3\nwhen t >= 2: A = 0"), data) == close(stats.poisson.logpmf([4, 2], 3).sum())


def test_bursts_follow_their_parameter():
    scheme, counts = parse("0 -> geometric(b) X @ 3\nX -> 0 @ 1\nb = 2"), np.array([0, 5, 90])
    for b in (2, 5):
        expected = stats.nbinom.logpmf(counts, 3, 1 / (1 + b)).sum()
        assert log_likelihood(scheme.with_values(b=b), {"time": [40] * 3, "X": counts}) == close(expected)


def matrix_of(scheme, **bounds):
    matrix, states = mesolve.generator(scheme, bounds=bounds)
    return matrix.toarray(), states


@pytest.mark.parametrize("columns", [["S", "I", "R"], ["S", "I"], ["I", "R"], ["I"], ["R"]])
def test_an_epidemic_with_some_species_hidden(columns):
    scheme = parse("S + I -> 2 I @ 0.2\nI -> R @ 1\nS = 14\nI = 2")
    data = pd.DataFrame({"time": [0, 0.5, 1.5, 4], "S": [14, 11, 4, 3], "I": [2, 4, 7, 0], "R": [0, 1, 5, 13]})
    matrix, states = matrix_of(scheme)
    table, law = pd.DataFrame(states, columns=scheme.species), (states == [14, 2, 0]).all(axis=1) * 1.0
    for k in (1, 2, 3):
        law = (
            law
            @ linalg.expm(matrix * (data.time[k] - data.time[k - 1]))
            * (table[columns] == data.loc[k, columns]).all(axis=1).values
        )
    assert log_likelihood(scheme, data[["time", *columns]]) == close(math.log(law.sum()))


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("speed", ["1", "1 + 0*t", "1e4"])
def test_a_hidden_gene(first, speed):
    fast = 1e4 if speed == "1e4" else 1
    scheme = TELEGRAPH.with_values(k_on=f"0.25*({speed})", k_off=0.5 * fast)
    matrix, states = matrix_of(TELEGRAPH.with_values(k_on=0.25 * fast, k_off=0.5 * fast), M=60)
    counts, law = [0, 3, 9, 2, 0], (states == [1, 0, 0]).all(axis=1) @ linalg.expm(matrix * first) * (states[:, 2] == 0)
    law /= law.sum()
    for count in counts[1:]:
        law = law @ linalg.expm(matrix) * (states[:, 2] == count)
    assert log_likelihood(scheme, {"time": first + np.arange(5), "M": counts}) == close(math.log(law.sum()))


def test_snapshots_as_a_histogram_with_a_counter_that_is_not_seen():
    scheme = parse("0 -> A @ 4\nA -> B @ 1\nB -> B + C @ 1e6")
    data = pd.DataFrame({"time": [0, 1, 1, 9], "A": [0, 2, 5, 3], "count": [7, 10, 3, 1]})
    assert log_likelihood(scheme, data) == close(
        data["count"] @ stats.poisson.logpmf(data.A, -4 * np.expm1(-data.time))
    )


def test_long_run_samples_of_a_hidden_gene():
    counts, (on, off, k) = np.array([0, 3, 9, 70]), (0.25, 0.5, 8)
    law = (
        k ** counts.astype(float)
        / special.factorial(counts)
        * special.poch(on, counts)
        / special.poch(on + off, counts)
    )
    law *= math.exp(-k) * special.hyp1f1(off, on + off + counts, k)
    assert log_likelihood(TELEGRAPH, {"M": counts}) == close(np.log(law).sum())


def test_long_run_samples_of_two_species_in_a_far_corner():
    found = log_likelihood(parse("0 <-> A @ 4, 1\n0 <-> B @ 2, 1"), {"A": [3, 70], "B": [1, 50]})
    assert found == close(stats.poisson.logpmf([3, 70, 1, 50], [4, 4, 2, 2]).sum())


def test_a_process_that_ends_has_its_qsd():
    scheme = mesolve.load("sis", N=12)
    qsd = mesolve.quasi_stationary(scheme).probability
    assert log_likelihood(scheme, {"I": [1, 6]}) == close(float(np.log(qsd.sel(I=[1, 6])).sum()))
    assert log_likelihood(scheme, {"I": [0, 6]}) == -math.inf
    with pytest.raises(SolveError, match="long-run law"):
        log_likelihood(parse("A -> 2 A @ 2\nA -> 0 @ 1"), {"A": [3]})


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("A -> 0 @ 1", {"time": [0, 1], "A": [3, 4]}),
        ("0 <-> 2 A @ 4, 1", {"time": [0, 1], "A": [3, 4]}),
        ("A <-> B @ 1, 1", {"time": [0, 1], "A": [3, 4], "B": [1, 1]}),
        ("0 <-> A @ 4, 1", {"time": [0, 0, 1], "A": [0, 1, 2]}),
        ("0 <-> A @ 4, 1\nuntil A == 3", {"time": [0, 1], "A": [3, 4]}),
        ("A -> 0 @ 1 + t", {"time": [0, 1], "A": [3, 4]}),
        ("A -> 0 @ 1\nA = 1", {"passage_time": [1, math.inf]}),
    ],
)
def test_what_cannot_happen(text, data):
    assert log_likelihood(parse(text), data) == -math.inf


@pytest.mark.parametrize("size", [5, 3000])
def test_passage_times_with_runs_cut_short(size):
    times, scheme = np.geomspace(0.01, 200, size), parse("0 -> A @ 2\nuntil A >= 20")
    hit, law = np.arange(size) % 3 > 0, stats.gamma(20, scale=0.5)
    expected = np.where(hit, law.logpdf(times), law.logsf(times)).sum()
    assert log_likelihood(scheme, {"passage_time": times, "hit": hit}) == close(expected)


def test_passage_times_at_an_mte_of_1e30():
    scheme = mesolve.load("theta-logistic", N=115, A=115)
    mte, ages = float(mesolve.quasi_stationary(scheme).mte), np.array([1e-6, 0.5, 3, 100])
    assert mte > 1e30
    assert log_likelihood(scheme, {"passage_time": ages * mte}) == close(-(ages + math.log(mte)).sum())


def test_passage_times_of_a_population_that_may_run_away():
    """With birth 2 and death 1, P(extinct by t) = (e^t - 1) / (2 e^t - 1)."""
    times, scheme = np.array([0.3, 4, 25]), parse("A -> 2 A @ 2\nA -> 0 @ 1\nA = 1")
    data = {"passage_time": [*times, math.nan], "hit": [1, 1, 1, 0]}
    assert log_likelihood(scheme, data) == close((times - 2 * np.log(2 * np.exp(times) - 1)).sum() + math.log(0.5))


def test_a_row_at_every_event():
    rng = np.random.default_rng(1)
    steps, waits = np.tile([1, 1, -1], 8), rng.exponential(0.1, 24)
    counts = np.append(3, 3 + np.cumsum(steps))
    expected = np.log(np.where(steps > 0, 4, counts[:-1])).sum() - (4 + counts[:-1]) @ waits
    assert log_likelihood(IMMIGRATION, {"time": np.append(0, np.cumsum(waits)), "A": counts}) == close(expected)


def test_what_is_kept_between_calls_never_goes_stale(tmp_path):
    data, path = pd.DataFrame({"time": [0, 1.0], "A": [5, 3]}), tmp_path / "a.csv"
    for k, g in [(0, 1), (4, 1), (300, 100), (4, 1e-3), (0, 2), (4, 1)]:
        assert log_likelihood(IMMIGRATION.with_values(k=k, g=g), data) == close(immigration(5, 3, 1, k, g))
    for count in (7, 8):
        data.loc[1, "A"] = count
        data.to_csv(path)
        assert log_likelihood(IMMIGRATION, data) == log_likelihood(IMMIGRATION, path) == close(immigration(5, count, 1))
    for start in (0, 6):
        assert log_likelihood(IMMIGRATION.with_values(A=start), data[1:]) == close(immigration(start, 8, 1))
    with pytest.raises(mesolve.SchemeError, match="negative"):
        log_likelihood(IMMIGRATION.with_values(k=-1), data)


def test_events_are_read_again_if_a_rate_comes_to_depend_on_a_hidden_species():
    data = {"time": np.cumsum(np.random.default_rng(1).exponential(1, 30)), "A": np.arange(30)}
    for rate, kind in (("1", "events"), ("1 + B", "trajectories")):
        assert likelihood_of(parse(f"0 -> A @ {rate}\n0 <-> B @ 1, 1"), data, None, None).data.kind == kind


def test_a_placeholder_for_a_missing_count_ends_quickly(monkeypatch):
    monkeypatch.setattr("mesolve.studies.likelihood.box._MOST_SECONDS", 0.005)
    with pytest.raises(SolveError, match=r"row 1 \(A=999999999\) is too far"):
        log_likelihood(IMMIGRATION, {"A": [3, 999_999_999]})
    assert log_likelihood(IMMIGRATION.with_values(g=1e-4), {"time": [0, 1], "A": [3, 9999]}) == -math.inf

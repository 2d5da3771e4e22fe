"""One free species against closed forms, in the tails too."""

import numpy as np
import oracle
import pytest
from mpmath import mp
from oracle import relative_error

import mesolve
from mesolve import SchemeError, SolveError, first_passage, load, parse, quasi_stationary, solve, stationary

RTOL = 1e-10


@pytest.fixture(autouse=True)
def ample_digits():
    with mp.workdps(40):
        yield


def held(result, variable="probability"):
    logs = result[f"log10_{variable}"]
    logs = logs[np.isfinite(logs.values)]
    return logs[logs.dims[0]].values.tolist(), logs.values


def detailed_balance(birth, death, top):
    weights = [mp.mpf(1)]
    for n in range(top):
        weights.append(weights[-1] * birth(mp.mpf(n)) / death(mp.mpf(n + 1)))
    total = mp.fsum(weights)
    return [weight / total for weight in weights]


def test_ten_digits_at_an_mte_of_1e100000(engine):
    # The asymptotic series, 1 + 25/(24 N) + about 3/N^2, is itself good to 3e-11 here.
    size = mp.mpf(376_000)
    series = 2 * mp.sqrt(mp.pi / size) * mp.exp(2 * size * (1 - mp.log(2))) * (1 + mp.mpf(25) / 24 / size)
    result = quasi_stationary(load("theta-logistic", N=376_000), engine=engine)
    assert result.log10_mte > 100_000
    assert result.mte == np.inf
    assert relative_error(result.log10_mte, [series]) < RTOL
    assert result.error_estimate < RTOL


@pytest.mark.parametrize(
    ("births", "deaths", "birth", "death", "top"),
    [
        ("100", "2*A", lambda n: 100, lambda n: 2 * n, 600),
        ("0.99", "1", lambda n: mp.mpf(0.99), lambda n: 1, 20_000),
        ("A + 1", "A + 15", lambda n: n + 1, lambda n: n + 15, 20_000),
        ("10 + 9000*(A > 5000)", "A", lambda n: 10 + 9000 * (n > 5000), lambda n: n, 14_000),
        ("1 + 300*A^100/(100^100 + A^100)", "A", lambda n: 1 + 300 * n**100 / (100**100 + n**100), lambda n: n, 1500),
        ("1000", "A*exp(A/10)", lambda n: 1000, lambda n: n * mp.exp(n / 10), 400),
    ],
    ids=["poisson", "geometric", "power-law", "mode-behind-a-step", "hill-that-overflows", "death-that-overflows"],
)
def test_stationary_law_of_single_steps(births, deaths, birth, death, top):
    result = stationary(parse(f"0 => A @ {births}\nA => 0 @ {deaths}"))
    exact = detailed_balance(birth, death, top)
    counts, logs = held(result)
    assert relative_error(logs, [exact[n] for n in counts]) < RTOL
    assert counts == list(range(len(counts)))
    assert max(exact[len(counts) :]) < 1e-16 * max(exact)
    mean = mp.fsum(n * p for n, p in enumerate(exact))
    assert result.mean_count.item() == pytest.approx(float(mean), rel=RTOL)
    assert result.variance.item() == pytest.approx(
        float(mp.fsum((n - mean) ** 2 * p for n, p in enumerate(exact))), rel=RTOL
    )


def test_a_negligible_distant_mode_is_held():
    result = stationary(parse("0 => A @ 10 + 9000*(A > 5000)\nA -> 0 @ 1"))
    assert -12_000 < result.log10_probability.sel(A=9010) < -1000


@pytest.mark.parametrize("birth", [0.1, 0.75, 0.999])
def test_subcritical_branching_has_a_geometric_qsd(birth, engine):
    result = quasi_stationary(parse("A -> 2 A @ b\nA -> 0 @ 1", b=birth), engine=engine)
    counts, logs = held(result)
    ratio = mp.mpf(birth)
    assert relative_error(logs[::7], [(1 - ratio) * ratio ** (n - 1) for n in counts[::7]]) < RTOL
    assert result.mte == pytest.approx(1 / (1 - birth), rel=RTOL)


def test_qsd_that_inverse_iteration_misses_by_many_decades(engine):
    # Between two absorbing walls, a biased walk has the QSD (p/q)^(n/2) sin(pi n / L).
    result = quasi_stationary(parse("A => 2 A @ 0.5\nA => 0 @ 1\nuntil A == 0 or A == 400"), engine=engine)
    shape = [mp.mpf(0.5) ** (mp.mpf(n) / 2) * mp.sinpi(mp.mpf(n) / 400) for n in range(1, 400)]
    total = mp.fsum(shape)
    assert relative_error(held(result)[1], [value / total for value in shape]) < RTOL
    assert relative_error(result.log10_mte, [1 / (1.5 - mp.sqrt(2) * mp.cospi(mp.mpf(1) / 400))]) < RTOL


def test_weights_of_two_wells_that_rounding_decides_are_refused(engine):
    # Either well dies out 1e17 times sooner than it feeds the other, and at the same rate.
    scheme = parse("A <-> B @ 1e-17, 1e-17\nA -> 0 @ 1\nB -> 0 @ 1\nA = 1")
    with pytest.raises(SolveError, match="nearly coincide"):
        quasi_stationary(scheme, engine=engine)


def test_a_qsd_that_no_cut_converges_to_is_refused():
    with pytest.raises(SolveError):
        quasi_stationary(parse("A => 2 A @ 0.5\nA => 0 @ 1"))


@pytest.mark.parametrize("text", ["A -> 0 @ 3\nA = 10", "A => 0 @ 3\nA = 1000"])
def test_pure_death_survives_as_one_individual(text, engine):
    result = quasi_stationary(parse(text), engine=engine)
    assert result.probability.sel(A=1) == 1
    assert result.mte == pytest.approx(1 / 3, rel=1e-14)


def test_qsd_spreads_downstream_of_the_slowest_state(engine):
    result = quasi_stationary(parse("A => 0 @ 1/A\nA = 6"), engine=engine)
    law, mte = oracle.quasi_stationary(lambda s: [((s[0] - 1,), mp.mpf(1) / s[0])], (6,), lambda s: s == (0,))
    assert relative_error(held(result)[1], law.values()) < RTOL
    assert result.mte == pytest.approx(float(mte), rel=RTOL)


@pytest.mark.parametrize("size", [5, 100, 2000])
def test_runaway_hit_probability_is_an_incomplete_gamma_function(size):
    result = solve(load("von-bertalanffy", N=size))
    counts, logs = held(result, "hit_probability")
    assert result.attrs["fate"] == "runaway"
    exact = [mp.gammainc(n - 1, 0, size, regularized=True) for n in counts[2::5]]
    assert relative_error(logs[2::5], exact) < RTOL
    assert logs[-1] < -16


def test_a_runaway_counts_a_far_target():
    scheme = load("von-bertalanffy")
    escaping = first_passage(scheme, until="A >= 100000").hit_probability.sel(A=100)
    assert escaping == pytest.approx(float(mp.gammainc(99, 100, regularized=True)), rel=RTOL)


def test_an_upper_target_beyond_the_tail_still_counts():
    scheme = load("theta-logistic", N=1000, A=1000)
    result = first_passage(scheme, until="A == 0 or A >= 1600")
    walled = first_passage(scheme, until="A == 0 or A >= 1600", bounds={"A": 1600})
    assert result.log10_mean_time.sel(A=1000) < 100 < first_passage(scheme).log10_mean_time.sel(A=1000)
    assert result.mean_time.sel(A=1000) == pytest.approx(walled.mean_time.sel(A=1000).item(), rel=RTOL)


@pytest.mark.parametrize("until", ["3*A == 21003", "A^2 == 7001^2", "7.0005 < A/1000 < 7.0015"])
def test_a_far_target_of_one_state_is_found(until):
    scheme = parse("0 <-> A @ 5, 1")
    expected = first_passage(scheme, until="A >= 7001").log10_mean_time.sel(A=0).item()
    assert first_passage(scheme, until=until).log10_mean_time.sel(A=0) == pytest.approx(expected, abs=1e-11)


def test_a_target_of_one_state_stops_an_unbiased_walk():
    result = solve(parse("0 -> A @ 1\nA => 0 @ 1\nA = 10\nuntil A == 0 or A == 6000"))
    assert result.mte == pytest.approx(1 / (4 * np.sin(np.pi / 12_000) ** 2), rel=RTOL)


@pytest.mark.parametrize("rest", ["3 A -> A @ 1\n200 A -> 0 @ 1\nA = 2", "2 A -> 0 @ 1\nA => 0 @ A > 300\nA = 1"])
def test_a_reaction_that_fires_only_beyond_the_tail_can_decide_the_fate(rest):
    scheme = parse(f"A -> 3 A @ 2\n{rest}")
    result, walled = solve(scheme), solve(scheme, bounds={"A": 900})
    assert result.attrs["fate"] == "extinction"
    assert result.log10_mte == pytest.approx(walled.log10_mte.item(), abs=1e-11)


def test_time_variance_keeps_its_digits_when_the_time_is_nearly_certain():
    result = first_passage(parse("0 -> A @ 4"), until="A >= 1000000")
    steps = 1e6 - np.arange(0, 10**6, 997)
    np.testing.assert_allclose(result.mean_time[:-1:997], steps / 4, rtol=RTOL)
    np.testing.assert_allclose(result.time_variance[:-1:997], steps / 16, rtol=RTOL)


def test_time_variance_at_a_high_barrier_is_the_squared_mean():
    result = first_passage(load("theta-logistic", N=2000)).sel(A=2000)
    assert result.log10_time_variance == pytest.approx(2 * result.log10_mean_time.item(), abs=1e-11)


def test_cover_gives_passage_values_for_starts_that_cannot_be_reached():
    result = first_passage(parse("A -> 0 @ 1\nA = 3"), cover={"A": 50})
    np.testing.assert_allclose(result.mean_time[1:51], np.cumsum(1 / np.arange(1, 51)), rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "fate", "solver"),
    [
        ("A -> 2 A @ 1\n2 A -> 0 @ 0.1", "extinction", "quasi_stationary"),
        ("A -> 2 A @ 1\n2 A -> A @ 0.1", "persistence", "stationary"),
        ("0 -> A @ 1\nA -> 0 @ 1", "persistence", "stationary"),
        ("0 -> A @ 1\nA -> 0 @ 1\nuntil A >= 9", "extinction", "quasi_stationary"),
        ("A -> 3 A @ 10\n2 A -> 0 @ 1\nA = 3", "persistence", "stationary"),
        ("A -> 3 A @ 10\n2 A -> 0 @ 1\nA = 4", "extinction", "quasi_stationary"),
        ("A -> 2 A @ 2\nA -> 0 @ 1", "runaway", "first_passage"),
        ("A -> 2 A @ 2\nA -> 0 @ 1\n2 A -> A @ 0.02\n3 A -> 4 A @ 1e-5", "runaway", "first_passage"),
        ("A => 2 A @ A*(1 - A/10000)^2\nA -> 0 @ 0.5", "extinction", "quasi_stationary"),
        ("0 -> A @ 1\nwhen A > 5000: A = 1", "persistence", "stationary"),
        ("A + B -> 2 A @ 1\nA + B -> 2 B @ 1\nA = 3\nB = 4\nuntil A == 0", "mixed", "first_passage"),
        ("A -> 2 A @ 1\n2 A -> A @ 0.1\nall A -> 0 @ 0.01", "extinction", "quasi_stationary"),
    ],
)
def test_fate(text, fate, solver):
    attrs = solve(parse(text)).attrs
    assert (attrs["fate"], attrs["solver"]) == (fate, solver)


@pytest.mark.parametrize(
    ("call", "text", "message"),
    [
        (stationary, "0 -> A @ 10\nA -> 0 @ 1\n2 A -> 3 A @ 1e-7", "without limit"),
        (stationary, "0 -> A @ 10\nA -> 0 @ 1\n2 A -> 3 A @ 1e-20", "without limit"),
        (stationary, "0 -> A @ 1\nA => 0 @ 1", "balance"),
        (stationary, "0 => A @ A + 1\nA => 0 @ A + 0.5", "without limit"),
        (stationary, "0 => A @ exp(A/50)\nA -> 0 @ 1", "without limit"),
        (quasi_stationary, "A -> 2 A @ 1\nA -> 0 @ 1", "balance"),
        (quasi_stationary, "2 A -> 3 A @ 0.02\nA -> 0 @ 1\nA = 5", "first_passage"),
        (quasi_stationary, "A -> 3 A @ 10\n2 A -> 0 @ 1\nA = 3", "infinite"),
        (quasi_stationary, "A -> 2 A @ 1\n2 A -> 0 @ 1\nA = 0", "already ended"),
        (quasi_stationary, "A + B -> 2 A @ 1\nA + B -> 2 B @ 1\nA = 3\nB = 4\nuntil A == 0", "A=7, B=0"),
        (quasi_stationary, "A -> 2 A @ 1\n2 A -> 0 @ 1e-12", "max_states"),
        (stationary, "0 -> A @ 2 + sin(t)\nA -> 0 @ 1", "evolve"),
        (solve, "0 -> A @ 2\nA -> 0 @ 1\nwhen t >= 5: A = 0", "evolve"),
    ],
)
def test_what_does_not_exist_is_refused(call, text, message):
    with pytest.raises(SolveError, match=message):
        call(parse(text))


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("A*(1 - A/20.5)", "negative .* A=21"),
        ("A*(1 - A/10000.5)", "negative .* A=10001"),
        ("1/(A - 9000)^2", "infinite .* A=9000"),
        ("sqrt(7000.5 - A)", "undefined .* A=7001"),
    ],
)
def test_an_invalid_rate_is_an_error_however_improbable_its_state(rate, message):
    with pytest.raises(SchemeError, match=f"line 1.*'A => 2 A' is {message}"):
        quasi_stationary(parse(f"A => 2 A @ {rate}\nA -> 0 @ 0.9"))


@pytest.mark.parametrize("capacity", [20, 20_000])
def test_an_invalid_rate_that_cannot_be_reached_is_no_error(capacity):
    result = quasi_stationary(parse("A => 2 A @ A*(1 - A/K)\nA -> 0 @ 0.5", K=capacity))
    same = quasi_stationary(parse("A => 2 A @ max(0, A*(1 - A/K))\nA -> 0 @ 0.5", K=capacity))
    assert result.log10_mte == pytest.approx(same.log10_mte.item(), abs=1e-11)


def test_bounds_make_the_finite_chain_the_model():
    result = stationary(parse("0 -> A @ 3"), bounds={"A": 7})
    assert result.probability.values.tolist() == [0] * 7 + [1]
    result = stationary(parse("0 -> A @ 30\nA -> 0 @ 1"), bounds={"A": 10})
    assert relative_error(result.log10_probability, detailed_balance(lambda n: 30, lambda n: n, 10)) < 1e-13


def test_error_estimate_bounds_the_error_at_any_rtol():
    exact = detailed_balance(lambda n: 40, lambda n: n, 400)
    for rtol in (1e-13, 1e-6, 1e-2):
        result = stationary(parse("0 -> A @ 40\nA -> 0 @ 1"), rtol=rtol)
        counts, logs = held(result)
        assert relative_error(logs, [exact[n] for n in counts]) <= result.error_estimate <= rtol


def test_generator_has_the_rates_and_their_states():
    matrix, states = mesolve.generator(load("sis", N=3, R0=6))
    assert states.tolist() == [[3, 0], [2, 1], [1, 2], [0, 3]]
    assert matrix.toarray().tolist() == [[0, 0, 0, 0], [1, -5, 4, 0], [0, 2, -6, 4], [0, 0, 3, -3]]
    matrix, states = mesolve.generator(parse("0 -> A @ 2\n0 -> A @ 1"), bounds={"A": 2})
    assert matrix.toarray().tolist() == [[-3, 3, 0], [0, -3, 3], [0, 0, 0]]
    with pytest.raises(SolveError, match="bounds"):
        mesolve.generator(parse("0 -> A @ 2"))

"""Random coefficients of different species in one reaction, drawn one species at a time."""

import itertools

import numpy as np
import oracle
import pytest
from mpmath import mp
from oracle import at, relative_error
from scipy import linalg, stats

import mesolve
from mesolve import SolveError
from mesolve._errors import StagingError
from mesolve.linalg.staged.vanishing import CensoredFactors, is_memoryless
from mesolve.linalg.wide import Wide
from mesolve.model.scheme import system_of
from mesolve.solvers.options import Options
from mesolve.space import staging
from mesolve.space.domain import box
from mesolve.space.explorer import Explorer
from validation.benchmark_draws import burst_scheme, exact_law

BURSTS = ["geometric(0.01)", "geometric(2)", "poisson(2)", "negative_binomial(1.5, 0.4)", "binomial_litter(3, 0.4)"]
DIVISION = "0 -> A @ 2; A -> A + B @ 1; B -> 0 @ 0.5; all A + all B -> survivors(0.5) A + survivors(0.25) B @ 1; A = 2"


def scheme(text):
    return mesolve.parse(text.replace("; ", "\n"))


@pytest.fixture
def always_staged(monkeypatch):
    monkeypatch.setattr(staging, "_FEW_OUTCOMES", 1)
    monkeypatch.setattr(staging, "_FEW_JUMPS", 0)


def division_jumps(state):
    a, b = state
    found = [((a + 1, b), 2 * (a < 5)), ((a, b + 1), a * (b < 4)), ((a, b - 1), b / 2)]
    for i, j in itertools.product(range(a + 1), range(b + 1)):
        found.append(((i, j), mp.binomial(a, i) * mp.binomial(b, j) * 3 ** (b - j) / mp.mpf(2) ** (a + 2 * b)))
    return found


@pytest.mark.parametrize(
    ("first", "second", "rate"),
    [
        (("geometric", 1), ("poisson", 2), 1),
        (("poisson", 0.25), ("poisson", 0.5), 25),
        (("negative_binomial", 1, 2.5), ("binomial_litter", 6, 0.25), 3),
    ],
)
def test_the_joint_law_of_two_bursts_into_the_tails(first, second, rate):
    result = mesolve.stationary(burst_scheme(first, second, rate))
    found = result.probability.values
    exact = exact_law(first, second, rate, np.inf, found.shape)
    wanted = (found > 0) | (exact > 1e-16 * exact.max())
    assert result.attrs["method"] == "iterative"
    assert found[wanted] == pytest.approx(exact[wanted], rel=1e-10, abs=0)
    assert result.flux.values == pytest.approx([rate, *result.mean_count.values], rel=1e-10)


def test_two_bursts_evolve_within_the_error_estimate():
    case = ("geometric", 2), ("poisson", 3), 1.5
    result = mesolve.evolve(burst_scheme(*case), 0.5).isel(time=0)
    found = result.probability.values
    assert np.abs(found - exact_law(*case, 0.5, found.shape)).sum() < result.error_estimate + 1e-13 < 1e-10


def test_probabilities_below_the_range_of_doubles():
    """Each count alone is a chain in which what the other does plays no part."""
    text = "0 -> A @ 0.001; A -> 0 @ 1; 0 -> B @ 1; all A + all B -> survivors(0.5) A + survivors(0.5) B @ 1"
    result = mesolve.stationary(scheme(text), bounds={"A": 90, "B": 20})
    law = [mp.mpf(0)] * 90 + [mp.mpf(1)]
    for n in range(90, 0, -1):
        struck = mp.fsum(law[m] * stats.binom.cdf(n - 1, m, 0.5) for m in range(n, 91))
        law[n - 1] = (n * law[n] + struck) * 1000
    assert result.attrs["method"] == "iterative"
    assert result.log10_marginal_A[-1] < -400
    assert relative_error(result.log10_marginal_A.values, [p / mp.fsum(law) for p in law]) < 1e-10


@pytest.mark.usefixtures("always_staged")
def test_division_beside_dense_solves():
    options = {"bounds": {"A": 5, "B": 4}, "until": "A == 0"}
    law, mte = oracle.quasi_stationary(division_jumps, (2, 0), lambda state: not state[0], squarings=10)
    result = mesolve.quasi_stationary(scheme(DIVISION), **options)
    assert result.attrs["method"] == "iterative"
    assert relative_error(at(result, "probability", "AB", law), law.values()) < 1e-10
    assert result.mte == pytest.approx(float(mte), rel=1e-10)
    exact = oracle.first_passage(division_jumps, (2, 0), lambda state: not state[0])
    result = mesolve.first_passage(scheme(DIVISION), **options)
    for k, name in enumerate(("hit_probability", "mean_time", "time_variance")):
        assert relative_error(at(result, name, "AB", exact), [values[k] for values in exact.values()]) < 1e-10


@pytest.mark.usefixtures("always_staged")
@pytest.mark.parametrize(("speed", "t"), [("1", 0.7), ("2*t", 3), ("1", 1e5)])
def test_division_evolves_as_the_matrix_exponential(speed, t):
    """A factor on all rates only changes the clock. At the latest time the steps are stiff."""
    states, until = list(itertools.product(range(6), range(5))), "A == 0 and B == 4" if t < 9 else None
    rates = np.zeros((30, 30))
    for i, state in enumerate(states):
        for landing, rate in division_jumps(state) if state != (0, 4) or not until else ():
            rates[i, states.index(landing) if rate else i] += float(rate)
    clock = min(t, 100) if speed == "1" else t**2
    exact = linalg.expm(clock * (rates - np.diag(rates.sum(axis=1))))[states.index((2, 0))]
    text = DIVISION.replace("@", f"@ {speed} *")
    result = mesolve.evolve(scheme(text), t, bounds={"A": 5, "B": 4}, until=until).isel(time=0)
    assert np.abs(result.probability.values.ravel() - exact).sum() < 1e-10
    if until:
        assert result.passage_density == pytest.approx((1 if speed == "1" else 2 * t) * exact @ rates[:, 4], rel=1e-8)


@pytest.mark.usefixtures("always_staged")
def test_outcomes_overshoot_the_target_and_may_miss_it():
    text = "G -> G + geometric(1) A + poisson(0.5) B @ 1; G -> 0 @ 0.25; A -> 0 @ 1; G = 1; until A >= 4"
    staged, listed = (mesolve.outcomes(scheme(text), bounds={"B": 3}, method=name) for name in ("auto", "direct"))
    staged, listed = (result.sel(A=slice(100)) for result in (staged, listed))
    assert staged.attrs["method"] == "iterative"
    for name in ("hit_probability", "probability", "duration", "firings", "accumulated"):
        assert staged[name].values == pytest.approx(listed[name].values, rel=1e-10, abs=0)


def random_spaces(seed):
    """One domain of a random scheme, with its draws in stages and spelled out."""
    rng, left, right = np.random.default_rng(seed), [], []
    for name in "AB":
        kind, burst = int(rng.integers(5)), BURSTS[rng.integers(2 if seed % 2 else 5)]
        left += [f"all {name}"] * (kind < 2) + [f"2 {name}"] * (kind == 2)
        right += [f"survivors({rng.choice([0.3, 0.9])}) {name}"] * (kind < 2) + [f"{burst} {name}"] * (kind > 0)
        right += [name] * (rng.random() < 0.3)
    switch = rng.choice(["G", "H"])
    text = f"{' + '.join([*left, 'G'])} -> {' + '.join([*right, switch])} @ 0.7; H -> G @ 2; G = 1; A = 3; B = 4"
    others = rng.choice(["A -> 0 @ 1", "B -> 0 @ 1", "A -> B @ 1", "0 -> A @ 1"], 2, replace=False)
    system = system_of(scheme("; ".join([text, *others, f"until {rng.choice(['A == 0', 'A + B >= 12', 'B > 9'])}"])))
    request = Options(bounds={"B": int(rng.integers(8, 12))}).request(system, 10**6, absorbing=True)
    domain = box(system, np.full(4, 11), request.walls)
    return [Explorer(request, may_stage=may_stage).alone(domain) for may_stage in (True, False)]


@pytest.mark.usefixtures("always_staged")
@pytest.mark.parametrize("seed", range(24))
def test_stages_make_the_chain_that_is_spelled_out(seed):
    staged, listed = random_spaces(seed)
    assert staged.chain.is_staged
    assert staged.states.tolist() == listed.states.tolist()
    rng, everywhere = np.random.default_rng(seed), np.ones(staged.size, np.bool_)
    values, members = (
        Wide.from_log10(rng.uniform(-400 if seed % 3 else -9, 0, staged.size)),
        rng.random(staged.size) < 0.8,
    )
    for ask in (
        lambda space: space.leaks + space.chain.exits,
        lambda space: space.chain.average(values),
        lambda space: space.chain.inflow(values, everywhere),
        lambda space: space.chain.killed(members, groups=listed.classes.labels).exits,
        lambda space: space.without(~members).chain.average(values[members]),
    ):
        expected = ask(listed).log10()
        # Of two products in a row, the second may be taken in doubles.
        assert np.array([ask(staged).log10() for _ in range(2)]) == pytest.approx(np.stack([expected] * 2), abs=1e-12)
    assert len(set(zip(staged.classes.labels, listed.classes.labels, strict=True))) == listed.classes.count
    assert staged.classes.count == listed.classes.count
    assert staged.never_ending.tolist() == listed.never_ending.tolist()
    assert (staged.classes.closed()[staged.classes.labels] == listed.classes.closed()[listed.classes.labels]).all()
    if is_memoryless(staged.chain):
        ones = Wide.indicator(staged.size, everywhere)
        x = CensoredFactors(staged.chain.with_exits(ones)).factorised().left(values)
        chain = listed.chain.with_exits(ones)
        assert (x * chain.total_rates()).log10() == pytest.approx(
            (values + chain.inflow(x, everywhere)).log10(), abs=1e-12
        )


@pytest.mark.usefixtures("always_staged")
def test_no_reader_sees_only_the_listed_jumps():
    chain = random_spaces(0)[0].chain
    with pytest.raises(StagingError):
        chain.sources()


def test_a_solve_that_would_take_too_long_is_refused(monkeypatch):
    monkeypatch.setenv("MESOLVE_MAX_HOURS", "0.002")
    with pytest.raises(SolveError, match=r"poisson\(2\) B' has too many outcomes.*MESOLVE_MAX_HOURS.*simulate"):
        mesolve.stationary(burst_scheme(("poisson", 2), ("poisson", 2), 30), bounds={"A": 170, "B": 170})


def test_bursts_whose_tails_cannot_fit_are_refused_before_any_solve():
    scheme = mesolve.parse("0 -> geometric(1000) A + geometric(1000) B @ 1\nA -> 0 @ 1\nB -> 0 @ 1")
    with pytest.raises(mesolve.SolveError, match=r"max_states.*about \de\+09 for '0 -> geometric"):
        mesolve.solve(scheme)

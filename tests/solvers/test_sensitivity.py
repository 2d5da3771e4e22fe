"""Sensitivities, against closed forms, differences in mpmath, the sum rule and the simulator."""

import json
import math

import numpy as np
import oracle
import pytest
import xarray as xr
from mpmath import mp
from pytest import approx

import mesolve

LOGISTIC = "A -> 2 A @ lam\n2 A -> 0 @ mu\nA -> 0 @ gam\nlam = 2\nmu = 1/N\ngam = 1\nN = 50\nA = 3"
# Stable at 20 and 200, with a barrier between them and another before extinction.
TWO_MODES = """
    A => 2 A @ b*A*(1 + 8*A^4/(c^4 + A^4))
    A => 0   @ d*A*(0.02 + A/K)
    b = 1
    d = 1
    K = 20*size
    c = 80*size
    size = 1
    A = 20
"""


def assert_close(found, exact, rtol=1e-8):
    exact = np.asarray(exact, float)
    assert np.abs(np.asarray(found) - exact).max() <= rtol * np.abs(exact).max()


def differences(function, values, digits):
    """The logarithmic derivatives of a function's results, by parameter."""
    with mp.workdps(digits):
        step, point = mp.mpf(10) ** -15, {name: mp.mpf(value) for name, value in values.items()}
        pairs = [[function(**point | {name: point[name] * (1 + s)}) for s in (step, -step)] for name in values]
        return np.array([[float(mp.log(a / b) / (2 * step)) for a, b in zip(*pair, strict=True)] for pair in pairs]).T


def birth_death(up, down, start, steps):
    """The chance of the top, the mean time given that, and the decay time and mean of the QSD. Both ends absorb."""

    def solve(up, down, lower, upper, right):
        ratios, values = [0], [0]
        for k, b in enumerate(right):
            pivot = up[k] + down[k] - lower[k] * ratios[-1]
            ratios.append(upper[k] / pivot)
            values.append((b + lower[k] * values[-1]) / pivot)
        for k in range(len(right) - 1, 0, -1):
            values[k] += ratios[k] * values[k + 1]
        return values[1:]

    chance = solve(up, down, down, up, [0] * (len(up) - 1) + [up[-1]])
    law = [mp.mpf(1)] * len(up)
    for _ in range(steps):
        law = solve(up, down, [0, *up[:-1]], [*down[1:], 0], law)
        time = sum(law)
        law = [p / time for p in law]
    mean = sum(p * (k + 1) for k, p in enumerate(law))
    return chance[start - 1], solve(up, down, down, up, chance)[start - 1] / chance[start - 1], time, mean


@pytest.mark.parametrize(("size", "top", "steps"), [(2, 470, 6), (0.25, 70, 50)])
def test_two_modes_behind_barriers(size, top, steps):
    def exact(b, d, K, c):
        counts = [mp.mpf(n) for n in range(1, top)]
        up = [b * n * (1 + 8 * n**4 / (c**4 + n**4)) for n in counts]
        return birth_death(up, [d * n * (mp.mpf("0.02") + n / K) for n in counts], 20, steps)

    values = {"b": 1, "d": 1, "K": 20 * size, "c": 80 * size}
    hit, time, mte, mean = differences(exact, values, 90)
    scheme = mesolve.parse(TWO_MODES, size=size)
    qsd = mesolve.quasi_stationary(scheme, until=f"A == 0 or A == {top}", sensitivity=list(values))
    assert_close(qsd.mte_sensitivity, mte)
    assert_close(qsd.mean_count_sensitivity[0], mean)
    passage = mesolve.first_passage(scheme, until=f"A == {top}", sensitivity=list(values))
    assert_close(passage.hit_probability_sensitivity, hit)
    assert_close(passage.mean_time_sensitivity, time)


@pytest.mark.parametrize("size", [3, 50, 100_000])
def test_the_sum_over_all_rate_constants_is_minus_one(size):
    scheme, names = mesolve.parse(LOGISTIC, N=size), ["lam", "mu", "gam", "N"]
    qsd, passage = (solve(scheme, sensitivity=names) for solve in (mesolve.quasi_stationary, mesolve.first_passage))
    for values in (qsd.mte_sensitivity.values, passage.mean_time_sensitivity.values):
        assert values[:3].sum() == approx(-1, abs=1e-10 * np.abs(values).max())
        assert values[3] == approx(-values[1], rel=1e-12)
    assert qsd.mean_count_sensitivity.values[0, :3].sum() == approx(0, abs=1e-8)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("seed", range(2))
def test_low_barriers_in_two_species(seed, method):
    values = dict(zip("abcd", np.random.default_rng(seed).uniform(0.3, 2, 4).tolist(), strict=True))
    text = "S + I -> 2 I @ a\nI -> R @ b\nR -> S @ c/(1 + d*I)\nS = 2\nI = 1\nuntil I == 0"

    def exact(a, b, c, d):
        def jumps(state):
            s, i = state
            return [((s - 1, i + 1), a * s * i), ((s, i - 1), b * i), ((s + 1, i), c * (3 - s - i) / (1 + d * i))]

        law, mte = oracle.quasi_stationary(jumps, (2, 1), lambda state: state[1] == 0, squarings=8)
        time = oracle.first_passage(jumps, (2, 1), lambda state: state[1] == 0)[2, 1][1]
        return mte, sum(p * s for (s, _), p in law.items()), time

    mte, mean, time = differences(exact, values, 40)
    scheme = mesolve.parse(text, **values)
    qsd = mesolve.quasi_stationary(scheme, sensitivity=list(values), method=method)
    assert_close(qsd.mte_sensitivity, mte)
    assert_close(qsd.mean_count_sensitivity.sel(species="S"), mean)
    assert_close(mesolve.first_passage(scheme, sensitivity=list(values), method=method).mean_time_sensitivity, time)


def test_a_cut_in_two_species():
    scheme = mesolve.load("predator-prey", K=25, X=10, Y=6)
    found = mesolve.quasi_stationary(scheme, sensitivity=["r", "mu", "R0"]).mte_sensitivity.values
    logs = [float(mesolve.quasi_stationary(scheme.with_values(R0=2.5 * 10**s)).log10_mte) for s in (1e-5, -1e-5)]
    assert found[0] + found[1] == approx(-1, abs=1e-9) and found[2] == approx((logs[0] - logs[1]) / 2e-5, rel=1e-7)


def test_stationary_means_and_reports():
    text = """
        0 -> M @ k
        M -> 0 @ g
        M -> M + P @ b*g
        P -> 0 @ 1
        k = 3
        g = 2
        b = 0.5
        excess = M - b*10
        both = exp(300*b)^2 * 0 + M*(M - 1)
        report excess, both
    """
    result = mesolve.stationary(mesolve.parse(text), sensitivity="k, g, b").mean_count_sensitivity
    assert_close(result, [[1, -1, 0], [1, 0, 1], np.array([1.5, -1.5, -5]) / -3.5, [2, -2, 0]])


def test_a_choice_between_closed_classes():
    """X becomes one of two catalysts, or nothing. The mean of A is (a k + 3 b k) / (a + b + c)."""
    text = "X -> Y @ a\nX -> Z @ b\nX -> 0 @ c\nY -> Y + A @ k\nZ -> Z + A @ 3*k\nA -> 0 @ 1\nX = 1"
    result = mesolve.stationary(mesolve.parse(text, a=1, b=2, c=3, k=2), sensitivity=list("abck"))
    assert_close(result.mean_count_sensitivity.sel(species="A"), [1 / 7 - 1 / 6, 6 / 7 - 1 / 3, -1 / 2, 1])
    assert np.isnan(result.mean_count_sensitivity.sel(species="X")).all() and "no logarithm" in result.attrs["notes"]


def test_runaways_and_nearly_certain_hits():
    runaway = mesolve.first_passage(mesolve.parse("A -> 2 A @ b\nA -> 0 @ d\nA = 1", b=3, d=1), sensitivity=["b", "d"])
    assert_close(runaway.hit_probability_sensitivity, [-1, 1])
    # The mean time given extinction is -ln(1 - d/b) / d.
    assert_close(runaway.mean_time_sensitivity, [-0.5 / math.log(1.5), 0.5 / math.log(1.5) - 1])
    ruin = mesolve.parse("A => 2 A @ b*(A < 100)\nA => 0 @ 3*(A < 100)\nA = 1", b=1)
    assert_close(
        mesolve.first_passage(ruin, sensitivity="b", cover={"A": 100}).hit_probability_sensitivity,
        [-(198 - 1) * 3.0**-100],
    )


def test_a_critical_hit_probability_has_a_kink():
    result = mesolve.first_passage(mesolve.parse("A -> 2 A @ b\nA -> 0 @ 1\nA = 1", b=1), sensitivity="b")
    assert np.isnan(result.hit_probability_sensitivity).all() and "tip the fate" in result.attrs["notes"]


def test_classes_in_a_row():
    deaths = mesolve.parse("A -> B @ a\nB -> 0 @ b\nA = 1", a=1, b=4)
    result = mesolve.quasi_stationary(deaths, sensitivity=["a", "b"])
    assert_close(result.mte_sensitivity, [-1, 0])
    assert_close(result.mean_count_sensitivity, [[-1 / 3, 1 / 3], [1, -1]])
    tied = mesolve.quasi_stationary(deaths.with_values(b=1), sensitivity=["a"])
    assert np.isnan(tied.mte_sensitivity).all() and "equally slowly" in tied.attrs["notes"]


def test_effects_that_cancel_give_zero():
    result = mesolve.quasi_stationary(mesolve.load("sis"), sensitivity=["gamma"])
    assert result.mte_sensitivity.item() == approx(-1, abs=1e-10) and not result.mean_count_sensitivity.any()


def test_against_the_simulator():
    scheme = mesolve.parse(LOGISTIC, N=3)
    exact = mesolve.first_passage(scheme, sensitivity="lam").mean_time_sensitivity.item()
    runs = [mesolve.simulate(scheme.with_values(lam=2 * math.exp(s)), runs=40_000, rng=1) for s in (0.1, -0.1)]
    error = math.hypot(*(float(run.mean_time_error / run.mean_time) for run in runs)) / 0.2
    assert error < exact / 30 and math.log(runs[0].mean_time / runs[1].mean_time) / 0.2 == approx(exact, abs=4 * error)


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("A -> 2 A @ 1\nc A -> 0 @ 0.1\nc = 2*h\nh = 1", ["h"], "to h, which changes the states.*coefficient"),
        ("S + I -> 2 I @ 2/N\nI -> S @ 1\nS = N - 1\nI = 1\nN = 9\nuntil I == 0", ["N"], "to N.*conserved total"),
        (f"{LOGISTIC}\nuntil A == 0 or A > N", ["N"], "to N.*until"),
        (LOGISTIC.replace("A = 3", "A = N"), ["N"], "to N.*sets the start"),
        ("A => 2 A @ A*(1 - A/K)\nA -> 0 @ 0.5\nK = 8", ["K"], "to K at K=8: at A=8"),
        ("A => 2 A @ 1\nA => 0 @ min(A, c)\nc = 3\nA = 1", ["c"], "to c at c=3: at A=3"),
        (LOGISTIC, ["A"], "start count"),
        (LOGISTIC, ["lamm"], "no parameter.*lam"),
        (LOGISTIC, ["mu", "mu"], "twice"),
        (LOGISTIC, True, "by name"),
    ],
)
def test_refusals(text, names, message):
    with pytest.raises(mesolve.SchemeError, match=message):
        mesolve.first_passage(mesolve.parse(text), sensitivity=names)


def test_a_start_that_does_not_matter_may_follow_a_parameter():
    results = [mesolve.solve(mesolve.parse(LOGISTIC, A=start), sensitivity="N") for start in ("N", 3)]
    assert_close(results[0].mte_sensitivity, results[1].mte_sensitivity)


def test_command_file_plot_sweep_and_compare(command):
    status, output, _ = command("qsd", "theta-logistic", "--sensitivity", "lam,N", "-o", "s.nc", "--plot", "s.png")
    saved = xr.load_dataset("s.nc")
    assert status == 0 and f"N {saved.mte_sensitivity.sel(parameter='N'):.7g}" in " ".join(output.split())
    assert [bar.get_width() for bar in mesolve.plot(saved).axes[0].patches] == saved.mte_sensitivity.values.tolist()
    scalars = json.loads(command("passage", "theta-logistic", "--sensitivity", "lam", "--json")[1])
    assert scalars["mean_time_sensitivity"] == {"lam": approx(-1)}
    arguments = ("sweep", "theta-logistic", "N=50,60", "--sensitivity", "lam,N", "--workers", 1, "--plot", "sweep.png")
    columns = json.loads(command(*arguments, "--json")[1])
    assert columns["mean_count_sensitivity[A,N]"][0] == approx(saved.mean_count_sensitivity.values[0, 1])
    scheme, grid = mesolve.parse("0 -> A @ k\nA -> 0 @ g^3", k=1, g=1), {"k": [1, 2]}
    assert mesolve.compare(scheme, "3", grid, quantity="mean_count_sensitivity[g]", workers=1).ratio.values == approx(1)

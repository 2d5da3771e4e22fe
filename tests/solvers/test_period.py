"""Periodic rates, against closed forms, dense matrices without subtraction, Runge-Kutta and the simulator."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from pytest import approx
from scipy import integrate, stats

import mesolve

SIS = "S + I -> 2 I @ R0/N * season\nI -> S @ 1\nS = N - I\nI = 10\nN = 60\nT = 4\nR0 = 2\nuntil I == 0\n"
SINE, SQUARE = "season = 1 + 0.25*sin(2*pi*t/T)", "season = where(mod(t, T) < T/2, high, low)\nhigh = 1.25\nlow = 0.75"
TWO_MODES = """
    A => 2 A @ season*A*(1 + 8*A^4/(80^4 + A^4))
    A => 0   @ A*(0.02 + A/20)
    0 -> A   @ arrivals
    season = where(mod(t, 1) < 0.5, high, low)
    high = 1.05
    low = 0.95
    arrivals = 0
    A = 20
"""


def close(value, rel=1e-10):
    return approx(value, rel=rel, abs=0)


def exponential(generator, span):
    """From sums and products of positive numbers only."""
    fastest = -generator.diagonal().min()
    squarings = math.ceil(math.log2(max(4 * fastest * span, len(generator))))
    step, matrix = (generator + fastest * np.eye(len(generator))) * span / 2**squarings, np.eye(len(generator))
    for k in range(25, 0, -1):
        matrix = np.eye(len(generator)) + step @ matrix / k
    for _ in range(squarings):
        matrix /= matrix.sum(axis=1, keepdims=True)
        matrix[matrix < 1e-150] = 0
        matrix = matrix @ matrix
    return matrix


def square_wave_law(scheme, period, ended, **options):
    """The states, the law at time 0 and the MTE. Squaring the monodromy matrix, rows kept at 1, reaches any time."""
    halves = []
    for level in ("high", "low"):
        generator, states = mesolve.generator(scheme.with_values(season=f"{level} + 1e-100"), **options)
        halves.append(generator.toarray() * ~ended(states)[:, np.newaxis])
    matrix, live = exponential(halves[0], period / 2) @ exponential(halves[1], period / 2), ~ended(states)
    power = matrix
    for _ in range(400):
        if power[np.ix_(live, live)].sum(axis=1).max() < 1e-60:
            break
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    law = power[np.ix_(live, live)].sum(axis=0)
    loss = law @ matrix[np.ix_(live, ~live)].sum(axis=1) / law.sum()
    return states[live], law / law.sum(), -period / math.log1p(-loss) if loss else math.inf


@pytest.mark.parametrize(("period", "swing"), [(0.001, 0.5), (3, 1), (40, 0.9)])
def test_seasonal_arrivals_are_poisson_at_every_phase(period, swing):
    scheme = mesolve.parse("0 -> A @ 30*(1 + a*cos(w*t))\nA -> 0 @ 1\nlate = A*cos(w*t)\nreport late", a=swing, w=1)
    result = mesolve.stationary(scheme.with_values(w=2 * math.pi / period), period="2*pi/w", cover={"A": 400})
    times, w = np.arange(32) * period / 32, 2 * math.pi / period
    means = 30 * (1 + swing * (np.cos(w * times) + w * np.sin(w * times)) / (1 + w * w))
    exact = stats.poisson.logpmf(np.arange(401), means[:, np.newaxis]) / math.log(10)
    assert result.time.values == approx(times) and exact.min() < -200
    assert np.abs(result.log10_probability.sel(A=slice(400)).values - exact).max() < 4e-11
    assert result.variance.sel(species="A").values == close(means)
    assert result.mean_count.sel(species="late").values == approx(means * np.cos(w * times), abs=1e-9)
    assert result.flux.values == approx(np.column_stack([30 * (1 + swing * np.cos(w * times)), means]), abs=1e-9)


def test_a_pulse_that_no_sample_meets():
    """The second pulse needs what the first one makes. Each B then lives for a unit of time on average."""
    text = "0 -> A @ 100*(mod(t, 5) < 0.01)\nA -> 0 @ 1\nA => A + B @ 50*A*(abs(mod(t, 5) - 1.2345) < 0.001*(A > 0))"
    result = mesolve.stationary(mesolve.parse(f"{text}\nB -> 0 @ 1\nA = 0\nB = 0"), period=5, rtol=1e-6)
    first = 100 * math.expm1(0.01) / -math.expm1(-5)
    made = 50 * first * 0.002 * math.exp(-5) / -math.expm1(-5)
    assert result.mean_count[0].values == close([first * math.exp(-5), made], 1e-6)


def test_a_rare_reaction_keeps_its_seasons():
    """A lone individual dies at a rate whose mean is 1.5e-300."""
    scheme = mesolve.parse("A -> 0 @ 1e-300*(1 + sin(t)^2)\nA <-> B @ 0, 1\nA = 1")
    assert float(mesolve.quasi_stationary(scheme, period="pi").mte) == close(1 / 1.5e-300)


@pytest.mark.parametrize("season", ["2*mod(t, 8)/8", "1 + sin(pi*t/4)", "where(mod(t, 8) < 2, 4, 0)"])
def test_a_common_factor_only_changes_the_clock(season):
    """Two species with two modes, at A = 15 and A = 60, and barriers of hundreds of decades."""
    text = """
        A => 2 A @ season * 9*where(A < 15 or A >= 25 and A < 60, 1, 1e-9) * (1 + B/4) * (A < 60)
        A => 0   @ season * 9*where(A <= 15 or A > 25, 1e-9, 1)
        0 -> B   @ season * (B < 4)
        B -> 0   @ season
        A = 15
        season = 1
        until A == 0
    """
    steady = mesolve.quasi_stationary(mesolve.parse(text))
    seasonal = mesolve.quasi_stationary(mesolve.parse(text, season=season), period=8)
    assert steady.log10_mte > 308 and seasonal.log10_mte == approx(float(steady.log10_mte), abs=4e-11)
    assert seasonal.log10_probability[7, 1:].values == approx(steady.log10_probability[1:].values, abs=4e-11)


def test_a_high_barrier_against_runge_kutta():
    """One period from the law returns the law, and loses what the MTE says."""
    size, scheme = 500, mesolve.parse(SIS + SINE, N=500, R0=13, T=0.25)
    result = mesolve.quasi_stationary(scheme, period="T")
    counts = np.arange(1, size + 1)
    law = 10 ** (result.log10_probability.sel(time=0, I=counts).values + 200)

    def change(t, y):
        up, down = y[1:] * 13 * counts * (1 - counts / size) * (1 + 0.25 * math.sin(8 * math.pi * t)), y[1:] * counts
        return np.append(down, 0) + np.append([0, 0], up[:-1]) - np.append(0, up + down)

    start = np.append(law[0] * 1e-30, law)
    after = integrate.solve_ivp(change, (0, 0.25), start, "DOP853", [0.25], rtol=1e-11, atol=1e-250).y[:, 0]
    assert after[1:] == close(law, 1e-9)
    assert result.log10_mte > 308 and result.log10_mte == approx(200 + math.log10(0.25 / after[0]), abs=1e-9)


@pytest.mark.parametrize(("period", "low"), [(0.01, 0.5), (4, 0), (60, 0.3)])
def test_square_waves(period, low):
    scheme = mesolve.parse(SIS + SQUARE, T=period, low=low)
    states, law, mte = square_wave_law(scheme, period, lambda states: states[:, 1] == 0)
    result = mesolve.quasi_stationary(scheme, period=period)
    assert result.mte == close(mte) and result.probability.sel(time=0, I=states[:, 1]).values == close(law)


@pytest.mark.parametrize("arrivals", [0, 1])
def test_two_modes(arrivals):
    scheme, bounds = mesolve.parse(TWO_MODES, arrivals=arrivals), {"A": 330}
    states, law, mte = square_wave_law(scheme, 1, lambda states: states[:, 0] < 1 - arrivals, bounds=bounds)
    result = (mesolve.stationary if arrivals else mesolve.quasi_stationary)(scheme, period=1, bounds=bounds)
    assert result.probability.sel(time=0, A=states[:, 0]).values == close(law)
    assert arrivals or result.mte == close(mte)


def test_two_species_with_a_cut():
    text = f"X -> 2 X @ season\n2 X -> X @ 0.6\nX + Y -> 2 Y @ 0.7\nY -> 0 @ 1\nX = 2\nY = 1\nT = 3\n{SQUARE}"
    scheme = mesolve.parse(f"{text}\nuntil X == 0 or Y == 0")
    mte = square_wave_law(scheme, 3, lambda states: states.min(axis=1) == 0, bounds={"X": 19, "Y": 24})[2]
    assert mesolve.quasi_stationary(scheme, period=3).mte == close(mte, 1e-8)


def test_the_seasons_decide_which_class_is_slowest():
    """Once the seed B has woken, A is the slower class under the mean rates. But it hardly survives a winter."""
    text = f"A -> 2 A @ 3*season\nA -> 0 @ 1\nB -> 5 A @ 0.01\nA = 0\nB = 1\nT = 12\n{SQUARE}"
    scheme, bounds = mesolve.parse(text, low=0, high=2), {"A": 15}
    assert mesolve.quasi_stationary(scheme.with_values(season=1), bounds=bounds).mte > 1000
    result = mesolve.quasi_stationary(scheme, period=12, bounds=bounds)
    assert result.mte == close(100) and result.mean_count.sel(species="B").min() > 0.5


def test_the_weights_of_closed_classes_depend_on_the_phase():
    """X is gone for good, to Y in the first half of a period and to Z in the second."""
    text = "X -> Y @ (mod(t, 2) < 1)\nX -> Z @ (mod(t, 2) >= 1)\nZ -> Z + A @ 3\nA -> 0 @ 1\nX = 1"
    result = mesolve.stationary(mesolve.parse(text), period=2)
    assert result.mean_count.sel(species="A").values == close(3 / (1 + math.e))


def test_against_the_simulator():
    scheme = mesolve.parse(SIS + SINE, N=12)
    result = mesolve.quasi_stationary(scheme, period=4)
    alive = mesolve.simulate(scheme, times=[13, 29], runs=20_000, rng=1).I.values
    early, late = (counts[counts > 0] for counts in alive.T)
    assert early.mean() == approx(
        float(result.mean_count.sel(time=1, species="I")), abs=4 * early.std() / early.size**0.5
    )
    assert math.log(early.size / late.size) == approx(16 / float(result.mte), abs=4 / late.size**0.5)


@pytest.mark.parametrize(
    "rate", ["1 + sin(pi*t/2)^2", "1 + abs(cos(pi*t/2))", "1 + t/2 - floor(t/2)", "1 + mod(floor(t), 2)", "1.5"]
)
def test_ways_to_write_a_period(rate):
    mean = integrate.quad(lambda t: mesolve.parse(f"A -> 0 @ k\nk = {rate}\nt = {t}").parameters["k"], 0, 2, points=[1])
    assert mesolve.quasi_stationary(mesolve.parse(f"A -> 0 @ {rate}\nA = 2"), period=2).mte == close(2 / mean[0])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("A -> 0 @ 2 + sin(t)", {"period": 6.28}, "does not repeat"),
        ("A -> 0 @ 2 + sin(pi*t)", {"period": 1}, "does not repeat"),
        ("A -> 0 @ 2 + sin(2*pi*t) + (t > 1e6)", {"period": 1}, "does not repeat"),
        ("A -> 0 @ 1 + (abs(mod(t, 2) - 1.7) < 1e-6)", {"period": 1}, "does not repeat"),
        ("A -> 0 @ 1\nlate = A*t\nreport late", {"period": 1}, "does not repeat"),
        ("A -> 0 @ 0.5 + sin(2*pi*t)", {"period": 1}, "negative"),
        ("A -> 0 @ 1\nuntil A < sin(2*pi*t)", {"period": 1}, "only rates"),
        ("A -> 0 @ 1", {"period": 0}, "positive number"),
        ("A -> 0 @ 1", {"period": "A"}, "positive number"),
        ("A -> 0 @ 1", {"period": 1, "relaxation": True}, "no relaxation"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(mesolve.SchemeError, match=message):
        mesolve.quasi_stationary(mesolve.parse(f"{text}\nA = 2"), **options)


def test_too_much_work_is_refused_at_once():
    with pytest.raises(mesolve.SolveError, match="too long"):
        mesolve.quasi_stationary(mesolve.parse(SIS + SINE, N=4000, T=1e6), period="T")


def test_command_file_plot_sweep_and_compare(command, tmp_path):
    (tmp_path / "sis.scheme").write_text(SIS + SINE)
    assert "--period" in command("qsd", "sis.scheme")[2]
    status, output, _ = command("qsd", "sis.scheme", "--period", 4, "-o", "sis.nc", "--plot", "sis.png")
    saved = xr.load_dataset("sis.nc")
    assert status == 0 and f"{saved.mte:.10g}" in output and saved.attrs["period"] == 4
    means = saved.mean_count.sel(species="I").values
    assert mesolve.plot(saved).axes[0].lines[0].get_ydata() == approx(means)
    assert json.loads(command("qsd", "sis.scheme", "--period", "T", "--json")[1])["mean_count"]["I"] == approx(means)
    arguments = ("sweep", "sis.scheme", "T=2,4", "--period", "T", "--workers", 1, "--distributions", "-o", "sweep.nc")
    assert command(*arguments, "--plot", "sweep.png")[0] == 0
    swept = xr.load_dataset("sweep.nc").sel(T=4)
    assert swept.probability.sel(time=0.25).values == approx(saved.probability.sel(time=1).values)
    scheme = mesolve.parse("A -> 0 @ k*(1 + sin(t))\nk = 1\nA = 1")
    assert mesolve.compare(scheme, "1/k", {"k": [1, 2]}, period="2*pi", workers=1).ratio.values == close(1)

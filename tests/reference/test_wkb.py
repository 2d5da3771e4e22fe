"""`wkb` against closed forms outside the paper, and what it does where it has no answer."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mesolve
from mesolve.cli.main import main

PAIRS = "A -> 2 A @ 1; 2 A -> 0 @ 0.01"
ALLEE = "2 A -> 3 A @ 0.1; 3 A -> 2 A @ 0.0024; A -> 0 @ 1"


def wkb(text, **options):
    return mesolve.wkb(mesolve.parse(text.replace("; ", "\n")), **options)


def log_mte(result):
    return float(result.log10_mte) * math.log(10)


@pytest.mark.parametrize(("N", "R0"), [(100, 2), (5000, 1.2), (300, 20)])
def test_sis(N, R0):
    result, action = mesolve.wkb(mesolve.load("sis", N=N, R0=R0)), N * (math.log(R0) - 1 + 1 / R0)
    assert float(result.action) == pytest.approx(action, rel=1e-12)
    assert log_mte(result) == pytest.approx(
        action + math.log(math.sqrt(2 * math.pi / N) * R0 / (R0 - 1) ** 2), abs=1e-9
    )
    assert result.probability.dims == ("I",)
    assert (result.S + result.I == N).all()


@pytest.mark.parametrize("N", [10**6, 10**9])
def test_huge_populations(N):
    result = mesolve.wkb(mesolve.load("theta-logistic", N=N))
    assert log_mte(result) == pytest.approx(2 * N * (1 - math.log(2)) + math.log(4 * math.pi / N) / 2, rel=1e-13)
    assert float(result.mte) == math.inf
    assert float(result.probability.sum()) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "A => 2 A @ A; 2 A => 0 @ A*(A-1)/200",
        "A => 2 A @ A; 2 A => 0 @ binomial(A, 2)/100",
        "A -> 2 A @ 0.25; A -> 2 A @ 0.75; 2 A -> 0 @ 0.01; A -> 0 @ 0; A -> A @ 5",
        "2 E + A -> 2 E + 2 A @ 1/3; 2 A -> 0 @ 0.01; E = 3; A = 5; until A == 0",
    ],
)
def test_spelling_does_not_matter(text):
    assert float(wkb(text).mte) == pytest.approx(float(wkb(PAIRS).mte), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_any_unit_of_time(unit):
    result, plain = wkb(f"A -> 2 A @ {unit}; 2 A -> 0 @ {unit}/100", times=[2 / unit]), wkb(PAIRS, times=[2])
    assert float(result.mte) * unit == pytest.approx(float(plain.mte), rel=1e-10)
    assert result.mean_field.item() == pytest.approx(plain.mean_field.item(), rel=1e-10)


def test_bursts_give_the_negative_binomial_law_far_into_the_tail():
    result = wkb("0 -> geometric(4) A @ 1000; A -> 0 @ 1", cover={"A": 30_000})
    counts = np.array([0, 3, 2000, 4000, 30_000])
    exact = stats.nbinom.logpmf(counts, 1000, 1 / 5)
    assert math.log(10) * result.log10_probability.sel(A=counts).values == pytest.approx(exact, abs=3e-4)


def test_phase_portrait():
    result = wkb(f"{ALLEE}; A = 100")
    assert result.fixed_point.values == pytest.approx([25, 100], rel=1e-13)
    assert result.stable.values.tolist() == [False, True]
    assert result.path_count.values[[0, -1]] == pytest.approx([100, 25])
    for counts, momenta in [
        (result.path_count, result.path_momentum),
        (result.phase_count, result.zero_energy_momentum),
    ]:
        assert momenta.values == pytest.approx(np.log((1 + 0.0004 * counts**2) / (0.05 * counts)).values, abs=1e-12)
    n, p = result.phase_count, result.phase_momentum
    xr.testing.assert_allclose(result.hamiltonian, 0.05 * n**2 * np.expm1(p) + (n + 0.0004 * n**3) * np.expm1(-p))


def test_a_start_below_the_threshold_has_the_same_mte_if_it_can_climb():
    assert float(wkb(f"{ALLEE}; A = 5").mte) == pytest.approx(float(wkb(f"{ALLEE}; A = 100").mte), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "options", "regime", "reason", "has_action"),
    [
        ("A -> 2 A @ 1; 2 A -> A @ 0.01", {}, "stationary", "never ends", False),
        ("A -> 3 A @ 1; 2 A -> 0 @ 0.01; A = 3", {}, "stationary", "never ends", False),
        ("A -> 2 A @ 1; A -> 0 @ 1", {}, "no stable state", "no stable state", False),
        (f"{ALLEE}; A = 1", {}, "no stable state", "within reach", False),
        (f"{PAIRS}; A = 300", {"until": "A <= 200"}, "no stable state", "within reach", False),
        ("0 -> A @ 1", {}, "runaway", "no stable state", False),
        (f"{PAIRS}; A = 100", {"until": "A == 50"}, "extinction", "pass over", True),
        ("2 A -> 3 A @ 0.01; 3 A -> A @ 0.0001", {}, "extinction", "rest at A=1", True),
        (f"{PAIRS}; A = 100", {"until": "A >= 150"}, "extinction", "rest at A=0", True),
        ("A => 2 A @ A*where(A < 50, 3, 2); A => 0 @ A*(1 + A/100)", {}, "extinction", "discontinuous", True),
        ("A => 2 A @ A*where(A < 37.3, 3, 2); A => 0 @ A*(1 + A/100)", {}, "extinction", "discontinuous", True),
        ("A => 2 A @ 2*A*(A < 100); A -> 0 @ 1", {}, "extinction", "standard deviation", True),
        ("0 -> A @ 0.5; A -> 0 @ 1", {"until": "A >= 50"}, "extinction", "standard deviation", True),
        ("0 -> geometric(5) A @ 20; A -> 0 @ 1", {"until": "A >= 250"}, "extinction", "overshoot", True),
        ("A -> 3 A @ 1; 2 A -> 0 @ 0.02; A => 0 @ A == 1; A = 3", {}, "extinction", "remainder", True),
        (
            "2 A -> 3 A @ 0.1; 3 A -> 2 A @ 0.0024; 2 A => A @ A; A -> 2 A @ 0.01; A = 5",
            {},
            "switching",
            "presses",
            True,
        ),
    ],
)
def test_no_prefactor_is_nan_with_a_reason(text, options, regime, reason, has_action):
    result = wkb(text, **options)
    assert math.isnan(result.mte) and math.isnan(result.log10_mte)
    assert result.attrs["regime"] == regime
    assert reason in result.attrs["reason"]
    assert (float(result.action) > 0) == has_action


def test_action_across_a_discontinuity():
    def integral(birth, n):
        return n * math.log(birth) - (100 + n) * math.log1p(n / 100) + n

    result = wkb("A => 2 A @ A*where(A < 50, 3, 2); A => 0 @ A*(1 + A/100)")
    assert float(result.action) == pytest.approx(integral(3, 50) + integral(2, 100) - integral(2, 50), abs=1e-3)


def test_equality_threshold_far_from_zero():
    text = "A -> 2 A @ 1; 2 A -> A @ 2e-5; A = 100000"
    assert log_mte(wkb(text, until="A == 54321")) == pytest.approx(log_mte(wkb(text, until="A <= 54321")), rel=1e-13)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("A -> 2 A @ 2 + sin(t); 2 A -> 0 @ 0.01", mesolve.SolveError, "time t"),
        (f"{PAIRS}; all A -> survivors(0.5) A @ 0.1", mesolve.SolveError, "catastrophe"),
        (f"{PAIRS}; when A > 150: A = 10", mesolve.SolveError, "resets"),
        ("A => 2 A @ A*(1 + mod(A, 2)); 2 A -> 0 @ 0.01", mesolve.SolveError, "vary slowly"),
        ("A => 2 A @ A*(2 + sin(A)); A => 0 @ A*(0.1 + A/100)*(2 + sin(A))", mesolve.SolveError, "vary slowly"),
        (f"{PAIRS}; A = 0", mesolve.SolveError, "already ended"),
        ("A -> 2 A @ 0; A = 3", mesolve.SolveError, "no reaction"),
        ("A => 2 A @ A*(1 - A/20.5); A -> 0 @ 0.1", mesolve.SchemeError, "negative.*A=21"),
    ],
)
def test_refusals(text, error, message):
    with pytest.raises(error, match=message):
        wkb(text)


@pytest.mark.parametrize(
    "options",
    [{"times": bad} for bad in ([-1], [], [[1]], "soon", [math.nan])]
    + [{"cover": bad} for bad in ({"B": 5}, 5, {"A": -1}, {"A": 1e9})],
)
def test_bad_options(options):
    with pytest.raises(mesolve.SchemeError, match=next(iter(options))):
        wkb(PAIRS, **options)


@pytest.mark.parametrize(
    ("rate", "doomsday"),
    [("A^1.5", 2), ("A^2", 1), ("exp(A)", 1 / math.e), ("(A+1)*log(A+1)^2", 1 / math.log(2))]
    + [(slow, math.inf) for slow in ("1", "A", "A*log(1 + A)")],
)
def test_doomsday_time(rate, doomsday):
    assert float(wkb(f"A => 2 A @ {rate}; A = 1").doomsday_time) == pytest.approx(doomsday, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "times", "counts"),
    [
        ("A => 2 A @ A^2; A = 1", [0.9, 0, 2, 0.5, 0.9], [10, 1, math.inf, 2, 10]),
        ("A -> 0 @ 1; A = 5", [600, 1e9], [5 * math.exp(-600), 0]),
        ("A -> 2 A @ 1", [600, 1e9], [math.exp(600), math.inf]),
        ("0 -> A @ 7; A -> 0 @ 1", [0, 1, 1e300], [0, -7 * math.expm1(-1), 7]),
        (f"{ALLEE}; A = 25", [1e6], [25]),
        ("S + I -> 2 I @ 0.01; S = 99; I = 1; until I == 0", [5, 1e9], [100 / (1 + 99 * math.exp(-5)), 100]),
    ],
)
def test_trajectory(text, times, counts):
    assert wkb(text, times=times).mean_field.values == pytest.approx(counts, rel=1e-9, abs=0)


@pytest.mark.parametrize(("name", "panels"), [("allee", 3), ("savageau", 3), ("von-bertalanffy", 2), ("moran", 2)])
def test_save_and_plot(name, panels, tmp_path):
    result = mesolve.wkb(mesolve.load(name), times=[0, 1])
    mesolve.save(result, tmp_path / "result.nc")
    loaded = xr.load_dataset(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded, result)
    figure = mesolve.plot(loaded)
    figure.savefig(tmp_path / "result.png")
    assert len(figure.axes) == panels


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["wkb", *arguments])
    return stop.value.code, capsys.readouterr().out


def test_command(capsys):
    status, output = run(capsys, "theta-logistic", "N=100")
    assert status == 0
    assert "MTE 1.594e+26" in output
    scalars = json.loads(run(capsys, "von-bertalanffy", "A=200", "--times", "0,1", "--json")[1])
    assert scalars["doomsday_time"] == pytest.approx(math.log(2))
    assert (scalars["mte"], scalars["mean_field"]) == (None, [200, None])
    assert run(capsys, "sis", "I=0")[0] == 3
    assert run(capsys, "sis", "--times", "x")[0] == 2

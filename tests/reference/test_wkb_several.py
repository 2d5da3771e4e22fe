"""`wkb` with several species, against published values, closed forms and the exact solvers."""

import json
import math
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

import mesolve
from validation.benchmark_wkb import KNOWN, SIR, TOGGLE, groups
from validation.wkb_convergence import GENE, LOGISTIC, PATCHES, SCHEMES, scaled_error, written

ALLEE = "2 A -> 3 A @ 10/N; 3 A -> 2 A @ 24/N^2; A -> 0 @ 1; A = N"
VERHULST = "A -> 2 A @ 2; A -> 0 @ 1; 2 A -> A @ 2/N; A = N"


def wkb(text, N=100, **options):
    return mesolve.wkb(written(f"{text}; scale = N")(N), **options)


def log_mte(result):
    return math.log(10) * float(result.log10_mte)


@pytest.mark.parametrize(("text", "action", "power", "constant"), KNOWN.values(), ids=KNOWN)
def test_values_fitted_to_exact_times(text, action, power, constant):
    result = wkb(text, 1000)
    assert float(result.action) / 1000 == pytest.approx(action, rel=1e-7)
    assert math.exp(log_mte(result) - float(result.action)) / 1000**power == pytest.approx(constant, rel=1e-4)


@pytest.mark.parametrize("count", [3, 20])
def test_closed_form_for_many_groups(count):
    text, action = groups(count)
    result = wkb(text, 600)
    assert float(result.action) == pytest.approx(600 * action, rel=1e-8) and math.isfinite(result.mte)


@pytest.mark.parametrize(
    ("name", "N", "limit"),
    [
        ("A gene that two of its proteins bind to", 800, 5.9),
        ("Extinction in a switching environment", 400, 2.2),
        ("A threshold that a jump can pass", 60, 1.6),
        ("Two patches, with very fast migration", 60, 1.8),
    ],
)
def test_error_falls_like_one_over_n(name, N, limit):
    early, late = (scaled_error(SCHEMES[name][0], size) for size in (N // 2, N))
    assert 2 * late - early == pytest.approx(limit, abs=0.15) and abs(late - early) < 0.5


@pytest.mark.parametrize(
    ("text", "until"),
    [
        (VERHULST, "A == 0"),
        (ALLEE, "A == 0"),
        ("A -> A + geometric(1) A @ 3; A -> 0 @ 1; 2 A -> A @ 16/N; A = N", "A == 0"),
        ("A -> poisson(2) A @ 1; 2 A -> A @ 2/N; A = N", "A == 0"),
        ("A -> binomial_litter(2, 0.6) A + negative_binomial(1, 3) A @ 1; 2 A -> A @ 2/N; A = N", "A == 0"),
        ("A -> 3 A @ 0.5; 2 A -> A @ 2/N; A = N", "A >= 2*N"),
    ],
)
def test_a_bystander_changes_nothing(text, until):
    alone, joined = wkb(text, 10**5, until=until), wkb(f"{text}; 0 -> B @ N + A; B -> 0 @ 3", 10**5, until=until)
    assert float(joined.action) == pytest.approx(float(alone.action), rel=1e-8)
    assert log_mte(joined) == pytest.approx(log_mte(alone), abs=1e-3)


@pytest.mark.parametrize(("text", "old", "new"), [(SIR, "I -> 0", "I -> R"), (VERHULST, "A -> 0", "A -> poisson(2) R")])
def test_a_counter_is_left_out(text, old, new):
    counted, plain = wkb(text.replace(old, new), times=[0, 1]), wkb(text)
    assert log_mte(counted) == pytest.approx(log_mte(plain), abs=1e-4) and "R only counts" in counted.attrs["notes"]
    assert "R" not in counted.coords and mesolve.plot(counted).axes
    assert "species" not in counted.dims or counted.mean_field.sel(species="R").isnull().all()


def test_rates_add_and_later_stable_states_count():
    other = VERHULST.replace("A", "B").replace("@ 2;", "@ 2.01;")
    first, second = (log_mte(wkb(text)) for text in (VERHULST, other))
    either, both = wkb(f"{VERHULST}; {other}", until="A == 0 or B == 0"), wkb(f"{VERHULST}; {other}")
    assert log_mte(either) == pytest.approx(-np.logaddexp(-first, -second), abs=1e-4)
    assert either.way_share.values == pytest.approx(np.exp(log_mte(either) - np.array([first, second])), rel=1e-4)
    assert either.way_end.values == pytest.approx(np.array([[0, 101], [100, 0]]))
    assert log_mte(both) == pytest.approx(second, abs=1e-4) and both.sizes["way"] == 4


def test_two_patches_collapse_one_after_the_other():
    scheme = written(f"{ALLEE}; {ALLEE.replace('A', 'B')}; A <-> B @ 0.03, 0.03")(80)
    result = mesolve.wkb(scheme)
    assert result.sizes["way"] == 6 and result.way_share.values[:2] == pytest.approx([0.5, 0.5], rel=1e-4)
    assert 0 < log_mte(mesolve.quasi_stationary(scheme, rtol=1e-4)) - log_mte(result) < 0.3


def test_both_paths_count_where_symmetry_breaks():
    """The straight path to this saddle is stationary, but two mirror images beside it are cheaper."""
    text = (
        "0 -> X @ 2.25*N; X -> 0 @ 6.75; 2 X <-> 3 X @ 10/N, 6/N^2; X = 3*N; A = N/2; B = N/2; until X <= N/2; "
        "A <-> B @ 1, 1; X -> 0 @ 20*((A - B)/N)^2"
    )
    result = wkb(text, 120)
    assert result.way_share.values == pytest.approx([0.5, 0.5], rel=1e-3)
    furthest = result.way_count.sel(species=["A", "B"]).max("path").values
    assert furthest[0] == pytest.approx(furthest[1, ::-1], abs=0.01) and furthest.max() > 65
    assert abs(log_mte(mesolve.quasi_stationary(written(text)(120), rtol=1e-3)) - log_mte(result)) < 0.15


def test_the_path_spirals_with_no_energy():
    N, gamma = 10**5, 200
    result = mesolve.wkb(mesolve.load("endemic-sir", N=N, gamma=gamma))
    (s, i), (ps, pi) = result.path_count.values.T, result.path_momentum.values.T
    terms = [N * np.expm1(ps), s * np.expm1(-ps), 4 * (1 + gamma) / N * s * i * np.expm1(pi - ps)]
    terms.append((1 + gamma) * i * np.expm1(-pi))
    assert np.abs(sum(terms)).max() < 1e-7 * np.abs(terms).max()
    times = result.path_time.values
    power = (CubicSpline(times, result.path_count)(times, 1) * result.path_momentum.values).sum(axis=1)
    assert CubicSpline(times, power).integrate(0, times[-1]) == pytest.approx(float(result.action), rel=1e-3)
    assert (np.diff(np.sign(i - i[0])) != 0).sum() > 20
    assert [s[-1], pi[-1]] == pytest.approx([N, -math.log(4)], rel=1e-5) and math.isfinite(result.mte)


def test_spellings_of_mass_action_agree():
    plain = wkb(f"{PATCHES}; m = 0.2")
    spelled = PATCHES.replace("2 A -> A @ 2/N", "2 A => A @ A*(A-1)/N").replace(
        "2 B -> B @ 2/N", "B => 0 @ 2/N*binomial(B, 2)"
    )
    result = wkb(f"{spelled}; m = 0.2")
    assert [float(result.action), log_mte(result)] == pytest.approx([float(plain.action), log_mte(plain)], abs=1e-5)


def test_gaussian_law_and_trajectory_of_a_linear_scheme():
    result = wkb("0 -> M @ N; M -> 0 @ 2; M -> M + P @ 6; P -> 0 @ 1", times=[3, 0, 1, 1e300])
    assert result.attrs["regime"] == "stationary" and math.isnan(result.mte) and not result.sizes["way"]
    assert result.mean_count.values == pytest.approx([50, 300])
    assert result.covariance.values == pytest.approx(np.array([[50, 100], [100, 900]]))
    decayed = -np.expm1(-result.time.values)
    assert result.mean_field.sel(species="P").values == pytest.approx(300 * decayed**2, rel=1e-8)


def test_gaussian_law_with_a_gene():
    scheme = mesolve.load("telegraph")
    result, exact = mesolve.wkb(scheme.with_values(k=6e4, k_on=250, k_off=500)), 2e4 * (1 + 4e4 / 751)
    assert result.mean_count.values == pytest.approx([2 / 3, 1 / 3, 2e4])
    assert float(result.variance.sel(species="M")) == pytest.approx(exact, rel=2e-3)


def test_switching_with_no_end():
    switching, ending = wkb(TOGGLE), wkb(TOGGLE, until="Y - X >= 2*N")
    assert (switching.attrs["regime"], ending.attrs["regime"]) == ("switching", "extinction over a barrier")
    assert log_mte(switching) == pytest.approx(log_mte(ending), abs=1e-6)


def test_a_threshold_beside_an_extinction_is_not_missed():
    text = f"{VERHULST}; 0 -> B @ N; B -> 0 @ 1; B = N"
    result = wkb(text, until="A == 0 or B >= 1.5*N")
    assert result.way_kind.values.tolist() == ["threshold", "extinction"]
    assert float(result.action) == pytest.approx(150 * math.log(1.5) - 50, rel=1e-8)


def test_a_threshold_lies_where_rounding_puts_it():
    text = "0 -> A @ 2*N; A -> B @ 1; B -> 0 @ 1; A = 2*N; B = 2*N"
    assert float(wkb(text, 90, until="B <= 1.4*N").way_end[0, 1]) == pytest.approx(125)
    assert float(wkb(text, 90, until="B <= 14*N/10").way_end[0, 1]) == pytest.approx(126)


@pytest.mark.parametrize(
    ("text", "action", "reason"),
    [
        ("A -> 2 A @ 1; 2 A -> 0 @ 1/N; A = N", 200 * (1 - math.log(2)), "no linear reaction"),
        ("0 -> A @ N; A -> 0 @ 1; A = N", 100, "fewer than 5 of A"),
        ("A => 2 A @ 2*min(A, N/2); A -> 0 @ 1; A = N", 50, "kink|could not be solved|settle"),
    ],
)
def test_action_with_no_prefactor(text, action, reason):
    result = wkb(f"{text}; 0 -> B @ N + A; B -> 0 @ 3", until="A == 0")
    assert math.isnan(result.mte) and any(words in result.attrs["reason"] for words in reason.split("|"))
    assert abs(float(result.action) - action) <= float(result.way_action_error[0]) + 1e-9 < 2e-3 * action


def test_a_slow_gene_has_no_prefactor():
    result = wkb(GENE.replace("5*N", "0.05"), 20, until="P <= N/5")
    assert math.isnan(result.mte) and "environment switches" in result.attrs["reason"]
    result = mesolve.wkb(mesolve.load("telegraph"))
    assert result.variance.isnull().all() and "environment switches" in result.attrs["reason"]


@pytest.mark.parametrize(
    "text",
    [
        "A -> 2 A @ 1; 2 A -> A @ 2/N; A = N",
        "A -> 3 A @ 1; 2 A -> 0 @ 2/N; A = N + 1",
        "0 -> A @ N; 2 A -> A @ 2/N; A = N",
    ],
)
def test_the_last_individual_may_never_die(text):
    result = wkb(f"{text}; 0 -> B @ N + A; B -> 0 @ 3", until="A == 0")
    assert result.attrs["regime"] == "stationary" and math.isnan(result.action)


def test_a_slow_passage_gets_the_time_that_it_needs():
    """The action is that of extinction, where the dying species are barely supercritical."""
    text = (
        "A -> 0 @ 0.34; B -> 0 @ 0.26; 2 A -> 3 A @ 5/N; 3 A -> 2 A @ 10/N^2; 2 B -> B @ 3/N; A -> B @ 0.66; "
        "B -> A + B @ 0.64; 2 A -> 2 A + B @ 6/N; A = N; B = N"
    )
    whole, part = wkb(text), wkb(text, until="B == 0")
    assert float(part.action) == pytest.approx(float(whole.action), rel=2e-3) and math.isfinite(whole.mte)


@pytest.mark.parametrize(
    ("text", "regime"),
    [
        ("S + I -> 2 I @ 2/N; I -> 0 @ 1; S = N; I = 5; until I == 0", "no stable state"),
        ("A -> B @ 1; B -> 0 @ 1; A = N", "no stable state"),
        ("A -> A + B @ 1; B -> A + B @ 1; A = N", "runaway"),
    ],
)
def test_no_barrier(text, regime):
    result = wkb(text, times=[0, 1])
    assert result.attrs["regime"] == regime and math.isnan(result.action) and mesolve.plot(result).axes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 -> X @ N; 2 X + Y -> 3 X @ 2/N^2; X -> Y @ 3; X -> 0 @ 1", "limit cycle"),
        (f"{LOGISTIC}; until A*B < 100", "not linear"),
        (f"{LOGISTIC}; A -> B @ where(B > 50, 1, 2)", "continuous in the counts"),
        (f"{LOGISTIC}; all A -> survivors(0.5) A @ 0.1", "catastrophe"),
        (f"{LOGISTIC}; until A > 0", "already ended"),
        (f"{GENE}; until G1 == 1", "environment"),
        (f"{VERHULST}; B -> 2 B @ 1; 2 B -> B @ 2/N; A + B -> A @ 0.1/N; B = N; until B == 0", "no way to an end"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(mesolve.SolveError, match=message):
        wkb(text)


@pytest.mark.parametrize("options", [{"cover": {"S": 500}}, {"near": 3}])
def test_bad_options(options):
    with pytest.raises(mesolve.SchemeError, match=next(iter(options))):
        wkb(SIR, **options)


def test_a_sweep_continues_each_path():
    scheme = mesolve.load("endemic-sir", N=2000)
    with mock.patch("mesolve.wkb", autospec=True, side_effect=mesolve.wkb) as spy:
        swept = mesolve.sweep(scheme, {"gamma": [4, 5, 6]}, solver="wkb", workers=1)
    assert [call.kwargs["near"].parameter_gamma for call in spy.call_args_list[1:]] == [4, 5]
    alone = mesolve.wkb(scheme.with_values(gamma=6))
    assert float(swept.action[-1]) == pytest.approx(float(alone.action), rel=1e-7)
    assert float(swept.mte[-1]) == pytest.approx(float(alone.mte), rel=1e-3)


def test_one_species_may_be_named_like_a_result_for_several(command, tmp_path):
    (tmp_path / "a.scheme").write_text(f"{VERHULST}; N = 30".replace("; ", "\n").replace("A", "covariance"))
    status, output, _ = command("wkb", "a.scheme", "--plot", "r.png")
    assert status == 0 and "covariance=30 (stable)" in output


def test_command(command, tmp_path):
    status, output, _ = command("wkb", "predator-prey", "--times", "0,1", "-o", "r.nc", "--plot", "r.png")
    assert status == 0 and "Action 4.918539\nMTE 210.6" in output and "X=100, Y=0" in output
    saved = xr.load_dataset(tmp_path / "r.nc")
    assert saved.way_kind.values.tolist() == ["extinction"] * 2 and len(mesolve.plot(saved).axes) == 3
    assert json.loads(command("wkb", "two-types", "--json")[1])["way_share"] == [1]

"""What evolve takes and refuses, its verb and its plot."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from evolve_checks import assert_poisson
from scipy.stats import poisson

import mesolve
from mesolve import SchemeError, SolveError, evolve, parse
from mesolve.cli.main import main

IMMIGRATION = parse("0 -> X @ 4\nX -> 0 @ 1")
EPIDEMIC = parse("S + I -> 2 I @ 0.1\nI -> R @ 1\nS = 20\nI = 2")


@pytest.mark.parametrize("layout", ["grid", "states"])
@pytest.mark.parametrize(
    "chosen", [lambda r: r, lambda r: r.sel(time=1), lambda r: r.probability, lambda r: r.probability[-1].T]
)
def test_an_earlier_result_goes_on(layout, chosen):
    later = evolve(EPIDEMIC, [1], initial=chosen(evolve(EPIDEMIC, [0.5, 1], layout=layout)))
    direct = evolve(EPIDEMIC, [2])
    np.testing.assert_allclose(later.probability, direct.probability, atol=1e-13)
    np.testing.assert_array_equal(later.R, direct.R)


def test_a_qsd_decays_exponentially():
    scheme = mesolve.load("theta-logistic", N=10)
    qsd = mesolve.quasi_stationary(scheme)
    result = evolve(scheme, [1, float(qsd.mte)], initial=qsd)
    np.testing.assert_allclose(result.survival, np.exp(-result.time / qsd.mte), atol=1e-10)


def test_start_counts():
    result = evolve(EPIDEMIC, [0], initial={"I": 5})
    assert result.mean_count.values.tolist() == [[20, 5, 0]]
    assert result.attrs["start"] == "S=20, I=5, R=0"


@pytest.mark.parametrize("wrap", [np.array, list, lambda p: xr.DataArray(p[::-1], {"X": np.arange(80)[::-1]})])
def test_an_array(wrap):
    result = evolve(IMMIGRATION, [0, 1], initial=wrap(poisson.pmf(np.arange(80), 10)))
    assert_poisson(result, [10, 4 + 6 / math.e])
    assert_poisson(evolve(IMMIGRATION, [1], initial=result.initial_probability), [4 + 6 / math.e])


def test_a_law_over_several_conserved_totals():
    result = evolve(parse("A <-> B @ 1, 1"), [50], initial=[[0, 0], [0.5, 0], [0, 0.5]])
    assert result.probability.dims == ("time", "A", "B")
    assert result.probability.sel(A=0, B=3).item() == pytest.approx(1 / 16, abs=1e-12)
    assert result.probability.sel(A=0, B=1).item() == pytest.approx(1 / 4, abs=1e-12)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ([0.5, 0.4], "sums to 0.9"),
        ([], "sums to 0"),
        ([1.5, -0.5], "-0.5"),
        ([math.nan, 1], "nan"),
        ([[0.5, 0.5]], "shape"),
        ([[1], [0, 0]], "array"),
        ("X=3", "start counts"),
        (3, "start counts"),
        ({"Y": 3}, "no species"),
        ({"X": 1.5}, "whole number"),
        ({"X": -1}, "whole number"),
        (xr.DataArray([0.5, 0.5], dims="n"), "dimension 'n'"),
        (xr.DataArray(1.0), "nothing of X"),
        (xr.DataArray([0.5, 0.5], {"X": [0.5, 1]}), "whole numbers"),
        (xr.Dataset({"mte": 1.0}), "no probability"),
    ],
)
def test_a_bad_initial_law_is_refused(initial, message):
    with pytest.raises(SchemeError, match=message):
        evolve(IMMIGRATION, [1], initial=initial)


def test_another_scheme_s_result_is_refused():
    with pytest.raises(SchemeError, match="law of S, I, R"):
        evolve(IMMIGRATION, [1], initial=evolve(EPIDEMIC, [1]))


@pytest.mark.parametrize(
    "times", [[], [-1], [math.nan], [math.inf], [2, 1], [1, 1], [[1, 2]], "1", None, [1j], [10**400]]
)
def test_bad_times_are_refused(times):
    with pytest.raises(SchemeError, match="times must"):
        evolve(IMMIGRATION, times)


@pytest.mark.parametrize("times", [2, 2.0, range(2, 3), [10**26], np.float32([2])])
def test_times_of_any_numeric_kind(times):
    result = evolve(IMMIGRATION, times)
    assert_poisson(result, -4 * np.expm1(-result.time.values))


def test_many_times():
    times = np.linspace(0, 5, 2500)
    assert_poisson(evolve(IMMIGRATION, times), -4 * np.expm1(-times))


@pytest.mark.parametrize(
    "options",
    [
        {"atol": 0},
        {"atol": math.nan},
        {"atol": "1e-3"},
        {"layout": "table"},
        {"bounds": {"Y": 3}},
        {"max_states": 0},
        {"until": "X == 0 or t > 1"},
        {"initial": [0, 0, 1], "bounds": {"X": 1}},
        {"initial": [0.6, 0, 0.4], "bounds": {"X": 1}},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(SchemeError):
        evolve(IMMIGRATION, [1], **options)


def test_limits(monkeypatch):
    with pytest.raises(SolveError, match="max_states=10"):
        evolve(IMMIGRATION, [1], max_states=10)
    assert_poisson(evolve(IMMIGRATION, [50], max_states=50), [4])
    with pytest.raises(SolveError, match="larger atol"):
        evolve(parse("0 -> X @ 1e5"), [1], atol=1e-13)
    monkeypatch.setenv("MESOLVE_MEMORY_GB", "0.05")
    with pytest.raises(SolveError, match="fewer times"):
        evolve(IMMIGRATION, np.arange(1e6))


@pytest.mark.parametrize(("text", "message"), [("when t > 1: X = X/2", "whole number"), ("0 => X @ 2.5 - X", "X=3")])
def test_a_fault_at_a_reachable_state_is_named(text, message):
    with pytest.raises(SchemeError, match=message):
        evolve(parse(f"0 -> X @ 1\n{text}"), [2])


def test_an_interrupt_inside_a_kernel_stays_an_interrupt(monkeypatch):
    def interrupted(*_):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr("mesolve.space.window._sorted_jumps", interrupted)
    with pytest.raises(KeyboardInterrupt):
        evolve(IMMIGRATION, [1])


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["evolve", *map(str, arguments)])
    return stop.value.code, capsys.readouterr().out


def test_the_verb_saves_plots_and_goes_on(tmp_path, capsys):
    source, saved, picture = tmp_path / "decay.scheme", tmp_path / "decay.nc", tmp_path / "decay.png"
    source.write_text("X -> 0 @ 1\nX = 1")
    status, text = run(capsys, source, "--times", "0:1:0.02", "-o", saved, "--plot", picture)
    assert status == 0
    assert "0.367879" in text
    assert picture.stat().st_size > 10_000
    status, text = run(capsys, source, "--times", "1", "--initial", saved, "--json")
    assert json.loads(text)["mean_count"]["X"] == pytest.approx([math.exp(-2)])
    assert run(capsys, source, "--times", "2,1")[0] == 2
    assert run(capsys, source, "--times", "1", "--initial", saved, "-o", saved)[0] == 2


@pytest.mark.parametrize("layout", ["grid", "states"])
def test_the_plot_draws_the_means(layout):
    result = evolve(EPIDEMIC, [0, 1, 2], layout=layout)
    drawn = mesolve.plot(result).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, result.mean_count.sel(species="S"))
    assert len(mesolve.plot(result.sel(time=1)).axes) == 4

"""What a sweep returns and writes."""

import csv
import json
import math
import subprocess

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import mesolve
from mesolve.cli.grids import axis_values, load_with_grid

THETA = mesolve.load("theta-logistic")
IMMIGRATION = mesolve.parse("0 -> A @ k\nA -> 0 @ 1\nk = 1")


def test_each_point_is_the_solvers_own_result():
    result = mesolve.sweep(THETA, {"c": [2, 3], "N": [100, 20, 3000]})
    assert result.mte.dims == ("c", "N")
    assert result.mte.sel(c=2, N=100) == pytest.approx(1.61112036982417e26, rel=1e-10)
    assert result.mte.sel(c=3, N=20) == pytest.approx(27166814.2216533 * 20**2, rel=1e-10)
    single = mesolve.quasi_stationary(THETA.with_values(c=3, N=3000))
    for name in ("log10_mte", "mean_count", "variance", "error_estimate"):
        np.testing.assert_array_equal(result[name].sel(c=3, N=3000), single[name])
    assert "probability" not in result
    assert result.attrs["parameter_lam"] == 1
    assert not {"parameter_N", "parameter_d", "parameter_mu"} & result.attrs.keys()


def test_an_axis_may_move_several_parameters():
    result = mesolve.sweep(THETA, {("c", "d"): [(2, 1), (3, 1)], "N": [5]}, solver="stationary")
    assert result.status.dims == ("c_d", "N")
    assert result.c.values.tolist() == [2, 3]
    k = 5 * math.sqrt(6)
    means = [10 / -math.expm1(-10), k * special.iv(1, 2 * k) / special.iv(2, 2 * k)]
    np.testing.assert_allclose(result.mean_count.values.ravel(), means, rtol=1e-10)


def test_a_swept_start_count_keeps_its_name():
    scheme = mesolve.load("von-bertalanffy", N=5)
    result = mesolve.sweep(scheme, {"A": [3, 9]}, solver="first_passage", distributions=True)
    np.testing.assert_allclose(result.hit_probability, special.gammainc([2, 8], 5), rtol=1e-10)
    assert result.hit_probability_by_state.sel(A=3, A_count=12) == pytest.approx(special.gammainc(11, 5), rel=1e-10)


def test_failures_are_recorded_and_the_rest_go_on():
    result = mesolve.sweep(THETA, {"d": [1, 2, 3], "N": [10, 1e6]}, max_states=10_000, distributions=True)
    assert result.status.sel(N=10).values.tolist() == ["failed", "ok", "invalid"]
    assert result.status.sel(d=2, N=1e6) == "too large"
    assert "whole number" in result.message.sel(d=3, N=10).item()
    assert result.attrs["failures"] == 5
    np.testing.assert_array_equal(result.mte.notnull(), result.status == "ok")
    np.testing.assert_array_equal(result.probability.notnull().any("A"), result.status == "ok")


def test_the_fate_may_change_from_point_to_point():
    result = mesolve.sweep(mesolve.load("savageau", N=5, mu=0.1), {"a": [1], "d": [1, 2]}, solver="solve").sel(a=1)
    assert result.fate.values.tolist() == ["persistence", "extinction"]
    assert result.mte.notnull().values.tolist() == [False, True]


def test_a_coefficient_may_free_a_species():
    scheme = mesolve.parse("A -> B @ 1\nB -> A @ 1\nA -> (1-e) A @ 1\n0 -> e A @ 1\ne = 0\nA = 3")
    result = mesolve.sweep(scheme, {"e": [0, 1]}, solver="stationary", distributions=True)
    assert result.probability.dims == ("e", "A", "B")
    assert result.probability.sel(A=1, B=2).values == pytest.approx([3 / 8, math.exp(-2) / 2], rel=1e-10)
    assert result.probability.sel(e=0, A=1, B=1) == 0


def test_distributions_are_padded_compressed_and_readable_without_mesolve(tmp_path):
    path, grid = tmp_path / "laws.nc", {"k": [2.5, 3000]}
    returned = mesolve.sweep(IMMIGRATION, grid, solver="stationary", path=path, distributions=True)
    stored = xr.load_dataset(path)
    xr.testing.assert_identical(stored, returned)
    xr.testing.assert_identical(stored, mesolve.sweep(IMMIGRATION, grid, solver="stationary", distributions=True))
    np.testing.assert_allclose(stored.probability.sel(k=2.5)[:20], stats.poisson.pmf(range(20), 2.5), rtol=1e-10)
    assert (stored.probability.sel(k=2.5, A=3000), stored.log10_probability.sel(k=2.5, A=3000)) == (0, -math.inf)
    assert all("long_name" in variable.attrs for variable in stored.variables.values())
    header = subprocess.run(["ncdump", "-hs", path], capture_output=True, text=True, check=True).stdout
    assert "probability:_DeflateLevel" in header
    assert [file.name for file in tmp_path.iterdir()] == ["laws.nc"]


def test_wkb_evolve_and_simulate_can_be_swept():
    theory = mesolve.sweep(THETA, {"N": [100, 200]}, solver="wkb", distributions=True)
    assert theory.mte.sel(N=100) == pytest.approx(1.59405088175167e26, rel=1e-8)
    assert theory.probability.sel(N=100, A=50) == pytest.approx(2.584789254608e-6 / 0.9950975, rel=1e-6)
    course = mesolve.sweep(IMMIGRATION, {"k": [2, 30]}, solver="evolve", times=[0.5, 2], distributions=True, workers=1)
    means = np.outer([2, 30], -np.expm1([-0.5, -2]))
    np.testing.assert_allclose(course.mean_count.sel(species="A"), means, rtol=1e-8)
    np.testing.assert_allclose(course.probability.sel(A=3), stats.poisson.pmf(3, means), atol=1e-10)
    decay = mesolve.parse("A -> 0 @ k\nk = 1\nA = 1")
    runs = mesolve.sweep(decay, {"k": [1, 4]}, solver="simulate", runs=2000, rng=5, workers=1)
    assert (abs(runs.mean_time - 1 / runs.k) < 4 * runs.mean_time_error).all()
    assert runs.mean_time.sel(k=1) != pytest.approx(4 * runs.mean_time.sel(k=4).item(), rel=1e-6)


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"n": [1]}, {}, "Did you mean 'N'"),
        ({"N": 5}, {}, "list of one or more numbers"),
        ({"N": []}, {}, "list of one or more numbers"),
        ({"N": "10"}, {}, "list of one or more numbers"),
        ({"N": [1, math.nan]}, {}, "finite"),
        ({"N": [5, 5]}, {}, "N=5 twice"),
        ({"c": [2], ("c", "d"): [(2, 1)]}, {}, "names c twice"),
        ({("c", "d"): [2, 1]}, {}, "tuples of 2"),
        ({"N": range(1, 10**5), "lam": range(1, 10**3)}, {}, "the most is"),
        ([5], {}, "maps names to values"),
        ({"N": [5]}, {"rtoll": 1e-8}, "Did you mean 'rtol'"),
        ({"N": [5]}, {"rtol": 7}, "rtol must be"),
        ({"N": [5]}, {"solver": "qsdd"}, "solver must be"),
        ({"N": [5]}, {"solver": "evolve"}, "needs the option 'times'"),
        ({"N": [5, 6]}, {"solver": "wkb", "times": [-1]}, "negative"),
        ({"N": [5]}, {"workers": 0}, "workers must be"),
        ({"N": [5]}, {"executor": 4}, "executor must be"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_file(grid, options, words, tmp_path):
    with pytest.raises(mesolve.SchemeError, match=words):
        mesolve.sweep(THETA, grid, path=tmp_path / "out.nc", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "solver"), [("message", "stationary"), ("fate", "solve"), ("action", "wkb")])
def test_a_parameter_cannot_take_the_name_of_a_result(name, solver):
    scheme = mesolve.parse(f"0 -> A @ {name}\nA -> 0 @ 1\n{name} = 20")
    with pytest.raises(mesolve.SchemeError, match="name of a result variable"):
        mesolve.sweep(scheme, {name: [20, 30]}, solver=solver)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("log:50:6400:8", [50 * 2**k for k in range(8)]),
        ("log:1e-3:10:5", [0.001, 0.01, 0.1, 1, 10]),
        ("0.1:0.5:0.1", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("0:1:1/3", [0, 1 / 3, 2 / 3, 1]),
        ("10:35:10", [10, 20, 30]),
        ("3:1:-1", [3, 2, 1]),
        ("lin:1:2:3", [1, 1.5, 2]),
        ("1,max(2,3),5:7", [1, 3, 5, 6, 7]),
        ("7,", [7]),
    ],
)
def test_grid_syntax(text, values):
    assert axis_values("N", text) == values


@pytest.mark.parametrize(
    "text", ["1:5:0", "5:1", "log:0:5:3", "log:1:5", "lin:1:5:2.5", "1,,2", "1:1e12", "1,x", "1,1/0"]
)
def test_bad_grid_syntax(text):
    with pytest.raises(mesolve.SchemeError):
        axis_values("N", text)


def test_spaced_values_are_rounded_only_where_the_scheme_needs_it():
    assert load_with_grid("sis", ["N=log:10:1e4:7"])[1] == {"N": [10, 32, 100, 316, 1000, 3162, 10000]}
    assert load_with_grid("theta-logistic", ["N=log:10:100:3"])[1]["N"][1] == pytest.approx(math.sqrt(1000))
    assert load_with_grid("theta-logistic", ["c=lin:2:4:9"])[1] == {"c": [2, 3, 4]}


def test_fixed_values_need_only_suit_the_grid(command):
    code, out, _ = command("sweep", "theta-logistic", "d=3", "c=3,4", "N=5", "--solver", "solve", "--json")
    assert (code, json.loads(out)["fate"]) == (0, ["extinction", "persistence"])


def test_the_command_saves_everything_and_then_exits_3(command, tmp_path):
    files = ["-o", tmp_path / "s.nc", "--csv", tmp_path / "s.csv", "--plot", tmp_path / "s.png"]
    for _ in range(2):
        code, out, err = command("sweep", "theta-logistic", "d=2,3", "N=100,2000", *files)
        assert (code, "4 points, 2 failed" in out, "2 of 4 points failed" in err) == (3, True, True)
    assert "1.611120e+26" in out
    with (tmp_path / "s.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["d"], row["N"], row["status"]) for row in rows][1:3] == [("2", "2000", "ok"), ("3", "100", "invalid")]
    assert float(rows[1]["log10_mte"]) == xr.load_dataset(tmp_path / "s.nc").log10_mte.sel(d=2, N=2000)
    assert (tmp_path / "s.png").stat().st_size > 0
    other = ["theta-logistic", "d=2,3", "N=100,2000", "lam=2", "-o", tmp_path / "t.nc", "--csv", tmp_path / "s.csv"]
    assert command("sweep", *other)[0] == 2
    assert command("sweep", *other, "--force")[0] == 3


def test_together_joins_axes(command):
    code, out, _ = command("sweep", "theta-logistic", "c=2:3", "N=20,100", "--together", "c,N", "--json")
    assert code == 0
    assert json.loads(out)["mte"] == pytest.approx([9003.7554505891 * 20, 6.03098987851564e50], rel=1e-10)
    assert "as many values" in command("sweep", "theta-logistic", "c=2:4", "N=20,100", "--together", "c,N")[2]


def test_plots_are_lines_for_one_parameter_and_a_map_for_two():
    result = mesolve.sweep(THETA, {"c": [2, 3], "N": [1000, 10, 100]})
    (line,) = mesolve.plot(result.sel(c=2)).axes[0].lines
    np.testing.assert_allclose(line.get_xydata().T, [[10, 100, 1000], result.log10_mte.sel(c=2).sortby("N")])
    (mesh,) = mesolve.plot(result).axes[0].collections
    np.testing.assert_allclose(mesh.get_array(), result.log10_mte.sortby("N"))

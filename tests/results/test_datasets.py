"""The shape of results, their files and their pictures."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mesolve
from mesolve import SchemeError, SolveError, first_passage, load, parse, quasi_stationary, stationary
from mesolve._numbers import power_of_ten

FIRST_FORMAT = Path(__file__).parent.parent / "data" / "format-1.nc"


def test_a_conserved_species_is_a_coordinate_and_until_chooses_the_dimension():
    result = quasi_stationary(load("sis", N=30))
    assert result.probability.dims == ("I",)
    assert (result.S + result.I == 30).all()
    assert quasi_stationary(load("sis", N=30), until="S == 30").probability.dims == ("S",)
    assert result.mean_count.sum() == pytest.approx(30, rel=1e-14)


def test_cells_outside_the_solved_set():
    odd = parse("A -> 3 A @ 10\n2 A -> 0 @ 1\nA = 3")
    law, passage = stationary(odd).sel(A=4), first_passage(odd).sel(A=4)
    assert (law.probability, law.log10_probability) == (0, -np.inf)
    assert np.isnan([passage.hit_probability, passage.mean_time, passage.log10_mean_time]).all()
    ended = first_passage(load("sis")).sel(I=0)
    assert (ended.hit_probability, ended.mean_time) == (1, 0)


def test_both_layouts_hold_the_same_values():
    grid, listed = stationary(load("telegraph")), stationary(load("telegraph"), layout="states")
    np.testing.assert_array_equal(grid.probability.sel(G0=listed.G0, M=listed.M), listed.probability)
    assert listed.probability.sum() == pytest.approx(1, rel=1e-14)


def test_a_grid_too_large_for_memory_points_to_the_other_layout():
    ring = "".join(f"X{k} -> X{(k + 1) % 50} @ 1\n" for k in range(50)) + "X0 = 1"
    with pytest.raises(SolveError, match='layout="states"'):
        stationary(parse(ring))
    np.testing.assert_allclose(stationary(parse(ring), layout="states").probability, 1 / 50, rtol=1e-13)


def test_reported_expressions_have_moments():
    result = stationary(parse("0 <-> A @ 4, 1\ntwice = 2*A\nreport twice"))
    assert result.variance.sel(species="twice") == pytest.approx(16, rel=1e-10)


def test_a_saved_file_is_enough_to_run_the_job_again(tmp_path):
    result = quasi_stationary(load("theta-logistic").with_values(N=1000, c=3, A=9), until="A < 2", cover={"A": 2500})
    mesolve.save(result, tmp_path / "result.nc")
    saved = xr.load_dataset(tmp_path / "result.nc")
    xr.testing.assert_identical(saved, result)
    assert (saved.attrs["parameter_mu"], saved.attrs["cover"], saved.attrs["format_version"]) == (1e-6, "A=2500", 1)
    again = getattr(mesolve, saved.attrs["solver"])(parse(saved.attrs["scheme"]), cover={"A": 2500})
    xr.testing.assert_identical(again, result)
    header = subprocess.run(["ncdump", "-h", tmp_path / "result.nc"], capture_output=True, text=True, check=True)
    assert 'mte:long_name = "mean time to extinction"' in header.stdout


def test_a_file_of_the_first_format_still_opens_and_runs(command):
    saved = xr.load_dataset(FIRST_FORMAT)
    again = mesolve.solve(parse(saved.attrs["scheme"]))
    assert set(saved.variables) <= set(again.variables)
    assert again.mte == pytest.approx(saved.mte.item(), rel=1e-10)
    assert command("plot", FIRST_FORMAT, "-o", "old.png")[0] == 0


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(self, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "result.nc").write_text("earlier")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_the_disk)
    with pytest.raises(SchemeError, match="No space left"):
        mesolve.save(stationary(load("schloegl")), path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.nc", "earlier")]


def test_a_plot_shows_tails_beyond_the_range_of_doubles():
    result = quasi_stationary(load("theta-logistic", N=1000, c=3))
    figure = mesolve.plot(result)
    counts, logs = figure.axes[1].lines[0].get_data()
    assert logs[0] == pytest.approx(result.log10_probability.sel(A=counts[0]).item())
    assert logs[0] < -500
    assert "3.946e+512" in figure.get_suptitle()


@pytest.mark.parametrize("layout", ["grid", "states"])
def test_a_map_of_two_species(layout):
    scheme = load("toggle-switch")
    image = mesolve.plot(stationary(scheme, layout=layout)).axes[0].images[0].get_array()
    assert image[2, 11] == pytest.approx(stationary(scheme).log10_probability.sel(X=11, Y=2).item())


@pytest.mark.parametrize("layout", ["grid", "states"])
@pytest.mark.parametrize(
    "scheme",
    [
        load("von-bertalanffy"),
        load("moran"),
        load("telegraph"),
        parse("A -> 3 A @ 10\n2 A -> 0 @ 1\nA = 3\nuntil A == 0"),
        parse("A -> 2 A @ 1"),
        parse("A -> A @ 1\nA = 2"),
        parse("A -> A + B @ 6\nB -> A @ 1\nA -> 0 @ 1\nB -> 0 @ 0.5\nA = 1"),
        parse("A -> B @ 1\nB -> C @ 1\nC -> 0 @ 1\nC -> D @ 1\nA = 4"),
    ],
    ids=range(8),
)
def test_every_result_can_be_drawn(scheme, layout):
    figure = mesolve.plot(mesolve.solve(scheme, layout=layout))
    figure.draw_without_rendering()
    assert any(axes.lines or axes.images for axes in figure.axes)


@pytest.mark.parametrize(
    ("log10", "text"),
    [(512.5961057600213, "3.946e+512"), (99.9999999, "1.000e+100"), (-400.5, "3.162e-401"), (1, "10"), (-np.inf, "0")],
)
def test_printing_powers_of_ten(log10, text):
    assert power_of_ten(log10) == text

"""Pictures of selections, and their axes."""

import io

import numpy as np
import pytest
from scipy.stats import poisson

import mesolve

PAIR = "0 -> A @ 3\nA -> 0 @ 1\n0 -> B @ 2\nB -> 0 @ 1"


def drawn(result):
    figure = mesolve.plot(result)
    figure.savefig(io.BytesIO())
    return figure


@pytest.mark.parametrize("has_twin", [True, False])
def test_a_marginal_is_drawn_from_the_probabilities(has_twin):
    marginal = mesolve.stationary(mesolve.parse(PAIR)).sum("B", keep_attrs=True)
    counts, values = drawn(marginal if has_twin else marginal[["probability"]]).axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, poisson.pmf(counts, 3), rtol=1e-8)


def test_one_species_of_an_evolution():
    result = mesolve.evolve(mesolve.parse(PAIR), [1, 2])
    means = drawn(result.sel(species="B")).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(means, 2 * (1 - np.exp([-1, -2])), rtol=1e-8)


def test_one_run_or_one_time_of_a_simulation():
    runs = mesolve.simulate(mesolve.parse(PAIR), runs=3, times=[0, 1, 2, 3], rng=1)
    (line,) = drawn(runs.isel(run=1)).axes[0].lines
    assert line.get_ydata().tolist() == runs.A[1].values.tolist()
    lines = drawn(runs.sel(time=3)).axes[0].lines
    assert [line.get_ydata().item() for line in lines[:3]] == runs.A.sel(time=3).values.tolist()


@pytest.mark.parametrize("solver", [mesolve.quasi_stationary, mesolve.first_passage])
def test_too_little_to_draw_is_refused(solver):
    result = solver(mesolve.load("sis", N=10))
    with pytest.raises(mesolve.SchemeError, match="single state"):
        mesolve.plot(result.sel(I=3))
    with pytest.raises(mesolve.SchemeError, match="left out"):
        mesolve.plot(result.drop_vars(list(result.data_vars)))


def test_ticks_of_a_narrow_range_differ():
    result = mesolve.sweep(mesolve.load("sis", N=10), {"R0": [2, 2.0001]}, workers=1)
    axes = drawn(result).axes[0]
    labels = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert len(set(labels)) == len(labels) > 2
    np.testing.assert_allclose(labels, 10 ** axes.get_yticks(), rtol=1e-5)


def test_failed_points_keep_their_place():
    low, high = drawn(mesolve.sweep(mesolve.load("theta-logistic"), {"d": [1, 2, 3]}, workers=1)).axes[0].get_xlim()
    assert low < 1 and high > 3


def test_an_outbreak_has_whole_counts_and_round_times():
    scheme = mesolve.parse("S + I -> 2 I @ 0.1\nI -> 0 @ 1\nS = 20\nI = 1\nuntil I == 0")
    last_case = drawn(mesolve.quasi_stationary(scheme))
    assert not any(axes.images for axes in last_case.axes)
    assert all(tick % 1 == 0 for axes in last_case.axes for tick in axes.get_xticks())
    colour_bar = drawn(mesolve.first_passage(scheme)).axes[1]
    assert {"2", "3", "4"} <= {label.get_text() for label in colour_bar.get_xticklabels()}


def test_the_marginals_of_a_map_have_full_width_at_zero():
    (bars,) = drawn(mesolve.stationary(mesolve.parse(PAIR))).axes[2].patches
    assert bars.get_data().edges[0] == -0.5
    assert bars.get_data().values[0] == pytest.approx(np.exp(-3))


TRIPLE = f"{PAIR}\n0 <-> C @ 20, 1"


def log_tail(result):
    return drawn(result).axes[1].lines[0].get_data()


@pytest.mark.parametrize("layout", ["grid", "states"])
def test_a_marginal_stops_before_the_cut_bends_it(layout):
    result = mesolve.stationary(mesolve.parse(TRIPLE), layout=layout)
    for version in (result, result[["probability", "log10_probability"]]):
        counts, logs = log_tail(version)
        assert logs[-1] < -15
        np.testing.assert_allclose(10**logs, poisson.pmf(counts, 3), rtol=1e-3)


@pytest.mark.parametrize(("layout", "dim"), [("grid", "A"), ("states", "count_A"), ("states", "count_A_")])
def test_a_stored_marginal_is_drawn_as_far_as_it_goes(layout, dim):
    result = mesolve.stationary(mesolve.parse(TRIPLE), layout=layout)[["probability"]]
    counts = result.A.values if layout == "grid" else np.arange(60)
    stored = np.where(counts <= 32, poisson.logpmf(counts, 3) / np.log(10), np.nan)
    result = result.assign_coords({dim: counts}).assign(log10_marginal_A=(dim, stored))
    np.testing.assert_array_equal(log_tail(result)[1], stored[:33])


def test_a_slice_is_not_drawn_as_the_marginal():
    counts, logs = log_tail(mesolve.stationary(mesolve.parse(PAIR)).sel(B=5))
    np.testing.assert_allclose(10**logs, poisson.pmf(counts, 3) * poisson.pmf(5, 2), rtol=1e-8)


def test_an_evolution_is_not_drawn_below_its_error():
    result = mesolve.evolve(mesolve.parse(PAIR), [1])
    result["error_estimate"][:] = 1e-3
    assert drawn(result).axes[1].lines[0].get_ydata().min() >= 1e-2

"""Reports, marginals and notes, with automatic truncation."""

import math

import numpy as np
import pytest
import xarray as xr
from mpmath import mp
from scipy import stats

import mesolve
from mesolve import parse, quasi_stationary, stationary
from mesolve.model.scheme import system_of
from mesolve.solvers.options import Options
from mesolve.space.domain import box
from mesolve.space.explorer import Explorer
from validation import random_networks

POISSON = "0 <-> A @ 4, 1\n"
PAIR = POISSON + "0 <-> B @ 3, 1\n"


def report(text, expression):
    return stationary(parse(f"{text}g = {expression}\nreport g")).sel(species="g")


@pytest.mark.parametrize("seed", range(45))
def test_random_networks_with_no_bounds(seed):
    case = random_networks.case_of(seed, most_species=2)
    verdict, why = random_networks.judge(case)
    assert verdict in ("right", "incomplete"), f"{case.text}\n{why}"


@pytest.mark.parametrize("text", [POISSON, PAIR])
def test_a_report_whose_moments_overflow_doubles(text):
    result = report(text, "20^A")
    assert result.mean_count == pytest.approx(math.exp(76), rel=1e-10)
    assert result.variance == math.inf
    assert result.log10_variance == pytest.approx(4 * 399 / math.log(10), abs=1e-10 / 2.3)


def test_a_report_of_mean_zero_is_judged_against_its_size():
    result = report(PAIR, "3*A - 4*B")
    assert abs(result.mean_count) < 1e-10 * 7
    assert result.variance == pytest.approx(9 * 4 + 16 * 3, rel=1e-10)


def test_a_negative_mean_has_no_logarithm():
    result = report(POISSON, "-(2^A)")
    assert result.mean_count == pytest.approx(-math.exp(4), rel=1e-10)
    assert np.isnan(result.log10_mean_count)


@pytest.mark.parametrize(("expression", "note"), [("log(A)", "no finite value.*A=0"), ("2^(A^2)", "grows faster")])
def test_a_report_with_no_mean_leaves_the_law_and_says_why(expression, note):
    result = stationary(parse(f"{POISSON}g = {expression}\nreport g"))
    assert np.isnan(result.mean_count.sel(species="g"))
    assert result.mean_count.sel(species="A") == pytest.approx(4, rel=1e-10)
    assert xr.DataArray(result.attrs["notes"]).str.contains(f"mean_count of g is missing: .*{note}")


@pytest.mark.parametrize("layout", ["grid", "states"])
def test_marginals_are_right_down_to_their_tails_and_then_missing(layout):
    result = stationary(parse("0 -> A @ 30\nA -> B @ 1\nB -> 0 @ 2"), layout=layout)
    for name, mean in (("A", 30), ("B", 15)):
        logs = result[f"log10_marginal_{name}"]
        exact = stats.poisson.logpmf(logs[logs.dims[0]], mean) / math.log(10)
        known = np.isfinite(logs.values)
        assert known[exact > exact.max() - 16].all()
        assert np.isnan(logs.values[~known]).all()
        np.testing.assert_allclose(logs.values[known], exact[known], rtol=0, atol=1e-10 / 2.3)


def test_the_marginal_of_a_qsd_far_out_to_the_cover():
    result = quasi_stationary(parse("A -> 0 @ 1\n0 <-> B @ 3, 1\nA = 1\nuntil A == 0"), cover={"B": 250})
    assert result.log10_marginal_B.sel(B=250) == pytest.approx(
        float(mp.log10(mp.exp(-3) * mp.mpf(3) ** 250 / mp.factorial(250))), abs=1e-10 / 2.3
    )


def test_new_variables_give_way_to_species_and_parameters(tmp_path):
    text = "0 <-> A @ log10_variance, 1\n0 <-> marginal_A @ 2, 1\n0 <-> log10_mean_count @ 0.1, 1\nlog10_variance = 0.2"
    result = stationary(parse(text))
    assert result.probability.dims == ("A", "marginal_A", "log10_mean_count")
    assert result.marginal_A_.sel(A=0) == pytest.approx(math.exp(-0.2), rel=1e-10)
    assert result.log10_mean_count_.sel(species="marginal_A") == pytest.approx(math.log10(2), abs=1e-11)
    mesolve.save(result, tmp_path / "result.nc")
    assert xr.load_dataset(tmp_path / "result.nc").equals(result)
    assert mesolve.plot(result).axes
    swept = mesolve.sweep(
        parse(POISSON.replace("4", "log10_variance"), log10_variance=1),
        {"log10_variance": [1, 10]},
        solver="stationary",
    )
    np.testing.assert_allclose(swept.log10_variance_.squeeze(), [0, 1], atol=1e-11)


def test_a_space_knows_the_reaction_of_each_jump_and_where_its_leaks_land():
    system = system_of(parse("0 -> 2 A @ 5\nA -> 0 @ 1"))
    request = Options().request(system, 100, absorbing=False)
    space = Explorer(request).explore(box(system, np.array([3]), request.walls))
    changes = space.states[space.chain.targets] - space.states[space.chain.sources()]
    assert (changes == system.changes[space.reactions]).all()
    leaks = space.boundary_jumps(space.exposed)
    assert space.states[leaks.sources].tolist() == [[2], [3]]
    assert leaks.landings.tolist() == [[4], [5]]
    assert leaks.reactions.tolist() == [0, 0]
    assert leaks.rates.to_float().tolist() == [5, 5]

"""What spares a low barrier its second search and its second cut, and many species their solves and deepest states."""

import numpy as np
import pytest
from scipy import stats

from mesolve import parse, quasi_stationary, stationary
from mesolve.linalg.chain import Chain
from mesolve.linalg.perron import slowest_decay
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.gauss_seidel import swept_law
from mesolve.truncation import loop, polytope
from validation.benchmark_everyday import types


@pytest.fixture
def sizes(monkeypatch):
    """Of the spaces that are solved. Small ones are treated as costly."""
    found, solve = [], loop.Truncation.solve
    monkeypatch.setattr(loop.Truncation, "solve", lambda *job: found.append(job[-1].total) or solve(*job))
    for module in (loop, polytope):
        monkeypatch.setattr(module, "COSTLY_STATES", 1000)
    monkeypatch.setattr(loop, "WORTH_A_LOOK", 100)
    return found


def chain_of(rates, exits):
    sources, targets = np.nonzero(rates)
    points = np.arange(len(exits))[:, np.newaxis]
    return Chain.from_jumps(sources, targets, Wide.of(rates[sources, targets]), Wide.of(exits), points)


def left_vector(rates, exits):
    values, vectors = np.linalg.eig((np.diag(rates.sum(axis=1) + exits) - rates).T)
    vector = vectors[:, np.argmin(values.real)].real
    return values.real.min(), vector / vector.sum()


@pytest.mark.parametrize("seed", range(20))
def test_the_amplification_bounds_what_an_open_bracket_hides(seed):
    random = np.random.default_rng(seed)
    rates = np.diag(10 ** random.uniform(-1, 1, 7), 1) + np.diag(10 ** random.uniform(-1, 1, 7), -1)
    exits, solver = 10 ** random.uniform(-2, 0, 8), LinearSolver("scipy", 1e-10)
    factors = RegenerativeFactors(chain_of(rates, exits), np.ones(8, bool), np.array([seed % 8]), solver, 1e-12)
    amplification = slowest_decay(factors, 0, irreducible=True).amplification
    rate, exact = left_vector(rates, exits)
    # Exits that are off by a fraction of the rate give a vector with a bracket of that width.
    ratios = left_vector(rates, exits + 1e-7 * rate * (np.arange(8) > seed % 7))[1] / exact
    assert 1e-10 < np.ptp(ratios) <= 2e-7 * amplification


@pytest.mark.parametrize(("capacity", "growth"), [(15, 1.5), (8, 4)])
def test_one_cut_is_enough_behind_a_low_barrier(sizes, capacity, growth):
    total = quasi_stationary(parse(types(1, capacity, growth)), rtol=1e-13)
    result = quasi_stationary(parse(types(2, capacity, growth)), layout="states")
    law, held = np.bincount(result.A + result.B, result.probability), np.flatnonzero(total.probability > 1e-13)
    assert result.mte == pytest.approx(total.mte.item(), rel=float(result.error_estimate))
    np.testing.assert_allclose(law[held], total.probability[held], rtol=1e-10)
    # The cuts before were far too small to confirm it.
    assert sizes[-2] < sizes[-1] / 2


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_a_trimmed_space_holds_the_tails(sizes, monkeypatch, method):
    trimmed, trim = [], polytope.PolytopeRefinement.trimmed
    monkeypatch.setattr(polytope, "_WORTH_TRIMMING", 1.0)
    monkeypatch.setattr(polytope.PolytopeRefinement, "trimmed", lambda *job: trimmed.append(job[1].total) or trim(*job))
    scheme = parse("0 -> A @ 1\nA -> B @ 1\nB -> C @ 2\nC -> 0 @ 1")
    result = stationary(scheme, method=method, engine="scipy", layout="states")
    exact = sum(stats.poisson.logpmf(result[name], mean) for name, mean in zip("ABC", (1, 0.5, 1), strict=True))
    np.testing.assert_allclose(result.log10_probability * np.log(10), exact, rtol=0, atol=1e-10)
    grid = sum(stats.poisson.logpmf(n, mean) for n, mean in zip(np.indices((30,) * 3), (1, 0.5, 1), strict=True))
    assert (exact > -37).sum() == (grid > -37).sum()
    assert sizes[-1] < trimmed[-1]
    assert result.attrs.get("iterations", 0) == 0


def test_a_route_to_extinction_survives_trimming(sizes, monkeypatch):
    monkeypatch.setattr(polytope, "_WORTH_TRIMMING", 1.0)
    total, result = (quasi_stationary(parse(types(count, 12, 60)), rtol=1e-4) for count in (1, 3))
    assert total.mte > 1e3
    assert result.mte == pytest.approx(total.mte.item(), rel=1e-4)


@pytest.mark.parametrize(("coupling", "is_found"), [(1.0, True), (1e-20, False)])
def test_sweeps_notice_a_mode_that_they_cannot_move(coupling, is_found):
    rates = np.zeros((6, 6))
    rates[:3, :3] = rates[3:, 3:] = 1 - np.eye(3)
    rates[2, 3], rates[3, 2] = coupling, 3 * coupling
    solver, everywhere = LinearSolver("scipy", 1e-10, rival_ranks=1), np.ones(6, bool)
    solver.rough_law = Wide.of(np.ones(6))
    swept = swept_law(chain_of(rates, np.zeros(6)), everywhere, Wide.zeros(6), everywhere, solver)
    assert (swept is not None) == is_found
    if swept:
        np.testing.assert_allclose(swept.law.to_float(), np.repeat([1 / 4, 1 / 12], 3), rtol=swept.error)


def test_what_leaks_in_long_jumps_comes_back_through_states_that_never_touch_the_cut(sizes):
    scheme = parse("0 -> A @ 2\n0 -> 15 A @ 0.005\nA -> B @ 2\nB -> A @ 1\nB -> 0 @ 1\nA + B -> B @ 0.1")
    found = stationary(scheme).log10_probability
    exact = stationary(scheme, bounds={name: found[name].size + 50 for name in "AB"}).log10_probability
    errors = (found - exact).values[np.isfinite(found)] * np.log(10)
    assert np.abs(errors).max() < 1e-11
    assert (found > found.max() - 16).sum() == (exact > exact.max() - 16).sum()


def test_a_subcritical_population_has_no_mode_and_is_still_swept():
    """The types do not matter to the total, whose QSD is geometric."""
    lines = [f"{a} -> 2 {a} @ 0.01\n{a} -> 0 @ 1\n{a} -> {b} @ 3" for a, b in zip("ABCD", "BCDA", strict=True)]
    result = quasi_stationary(parse("\n".join([*lines, "A = 1"])), method="iterative", engine="scipy", layout="states")
    assert result.eigensolver == "Gauss-Seidel"
    assert result.mte == pytest.approx(1 / 0.99, rel=1e-11)
    law = np.bincount(sum(result[name] for name in "ABCD"), result.probability)
    np.testing.assert_allclose(law[1:7], 0.99 * 0.01 ** np.arange(6), rtol=1e-10)


def test_trimming_keeps_a_reaction_that_fires_only_far_out(sizes, monkeypatch):
    monkeypatch.setattr(polytope, "_WORTH_TRIMMING", 1.0)
    result = stationary(parse("0 -> A @ 0.1\nA -> B @ 1\nB -> C @ 1\nC -> 0 @ 1\n0 -> B @ 1*(A >= 22)"))
    assert result.flux[-1] == pytest.approx(stats.poisson.sf(21, 0.1), rel=1e-10, abs=0)

"""Binomial and negative-binomial litters, and several random coefficients in one reaction."""

import itertools

import numpy as np
import oracle
import pytest
from mpmath import mp
from oracle import at, relative_error
from scipy import stats

import mesolve
from mesolve import SchemeError, SolveError, parse
from mesolve.linalg.wide import Wide
from mesolve.model.scheme import system_of
from mesolve.space.channels import channels_within
from mesolve.space.domain import NO_LIMIT, box


def scheme(text):
    return parse(text.replace("; ", "\n"))


def binomial(n, p):
    return lambda j: mp.binomial(n, j) * mp.mpf(p) ** j * (1 - mp.mpf(p)) ** (n - j) if j <= n else 0


def negative_binomial(mean, shape):
    q = mp.mpf(mean) / (mp.mpf(mean) + shape)
    return lambda j: mp.rf(shape, j) / mp.factorial(j) * q**j * (1 - q) ** shape


def poisson(mean):
    return lambda j: mp.exp(-mp.mpf(mean)) * mp.mpf(mean) ** j / mp.factorial(j)


def added(first, second):
    return lambda j: mp.fsum(first(i) * second(j - i) for i in range(j + 1))


LITTERS = {
    "binomial_litter(7, 0.375) A": binomial(7, 0.375),
    "negative_binomial(2, 0.16) A": negative_binomial(2, 0.16),
    "negative_binomial(3, 1e6) A": negative_binomial(3, 1e6),
    "geometric(1.5) A + geometric(1.5) A": negative_binomial(3, 2),
    "poisson(2) A + binomial_litter(3, 0.5) A": added(poisson(2), binomial(3, 0.5)),
}


@pytest.mark.parametrize("litter", LITTERS)
def test_immigrating_litters_far_into_the_tail(litter):
    """The flux over each level balances: n P(n) = k times the sum of P(m) P(litter >= n - m)."""
    result = mesolve.stationary(scheme(f"0 -> {litter} @ 3; A -> 0 @ 1"), cover={"A": 120})
    with mp.workdps(200):
        reaches = [1 - below for below in itertools.accumulate(map(LITTERS[litter], range(120)), initial=0)]
        law = [mp.mpf(1)]
        for n in range(1, 121):
            law.append(3 * mp.fsum(law[m] * reaches[n - m] for m in range(n)) / n)
    logs = result.log10_probability.values[:121]
    assert relative_error(logs - logs[0], law) < 1e-10


@pytest.mark.parametrize(
    ("litter", "chance"), [("binomial_litter(2, 0.75)", 1 / 9), ("negative_binomial(4, 0.5)", (1 + 33**0.5) / 16)]
)
def test_a_branching_process_dies_out_at_the_fixed_point_of_its_generating_function(litter, chance):
    result = mesolve.first_passage(scheme(f"A -> {litter} A @ 1; A = 1"))
    assert result.hit_probability.sel(A=[1, 3]).values == pytest.approx([chance, chance**3], rel=1e-10)


def test_a_catastrophe_followed_by_a_burst():
    def jumps(state):
        (n,) = state
        struck = added(binomial(n, 0.25), poisson(2))
        return [((n + 1,), 3 * (n < 12)), *(((m,), struck(m) / 2) for m in range(13))]

    text = "0 -> A @ 3; all A -> survivors(0.25) A + poisson(2) A @ 0.5"
    law = oracle.stationary(jumps, (0,))
    result = mesolve.stationary(scheme(text), bounds={"A": 12})
    assert relative_error(at(result, "probability", "A", law), law.values()) < 1e-10
    assert mesolve.stationary(scheme(text)).mean_count.item() == pytest.approx(4 / 0.375, rel=1e-10)


def test_litters_of_two_species_are_correlated():
    text = "0 -> binomial_litter(2, 0.5) A + binomial_litter(3, 0.25) B @ 1; A -> 0 @ 1; B -> 0 @ 2"
    law = mesolve.stationary(scheme(text)).probability
    assert (law * law.A * law.B).sum() == pytest.approx(0.375 + 0.75 / 3, rel=1e-10)


@pytest.mark.parametrize("litter", LITTERS)
def test_evolve_follows_a_litter(litter):
    result = mesolve.evolve(scheme(f"E -> {litter} @ 1; E = 1"), [2.0])
    exact = [float(LITTERS[litter](j)) * -np.expm1(-2) for j in range(6)]
    assert result.probability.sel(E=0, A=range(6)).values.ravel() == pytest.approx(exact, rel=1e-8)


def channels_up_to(count, products):
    system = system_of(scheme(f"0 -> {products} @ 1"))
    return channels_within(system, box(system, np.array([count]), np.array([NO_LIMIT])))


def test_the_outcomes_of_one_species_add_and_do_not_multiply():
    channels = channels_up_to(500, "geometric(20) A + poisson(30) A + negative_binomial(5, 2) A")
    assert channels.open.tolist() == [False] * 501 + [True]


def test_a_tail_too_long_to_sum():
    channels, law = channels_up_to(39, "negative_binomial(1e6, 0.01) A"), stats.nbinom(0.01, 0.01 / (1e6 + 0.01))
    weights = Wide(channels.weight_m, channels.weight_e).to_float()
    assert weights == pytest.approx([*law.pmf(range(40)), law.sf(39)], rel=1e-11)


def test_listing_long_bursts_of_two_species_is_refused_before_the_work():
    text = "0 -> geometric(9) A + geometric(9) B @ 2; A -> 0 @ 1; B -> 0 @ 1"
    with pytest.raises(SolveError, match=r"geometric\(9\) B' draws several species.*simulate"):
        mesolve.stationary(scheme(text), bounds={"A": 150, "B": 150}, method="direct")


@pytest.mark.parametrize(
    ("coefficient", "change"), [("binomial(4, 2)", 6), ("binomial_litter(4, 1)", 4), ("binomial_litter(0, 0.5)", 0)]
)
def test_coefficients_that_are_not_random(coefficient, change):
    system = system_of(scheme(f"0 -> {coefficient} A @ 1"))
    assert (system.changes.item(), system.draws) == (change, [])


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        ("binomial(4, 0.5)", "For a random litter, write 'binomial_litter'"),
        ("binomial_litter(2.5, 0.5)", "size of a litter comes to 2.5"),
        ("binomial_litter(2, 1.5)", "chance from 0 to 1"),
        ("negative_binomial(2, 0)", "shape"),
        ("negative_binomial(2)", r"write 'negative_binomial\(mean, shape\)'"),
    ],
)
def test_a_bad_litter(coefficient, message):
    with pytest.raises(SchemeError, match=f"line 1.*{message}"):
        scheme(f"0 -> {coefficient} A @ 1")

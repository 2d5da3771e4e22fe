"""Random coefficients in the long-run solvers."""

import numpy as np
import oracle
import pytest
from mpmath import mp
from oracle import at, relative_error

from mesolve import first_passage, parse, quasi_stationary, stationary


@pytest.mark.parametrize(("rate", "mean", "cover"), [(20, 4, 0), (0.5, 10, 0), (3, 0.25, 700)])
def test_geometric_bursts_give_the_negative_binomial_law(rate, mean, cover):
    result = stationary(parse("0 -> geometric(b) P @ k\nP -> 0 @ 1", k=rate, b=mean), cover={"P": cover})
    with mp.workdps(30):
        p = mp.mpf(mean) / (1 + mean)
        exact = [mp.binomial(n + rate - 1, n) * p**n * (1 - p) ** rate for n in range(result.sizes["P"])]
    assert relative_error(result.log10_probability, exact) < 1e-10
    assert exact[-1] < 1e-16 * max(exact)
    assert result.sizes["P"] > cover
    assert result.variance.item() == pytest.approx(rate * mean * (1 + mean), rel=1e-10)


def test_poisson_bursts_have_the_right_moments():
    result = stationary(parse("0 -> poisson(5) P @ 20\nP -> 0 @ 2"))
    assert result.mean_count.item() == pytest.approx(50, rel=1e-10)
    assert result.variance.item() == pytest.approx(50 * (1 + 5 / 2), rel=1e-10)


def test_bursts_that_overshoot_the_target_hit_it():
    # Past its first step a geometric burst has no memory, so 1 + 50/b of them are needed on average.
    result = first_passage(parse("0 -> geometric(3) P @ 2"), until="P >= 50")
    assert result.mean_time.sel(P=0) == pytest.approx((1 + 50 / 3) / 2, rel=1e-12)


def test_total_catastrophes_give_a_geometric_law():
    result = stationary(parse("0 -> A @ 10\nall A -> 0 @ 1"))
    np.testing.assert_allclose(result.probability, (10 / 11) ** result.A / 11, rtol=1e-10)


def test_catastrophes_agree_with_dense_elimination(engine):
    def jumps(state):
        (n,) = state
        thinned = [((m,), mp.binomial(n, m) * mp.mpf(0.75) ** m * mp.mpf(0.25) ** (n - m) / 2) for m in range(n)]
        return [((n + 1,), 2 * n * (n < 18)), *thinned]

    scheme = parse("A -> 2 A @ 2\nall A -> survivors(0.75) A @ 0.5")
    result = quasi_stationary(scheme, bounds={"A": 18}, engine=engine)
    law, mte = oracle.quasi_stationary(jumps, (1,), lambda state: state == (0,))
    assert relative_error(at(result, "probability", "A", law), law.values()) < 1e-10
    assert relative_error(result.log10_mte, [mte]) < 1e-10


def test_a_catastrophe_too_rare_for_doubles_still_counts():
    # All 500 must die at once, with chance 1e-500; otherwise they are back at once.
    scheme = parse("all A -> survivors(0.9) A @ 1\nA = 500\nwhen 0 < A < 500: A = 500")
    assert quasi_stationary(scheme).log10_mte == pytest.approx(500, abs=1e-11)


def test_one_catastrophe_strikes_two_species():
    scheme = parse("0 -> A @ 1\n0 -> B @ 1\nall A + all B -> survivors(0.25) A + survivors(0.25) B @ 2")
    law = stationary(scheme, rtol=1e-6).probability
    # The moment equations: E[A] = 1 / (2 * 0.75), and 2 E[A] = 2 (1 - 0.25^2) E[A B].
    assert (law * law.A * law.B).sum() == pytest.approx((2 / 3) / (1 - 0.25**2), rel=1e-6)

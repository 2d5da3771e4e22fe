"""On schemes with no closed form at hand, exact/WKB - 1 falls like 1/N, for the MTE and for the whole law."""

import math

import numpy as np
import pytest
import xarray as xr

import mesolve

ALLEE = "2 A -> 3 A @ 10/N; 3 A -> 2 A @ 24/N^2; A -> 0 @ 1; A = N"
PAIRS = "A -> 2 A @ 1; 2 A -> 0 @ 1/N; A = N"
SIS = "S + I -> 2 I @ 2/N; I -> S @ 1; S = N - 1; I = 1"
SCHLOEGL = "0 <-> A @ 2.25*N, 6.75; 2 A <-> 3 A @ 10/N, 6/N^2"
SCHLOEGL_IN_PAIRS = "0 -> 2 A @ 1.125*N; A -> 0 @ 6.75; 2 A -> 3 A @ 10/N; 3 A -> A @ 3/N^2"

ENDING = {
    "parity": "A -> 3 A @ 1; 2 A -> 0 @ 2/N; A = 2",
    "parity, in fours": "A -> 3 A @ 1; 4 A -> 0 @ 2/N^3; A = 2",
    "litters": "A -> 4 A @ 0.5; A -> 2 A @ 0.3; A -> 0 @ 1; 2 A -> A @ 2/N",
    "twins, no linear death": "A -> 3 A @ 0.5; 3 A -> 0 @ 2/N^2",
    "annihilation and coalescence": "A -> 2 A @ 1; 2 A -> 0 @ 0.5/N; 2 A -> A @ 1/N",
    "triple annihilation and coalescence": "A -> 2 A @ 1; 3 A -> 0 @ 1/N^2; 2 A -> A @ 1/N",
    "folded path": "A -> 2 A @ 1; A -> 0 @ 0.5; 3 A -> A @ 1/N^2; 2 A -> 3 A @ 0.5/N",
    "very weak linear death": "A -> 2 A @ 1; A -> 0 @ 1/N^2; 2 A -> A @ 2/N",
    "Ricker": "A => 2 A @ 3*A*exp(-A/N); A -> 0 @ 1",
    "logistic death": "A -> 2 A @ 2; A => 0 @ A*(1 + (A-1)/N)",
    "Verhulst births": "A => 2 A @ 2*A*(1 - A/N); A -> 0 @ 1",
    "free pair rate": "A -> 2 A @ 1; 2 A => 0 @ A*(A-1)/(2*N)*(1 + A/N)",
    "square pair rate": "A -> 2 A @ 1; 2 A => 0 @ A^2/(2*N)",
    "theta of one half": "A -> 2 A @ 2; A => 0 @ A*(1 + sqrt(A/N))",
    "structure at small counts": "A -> 2 A @ 2; A => 0 @ A*(1 + A/N) + 3*A/(1 + A)",
    "kink": "A => 2 A @ 2*min(A, N/2); A -> 0 @ 1",
    "SIS": f"{SIS}; until I == 0",
    "SIS, from the top": f"{SIS}; until S == N",
    "fixation at either end": "A + 2 B -> 2 A + B @ 2/N^2; 2 A + B -> A + 2 B @ 2/N^2; A + B -> 2 A @ 0.3/N; "
    "A + B -> 2 B @ 0.3/N; A = N/2; B = N/2; until A == 0 or B == 0",
    "low threshold": f"{PAIRS}; until A <= N/4",
    "threshold of three": f"{PAIRS}; until A <= 3",
    "high threshold": "A -> 3 A @ 0.5; 2 A -> A @ 2/N; A = N; until A >= 2*N",
    "immigration": "0 -> A @ N; A -> 0 @ 1; 2 A -> 0 @ 1/N; A = N; until A == 0",
    "weak immigration": "0 -> A @ 0.5; A -> 2 A @ 2; A -> 0 @ 1; 2 A -> A @ 2/N; A = N; until A == 0",
    "no linear reaction": "2 A -> 3 A @ 3/N; 2 A -> 0 @ 0.5/N; 3 A -> 2 A @ 6/N^2; A = N; until A <= 1",
    "Allee": ALLEE,
    "Allee, long jumps": "2 A -> 4 A @ 5/N; 3 A -> 0 @ 8/N^2; A -> 0 @ 1; A = N",
    "Allee, weak immigration": f"{ALLEE}; 0 -> A @ 0.2; until A == 0",
    "Allee threshold of one": "2 A => 3 A @ 3*A*(A-1)/(A+2); A -> 0 @ 1; 2 A -> A @ 2/N; A = N",
    # The barrier between these two is low, so the 1/N law sets in late.
    "two basins": "A -> 2 A @ 4; A -> 0 @ 1; 2 A -> A @ 13.6/K; 3 A -> 4 A @ 28.2/K^2; 4 A -> 3 A @ 24/K^3; K = 16*N",
    "geometric litters": "A -> A + geometric(1) A @ 3; A -> 0 @ 1; 2 A -> A @ 16/N",
    "replaced by a Poisson litter": "A -> poisson(2) A @ 1; 2 A -> A @ 2/N",
    "binomial litters": "A -> binomial_litter(3, 0.6) A @ 1; 2 A -> A @ 2/N",
    "negative-binomial litters": "A -> negative_binomial(2, 3) A @ 1; 2 A -> A @ 2/N",
    "bursts, low threshold": "0 -> geometric(2) A @ N/8; A -> 0 @ 1; A = N/4; until A <= N/16",
}
LASTING = {
    "odd parity": "A -> 3 A @ 1; 2 A -> 0 @ 2/N; A = 3",
    "two of three die": "A -> 2 A @ 1; 3 A -> A @ 3/N^2",
    "bursts": "0 -> geometric(2) A @ N/8; A -> 0 @ 1",
    "dimers": "2 A <-> B @ 1/N, 1; A = 2*N",
    "Schlögl": SCHLOEGL,
    "Schlögl in pairs": SCHLOEGL_IN_PAIRS,
}
SIZES = (800, 3200)


def scheme_of(text, N):
    return mesolve.parse(text.replace("; ", "\n"), N=N)


def log_ratio(exact, approximate):
    return math.log(10) * float(exact - approximate)


def law_error(exact, approximate):
    """The largest error in log P, over every count that the exact law holds, from the edge to 1e-16 of the peak."""
    truth, estimate = (law.values for law in xr.align(exact.log10_probability, approximate.log10_probability))
    held = np.isfinite(truth)
    assert (np.isfinite(estimate) == held)[:30].all()
    assert 10 ** truth[held].max() == pytest.approx(float(exact.probability.max()))
    return math.log(10) * np.abs(truth[held] - estimate[held]).max()


def assert_falls_like_one_over_n(errors):
    assert abs(errors[1]) < 0.01
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.25)


def assert_laws_converge(pairs):
    coarse, fine = (law_error(*pair) for pair in pairs)
    # The exact law reaches fewer multiples of N as N grows, so its worst error may fall faster than 1/N.
    assert fine < min(0.01, coarse / 3)


@pytest.mark.parametrize("name", ENDING)
def test_mte_and_quasi_stationary_law(name):
    schemes = [scheme_of(ENDING[name], N) for N in SIZES]
    pairs = [(mesolve.quasi_stationary(scheme), mesolve.wkb(scheme)) for scheme in schemes]
    assert_falls_like_one_over_n([log_ratio(exact.log10_mte, theory.log10_mte) for exact, theory in pairs])
    assert_laws_converge(pairs)


@pytest.mark.parametrize("name", LASTING)
def test_stationary_law(name):
    schemes = [scheme_of(LASTING[name], N) for N in SIZES]
    assert_laws_converge([(mesolve.stationary(scheme), mesolve.wkb(scheme)) for scheme in schemes])


@pytest.mark.parametrize("text", [SCHLOEGL, SCHLOEGL_IN_PAIRS])
@pytest.mark.parametrize(("start", "until"), [(0.5, "A >= 3*N"), (3, "A <= N/2")])
def test_switching_time_is_the_passage_time_to_the_other_state(text, start, until):
    errors = []
    for N in SIZES:
        scheme = scheme_of(f"{text}; A = {start}*N", N)
        theory = mesolve.wkb(scheme)
        assert theory.attrs["regime"] == "switching"
        exact = mesolve.first_passage(scheme, until=until).log10_mean_time.sel(A=int(start * N))
        errors.append(log_ratio(exact, theory.log10_mte))
    assert_falls_like_one_over_n(errors)


def test_time_to_run_away_is_the_passage_time_to_beyond_the_saddle():
    errors = []
    for N in SIZES:
        scheme = scheme_of("0 -> A @ N/8; A -> 0 @ 1; 2 A -> 3 A @ 2/N", N)
        theory = mesolve.wkb(scheme)
        assert theory.attrs["regime"] == "runaway over a barrier"
        errors.append(log_ratio(mesolve.quasi_stationary(scheme, until="A >= 3*N").log10_mte, theory.log10_mte))
    assert_falls_like_one_over_n(errors)


@pytest.mark.parametrize("seed", range(12))
def test_random_mass_action_schemes(seed):
    rng = np.random.default_rng(seed)
    order = rng.integers(2, 5)
    lines = [
        "A -> 2 A @ 1",
        f"A -> {rng.integers(3, 6)} A @ {rng.random()}",
        f"A -> 0 @ {seed % 2 * rng.uniform(0.3, 0.7)}",
    ]
    lines += [
        f"{order} A -> 0 @ {rng.uniform(1, 4)}/N^{order - 1}",
        f"3 A -> {rng.integers(0, 3)} A @ {rng.random()}/N^2",
    ]
    schemes = [scheme_of("; ".join(lines), N) for N in SIZES]
    errors = [log_ratio(mesolve.quasi_stationary(s).log10_mte, mesolve.wkb(s).log10_mte) for s in schemes]
    assert_falls_like_one_over_n(errors)

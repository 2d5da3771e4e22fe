"""The relaxation time against known spectra."""

import math

import numpy as np
import pytest

from mesolve import first_passage, generator, load, parse, quasi_stationary, stationary


@pytest.mark.parametrize(
    ("call", "text", "expected"),
    [
        (stationary, "0 -> A @ 100\nA -> 0 @ 2", 1 / 2),
        (stationary, "A <-> B @ 1, 3\nA = 1", 1 / 4),
        (stationary, "0 -> A @ 1\nA -> 0 @ 3\n0 -> B @ 1\nB -> 0 @ 0.7", 1 / 0.7),
        (stationary, "A -> 0 @ 5\nA = 4", 1 / 5),
        (
            stationary,
            "A -> B @ 1\nB -> C @ 1\nC -> D @ 1\nD -> E @ 1\nE -> A @ 1\nA = 1",
            1 / (1 - math.cos(0.4 * math.pi)),
        ),
        (quasi_stationary, "A -> 2 A @ 0.5\nA -> 0 @ 1", 1 / (2 * 0.5)),
        (quasi_stationary, "A -> 0 @ 1\nA = 10", 1 / 2),
        # The neutral Moran model decays at the rates k (k - 1) / N, k = 2, 3, ...
        (quasi_stationary, "A + B -> 2 A @ 0.01\nA + B -> 2 B @ 0.01\nA = 1\nB = 99\nuntil A*B == 0", 100 / 6),
    ],
)
def test_known_spectra(call, text, expected, engine):
    assert call(parse(text), relaxation=True, engine=engine).relaxation_time == pytest.approx(expected, rel=1e-10)


def test_relaxation_beside_an_astronomical_mte(engine):
    scheme = load("sis", N=300, R0=3)
    result = quasi_stationary(scheme, relaxation=True, engine=engine)
    rates = generator(scheme).matrix.toarray()[1:, 1:]
    symmetric = np.diag(np.diag(rates)) + np.sqrt(rates * rates.T) * (1 - np.eye(300))
    assert result.log10_mte > 50
    assert result.relaxation_time == pytest.approx(-1 / np.linalg.eigvalsh(symmetric)[-2], rel=1e-10)
    assert result.attrs["engine"] == engine


def test_a_bistable_scheme_relaxes_at_the_sum_of_its_switching_rates(engine):
    scheme = load("schloegl", N=1000)
    up = first_passage(scheme, until="A >= 3000").mean_time.sel(A=500)
    down = first_passage(scheme.with_values(A=3000), until="A <= 500").mean_time.sel(A=3000)
    result = stationary(scheme, relaxation=True, engine=engine)
    assert result.relaxation_time == pytest.approx(float(1 / (1 / up + 1 / down)), rel=1e-10)

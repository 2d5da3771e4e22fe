"""Automatic derivatives against mpmath's numerical ones, and against differences of the propensities."""

import numpy as np
import pytest
from mpmath import mp

import mesolve
from mesolve.model.derivatives import differentiate, propensity_gradients
from mesolve.model.precise import evaluate_precisely
from mesolve.model.scheme import system_of

RATES = [
    "A*B/(k + A^2) - -B",
    "(A/k)^B + k^A + A^k",
    "exp(-A/B) * log(k*A) + sqrt(A*B)",
    "log2(k*A) * log10(A + B) + hill(A, k, B, 3)",
    "sin(A*k) * cos(B) + tan(A/B) + tanh(k - A) + pi",
    "gamma(A/k) + factorial(B*k)",
    "binomial(A*B, 3) + binomial(A + 5, k) + binomial(B, 0)",
    "min(A^2, B, 9) * max(A, k*B) + abs(A - B^2)",
    "where(A > 2 and not B == 1, A^3, k*B) + floor(A)*B + mod(A*B, k) + ceil(B)",
]


@pytest.mark.parametrize("rate", RATES)
def test_gradient_and_hessian(rate):
    system = system_of(mesolve.parse(f"0 => A + B @ {rate}\nk = 1.7"))
    node, states = system.structure.expressions[0], [[2.3, 3.1], [1.4, 0.6]]
    found = differentiate(system, [node], states, ["A", "B", "k"], second=True)
    assert found.value[0] == pytest.approx(system.evaluate(0, states), rel=1e-13)

    def exact(state, orders):
        return float(mp.diff(lambda *x: evaluate_precisely(node, dict(zip("ABk", x, strict=True))), state, orders))

    units = np.eye(3, dtype=int)
    for state, gradient, hessian in zip(states, found.gradient[0], found.hessian[0], strict=True):
        assert gradient == pytest.approx([exact([*state, 1.7], unit.tolist()) for unit in units], rel=1e-11)
        expected = [[exact([*state, 1.7], (a + b).tolist()) for a in units] for b in units]
        assert hessian == pytest.approx(np.array(expected), rel=1e-11)


def test_powers_of_zero():
    system = system_of(mesolve.parse("0 => A + B @ (A/K)^h + A^1 + sqrt(B)\nK = 2\nh = 2"))
    found = differentiate(system, system.structure.expressions[:1], [0, 0], ["A", "h", "K"], second=True)
    assert found.gradient.ravel().tolist() == [1, 0, 0]
    assert found.hessian[0, 0].tolist() == [[0.5, 0, 0], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("given", [{}, {"lam": 0.3}])
def test_parameters_follow_unless_given(given):
    scheme, states = mesolve.load("allee").with_values(**given), [[0], [2], [57]]
    found = propensity_gradients(system_of(scheme), states, ["N", "mu"])
    for k, name in enumerate(["N", "mu"]):
        value = scheme.parameters[name]
        up, down = (system_of(scheme.with_values(**{name: value * (1 + h)})) for h in (1e-6, -1e-6))
        expected = (up.propensities(states) - down.propensities(states)) / (2e-6 * value)
        assert found[..., k] == pytest.approx(expected, rel=1e-8, abs=0)

"""Wide numbers against mpmath."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp

from mesolve.linalg.wide import BITS, Wide

_NUMBERS = st.tuples(st.floats(0, 1e300), st.integers(-3, 3) | st.integers(-(10**6), 10**6))


def wide(number):
    value = Wide.of(number[0])
    value.exponent += number[1] * (number[0] > 0)
    return value


def exact(value):
    return mp.ldexp(float(value.mantissa[0]), BITS * int(value.exponent[0]))


@given(_NUMBERS, _NUMBERS)
def test_each_operation_rounds_once(a, b):
    x, y = wide(a), wide(b)
    with mp.workprec(53):
        assert exact(x + y) == exact(x) + exact(y)
        assert exact(x * y) == exact(x) * exact(y)
        assert not b[0] or exact(x / y) == exact(x) / exact(y)


@given(_NUMBERS)
def test_conversions(a):
    with mp.workdps(30):
        assert wide(a).log10()[0] == pytest.approx(float(mp.log10(exact(wide(a)))), rel=3e-16, abs=3e-14)
        assert wide(a).to_float()[0] == pytest.approx(float(exact(wide(a))), rel=0, abs=5e-324)


def test_long_sums_lose_no_digits():
    assert Wide.of(np.full(3_000_000, 0.1)).sum().to_float()[0] == pytest.approx(300_000, rel=3e-16)

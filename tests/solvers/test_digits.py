"""Values with many digits, against closed forms and exact rational arithmetic."""

import json
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import oracle
import pytest
import xarray as xr
from mpmath import mp

import mesolve

THETA = mesolve.load("theta-logistic")
MTE = "10865334513121.28454077564419725460890832"
POISSON = mesolve.parse("0 -> A @ k\nA -> 0 @ 0.3\nk = 0.1")


@pytest.fixture(autouse=True)
def ample_digits():
    with mp.workdps(150):
        yield


def assert_digits(text, truth, digits):
    """The text has so many digits, and is the truth rounded to them."""
    text = text if isinstance(text, str) else text.item()
    truth = mp.mpf(truth.numerator) / truth.denominator if isinstance(truth, Fraction) else mp.mpf(truth)
    if not truth:
        assert text == "0"
        return
    _, figures, last = Decimal(text).as_tuple()
    assert len(figures) == digits, text
    assert abs(mp.mpf(text) - truth) <= mp.mpf("0.500001") * mp.mpf(10) ** last, (text, truth)


def assert_law(result, law, digits):
    """Every state that the result holds, which is all but 10^-digits of the law."""
    held = result.probability_digits[result.log10_probability > -np.inf]
    for count, text in zip(held[held.dims[0]].values.tolist(), held.values, strict=True):
        assert_digits(text, law(count), digits)
    assert abs(sum(map(mp.mpf, result.probability_digits.values)) - 1) < 10 * mp.mpf(10) ** -digits


def solved(matrix, vector):
    """Gauss-Jordan elimination in fractions."""
    rows = [[*row, value] for row, value in zip(matrix, vector, strict=True)]
    for k in range(len(rows)):
        rows[k:] = sorted(rows[k:], key=lambda row: not row[k])
        rows[k] = pivot = [value / rows[k][k] for value in rows[k]]
        rows = [row if row is pivot else [a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
    return [row[-1] for row in rows]


def negated_generator(jumps, states):
    return [[sum(r * ((i == j) - (t == j)) for t, r in jumps(i)) + Fraction(0) for j in states] for i in states]


def test_the_command_and_its_file(command):
    code, out, _ = command("qsd", "theta-logistic", "N=50", "--digits", 40, "-o", "a.nc", "--plot", "a.png")
    assert code == 0 and f"MTE {MTE}\n" in out
    saved = xr.load_dataset("a.nc")
    assert saved.mte_digits == MTE and saved.mte == float(MTE) and saved.attrs["digits"] == 40
    direct = mesolve.solve(THETA, digits=40)
    assert saved.probability_digits.values.tolist() == direct.probability_digits.values.tolist()
    printed = json.loads(command("passage", "von-bertalanffy", "N=5", "A=4", "--digits", 30, "--json")[1])
    assert_digits(printed["hit_probability_digits"], mp.gammainc(3, 0, 5, regularized=True), 30)


@pytest.mark.parametrize("digits", [1, 2, 17, 100])
def test_parameters_are_taken_as_written(digits):
    result = mesolve.stationary(POISSON.with_values(k=0.7), digits=digits, cover={"A": 200})
    mean = mp.mpf(7) / 3
    assert_law(result, lambda n: mp.exp(-mean) * mean**n / mp.factorial(n), digits)
    assert_digits(result.variance_digits, mean, digits)
    assert result.probability_digits.sel(A=200) != "0"


def test_a_thousand_digits():
    with mp.workdps(1100):
        result = mesolve.stationary(POISSON.with_values(k="pi*sqrt(2)"), digits=1000)
        assert_digits(result.probability_digits[0], mp.exp(-mp.pi * mp.sqrt(2) * 10 / 3), 1000)


def test_a_start_count_is_taken_as_written():
    scheme = mesolve.parse("A -> 0 @ 1\nA = ceil(0.07*100)")
    result = mesolve.first_passage(scheme, digits=30)
    assert scheme.start["A"] == 8 and result.attrs["start"] == "A=7"
    assert_digits(result.mean_time_digits.sel(A=7), Fraction(363, 140), 30)


def test_a_rate_that_only_rounding_makes_positive():
    scheme = mesolve.parse("A => 2 A @ max(0, 0.9 - 0.3*A)\nA -> 0 @ 0.1\nA = 1")
    assert 0.9 - 0.3 * 3 > 0

    def jumps(state):
        (n,) = state
        return [((n + 1,), mp.mpf(9 - 3 * n) / 10), ((n - 1,), mp.mpf(n) / 10)]

    law, time = oracle.quasi_stationary(jumps, (1,), lambda state: state == (0,))
    result = mesolve.quasi_stationary(scheme, digits=30)
    assert_law(result, lambda n: law[(n,)], 30)
    assert_digits(result.mte_digits, time, 30)


def test_cancellation_within_a_rate_costs_no_digits():
    scheme = mesolve.parse("0 -> A @ (exp(1e-9) - 1 - 1e-9) * 1e18 + 1\nA -> 0 @ 1")
    truth = (mp.expm1(mp.mpf("1e-9")) - mp.mpf("1e-9")) * 10**18 + 1
    assert_digits(mesolve.stationary(scheme, digits=50).mean_count_digits, truth, 50)


@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        ("binomial(A + 3, 2) + binomial(A + 0.5, 1.5)", lambda: 6 + mp.binomial(1.5, 1.5)),
        ("floor((1000*A)^(1/3)) + mod(0.7*A, 0.2) + factorial(3*A)", lambda: mp.mpf("16.1")),
        ("gamma(A/3) * log2(3*A) * tanh(A)", lambda: mp.gamma(mp.mpf(1) / 3) * mp.log(3, 2) * mp.tanh(1)),
        ("where(A > 1 or not A, 1/(A - 1), min(A, 2, 0.1)) + 1/(1 + 1/(A - 1))", lambda: mp.mpf("0.1")),
        ("hill(A, 2, 3, 1.5)", lambda: 2 / (1 + mp.mpf(3) ** 1.5)),
    ],
)
def test_functions(rate, truth):
    assert_digits(
        mesolve.quasi_stationary(mesolve.parse(f"A => 0 @ {rate}\nA = 1"), digits=60).mte_digits, 1 / truth(), 60
    )


@pytest.mark.parametrize("seed", range(6))
def test_random_finite_chains_against_fractions(seed):
    rng = np.random.default_rng(seed)
    changes = [(1, 0), (0, 1), (-1, 0), (0, -1), *(tuple(c) for c in rng.integers(-2, 3, (3, 2)).tolist() if any(c))]
    rates = [f"{rng.integers(1, 999)}e-{rng.integers(0, 9)}" for _ in changes]
    lines = [
        f"{max(-x, 0)} X + {max(-y, 0)} Y => {max(x, 0)} X + {max(y, 0)} Y @ {rate}*(1 + X*Y)"
        for (x, y), rate in zip(changes, rates, strict=True)
    ]
    scheme, bounds = mesolve.parse("\n".join([*lines, "X = 1", "Y = 2", "until Y == 0"])), {"X": 3, "Y": 4}
    states = [(x, y) for x in range(4) for y in range(5)]

    def jumps(state):
        x, y = state
        moves = [((x + a, y + b), Fraction(rate) * (1 + x * y)) for (a, b), rate in zip(changes, rates, strict=True)]
        return [move for move in moves if move[0] in states]

    columns = list(zip(*negated_generator(jumps, states), strict=True))
    law = solved([[Fraction(1)] * len(states), *columns[1:]], [1] + [0] * (len(states) - 1))
    result = mesolve.stationary(scheme, bounds=bounds, digits=80)
    for (x, y), truth in zip(states, law, strict=True):
        assert_digits(result.probability_digits.sel(X=x, Y=y), truth, 80)
    assert_digits(result.marginal_X_digits.sel(X=3), sum(law[-5:]), 80)

    living = [state for state in states if state[1]]
    matrix = negated_generator(jumps, living)
    means = solved(matrix, [1] * len(living))
    result = mesolve.first_passage(scheme, bounds=bounds, digits=80)
    for (x, y), mean, half in zip(living, means, solved(matrix, means), strict=True):
        assert_digits(result.mean_time_digits.sel(X=x, Y=y), mean, 80)
        assert_digits(result.time_variance_digits.sel(X=x, Y=y), 2 * half - mean**2, 80)

    result = mesolve.quasi_stationary(scheme, bounds=bounds, digits=80)
    law = [Fraction(result.probability_digits.sel(X=x, Y=y).item()) for x, y in living]
    for image, share in zip(solved(list(zip(*matrix, strict=True)), law), law, strict=True):
        assert abs(image / share / Fraction(result.mte_digits.item()) - 1) < Fraction(2, 10**79)


def test_no_barrier_and_an_infinite_chain():
    result = mesolve.quasi_stationary(mesolve.parse("A -> 2 A @ 0.1\nA -> 0 @ 0.7"), digits=60, relaxation=True)
    assert_law(result, lambda n: Fraction(6, 7**n), 60)
    assert_digits(result.mte_digits, Fraction(10, 6), 60)
    assert_digits(result.relaxation_time_digits, Fraction(10, 12), 60)


def test_a_time_far_past_the_range_of_doubles():
    size = 4000
    terms = np.cumprod([mp.mpf(1), *(mp.mpf(3) * (size - k) / size for k in range(1, size))])
    truth = sum(term / k for k, term in enumerate(terms, 1))
    result = mesolve.first_passage(mesolve.load("sis", N=size, R0=3), digits=100)
    assert_digits(result.mean_time_digits.sel(I=1), truth, 100)
    assert result.log10_mean_time.sel(I=1) == pytest.approx(float(mp.log10(truth)), rel=1e-15) and truth > 1e308


def test_a_relaxation_time_that_oscillates():
    result = mesolve.stationary(
        mesolve.parse("X -> Y @ 1\nY -> Z @ 1.1\nZ -> X @ 1.3\nX = 1"), digits=40, relaxation=True
    )
    assert_digits(result.relaxation_time_digits, Fraction(10, 17), 40)


def test_two_species_with_a_cut():
    result = mesolve.stationary(mesolve.parse("0 -> X @ 0.1\nX -> Y @ 0.3\nY -> 0 @ 0.7"), digits=25, layout="states")
    for x, y, text in zip(
        result.X.values.tolist(), result.Y.values.tolist(), result.probability_digits.values, strict=True
    ):
        assert_digits(text, mp.exp(-mp.mpf(10) / 21) / (3**x * 7**y * mp.factorial(x) * mp.factorial(y)), 25)
    assert result.sizes["state"] > 50
    assert_digits(result.mean_count_digits.sel(species="Y"), Fraction(1, 7), 25)


def test_classes_that_share_the_long_run():
    result = mesolve.quasi_stationary(mesolve.parse("X -> 0 @ 1\nY -> 0 @ 1\nX = 1\nY = 2"), digits=40)
    assert_digits(result.probability_digits.sel(X=1, Y=0), Fraction(1, 3), 40)
    result = mesolve.stationary(mesolve.parse("X -> Y @ 0.1\nX -> Z @ 0.2\nX = 2"), digits=40)
    assert_digits(result.mean_count_digits.sel(species="Y"), Fraction(2, 3), 40)


def test_decay_rates_that_differ_beyond_doubles_are_refused():
    for text in ("X -> 0 @ 1\nY -> 0 @ 1 + 1e-20\nX = 1\nY = 1", "X -> Y @ 1\nY -> 0 @ 1 + 1e-20\nX = 1"):
        with pytest.raises(mesolve.SolveError, match="nearly coincide"):
            mesolve.quasi_stationary(mesolve.parse(text), digits=40)


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("0 -> geometric(0.1) A @ 3\nA -> 0 @ 0.7", Fraction(3, 7), Fraction(33, 70)),
        ("0 -> poisson(0.1) A @ 3\nA -> 0 @ 0.7", Fraction(3, 7), Fraction(63, 140)),
        ("0 -> A @ 0.1\nall A -> survivors(0.3) A @ 1", Fraction(1, 7), Fraction(1, 7) + Fraction(1, 91)),
        ("0 -> negative_binomial(0.1, 0.3) A @ 3\nA -> 0 @ 0.7", Fraction(3, 7), Fraction(73, 140)),
        ("0 -> binomial_litter(3, 0.1) A + poisson(0.1) A @ 1\nA -> 0 @ 1", Fraction(2, 5), Fraction(93, 200)),
        ("all A -> survivors(0.3) A + poisson(0.1) A @ 1", Fraction(1, 7), Fraction(1, 7)),
        ("0 -> A @ 1\nwhen A >= 3: A = 0", Fraction(1), Fraction(2, 3)),
    ],
)
def test_random_coefficients_and_resets(text, mean, variance):
    result = mesolve.stationary(mesolve.parse(text), digits=30)
    assert_digits(result.mean_count_digits, mean, 30)
    assert_digits(result.variance_digits, variance, 30)


def test_reports_print_only_the_digits_that_survive_cancellation():
    text = "0 -> A @ 2\nA -> 0 @ 1\nup = 3^A\nflat = 0.1\nnone = A - 2\nsmall = 2 - A - 1e-20\nreport up, none, small"
    means = mesolve.stationary(mesolve.parse(text), digits=30).mean_count_digits
    assert_digits(means.sel(species="up"), mp.exp(4), 30)
    assert means.sel(species="none").item().startswith("0e-")
    small = means.sel(species="small").item()
    assert Decimal(small) == Decimal("-1e-20") and 10 < len(Decimal(small).as_tuple().digits) < 30


def test_a_counter_is_left_out_in_the_text_too(tmp_path):
    result = mesolve.stationary(mesolve.parse("0 -> A + C @ 0.1\nA -> 0 @ 1"), digits=20)
    mesolve.save(result, tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").mean_count_digits.values.tolist() == ["0.10000000000000000000", "inf"]


def test_a_twin_gives_way_to_a_name_in_the_scheme():
    result = mesolve.sweep(mesolve.parse("A -> 0 @ mte_digits\nmte_digits = 1"), {"mte_digits": [3]}, digits=5)
    assert result.mte_digits_.item() == "0.33333"


def test_a_sweep(command):
    arguments = [
        "theta-logistic",
        "N=50,20",
        "c=2,2.5",
        "--digits",
        40,
        "--distributions",
        "-o",
        "s.nc",
        "--csv",
        "s.csv",
    ]
    code, out, _ = command("sweep", *arguments)
    assert code == 3 and MTE in out
    with open("s.csv") as table:
        assert MTE in table.read()
    saved, single = xr.load_dataset("s.nc"), mesolve.quasi_stationary(THETA, digits=40)
    assert saved.mte_digits.sel(N=50).values.tolist() == [MTE, "nan"]
    assert saved.probability_digits.sel(N=50, A=7).values.tolist() == [single.probability_digits.sel(A=7).item(), "nan"]
    passage = mesolve.sweep(
        mesolve.parse("A -> 0 @ 1"), {"A": [3]}, solver="first_passage", digits=6, distributions=True
    )
    assert passage.mean_time_digits.item() == passage.mean_time_digits_by_state.sel(A_count=3).item() == "1.83333"


@pytest.mark.parametrize("digits", [0, -3, 1001, 2.5, "40", True])
def test_bad_digits(digits):
    with pytest.raises(mesolve.SchemeError, match="digits must be a whole number from 1 to 1000"):
        mesolve.solve(THETA, digits=digits)


@pytest.mark.parametrize(
    ("scheme", "options", "words"),
    [
        (THETA, {"method": "iterative"}, "needs elimination"),
        (THETA.with_values(N=2e6), {}, "digits takes 1,000,000"),
        (mesolve.parse("A -> 2 A @ 1\nA -> 0 @ 1\nA = 1\nuntil 0.1*A > 0.3 or A == 0"), {}, "at A=3, .* exact numbers"),
        (mesolve.parse("0 => A @ 1 + A\nA => 0 @ A + 7"), {}, "digits=40 is out of reach"),
    ],
)
def test_refusals(scheme, options, words):
    with pytest.raises(mesolve.Error, match=words):
        mesolve.solve(scheme, digits=40, **options)


def test_the_library_is_imported_only_for_digits():
    code = "import sys, mesolve; mesolve.solve(mesolve.load('theta-logistic')); sys.exit('gmpy2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""What a scheme's text means."""

import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mesolve import generator, load, parse
from mesolve.model.expressions import Call, Name, Number, to_text
from mesolve.model.files import built_in_schemes
from mesolve.model.parser import parse_expression
from mesolve.model.precise import evaluate_precisely
from mesolve.model.scheme import system_of


def rates(text, *state):
    return system_of(parse(text)).propensities(state)[0].tolist()


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("2^3^2", 512),
        ("2**-1 + -2^2 + 5", 1.5),
        ("8/4/2", 1),
        ("2^-1*4", 2),
        ("1e3 + .5 + 2.", 1002.5),
        ("(1 < 2 <= 2) + (3 > 2 > 2) + (1 != 1)", 1),
        ("(1 == 1 and not 2 < 1) + (0 or 0)", 1),
        ("exp(log(3)) + sqrt(16) + abs(-1) + cos(pi) + sin(0)", 7),
        ("min(3, 1, 2) + max(1, 5) + floor(2.7) + ceil(0.1) + mod(-1, 5)", 13),
        ("factorial(5) + binomial(6, 2) + binomial(2, 5) + gamma(0.5)^2", 135 + math.pi),
        ("where(1 > 2, 1/0, 4)", 4),
        ("factorial(200) / 100^199", math.factorial(200) / 100**199),
        ("1 - exp(-1000)", 1),
        ("3×10⁻² · 2² − 1 ÷ 50", 0.1),
    ],
)
def test_expressions(expression, value):
    assert parse(f"A -> 0 @ k\nk = {expression}").parameters["k"] == pytest.approx(value, rel=1e-14)


def test_mass_action_counts_combinations():
    assert rates("0 -> A @ 2\nA -> 0 @ 2\n3 A -> 0 @ 2\nA + A + B -> 0 @ 2", 5, 3) == [2, 10, 20, 60]
    assert rates("3 A -> 0 @ 2", 2) == [0]


def test_a_whole_propensity_is_zero_where_reactants_lack():
    assert [rates("2 A => 0 @ 7 + A", n) for n in (1, 2)] == [[0], [9]]


def test_a_rate_constant_may_mention_other_species():
    assert rates("A -> 0 @ 1/(1 + B^2)\nB -> 0 @ 0", 10, 3) == [1, 0]


@pytest.mark.parametrize("term", ["2A", "2 A", "c A", "(c-d+1) A", "2*A", "2.0 A", "A + A", "c/2 A + A", "2e0 A"])
def test_spellings_of_a_coefficient(term):
    assert system_of(parse(f"{term} -> ∅ @ 1\nc = 2\nd = 1")).changes.tolist() == [[-2]]


def test_a_coefficient_is_never_read_as_an_exponent():
    system = system_of(parse("2E+1S -> 2E1 @ 1"))
    assert (system.species, system.changes.tolist()) == (("E", "S", "E1"), [[-2, -1, 2]])


def test_numbers_in_a_coefficient_s_brackets_may_have_exponents():
    system = system_of(parse("all A -> survivors(3e-09) A + poisson(1e3) B + (2e+1) C @ 1"))
    assert ([draw.parameter for draw in system.draws], system.changes.tolist()) == ([3e-9, 1000], [[0, 0, 20]])


def test_reversible_reactions():
    assert rates("2 A <-> B @ max(1, 2), 5", 4, 3) == [12, 15]


@pytest.mark.parametrize("name", ["lambda", "gamma", "E", "I", "S", "N", "p", "λ", "pi", "t", "exp", "until", "all"])
def test_no_name_is_special(name):
    assert rates(f"A -> 0 @ {name}\n{name} = 3", 2) == [6]
    assert rates(f"{name} -> 0 @ 3", 2) == [6]


def test_look_alike_letters_are_one_name():
    assert parse("A -> 0 @ \u00b5*R₀\n\u03bc = 2\nR0 = 3").with_values(**{"\u00b5": 5}).parameters["\u03bc"] == 5


def test_an_abbreviation_follows_the_counts():
    assert rates("A => 0 @ A*total\nB -> 0 @ 0\ntotal = A + B\nA = 1\nB = 1", 2, 5) == [14, 0]


def test_overrides_replace_definitions_and_what_depends_on_them_follows():
    scheme = load("theta-logistic", c=3)
    assert scheme.with_values(N=10).parameters == {"c": 3, "d": 3, "N": 10, "lam": 1, "mu": 0.01}
    assert scheme.with_values(mu=2).with_values(N=10).parameters["mu"] == 2
    assert scheme.with_values(d="c - 1").with_values(c=np.int64(5)).parameters["d"] == 4
    assert load("sis").with_values(I=5, N=30).start == {"S": 25, "I": 5}
    assert parse("A -> 0 @ k", k=2, A=7).start == {"A": 7}
    assert scheme.parameters["N"] == 50


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("0 -> A @ 1\nA -> 0 @ 1", [0]),
        ("A -> 2 A @ 1\n3 A -> 0 @ 1", [3]),
        ("A => 2 A @ A > 6\nA -> 0 @ 1\nA -> 0 @ 0", [7]),
        ("A -> 2 A @ 1\nA = 0", [0]),
        ("A -> B @ 1", [0, 0]),
    ],
)
def test_default_start(text, start):
    assert list(parse(text).start.values()) == start


@pytest.mark.parametrize("name", built_in_schemes())
def test_built_in_schemes_say_what_they_model_and_survive_copying(name):
    scheme = load(name)
    assert str(scheme).startswith("# ")
    changed = scheme.with_values(**dict(list(scheme.parameters.items())[-1:]))
    for same in (parse(str(changed)), pickle.loads(pickle.dumps(changed)), copy.deepcopy(changed)):
        assert same == changed
        assert (same.parameters, same.start) == (scheme.parameters, scheme.start)


def test_schemes_are_immutable():
    scheme = load("sis")
    with pytest.raises(AttributeError):
        scheme.species = ("X",)
    with pytest.raises(TypeError):
        scheme.parameters["N"] = 3


CLEAN = "# Schlögl\nA + B -> 2 A @ k*3   # µ\n2 A <-> 0 @ 2-1, 1e-3\nk = 2\nB = 3\nA = 1\n"
PASTED = "# Schlögl\nA\u00a0+\u2009B ⟶ 2\u200bA @ k×3\n2 A ⇌ ∅ @ 2−1, 1e−3\nk = 2\nB = 3\nA = 1"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(" ", "\t").encode(),
        CLEAN.replace("*", "×").replace("2-1", "2–1").encode("cp1252"),
        PASTED.encode(),
        PASTED.replace("⟶", "→").encode("utf-16"),
    ],
    ids=range(12),
)
def test_files_read_alike_however_they_were_saved(content, tmp_path):
    (path := tmp_path / "model.scheme").write_bytes(content)
    found, expected = (generator(scheme, bounds={"A": 6}).matrix.toarray() for scheme in (load(path), parse(CLEAN)))
    np.testing.assert_array_equal(found, expected)


_LEAVES = st.sampled_from([Name("A"), Name("k"), Number("2"), Number("0.5"), Number("3")])
_TREES = st.recursive(
    _LEAVES,
    lambda inner: (
        st.builds(
            Call, st.sampled_from(["+", "-", "*", "/", "^", "<", "==", "and", "or", "max"]), st.tuples(inner, inner)
        )
        | st.builds(Call, st.sampled_from(["unary -", "not", "abs", "floor", "sqrt"]), st.tuples(inner))
    ),
    max_leaves=6,
)


@given(_TREES)
def test_printed_expressions_parse_back(tree):
    assert parse_expression(to_text(tree), "test") == tree


@given(_TREES)
def test_the_interpreter_agrees_with_mpmath(tree):
    expected = float(evaluate_precisely(tree, {"A": 3, "k": 1.5}).real)
    if abs(expected) < 1e100:
        assert rates(f"0 => A @ {to_text(tree)}\nk = 1.5", 3) == pytest.approx([expected], rel=1e-9, abs=1e-12)

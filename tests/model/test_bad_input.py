"""Bad input gets an error that names the cause and the place."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mesolve
from mesolve import SchemeError, load, parse


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lam = 1\nA -> 2 A @ lamb", "line 2, column 12: unknown name 'lamb'. Did you mean 'lam'"),
        ("A -> 0 @ n\nN = 1", "Did you mean 'N'"),
        ("A -> 0 @ sqr(2)", "column 10: unknown function 'sqr'. Did you mean 'sqrt'"),
        ("A -> 0 @ ln(2)", "natural logarithm is 'log'"),
        ("A -> 0 @ gamma(2)\ngamma = 1", "a value here, not a function"),
        ("A -> 0 @ min(1)", "takes 2 to"),
        (
            "A -> 0 @ a\na = b\nb = 2*a",
            r"line [23], column \d: circular definition: (a needs b needs a|b needs a needs b)",
        ),
        ("A -> 0 @ 1\n(c/2) A -> 0 @ 1\nc = 3", "line 2, column 3: the coefficient of A comes to 1.5"),
        ("A -> (1-d) A @ 1\nd = 2", "comes to -1"),
        ("A -> 0 @ 1\nA = 2.5", "line 2, column 5: the start count of A comes to 2.5"),
        ("A B -> A @ 1", "Is a '\\+' missing"),
        ("cA -> 0 @ 1\nA -> 2 A @ 1\nc = 2", "Did you mean 'c A'"),
        ("0 -> probability @ 1", "column 6: 'probability' is the name of a result variable"),
        ("A -> 0 @ mte\nmte = 1", "line 2, column 1: 'mte' is the name of a result variable"),
        ("A -> 2 A @ 2*A", r"(?s)column 14.*A -> 2 A @ k .*A => 2 A @ 2\*A"),
        ("A -> 0 @ n\nn = A + 1", "mentions the reactant 'A'"),
        ("A -> 0", "has no rate"),
        ("A -> @ 1", "Nothing is written '0'"),
        ("A <-> B @ 1", "takes two rates"),
        ("A <=> B @ 1, 2", "write '<->'"),
        ("A -> 0 @ 0,5", "Decimals take a point"),
        ("A -> B -> C @ 1", "one arrow"),
        ("A -> 0 @ 2 k\nk = 1", "To multiply"),
        ("A -> 0 @ (1 + 2", "expected '\\)'"),
        ("A -> 0 @ 1\nk = 1\nk = 2", "already defined on line 2"),
        ("A -> 0 @ 1\nuntil A = 0", "write '=='"),
        ("A -> 0 @ 1\nuntil A", "expected a condition"),
        ("A -> 0 @ 1\nuntill A == 0", "Did you mean 'until'"),
        ("A -> 0 @ 1\nuntil A == 0\nuntil A == 5", "Join the two"),
        ("A -> 0 @ k\nk = 1/0", "'k' is undefined"),
        ("A -> survivors(0.5) A @ 1", "needs 'all A'"),
        ("all A -> survivors(2) A @ 1", "from 0 to 1"),
        ("geometric(2) A -> 0 @ 1", "only be the coefficient of a product"),
        ("# nothing\n", "no reaction"),
        ("gene.scheme", "Use load"),
        ("A -> 0 @ __import__('os').system('true')", "unexpected character"),
    ],
)
def test_message(text, message):
    with pytest.raises(SchemeError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> 0 @ " + "(" * 5000 + "1" + ")" * 5000, "nested more than 50"),
        ("A -> 0 @ " + "-" * 5000 + "1", "nested more than 50"),
        ("A -> 0 @ " + "2^" * 5000 + "1", "nested more than 50"),
        ("A -> 0 @ " + "1+" * 5000 + "1", "more than 200 operations deep"),
        ("A -> 0 @ " + "1+" * 200_000 + "1", "at most 20,000"),
        ("A -> 0 @ 9^9^9^9", "outside the range"),
        ("A -> 0 @ factorial(1e18)", "outside the range"),
        ("A -> 0 @ 1e999", "outside the range"),
        ("A -> 0 @ 1e-999", "outside the range"),
        ("A -> 0 @ exp(-1000)", "outside the range"),
        ("5000 A -> 0 @ 1", "from 0 to 1,000"),
        ("A => 0 @ x40\nx0 = A\n" + "".join(f"x{k + 1} = x{k} + x{k}\n" for k in range(40)), "more than 20,000 terms"),
        ("A -> 0 @ 1\n" * 2001, "at most 2,000 reactions"),
        ("".join(f"A{k} -> 0 @ 1\n" for k in range(201)), "at most 200 species"),
        ("#" * 1_000_001, "at most 1,000,000"),
    ],
    ids=range(15),
)
def test_limits(text, message):
    with pytest.raises(SchemeError, match=message):
        parse(text)


def test_a_long_chain_of_definitions_is_fine():
    chain = "".join(f"x{k + 1} = x{k} + 1\n" for k in range(3000))
    assert parse(f"A -> 0 @ x3000\nx0 = 0\n{chain}").parameters["x3000"] == 3000


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"Nn": 5}, "line 1, column 1: unknown parameter 'Nn'. Did you mean 'N'"),
        ({"mu": "2*lamb"}, "column 6: unknown name 'lamb'. Did you mean 'lam'"),
        ({"N": "5\n0 -> B @ 1"}, "expected the end"),
        ({"N": "1/mu"}, "circular"),
        ({"N": float("nan")}, "finite"),
        ({"N": 10**400}, "finite"),
        ({"N": [1, 2]}, "must be a number"),
        ({"c": 2.5}, "line 3, column 1: the coefficient of A comes to 2.5"),
    ],
)
def test_values(values, message):
    with pytest.raises(SchemeError, match=message):
        load("theta-logistic", **values)
    with pytest.raises(SchemeError, match=message):
        load("theta-logistic").with_values(**values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0}, "rtol must be"),
        ({"rtol": float("nan")}, "rtol must be"),
        ({"engine": "slepc"}, "engine must be one of"),
        ({"layout": "list"}, "layout must be one of"),
        ({"cover": {"a": 5}}, "Did you mean 'A'"),
        ({"cover": 5}, "maps species to counts"),
        ({"bounds": {"A": 2.5}}, "whole number"),
        ({"bounds": {"A": 0}}, "beyond its bound"),
        ({"bounds": {"A": 9}, "cover": {"A": 10}}, "bounds ends the chain"),
        ({"until": "B == 0"}, "until, line 1, column 1: unknown name 'B'"),
    ],
)
def test_options(options, message):
    with pytest.raises(SchemeError, match=message):
        mesolve.quasi_stationary(load("theta-logistic"), **options)


def test_an_unknown_option_and_a_name_in_place_of_a_scheme():
    with pytest.raises(TypeError, match="rtoll"):
        mesolve.solve(load("sis"), rtoll=1e-3)
    with pytest.raises(SchemeError, match=r"mesolve\.load"):
        mesolve.solve("sis")


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "big.scheme").write_text("#" * 1_000_001)
    (tmp_path / "binary.scheme").write_bytes(b"\x81\x8d\xff")
    for source, message in [
        ("theta-logistc", "Did you mean 'theta-logistic'"),
        ("sis.scheme", "Did you mean 'sis'"),
        ("A -> 0 @ 1", "mesolve.parse"),
        (tmp_path, "cannot read"),
        (tmp_path / "big.scheme", "at most 1,000,000"),
        (tmp_path / "binary.scheme", "not text"),
    ]:
        with pytest.raises(SchemeError, match=message):
            load(source)


_PIECES = [
    "A",
    "B",
    "k",
    "0",
    "2",
    "1e3",
    ".",
    "->",
    "=>",
    "<->",
    "@",
    "+",
    "-",
    "*",
    "/",
    "^",
    "(",
    ")",
    ",",
    "=",
    "==",
    "<",
    ":",
    "not",
    "and",
    "until",
    "when",
    "report",
    "all",
    "geometric",
    "exp",
    "t",
    "²",
    "#",
]


@settings(max_examples=400)
@given(st.lists(st.lists(st.sampled_from(_PIECES), max_size=9).map(" ".join), max_size=3))
def test_any_text_is_a_scheme_or_a_scheme_error(lines):
    with contextlib.suppress(SchemeError):
        scheme = parse("\n".join(["A -> B @ 1", *lines]))
        assert parse(str(scheme)).start == scheme.start

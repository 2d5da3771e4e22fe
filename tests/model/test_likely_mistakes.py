"""A likely mistake gets a warning, a foreign line gets our spelling, and an honest model gets neither."""

import re

import numpy as np
import pytest
import xarray as xr

import mesolve
from mesolve import SchemeError, SchemeWarning, parse
from mesolve.model.files import built_in_schemes
from mesolve.model.scheme import system_of


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"{word} -> A @ 9\nA -> {word} @ 1", "line 1.*write '0'")
            for word in ("φ", "ϕ", "Φ", "null", "EmptySet", "ø")
        ),
        ("A -> 2 A @ 1\nA -> nothing @ 2", "line 2.*'nothing' is read as a species"),
        ("Source -> A @ 1\nA -> 0 @ 1", "'Source'"),
        ("A -> cA @ 1\nc = 3", "Did you mean 'c A'"),
        ("A -> cA @ 1\nc A -> 0 @ 1\nc = 3", "Did you mean 'c A'"),
        ("A -> a+1 A @ 1\na = 2", r"Did you mean '\(a\+1\) A'"),
        ("A -> litter + 2 A @ 1\nlitter = 2", r"'\(litter\+2\) A'"),
        ("b+1 A -> 0 @ 1\nb = 2", r"'\(b\+1\) A'"),
        *((f"A -> 0 @ 1\n{name} = 100", f"line 2.*write 'A = {name}'") for name in ("A0", "A_0", "A_init", "a0", "N0")),
        ("A -> 0 @ 1\nA₀ = 100", "A starts at 1"),
        ("S + I -> 2 I @ 1\nS0 = N - I0\nI0 = 1\nN = 9", "write 'I = I0'"),
        ("S + I => 2 I @ b\nb = 1", "write 'S \\+ I -> 2 I @ b'"),
        ("S + I => 2 I @ 2/N\nN = S + I", "whole propensity"),
        ("2 A => 0 @ 1\nA -> 2 A @ 1", "write '2 A -> 0 @ 1'"),
    ],
)
def test_warning(text, message):
    with pytest.warns(SchemeWarning) as caught:
        parse(text)
    assert any(re.search(message, str(warning.message)) for warning in caught)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "text",
    [
        "0 -> A @ 1\nA => 0 @ 2",
        "0 -> A @ 1\n3 A => 0 @ 2",
        "0 -> A @ 1\nA => B @ 2\nB => 0 @ 3",
        "A => 2 A @ 1\nA => 0 @ 2",
        "S + I => 2 I @ force\nforce = S*I/(S + I)",
        "A + B => C @ 2*(A > 0)",
        "E + S => E + P @ 1/(1 + 5/S)",
        "φ + B -> 9 φ @ 1\nφ -> 0 @ 1",
        "0 -> phi @ 1\nphi <-> B @ 1, 1",
        "null -> A @ 1\nnull = 5",
        "Empty <-> Full @ 1, 1\nFull = 9",
        "A <-> pA @ p, 1\np = 2",
        "A -> pA @ p\np = 2",
        "RNA -> mRNA @ 1\nmRNA -> 0 @ m\nm = 2",
        "A -> waste + 2 A @ 1\nwaste = 0",
        "A -> W + 2 A @ 1\nW = 5",
        "1 a + 1 B -> 1 C @ 1\na = 5",
        "e + 2 A -> B @ 1\ne = 5",
        "S + I -> 2 I @ 1\nI -> R @ 1\nS = 9\nI = 1\nR0 = 9",
        "A -> 0 @ 1\nA = A0\nA0 = 9",
        "0 -> A @ A0\nA0 = 9",
        "A -> B @ 1\nA = 5\nb = 2",
    ],
)
def test_honest_models_are_quiet(text, recwarn):
    parse(text)
    assert not recwarn


def test_built_in_schemes_are_quiet(recwarn):
    assert [mesolve.load(name) for name in built_in_schemes()]
    assert not recwarn


def test_the_command_prints_a_warning_once_and_saves_it(command, tmp_path):
    (tmp_path / "a.scheme").write_text("A -> 0 @ k\nA0 = 100\nk = 1")
    for verb in (["passage"], ["sweep", "k=1,2", "--solver", "passage", "--workers", 1]):
        status, _, errors = command(verb[0], "a.scheme", *verb[1:], "-o", f"{verb[0]}.nc")
        assert status == 0
        assert errors == f"Warning: {xr.load_dataset(f'{verb[0]}.nc').attrs['warnings']}\n"
        assert errors.startswith("Warning: a.scheme, line 2")
    assert command("export", "a.scheme")[2] == errors


@pytest.mark.parametrize(
    ("line", "ours"),
    [
        ("A -> B; k*A", "A => B @ k*A"),
        ("J0: $X + 2 A => ; k*A^2; // pairs", "J0: 2 A => 0 @ k*A^2"),
        ("-> A; k", "0 => A @ k"),
        ("k, 2A --> 0", "2A -> 0 @ k"),
        ("hill(P, v, K, n), ∅ --> P", "0 -> P @ hill(P, v, K, n)"),
        ("mmr(P, v, K), 0 --> P", "0 -> P @ hillr(P, v, K, 1)"),
        ("(kf, kb), A + B <--> C", "A + B <-> C @ kf, kb"),
        ("2k, A <-- B", "B -> A @ 2*k"),
        ("k*A, A => 0", "A => 0 @ k*A"),
        (r"2A \xrightarrow{k} \emptyset", "2A -> 0 @ k"),
        (r"$A \overset{\lambda}{\longrightarrow} 2A$,", "A -> 2A @ lambda"),
        (r"\mathrm{S} + I &\xrightarrow{\frac{\beta}{N}} 2I \\", "S + I -> 2I @ beta/N"),
        (r"A \xrightleftharpoons[k_{-1}]{k_{1}} B", "A <-> B @ k_1, k_m1"),
        (r"\ce{A ->[2 k] B}", "A -> B @ 2*k"),
        (r"\varnothing \to A", "0 -> A @ k"),
        ("A(0) = 100", "A = 100"),
        ("total := A + B;", "total = A + B"),
    ],
)
def test_another_notation_is_given_in_ours(line, ours):
    with pytest.raises(SchemeError, match=rf"line 2.*write\n +{re.escape(ours)}\n"):
        parse(f"Z -> 0 @ 1\n{line}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model gene()", r"Antimony.*\.ant"),
        ("rn = @reaction_network begin", "reactions only"),
        ("// a gene", "starts with '#'"),
        ("A -> 1+a A @ 1\na = 2", "needs brackets"),
        ("x: A -> 0 @ 1\nx: A -> B @ 1", "'x' is already used on line 1"),
        ("A -> nbinom(2, 1) A @ 1", r"random coefficients are .*negative_binomial\(mean, shape\)"),
        ("A -> (1 + poisson(2)) A @ 1", "write two terms"),
        ("0 -> A @ hill(A, 1, 2)", "takes 4 arguments"),
    ],
)
def test_advice(text, message):
    with pytest.raises(SchemeError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("S + I -> 2 I @ 3/N", 3 * 4 * 6 / 10),
        ("S + I -> 2 I @ 3*I", 72),
        ("S + S -> I @ 1 + N", 66),
        ("3 S -> I @ 1/N", 0.4),
    ],
)
def test_the_offered_line_keeps_the_reactants(line, expected):
    rest = "\nN = S + I\nS = 4\nI = 6"
    with pytest.raises(SchemeError) as caught:
        parse(line + rest)
    [offer] = re.findall(r"\n +(.* => .*?)   ", str(caught.value))
    system = system_of(parse(offer + rest))
    assert system.propensities(system.start).item() == pytest.approx(expected)


def test_hill_functions_and_logarithms():
    text = "0 -> P @ hill(P, 2, 10, 3)\n0 -> P @ hillr(P, 2, 10, 3)\n0 -> P @ log10(P + 1) + log2(P + 1)"
    x = np.array([0, 1, 10, 1e6])
    expected = [2 * x**3 / (1000 + x**3), 2000 / (1000 + x**3), np.log10(x + 1) + np.log2(x + 1)]
    np.testing.assert_allclose(system_of(parse(text)).propensities(x).T, expected, rtol=1e-14)


def test_labels(command, tmp_path):
    (tmp_path / "a.scheme").write_text("k: 2A -> 0 @ k\nswap: A <-> B @ 1, 2\nk = 3\nuntil: B -> 0 @ 1")
    shown = command("show", "a.scheme")[1].partition("Propensities")[2]
    assert re.findall(r"(\w+): (\w.*?) ->", shown) == [
        ("k", "2 A"),
        ("swap", "A"),
        ("swap_backward", "B"),
        ("until", "B"),
    ]

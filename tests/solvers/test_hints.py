"""`solve` points out a default that misleads, and only then."""

import pytest

import mesolve

SWITCHING = "A -> 2 A @ 2\nA => 0 @ A + A^2/(5*G + 3*H)\nG <-> H @ 0.1, 0.1\nG = 1\nA = 5\n"
OUTBREAK = "S + I -> 2 I @ 0.2\nI -> R @ 1\nR -> S @ waning\nwaning = 0\nS = 9\nI = 1\nuntil I == 0"


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (SWITCHING, "'until A == 0'"),
        ("0 -> F @ 3\nF -> 0 @ 1\nA + F -> 2 A @ 0.1\nA -> 0 @ 2\nA = 2", "'until A == 0'"),
        (OUTBREAK, "first_passage"),
        ("A -> 0 @ 1\nA = 30", "first_passage"),
    ],
)
def test_a_hint(text, hint):
    assert hint in mesolve.solve(mesolve.parse(text)).attrs["notes"]


@pytest.mark.parametrize(
    "text",
    [
        SWITCHING + "until A == 0",
        OUTBREAK.replace("waning = 0", "waning = 1"),
        "0 -> A @ 3\nA -> 0 @ 1\nA = 2",
        "A -> 0 @ 1\nA = 1",
        "E -> A @ 5\nA -> 2 A @ 2\n3 A -> 0 @ 0.1\nE = 1",
    ],
)
def test_no_hint(text):
    assert "notes" not in mesolve.solve(mesolve.parse(text)).attrs

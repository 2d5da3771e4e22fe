"""Imports point down the layers only, and the reference methods share nothing with the solvers but the scheme."""

import ast
from pathlib import Path

import pytest

import mesolve

PACKAGE = Path(mesolve.__file__).parent
CORE = ["linalg", "markov", "space", "problems", "truncation"]
BELOW = {
    "model": set(),
    "linalg": set(),
    "markov": {"linalg"},
    "space": {"linalg", "model"},
    "problems": {"space", "markov", "linalg", "model"},
    "truncation": {"problems", "space", "markov", "linalg", "model"},
    "results": {*CORE, "model"},
    "reference": {"results", "model"},
    "solvers": {"results", *CORE, "model"},
    "studies": {"solvers", "reference", "results", *CORE, "model"},
}


@pytest.mark.parametrize("layer", BELOW)
def test_imports(layer):
    nodes = [node for path in (PACKAGE / layer).rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    modules = [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom)]
    used = {parts[1] for parts in modules if parts[0] == "mesolve" and parts[1:] and not parts[1].startswith("_")}
    assert used - {layer} <= BELOW[layer]


def test_every_public_name_exists_and_is_documented():
    assert [name for name in mesolve.__all__ if not getattr(mesolve, name).__doc__] == []

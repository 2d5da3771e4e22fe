"""The script for the stochastic test suite passes a right model and fails a slightly wrong one."""

import numpy as np
import pytest
from sbml_files import document, reaction, species

from validation.sbml_suite import check_evolve, check_simulator, read_case

SETTINGS = "variables: X\nconcentration: \nmeanRange: (-3, 3)\nsdRange: (-5, 5)\n"


@pytest.mark.parametrize("check", [check_evolve, check_simulator])
@pytest.mark.parametrize(
    ("products", "law", "passes"), [("X", "10", True), ("X", "10.1", False), ("2 X", "5", False)], ids=str
)
def test_against_a_poisson_process(tmp_path, check, products, law, passes):
    rows = "".join(f"{t},{10 * t},{np.sqrt(10 * t):.5f}\n" for t in range(6))
    (tmp_path / "00001-results.csv").write_text(f"time,X-mean,X-sd\n{rows}")
    (tmp_path / "00001-sbml-l3v1.xml").write_text(document(species("X", 0), reaction("arrival", "", products, law)))
    (settings := tmp_path / "00001-settings.txt").write_text(SETTINGS)
    assert check(read_case(settings))[0] == passes

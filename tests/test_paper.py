"""The paper's closed forms against the solvers, and the script that reports on them."""

import math

import pytest
from PIL import Image

from validation import closed_forms, paper, paper_figures
from validation.paper_checks import CHECKS, Check
from validation.paper_models import theta_logistic


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.ratios.__name__)
def test_closed_form(check):
    assert check.error() <= check.tolerance


def test_the_misprinted_extinction_probability_is_wrong_by_almost_three_percent():
    printed = closed_forms.misprinted_extinction_probability(102, 100)
    assert float(printed - closed_forms.extinction_probability(102, 100, 3)) == pytest.approx(0.0284, abs=1e-4)


def test_plain_shift_and_invert_breaks_away():
    def error(N):
        textbook = paper_figures.shift_and_invert_mte(theta_logistic(N, 2, 2))
        return abs(textbook / closed_forms.annihilation_mte(N, 2, 1 / N) - 1)

    assert error(30) < 0.05
    assert error(100) > 0.99


@pytest.mark.parametrize(
    ("ratio", "score", "status"), [(1, 1, 0), (1.01, 1, 1), (math.nan, 1, 1), (1, -6, 1), (1, math.nan, 1)]
)
def test_exit_status(ratio, score, status, monkeypatch, tmp_path):
    monkeypatch.setattr(paper, "CHECKS", [Check("A formula", "exact", 1e-9, lambda: [1, ratio])])
    monkeypatch.setattr(paper, "render", lambda name, folder: [0, score])
    assert paper.main([str(tmp_path)]) == status


def test_figures_are_drawn_and_agree_with_simulation(monkeypatch, tmp_path):
    monkeypatch.setattr(paper_figures, "EVENTS_PER_POINT", 5e6)
    scores = paper_figures.render("figure-2", tmp_path)
    assert len(scores) >= 4
    assert max(map(abs, scores)) < paper.LARGEST_SCORE
    with Image.open(tmp_path / "figure-2.png") as image:
        assert image.size == (930, 750)

"""Features of a scheme that lie far beyond its tails, and still decide the answer."""

import numpy as np
import pytest

from mesolve import SolveError, first_passage, load, parse, quasi_stationary, solve, stationary

PAIR = "0 <-> A @ 5, 1\n0 <-> B @ 5, 1\nA = 5\nB = 5\n"
SCHLOEGL = "0 <-> A @ 24000000*s, 1268000*s\n2 A <-> 3 A @ 6840*s, 6*s\nA = 20"


def test_extinction_decides_the_long_run_even_where_it_is_not_the_target():
    scheme = load("two-types", K=150, R0=8)
    assert stationary(scheme).probability.sel(A=0, B=0) == 1
    with pytest.raises(SolveError, match="may never reach"):
        quasi_stationary(scheme, until="A + B >= 400")
    total = parse("A -> 2 A @ 8\nA => 0 @ A*(1 + 7*(A-1)/150)\nA = 150")
    expected = first_passage(total, until="A >= 373").hit_probability.sel(A=150).item()
    assert 1e-6 < expected < 1 - 1e-6
    found = first_passage(scheme, until="A + B >= 373").hit_probability.sel(A=150, B=0)
    assert found == pytest.approx(expected, rel=1e-10)


def test_a_switch_that_flips_only_far_off_the_axes():
    assert stationary(parse(PAIR + "G -> H @ (A > 60)*(B > 60)\nG = 1")).mean_count.sel(species="H") == 1


@pytest.mark.parametrize("until", ["A == 30 and B == 0", "A == 70 and B == 70", "A == 2*B and A > 100", "A*B == 1147"])
def test_a_target_off_the_axes(until):
    found = first_passage(parse(PAIR), until=until).sel(A=5, B=5)
    walled = first_passage(parse(PAIR), until=until, bounds={"A": 190, "B": 190}).sel(A=5, B=5)
    assert found.hit_probability == 1
    assert found.log10_mean_time == pytest.approx(walled.log10_mean_time.item(), abs=1e-11)


def test_a_target_that_cannot_be_found_is_not_called_unreachable():
    with pytest.raises(SolveError, match="no state was found"):
        first_passage(parse(PAIR), until="A*B == 1022117 and min(A, B) > 1 and A != B")


def test_a_dead_state_at_the_far_end_of_a_long_line():
    scheme = parse("A + B -> 2 A @ 1\nA + B -> 2 B @ 1.5\nA = 1\nB = 5999")
    assert solve(scheme, until="A == 0").attrs["fate"] == "mixed"
    fixation = np.log10(0.5) - 6000 * np.log10(1.5)
    assert stationary(scheme).log10_probability.sel(A=6000) == pytest.approx(fixation, abs=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        PAIR + "2 A -> 3 A @ 1e-9",
        PAIR + "A + B -> 2 A + 2 B @ 1e-30",
        "0 <-> A @ 10, 1\n2 A -> 3 A @ 1e-120",
        "0 <-> A @ 1e201, 1e200\n2 A -> 3 A @ 2e197",
    ],
)
def test_a_very_late_explosion(text):
    with pytest.raises(SolveError, match="without limit"):
        stationary(parse(text))


@pytest.mark.parametrize("scale", [1e-250, 1e192])
def test_the_unit_of_time_hides_no_mode(scale):
    expected = stationary(parse(SCHLOEGL, s=1)).mean_count.item()
    assert stationary(parse(SCHLOEGL, s=scale)).mean_count.item() == pytest.approx(expected, rel=1e-10)


def test_a_mode_of_one_state_of_a_slow_gene():
    scheme = parse("G0 <-> G1 @ 1e-6, 1e-4\n0 <-> A @ 5, 1\nA => 2 A @ G1*3000*A^8/(150^8 + A^8)\nG0 = 1")
    found, walled = (stationary(scheme, bounds=b).log10_probability.sel(G0=0, A=3005) for b in (None, {"A": 5000}))
    assert found == pytest.approx(walled.item(), abs=1e-11)


def test_a_reaction_that_fires_only_in_the_mean_field_is_no_runaway():
    scheme = parse("G0 <-> G1 @ 1, 1\nG0 + G1 + A -> G0 + G1 + 2 A @ 10\n0 <-> A @ 1, 1\nG0 = 1")
    assert stationary(scheme).mean_count.sel(species="A") == pytest.approx(1, rel=1e-10)

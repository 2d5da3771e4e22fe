"""Events fire as SBML says, or the model is refused."""

import numpy as np
import pytest
from sbml_files import DECAY, compartment, event, initial, jumps, load, parameter, reaction, rule, species

import mesolve

# Nothing reacts, so every run is the same.
STILL = (species("X", 1), species("Y", 2), species("Z", 3), reaction("idle", "X", "Y + Z", "0*X"))


def counts(folder, *events, times=(0, 1, 2)):
    result = mesolve.simulate(load(folder, *STILL, *events), runs=1, times=times, rng=0)
    return result.mean_count.sel(species=["X", "Y"]).values.tolist()


def test_assignments_are_simultaneous(tmp_path):
    assert counts(tmp_path, event("swap", "time >= 1", X="Y", Y="X")) == [[1, 2], [2, 1], [2, 1]]


@pytest.mark.parametrize("trigger", ["X < 50", "time >= 0", "time <= 0"])
@pytest.mark.parametrize(("at_start", "expected"), [(True, 11), (False, 1)])
def test_initial_value_decides_whether_it_fires_at_the_start(tmp_path, trigger, at_start, expected):
    assert counts(tmp_path, event("e", trigger, at_start=at_start, X="X + 10")) == [[expected, 2]] * 3


@pytest.mark.parametrize(("priority", "expected"), [("1", 20), ("3", 11)])
def test_priority_orders_events(tmp_path, priority, expected):
    double = event("double", "time >= 1", early=False, priority=priority, X="2*X")
    add = event("add", "time >= 1", early=False, priority="2", X="X + 9")
    assert counts(tmp_path, double, add)[1] == [expected, 2]


def test_one_event_sets_off_another(tmp_path):
    events = (event("second", "X > 5", Y="X + Y"), event("first", "time > 1.5", X="8"))
    assert counts(tmp_path, *events) == [[1, 2], [1, 2], [8, 10]]


def test_an_event_may_count_the_firings_of_another(tmp_path):
    tick = event("tick", "time >= 1", X="9")
    events = (event("spill", "X > 5", X="X - 8", Y="Y + 1"), event("carry", "Y >= 3", Y="0"), tick)
    still = (species("X", 1), species("Y", 2), reaction("idle", "X", "", "0*X"))
    result = mesolve.simulate(load(tmp_path, *still, *events), runs=1, times=[2], rng=0)
    assert result.mean_count.values.tolist() == [[1, 0]]


def test_events_that_cannot_meet_may_share_species(tmp_path):
    doses = [event(f"dose{n}", f"time >= {n}", persistent=False, X="X + 5") for n in (1, 2)]
    walls = (event("high", "X > 10", X="X - 7"), event("low", "0 >= X", X="X + 1"))
    assert counts(tmp_path, *doses, *walls) == [[1, 2], [6, 2], [4, 2]]


@pytest.mark.parametrize(
    ("events", "reason"),
    [
        ((event("a", "time >= 1", X="Y"), event("b", "time > 1", Y="X")), "useValuesFromTriggerTime"),
        ((event("a", "X < 1", X="5"), event("b", "X < 1", persistent=False, Y="0")), "not persistent"),
        ((event("a", "X < 1", priority="1", Y="5"), event("b", "X < 1", priority="1", Y="6")), "priorities"),
        ((event("a", "X < 1", priority="2", Y="5"), event("b", "X < 1", priority="Z", Y="6")), "priorities"),
        ((event("a", "time > 1", X="9"), event("b", "time > 1", X="1"), event("c", "X > 5", Y="0")), "event 'c'"),
    ],
)
def test_events_that_interfere_are_refused(tmp_path, events, reason):
    with pytest.raises(mesolve.SchemeError, match=rf"line \d+, event 'b': .* as event 'a', .*{reason}"):
        load(tmp_path, *STILL, *events)


def test_a_reset_on_a_condition_has_its_closed_form(tmp_path):
    """Decay from 4, refilled at 0, spends time 1/n at n. The assignment is a concentration."""
    elements = (compartment(2), species("X", 4, hasOnlySubstanceUnits=False), *DECAY[1:])
    scheme = load(tmp_path, *elements, event("refill", "X < 0.25", at_start=True, delay="0", X="2"))
    weights = 1 / np.arange(1, 5)
    found = mesolve.stationary(scheme).probability.sel(X=[1, 2, 3, 4])
    np.testing.assert_allclose(found, weights / weights.sum(), rtol=1e-10)


def test_a_timed_reset_evolves_to_its_closed_form(tmp_path):
    elements = (*DECAY, parameter("when", 0.5), species("B", 1, boundaryCondition=True))
    scheme = load(tmp_path, *elements, event("refill", "time >= when", X="20", B="4"))
    means = mesolve.evolve(scheme, [0.25, 0.5, 1]).mean_count
    np.testing.assert_allclose(means.sel(species="X"), [10 * np.exp(-0.5), 20, 20 * np.exp(-1)], rtol=1e-8)
    np.testing.assert_allclose(means.sel(species="B"), [1, 4, 4], rtol=1e-8)


FEED = (species("X", 0), parameter("k", 1, constant=False), parameter("T", 5), reaction("feed", "", "X", "k"))


def feed_rates(scheme, times=(0, 2, 4, 6, 8)):
    return [jumps(scheme, time, X=0).get("X+1", 0) for time in times]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([event("e", "time >= 5", k="3")], [1, 1, 1, 3, 3]),
        ([event("e", "T < time", k="time")], [1, 1, 1, 5, 5]),
        ([event("late", "time == 7", k="k + 1"), event("early", "time > 1", k="10*k")], [1, 10, 10, 10, 11]),
        ([event("e", "time > 3 && time < 5", k="3")], [1, 1, 3, 3, 3]),
        ([event("e", "time > 5 && time < 3", k="3")], [1] * 5),
        ([event("e", "time > 3 && T > 9", k="3")], [1] * 5),
        ([event("e", "time >= 0", k="3")], [1] * 5),
        ([event("e", "time > 0", k="3")], [3] * 5),
        ([event("e", "time < 3", k="3")], [1] * 5),
        ([event("e", "time < 3", at_start=True, k="3")], [3] * 5),
        ([event("e", "time >= 1", delay="T - 1", k="3")], [1, 1, 1, 3, 3]),
        ([event(f"e{n}", f"time >= {n / 50}", k="k + 1") for n in range(1, 301)], [1, 101, 201, 301, 301]),
    ],
)
def test_timed_events_set_a_parameter(tmp_path, events, expected):
    assert feed_rates(load(tmp_path, *FEED, *events)) == expected


def test_a_switched_parameter_evolves_to_its_closed_form(tmp_path):
    scheme = load(tmp_path, *FEED, event("e", "time >= T", k="3"), values={"k": 2})
    for switch in (5, 1):
        result = mesolve.evolve(scheme.with_values(T=switch), [10])
        np.testing.assert_allclose([result.mean_count.item(), result.variance.item()], 30 - switch, rtol=1e-7)


def test_an_event_reads_a_parameter_before_setting_it(tmp_path):
    free = (parameter("k", 4, constant=False), parameter("twice", constant=False), rule("twice", "2*k"))
    events = (event("a", "time >= 1", k="7", X="twice"), event("b", "time >= 2", Y="k + first"))
    assert counts(tmp_path, *free, parameter("first"), initial("first", "k"), *events) == [[1, 2], [8, 2], [8, 11]]


def test_no_override_can_reorder_timed_events_unseen(tmp_path):
    events = (event("a", "time >= T", k="2"), event("b", "time >= 7", k="9"))
    assert feed_rates(load(tmp_path, *FEED, *events)) == [1, 1, 1, 2, 9]
    assert feed_rates(load(tmp_path, *FEED, *events, values={"T": 7.5})) == [1, 1, 1, 1, 2]
    with pytest.raises(mesolve.SchemeError, match="T < 7"):
        load(tmp_path, *FEED, *events).with_values(T=7.5)


@pytest.mark.parametrize(
    ("events", "reason"),
    [
        ([event("e", "time >= 1", k="X")], "depends on the counts"),
        ([event("e", "time >= k", k="k + 1")], "one fixed time"),
        ([event("e", "time >= 1 && X > 2", k="2")], "one fixed time"),
        ([event("a", "time >= 5", k="2"), event("e", "time > T", k="3")], "same moment"),
        ([event("e", "time >= 1", delay="1", k="2*k")], "a delay"),
    ],
)
def test_a_parameter_with_no_fixed_course_is_refused(tmp_path, events, reason):
    with pytest.raises(mesolve.SchemeError, match=f"event 'e': .*{reason}"):
        load(tmp_path, *FEED, *events)

"""Seeds, threads, Ctrl-C, interval bounds, and the `simulate` verb."""

import json
import math
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mesolve
from mesolve import load, parse, simulate
from mesolve.cli.main import main
from mesolve.model.expressions import COMPARISONS, FUNCTIONS
from mesolve.model.intervals import bounds
from mesolve.model.program import STACK_SIZE
from mesolve.model.resets import reset_times
from mesolve.model.scheme import system_of
from mesolve.reference.simulation import memo

BUSY = "0 -> geometric(2) A @ 3\nA -> B @ 1\nall B -> survivors(0.5) B @ 0.3\nwhen A > 12: A = 2, B = B + 1"
JOBS = [
    (load("predator-prey", K=30), {"runs": 300}),
    (load("von-bertalanffy", N=10), {"runs": 300, "ceiling": 300}),
    (load("toggle-switch"), {"runs": 300, "times": [1, 30]}),
    (parse(BUSY), {"runs": 300, "times": [1, 30]}),
    (parse("0 -> A @ 5*(1 + sin(t))\nA -> 0 @ 1"), {"runs": 300, "times": [1, 30]}),
    (parse(BUSY), {"histogram": "stationary", "runs": 7, "duration": 300}),
    (load("sis", N=10), {"histogram": "quasi_stationary", "runs": 7}),
]


@pytest.mark.parametrize(("scheme", "options"), JOBS)
def test_the_recorded_seed_repeats_a_result_on_any_number_of_threads(scheme, options):
    first = simulate(scheme, threads=1, **options)
    for threads in (2, 5):
        xr.testing.assert_identical(first, simulate(scheme, rng=first.attrs["seed"], threads=threads, **options))
    assert not first["events"].equals(simulate(scheme, **options)["events"])


@pytest.mark.parametrize("states", [2, 20, 200])
@pytest.mark.parametrize("uses", [0, 10**6])
@pytest.mark.parametrize(("scheme", "options"), JOBS[:4])
def test_no_result_depends_on_the_cache_of_states(scheme, options, states, uses, monkeypatch):
    def small_memo(rules, purpose):
        table = memo.new_memo(rules, purpose)
        table.notes[memo.USES] = uses
        return table

    expected = simulate(scheme, rng=1, **options)
    monkeypatch.setitem(memo._MOST_STATES, memo.CACHE, states)
    monkeypatch.setattr("mesolve.reference.simulation.ensemble.new_memo", small_memo)
    xr.testing.assert_identical(expected, simulate(scheme, rng=1, **options))


def test_a_histogram_that_outgrows_its_table_is_refused(monkeypatch):
    monkeypatch.setitem(memo._MOST_STATES, memo.HISTOGRAM, 10)
    with pytest.raises(mesolve.SolveError, match="more states"):
        simulate(load("telegraph"), histogram="stationary", duration=100)


def test_a_histogram_does_not_depend_on_how_its_table_grew(monkeypatch):
    options = {"histogram": "quasi_stationary", "duration": 100, "runs": 5, "rng": 1}
    expected = simulate(load("two-types"), **options)
    monkeypatch.setattr("mesolve.reference.simulation.histogram._FIRST_ROOM", 2)
    xr.testing.assert_identical(expected, simulate(load("two-types"), **options))


def test_a_rate_that_cannot_be_bounded_is_refused():
    with pytest.raises(mesolve.SolveError, match="terms that cancel"):
        simulate(parse("A -> 0 @ t != t\nA = 1"), runs=1)


def test_a_generator_advances_and_a_huge_seed_survives_a_file(tmp_path):
    scheme, generator = load("sis", N=5), np.random.default_rng(1)
    first, second = (simulate(scheme, runs=20, rng=generator) for _ in range(2))
    assert not first["passage_time"].equals(second["passage_time"])
    xr.testing.assert_identical(first, simulate(scheme, runs=20, rng=np.random.default_rng(1)))
    mesolve.save(simulate(scheme, runs=20, rng=2**100), tmp_path / "runs.nc")
    saved = xr.load_dataset(tmp_path / "runs.nc")
    xr.testing.assert_equal(saved, simulate(scheme, runs=20, rng=saved.attrs["seed"]))


def test_waiting_times_are_exponential_far_into_the_tail_and_independent_between_runs():
    waits = simulate(parse("A -> 0 @ 1\nA = 1"), runs=2_000_000, rng=1)["passage_time"].values
    edges = np.append(np.linspace(0, 8, 161), [9, 11, 99])
    expected = -np.diff(np.exp(-edges)) * waits.size
    assert stats.chisquare(np.histogram(waits, edges)[0], expected).pvalue > 1e-4
    assert abs(np.corrcoef(waits[1:], waits[:-1])[0, 1]) < 4 / math.sqrt(waits.size)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("A <-> B @ 1, 1\nA = 1", {"times": [1e15]}),
        ("0 -> A @ 1", {"times": [1e15], "ceiling": 10**15}),
        ("A <-> B @ 1, 2 + sin(t)\nA = 1", {"times": [1e15]}),
        ("A <-> B @ 1, 1\nA = 1", {"histogram": "stationary", "duration": 1e15}),
    ],
)
def test_ctrl_c_stops_an_endless_run(text, options):
    """With no way to interrupt it, this run would last for weeks."""
    scheme, threads = parse(text), threading.active_count()
    simulate(scheme, runs=1, times=[1])

    def interrupt():
        while threading.active_count() < threads + 2:
            time.sleep(0.01)
        time.sleep(0.1)
        signal.raise_signal(signal.SIGINT)

    (user := threading.Thread(target=interrupt)).start()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate(scheme, runs=1, max_events=10**15, **options)
    finally:
        signal.signal(signal.SIGINT, previous)
    user.join()
    assert threading.active_count() == threads


def random_expression(generator, depth):
    if depth == 0:
        return generator.choice(["t", "t", "(t - 2)", "(1 - t)", "A", "0", "1", "2", "3", "0.5", "(-1)", "(-2)"])
    name = generator.choice([*FUNCTIONS, *"+-*/^", *COMPARISONS, "and", "or", "not", "negate"])
    parts = [random_expression(generator, generator.integers(depth)) for _ in range(FUNCTIONS.get(name, [2])[0])]
    if name in FUNCTIONS:
        return f"{name}({', '.join(parts)})"
    return {"not": f"(not {parts[0]})", "negate": f"(-{parts[0]})"}.get(name, f"({parts[0]} {name} {parts[1]})")


def test_interval_bounds_enclose_every_value_and_close_in():
    generator, tight, counts, stack = np.random.default_rng(1), [], np.array([4.0]), np.empty(2 * STACK_SIZE)
    for _ in range(1500):
        text = random_expression(generator, 3)
        try:
            system = system_of(parse(f"A => 0 @ {text}\nA = 4"))
        except mesolve.SchemeError:
            continue
        for width in (10, 1, 0.1, 1e-7):
            first = generator.choice([0, 1, 2, *generator.uniform(0, 6, 3)]) + (width < 0.1) * 0.123
            low, high = bounds(system.network.program, 0, counts, first, first + width, stack)
            values = np.array([system.evaluate(0, counts, t)[0] for t in np.linspace(first, first + width, 21)])
            values = values[np.isfinite(values)]
            slack = 1e-12 * np.abs(values)
            assert ((low <= values + slack) & (values - slack <= high)).all(), (text, first, width)
        if values.size == 21:
            tight.append(high - low < 1e-3 * (1 + abs(values[0])))
    assert len(tight) > 1000 and np.mean(tight) > 0.99


def test_reset_times_are_the_constants_that_the_time_is_compared_with():
    scheme = parse("A -> 0 @ 1\nT = 4\nwhen t >= 25: A = 3\nwhen 2*T < t and A > 2 or -1 < t < T: A = 1")
    assert reset_times(system_of(scheme)).tolist() == [4, 8, 25]


def command(capsys, line):
    with pytest.raises(SystemExit) as end:
        main(line.split())
    return end.value.code, capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "shown", "key"),
    [
        ("moran N=10", "came to rest outside the target", "hit_probability"),
        ("theta-logistic --max-events 100", "biased low", "mean_time"),
        ("sis --times 0:1:0.1", "Mean of I at t=1 ", "mean_count"),
        ("sis --times 2 --runs 1", "Mean of I at t=2 ", "variance"),
        ("telegraph --histogram stationary --duration 50", "burn-in of 25", "variance_error"),
        ("sis N=10 --histogram qsd --duration 500", "absorptions", "mte"),
    ],
)
def test_the_verb_prints_saves_and_plots(arguments, shown, key, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, text = command(capsys, f"simulate {arguments} --seed 1 -o runs.nc --plot runs.png")
    assert status == 0 and shown in " ".join(text.split("\n"))
    scalars, saved = json.loads(command(capsys, f"simulate {arguments} --seed 1 --json")[1]), xr.load_dataset("runs.nc")
    assert key in scalars and scalars["events"] == saved["events"].sum()
    assert mesolve.plot(saved).axes and (tmp_path / "runs.png").stat().st_size > 5000


@pytest.mark.parametrize("times", ["soon", "0:1:0", "1:0:1", "0:1e9:1e-9", "2,1"])
def test_the_verb_refuses_bad_times(times, capsys):
    assert command(capsys, f"simulate sis --times {times}")[0] == 2

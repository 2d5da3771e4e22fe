"""Nothing is lost, and nothing is mixed."""

import signal
import sqlite3
import subprocess
import sys
import tracemalloc
from concurrent.futures import Executor, Future
from contextlib import closing

import psutil
import pytest
import xarray as xr

import mesolve

THETA = mesolve.load("theta-logistic")
SMALL = {"N": range(10, 22)}
# The command, held still once it has a worker, until a line arrives.
HELD_COMMAND = """
import sys, psutil
from mesolve.cli.main import main
from mesolve.studies.sweep import journal, worker_pool

def add(*arguments, real=journal.Journal.add):
    real(*arguments)
    if psutil.Process().children() and sys.stdin:
        print("held", flush=True)
        sys.stdin.readline()
        sys.stdin = None

worker_pool._WORKER_START_SECONDS, journal.Journal.add = 1e-9, add
main(["sweep", "theta-logistic", "N=1:600", "--workers", "2", "-o", sys.argv[1]])
"""


class Inline(Executor):
    """Solves at once, and notes the points. `fault` may raise in place of a batch, or on submission."""

    def __init__(self, fault=lambda points: None):
        self.points, self._fault = [], fault

    def submit(self, function, task, points, *rest):
        future = Future()
        try:
            self._fault(points)
        except ChildProcessError as error:
            future.set_exception(error)
        else:
            future.set_result(batch := function(task, points, *rest))
            self.points += [outcome.point for outcome in batch.outcomes]
        return future


def failing(error, when):
    def fault(points):
        if when(points):
            raise error

    return Inline(fault)


def interrupted(path, grid=SMALL, **options):
    executor = failing(KeyboardInterrupt(), lambda points: 11 in points)
    with pytest.raises(KeyboardInterrupt):
        mesolve.sweep(THETA, grid, path=path, executor=executor, **options)
    assert executor.points
    return executor.points


@pytest.fixture(scope="module")
def unbroken():
    return mesolve.sweep(THETA, {"N": range(1, 601)}, workers=1)


def started(path):
    """The command, once it has a worker and has saved some points."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    process = subprocess.Popen([sys.executable, "-c", HELD_COMMAND, path], **pipes, text=True)
    assert process.stdout.readline() == "held\n"
    return process


def test_only_the_rest_is_solved(tmp_path):
    done = interrupted(tmp_path / "s.nc", distributions=True)
    result = mesolve.sweep(THETA, SMALL, path=tmp_path / "s.nc", executor=(second := Inline()), distributions=True)
    assert sorted(done + second.points) == list(range(12))
    xr.testing.assert_identical(result, mesolve.sweep(THETA, SMALL, distributions=True))
    again = mesolve.sweep(THETA, SMALL, path=tmp_path / "s.nc", executor=(third := Inline()), distributions=True)
    assert not third.points
    xr.testing.assert_identical(again, result)


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_command_is_resumed(sent, code, tmp_path, unbroken):
    path, grid = tmp_path / "s.nc", {"N": unbroken.N.values}
    with started(path) as process:
        workers = psutil.Process(process.pid).children()
        with pytest.raises(mesolve.SchemeError, match="another sweep"):
            mesolve.sweep(THETA, grid, path=path, force=True)
        process.send_signal(sent)
        process.wait(60)
        # The workers hold standard error open, so this also waits for them to end.
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == code and workers and not path.exists()
    xr.testing.assert_identical(mesolve.sweep(THETA, grid, path=path, executor=(rest := Inline())), unbroken)
    assert 0 < len(rest.points) < unbroken.N.size
    assert list(tmp_path.iterdir()) == [path]


def test_a_dead_worker_is_replaced(tmp_path, unbroken):
    with started(tmp_path / "s.nc") as process:
        psutil.Process(process.pid).children()[0].kill()
        process.communicate("go on\n", timeout=300)
    assert process.returncode == 0
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "s.nc"), unbroken)


def test_a_point_that_kills_its_worker_is_singled_out_and_tried_again_next_time(tmp_path):
    fatal = failing(ChildProcessError("signal 9"), lambda points: 7 in points)
    result = mesolve.sweep(THETA, SMALL, path=tmp_path / "s.nc", executor=fatal)
    assert result.status.values.tolist() == ["ok"] * 7 + ["crashed"] + ["ok"] * 4
    result = mesolve.sweep(THETA, SMALL, path=tmp_path / "s.nc", executor=(second := Inline()))
    assert second.points == [7]
    xr.testing.assert_identical(result, mesolve.sweep(THETA, SMALL))


def test_an_executor_that_breaks_stops_the_sweep(tmp_path):
    with pytest.raises(mesolve.SolveError, match="no more work"):
        mesolve.sweep(THETA, SMALL, executor=failing(RuntimeError("broken"), lambda points: 5 in points))
    with pytest.raises(mesolve.SolveError, match="keep failing"):
        mesolve.sweep(THETA, {"N": range(1, 99)}, executor=failing(ChildProcessError(), bool), workers=2)


def test_a_full_disk_loses_nothing(tmp_path):
    """First the journal outgrows a limit on file size, and then the result does."""
    path, grid = tmp_path / "s.nc", {"N": range(100, 130)}
    script = f"""
import resource, mesolve
from mesolve.studies.sweep.assembly import Assembly

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

def attempt():
    try:
        mesolve.sweep(scheme, {grid}, path={str(path)!r}, distributions=True)
    except mesolve.SchemeError as error:
        print(error)

scheme = mesolve.load("theta-logistic")
mesolve.sweep(scheme, {{"N": [100]}})
limit(100_000)
attempt()
limit(resource.RLIM_INFINITY)
Assembly.write = lambda *arguments, real=Assembly.write: limit(60_000) or real(*arguments)
attempt()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert [("partial" in line, "disk full" in line) for line in done.stdout.splitlines()] == [
        (True, True),
        (False, True),
    ]
    result = mesolve.sweep(THETA, grid, path=path, distributions=True, executor=(third := Inline()))
    assert not third.points
    xr.testing.assert_identical(result, mesolve.sweep(THETA, grid, distributions=True))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("is_finished", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {"scheme": THETA.with_values(lam=2)},
        {"grid": {"N": range(11, 23)}},
        {"solver": "solve"},
        {"rtol": 1e-8},
        {"until": "A <= 0"},
        {"distributions": True},
    ],
)
def test_a_different_sweep_is_refused_unless_forced(change, is_finished, tmp_path):
    mesolve.sweep(THETA, SMALL, path=tmp_path / "s.nc") if is_finished else interrupted(tmp_path / "s.nc")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    other = {"scheme": THETA, "grid": SMALL} | change
    with pytest.raises(mesolve.SchemeError, match="--force"):
        mesolve.sweep(**other, path=tmp_path / "s.nc")
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}
    xr.testing.assert_identical(mesolve.sweep(**other, path=tmp_path / "s.nc", force=True), mesolve.sweep(**other))


@pytest.mark.parametrize("name", ["s.nc", "s.nc.partial"])
def test_a_strange_file_is_left_alone(name, tmp_path):
    (tmp_path / name).write_text("thesis " * 100)
    with pytest.raises(mesolve.SchemeError, match="--force"):
        mesolve.sweep(THETA, SMALL, path=tmp_path / "s.nc")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["thesis " * 100]


def test_a_strange_database_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "s.nc.partial")) as database:
        database.execute("CREATE TABLE notes (text)")
    with pytest.raises(mesolve.SchemeError, match="--force"):
        mesolve.sweep(THETA, SMALL, path=tmp_path / "s.nc")
    assert (tmp_path / "s.nc.partial").exists()


def test_distributions_on_disk_are_not_held_in_memory(tmp_path):
    mesolve.sweep(THETA, {"N": [5]}, path=tmp_path / "first.nc", distributions=True)
    tracemalloc.start()
    try:
        grid = {"N": [*range(10, 210), 20_000]}
        result = mesolve.sweep(THETA, grid, path=tmp_path / "s.nc", distributions=True, workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    with result:
        assert peak < result.nbytes / 2
        assert result.probability.isel(N=-1).sum() == pytest.approx(1, rel=1e-12)

"""Real workers: local processes, threads, Dask and MPI."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import threadpoolctl
import xarray as xr

import mesolve
from mesolve.studies.sweep import points

MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"]
SETUP = 'import mesolve\nscheme, grid = mesolve.load("theta-logistic"), {"d": [2, 3], "N": range(10, 40)}\n'


@pytest.fixture(scope="module")
def expected():
    return mesolve.sweep(mesolve.load("theta-logistic"), {"d": [2, 3], "N": range(10, 40)}, workers=1)


def run(folder, script, *launcher):
    (folder / "script.py").write_text(script)
    done = subprocess.run([*launcher, "script.py"], cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_script_needs_no_main_guard(tmp_path):
    script = """
import os, mesolve
print("started")
mesolve.sweep(mesolve.load("two-types"), {"K": [10, 20]}, path="s.nc", workers=2)
assert os.times().children_user > 0
"""
    assert run(tmp_path, script, sys.executable) == "started\n"
    assert xr.load_dataset(tmp_path / "s.nc").mte.values == pytest.approx([39.7723555, 590.890338], rel=1e-8)


def test_threads_get_one_blas_thread_each_and_the_limit_is_restored(expected, monkeypatch):
    def limits():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

    def watched(*arguments):
        seen.update(library.num_threads for library in points.blas().lib_controllers)
        return solve(*arguments)

    seen, solve = set(), points.stacked_solutions
    monkeypatch.setattr(points, "stacked_solutions", watched)
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(3) as executor:
        before = limits()
        result = mesolve.sweep(mesolve.load("theta-logistic"), {"d": [2, 3], "N": range(10, 40)}, executor=executor)
        assert (seen, limits()) == ({1}, before)
        assert executor.submit(abs, -1).result() == 1
    xr.testing.assert_identical(result, expected)


def test_dask(tmp_path, expected):
    script = """
from distributed import Client, LocalCluster
if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        mesolve.sweep(scheme, grid, path="s.nc", executor=client.get_executor())
        print(*client.run(lambda dask_worker: dask_worker.state.executed_count).values())
"""
    counts = run(tmp_path, SETUP + script, sys.executable).split()
    assert len(counts) == 2 and "0" not in counts
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "s.nc"), expected)


def test_mpi4py_futures(tmp_path, expected):
    script = """
from mpi4py.futures import MPIPoolExecutor
if __name__ == "__main__":
    with MPIPoolExecutor() as executor:
        mesolve.sweep(scheme, grid, path="s.nc", executor=executor)
"""
    run(tmp_path, SETUP + script, *MPIEXEC, sys.executable, "-m", "mpi4py.futures")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "s.nc"), expected)


def test_under_mpiexec_every_rank_works_and_gets_the_result_or_the_error(tmp_path, expected):
    script = """
from mesolve.studies.sweep import points
solved, solve = [], points._outcome
points._outcome = lambda *arguments: solved.append(1) or solve(*arguments)
result = mesolve.sweep(scheme, grid, path="s.nc", engine="petsc")
assert 0 < len(solved) < 60 and result.attrs["failures"] == 30 and result.attrs["engine"] == "petsc"
try:
    mesolve.sweep(scheme, {"N": [1, 2]}, path="s.nc")
except mesolve.SchemeError:
    print("refused")
"""
    assert run(tmp_path, SETUP + script, *MPIEXEC, sys.executable).count("refused") == 2
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "s.nc").mte, expected.mte, rtol=1e-10)


def test_the_command_under_mpiexec(tmp_path, expected):
    command = [*MPIEXEC, sys.executable, "-m", "mesolve", "sweep", "theta-logistic", "d=2,3", "N=10:39", "-o", "s.nc"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stdout.count("60 points, 30 failed"), done.stderr.count("Error")) == (3, 1, 1)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "s.nc"), expected)

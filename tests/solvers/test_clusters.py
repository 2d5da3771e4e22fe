"""Task farms, pools and scripts that use MPI themselves, on two real ranks."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

import mesolve
from mesolve.linalg import krylov, petsc

MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"]
PREAMBLE = """
import os, sys, mesolve
from mesolve import _ranks
rank = int(os.environ.get("PMI_RANK", 0))
"""
# Its decay rates lie close together, so `auto` turns to a Krylov method.
CRITICAL = "scheme = mesolve.load('sis', N=200, R0=1)"
DECAY = "mesolve.load('sis', N=2, R0=2)"  # 1/MTE is the least root of x^2 - 4x + 2
MTE = 1 / (2 - 2**0.5)


def run(folder, *command, **environment):
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )


def script_on_two(folder, script, *flags):
    (folder / "script.py").write_text(PREAMBLE + script)
    return run(folder, *MPIEXEC, sys.executable, *flags, "script.py")


def succeeds(done):
    assert done.returncode == 0, done.stderr
    return done


def test_a_task_of_a_slurm_farm_prints_and_writes(tmp_path):
    """No process manager answers on that descriptor, so joining it would fail."""
    arguments = ["-m", "mesolve", "qsd", "sis", "N=2", "-o", "own.nc", "--engine", "petsc"]
    done = succeeds(run(tmp_path, sys.executable, *arguments, PMI_RANK="1", PMI_SIZE="4", PMI_FD="99"))
    assert "MTE 1.707" in done.stdout
    assert xr.load_dataset(tmp_path / "own.nc").mte == pytest.approx(MTE)


def test_different_commands_under_mpiexec_each_print_and_write(tmp_path):
    line = '"$0" -m mesolve qsd sis N=3$PMI_RANK -o $PMI_RANK.nc'
    assert succeeds(run(tmp_path, *MPIEXEC, "sh", "-c", line, sys.executable)).stdout.count("MTE") >= 2
    assert [xr.load_dataset(tmp_path / f"{rank}.nc").parameter_N for rank in (0, 1)] == [30, 31]


@pytest.mark.parametrize(
    ("pool", "flags"), [("MPIPoolExecutor", ["-m", "mpi4py.futures"]), ("MPICommExecutor", [])], ids=["pool", "comm"]
)
def test_a_solve_in_a_worker_of_a_pool(tmp_path, pool, flags):
    script = f"""
from mpi4py.futures import {pool}
def work(engine):
    return float(mesolve.quasi_stationary({DECAY}, engine=engine).mte)
if __name__ == "__main__":
    with {pool}() as pool:
        if pool:
            print(*pool.map(work, ["auto", "petsc"]))
"""
    done = succeeds(script_on_two(tmp_path, script, *flags))
    assert ([float(word) for word in done.stdout.split()], done.stderr) == (pytest.approx([MTE] * 2), "")


@pytest.mark.parametrize(
    "call",
    [
        "assert mesolve.quasi_stationary(scheme).eigensolver == 'ARPACK'",
        "assert mesolve.quasi_stationary(scheme, engine='petsc').engine == 'petsc'",
        "mesolve.sweep(scheme, {'N': [9]}, engine='petsc')",
    ],
    ids=["auto", "petsc", "sweep"],
)
def test_petsc_is_imported_after_a_solve(tmp_path, call):
    script = f"{CRITICAL}\n{call}\nfrom petsc4py import PETSc\nassert PETSc.Vec().createMPI((3, None)).size == 6"
    succeeds(script_on_two(tmp_path, script, "-m", "mpi4py"))


def test_the_communicator_can_be_chosen(tmp_path):
    script = """
from mpi4py import MPI
scheme = mesolve.load("sis")
with mesolve.use_communicator(MPI.COMM_SELF):
    assert mesolve.solve(scheme.with_values(N=5 + rank)).parameter_N == 5 + rank
backwards = MPI.COMM_WORLD.Split(0, -rank)
with mesolve.use_communicator(backwards):
    result = mesolve.quasi_stationary(mesolve.load("two-types", K=3, R0=8), method="iterative")
    assert result.ranks == mesolve.sweep(scheme, {"N": [5, 6]}).ranks == 2
backwards.Free()
mesolve.save(result, f"{rank}.nc")
"""
    succeeds(script_on_two(tmp_path, script, "-m", "mpi4py"))
    assert [path.name for path in tmp_path.glob("*.nc")] == ["1.nc"]


@pytest.mark.parametrize("solver", [0, 1])
def test_a_rank_that_calls_by_itself_does_not_wait_for_ever(tmp_path, solver):
    script = f"""
from mpi4py import MPI
_ranks._ARRIVAL_SECONDS = 0.3
if rank == {solver}:
    assert _ranks.shared_communicator() is None
MPI.COMM_WORLD.Barrier()
assert _ranks.shared_communicator() is None and _ranks.is_first_rank()
"""
    assert "use_communicator" in succeeds(script_on_two(tmp_path, script, "-m", "mpi4py")).stderr


@pytest.mark.parametrize("solver", [0, 1])
def test_a_rank_does_not_wait_for_one_that_has_ended(tmp_path, solver):
    script = f"""
from mesolve.linalg.mpi import current_communicator
for _ in range(1 + (rank == {solver})):
    current_communicator().allgather(rank)
"""
    done = script_on_two(tmp_path, script)
    assert done.returncode != 0
    assert f"rank {1 - solver} has ended" in done.stderr


def test_what_is_no_communicator():
    with pytest.raises(mesolve.SchemeError, match="intracommunicator"), mesolve.use_communicator("world"):
        pass


def test_threads_enter_petsc_one_at_a_time(monkeypatch):
    inside, overlaps, multiply = set(), [], krylov._Shell.mult

    def watched(*arguments):
        inside.add(threading.get_ident())
        time.sleep(0.001)
        overlaps.append(len(inside))
        multiply(*arguments)
        inside.discard(threading.get_ident())

    monkeypatch.setattr(krylov._Shell, "mult", watched)
    scheme = mesolve.load("sis", N=50, R0=1)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: float(mesolve.quasi_stationary(scheme, engine="petsc").mte), range(8)))
    assert set(overlaps) == {1}
    assert found == pytest.approx([float(mesolve.quasi_stationary(scheme, engine="scipy").mte)] * 8, rel=1e-10)


def test_a_complex_petsc_is_passed_over(monkeypatch, tmp_path):
    import petsc4py

    (tmp_path / "include").mkdir()
    (tmp_path / "include/petscconf.h").write_text("#define PETSC_USE_COMPLEX 1\n#define PETSC_USE_REAL_DOUBLE 1\n")
    monkeypatch.setattr(petsc4py, "get_config", lambda: {"PETSC_DIR": str(tmp_path), "PETSC_ARCH": ""})
    monkeypatch.setattr(petsc, "is_installed", petsc.is_installed.__wrapped__)
    scheme = mesolve.load("sis", N=200, R0=1)
    assert mesolve.quasi_stationary(scheme).eigensolver == "ARPACK"
    with pytest.raises(mesolve.SolveError, match="real double precision"):
        mesolve.quasi_stationary(scheme, engine="petsc")

"""Two real ranks under mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import mesolve

MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2", sys.executable]
PREAMBLE = """
import pytest, mesolve
from mesolve._ranks import alone, launched_ranks
rank = launched_ranks()[0]
scheme = mesolve.load("two-types", K=10, R0=8)
"""


def launch(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:3:2]))}
    return subprocess.run(
        [*MPIEXEC, *arguments], cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )


def run_on_both(folder, script):
    """An assertion that fails on one rank must not leave the other waiting, hence `-m mpi4py`."""
    done = launch(folder, "-m", "mpi4py", "-c", f"{PREAMBLE}{script}\nprint('finished')")
    assert (done.returncode, done.stdout.count("finished")) == (0, 2), done.stderr


def test_outcomes_and_sensitivities(tmp_path):
    script = """
from iterative_checks import assert_agrees_with_elimination
assert_agrees_with_elimination("outcomes", mesolve.load("predator-prey", K=8), {"until": "Y == 0"})
for size, call in ((3, mesolve.quasi_stationary), (10, mesolve.quasi_stationary), (3, mesolve.first_passage)):
    options = {"scheme": scheme.with_values(K=size, A=1, B=1), "sensitivity": ["K", "R0"]}
    shared, exact = call(**options, method="iterative"), call(**options, method="direct")
    for name in (name for name in exact.data_vars if name.endswith("sensitivity")):
        assert shared[name].values == pytest.approx(exact[name].values, rel=1e-8)
"""
    run_on_both(tmp_path, script)


def test_every_rank_agrees_with_elimination(tmp_path):
    script = """
from iterative_checks import CASES, assert_agrees_with_elimination
for case in CASES.values():
    assert assert_agrees_with_elimination(*case).ranks == 2
assert mesolve.solve(mesolve.load("moran"), method="iterative").fate == "mixed"
assert mesolve.solve(scheme).method == "direct"
sir, methods = mesolve.load("endemic-sir", N=15), ("direct", "iterative")
first, second = (mesolve.paths(sir, source="I >= 6", wkb=False, method=method, rtol=1e-8) for method in methods)
assert second.ranks == 2 and first.route.equals(second.route)
assert float(second.transit_time) == pytest.approx(float(first.transit_time), rel=1e-8)
"""
    run_on_both(tmp_path, script)


def test_shares_errors_and_files(tmp_path):
    script = """
from contextlib import nullcontext
from unittest import mock
from mesolve.linalg.iterative.factors import IterativeFactors

sizes, build = [], IterativeFactors.__init__
with mock.patch.object(IterativeFactors, "__init__", lambda *a: sizes.append(a[1].size) or build(*a)):
    result = mesolve.quasi_stationary(scheme, method="iterative")
assert 0.45 < sizes[-1] / result.states < 0.55

mesolve.save(result, f"shared{rank}.nc")
with alone():
    mesolve.save(mesolve.quasi_stationary(scheme.with_values(K=3 + rank), method="iterative"), f"own{rank}.nc")

from mesolve.linalg.krylov import _Shell
def inside_slepc(shell, operator, comm, build=_Shell.__init__):
    build(shell, mock.Mock(side_effect=OSError("only on rank 1")), comm)
places = ["space.distributed.sorted_rows", "linalg.iterative.magnitudes._relax"]
faults = [mock.patch(f"mesolve.{place}", side_effect=OSError("only on rank 1")) for place in places]
for fault in [*faults, mock.patch.object(_Shell, "__init__", inside_slepc)]:
    with pytest.raises(OSError, match="only on rank 1"), fault if rank else nullcontext():
        mesolve.quasi_stationary(scheme, method="iterative", engine="petsc")
for method in ("direct", "iterative"):
    with pytest.raises(mesolve.SchemeError, match="negative.*B=8"):
        mesolve.stationary(mesolve.parse("0 -> A @ 9\\nA -> B @ 1\\nB => 0 @ B*(7.5-B)"), method=method)
with pytest.raises(mesolve.SchemeError, match="rank 1 asked a different question"):
    mesolve.quasi_stationary(scheme.with_values(K=10 + rank))

with mock.patch("mesolve.results.assembly.available_bytes", return_value=0):
    again = mesolve.quasi_stationary(scheme, method="iterative")
assert again.mte == result.mte and ("probability" in again) == (rank == 0)
"""
    run_on_both(tmp_path, script)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["own0.nc", "own1.nc", "shared0.nc"]
    assert xr.load_dataset(tmp_path / "own1.nc").parameter_K == 4


def test_a_rank_that_fails_while_another_is_inside_petsc_ends_both(tmp_path):
    script = """
from mesolve.linalg import mpi
from mesolve.linalg.iterative import ksp
mpi._PATIENCE_SECONDS = 1
def fail():
    raise MemoryError("only on rank 1")
if rank:
    ksp.petsc.explained = fail
mesolve.quasi_stationary(scheme, method="iterative")
"""
    done = launch(tmp_path, "-c", PREAMBLE + script)
    assert done.returncode != 0
    assert "only on rank 1" in done.stderr


def test_the_command_prints_once_and_writes_one_file(tmp_path):
    arguments = ["two-types", "K=10", "R0=8", "--method", "iterative", "-o", "result.nc", "-ksp_type", "gmres"]
    done = launch(tmp_path, "-m", "mesolve", "qsd", *arguments)
    assert (done.returncode, done.stdout.count("MTE"), done.stderr) == (0, 1, "")
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]
    result = xr.load_dataset(tmp_path / "result.nc")
    assert (result.ranks, result.linear_solver) == (2, "gmres with mg")
    exact = mesolve.quasi_stationary(mesolve.load("two-types", K=10, R0=8))
    assert result.mte == pytest.approx(float(exact.mte), rel=1e-10)


def test_the_command_reports_an_error_once(tmp_path):
    done = launch(tmp_path, "-m", "mesolve", "qsd", "two-types", "--method", "iterative", "--max-states", "100")
    assert (done.returncode, done.stderr.count("max_states=100"), done.stdout) == (3, 1, "")


@pytest.mark.parametrize("lacking", [0, 1])
def test_a_file_that_one_rank_lacks_ends_both(tmp_path, lacking):
    """As where the nodes do not share a disk."""
    (tmp_path / "a.scheme").write_text("A -> 0 @ 1")
    script = f"""
import os
from mesolve.cli.main import main
from mesolve.model import files
if os.environ["PMI_RANK"] == "{lacking}":
    read = files._read
    files._read = lambda path, origin: read(path / "elsewhere", origin)
main(["qsd", "a.scheme"])
"""
    done = launch(tmp_path, "-c", script)
    assert (done.returncode, done.stderr.count("cannot read a.scheme"), done.stdout) == (2, 1, "")


def test_a_script_that_fails_early_on_one_rank_ends_both(tmp_path):
    script = f"from mpi4py import MPI{PREAMBLE}assert not rank, 'only on rank 1'\nmesolve.quasi_stationary(scheme)"
    done = launch(tmp_path, "-m", "mpi4py", "-c", script)
    assert done.returncode != 0
    assert "only on rank 1" in done.stderr

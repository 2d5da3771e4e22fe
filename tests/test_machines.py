"""Limits and faults of other machines: control groups, read-only homes, and other builds of BLAS."""

import ctypes
import math
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from mesolve import _cgroups
from mesolve._cores import usable_cores
from mesolve._memory import available_bytes
from mesolve.linalg.frontal import native


def machine(monkeypatch, folder, groups, mounts, files):
    """`mounts` lists (root, folder, type and options)."""
    lines = [f"3 2 0:9 {root} {folder / name} rw shared:4 - {kind}" for root, name, kind in mounts]
    for name, text in {"cgroup": groups, "mountinfo": "\n".join(lines), **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(_cgroups, "_PROCESS", folder)


def test_version_2_under_slurm(monkeypatch, tmp_path):
    files = {
        "v2/job/memory.max": 9000,
        "v2/job/memory.current": 5000,
        "v2/job/memory.stat": "anon 2000\ninactive_file 2500\nactive_file 500",
        "v2/job/cpu.max": "50000 100000",
        "v2/job/step/memory.max": "max",
        "v2/job/step/cpu.max": "max 100000",
        "v2/other/memory.max": 1,
    }
    machine(monkeypatch, tmp_path, "0::/job/step", [("/", "v2", "cgroup2 cgroup2 rw")], files)
    assert (available_bytes(), _cgroups.cpu_quota(), usable_cores()) == (7000, 0.5, 1)


@pytest.mark.parametrize(("root", "below"), [("/", "/slurm/job"), ("/slurm/job", "")], ids=["host", "container"])
def test_version_1(monkeypatch, tmp_path, root, below):
    files = {
        "mem/memory.limit_in_bytes": 2**63 - 4096,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        f"mem{below}/memory.limit_in_bytes": 9000,
        f"mem{below}/memory.usage_in_bytes": 5000,
        f"mem{below}/memory.stat": "inactive_file 1\ntotal_inactive_file 1000",
        f"cpu{below}/cpu.cfs_quota_us": 150000,
        f"cpu{below}/cpu.cfs_period_us": 100000,
    }
    mounts = [(root, "mem", "cgroup cgroup rw,memory"), (root, "cpu", "cgroup cgroup rw,cpu,cpuacct")]
    machine(monkeypatch, tmp_path, "4:memory:/slurm/job\n2:cpu,cpuacct:/slurm/job\n0::/", mounts, files)
    assert (available_bytes(), _cgroups.cpu_quota()) == (5000, 1.5)


def test_no_control_groups(monkeypatch, tmp_path):
    monkeypatch.setattr(_cgroups, "_PROCESS", tmp_path)
    assert _cgroups.memory_left() == _cgroups.cpu_quota() == math.inf


@pytest.mark.parametrize("fault", ["no folder", "full disk"])
def test_no_writable_cache(tmp_path, fault):
    """A file in place of a folder stops root as well."""
    script = "from mesolve._kernels import kernel\n@kernel\ndef seven():\n    return 7\n"
    if fault == "no folder":
        (tmp_path / "__pycache__").touch()
    else:
        script += "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
    (tmp_path / "script.py").write_text(script + "print(seven())")
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "__pycache__"))
    done = subprocess.run([sys.executable, tmp_path / "script.py"], env=os.environ | places, capture_output=True)
    assert (done.stdout, done.stderr) == (b"7\n", b"")


def test_a_blas_of_64_bit_integers(monkeypatch):
    """A stand-in reads what such a BLAS would."""
    seen, pointer = [], ctypes.POINTER(ctypes.c_int64)
    routine = ctypes.CFUNCTYPE(None, pointer, pointer)(lambda a, b: seen.extend([a[0], b[0]]))
    monkeypatch.setattr(native, "get_cython_function_address", lambda *_: ctypes.cast(routine, ctypes.c_void_p).value)
    call = native._fortran_routine("stand_in")
    numba.njit(lambda a, b: call((a, b)))(np.int32(3), 5)
    assert seen == [3, 5]


def test_a_worker_imports_scipy_before_a_thread_waits_on_its_input():
    script = """
import os, sys, threading
from mesolve.studies.sweep.workers import serve
threading.Thread.start = lambda _: os._exit(7 if {"scipy.linalg", "scipy.sparse.linalg"} <= set(sys.modules) else 1)
serve()
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent.parent).returncode == 7

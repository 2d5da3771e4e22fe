"""Compiling, and the cache of compiled code."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mesolve
from mesolve._kernels import kernel

CALLEE = "from mesolve._kernels import kernel\n@kernel\ndef value():\n    return {}\n"
CALLER = (
    "from mesolve._kernels import kernel\nfrom mesolve.callee import value\n@kernel\ndef call():\n    return value()\n"
)


@pytest.fixture
def package(tmp_path):
    """Only the machinery for kernels."""
    (package := tmp_path / "mesolve").mkdir()
    for path in Path(mesolve.__file__).parent.glob("_[a-z]*.py"):
        shutil.copy(path, package)
    (package / "__init__.py").touch()
    return package


def test_a_change_in_a_callee_reaches_its_cached_callers(package, tmp_path):
    (package / "caller.py").write_text(CALLER)
    script = "from mesolve.caller import call; print(call(), sum(call.stats.cache_hits.values()))"
    outputs = []
    for value in (1, 1, 22):
        (package / "callee.py").write_text(CALLEE.format(value))
        outputs.append(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip())
    assert outputs == ["1 0", "1 1", "22 0"]


def test_a_cache_that_names_a_class_that_is_gone_is_passed_over(package, tmp_path):
    source = "import collections\nfrom mesolve._kernels import kernel\n{0} = collections.namedtuple('{0}', 'x')\n"
    for name in ("Old", "Newer"):
        (package / "pair.py").write_text(source.format(name) + "@kernel\ndef first(pair):\n    return pair.x\n")
        script = f"from mesolve.pair import *; print(first({name}(3)))"
        assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip() == "3"


def test_processes_that_start_cold_together_compile_each_version_once(package, tmp_path):
    (package / "twice.py").write_text("from mesolve._kernels import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n")
    script = "from mesolve.twice import twice as f; print(sum(map(f, {})), sum(f.stats.cache_misses.values()))"
    processes = [
        subprocess.Popen([sys.executable, "-c", script.format(values)], cwd=tmp_path, stdout=subprocess.PIPE, text=True)
        for values in ((1, 0.25), (0.25, 1), (1, 0.25))
    ]
    sums, misses = zip(*(process.communicate()[0].split() for process in processes), strict=True)
    assert sums == ("2.5",) * 3
    assert sum(map(int, misses)) == 2


def test_a_rehearsal_compiles_the_very_versions_that_real_jobs_call():
    script = """
import gc, mesolve
from mesolve._compiler import Kernel
from mesolve.truncation import rehearsal
def versions():
    return {(k.py_func, s) for k in gc.get_objects() if type(k) is Kernel for s in k.signatures}
mesolve.solve(mesolve.load("two-types", K=60)), mesolve.solve(mesolve.load("theta-logistic"))
real = versions()
rehearsal.several_species()
print(*(function.__name__ for function, _ in versions() - real))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []


def shuffle(cube, flags, small, strided):
    """Every kind of element access that the lean pipeline compiles itself, and some that it leaves to Numba."""
    total = 0.0
    for i in range(-2, 2):
        total += cube[i, -1, np.uint32(i + 2)] + strided[i] + small[small[i]] + cube[i][0, 1]
        cube[-i - 1, i, i], flags[i], small[i] = small[i], cube[0, 0, i] > 2, (total > 40) - 1
    flags[0], cube[1, 0] = total, 7
    return total if flags[-1] else -total


def test_compiled_indexing_is_pythons():
    def arrays():
        return np.arange(24.0).reshape(2, 3, 4), np.zeros(5, bool), np.int32([1, -2, 0, -1]), np.arange(12.0)[::3]

    compiled, interpreted = arrays(), arrays()
    assert kernel(shuffle)(*compiled) == shuffle(*interpreted)
    np.testing.assert_equal(compiled, interpreted)


def test_a_users_own_numba_code_compiles_as_ever():
    script = """
import numba, numpy as np
from mesolve._kernels import kernel
def ours(n): return np.zeros(n).size + max(n, 2)
def theirs(n): return (np.zeros(n) + np.full(n, 2.0) * max(n, 2)).sum()
print(kernel(ours)(3), numba.njit(theirs)(3))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["6", "18.0"]

"""The cache of compiled code."""

import shutil
import subprocess
import sys
from pathlib import Path

import mesolve

CALLEE = "from mesolve._kernels import kernel\n@kernel\ndef value():\n    return {}\n"
CALLER = (
    "from mesolve._kernels import kernel\nfrom mesolve.callee import value\n@kernel\ndef call():\n    return value()\n"
)


def test_a_change_in_a_callee_reaches_its_cached_callers(tmp_path):
    (package := tmp_path / "mesolve").mkdir()
    for name in ("_kernels.py", "_progress.py"):
        shutil.copy(Path(mesolve.__file__).with_name(name), package)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    script = "from mesolve.caller import call; print(call(), sum(call.stats.cache_hits.values()))"
    outputs = []
    for value in (1, 1, 22):
        (package / "callee.py").write_text(CALLEE.format(value))
        outputs.append(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip())
    assert outputs == ["1 0", "1 1", "22 0"]


def test_a_cache_that_names_a_class_that_is_gone_is_passed_over(tmp_path):
    (package := tmp_path / "mesolve").mkdir()
    for name in ("_kernels.py", "_progress.py"):
        shutil.copy(Path(mesolve.__file__).with_name(name), package)
    (package / "__init__.py").touch()
    source = "import collections\nfrom mesolve._kernels import kernel\n{0} = collections.namedtuple('{0}', 'x')\n"
    for name in ("Old", "Newer"):
        (package / "pair.py").write_text(source.format(name) + "@kernel\ndef first(pair):\n    return pair.x\n")
        script = f"from mesolve.pair import *; print(first({name}(3)))"
        assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip() == "3"

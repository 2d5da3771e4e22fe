"""The cache of compiled kernels on disk, which many processes may fill at once."""

import atexit
import gc
import hashlib
import os
import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

from mesolve._cores import usable_cores
from mesolve._progress import announce

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from mesolve\.([\w.]+) import (.*)", re.MULTILINE)
# After this many seconds, whoever is compiling a kernel is no longer waited for.
_PATIENCE = 30.0

# A function, as "module:name", that calls kernels which the present job will need later. If this process has to
# compile, a second one runs it meanwhile.
rehearsal: ContextVar[str | None] = ContextVar("rehearsal", default=None)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """After a miss it holds a lock on the kernel, until `compiling` is closed. It needs a folder to write in."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba keys a kernel on its own file alone, and after an upgrade would keep running its callees' old code.
        index = self._cache_file
        index._source_stamp = _stamp(Path(function.__code__.co_filename))
        # Only the version is compared before an index is unpickled, and an old one may name a class that is gone.
        index._version = (index._version, index._source_stamp)
        self.compiling = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := super().load_overload(signature, context)) is not None:
            return found
        from filelock import FileLock

        announce("compiling, which happens only once")
        self.compiling.callback(announce, "")
        # Collecting garbage among the compiler's many objects would add a tenth to its time.
        if gc.isenabled():
            gc.disable()
            self.compiling.callback(gc.enable)
        # A timeout is an OSError too.
        with suppress(OSError, NotImplementedError):
            self.compiling.enter_context(FileLock(f"{self._cache_file._index_path}.lock", timeout=_PATIENCE))
            if name := rehearsal.get():
                _rehearse(name)
        return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """A full disk or a used-up quota costs the cache, not the run."""
        with suppress(OSError):
            super().save_overload(signature, compiled)


@cache
def _rehearse(name: str) -> None:
    """Not in a process that is held to one thread, nor in an MPI rank: its siblings have the other cores."""
    is_rank = any(variable.startswith(("PMI", "OMPI_COMM_")) for variable in os.environ)
    if usable_cores() > 1 and not is_rank and os.environ.get("OMP_NUM_THREADS") != "1":
        script = "import pkgutil, sys; sys.path[:] = sys.argv[2:]; pkgutil.resolve_name(sys.argv[1])()"
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(
            [sys.executable, "-c", script, name, *map(str, sys.path)], stdin=quiet, stdout=quiet, stderr=quiet
        )
        atexit.register(process.wait)
        atexit.register(process.kill)


@cache
def _stamp(path: Path) -> bytes:
    """A digest of a source file and of all that it imports from this package."""
    text = path.read_text(encoding="utf-8")
    digest = hashlib.sha256(text.encode())
    for module, names in _IMPORT.findall(text):
        stem = _PACKAGE.joinpath(*module.split("."))
        for source in (stem.with_suffix(".py"), *(stem / f"{name}.py" for name in re.findall(r"\w+", names))):
            if source.is_file():
                digest.update(_stamp(source))
    return digest.digest()

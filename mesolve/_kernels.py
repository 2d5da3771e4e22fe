"""Decorators and array types for compiled code."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from mesolve._progress import announce

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Int32s = NDArray[np.int32]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from mesolve\.([\w.]+) import (.*)", re.MULTILINE)
# Most of the time to compile a function of many arrays goes into the wrapper that lets Python call it.
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Announcer(event.Listener):  # type: ignore[misc]
    _depth = 0

    def on_start(self, _: Any) -> None:
        self._depth += 1
        announce("compiling; later runs skip this")

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            announce("")


event.register("numba:compile", _Announcer())


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Division follows IEEE rules, and the GIL is released."""
    return _cached(function)


def leaf(function: _Function) -> _Function:
    """A kernel that allocates and returns no array, and so can skip reference counting in hot loops."""
    return _cached(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """A leaf that is merged into its callers. A real call would copy every field of a tuple of arrays."""
    return _cached(function, _nrt=False, forceinline=True)


def inner(function: _Function) -> _Function:
    """Like `leaf`, but Python must not call it. It is cached as part of its callers."""
    return _compiled(function, _nrt=False, **_NO_WRAPPERS)


def merged(function: _Function) -> _Function:
    """Like `inlined`, but Python must not call it."""
    return _compiled(function, _nrt=False, forceinline=True, **_NO_WRAPPERS)


def _compiled(function: _Function, **options: bool) -> _Function:
    return cast(_Function, numba.njit(nogil=True, error_model="numpy", **options)(function))


def _cached(function: _Function, **options: bool) -> _Function:
    """Numba keys a kernel on its own file alone, and after an upgrade would keep running its callees' old code."""
    try:
        compiled = _compiled(function, cache=True, **options)
    except RuntimeError:  # no folder can be written, so every run compiles
        return _compiled(function, **options)
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = _stamp(Path(function.__code__.co_filename))
        # Only the version is compared before an index is unpickled, and an old one may name a class that is gone.
        index._version = (index._version, index._source_stamp)
        index.save = partial(_save_if_possible, index.save)
    return compiled


def _save_if_possible(save: Callable[..., None], *entry: Any) -> None:
    """A full disk or a used-up quota costs the cache, not the run."""
    with suppress(OSError):
        save(*entry)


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

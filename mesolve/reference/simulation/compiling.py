"""Decorators for kernels that only other kernels call.

Most of the time to compile a function of `Rules` goes into the wrapper that would let Python call it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inner(function: _Function) -> _Function:
    """Like `leaf`, but Python must not call it. It is cached as part of its callers."""
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def merged(function: _Function) -> _Function:
    """Like `inlined`, but Python must not call it."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))

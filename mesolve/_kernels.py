"""Decorators and array types for compiled code."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from mesolve._compiler import Kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Int32s = NDArray[np.int32]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Division follows IEEE rules, and the GIL is released."""
    return _compiled(function)


def leaf(function: _Function) -> _Function:
    """A kernel that allocates and returns no array, and so can skip reference counting in hot loops."""
    return _compiled(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """A leaf that is merged into its callers. A real call would copy every field of a tuple of arrays."""
    return _compiled(function, _nrt=False, forceinline=True)


def _compiled(function: _Function, **options: bool) -> _Function:
    return function if numba.config.DISABLE_JIT else cast(_Function, Kernel(function, **options))

"""The Numba dispatchers behind the kernels' decorators."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numba
from numba.core import types
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from mesolve._kernel_cache import KernelCache

# The versions of Numba on which `_pipeline` was tried. Any other gets its ordinary compiler, and only takes longer.
_TRIED = [(0, 68)]

if numba.version_info.short in _TRIED:
    from mesolve._pipeline import CalleeCompiler, KernelCompiler
else:
    CalleeCompiler = KernelCompiler = Compiler  # type: ignore[misc]


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Compiled code that names it gets a twin, which is cached as part of each caller."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        flags = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        super().__init__(function, targetoptions=flags, pipeline_class=KernelCompiler)
        with suppress(RuntimeError):  # no folder can be written, so every run compiles
            self._cache = KernelCache(function)
        flags = flags | {"no_cpython_wrapper": True}
        self._callee = _Callee(function, targetoptions=flags, pipeline_class=CalleeCompiler)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, getattr(self._cache, "compiling", nullcontext()):
            return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """Numba would compile it again for every literal and every integer width among its arguments."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        plain = map(types.unliteral, args)
        return super().get_call_template([types.int64 if kind == types.int32 else kind for kind in plain], kws)

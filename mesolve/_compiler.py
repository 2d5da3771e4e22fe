"""Numba dispatchers that do less work for functions which other compiled functions call.

By itself Numba gives each callee a Python wrapper and machine code of its own, once for every literal or integer width
among its arguments, and then links its LLVM code into the caller all the same. Here only that last step is kept.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numba
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from mesolve._kernel_cache import KernelCache

# `_CalleeCompiler` leans on Numba's internals. A later version gets its ordinary compiler, and only takes longer.
_LATEST_TRIED = (0, 68)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Compiled code that names it gets a twin, which is cached as part of each caller."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        flags = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        super().__init__(function, targetoptions=flags)
        with suppress(RuntimeError):  # no folder can be written, so every run compiles
            self._cache = KernelCache(function)
        pipeline = _CalleeCompiler if numba.version_info.short <= _LATEST_TRIED else Compiler
        self._callee = _Callee(function, targetoptions=flags | {"no_cpython_wrapper": True}, pipeline_class=pipeline)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, getattr(self._cache, "compiling", nullcontext()):
            return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)


class _Callee(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        plain = map(types.unliteral, args)
        return super().get_call_template([types.int64 if kind == types.int32 else kind for kind in plain], kws)


class _CalleeCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # The entry point is never called. It is the key to the code, and must be some new built-in method.
        result = super().compile_extra(function)._replace(entry_point=[].clear)
        result.target_context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class _LinkedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Its callers optimise it, and turn it into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

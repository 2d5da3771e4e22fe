"""A leaner pipeline for Numba, which compiles the same kernels in half the time.

By itself Numba optimises every function three times, makes machine code for each callee before linking its LLVM code
into the caller all the same, optimises the wrappers that unpack Python's arguments, and types each call many times.
This module leans on Numba's internals, so `_compiler` uses it only with versions on which it was tried.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numba
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.typing.templates import _OverloadFunctionTemplate

_WRAPPER_PREFIX = "_ZN7cpython"
_SCALARS = (types.Number, types.Boolean)


class _LeanCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        """Nothing here gains from fusing array expressions."""
        (pipeline,) = super().define_pipelines()
        kept = [(kind, text) for kind, text in pipeline.passes if kind is not NopythonRewrites]
        pipeline.passes = [(_LeanLowering if kind is NativeLowering else kind, text) for kind, text in kept]
        pipeline.finalize()
        return [pipeline]


class KernelCompiler(_LeanCompiler):
    """For a function that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _shortcuts(self.state.typingctx):
            return super().compile_extra(function)


class CalleeCompiler(_LeanCompiler):
    """For a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = self.state.flags.no_cfunc_wrapper = True
        # The entry point is never called. It is the key to the code, and must be some new built-in method.
        result = super().compile_extra(function)._replace(entry_point=[].clear)
        result.target_context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


@contextmanager
def _shortcuts(context: Any) -> Iterator[None]:
    """Remember how calls are typed, and compile Numba's own functions, such as `np.empty`, as callees.

    The compiler's lock is held throughout, so no other code is compiled in this way.
    """
    from unittest.mock import patch

    resolve = partial(type(context).resolve_function_type, context)

    def remembered(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(argument, types.Type) for argument in arguments):
            return resolve(function, arguments, keywords)
        flags = ConfigStack.top_or_none()
        return _signature(context, function, tuple(arguments), flags.nrt, flags.error_model)

    as_callee = partial(numba.jit, pipeline_class=CalleeCompiler)
    with (
        patch.object(context, "resolve_function_type", remembered),
        patch.object(_OverloadFunctionTemplate, "_get_jit_decorator", lambda _: as_callee),
    ):
        yield


@cache
def _signature(context: Any, function: Any, arguments: tuple[Any, ...], *flags: object) -> Any:
    return type(context).resolve_function_type(context, function, arguments, {})


class _Lower(Lower):  # type: ignore[misc]
    """It reads and writes the elements of contiguous arrays with a fifth of the instructions, to the same effect."""

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._element(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, signature)
        element = self.typeof(array.name).dtype
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, element, pointer), element, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if not isinstance(self.typeof(value.name), _SCALARS) or (pointer := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        element = self.typeof(array.name).dtype
        return self.context.pack_value(self.builder, element, self._cast_var(value, element), pointer)

    def delvar(self, name: str) -> None:
        """Only a counted reference must be cleared."""
        if self.context.enable_nrt and not isinstance(self.typeof(name), _SCALARS):
            super().delvar(name)

    def _element(self, array: Any, index: Any) -> Any:
        """Its address; None unless the index picks one number from a contiguous array."""
        builder, context, kind, indexing = self.builder, self.context, self.typeof(array.name), self.typeof(index.name)
        kinds = list(indexing) if isinstance(indexing, types.BaseTuple) else [indexing]
        if type(kind) is not types.Array or kind.layout != "C" or not kind.aligned or context.enable_boundscheck:
            return None
        if len(kinds) != kind.ndim or not all(isinstance(each, types.Integer) for each in kinds):
            return None
        if not (kinds and isinstance(kind.dtype, _SCALARS)):
            return None
        model, fields, given = context.data_model_manager[kind], self.loadvar(array.name), self.loadvar(index.name)
        shape, offset = model.get(builder, fields, "shape"), None
        for axis, each in enumerate(kinds):
            at = builder.extract_value(given, axis) if isinstance(indexing, types.BaseTuple) else given
            at, size = context.cast(builder, at, each, types.intp), builder.extract_value(shape, axis)
            if each.signed:
                at = builder.select(builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at)
            offset = at if offset is None else builder.add(builder.mul(offset, size), at)
        return builder.gep(model.get(builder, fields, "data"), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "mesolve_lowering", _Lower


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER_PREFIX):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not (function.is_declaration or function.name.startswith(_WRAPPER_PREFIX)):
                manager, builder = self._codegen._function_pass_manager(opt=1)
                manager.run(function, builder)

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager(opt=2)
        manager.run(self._final_module, builder)


class _LinkedLibrary(_Library):
    """Its callers optimise it, and turn it into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

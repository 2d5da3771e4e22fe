"""What compiled code needs from below Numba: the bits of a double, and BLAS on parts of arrays.

BLAS is linked by symbol name, not by address, so that kernels which call it can be cached.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas

from mesolve._errors import SolveError
from mesolve._kernels import Floats, leaf

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PLAIN, _TRANSPOSED = ord("N"), ord("T")


def _reinterpretation(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda _, value: (target(source), generate))


def _blas_integer() -> Any:
    """Where the low bytes come first, a 64-bit integer reads right in a BLAS of either width."""
    if sys.byteorder == "little":
        return types.int64
    if "char *, int *" not in repr(cython_blas.__pyx_capi__["dgemm"]):
        raise SolveError("on a big-endian machine, mesolve needs a SciPy whose BLAS takes 32-bit integers.")
    return types.int32


_INTEGER = _blas_integer()


def _fortran_routine(name: str) -> Any:
    """Takes a tuple of arguments and passes each by reference; an array stands for its first entry."""
    symbol = f"mesolve_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_blas", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                if isinstance(kind, types.Integer) and kind.bitwidth >= 32:
                    value = context.cast(builder, value, kind, _INTEGER)
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

    return intrinsic(lambda _, arguments: (types.void(arguments), generate))


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading an entry into the cache. The index need not lie in the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entry = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        flag = ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        routine = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(routine, [builder.bitcast(entry, cgutils.voidptr_t), flag(0), flag(2), flag(1)])

    return types.void(array, types.intp), generate


to_bits = _reinterpretation(types.float64, types.int64)
from_bits = _reinterpretation(types.int64, types.float64)
_dgemm, _dgemv = _fortran_routine("dgemm"), _fortran_routine("dgemv")

# A matrix is a flat array that starts at its first entry, and the distance between its rows.
Matrix = tuple[Floats, int]


@leaf
def gemm(shape: tuple[int, int, int], a: Matrix, flip_a: bool, b: Matrix, flip_b: bool, keep: float, c: Matrix) -> None:
    """c = a b + keep c, with a or b transposed if flipped. `shape` is c's rows and columns, then the depth."""
    rows, columns, depth = shape
    how_a, how_b = np.uint8(_TRANSPOSED if flip_a else _PLAIN), np.uint8(_TRANSPOSED if flip_b else _PLAIN)
    if rows > 0 and columns > 0:
        _dgemm((how_b, how_a, columns, rows, depth, 1.0, b[0], b[1], a[0], a[1], keep, c[0], c[1]))


@leaf
def gemv(rows: int, columns: int, a: Matrix, flip: bool, x: Floats, y: Floats) -> None:
    """y = a x, or x a if flipped. Neither dimension may be zero."""
    _dgemv((np.uint8(_PLAIN if flip else _TRANSPOSED), columns, rows, 1.0, a[0], a[1], x, 1, 0.0, y, 1))

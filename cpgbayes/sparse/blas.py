"""SciPy's BLAS and LAPACK, callable from kernels that are cached on disk.

A routine takes one tuple of its Fortran arguments, in which inner tuples only group them. Numbers
and the flags below are given by value, and a matrix as ``(array, offset)``. It returns its last
number as it stands afterwards, which for LAPACK is the status.
"""

from types import ModuleType
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas, cython_lapack

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED, NOT_UNIT = map(ord, "LLRNTN")


def _routine(module: ModuleType, name: str) -> Any:
    # Cached code cannot hold an address, but it can hold a symbol that each process resolves.
    symbol = f"cpgbayes_{name}"
    binding.add_symbol(symbol, get_cython_function_address(module.__name__, name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers, waiting = [], [(signature.args[0], values[0])]
        while waiting:
            kind, value = waiting.pop()
            if isinstance(kind, types.BaseTuple):
                parts = cgutils.unpack_tuple(builder, value)
                if not isinstance(kind[0], types.Array):
                    waiting += reversed(list(zip(kind, parts, strict=True)))
                    continue
                data = context.make_array(kind[0])(context, builder, parts[0]).data
                pointer = builder.gep(data, [context.cast(builder, parts[1], kind[1], types.intp)])
            elif isinstance(kind, types.Float):
                pointer = cgutils.alloca_once_value(builder, value)
            else:
                # The low bytes come first, so one word serves as a character or an integer.
                number = context.cast(builder, value, kind, types.int64)
                pointer = last = cgutils.alloca_once_value(builder, number)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
        return builder.load(last)

    def declare(typing_context: Any, arguments: Any) -> Any:
        return types.int64(arguments), generate

    return intrinsic(declare)


gemm, symm, syrk, trsm = (_routine(cython_blas, f"d{x}") for x in ("gemm", "symm", "syrk", "trsm"))
potrf, potri = (_routine(cython_lapack, f"d{x}") for x in ("potrf", "potri"))

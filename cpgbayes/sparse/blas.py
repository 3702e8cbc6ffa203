"""SciPy's BLAS and LAPACK, callable from kernels that are cached on disk.

A routine takes one tuple of its Fortran arguments, in which inner tuples only group them. Numbers
and the flags below are given by value, and a matrix as ``(array, offset)``. It returns its last
number as it stands afterwards, which for LAPACK is the status.
"""

from collections.abc import Callable, Iterator
from types import ModuleType

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas, cython_lapack

LOWER = ord("L")
LEFT = ord("L")
RIGHT = ord("R")
PLAIN = ord("N")
TRANSPOSED = ord("T")
NOT_UNIT = ord("N")


def _ungrouped(
    builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> Iterator[tuple[types.Type, ir.Value]]:
    """Yield the numbers and the matrices in nested tuples, each with its type."""
    is_group = isinstance(kind, types.BaseTuple) and not isinstance(kind[0], types.Array)
    if not is_group:
        yield kind, value
        return
    for part_kind, part in zip(kind, cgutils.unpack_tuple(builder, value), strict=True):
        yield from _ungrouped(builder, part_kind, part)


def _pointer_to(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> ir.Value:
    """Return the address of one argument, since Fortran takes them all by reference."""
    if isinstance(kind, types.BaseTuple):
        array, offset = cgutils.unpack_tuple(builder, value)
        data = context.make_array(kind[0])(context, builder, array).data
        return builder.gep(data, [context.cast(builder, offset, kind[1], types.intp)])
    if isinstance(kind, types.Float):
        return cgutils.alloca_once_value(builder, value)
    # The low bytes come first, so one word serves as a character or an integer.
    return cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int64))


def _routine(module: ModuleType, name: str) -> Callable[[tuple], int]:
    # Cached code cannot hold an address, but it can hold a symbol that each process resolves.
    symbol = f"cpgbayes_{name}"
    binding.add_symbol(symbol, get_cython_function_address(module.__name__, name))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        pointers = []
        for kind, value in _ungrouped(builder, signature.args[0], values[0]):
            pointer = _pointer_to(context, builder, kind, value)
            if isinstance(kind, types.Integer):
                last_integer = pointer
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        builder.call(function, pointers)
        return builder.load(last_integer)

    def declare(typing_context: object, arguments: types.Type) -> tuple[Signature, Callable]:
        return types.int64(arguments), generate

    return intrinsic(declare)


gemm = _routine(cython_blas, "dgemm")
symm = _routine(cython_blas, "dsymm")
syrk = _routine(cython_blas, "dsyrk")
trsm = _routine(cython_blas, "dtrsm")
potrf = _routine(cython_lapack, "dpotrf")
potri = _routine(cython_lapack, "dpotri")

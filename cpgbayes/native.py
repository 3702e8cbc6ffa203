"""Kernels bound to their data, which a sampler's threads can call without Python's lock.

A `Routine` has the C signature that nutpie asks of a log-density. Its data are any tuple of arrays,
numbers, other routines and `Link`s, copied as pointers into the layout that Numba gives that tuple.
Kernels call one another through these addresses, so none is compiled again as part of its caller.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.extending import intrinsic

from cpgbayes.numba_support import private_parts, unsupported_numba

with private_parts():
    from numba.core import cgutils
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target
    from numba.experimental import function_type  # noqa: F401, for `FunctionType`'s layout
    from numba.np.arrayobj import populate_array

_VECTOR = types.float64[::1]
_WORD, _NUMBERS = ir.IntType(64), ir.DoubleType().as_pointer()
# A density takes (length, x, out, value, data); a draw's expansion (length, length, x, out, data).
_DENSITY = ir.FunctionType(_WORD, [_WORD, _NUMBERS, _NUMBERS, _NUMBERS, cgutils.voidptr_t])
_EXPANSION = ir.FunctionType(_WORD, [_WORD, _WORD, _NUMBERS, _NUMBERS, cgutils.voidptr_t])
_FROM_PYTHON = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
# The statuses at which nutpie gives up, and at which it takes the point as impossible.
_FAILED, _NOT_FINITE = -1, 4
_NUMBERING = itertools.count()
# The members of Numba's structures, in the order in which `_words` writes them, and the size of
# each structure in words.
_LAYOUTS = (
    (_VECTOR, ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"), 7),
    (types.FunctionType(types.void()), ("c_addr", "py_addr", "jit_addr"), 3),
)


class Link:
    """A kernel compiled for arguments like `examples`; among its data, another can call it."""

    def __init__(self, kernel: Any, *examples: Any) -> None:
        arguments = tuple(x if isinstance(x, types.Type) else _type_of(x) for x in examples)
        if arguments not in kernel.overloads:
            kernel.compile(arguments)
        compiled = kernel.overloads[arguments]
        self.signature = compiled.signature
        with private_parts():
            self.address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


class Routine:
    """``kernel(data, x, out) -> float``, for vectors of the given lengths.

    Attributes
    ----------
    entry, data : int
        The addresses of a C function, and of what to pass as its last argument.
    errors : list
        Exceptions that Python code has raised inside it.
    """

    def __init__(self, kernel: Any, data: Any, inputs: int, outputs: int) -> None:
        _check_layouts()
        self._link = Link(kernel, data, _VECTOR, _VECTOR)
        self._kept = data
        self._words = np.array([inputs, outputs, *_words(data)], dtype=np.int64)
        self.entry = _entry(self._link.address, self._link.signature, _DENSITY)[0]
        self.data, self.outputs = self._words.ctypes.data, outputs
        self._inner = [x for x in _leaves(data) if isinstance(x, Routine)]

    @property
    def errors(self) -> list[BaseException]:
        """Exceptions that Python code has raised inside it."""
        return [error for routine in self._inner for error in routine.errors]

    @property
    def expansion(self) -> int:
        """The address of the same function, with the signature that nutpie asks of an expansion."""
        return _entry(self._link.address, self._link.signature, _EXPANSION)[0]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and `out`."""
        x, out = np.ascontiguousarray(x, dtype=float), np.empty(self.outputs + 1)
        if x.shape != (self._words[0],):
            raise ValueError(f"expected {self._words[0]} values, not {x.shape}")
        start = out.ctypes.data
        status = _FROM_PYTHON(self.entry)(len(x), x.ctypes.data, start + 8, start, self.data)
        for error in self.errors:
            raise error
        if status == _FAILED:
            raise MemoryError("a compiled routine failed")
        return float(out[0]), out[1:]


class Callback(Routine):
    """A routine that takes Python's lock to run ``function(x, out)``, for what has no kernel."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], float], size: int) -> None:
        errors: list[BaseException] = []

        def run(length: int, x: int, out: int, value: int, data: int) -> int:
            try:
                result = function(_vector(x, size), _vector(out, size))
            except BaseException as error:
                # A flat value lets the chains go on until they are stopped; NaN would panic them.
                errors.append(error)
                result = _vector(out, size)[:] = 0.0
            _vector(value, 1)[0] = result
            return 0

        self._errors, self._words, self._kept = errors, np.array([size, size]), _FROM_PYTHON(run)
        self.entry = ctypes.cast(self._kept, ctypes.c_void_p).value or 0
        self.data, self.outputs = 0, size

    @property
    def errors(self) -> list[BaseException]:
        """Exceptions that the function has raised."""
        return self._errors


@intrinsic
def call(typing_context: Any, routine: Any, x: Any, out: Any) -> Any:
    """In a kernel, run a `Routine` that is part of its data, and return the value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry, data = cgutils.unpack_tuple(builder, arguments[0])
        vectors = [context.make_array(_VECTOR)(context, builder, x) for x in arguments[1:]]
        value = cgutils.alloca_once_value(builder, ir.DoubleType()(np.nan))
        pointers = *(x.data for x in vectors), value, builder.inttoptr(data, cgutils.voidptr_t)
        builder.call(builder.inttoptr(entry, _DENSITY.as_pointer()), [vectors[0].nitems, *pointers])
        return builder.load(value)

    return types.float64(routine, _VECTOR, _VECTOR), generate


def _vector(address: int, size: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_double * size).from_address(address))


def _leaves(value: Any) -> list[Any]:
    return [x for part in value for x in _leaves(part)] if isinstance(value, tuple) else [value]


def _type_of(value: Any) -> Any:
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type_of(x) for x in value], type(value))
    if isinstance(value, Link):
        return types.FunctionType(value.signature)
    return types.UniTuple(types.int64, 2) if isinstance(value, Routine) else typeof(value)


@functools.cache
def _check_layouts() -> None:
    """Refuse a Numba whose structures differ from `_words`: kernels would read stray memory."""
    context = cpu_target.target_context
    for kind, members, words in _LAYOUTS:
        with private_parts():
            model = context.data_model_manager[kind]
            found = tuple(model._fields)
            size = context.get_abi_sizeof(model.get_data_type())
        if found != members or size != 8 * words:
            raise unsupported_numba(f"it lays out a value of type {kind} in another way")


def _words(data: Any) -> list[int]:
    """Lay data out as Numba does. An array has no owner there, so threads count no references."""
    words: list[int] = []
    for x in _leaves(data):
        if isinstance(x, np.ndarray):
            words += [0, 0, x.size, x.itemsize, x.ctypes.data, *x.shape, *x.strides]
        elif isinstance(x, Routine | Link):
            words += [0, 0, x.address] if isinstance(x, Link) else [x.entry, x.data]
        else:
            words.append(np.float64(x).view(np.int64).item() if isinstance(x, float) else x or 0)
    return words


@functools.cache
@global_compiler_lock
@private_parts()
def _entry(address: int, signature: Any, shape: ir.FunctionType) -> tuple[int, Any]:
    """Return the address of a C function that unpacks its data and calls a kernel, and its code."""
    context, name = cpu_target.target_context, f"cpgbayes_entry_{next(_NUMBERING)}"
    library = context.codegen().create_library(name)
    function = ir.Function(module := library.create_ir_module(name), shape, name)
    builder, is_density = ir.IRBuilder(function.append_basic_block()), shape is _DENSITY
    words, vectors = builder.bitcast(function.args[4], _WORD.as_pointer()), []
    for place, pointer in enumerate(function.args[1:3] if is_density else function.args[2:4]):
        length = builder.load(builder.gep(words, [_WORD(place)]))
        array = context.make_array(_VECTOR)(context, builder)
        populate_array(array, pointer, [length], [_WORD(8)], _WORD(8), None)
        vectors.append(array._getvalue())
    model = context.data_model_manager[signature.args[0]]
    start = builder.bitcast(builder.gep(words, [_WORD(2)]), model.get_data_type().as_pointer())
    arguments = [model.load_from_data_pointer(builder, start), *vectors]
    kind = context.call_conv.get_function_type(types.float64, signature.args).as_pointer()
    kernel = builder.inttoptr(_WORD(address), kind)
    status, value = context.call_conv.call_function(
        builder, kernel, types.float64, signature.args, arguments
    )
    value = builder.select(status.is_error, value.type(np.nan), value)
    if is_density:
        builder.store(value, function.args[3])
    finite = builder.fcmp_ordered("==", builder.fsub(value, value), value.type(0))
    outcome = builder.select(finite, _WORD(0), _WORD(_NOT_FINITE))
    builder.ret(builder.select(status.is_error, _WORD(_FAILED), outcome))
    library.add_ir_module(module)
    library.finalize()
    return library.get_pointer_to_function(name), library

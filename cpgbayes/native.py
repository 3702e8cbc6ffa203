"""Kernels bound to their data, which can call one another and run without Python's lock.

A `Routine` is a C function, ``(x, out, data) -> value``. Its data are any tuple of arrays, numbers,
other routines and `Link`s, copied as pointers into the layout that Numba gives that tuple. Kernels
call routines by their addresses, so none is compiled again as part of its caller, and a new model
compiles nothing.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence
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

# A function that Numba compiles. It has no public type.
type Kernel = Any

_VECTOR = types.float64[::1]
_WORD = ir.IntType(64)
_NUMBERS = ir.DoubleType().as_pointer()
# A routine's C function, for LLVM and for ctypes.
_ENTRY = ir.FunctionType(ir.DoubleType(), [_NUMBERS, _NUMBERS, _WORD.as_pointer()])
_FROM_PYTHON = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)
# A routine's data start with these words, and go on with those of the kernel's first argument.
_INPUTS, _OUTPUTS, _KERNEL, _HAS_FAILED, _ARGUMENT = range(5)
_NUMBERING = itertools.count()
# The members of Numba's structures, in the order in which `_words` writes them, and the size of
# each structure in words.
_LAYOUTS = (
    (_VECTOR, ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"), 7),
    (types.FunctionType(types.void()), ("c_addr", "py_addr", "jit_addr"), 3),
)


class Link:
    """A kernel compiled for arguments like `examples`; among its data, another can call it."""

    def __init__(self, kernel: Kernel, *examples: object) -> None:
        arguments = tuple(x if isinstance(x, types.Type) else _type_of(x) for x in examples)
        if arguments not in kernel.overloads:
            kernel.compile(arguments)
        compiled = kernel.overloads[arguments]
        self.signature = compiled.signature
        with private_parts():
            self.address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


class Routine:
    """``kernel(data, x, out) -> float``, for vectors of the given lengths.

    Parameters
    ----------
    kernel, data, inputs, outputs
    calls : sequence of Routine
        Any others whose addresses the data hold as plain numbers.

    Attributes
    ----------
    entry, data : int
        The addresses of the C function, and of what to pass as its last argument.
    inputs, outputs : int
    """

    def __init__(
        self,
        kernel: Kernel,
        data: object,
        inputs: int,
        outputs: int,
        calls: Sequence["Routine"] = (),
    ) -> None:
        _check_layouts()
        link = Link(kernel, data, _VECTOR, _VECTOR)
        # The words point into the data, which must therefore live as long as they do.
        self._kept = data
        self._words = np.array([inputs, outputs, link.address, 0, *_words(data)], dtype=np.int64)
        self._inner = [*calls, *(x for x in _leaves(data) if isinstance(x, Routine))]
        self.entry = _entry(link.signature.args[0])[0]
        self.data = self._words.ctypes.data
        self.inputs = inputs
        self.outputs = outputs

    @functools.cached_property
    def _reached(self) -> list["Routine"]:
        """Itself, and every routine that a call to it may run."""
        return [self, *(x for inner in self._inner for x in inner._reached)]

    def _own_errors(self) -> list[BaseException]:
        # A kernel that checks no index can fail only for want of memory.
        return [MemoryError("a compiled routine failed")] if self._words[_HAS_FAILED] else []

    @property
    def errors(self) -> list[BaseException]:
        """The exceptions that have been raised inside it."""
        return [error for routine in self._reached for error in routine._own_errors()]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and `out`."""
        x = np.ascontiguousarray(x, dtype=float)
        if x.shape != (self.inputs,):
            raise ValueError(f"expected {self.inputs} values, not {x.shape}")
        out = np.empty(self.outputs)
        value = _FROM_PYTHON(self.entry)(x.ctypes.data, out.ctypes.data, self.data)
        # Whatever fails inside gives NaN.
        for error in self.errors if not np.isfinite(value) else ():
            raise error
        return value, out


class Callback(Routine):
    """A routine that takes Python's lock to run ``function(x, out)``, for what has no kernel."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], float], size: int) -> None:
        raised: list[BaseException] = []

        def run(x: int, out: int, data: int) -> float:
            # An exception cannot pass through compiled code, so it is kept for `errors`.
            try:
                return np.nan if raised else function(_vector(x, size), _vector(out, size))
            except BaseException as error:
                raised.append(error)
                return np.nan

        self._raised = raised
        self._kept = _FROM_PYTHON(run)
        self._inner = []
        self.entry = ctypes.cast(self._kept, ctypes.c_void_p).value or 0
        self.data = 0
        self.inputs = self.outputs = size

    def _own_errors(self) -> list[BaseException]:
        return self._raised


@intrinsic
def call(typing_context: Any, routine: Any, x: Any, out: Any) -> Any:
    """In a kernel, run a `Routine` that is part of its data, or its two addresses.

    It returns the routine's value, which is NaN if that failed.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry, data = cgutils.unpack_tuple(builder, arguments[0])
        vectors = [context.make_array(_VECTOR)(context, builder, x).data for x in arguments[1:]]
        function = builder.inttoptr(entry, _ENTRY.as_pointer())
        return builder.call(function, [*vectors, builder.inttoptr(data, _WORD.as_pointer())])

    return types.float64(routine, _VECTOR, _VECTOR), generate


def _vector(address: int, size: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_double * size).from_address(address))


def _leaves(value: object) -> list[Any]:
    """Return what nested tuples hold, in order."""
    return [x for part in value for x in _leaves(part)] if isinstance(value, tuple) else [value]


def _type_of(value: object) -> types.Type:
    """Return the type that a kernel sees: a routine is its two addresses."""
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


def _words(data: object) -> list[int]:
    """Lay data out as Numba does. An array has no owner there, so threads count no references."""
    words: list[int] = []
    for x in _leaves(data):
        if isinstance(x, np.ndarray):
            words += [0, 0, x.size, x.itemsize, x.ctypes.data, *x.shape, *x.strides]
        elif isinstance(x, Link):
            words += [0, 0, x.address]
        elif isinstance(x, Routine):
            words += [x.entry, x.data]
        elif isinstance(x, float):
            words.append(np.float64(x).view(np.int64).item())
        else:
            words.append(x or 0)
    return words


@functools.cache
@global_compiler_lock
@private_parts()
def _entry(data_type: types.Type) -> tuple[int, object]:
    """Compile the C function of any routine whose data have this type.

    It unpacks the words, and calls the kernel that they name. Returns its address, and the library
    that holds its code.
    """
    context = cpu_target.target_context
    name = f"cpgbayes_entry_{next(_NUMBERING)}"
    library = context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = ir.Function(module, _ENTRY, name)
    builder = ir.IRBuilder(function.append_basic_block())
    x, out, words = function.args

    def word(number: int) -> ir.Value:
        return builder.gep(words, [_WORD(number)])

    model = context.data_model_manager[data_type]
    data = builder.bitcast(word(_ARGUMENT), model.get_data_type().as_pointer())
    arguments = [model.load_from_data_pointer(builder, data)]
    for numbers, length in ((x, _INPUTS), (out, _OUTPUTS)):
        array = context.make_array(_VECTOR)(context, builder)
        populate_array(array, numbers, [builder.load(word(length))], [_WORD(8)], _WORD(8), None)
        arguments.append(array._getvalue())

    argument_types = (data_type, _VECTOR, _VECTOR)
    kernel_type = context.call_conv.get_function_type(types.float64, argument_types)
    compiled = builder.inttoptr(builder.load(word(_KERNEL)), kernel_type.as_pointer())
    status, value = context.call_conv.call_function(
        builder, compiled, types.float64, argument_types, arguments
    )
    with builder.if_then(status.is_error, likely=False):
        builder.store(_WORD(1), word(_HAS_FAILED))
    builder.ret(builder.select(status.is_error, value.type(np.nan), value))
    library.add_ir_module(module)
    library.finalize()
    return library.get_pointer_to_function(name), library

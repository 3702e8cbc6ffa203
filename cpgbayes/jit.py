"""The one way in which this package compiles a kernel."""

import contextlib
import functools
import hashlib
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from cpgbayes.numba_support import private_parts

with private_parts():
    from numba.core import event
    from numba.core.ccallback import CFunc
    from numba.core.dispatcher import Dispatcher

# A compiled function. Numba has no types for a checker, and kernels call one another with values
# that only its compiler sees.
type Kernel = Any
# ``function(values, out)`` on pointers to complex numbers.
type ComplexFunction = Callable[[Any, Any], None]

_DEFAULTS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., object] | None = None, **options: Any) -> Kernel:
    """Compile with Numba: cached on disk, free of the GIL, with NumPy's rules for 1/0.

    Use as ``@kernel`` or, with Numba's options, ``@kernel(inline="always")``.
    """
    if function is None:
        return functools.partial(kernel, **options)
    compiled = numba.njit(function, **{**_DEFAULTS, **options})
    if not numba.config.DISABLE_JIT:
        _cache_on_disk(compiled, function.__module__)
    return compiled


def _cache_on_disk(compiled: Dispatcher | CFunc, module: str) -> None:
    """Turn on Numba's cache, so that it neither serves old code nor fails on a full disk."""
    with private_parts():
        try:
            compiled.enable_caching()
        except RuntimeError:
            return  # no folder is writable
        cache = compiled._cache
        index = cache._cache_file
        index_path = Path(index._index_path)
        save = cache.save_overload
        # Setting an attribute that Numba no longer has would pass unnoticed; deleting it does not.
        del index._source_stamp
    # Numba watches a kernel's own file alone, and would keep old code from the files it calls.
    index._source_stamp = source_stamp(module)

    def save_if_possible(signature: object, code: object) -> None:
        try:
            save(signature, code)
        except OSError:
            # The index is written first, and could now point to the code of an older release.
            with contextlib.suppress(OSError):
                index_path.unlink()

    cache.save_overload = save_if_possible


@functools.cache
def _compiled(function: ComplexFunction) -> CFunc:
    pointer = numba.types.CPointer(numba.types.complex128)
    signature = ((pointer, pointer), numba.types.void)
    compiled = CFunc(function, signature, {}, {"error_model": "numpy"})
    _cache_on_disk(compiled, function.__module__)
    compiled.compile()
    return compiled


def address_of(function: ComplexFunction) -> int:
    """Compile ``function(values, out)`` for complex arrays, to be run by `call_address`.

    A kernel that is handed the address need not know, or be compiled for, each such function.
    """
    return _compiled(function).address


@intrinsic
def call_address(
    typing_context: object,
    address: numba.types.Type,
    values: numba.types.Type,
    out: numba.types.Type,
) -> tuple[object, Callable[..., None]]:
    """In a kernel, run the function that `address_of` compiled.

    Numba calls this with the types of the arguments, and `generate` then writes the LLVM code.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: tuple) -> None:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        function = builder.inttoptr(arguments[0], function_type.as_pointer())
        builder.call(function, pointers)

    return numba.types.void(address, values, out), generate


@functools.cache
def _sources(module: str) -> frozenset[str]:
    """Return a module's name, and those of this package from which it can reach a kernel."""
    found = {module}
    for value in list(vars(sys.modules[module]).values()):
        if isinstance(value, ModuleType):
            name = value.__name__
        elif isinstance(value, Dispatcher):
            name = value.py_func.__module__
        else:
            continue
        if name != module and name.startswith("cpgbayes."):
            found |= _sources(name)
    return frozenset(found)


@functools.cache
def source_stamp(module: str) -> str:
    """Return a hash of every file whose code a module's kernels can call."""
    files = sorted(str(sys.modules[name].__file__) for name in _sources(module) | {__name__})
    return hashlib.sha256(b"".join(Path(name).read_bytes() for name in files)).hexdigest()


class _CompileNotice(event.Listener):
    """Says once why the first run is slow."""

    told = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        # The bridge's wrappers are compiled with each PyMC graph, so "once" would be untrue.
        is_kernel = module.startswith("cpgbayes.") and not module.startswith("cpgbayes.bridge.")
        if is_kernel and not self.told:
            self.told = True
            logging.getLogger("cpgbayes").warning(
                "cpgbayes is compiling its numerical code. This happens once; later runs are quick."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())

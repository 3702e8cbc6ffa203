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
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

_DEFAULTS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with Numba: cached on disk, free of the GIL, with NumPy's rules for 1/0.

    Use as ``@kernel`` or, with Numba's options, ``@kernel(inline="always")``.
    """
    if function is None:
        return functools.partial(kernel, **options)
    compiled = numba.njit(function, **{**_DEFAULTS, **options})
    try:
        compiled.enable_caching()
    except (RuntimeError, AttributeError):
        return compiled  # no folder is writable, or Numba is switched off
    # Numba watches a kernel's own file alone, and would keep old code from the files it calls.
    index = getattr(compiled._cache, "_cache_file", None)
    if hasattr(index, "_source_stamp"):
        index._source_stamp = source_stamp(function.__module__)  # type: ignore[union-attr]
    return compiled


@functools.cache
def _compiled(function: Callable[[Any, Any], None]) -> Any:
    pointer = numba.types.CPointer(numba.types.complex128)
    compiled = CFunc(function, ((pointer, pointer), numba.types.void), {}, {"error_model": "numpy"})
    with contextlib.suppress(RuntimeError):  # no folder is writable
        compiled.enable_caching()
    compiled.compile()
    return compiled


def address_of(function: Callable[[Any, Any], None]) -> int:
    """Compile ``function(values, out)`` for complex arrays, to be run by `call_address`.

    A kernel that is handed the address need not know, or be compiled for, each such function.
    """
    return _compiled(function).address


@intrinsic
def call_address(typing_context: Any, address: Any, values: Any, out: Any) -> Any:
    """In a kernel, run the function that `address_of` compiled."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        shape = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), pointers)

    return numba.types.void(address, values, out), generate


@functools.cache
def _sources(module: str) -> frozenset[str]:
    """Return a module's name, and those of this package from which it can reach a kernel."""
    found = {module}
    for value in list(vars(sys.modules[module]).values()):
        if isinstance(value, Dispatcher | ModuleType):
            name = value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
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
        if module.startswith("cpgbayes.") and not self.told:
            self.told = True
            logging.getLogger("cpgbayes").warning(
                "cpgbayes is compiling its numerical code. This happens once; later runs are quick."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())

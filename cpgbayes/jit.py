"""The one way in which this package compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with Numba: cached on disk, free of the GIL, with NumPy's rules for 1/0.

    Use as ``@kernel`` or, with Numba's options, ``@kernel(inline="always")``.
    """
    compile_ = numba.njit(**{"cache": True, "nogil": True, "error_model": "numpy", **options})
    return compile_ if function is None else compile_(function)

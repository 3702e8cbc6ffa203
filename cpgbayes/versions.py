"""The versions that a fit records, so that it can be repeated."""

import functools
import platform
from importlib import metadata

__version__ = "0.1.0"


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of this package, Python and the libraries that affect results."""
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "nutpie")}
    return {"cpgbayes": __version__, "Python": platform.python_version(), **libraries}

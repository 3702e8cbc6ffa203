"""The releases of Numba whose private parts `jit` and `native` are known to fit."""

from collections.abc import Iterator
from contextlib import contextmanager

# As in pyproject.toml. pip keeps to it, but conda or a later upgrade of Numba may not.
REQUIREMENT = "numba>=0.65,<0.69"


class UnsupportedNumbaError(ImportError):
    """The installed Numba differs from those that we know, in a way that matters."""


def unsupported_numba(difference: str) -> UnsupportedNumbaError:
    """Return the error for a Numba that differs from the ones we know; `difference` says how."""
    from importlib import metadata  # slow to import

    return UnsupportedNumbaError(
        f"cpgbayes cannot run on Numba {metadata.version('numba')}, since {difference}. Its "
        f'results could not be trusted. Run: pip install "{REQUIREMENT}", or upgrade cpgbayes.'
    )


@contextmanager
def private_parts() -> Iterator[None]:
    """Turn a missing private name of Numba's into an error that says what to do."""
    try:
        yield
    except UnsupportedNumbaError:
        raise
    except (ImportError, AttributeError) as error:
        raise unsupported_numba(f"a part that it uses has moved ({error})") from error

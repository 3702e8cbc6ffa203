"""Models for data that are positive except for exact zeros, and for counts without zeros."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Public name -> module. Loading on first use keeps PyMC and Matplotlib out of `import cpgbayes`.
_EXPORTS = {
    "FitWarning": "errors",
    "InputError": "errors",
    "PoissonGamma": "distributions.tweedie",
    "Prior": "priors",
    "Tweedie": "distributions.tweedie",
    "ZeroTruncatedNegativeBinomial": "distributions.truncated",
    "ZeroTruncatedPoisson": "distributions.truncated",
    "bambi_family": "bambi_families",
    "bambi_priors": "bambi_families",
    "read_table": "tables",
}
_SUBPACKAGES = ("datasets", "plots", "stats")

__all__ = sorted([*_EXPORTS, *_SUBPACKAGES])

if TYPE_CHECKING:
    from cpgbayes.bambi_families import bambi_family as bambi_family
    from cpgbayes.bambi_families import bambi_priors as bambi_priors
    from cpgbayes.distributions.truncated import (
        ZeroTruncatedNegativeBinomial as ZeroTruncatedNegativeBinomial,
    )
    from cpgbayes.distributions.truncated import ZeroTruncatedPoisson as ZeroTruncatedPoisson
    from cpgbayes.distributions.tweedie import PoissonGamma as PoissonGamma
    from cpgbayes.distributions.tweedie import Tweedie as Tweedie
    from cpgbayes.errors import FitWarning as FitWarning
    from cpgbayes.errors import InputError as InputError
    from cpgbayes.priors import Prior as Prior
    from cpgbayes.tables import read_table as read_table


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"cpgbayes.{name}")
    if name in _EXPORTS:
        return getattr(import_module(f"cpgbayes.{_EXPORTS[name]}"), name)
    raise AttributeError(f"module 'cpgbayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

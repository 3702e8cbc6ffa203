"""Models for data that are positive except for exact zeros, and for counts without zeros."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Public name -> module. Loading on first use keeps PyMC and Matplotlib out of `import cpgbayes`.
_EXPORTS = {
    "DiscreteLawOfLeaks": "distributions.leaks",
    "Fit": "fit",
    "FitWarning": "errors",
    "InputError": "errors",
    "LawOfLeaks": "distributions.leaks",
    "Model": "model",
    "PoissonGamma": "distributions.tweedie",
    "Prior": "priors",
    "Tweedie": "distributions.tweedie",
    "ZeroTruncatedNegativeBinomial": "distributions.truncated",
    "ZeroTruncatedPoisson": "distributions.truncated",
    "bambi_family": "bambi_families",
    "bambi_priors": "bambi_families",
    "compare_uncertainty": "comparison",
    "delta": "factories",
    "glmm": "factories",
    "pgm": "factories",
    "rdlol": "leaks.model",
    "read_table": "tables",
    "rlol": "leaks.model",
    "truncation_table": "workflow.truncation",
}
_SUBPACKAGES = ("datasets", "plots", "stats")

__all__ = sorted([*_EXPORTS, *_SUBPACKAGES])

if TYPE_CHECKING:
    from cpgbayes.bambi_families import bambi_family as bambi_family
    from cpgbayes.bambi_families import bambi_priors as bambi_priors
    from cpgbayes.comparison import compare_uncertainty as compare_uncertainty
    from cpgbayes.distributions.leaks import DiscreteLawOfLeaks as DiscreteLawOfLeaks
    from cpgbayes.distributions.leaks import LawOfLeaks as LawOfLeaks
    from cpgbayes.distributions.truncated import (
        ZeroTruncatedNegativeBinomial as ZeroTruncatedNegativeBinomial,
    )
    from cpgbayes.distributions.truncated import ZeroTruncatedPoisson as ZeroTruncatedPoisson
    from cpgbayes.distributions.tweedie import PoissonGamma as PoissonGamma
    from cpgbayes.distributions.tweedie import Tweedie as Tweedie
    from cpgbayes.errors import FitWarning as FitWarning
    from cpgbayes.errors import InputError as InputError
    from cpgbayes.factories import delta as delta
    from cpgbayes.factories import glmm as glmm
    from cpgbayes.factories import pgm as pgm
    from cpgbayes.fit import Fit as Fit
    from cpgbayes.leaks.model import rdlol as rdlol
    from cpgbayes.leaks.model import rlol as rlol
    from cpgbayes.model import Model as Model
    from cpgbayes.priors import Prior as Prior
    from cpgbayes.tables import read_table as read_table
    from cpgbayes.workflow.truncation import truncation_table as truncation_table


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"cpgbayes.{name}")
    if name in _EXPORTS:
        return getattr(import_module(f"cpgbayes.{_EXPORTS[name]}"), name)
    raise AttributeError(f"module 'cpgbayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

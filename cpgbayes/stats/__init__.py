"""The package's distributions in SciPy's manner, without PyMC."""

from cpgbayes.stats._compound_laws import poisson_gamma, tweedie
from cpgbayes.stats._leaks_laws import discrete_law_of_leaks, law_of_leaks
from cpgbayes.stats._truncated_laws import truncated_negbinomial, truncated_poisson

__all__ = [
    "discrete_law_of_leaks",
    "law_of_leaks",
    "poisson_gamma",
    "truncated_negbinomial",
    "truncated_poisson",
    "tweedie",
]


def __dir__() -> list[str]:
    return __all__

"""The package's distributions in SciPy's manner, without PyMC."""

from cpgbayes.stats._laws.discrete_law_of_leaks import discrete_law_of_leaks
from cpgbayes.stats._laws.generalized_gamma import generalized_gamma
from cpgbayes.stats._laws.hurdle_generalized_gamma import hurdle_generalized_gamma
from cpgbayes.stats._laws.law_of_leaks import law_of_leaks
from cpgbayes.stats._laws.poisson_gamma import poisson_gamma
from cpgbayes.stats._laws.truncated_negbinomial import truncated_negbinomial
from cpgbayes.stats._laws.truncated_poisson import truncated_poisson
from cpgbayes.stats._laws.tweedie import tweedie

__all__ = [
    "discrete_law_of_leaks",
    "generalized_gamma",
    "hurdle_generalized_gamma",
    "law_of_leaks",
    "poisson_gamma",
    "truncated_negbinomial",
    "truncated_poisson",
    "tweedie",
]


def __dir__() -> list[str]:
    return __all__

"""The package's distributions in SciPy's manner, without PyMC."""

from cpgbayes.stats._compound_laws import poisson_gamma, tweedie

__all__ = ["poisson_gamma", "tweedie"]


def __dir__() -> list[str]:
    return __all__

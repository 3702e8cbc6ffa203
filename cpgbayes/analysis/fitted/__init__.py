"""A fitted model, with a file for each group of its methods.

`Fit` is a `Fitted` that also knows the layers above this one, and so can be saved and reported.
"""

from cpgbayes.analysis.fitted.checks import CheckMethods
from cpgbayes.analysis.fitted.estimates import EstimateMethods
from cpgbayes.analysis.fitted.strata import StrataMethods
from cpgbayes.errors import InputError


class Fitted(EstimateMethods, CheckMethods, StrataMethods):
    """A specification and a result, with every question that can be asked of them."""


def as_fitted(fit: object) -> Fitted:
    """Return a fit, and refuse anything else."""
    if not isinstance(fit, Fitted):
        raise InputError(f"This takes one fit, from Model.fit, not {type(fit).__name__}.")
    return fit

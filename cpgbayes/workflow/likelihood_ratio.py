"""The likelihood ratio test of nested models."""

from math import comb
from typing import NamedTuple

from scipy.special import chdtrc

from cpgbayes.analysis.comparison.comparable import check_comparable, check_maxima, named_fits
from cpgbayes.analysis.comparison.nesting import (
    count_split_variances,
    count_unsigned_correlations,
    count_variances,
    why_not_nested,
)
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.fit import Fit

_ROUNDING = 1e-3
_ADVICE = "To rank models that are not nested, use compare()."


class LikelihoodRatio(NamedTuple):
    """The result of `lr_test`; `boundary` counts the parameters tested at an end of their range."""

    statistic: float
    df: int
    p_value: float
    boundary: int


def lr_test(small: Fit, large: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it.

    Where variances are tested at zero, or a negative binomial against its Poisson, the statistic
    is referred to a mixture of chi-squares with binomial weights (Self & Liang 1987). With one
    such parameter that halves the p-value; with several it takes their estimates to be independent.

    Parameters
    ----------
    small, large : Fit
        Maximum likelihood fits of the same data.

    Returns
    -------
    LikelihoodRatio
        ``statistic``, ``df``, ``p_value`` and ``boundary``.

    Raises
    ------
    InputError
        If the data differ, or the models are not nested.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=300, years=3)
    >>> small = cpg.glmm("catch_kg ~ C(year)", hauls).fit("mle")
    >>> large = cpg.glmm("catch_kg ~ C(year) + (1|vessel)", hauls).fit("mle")
    >>> test = cpg.lr_test(small, large)
    >>> test.df, test.boundary
    (1, 1)
    """
    fits = named_fits({"the small model": small, "the large model": large})
    orders = check_comparable(fits)
    check_maxima(fits, orders)
    df = len(large.structure.free) - len(small.structure.free)
    if df < 1:
        raise InputError(f"The second model must have more parameters than the first. {_ADVICE}")
    if reason := why_not_nested(small.structure, large.structure, orders["the large model"]):
        raise InputError(f"The models are not nested: {reason}. {_ADVICE}")
    assert small.loglik is not None
    assert large.loglik is not None
    statistic = 2 * (large.loglik - small.loglik)
    if statistic < -_ROUNDING:
        raise InputError(
            f"The large model's log-likelihood is lower, by {-statistic / 2:.3g}, so it does not "
            f"contain the small one or is at a local maximum. {_ADVICE}"
        )
    statistic = statistic if statistic > _ROUNDING**2 else 0.0
    boundary = min(_on_boundary(small.structure, large.structure), df)
    return LikelihoodRatio(statistic, df, _mixture_tail(statistic, df, boundary), boundary)


def _mixture_tail(statistic: float, df: int, boundary: int) -> float:
    """Return the p-value, where each estimate at a boundary leaves it with a chance of a half."""
    total = 0.0
    for off_boundary in range(boundary + 1):
        degrees = df - boundary + off_boundary
        # With no degree of freedom, the chi-square is a point mass at zero.
        tail = chdtrc(degrees, statistic) if degrees else float(statistic == 0)
        total += comb(boundary, off_boundary) * tail
    return float(total / 2**boundary)


def _on_boundary(small: Structure, large: Structure) -> int:
    """Count the parameters that the small model puts at an end of their range."""
    # Sigmas that the small model takes to be equal are not tested at zero.
    added = count_variances(large) - count_variances(small) - count_split_variances(small, large)
    variances = max(added, 0)
    # A correlation that comes with a new variance is not tested at zero: it has no null value.
    # Nor is one that the small model holds at some other value.
    correlations = count_unsigned_correlations(large) - count_unsigned_correlations(small)
    dependence = small.with_role("dependence")
    holds_one = any(small.parameters[index].fixed for index in small.folded if index in dependence)
    if variances or holds_one:
        correlations = 0
    limits_of_family = large.family.boundaries_to(small.family) or 0
    return variances + max(correlations, 0) + limits_of_family

"""The discrete law of leaks in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.errors import InputError
from cpgbayes.stats._discrete_leaks import (
    count_derivatives,
    count_quantile,
    count_tails,
    draw_counts,
)
from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import (
    Counts,
    Frozen,
    Seed,
    Size,
    Values,
    both_log_tails,
    broadcast_to_size,
    log_positive,
)


class _FrozenDiscreteLeaks(Frozen):
    """A Poisson number of geometric clumps, given log lam and logit p."""

    def __init__(self, log_lam: np.ndarray, logit: np.ndarray) -> None:
        self.log_lam = log_lam
        self.logit = logit
        self.inputs = (log_lam, logit)

    def logpdf(self, y: ArrayLike) -> Values:
        return count_derivatives(y, self.inputs, order=0)[0]

    def log_tail(self, y: ArrayLike, *, upper: bool) -> Values:
        return count_tails(y, self.inputs)[int(upper)]

    def quantile(self, probability: ArrayLike, *, upper: bool) -> Values:
        log_lower, log_upper = both_log_tails(probability, upper=upper)
        return count_quantile(log_lower, log_upper, self.inputs)

    def mean(self) -> Values:
        return np.exp(self.log_lam) * (1 + np.exp(-self.logit))

    def variance(self) -> Values:
        return self.mean() * (1 + 2 * np.exp(-self.logit))

    def draw(self, size: Size, random_state: Seed) -> Counts:
        if not np.all(self.variance() < 1e34) or np.any(self.mean() > 1e17):
            raise InputError(
                "Cannot draw with these parameters: lam must be positive, p above 0 and at most "
                "1, and the counts small enough for an integer."
            )
        rng = np.random.default_rng(random_state)
        return draw_counts(broadcast_to_size(self.inputs, size), rng).astype(np.int64)[()]


def _frozen(lam: ArrayLike, p: ArrayLike) -> _FrozenDiscreteLeaks:
    p = np.asarray(p, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        logit = log_positive(p) - np.log1p(-p)
    return _FrozenDiscreteLeaks(log_positive(lam), logit)


@documented
class DiscreteLeaksLaw:
    """The discrete law of leaks (Pólya-Aeppli): a Poisson number of geometric clumps.

    The methods are `logpmf`, `pmf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `mean`
    and `var`; `logpdf` and `pdf` are other names for the first two. Arguments broadcast, and
    invalid parameters give NaN.

    Parameters
    ----------
    lam : array_like
        The expected number of clumps, positive.
    p : array_like
        The chance that a clump is a single animal, above 0 and at most 1. A clump holds
        ``1 / p`` on average, and ``p = 1`` gives the Poisson distribution.

    Examples
    --------
    >>> from cpgbayes.stats import discrete_law_of_leaks
    >>> discrete_law_of_leaks.pmf([0, 1, 2], lam=1, p=0.5).round(4)
    array([0.3679, 0.1839, 0.138 ])
    """

    def logpmf(self, y: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return log P(Y = y).

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.logpmf([0, 1, 2], lam=1, p=0.5).round(4)
        array([-1.    , -1.6931, -1.9808])
        """
        return _frozen(lam, p).logpdf(y)

    def pmf(self, y: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return P(Y = y).

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.pmf([0, 1, 2], lam=1, p=0.5).round(4)
        array([0.3679, 0.1839, 0.138 ])
        """
        return np.exp(_frozen(lam, p).logpdf(y))

    # So that code can treat all of the package's distributions alike.
    logpdf = logpmf
    pdf = pmf

    def logcdf(self, y: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.logcdf([0, 1, 2], lam=1, p=0.5).round(4)
        array([-1.    , -0.5945, -0.3714])
        """
        return _frozen(lam, p).log_tail(y, upper=False)

    def cdf(self, y: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return P(Y <= y).

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.cdf([0, 1, 2], lam=1, p=0.5).round(4)
        array([0.3679, 0.5518, 0.6898])
        """
        return np.exp(_frozen(lam, p).log_tail(y, upper=False))

    def logsf(self, y: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.logsf([0, 1, 2], lam=1, p=0.5).round(4)
        array([-0.4587, -0.8026, -1.1705])
        """
        return _frozen(lam, p).log_tail(y, upper=True)

    def sf(self, y: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.sf([0, 1, 2], lam=1, p=0.5).round(4)
        array([0.6321, 0.4482, 0.3102])
        """
        return np.exp(_frozen(lam, p).log_tail(y, upper=True))

    def ppf(self, q: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return the least count y with P(Y <= y) >= q, as a float.

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.ppf([0.1, 0.9], lam=1, p=0.5).round(4)
        array([0., 5.])
        """
        return _frozen(lam, p).quantile(q, upper=False)

    def isf(self, q: ArrayLike, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return the least count y with P(Y > y) <= q, as a float.

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.isf([0.1, 0.9], lam=1, p=0.5).round(4)
        array([5., 0.])
        """
        return _frozen(lam, p).quantile(q, upper=True)

    def mean(self, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return the mean.

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> print(discrete_law_of_leaks.mean(lam=1, p=0.5).round(4))
        2.0
        """
        return _frozen(lam, p).mean()

    def var(self, lam: ArrayLike, p: ArrayLike) -> Values:
        """Return the variance.

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> print(discrete_law_of_leaks.var(lam=1, p=0.5).round(4))
        6.0
        """
        return _frozen(lam, p).variance()

    def rvs(
        self, lam: ArrayLike, p: ArrayLike, *, size: Size = None, random_state: Seed = None
    ) -> Counts:
        """Return exact draws, as integers.

        Examples
        --------
        >>> from cpgbayes.stats import discrete_law_of_leaks
        >>> discrete_law_of_leaks.rvs(lam=1, p=0.5, size=50, random_state=1).shape
        (50,)
        """
        return _frozen(lam, p).draw(size, random_state)


discrete_law_of_leaks = DiscreteLeaksLaw()

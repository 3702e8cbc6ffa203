"""The law of leaks in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._laws.compound import FrozenCompound
from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import Seed, Size, Values, log_positive


def _frozen(lam: ArrayLike, rho: ArrayLike) -> FrozenCompound:
    log_alpha = 0.0  # an exponential is a gamma of shape 1
    inputs = (log_positive(lam), -log_positive(rho), log_alpha)
    return FrozenCompound(inputs, "lam and rho must be positive and finite")


@documented
class LeaksLaw:
    """The law of leaks: the sum of a Poisson number of exponential clumps.

    The methods are `logpdf`, `pdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `mean`
    and `var`. Arguments broadcast, and invalid parameters give NaN.

    Parameters
    ----------
    lam : array_like
        The expected number of clumps, positive.
    rho : array_like
        The rate of a clump's weight, positive: a clump weighs ``1 / rho`` on average.

    Examples
    --------
    >>> from cpgbayes.stats import law_of_leaks
    >>> law_of_leaks.logpdf([0, 2.5], lam=2, rho=0.5).round(4)
    array([-2.    , -2.1873])
    """

    def logpdf(self, y: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return the log-density above zero, and the log-probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.logpdf([0, 2.5], lam=2, rho=0.5).round(4)
        array([-2.    , -2.1873])
        """
        return _frozen(lam, rho).logpdf(y)

    def pdf(self, y: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return the density above zero, and the probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.pdf([0, 2.5], lam=2, rho=0.5).round(4)
        array([0.1353, 0.1122])
        """
        return np.exp(_frozen(lam, rho).logpdf(y))

    def logcdf(self, y: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.logcdf([0, 2.5], lam=2, rho=0.5).round(4)
        array([-2.    , -0.7937])
        """
        return _frozen(lam, rho).log_tail(y, upper=False)

    def cdf(self, y: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return P(Y <= y), which includes the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.cdf([0, 2.5], lam=2, rho=0.5).round(4)
        array([0.1353, 0.4522])
        """
        return np.exp(_frozen(lam, rho).log_tail(y, upper=False))

    def logsf(self, y: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.logsf([0, 2.5], lam=2, rho=0.5).round(4)
        array([-0.1454, -0.6018])
        """
        return _frozen(lam, rho).log_tail(y, upper=True)

    def sf(self, y: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.sf([0, 2.5], lam=2, rho=0.5).round(4)
        array([0.8647, 0.5478])
        """
        return np.exp(_frozen(lam, rho).log_tail(y, upper=True))

    def ppf(self, q: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return the least y with P(Y <= y) >= q, which is 0 while q is within the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.ppf([0.1, 0.9], lam=2, rho=0.5).round(4)
        array([0.    , 9.4568])
        """
        return _frozen(lam, rho).quantile(q, upper=False)

    def isf(self, q: ArrayLike, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return the least y with P(Y > y) <= q.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.isf([0.1, 0.9], lam=2, rho=0.5).round(4)
        array([9.4568, 0.    ])
        """
        return _frozen(lam, rho).quantile(q, upper=True)

    def mean(self, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return the mean.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> print(law_of_leaks.mean(lam=2, rho=0.5).round(4))
        4.0
        """
        return _frozen(lam, rho).mean()

    def var(self, lam: ArrayLike, rho: ArrayLike) -> Values:
        """Return the variance.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> print(law_of_leaks.var(lam=2, rho=0.5).round(4))
        16.0
        """
        return _frozen(lam, rho).variance()

    def rvs(
        self, lam: ArrayLike, rho: ArrayLike, *, size: Size = None, random_state: Seed = None
    ) -> Values:
        """Return exact draws.

        Examples
        --------
        >>> from cpgbayes.stats import law_of_leaks
        >>> law_of_leaks.rvs(lam=2, rho=0.5, size=50, random_state=1).shape
        (50,)
        """
        return _frozen(lam, rho).draw(size, random_state)


law_of_leaks = LeaksLaw()

"""The Poisson-Gamma distribution in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._laws.compound import FrozenCompound
from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import Seed, Size, Values, log_positive


def _frozen(lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike) -> FrozenCompound:
    inputs = (log_positive(lam), log_positive(summand_mean), log_positive(alpha))
    return FrozenCompound(inputs, "lam, summand_mean and alpha must be positive and finite")


@documented
class PoissonGammaLaw:
    """The sum of a Poisson number of gamma summands: the Tweedie, with other parameters.

    The methods are `logpdf`, `pdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `mean`
    and `var`. Arguments broadcast, and invalid parameters give NaN.

    Parameters
    ----------
    lam : array_like
        The expected number of summands, positive.
    summand_mean : array_like
        The mean of one summand, positive.
    alpha : array_like
        The gamma shape of one summand, positive.

    Examples
    --------
    >>> from cpgbayes.stats import poisson_gamma
    >>> poisson_gamma.logpdf([0, 2.5], lam=2, summand_mean=2, alpha=1).round(4)
    array([-2.    , -2.1873])
    """

    def logpdf(
        self, y: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike
    ) -> Values:
        """Return the log-density above zero, and the log-probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.logpdf([0, 2.5], lam=2, summand_mean=2, alpha=1).round(4)
        array([-2.    , -2.1873])
        """
        return _frozen(lam, summand_mean, alpha).logpdf(y)

    def pdf(
        self, y: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike
    ) -> Values:
        """Return the density above zero, and the probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.pdf([0, 2.5], lam=2, summand_mean=2, alpha=1).round(4)
        array([0.1353, 0.1122])
        """
        return np.exp(_frozen(lam, summand_mean, alpha).logpdf(y))

    def logcdf(
        self, y: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike
    ) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.logcdf([0, 2.5], lam=2, summand_mean=2, alpha=1).round(4)
        array([-2.    , -0.7937])
        """
        return _frozen(lam, summand_mean, alpha).log_tail(y, upper=False)

    def cdf(
        self, y: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike
    ) -> Values:
        """Return P(Y <= y), which includes the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.cdf([0, 2.5], lam=2, summand_mean=2, alpha=1).round(4)
        array([0.1353, 0.4522])
        """
        return np.exp(_frozen(lam, summand_mean, alpha).log_tail(y, upper=False))

    def logsf(
        self, y: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike
    ) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.logsf([0, 2.5], lam=2, summand_mean=2, alpha=1).round(4)
        array([-0.1454, -0.6018])
        """
        return _frozen(lam, summand_mean, alpha).log_tail(y, upper=True)

    def sf(self, y: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.sf([0, 2.5], lam=2, summand_mean=2, alpha=1).round(4)
        array([0.8647, 0.5478])
        """
        return np.exp(_frozen(lam, summand_mean, alpha).log_tail(y, upper=True))

    def ppf(
        self, q: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike
    ) -> Values:
        """Return the least y with P(Y <= y) >= q, which is 0 while q is within the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.ppf([0.1, 0.9], lam=2, summand_mean=2, alpha=1).round(4)
        array([0.    , 9.4568])
        """
        return _frozen(lam, summand_mean, alpha).quantile(q, upper=False)

    def isf(
        self, q: ArrayLike, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike
    ) -> Values:
        """Return the least y with P(Y > y) <= q.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.isf([0.1, 0.9], lam=2, summand_mean=2, alpha=1).round(4)
        array([9.4568, 0.    ])
        """
        return _frozen(lam, summand_mean, alpha).quantile(q, upper=True)

    def mean(self, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the mean.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> print(poisson_gamma.mean(lam=2, summand_mean=2, alpha=1).round(4))
        4.0
        """
        return _frozen(lam, summand_mean, alpha).mean()

    def var(self, lam: ArrayLike, summand_mean: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the variance.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> print(poisson_gamma.var(lam=2, summand_mean=2, alpha=1).round(4))
        16.0
        """
        return _frozen(lam, summand_mean, alpha).variance()

    def rvs(
        self,
        lam: ArrayLike,
        summand_mean: ArrayLike,
        alpha: ArrayLike,
        *,
        size: Size = None,
        random_state: Seed = None,
    ) -> Values:
        """Return exact draws.

        Examples
        --------
        >>> from cpgbayes.stats import poisson_gamma
        >>> poisson_gamma.rvs(lam=2, summand_mean=2, alpha=1, size=50, random_state=1).shape
        (50,)
        """
        return _frozen(lam, summand_mean, alpha).draw(size, random_state)


poisson_gamma = PoissonGammaLaw()

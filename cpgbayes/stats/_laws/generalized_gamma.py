"""The generalised gamma distribution in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import Seed, Size, Values
from cpgbayes.stats._laws.gengamma import FrozenGeneralizedGamma


@documented
class GeneralizedGammaLaw:
    """The generalised gamma of Prentice (1974), by its mean.

    It is the gamma at ``q = sigma``, the Weibull at ``q = 1`` and the lognormal at ``q = 0``.

    The methods are `logpdf`, `pdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `mean`
    and `var`. Arguments broadcast, and invalid parameters give NaN.

    Parameters
    ----------
    mu : array_like
        The mean, positive.
    sigma : array_like
        The scale of log(y), positive.
    q : array_like
        The shape: lower values give a heavier upper tail. A mean needs ``sigma * q > -1``.

    Examples
    --------
    >>> from cpgbayes.stats import generalized_gamma
    >>> generalized_gamma.logpdf([1, 2], mu=2, sigma=1, q=1).round(4)  # an exponential
    array([-1.1931, -1.6931])
    """

    def logpdf(self, y: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the log-density.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.logpdf([1, 2.5], mu=2, sigma=0.8, q=0.3).round(4)
        array([-0.8906, -1.7588])
        """
        return FrozenGeneralizedGamma(mu, sigma, q).logpdf(y)

    def pdf(self, y: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the density.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.pdf([1, 2.5], mu=2, sigma=0.8, q=0.3).round(4)
        array([0.4104, 0.1723])
        """
        return np.exp(FrozenGeneralizedGamma(mu, sigma, q).logpdf(y))

    def logcdf(self, y: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.logcdf([1, 2.5], mu=2, sigma=0.8, q=0.3).round(4)
        array([-1.1877, -0.3086])
        """
        return FrozenGeneralizedGamma(mu, sigma, q).log_tail(y, upper=False)

    def cdf(self, y: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return P(Y <= y).

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.cdf([1, 2.5], mu=2, sigma=0.8, q=0.3).round(4)
        array([0.3049, 0.7345])
        """
        return np.exp(FrozenGeneralizedGamma(mu, sigma, q).log_tail(y, upper=False))

    def logsf(self, y: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.logsf([1, 2.5], mu=2, sigma=0.8, q=0.3).round(4)
        array([-0.3637, -1.3262])
        """
        return FrozenGeneralizedGamma(mu, sigma, q).log_tail(y, upper=True)

    def sf(self, y: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.sf([1, 2.5], mu=2, sigma=0.8, q=0.3).round(4)
        array([0.6951, 0.2655])
        """
        return np.exp(FrozenGeneralizedGamma(mu, sigma, q).log_tail(y, upper=True))

    def ppf(self, probability: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the least y with P(Y <= y) >= probability.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.ppf([0.1, 0.9], mu=2, sigma=0.8, q=0.3).round(4)
        array([0.5039, 4.0534])
        """
        return FrozenGeneralizedGamma(mu, sigma, q).quantile(probability, upper=False)

    def isf(self, probability: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the least y with P(Y > y) <= probability.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.isf([0.1, 0.9], mu=2, sigma=0.8, q=0.3).round(4)
        array([4.0534, 0.5039])
        """
        return FrozenGeneralizedGamma(mu, sigma, q).quantile(probability, upper=True)

    def mean(self, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the mean.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> print(generalized_gamma.mean(mu=2, sigma=0.8, q=0.3).round(4))
        2.0
        """
        return FrozenGeneralizedGamma(mu, sigma, q).mean()

    def var(self, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the variance, which is infinite unless ``sigma * q > -1/2``.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> print(generalized_gamma.var(mu=2, sigma=0.8, q=0.3).round(4))
        2.8569
        """
        return FrozenGeneralizedGamma(mu, sigma, q).variance()

    def rvs(
        self,
        mu: ArrayLike,
        sigma: ArrayLike,
        q: ArrayLike,
        *,
        size: Size = None,
        random_state: Seed = None,
    ) -> Values:
        """Return exact draws.

        Examples
        --------
        >>> from cpgbayes.stats import generalized_gamma
        >>> generalized_gamma.rvs(mu=2, sigma=0.8, q=0.3, size=50, random_state=1).shape
        (50,)
        """
        return FrozenGeneralizedGamma(mu, sigma, q).draw(size, random_state)


generalized_gamma = GeneralizedGammaLaw()

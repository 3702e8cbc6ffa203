"""The hurdle generalised gamma distribution in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import Seed, Size, Values
from cpgbayes.stats._laws.gengamma import FrozenGeneralizedGamma


@documented
class HurdleGeneralizedGammaLaw:
    """Zero, or with chance `psi` a `generalized_gamma` value: the law of a delta model.

    The methods are `logpdf`, `pdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `mean`
    and `var`. Arguments broadcast, and invalid parameters give NaN.

    Parameters
    ----------
    psi : array_like
        The chance of a positive value, from 0 to 1.
    mu : array_like
        The mean of a positive value, positive.
    sigma : array_like
        The scale of log(y), positive.
    q : array_like
        The shape: lower values give a heavier upper tail. A mean needs ``sigma * q > -1``.

    Examples
    --------
    >>> from cpgbayes.stats import hurdle_generalized_gamma
    >>> hurdle_generalized_gamma.logpdf([0, 2], psi=0.5, mu=2, sigma=1, q=1).round(4)
    array([-0.6931, -2.3863])
    """

    def logpdf(
        self, y: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return the log-density above zero, and the log-probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.logpdf([0, 2.5], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([-0.9163, -2.6075])
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).logpdf(y)

    def pdf(
        self, y: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return the density above zero, and the probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.pdf([0, 2.5], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([0.4   , 0.0737])
        """
        return np.exp(FrozenGeneralizedGamma(mu, sigma, q, psi).logpdf(y))

    def logcdf(
        self, y: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.logcdf([0, 2.5], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([-0.9163, -0.1518])
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).log_tail(y, upper=False)

    def cdf(
        self, y: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return P(Y <= y), which includes the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.cdf([0, 2.5], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([0.4   , 0.8591])
        """
        return np.exp(FrozenGeneralizedGamma(mu, sigma, q, psi).log_tail(y, upper=False))

    def logsf(
        self, y: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.logsf([0, 2.5], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([-0.5108, -1.9599])
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).log_tail(y, upper=True)

    def sf(
        self, y: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.sf([0, 2.5], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([0.6   , 0.1409])
        """
        return np.exp(FrozenGeneralizedGamma(mu, sigma, q, psi).log_tail(y, upper=True))

    def ppf(
        self, probability: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return the least y with P(Y <= y) >= probability, which is 0 within the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.ppf([0.1, 0.9], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([0.    , 3.1917])
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).quantile(probability, upper=False)

    def isf(
        self, probability: ArrayLike, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike
    ) -> Values:
        """Return the least y with P(Y > y) <= probability.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.isf([0.1, 0.9], psi=0.6, mu=2, sigma=1, q=0).round(4)
        array([3.1917, 0.    ])
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).quantile(probability, upper=True)

    def mean(self, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the mean.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> print(hurdle_generalized_gamma.mean(psi=0.6, mu=2, sigma=1, q=0).round(4))
        1.2
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).mean()

    def var(self, psi: ArrayLike, mu: ArrayLike, sigma: ArrayLike, q: ArrayLike) -> Values:
        """Return the variance, which is infinite unless ``sigma * q > -1/2``.

        Examples
        --------
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> print(hurdle_generalized_gamma.var(psi=0.6, mu=2, sigma=1, q=0).round(4))
        5.0839
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).variance()

    def rvs(
        self,
        psi: ArrayLike,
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
        >>> from cpgbayes.stats import hurdle_generalized_gamma
        >>> hurdle_generalized_gamma.rvs(psi=0.6, mu=2, sigma=1, q=0, size=50, random_state=1).shape
        (50,)
        """
        return FrozenGeneralizedGamma(mu, sigma, q, psi).draw(size, random_state)


hurdle_generalized_gamma = HurdleGeneralizedGammaLaw()

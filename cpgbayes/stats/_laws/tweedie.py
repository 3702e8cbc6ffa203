"""The Tweedie distribution in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._laws.compound import FrozenCompound
from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import Seed, Size, Values, log_positive


def _frozen(mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> FrozenCompound:
    p = np.asarray(p, dtype=float)
    logit = log_positive(p - 1) - log_positive(2 - p)
    rule = "mu and phi must be positive and finite, and p between 1 and 2"
    return FrozenCompound((log_positive(mu), log_positive(phi), logit), rule, is_tweedie=True)


@documented
class TweedieLaw:
    """The Tweedie distribution with 1 < p < 2: a mass at zero and a density above it.

    The methods are `logpdf`, `pdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `mean`
    and `var`. Arguments broadcast, and invalid parameters give NaN.

    Parameters
    ----------
    mu : array_like
        The mean, positive.
    phi : array_like
        The dispersion, positive: the variance is ``phi * mu**p``.
    p : array_like
        The power, between 1 and 2.

    Examples
    --------
    >>> from cpgbayes.stats import tweedie
    >>> tweedie.logpdf([0, 2.5], mu=4, phi=2, p=1.5).round(4)
    array([-2.    , -2.1873])
    """

    def logpdf(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return the log-density above zero, and the log-probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.logpdf([0, 2.5], mu=4, phi=2, p=1.5).round(4)
        array([-2.    , -2.1873])
        """
        return _frozen(mu, phi, p).logpdf(y)

    def pdf(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return the density above zero, and the probability at zero.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.pdf([0, 2.5], mu=4, phi=2, p=1.5).round(4)
        array([0.1353, 0.1122])
        """
        return np.exp(_frozen(mu, phi, p).logpdf(y))

    def logcdf(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.logcdf([0, 2.5], mu=4, phi=2, p=1.5).round(4)
        array([-2.    , -0.7937])
        """
        return _frozen(mu, phi, p).log_tail(y, upper=False)

    def cdf(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return P(Y <= y), which includes the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.cdf([0, 2.5], mu=4, phi=2, p=1.5).round(4)
        array([0.1353, 0.4522])
        """
        return np.exp(_frozen(mu, phi, p).log_tail(y, upper=False))

    def logsf(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.logsf([0, 2.5], mu=4, phi=2, p=1.5).round(4)
        array([-0.1454, -0.6018])
        """
        return _frozen(mu, phi, p).log_tail(y, upper=True)

    def sf(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.sf([0, 2.5], mu=4, phi=2, p=1.5).round(4)
        array([0.8647, 0.5478])
        """
        return np.exp(_frozen(mu, phi, p).log_tail(y, upper=True))

    def ppf(self, q: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return the least y with P(Y <= y) >= q, which is 0 while q is within the mass at zero.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.ppf([0.1, 0.9], mu=4, phi=2, p=1.5).round(4)
        array([0.    , 9.4568])
        """
        return _frozen(mu, phi, p).quantile(q, upper=False)

    def isf(self, q: ArrayLike, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return the least y with P(Y > y) <= q.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.isf([0.1, 0.9], mu=4, phi=2, p=1.5).round(4)
        array([9.4568, 0.    ])
        """
        return _frozen(mu, phi, p).quantile(q, upper=True)

    def mean(self, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return the mean.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> print(tweedie.mean(mu=4, phi=2, p=1.5).round(4))
        4.0
        """
        return _frozen(mu, phi, p).mean()

    def var(self, mu: ArrayLike, phi: ArrayLike, p: ArrayLike) -> Values:
        """Return the variance.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> print(tweedie.var(mu=4, phi=2, p=1.5).round(4))
        16.0
        """
        return _frozen(mu, phi, p).variance()

    def rvs(
        self,
        mu: ArrayLike,
        phi: ArrayLike,
        p: ArrayLike,
        *,
        size: Size = None,
        random_state: Seed = None,
    ) -> Values:
        """Return exact draws.

        Examples
        --------
        >>> from cpgbayes.stats import tweedie
        >>> tweedie.rvs(mu=4, phi=2, p=1.5, size=50, random_state=1).shape
        (50,)
        """
        return _frozen(mu, phi, p).draw(size, random_state)


tweedie = TweedieLaw()

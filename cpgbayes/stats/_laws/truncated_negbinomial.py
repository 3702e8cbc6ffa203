"""The zero-truncated negative binomial distribution in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import Counts, Seed, Size, Values, log_positive
from cpgbayes.stats._laws.truncated import FrozenTruncated, untruncate


def _frozen(mu: ArrayLike, alpha: ArrayLike) -> FrozenTruncated:
    inputs = [log_positive(mu), log_positive(alpha)]
    return FrozenTruncated(inputs, "mu and alpha must be positive and finite")


@documented
class TruncatedNegativeBinomialLaw:
    """A negative binomial count, given that it is not zero.

    The methods are `logpmf` (also `logpdf`), `pmf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`,
    `rvs`, `mean`, `var`, `zero_probability`, `untruncated_mean` and `correction_factor`.
    Arguments broadcast, and invalid parameters give NaN.

    Parameters
    ----------
    mu : array_like
        The mean before truncation, positive.
    alpha : array_like
        The size, positive: before truncation the variance is ``mu + mu**2 / alpha``.

    Examples
    --------
    >>> from cpgbayes.stats import truncated_negbinomial
    >>> truncated_negbinomial.untruncated_mean([1.5, 4], alpha=1).round(4)
    array([0.5, 3. ])
    """

    def logpmf(self, y: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return log P(Y = y), which is -inf unless y is a positive whole number.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.logpmf([1, 2, 5], mu=2, alpha=0.5).round(4)
        array([-1.1282, -1.6391, -2.7297])
        """
        return _frozen(mu, alpha).logpdf(y)

    def pmf(self, y: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return P(Y = y).

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.pmf([1, 2, 5], mu=2, alpha=0.5).round(4)
        array([0.3236, 0.1942, 0.0652])
        """
        return np.exp(_frozen(mu, alpha).logpdf(y))

    # So that code can treat all of the package's distributions alike.
    logpdf = logpmf

    def logcdf(self, y: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.logcdf([1, 2, 5], mu=2, alpha=0.5).round(4)
        array([-1.1282, -0.6582, -0.2193])
        """
        return _frozen(mu, alpha).log_tail(y, upper=False)

    def cdf(self, y: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return P(Y <= y).

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.cdf([1, 2, 5], mu=2, alpha=0.5).round(4)
        array([0.3236, 0.5178, 0.8031])
        """
        return np.exp(_frozen(mu, alpha).log_tail(y, upper=False))

    def logsf(self, y: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.logsf([1, 2, 5], mu=2, alpha=0.5).round(4)
        array([-0.391 , -0.7293, -1.6249])
        """
        return _frozen(mu, alpha).log_tail(y, upper=True)

    def sf(self, y: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.sf([1, 2, 5], mu=2, alpha=0.5).round(4)
        array([0.6764, 0.4822, 0.1969])
        """
        return np.exp(_frozen(mu, alpha).log_tail(y, upper=True))

    def ppf(self, q: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the least count y with P(Y <= y) >= q, as a float.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.ppf([0.1, 0.9], mu=2, alpha=0.5).round(4)
        array([1., 8.])
        """
        return _frozen(mu, alpha).quantile(q, upper=False)

    def isf(self, q: ArrayLike, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the least count y with P(Y > y) <= q, as a float.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.isf([0.1, 0.9], mu=2, alpha=0.5).round(4)
        array([8., 1.])
        """
        return _frozen(mu, alpha).quantile(q, upper=True)

    def mean(self, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the truncated mean mu_t, given the untruncated one.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> print(truncated_negbinomial.mean(mu=2, alpha=0.5).round(4))
        3.618
        """
        return _frozen(mu, alpha).mean()

    def var(self, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the variance.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> print(truncated_negbinomial.var(mu=2, alpha=0.5).round(4))
        12.2361
        """
        return _frozen(mu, alpha).variance()

    def zero_probability(self, mu: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the chance of a zero before truncation.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> print(truncated_negbinomial.zero_probability(mu=2, alpha=0.5).round(4))
        0.4472
        """
        return _frozen(mu, alpha).zero_probability()

    def untruncated_mean(self, truncated_mean: ArrayLike, alpha: ArrayLike) -> Values:
        """Return the mu at which `mean` is `truncated_mean`.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.untruncated_mean([1.5, 4], alpha=0.5).round(4)
        array([0.3486, 2.3139])
        """
        return untruncate(truncated_mean, alpha)[0]

    def correction_factor(self, truncated_mean: ArrayLike, alpha: ArrayLike) -> Values:
        """Return d log(mu) / d log(mu_t - 1) at `truncated_mean`.

        It carries a slope from the link of Kehler & Myers to the log of the untruncated mean.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.correction_factor([1.5, 4], alpha=0.5).round(4)
        array([1.0365, 1.0708])
        """
        return untruncate(truncated_mean, alpha)[1]

    def rvs(
        self, mu: ArrayLike, alpha: ArrayLike, *, size: Size = None, random_state: Seed = None
    ) -> Counts:
        """Return exact draws, as integers.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_negbinomial
        >>> truncated_negbinomial.rvs(mu=2, alpha=0.5, size=50, random_state=1).shape
        (50,)
        """
        return _frozen(mu, alpha).draw(size, random_state)


truncated_negbinomial = TruncatedNegativeBinomialLaw()

"""The zero-truncated Poisson distribution in SciPy's manner."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not all that it unites

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats._laws.docstrings import documented
from cpgbayes.stats._laws.frozen import Counts, Seed, Size, Values, log_positive
from cpgbayes.stats._laws.truncated import FrozenTruncated, untruncate


def _frozen(mu: ArrayLike) -> FrozenTruncated:
    return FrozenTruncated([log_positive(mu)], "mu must be positive and finite")


@documented
class TruncatedPoissonLaw:
    """A Poisson count, given that it is not zero.

    The methods are `logpmf` (also `logpdf`), `pmf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`,
    `rvs`, `mean`, `var`, `zero_probability`, `untruncated_mean` and `correction_factor`.
    Arguments broadcast, and invalid parameters give NaN.

    Parameters
    ----------
    mu : array_like
        The mean before truncation, positive.

    Examples
    --------
    >>> from cpgbayes.stats import truncated_poisson
    >>> truncated_poisson.pmf([0, 1, 2], mu=2).round(4)
    array([0.   , 0.313, 0.313])
    """

    def logpmf(self, y: ArrayLike, mu: ArrayLike) -> Values:
        """Return log P(Y = y), which is -inf unless y is a positive whole number.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.logpmf([1, 2, 5], mu=2).round(4)
        array([-1.1614, -1.1614, -3.1763])
        """
        return _frozen(mu).logpdf(y)

    def pmf(self, y: ArrayLike, mu: ArrayLike) -> Values:
        """Return P(Y = y).

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.pmf([1, 2, 5], mu=2).round(4)
        array([0.313 , 0.313 , 0.0417])
        """
        return np.exp(_frozen(mu).logpdf(y))

    # So that code can treat all of the package's distributions alike.
    logpdf = logpmf

    def logcdf(self, y: ArrayLike, mu: ArrayLike) -> Values:
        """Return log P(Y <= y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.logcdf([1, 2, 5], mu=2).round(4)
        array([-1.1614, -0.4683, -0.0193])
        """
        return _frozen(mu).log_tail(y, upper=False)

    def cdf(self, y: ArrayLike, mu: ArrayLike) -> Values:
        """Return P(Y <= y).

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.cdf([1, 2, 5], mu=2).round(4)
        array([0.313 , 0.6261, 0.9808])
        """
        return np.exp(_frozen(mu).log_tail(y, upper=False))

    def logsf(self, y: ArrayLike, mu: ArrayLike) -> Values:
        """Return log P(Y > y), accurate however small the probability.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.logsf([1, 2, 5], mu=2).round(4)
        array([-0.3755, -0.9837, -3.9551])
        """
        return _frozen(mu).log_tail(y, upper=True)

    def sf(self, y: ArrayLike, mu: ArrayLike) -> Values:
        """Return P(Y > y).

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.sf([1, 2, 5], mu=2).round(4)
        array([0.687 , 0.3739, 0.0192])
        """
        return np.exp(_frozen(mu).log_tail(y, upper=True))

    def ppf(self, q: ArrayLike, mu: ArrayLike) -> Values:
        """Return the least count y with P(Y <= y) >= q, as a float.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.ppf([0.1, 0.9], mu=2).round(4)
        array([1., 4.])
        """
        return _frozen(mu).quantile(q, upper=False)

    def isf(self, q: ArrayLike, mu: ArrayLike) -> Values:
        """Return the least count y with P(Y > y) <= q, as a float.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.isf([0.1, 0.9], mu=2).round(4)
        array([4., 1.])
        """
        return _frozen(mu).quantile(q, upper=True)

    def mean(self, mu: ArrayLike) -> Values:
        """Return the truncated mean mu_t, given the untruncated one.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> print(truncated_poisson.mean(mu=2).round(4))
        2.313
        """
        return _frozen(mu).mean()

    def var(self, mu: ArrayLike) -> Values:
        """Return the variance.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> print(truncated_poisson.var(mu=2).round(4))
        1.589
        """
        return _frozen(mu).variance()

    def zero_probability(self, mu: ArrayLike) -> Values:
        """Return the chance of a zero before truncation.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> print(truncated_poisson.zero_probability(mu=2).round(4))
        0.1353
        """
        return _frozen(mu).zero_probability()

    def untruncated_mean(self, truncated_mean: ArrayLike) -> Values:
        """Return the mu at which `mean` is `truncated_mean`.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.untruncated_mean([1.5, 4]).round(4)
        array([0.8742, 3.9207])
        """
        return untruncate(truncated_mean)[0]

    def correction_factor(self, truncated_mean: ArrayLike) -> Values:
        """Return d log(mu) / d log(mu_t - 1) at `truncated_mean`.

        It carries a slope from the link of Kehler & Myers to the log of the untruncated mean.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.correction_factor([1.5, 4]).round(4)
        array([0.8907, 0.8146])
        """
        return untruncate(truncated_mean)[1]

    def rvs(self, mu: ArrayLike, *, size: Size = None, random_state: Seed = None) -> Counts:
        """Return exact draws, as integers.

        Examples
        --------
        >>> from cpgbayes.stats import truncated_poisson
        >>> truncated_poisson.rvs(mu=2, size=50, random_state=1).shape
        (50,)
        """
        return _frozen(mu).draw(size, random_state)


truncated_poisson = TruncatedPoissonLaw()

"""The zero-truncated Poisson and negative binomial distributions in SciPy's manner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.stats import _truncated_rows, _truncation
from cpgbayes.stats._compound_laws import _log_positive, broadcast_to_size
from cpgbayes.stats._rowwise import flatten


def _poisson_inputs(mu: Any) -> list[Any]:
    return [_log_positive(mu)]


def _negbinomial_inputs(mu: Any, alpha: Any) -> list[Any]:
    return [_log_positive(mu), _log_positive(alpha)]


def _by_rows(rows: Any, first: Any, inputs: list[Any], *constants: int) -> np.ndarray:
    arrays = [first, *inputs, np.inf][:3]
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    out = rows(*(flatten(x, shape) for x in arrays), *constants)
    return np.where(np.isnan(sum(inputs)), np.nan, out.reshape(len(out), *shape))


class TruncatedLaw:
    """The methods that `truncated_poisson` and `truncated_negbinomial` share.

    Each takes the distribution's parameters by position or by name. Arguments broadcast, and
    invalid parameters give NaN.
    """

    _inputs: Callable[..., list[Any]]
    _rule: str

    def logpmf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return log P(Y = y), which is -inf unless y is a positive whole number."""
        return _by_rows(_truncated_rows.density_rows, y, self._inputs(*args, **kwargs), 0)[0]

    # So that code can treat all of the package's distributions alike.
    logpdf = logpmf

    def pmf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return P(Y = y)."""
        return np.exp(self.logpmf(y, *args, **kwargs))

    def logcdf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return log P(Y <= y), accurate however small the probability."""
        return _by_rows(_truncated_rows.tail_rows, y, self._inputs(*args, **kwargs))[0]

    def cdf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return P(Y <= y)."""
        return np.exp(self.logcdf(y, *args, **kwargs))

    def logsf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return log P(Y > y), accurate however small the probability."""
        return _by_rows(_truncated_rows.tail_rows, y, self._inputs(*args, **kwargs))[1]

    def sf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return P(Y > y)."""
        return np.exp(self.logsf(y, *args, **kwargs))

    def ppf(self, q: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the least positive count y with P(Y <= y) >= q, as a float."""
        return _by_rows(_truncated_rows.quantile_rows, q, self._inputs(*args, **kwargs), 0)[0]

    def isf(self, q: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the least positive count y with P(Y > y) <= q, as a float."""
        return _by_rows(_truncated_rows.quantile_rows, q, self._inputs(*args, **kwargs), 1)[0]

    def mean(self, *args: Any, **kwargs: Any) -> Any:
        """Return the truncated mean mu_t, given the untruncated one."""
        return 1 + np.exp(_truncation.log_excess(*self._inputs(*args, **kwargs)))

    def var(self, *args: Any, **kwargs: Any) -> Any:
        """Return the variance."""
        return _truncation.truncated_variance(*self._inputs(*args, **kwargs))

    def zero_probability(self, *args: Any, **kwargs: Any) -> Any:
        """Return the chance of a zero before truncation."""
        with np.errstate(invalid="ignore"):
            return np.exp(-_truncation.zero_rate(*self._inputs(*args, **kwargs)))

    def _untruncated(self, truncated_mean: Any, args: tuple, kwargs: dict) -> list[Any]:
        excess = np.asarray(truncated_mean, dtype=float) - 1
        log_excess, *rest = self._inputs(excess, *args, **kwargs)
        found = _truncation.log_untruncated(np.where(excess == 0, -np.inf, log_excess), *rest)
        return [np.where(np.isnan(sum(rest)), np.nan, x)[()] for x in found]

    def untruncated_mean(self, truncated_mean: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the mu at which `mean` is `truncated_mean`; any other parameter follows."""
        return np.exp(self._untruncated(truncated_mean, args, kwargs)[0])

    def correction_factor(self, truncated_mean: Any, *args: Any, **kwargs: Any) -> Any:
        """Return d log(mu) / d log(mu_t - 1) at `truncated_mean`; any other parameter follows.

        It carries a slope from the link of Kehler & Myers to the log of the untruncated mean.
        """
        return self._untruncated(truncated_mean, args, kwargs)[1]

    def rvs(self, *args: Any, size: Any = None, random_state: Any = None, **kwargs: Any) -> Any:
        """Return exact integer draws, of shape `size`; `random_state` is a seed or a generator."""
        inputs = self._inputs(*args, **kwargs)
        if np.isnan(sum(inputs)).any():
            raise InputError(f"Cannot draw with these parameters: {self._rule}.")
        spread = broadcast_to_size(inputs, size)
        draws = _truncation.draw_truncated(np.random.default_rng(random_state), *spread)
        if not np.all(draws < 2.0**63):
            raise InputError("With these parameters the draws are too large for 64-bit integers.")
        return draws.astype(np.int64)[()]


class TruncatedPoissonLaw(TruncatedLaw):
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

    _inputs = staticmethod(_poisson_inputs)
    _rule = "mu must be positive and finite"


class TruncatedNegativeBinomialLaw(TruncatedLaw):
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

    _inputs = staticmethod(_negbinomial_inputs)
    _rule = "mu and alpha must be positive and finite"


truncated_poisson = TruncatedPoissonLaw()
truncated_negbinomial = TruncatedNegativeBinomialLaw()

"""The law of leaks and its discrete version in SciPy's manner."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.stats import _geometric_sums
from cpgbayes.stats._compound import _by_element
from cpgbayes.stats._compound_laws import CompoundLaw, _log_positive, broadcast_to_size
from cpgbayes.stats._truncation import draw_poisson


def _continuous_inputs(lam: Any, rho: Any) -> tuple[Any, Any, Any]:
    return _log_positive(lam), -_log_positive(rho), 0.0


def _discrete_inputs(lam: Any, p: Any) -> tuple[Any, Any]:
    p = np.asarray(p, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return _log_positive(lam), _log_positive(p) - np.log1p(-p)


def count_derivatives(y: Any, inputs: Sequence[Any], order: int) -> np.ndarray:
    """Return the log-probability and its derivatives in log lam and logit p, stacked."""
    return _by_element(lambda *rows: _geometric_sums.density_rows(*rows, order), y, *inputs)


def count_tails(y: Any, inputs: Sequence[Any]) -> np.ndarray:
    """Return log P(Y <= y) and log P(Y > y), stacked, given log lam and logit p."""
    return _by_element(_geometric_sums.tail_rows, y, *inputs)


def draw_counts(inputs: Sequence[Any], rng: np.random.Generator) -> np.ndarray:
    """Draw, as floats, once for each element of log lam and logit p; NaN stays NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        log_lam, logit = np.broadcast_arrays(*inputs)
        clumps = draw_poisson(np.exp(log_lam), rng)
        # The animals beyond the first of each clump are negative binomial.
        extra = np.where(clumps == 0, 0.0, rng.standard_gamma(clumps) * np.exp(-logit))
        return clumps + draw_poisson(extra, rng)


class LeaksLaw(CompoundLaw):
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
    array([-2.    , -2.1465])
    """

    _is_tweedie = False
    _inputs = staticmethod(_continuous_inputs)
    _rule = "lam and rho must be positive and finite"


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

    def logpmf(self, y: Any, lam: Any, p: Any) -> Any:
        """Return log P(Y = y)."""
        return count_derivatives(y, _discrete_inputs(lam, p), 0)[0]

    def pmf(self, y: Any, lam: Any, p: Any) -> Any:
        """Return P(Y = y)."""
        return np.exp(self.logpmf(y, lam, p))

    logpdf, pdf = logpmf, pmf

    def logcdf(self, y: Any, lam: Any, p: Any) -> Any:
        """Return log P(Y <= y), accurate however small the probability."""
        return count_tails(y, _discrete_inputs(lam, p))[0]

    def cdf(self, y: Any, lam: Any, p: Any) -> Any:
        """Return P(Y <= y)."""
        return np.exp(self.logcdf(y, lam, p))

    def logsf(self, y: Any, lam: Any, p: Any) -> Any:
        """Return log P(Y > y), accurate however small the probability."""
        return count_tails(y, _discrete_inputs(lam, p))[1]

    def sf(self, y: Any, lam: Any, p: Any) -> Any:
        """Return P(Y > y)."""
        return np.exp(self.logsf(y, lam, p))

    def ppf(self, q: Any, lam: Any, p: Any) -> Any:
        """Return the least count y with P(Y <= y) >= q."""
        return self._quantile(q, lam, p, upper=False)

    def isf(self, q: Any, lam: Any, p: Any) -> Any:
        """Return the least count y with P(Y > y) <= q."""
        return self._quantile(q, lam, p, upper=True)

    def mean(self, lam: Any, p: Any) -> Any:
        """Return the mean."""
        log_lam, logit = _discrete_inputs(lam, p)
        return np.exp(log_lam) * (1 + np.exp(-logit))

    def var(self, lam: Any, p: Any) -> Any:
        """Return the variance."""
        return self.mean(lam, p) * (1 + 2 * np.exp(-_discrete_inputs(lam, p)[1]))

    def rvs(self, lam: Any, p: Any, *, size: Any = None, random_state: Any = None) -> Any:
        """Return exact draws, of shape `size`; `random_state` is a seed or a NumPy generator."""
        inputs = _discrete_inputs(lam, p)
        if not np.all(self.var(lam, p) < 1e34) or np.any(self.mean(lam, p) > 1e17):
            raise InputError(
                "Cannot draw with these parameters: lam must be positive, p above 0 and at most "
                "1, and the counts small enough for an integer."
            )
        spread = broadcast_to_size(inputs, size)
        return draw_counts(spread, np.random.default_rng(random_state)).astype(np.int64)[()]

    def _quantile(self, q: Any, lam: Any, p: Any, *, upper: bool) -> Any:
        q = np.asarray(q, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = (np.log1p(-q), np.log(q)) if upper else (np.log(q), np.log1p(-q))
        return _by_element(_geometric_sums.quantile_rows, *tails, *_discrete_inputs(lam, p))[0]


law_of_leaks = LeaksLaw()
discrete_law_of_leaks = DiscreteLeaksLaw()

"""The Tweedie and Poisson-Gamma distributions in SciPy's manner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.stats import _compound


def _log_positive(value: Any) -> np.ndarray:
    value = np.asarray(value, dtype=float)
    return np.log(np.where((value > 0) & (value < np.inf), value, np.nan))


def broadcast_to_size(inputs: Any, size: Any) -> Any:
    """Return the inputs, one for each draw that `size` asks for."""
    try:
        return inputs if size is None else [np.broadcast_to(x, size) for x in inputs]
    except ValueError:
        raise InputError(
            f"Parameters of shape {np.shape(sum(inputs))} do not fit into size={size}."
        ) from None


def _tweedie_inputs(mu: Any, phi: Any, p: Any) -> tuple[Any, Any, Any]:
    p = np.asarray(p, dtype=float)
    return _log_positive(mu), _log_positive(phi), _log_positive(p - 1) - _log_positive(2 - p)


def _poisson_gamma_inputs(lam: Any, summand_mean: Any, alpha: Any) -> tuple[Any, Any, Any]:
    return _log_positive(lam), _log_positive(summand_mean), _log_positive(alpha)


def _where_valid(values: Any, inputs: tuple[Any, Any, Any]) -> Any:
    invalid = np.isnan(inputs[0]) | np.isnan(inputs[1] + inputs[2])
    return (np.where(invalid, np.nan, values) if invalid.any() else np.asarray(values))[()]


class CompoundLaw:
    """The methods that `tweedie` and `poisson_gamma` share.

    Each takes the distribution's three parameters, by position or by name. Arguments broadcast,
    and invalid parameters give NaN.
    """

    _is_tweedie: bool
    _inputs: Callable[..., tuple[Any, Any, Any]]
    _rule: str

    def _compound_inputs(self, args: tuple, kwargs: dict) -> tuple[Any, Any, Any]:
        inputs = self._inputs(*args, **kwargs)
        return _compound.tweedie_as_compound(inputs) if self._is_tweedie else inputs

    def _log_tail(self, upper: bool, y: Any, args: tuple, kwargs: dict) -> Any:
        inputs = self._compound_inputs(args, kwargs)
        return _where_valid(_compound.log_tails(y, inputs)[upper], inputs)

    def _quantile(self, upper: bool, q: Any, args: tuple, kwargs: dict) -> Any:
        q = np.asarray(q, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            given, other = np.log(q), np.log1p(-q)
        lower_and_upper = (other, given) if upper else (given, other)
        return _compound.quantile(*lower_and_upper, self._compound_inputs(args, kwargs))[()]

    def logpdf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the log-density above zero, and the log-probability at zero."""
        inputs = self._inputs(*args, **kwargs)
        return _where_valid(_compound.logpdf(self._is_tweedie, y, inputs), inputs)

    def pdf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the density above zero, and the probability at zero."""
        return np.exp(self.logpdf(y, *args, **kwargs))

    def logcdf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return log P(Y <= y), accurate however small the probability."""
        return self._log_tail(False, y, args, kwargs)

    def cdf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return P(Y <= y), which includes the mass at zero."""
        return np.exp(self.logcdf(y, *args, **kwargs))

    def logsf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return log P(Y > y), accurate however small the probability."""
        return self._log_tail(True, y, args, kwargs)

    def sf(self, y: Any, *args: Any, **kwargs: Any) -> Any:
        """Return P(Y > y)."""
        return np.exp(self.logsf(y, *args, **kwargs))

    def ppf(self, q: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the least y with P(Y <= y) >= q, which is 0 while q is within the mass at zero."""
        return self._quantile(False, q, args, kwargs)

    def isf(self, q: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the least y with P(Y > y) <= q."""
        return self._quantile(True, q, args, kwargs)

    def mean(self, *args: Any, **kwargs: Any) -> Any:
        """Return the mean."""
        inputs = self._compound_inputs(args, kwargs)
        return _where_valid(np.exp(inputs[0] + inputs[1]), inputs)

    def var(self, *args: Any, **kwargs: Any) -> Any:
        """Return the variance."""
        return _compound.variance(self._compound_inputs(args, kwargs))

    def rvs(self, *args: Any, size: Any = None, random_state: Any = None, **kwargs: Any) -> Any:
        """Return exact draws, of shape `size`; `random_state` is a seed or a NumPy generator."""
        inputs = self._compound_inputs(args, kwargs)
        if np.isnan(sum(inputs)).any():
            raise InputError(f"Cannot draw with these parameters: {self._rule}.")
        spread = broadcast_to_size(inputs, size)
        return _compound.draw(spread, np.random.default_rng(random_state))[()]


class TweedieLaw(CompoundLaw):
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

    _is_tweedie = True
    _inputs = staticmethod(_tweedie_inputs)
    _rule = "mu and phi must be positive and finite, and p between 1 and 2"


class PoissonGammaLaw(CompoundLaw):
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

    _is_tweedie = False
    _inputs = staticmethod(_poisson_gamma_inputs)
    _rule = "lam, summand_mean and alpha must be positive and finite"


tweedie = TweedieLaw()
poisson_gamma = PoissonGammaLaw()

"""The generalised gamma for PyMC, with and without zeros, in plain PyTensor.

The formulas are those of `stats._gengamma`.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters, normal_lcdf
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from cpgbayes.distributions.latent import refuse_latent
from cpgbayes.distributions.tweedie import as_doubles
from cpgbayes.stats import _gengamma as series
from cpgbayes.stats.special import LOG_2PI

# PyTensor's incomplete gamma function slows down and loses digits at larger shapes than 1/q².
_NEARLY_NORMAL = 0.01
# Short series keep the graph small; this near to zero they are still exact to rounding.
_TERMS, _REACH = 8, 0.02


def _smooth(x: Any, coefficients: Sequence[float], far: Callable[[Any], Any]) -> Any:
    """Use a power series near zero. Each branch sees only safe values, so gradients are finite."""
    near = pt.abs(x) < _REACH
    small = pt.switch(near, x, 0.0)
    polynomial = reduce(lambda total, term: total * small + term, np.array(coefficients[-_TERMS:]))
    return pt.switch(near, polynomial, far(pt.switch(near, 1.0, x)))


def _remainder(t: Any) -> Any:
    def far(t: Any) -> Any:
        return pt.gammaln(1 / t) + (1 / t - 0.5) * pt.log(t) + 1 / t - np.float64(LOG_2PI / 2)

    return _smooth(t, series.STIRLING_SERIES, far)


def _location(mu: Any, sigma: Any, q: Any) -> Any:
    """Return m, the mode of log(y)."""
    u = sigma * q
    ratio = _smooth(u, series.LOG_SERIES, lambda u: ((1 + u) * pt.log1p(u) - u) / u**2)
    gap = sigma**2 * ratio - pt.log1p(u) / 2 + _remainder(q**2 / (1 + u)) - _remainder(q**2)
    return pt.log(mu) - gap


def _standardised(value: Any, mu: Any, sigma: Any, q: Any) -> tuple[Any, Any, Any]:
    """Return log(y), w and E(q w), with 1 standing in for a value that is not positive."""
    log_y = pt.log(pt.switch(value > 0, pt.cast(value, "float64"), 1.0))
    w = (log_y - _location(mu, sigma, q)) / sigma
    ratio = _smooth(q * w, series.EXP_SERIES, lambda x: (pt.expm1(x) - x) / x**2)
    return log_y, w, ratio


def _log_density(value: Any, mu: Any, sigma: Any, q: Any) -> Any:
    log_y, w, ratio = _standardised(value, mu, sigma, q)
    peak = -np.float64(LOG_2PI / 2) - _remainder(q**2) - pt.log(sigma)
    return pt.switch(value > 0, peak - w**2 * ratio - log_y, -np.inf)


def _log_tail(value: Any, mu: Any, sigma: Any, q: Any, side: int) -> Any:
    """Return the log of the lower tail for a `side` of 1, and of the upper for -1."""
    _, w, ratio = _standardised(value, mu, sigma, q)
    near = pt.abs(q) < _NEARLY_NORMAL
    shape = 1 / pt.switch(near, 1.0, q) ** 2
    x = pt.switch(near, 1.0, shape * pt.exp(q * w))
    exact = pt.log(pt.switch(side * q > 0, pt.gammainc(shape, x), pt.gammaincc(shape, x)))
    # The signed root of the deviance, corrected, is normal to within about q³ / 400.
    root = w * pt.sqrt(2 * ratio)
    z = pt.switch(near, root + q / 3 - q**2 * root / 36, 0.0)
    tail = pt.switch(near, normal_lcdf(0.0, 1.0, side * z), exact)
    ends = (-np.inf, 0.0)[::side]
    return pt.switch(value > 0, pt.switch(pt.isinf(value), ends[1], tail), ends[0])


class GeneralizedGammaRV(SymbolicRandomVariable):
    """The random variable behind `GeneralizedGamma`."""

    name = "generalized_gamma"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GeneralizedGamma", "\\operatorname{GeneralizedGamma}")
    rule = "mu > 0, sigma > 0, sigma * q > -1"

    @classmethod
    def conditions(cls, *parameters: Any) -> list[Any]:
        """Return what valid parameters satisfy."""
        mu, sigma, q = parameters
        return [mu > 0, sigma > 0, sigma * q > -1]

    @classmethod
    def checked(cls, result: Any, *parameters: Any) -> Any:
        """Return `result`, unless the parameters are invalid."""
        return check_parameters(result, *cls.conditions(*parameters), msg=cls.rule)

    @classmethod
    def draw(cls, shape: Any, rng: Any, *parameters: Any) -> tuple[Any, Any]:
        """Return the next generator and draws; a gamma of shape k + 1 times U^(1/k) has shape k."""
        mu, sigma, q = parameters
        away = pt.switch(pt.abs(q) < series.LEAST_Q, series.LEAST_Q, q)
        rng, gamma = pt.random.gamma(
            1 + 1 / away**2, scale=away**2, size=shape, rng=rng, return_next_rng=True
        )
        rng, exponential = pt.random.exponential(size=shape, rng=rng, return_next_rng=True)
        w = pt.log(gamma) / away - away * exponential
        return rng, pt.maximum(pt.exp(_location(mu, sigma, q) + sigma * w), np.finfo(float).tiny)

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        """Return draws, which are NaN where the parameters are invalid."""
        tensors = [pt.as_tensor(x) for x in parameters]
        rng, shape = normalize_rng_param(rng), (size := normalize_size_param(size))
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        next_rng, draws = cls.draw(shape, rng, *tensors)
        draws = pt.switch(reduce(pt.and_, cls.conditions(*tensors)), draws, np.nan)
        return cls(inputs=[rng, size, *tensors], outputs=[next_rng, draws])(rng, size, *tensors)

    @classmethod
    def support_point(cls, rv: Any, size: Any, *parameters: Any) -> Any:
        """Return the mean of a positive value."""
        mean = pt.broadcast_arrays(*parameters)[-3]
        return mean if rv_size_is_none(size) else pt.full(size, mean)


@refuse_latent
class HurdleGeneralizedGammaRV(GeneralizedGammaRV):
    """The random variable behind `HurdleGeneralizedGamma`."""

    name = "hurdle_generalized_gamma"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("HurdleGeneralizedGamma", "\\operatorname{HurdleGeneralizedGamma}")
    rule = f"0 <= psi <= 1, {GeneralizedGammaRV.rule}"

    @classmethod
    def conditions(cls, *parameters: Any) -> list[Any]:
        """Return what valid parameters satisfy."""
        return [parameters[0] >= 0, parameters[0] <= 1, *super().conditions(*parameters[1:])]

    @classmethod
    def draw(cls, shape: Any, rng: Any, *parameters: Any) -> tuple[Any, Any]:
        """Return the next generator and draws."""
        rng, positive = super().draw(shape, rng, *parameters[1:])
        rng, uniform = pt.random.uniform(size=shape, rng=rng, return_next_rng=True)
        return rng, pt.switch(uniform < parameters[0], positive, 0.0)


class GeneralizedGamma(PositiveContinuous):
    r"""The generalised gamma of Prentice (1974), by its mean.

    With :math:`k = 1/q^2` and :math:`w = (\log y - m) / \sigma`:

    .. math:: f(y) = \frac{|q| \, k^k}{\Gamma(k) \, \sigma y} \exp(k (q w - e^{q w}))

    It is the gamma at :math:`q = \sigma`, the Weibull at 1 and the lognormal at 0.

    ========  ========================================================================
    Support   :math:`y > 0`
    Mean      :math:`\mu = e^m q^{2 \sigma / q} \Gamma(k + \sigma / q) / \Gamma(k)`
    Variance  finite for :math:`\sigma q > -1/2`
    ========  ========================================================================

    Parameters
    ----------
    mu : tensor_like of float
        The mean, positive.
    sigma : tensor_like of float
        The scale of log(y), positive.
    q : tensor_like of float
        The shape: lower values give a heavier upper tail. A mean needs ``sigma * q > -1``.
    """

    rv_type = GeneralizedGammaRV
    rv_op = GeneralizedGammaRV.rv_op
    support_point = GeneralizedGammaRV.support_point

    @classmethod
    def dist(cls, mu: Any, sigma: Any, q: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
        return super().dist(as_doubles(mu, sigma, q), **kwargs)

    @staticmethod
    def logp(value: Any, mu: Any, sigma: Any, q: Any) -> Any:
        """Return the log-density."""
        return GeneralizedGammaRV.checked(_log_density(value, mu, sigma, q), mu, sigma, q)

    @staticmethod
    def logcdf(value: Any, mu: Any, sigma: Any, q: Any) -> Any:
        """Return log P(Y <= value)."""
        return GeneralizedGammaRV.checked(_log_tail(value, mu, sigma, q, 1), mu, sigma, q)

    @staticmethod
    def logccdf(value: Any, mu: Any, sigma: Any, q: Any) -> Any:
        """Return log P(Y > value)."""
        return GeneralizedGammaRV.checked(_log_tail(value, mu, sigma, q, -1), mu, sigma, q)


class HurdleGeneralizedGamma(Continuous):
    r"""Zero, or with chance ``psi`` a `GeneralizedGamma` value: the law of a delta model.

    ========  ==========================================
    Support   :math:`y \ge 0`
    Mean      :math:`\psi \mu`
    Variance  finite for :math:`\sigma q > -1/2`
    ========  ==========================================

    Parameters
    ----------
    psi : tensor_like of float
        The chance of a positive value, as in ``pm.HurdleGamma``.
    mu, sigma, q : tensor_like of float
        As in `GeneralizedGamma`, so that `mu` is the mean of a positive value.
    """

    rv_type = HurdleGeneralizedGammaRV
    rv_op = HurdleGeneralizedGammaRV.rv_op
    support_point = HurdleGeneralizedGammaRV.support_point

    @classmethod
    def dist(cls, psi: Any, mu: Any, sigma: Any, q: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
        return super().dist(as_doubles(psi, mu, sigma, q), **kwargs)

    @staticmethod
    def logp(value: Any, psi: Any, *part: Any) -> Any:
        """Return the log-density, which at zero is the log-probability of zero."""
        zero = pt.eq(value, 0)
        # At a zero the mean stands in, since its density and gradient are finite.
        size = pt.switch(zero, 0.0, _log_density(pt.switch(zero, part[0], value), *part))
        chance = pt.log(pt.switch(zero, 1 - psi, psi))
        return HurdleGeneralizedGammaRV.checked(chance + size, psi, *part)

    @staticmethod
    def logcdf(value: Any, psi: Any, mu: Any, sigma: Any, q: Any) -> Any:
        """Return log P(Y <= value)."""
        below = pt.logaddexp(pt.log1p(-psi), pt.log(psi) + _log_tail(value, mu, sigma, q, 1))
        below = pt.switch(value < 0, -np.inf, below)
        return HurdleGeneralizedGammaRV.checked(below, psi, mu, sigma, q)

    @staticmethod
    def logccdf(value: Any, psi: Any, mu: Any, sigma: Any, q: Any) -> Any:
        """Return log P(Y > value)."""
        above = pt.switch(value < 0, 0.0, pt.log(psi) + _log_tail(value, mu, sigma, q, -1))
        return HurdleGeneralizedGammaRV.checked(above, psi, mu, sigma, q)

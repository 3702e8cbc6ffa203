"""The generalised gamma for PyMC, with and without zeros, in plain PyTensor.

The formulas are those of `stats._gengamma`.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import normal_lcdf
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from cpgbayes.distributions.base import Draws, ScalarRV, as_doubles
from cpgbayes.distributions.latent import refuse_latent
from cpgbayes.stats import _gengamma as series
from cpgbayes.stats.special import LOG_2PI

# PyTensor's incomplete gamma function slows down and loses digits at larger shapes than 1/q².
_NEARLY_NORMAL = 0.01
# Short series keep the graph small; this near to zero they are still exact to rounding.
_TERMS = 8
_REACH = 0.02


def _series_or(
    x: TensorVariable,
    coefficients: Sequence[float],
    far: Callable[[TensorVariable], TensorVariable],
) -> TensorVariable:
    """Use a power series near zero. Each branch sees only safe values, so gradients are finite."""
    near = pt.abs(x) < _REACH
    small = pt.switch(near, x, 0.0)
    polynomial = reduce(lambda total, term: total * small + term, np.array(coefficients[-_TERMS:]))
    return pt.switch(near, polynomial, far(pt.switch(near, 1.0, x)))


def _remainder(t: TensorVariable) -> TensorVariable:
    """Return Stirling's remainder at 1 / t."""

    def far(t: TensorVariable) -> TensorVariable:
        return pt.gammaln(1 / t) + (1 / t - 0.5) * pt.log(t) + 1 / t - np.float64(LOG_2PI / 2)

    return _series_or(t, series.STIRLING_SERIES, far)


def _location(mu: TensorVariable, sigma: TensorVariable, q: TensorVariable) -> TensorVariable:
    """Return m, the mode of log(y)."""
    u = sigma * q
    ratio = _series_or(u, series.LOG_SERIES, lambda u: ((1 + u) * pt.log1p(u) - u) / u**2)
    gap = sigma**2 * ratio - pt.log1p(u) / 2 + _remainder(q**2 / (1 + u)) - _remainder(q**2)
    return pt.log(mu) - gap


def _standardised(
    value: TensorLike, mu: TensorVariable, sigma: TensorVariable, q: TensorVariable
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Return log(y), w and E(q w), with 1 standing in for a value that is not positive."""
    log_y = pt.log(pt.switch(value > 0, pt.cast(value, "float64"), 1.0))
    w = (log_y - _location(mu, sigma, q)) / sigma
    ratio = _series_or(q * w, series.EXP_SERIES, lambda x: (pt.expm1(x) - x) / x**2)
    return log_y, w, ratio


def _log_density(
    value: TensorLike, mu: TensorVariable, sigma: TensorVariable, q: TensorVariable
) -> TensorVariable:
    log_y, w, ratio = _standardised(value, mu, sigma, q)
    peak = -np.float64(LOG_2PI / 2) - _remainder(q**2) - pt.log(sigma)
    return pt.switch(value > 0, peak - w**2 * ratio - log_y, -np.inf)


def _log_tail(
    value: TensorLike, mu: TensorVariable, sigma: TensorVariable, q: TensorVariable, *, upper: bool
) -> TensorVariable:
    """Return log P(Y > value) if `upper`, or else log P(Y <= value)."""
    side = -1 if upper else 1
    _, w, ratio = _standardised(value, mu, sigma, q)
    nearly_normal = pt.abs(q) < _NEARLY_NORMAL
    # x is a gamma variable, which rises with y if q is positive and otherwise falls.
    shape = 1 / pt.switch(nearly_normal, 1.0, q) ** 2
    x = pt.switch(nearly_normal, 1.0, shape * pt.exp(q * w))
    exact = pt.log(pt.switch(side * q > 0, pt.gammainc(shape, x), pt.gammaincc(shape, x)))
    # The signed root of the deviance, corrected, is normal to within about q³ / 400.
    root = w * pt.sqrt(2 * ratio)
    z = pt.switch(nearly_normal, root + q / 3 - q**2 * root / 36, 0.0)
    tail = pt.switch(nearly_normal, normal_lcdf(0.0, 1.0, side * z), exact)
    at_zero = 0.0 if upper else -np.inf
    at_infinity = -np.inf if upper else 0.0
    return pt.switch(value > 0, pt.switch(pt.isinf(value), at_infinity, tail), at_zero)


def _draw(
    shape: TensorVariable,
    rng: Variable,
    mu: TensorVariable,
    sigma: TensorVariable,
    q: TensorVariable,
) -> Draws:
    nonzero_q = pt.switch(pt.abs(q) < series.LEAST_Q, series.LEAST_Q, q)
    # A gamma of shape k is one of shape k + 1 times U^(1/k), whose log cannot underflow.
    rng, gamma = pt.random.gamma(
        1 + 1 / nonzero_q**2, scale=nonzero_q**2, size=shape, rng=rng, return_next_rng=True
    )
    rng, exponential = pt.random.exponential(size=shape, rng=rng, return_next_rng=True)
    w = pt.log(gamma) / nonzero_q - nonzero_q * exponential
    return rng, pt.maximum(pt.exp(_location(mu, sigma, q) + sigma * w), np.finfo(float).tiny)


class GeneralizedGammaRV(ScalarRV):
    """The random variable behind `GeneralizedGamma`."""

    name = "generalized_gamma"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GeneralizedGamma", "\\operatorname{GeneralizedGamma}")
    rule = "mu > 0, sigma > 0, sigma * q > -1"

    @classmethod
    def conditions(cls, *parameters: TensorVariable) -> list[TensorVariable]:
        """Return what valid parameters satisfy."""
        mu, sigma, q = parameters
        return [mu > 0, sigma > 0, sigma * q > -1]

    @classmethod
    def draw(cls, shape: TensorVariable, rng: Variable, *parameters: TensorVariable) -> Draws:
        """Return the next state of `rng`, and exact draws."""
        rng, draws = _draw(shape, rng, *parameters)
        return rng, cls.nan_if_invalid(draws, parameters)

    @classmethod
    def typical_value(cls, *parameters: TensorVariable) -> TensorVariable:
        """Return the mean of a positive value."""
        *_, mu, _, _ = pt.broadcast_arrays(*parameters)
        return mu


@refuse_latent
class HurdleGeneralizedGammaRV(GeneralizedGammaRV):
    """The random variable behind `HurdleGeneralizedGamma`."""

    name = "hurdle_generalized_gamma"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("HurdleGeneralizedGamma", "\\operatorname{HurdleGeneralizedGamma}")
    rule = f"0 <= psi <= 1, {GeneralizedGammaRV.rule}"

    @classmethod
    def conditions(cls, *parameters: TensorVariable) -> list[TensorVariable]:
        """Return what valid parameters satisfy."""
        psi, *positive_part = parameters
        return [psi >= 0, psi <= 1, *super().conditions(*positive_part)]

    @classmethod
    def draw(cls, shape: TensorVariable, rng: Variable, *parameters: TensorVariable) -> Draws:
        """Return the next state of `rng`, and exact draws."""
        psi, *positive_part = parameters
        rng, positive = _draw(shape, rng, *positive_part)
        rng, uniform = pt.random.uniform(size=shape, rng=rng, return_next_rng=True)
        return rng, cls.nan_if_invalid(pt.switch(uniform < psi, positive, 0.0), parameters)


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

    Examples
    --------
    >>> import pymc as pm
    >>> import cpgbayes as cpg
    >>> with pm.Model() as model:
    ...     mu = pm.LogNormal("mu")
    ...     y = cpg.GeneralizedGamma("y", mu=mu, sigma=1, q=1, observed=[0.4, 2.5])
    >>> model.observed_RVs
    [y]
    """

    rv_type = GeneralizedGammaRV
    rv_op = GeneralizedGammaRV.rv_op
    support_point = GeneralizedGammaRV.support_point

    @classmethod
    def dist(
        cls, mu: TensorLike, sigma: TensorLike, q: TensorLike, **kwargs: object
    ) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        mu, sigma, q : tensor_like of float
            As in `GeneralizedGamma`.
        **kwargs
            PyMC's own, such as `shape`.

        Returns
        -------
        TensorVariable
            For ``pm.logp``, ``pm.draw`` or ``pm.Censored``.

        Examples
        --------
        >>> import pymc as pm
        >>> import cpgbayes as cpg
        >>> distribution = cpg.GeneralizedGamma.dist(mu=2, sigma=1, q=1)
        >>> print(pm.logp(distribution, 2).eval(mode="FAST_COMPILE").round(4))
        -1.6931
        """
        return super().dist(as_doubles(mu, sigma, q), **kwargs)

    @staticmethod
    def logp(
        value: TensorLike, mu: TensorVariable, sigma: TensorVariable, q: TensorVariable
    ) -> TensorVariable:
        """Return the log-density."""
        return GeneralizedGammaRV.checked(_log_density(value, mu, sigma, q), (mu, sigma, q))

    @staticmethod
    def logcdf(
        value: TensorLike, mu: TensorVariable, sigma: TensorVariable, q: TensorVariable
    ) -> TensorVariable:
        """Return log P(Y <= value)."""
        return GeneralizedGammaRV.checked(
            _log_tail(value, mu, sigma, q, upper=False), (mu, sigma, q)
        )

    @staticmethod
    def logccdf(
        value: TensorLike, mu: TensorVariable, sigma: TensorVariable, q: TensorVariable
    ) -> TensorVariable:
        """Return log P(Y > value)."""
        return GeneralizedGammaRV.checked(
            _log_tail(value, mu, sigma, q, upper=True), (mu, sigma, q)
        )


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

    Examples
    --------
    >>> import pymc as pm
    >>> import cpgbayes as cpg
    >>> with pm.Model() as model:
    ...     mu = pm.LogNormal("mu")
    ...     y = cpg.HurdleGeneralizedGamma("y", psi=0.5, mu=mu, sigma=1, q=1, observed=[0, 2.5])
    >>> model.observed_RVs
    [y]
    """

    rv_type = HurdleGeneralizedGammaRV
    rv_op = HurdleGeneralizedGammaRV.rv_op
    support_point = HurdleGeneralizedGammaRV.support_point

    @classmethod
    def dist(
        cls, psi: TensorLike, mu: TensorLike, sigma: TensorLike, q: TensorLike, **kwargs: object
    ) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        psi, mu, sigma, q : tensor_like of float
            As in `HurdleGeneralizedGamma`.
        **kwargs
            PyMC's own, such as `shape`.

        Returns
        -------
        TensorVariable
            For ``pm.logp``, ``pm.draw`` or ``pm.Censored``.

        Examples
        --------
        >>> import pymc as pm
        >>> import cpgbayes as cpg
        >>> distribution = cpg.HurdleGeneralizedGamma.dist(psi=0.5, mu=2, sigma=1, q=1)
        >>> print(pm.logp(distribution, 2).eval(mode="FAST_COMPILE").round(4))
        -2.3863
        """
        return super().dist(as_doubles(psi, mu, sigma, q), **kwargs)

    @staticmethod
    def logp(
        value: TensorLike,
        psi: TensorVariable,
        mu: TensorVariable,
        sigma: TensorVariable,
        q: TensorVariable,
    ) -> TensorVariable:
        """Return the log-density, which at zero is the log-probability of zero."""
        zero = pt.eq(value, 0)
        # At a zero the mean stands in, since its density and gradient are finite.
        positive = pt.switch(zero, mu, value)
        log_density = pt.switch(zero, 0.0, _log_density(positive, mu, sigma, q))
        log_chance = pt.log(pt.switch(zero, 1 - psi, psi))
        return HurdleGeneralizedGammaRV.checked(log_chance + log_density, (psi, mu, sigma, q))

    @staticmethod
    def logcdf(
        value: TensorLike,
        psi: TensorVariable,
        mu: TensorVariable,
        sigma: TensorVariable,
        q: TensorVariable,
    ) -> TensorVariable:
        """Return log P(Y <= value)."""
        below = pt.logaddexp(
            pt.log1p(-psi), pt.log(psi) + _log_tail(value, mu, sigma, q, upper=False)
        )
        below = pt.switch(value < 0, -np.inf, below)
        return HurdleGeneralizedGammaRV.checked(below, (psi, mu, sigma, q))

    @staticmethod
    def logccdf(
        value: TensorLike,
        psi: TensorVariable,
        mu: TensorVariable,
        sigma: TensorVariable,
        q: TensorVariable,
    ) -> TensorVariable:
        """Return log P(Y > value)."""
        above = pt.switch(value < 0, 0.0, pt.log(psi) + _log_tail(value, mu, sigma, q, upper=True))
        return HurdleGeneralizedGammaRV.checked(above, (psi, mu, sigma, q))

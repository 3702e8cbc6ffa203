"""The zero-truncated Poisson and negative binomial distributions for PyMC."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable

from cpgbayes.distributions.base import Draws, ScalarRV, as_doubles
from cpgbayes.distributions.ops import DensityOp, RowOp, UndifferentiatedOp, is_connected

# Draws are 64-bit integers, so the wildest ones of a vague prior stop here.
_LARGEST_DRAW = 1e18


class _TailsOp(RowOp):
    """The logs of P(Y <= y) and P(Y > y), from y and the two inputs."""

    def pullback(
        self, inputs: Sequence, outputs: Sequence, cotangents: Sequence
    ) -> list[TensorVariable]:
        weights = [x if is_connected(x) else pt.zeros_like(inputs[0]) for x in cotangents]
        return [pt.zeros_like(inputs[0]), *_TAIL_PULLBACK(*inputs, *weights)]


_KERNELS = "cpgbayes.stats._truncated_rows"
_DENSITY = DensityOp(f"{_KERNELS}:density_rows", slots=2)
_UNTRUNCATED = DensityOp(f"{_KERNELS}:untruncated_rows", slots=2)
_TAILS = _TailsOp(f"{_KERNELS}:tail_rows", outputs=2)
_TAIL_PULLBACK = UndifferentiatedOp(f"{_KERNELS}:tail_pullback", outputs=2)
_QUANTILE = UndifferentiatedOp(f"{_KERNELS}:quantile_rows", outputs=1, constants=(0,))


def log_untruncated_mean(log_excess: TensorLike, log_size: TensorLike = np.inf) -> TensorVariable:
    """Return log(mu) given log(mu_t - 1), twice differentiable; no size means the Poisson."""
    return _UNTRUNCATED.broadcast(0.0, log_excess, log_size)[0]


def _inputs(mu: TensorVariable, alpha: TensorVariable | None = None) -> list[TensorLike]:
    """Return the logs of mu and of the size, which for the Poisson is infinite."""
    return [pt.log(mu), np.inf if alpha is None else pt.log(alpha)]


def _zero_rate(mu: TensorVariable, alpha: TensorVariable | None = None) -> TensorVariable:
    """Return -log P(Y = 0) before truncation."""
    return mu if alpha is None else alpha * pt.log1p(mu / alpha)


class _TruncatedRV(ScalarRV):
    """What the two distributions share; the parameters are mu and perhaps alpha."""

    @classmethod
    def draw(cls, shape: TensorVariable, rng: Variable, *parameters: TensorVariable) -> Draws:
        """Draw a mixed Poisson process's first event, given that there is one, then the rest."""
        # An integer cannot be NaN, so invalid parameters must raise.
        check = CheckAndRaise(ValueError, cls.rule)
        valid = [check(x, pt.all(x > 0)) for x in parameters]
        rate = _zero_rate(*valid)
        rng, uniform = pt.random.uniform(size=shape, rng=rng, return_next_rng=True)
        # The expected number of events after the first.
        later_events = pt.maximum(rate + pt.log1p(uniform * pt.expm1(-rate)), 0.0)
        if len(valid) > 1:
            alpha = valid[1]
            rng, mixing = pt.random.gamma(
                alpha + 1, scale=1.0, size=shape, rng=rng, return_next_rng=True
            )
            later_events = mixing * pt.expm1(later_events / alpha)
        later_events = pt.minimum(later_events, _LARGEST_DRAW)
        rng, others = pt.random.poisson(later_events, rng=rng, return_next_rng=True)
        return rng, 1 + others

    @classmethod
    def typical_value(cls, *parameters: TensorVariable) -> TensorVariable:
        mean = parameters[0] / -pt.expm1(-_zero_rate(*parameters))
        return pt.clip(pt.floor(mean), 1, _LARGEST_DRAW)

    @classmethod
    def logp(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        return cls.checked(_DENSITY.broadcast(value, *_inputs(*parameters))[0], parameters)

    @classmethod
    def logcdf(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        log_lower, _ = _TAILS.broadcast(value, *_inputs(*parameters))
        return cls.checked(log_lower, parameters)

    @classmethod
    def logccdf(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        _, log_upper = _TAILS.broadcast(value, *_inputs(*parameters))
        return cls.checked(log_upper, parameters)

    @classmethod
    def icdf(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        count = _QUANTILE.broadcast(value, *_inputs(*parameters))[0]
        return cls.checked_quantile(count, value, parameters)


class ZeroTruncatedPoissonRV(_TruncatedRV):
    """The random variable behind `ZeroTruncatedPoisson`."""

    name = "zero_truncated_poisson"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("ZeroTruncatedPoisson", "\\operatorname{ZeroTruncatedPoisson}")
    rule = "mu > 0"


class ZeroTruncatedNegativeBinomialRV(_TruncatedRV):
    """The random variable behind `ZeroTruncatedNegativeBinomial`."""

    name = "zero_truncated_negative_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("ZeroTruncatedNegativeBinomial", "\\operatorname{ZeroTruncatedNegativeBinomial}")
    rule = "mu > 0, alpha > 0"


class ZeroTruncatedPoisson(Discrete):
    r"""A Poisson count, given that it is not zero.

    .. math:: P(Y = y) = \frac{\mu^y e^{-\mu}}{y! \, (1 - e^{-\mu})}

    ========  ====================================
    Support   :math:`y \in \{1, 2, \ldots\}`
    Mean      :math:`\mu_t = \mu / (1 - e^{-\mu})`
    Variance  :math:`\mu_t (1 + \mu - \mu_t)`
    ========  ====================================

    Parameters
    ----------
    mu : tensor_like of float
        The mean before truncation, positive.

    Examples
    --------
    >>> import pymc as pm
    >>> import cpgbayes as cpg
    >>> with pm.Model() as model:
    ...     mu = pm.LogNormal("mu")
    ...     y = cpg.ZeroTruncatedPoisson("y", mu=mu, observed=[1, 3])
    >>> model.observed_RVs
    [y]
    """

    rv_type = ZeroTruncatedPoissonRV
    rv_op = ZeroTruncatedPoissonRV.rv_op
    support_point = ZeroTruncatedPoissonRV.support_point
    logp = ZeroTruncatedPoissonRV.logp
    logcdf = ZeroTruncatedPoissonRV.logcdf
    logccdf = ZeroTruncatedPoissonRV.logccdf
    icdf = ZeroTruncatedPoissonRV.icdf

    @classmethod
    def dist(cls, mu: TensorLike, **kwargs: object) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        mu : tensor_like of float
            As in `ZeroTruncatedPoisson`.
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
        >>> distribution = cpg.ZeroTruncatedPoisson.dist(mu=2)
        >>> print(pm.logp(distribution, 1).eval(mode="FAST_COMPILE").round(4))
        -1.1614
        """
        return super().dist(as_doubles(mu), **kwargs)


class ZeroTruncatedNegativeBinomial(Discrete):
    r"""A negative binomial count, given that it is not zero.

    With :math:`p_0 = (\alpha / (\alpha + \mu))^\alpha` the chance of a zero before truncation:

    .. math::

        P(Y = y) = \frac{\Gamma(\alpha + y)}{\Gamma(\alpha) \, y!}
            \left(\frac{\mu}{\alpha + \mu}\right)^y \frac{p_0}{1 - p_0}

    ========  ==============================================
    Support   :math:`y \in \{1, 2, \ldots\}`
    Mean      :math:`\mu_t = \mu / (1 - p_0)`
    Variance  :math:`\mu_t (1 + \mu + \mu / \alpha - \mu_t)`
    ========  ==============================================

    Parameters
    ----------
    mu : tensor_like of float
        The mean before truncation, positive.
    alpha : tensor_like of float
        The size, positive, as in ``pm.NegativeBinomial``.

    Examples
    --------
    >>> import pymc as pm
    >>> import cpgbayes as cpg
    >>> with pm.Model() as model:
    ...     mu = pm.LogNormal("mu")
    ...     y = cpg.ZeroTruncatedNegativeBinomial("y", mu=mu, alpha=1, observed=[1, 3])
    >>> model.observed_RVs
    [y]
    """

    rv_type = ZeroTruncatedNegativeBinomialRV
    rv_op = ZeroTruncatedNegativeBinomialRV.rv_op
    support_point = ZeroTruncatedNegativeBinomialRV.support_point
    logp = ZeroTruncatedNegativeBinomialRV.logp
    logcdf = ZeroTruncatedNegativeBinomialRV.logcdf
    logccdf = ZeroTruncatedNegativeBinomialRV.logccdf
    icdf = ZeroTruncatedNegativeBinomialRV.icdf

    @classmethod
    def dist(cls, mu: TensorLike, alpha: TensorLike, **kwargs: object) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        mu, alpha : tensor_like of float
            As in `ZeroTruncatedNegativeBinomial`.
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
        >>> distribution = cpg.ZeroTruncatedNegativeBinomial.dist(mu=3, alpha=1)
        >>> print(pm.logp(distribution, 1).eval(mode="FAST_COMPILE").round(4))
        -1.3863
        """
        return super().dist(as_doubles(mu, alpha), **kwargs)

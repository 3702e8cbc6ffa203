"""The zero-truncated Poisson and negative binomial distributions for PyMC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from cpgbayes.distributions.compound import _FinalOp
from cpgbayes.distributions.ops import DensityOp, RowOp, is_connected
from cpgbayes.distributions.tweedie import as_doubles

# Draws are 64-bit integers, so the wildest ones of a vague prior stop here.
_LARGEST_DRAW = 1e18


class _TailsOp(RowOp):
    """The logs of P(Y <= y) and P(Y > y), from y and the two inputs."""

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Any]:
        weights = [x if is_connected(x) else pt.zeros_like(inputs[0]) for x in cotangents]
        return [pt.zeros_like(inputs[0]), *_TAIL_PULLBACK(*inputs, *weights)]


_KERNELS = "cpgbayes.stats._truncated_rows"
_DENSITY = DensityOp(f"{_KERNELS}:density_rows", slots=2)
_UNTRUNCATED = DensityOp(f"{_KERNELS}:untruncated_rows", slots=2)
_TAILS = _TailsOp(f"{_KERNELS}:tail_rows", outputs=2)
_TAIL_PULLBACK = _FinalOp(f"{_KERNELS}:tail_pullback", outputs=2)
_QUANTILE = _FinalOp(f"{_KERNELS}:quantile_rows", outputs=1, constants=(0,))


def log_untruncated_mean(log_excess: Any, log_size: Any = np.inf) -> Any:
    """Return log(mu) given log(mu_t - 1), twice differentiable; no size means the Poisson."""
    return _UNTRUNCATED.broadcast(0.0, log_excess, log_size)[0]


def _inputs(mu: Any, alpha: Any = None) -> list[Any]:
    return [pt.log(mu), np.inf if alpha is None else pt.log(alpha)]


def _zero_rate(mu: Any, alpha: Any = None) -> Any:
    return mu if alpha is None else alpha * pt.log1p(mu / alpha)


def _draw(size: Any, rng: Any, mu: Any, alpha: Any = None) -> tuple[Any, Any]:
    """Draw the first event of a mixed Poisson process, given that there is one, then the rest."""
    rate = _zero_rate(mu, alpha)
    rng, uniform = pt.random.uniform(size=size, rng=rng, return_next_rng=True)
    left = pt.maximum(rate + pt.log1p(uniform * pt.expm1(-rate)), 0.0)
    if alpha is not None:
        rng, mixing = pt.random.gamma(
            alpha + 1, scale=1.0, size=size, rng=rng, return_next_rng=True
        )
        left = mixing * pt.expm1(left / alpha)
    rng, others = pt.random.poisson(pt.minimum(left, _LARGEST_DRAW), rng=rng, return_next_rng=True)
    return rng, 1 + others


class _TruncatedRV(SymbolicRandomVariable):
    """What the two distributions share; the parameters are mu and perhaps alpha."""

    rule: str

    @staticmethod
    def conditions(parameters: Sequence) -> list[Any]:
        """Return what valid parameters satisfy."""
        return [x > 0 for x in parameters]

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        tensors = [pt.as_tensor(x) for x in parameters]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # `size` itself stays empty, or else PyMC would not broadcast a value beyond it.
        shape = size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        # An integer cannot be NaN, so invalid parameters must raise.
        check = CheckAndRaise(ValueError, cls.rule)
        outputs = list(_draw(shape, rng, *(check(x, pt.all(x > 0)) for x in tensors)))
        return cls(inputs=[rng, size, *tensors], outputs=outputs)(rng, size, *tensors)

    @classmethod
    def checked(cls, result: Any, parameters: Sequence) -> Any:
        return check_parameters(result, *cls.conditions(parameters), msg=cls.rule)

    @classmethod
    def support_point(cls, rv: Any, size: Any, *parameters: Any) -> Any:
        mean = parameters[0] / -pt.expm1(-_zero_rate(*parameters))
        point = pt.clip(pt.floor(mean), 1, _LARGEST_DRAW)
        return point if rv_size_is_none(size) else pt.full(size, point)

    @classmethod
    def logp(cls, value: Any, *parameters: Any) -> Any:
        return cls.checked(_DENSITY.broadcast(value, *_inputs(*parameters))[0], parameters)

    @classmethod
    def logcdf(cls, value: Any, *parameters: Any) -> Any:
        return cls.checked(_TAILS.broadcast(value, *_inputs(*parameters))[0], parameters)

    @classmethod
    def logccdf(cls, value: Any, *parameters: Any) -> Any:
        return cls.checked(_TAILS.broadcast(value, *_inputs(*parameters))[1], parameters)

    @classmethod
    def icdf(cls, value: Any, *parameters: Any) -> Any:
        result = check_icdf_value(_QUANTILE.broadcast(value, *_inputs(*parameters))[0], value)
        return check_icdf_parameters(result, *cls.conditions(parameters), msg=cls.rule)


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
    """

    rv_type = ZeroTruncatedPoissonRV
    rv_op = ZeroTruncatedPoissonRV.rv_op
    support_point = ZeroTruncatedPoissonRV.support_point
    logp = ZeroTruncatedPoissonRV.logp
    logcdf = ZeroTruncatedPoissonRV.logcdf
    logccdf = ZeroTruncatedPoissonRV.logccdf
    icdf = ZeroTruncatedPoissonRV.icdf

    @classmethod
    def dist(cls, mu: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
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
    """

    rv_type = ZeroTruncatedNegativeBinomialRV
    rv_op = ZeroTruncatedNegativeBinomialRV.rv_op
    support_point = ZeroTruncatedNegativeBinomialRV.support_point
    logp = ZeroTruncatedNegativeBinomialRV.logp
    logcdf = ZeroTruncatedNegativeBinomialRV.logcdf
    logccdf = ZeroTruncatedNegativeBinomialRV.logccdf
    icdf = ZeroTruncatedNegativeBinomialRV.icdf

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
        return super().dist(as_doubles(mu, alpha), **kwargs)

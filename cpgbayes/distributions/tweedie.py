"""The Tweedie and Poisson-Gamma distributions for PyMC."""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from cpgbayes.distributions import compound
from cpgbayes.distributions.latent import refuse_latent


@refuse_latent
class CompoundRV(SymbolicRandomVariable):
    """What the two distributions share. Each says how its parameters map to the common inputs."""

    extended_signature = "[rng],[size],(),(),()->[rng],()"
    rule: str

    @staticmethod
    def working(*parameters: Any) -> list[Any]:
        """Return the logs of lam, of the mean summand and of alpha."""
        return [pt.log(x) for x in parameters]

    @staticmethod
    def conditions(*parameters: Any) -> list[Any]:
        """Return what valid parameters satisfy."""
        return [x > 0 for x in parameters]

    @classmethod
    def rv_op(
        cls, first: Any, second: Any, third: Any, *, size: Any = None, rng: Any = None
    ) -> Any:
        """Return the random variable."""
        parameters = [pt.as_tensor(x) for x in (first, second, third)]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # `size` itself stays None, which lets a value broadcast against the parameters.
        shape = size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        lam, summand_mean, alpha = map(pt.exp, cls.working(*parameters))
        next_rng, draws = compound.draw(lam, summand_mean, alpha, shape, rng)
        draws = pt.switch(reduce(pt.and_, cls.conditions(*parameters)), draws, np.nan)
        return cls(inputs=[rng, size, *parameters], outputs=[next_rng, draws])(
            rng, size, *parameters
        )

    @classmethod
    def checked(cls, result: Any, parameters: Any) -> Any:
        """Return `result`, guarded by the parameters' conditions."""
        return check_parameters(result, *cls.conditions(*parameters), msg=cls.rule)

    @classmethod
    def support_point(cls, rv: Any, size: Any, *parameters: Any) -> Any:
        """Return a starting value."""
        log_lam, log_summand, _ = pt.broadcast_arrays(*cls.working(*parameters))
        mean = pt.exp(log_lam + log_summand)
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    @classmethod
    def logp(cls, value: Any, *parameters: Any) -> Any:
        """Return the log-density."""
        return cls.checked(compound.logp(value, *cls.working(*parameters)), parameters)

    @classmethod
    def logcdf(cls, value: Any, *parameters: Any) -> Any:
        """Return the log of the lower tail."""
        return cls.checked(compound.log_tails(value, *cls.working(*parameters))[0], parameters)

    @classmethod
    def logccdf(cls, value: Any, *parameters: Any) -> Any:
        """Return the log of the upper tail."""
        return cls.checked(compound.log_tails(value, *cls.working(*parameters))[1], parameters)

    @classmethod
    def icdf(cls, value: Any, *parameters: Any) -> Any:
        """Return the quantile."""
        result = check_icdf_value(compound.quantile(value, *cls.working(*parameters)), value)
        return check_icdf_parameters(result, *cls.conditions(*parameters), msg=cls.rule)


class TweedieRV(CompoundRV):
    """The random variable behind `Tweedie`."""

    name = "tweedie"
    _print_name = ("Tweedie", "\\operatorname{Tweedie}")
    rule = "mu > 0, phi > 0, 1 < p < 2"

    @staticmethod
    def working(*parameters: Any) -> list[Any]:
        """Return the logs of lam, of the mean summand and of alpha."""
        mu, phi, p = parameters
        log_scale = pt.log(phi) + pt.log(2 - p)
        return [
            (2 - p) * pt.log(mu) - log_scale,
            (p - 1) * pt.log(mu) + log_scale,
            pt.log(2 - p) - pt.log(p - 1),
        ]

    @staticmethod
    def conditions(*parameters: Any) -> list[Any]:
        """Return what valid parameters satisfy."""
        mu, phi, p = parameters
        return [mu > 0, phi > 0, p > 1, p < 2]


class PoissonGammaRV(CompoundRV):
    """The random variable behind `PoissonGamma`."""

    name = "poisson_gamma"
    _print_name = ("PoissonGamma", "\\operatorname{PoissonGamma}")
    rule = "lam > 0, summand_mean > 0, alpha > 0"


def as_doubles(*parameters: Any) -> list[Any]:
    """Return tensors of 64 bits: PyTensor would hold 1.5 in 32, and take its log so."""
    return [pt.as_tensor(x).astype("float64") for x in parameters]


class Tweedie(Continuous):
    r"""The Tweedie distribution with 1 < p < 2: a mass at zero and a density above it.

    It is the sum of :math:`N \sim \text{Poisson}(\lambda)` gamma summands, with

    .. math:: \lambda = \frac{\mu^{2-p}}{\phi (2-p)}, \qquad \alpha = \frac{2-p}{p-1}

    and :math:`\alpha` their shape. ``logp`` at zero is the log-probability :math:`-\lambda`.

    ========  ==========================
    Support   :math:`y \in [0, \infty)`
    Mean      :math:`\mu`
    Variance  :math:`\phi \mu^p`
    ========  ==========================

    Parameters
    ----------
    mu : tensor_like of float
        The mean, positive.
    phi : tensor_like of float
        The dispersion, positive.
    p : tensor_like of float
        The power, between 1 and 2.

    Notes
    -----
    Use it for observed or predicted values. No sampler of PyMC's can move a free or missing value
    on and off the mass at zero, so trying raises `InputError`.
    """

    rv_type = TweedieRV
    rv_op = TweedieRV.rv_op
    support_point = TweedieRV.support_point
    logp = TweedieRV.logp
    logcdf = TweedieRV.logcdf
    logccdf = TweedieRV.logccdf
    icdf = TweedieRV.icdf

    @classmethod
    def dist(cls, mu: Any, phi: Any, p: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
        return super().dist(as_doubles(mu, phi, p), **kwargs)


class PoissonGamma(Continuous):
    r"""The sum of a Poisson number of gamma summands: the `Tweedie`, with other parameters.

    ``logp`` at zero is the log-probability :math:`-\lambda`. With m the mean summand:

    ========  ==================================
    Support   :math:`y \in [0, \infty)`
    Mean      :math:`\lambda m`
    Variance  :math:`\lambda m^2 (1 + 1/\alpha)`
    ========  ==================================

    Parameters
    ----------
    lam : tensor_like of float
        The expected number of summands, positive.
    summand_mean : tensor_like of float
        The mean of one summand, positive.
    alpha : tensor_like of float
        The gamma shape of one summand, positive.

    Notes
    -----
    Use it for observed or predicted values. No sampler of PyMC's can move a free or missing value
    on and off the mass at zero, so trying raises `InputError`.
    """

    rv_type = PoissonGammaRV
    rv_op = PoissonGammaRV.rv_op
    support_point = PoissonGammaRV.support_point
    logp = PoissonGammaRV.logp
    logcdf = PoissonGammaRV.logcdf
    logccdf = PoissonGammaRV.logccdf
    icdf = PoissonGammaRV.icdf

    @classmethod
    def dist(cls, lam: Any, summand_mean: Any, alpha: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
        return super().dist(as_doubles(lam, summand_mean, alpha), **kwargs)

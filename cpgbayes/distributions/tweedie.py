"""The Tweedie and Poisson-Gamma distributions for PyMC."""

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from cpgbayes.distributions import compound
from cpgbayes.distributions.base import Draws, ScalarRV, as_doubles
from cpgbayes.distributions.latent import refuse_latent


@refuse_latent
class CompoundRV(ScalarRV):
    """A Poisson number of gamma summands. A subclass maps its parameters to the common inputs."""

    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @staticmethod
    def working(*parameters: TensorVariable) -> list[TensorVariable]:
        """Return the logs of lam, of the mean summand and of alpha."""
        return [pt.log(x) for x in parameters]

    @classmethod
    def draw(cls, shape: TensorVariable, rng: Variable, *parameters: TensorVariable) -> Draws:
        """Return the next state of `rng`, and exact draws."""
        lam, summand_mean, alpha = map(pt.exp, cls.working(*parameters))
        rng, draws = compound.draw(lam, summand_mean, alpha, shape, rng)
        return rng, cls.nan_if_invalid(draws, parameters)

    @classmethod
    def typical_value(cls, *parameters: TensorVariable) -> TensorVariable:
        """Return the mean."""
        log_lam, log_summand, _ = pt.broadcast_arrays(*cls.working(*parameters))
        return pt.exp(log_lam + log_summand)

    @classmethod
    def logp(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        """Return the log-density."""
        return cls.checked(compound.logp(value, *cls.working(*parameters)), parameters)

    @classmethod
    def logcdf(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        """Return the log of the lower tail."""
        log_lower, _ = compound.log_tails(value, *cls.working(*parameters))
        return cls.checked(log_lower, parameters)

    @classmethod
    def logccdf(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        """Return the log of the upper tail."""
        _, log_upper = compound.log_tails(value, *cls.working(*parameters))
        return cls.checked(log_upper, parameters)

    @classmethod
    def icdf(cls, value: TensorLike, *parameters: TensorVariable) -> TensorVariable:
        """Return the quantile."""
        quantile = compound.quantile(value, *cls.working(*parameters))
        return cls.checked_quantile(quantile, value, parameters)


class TweedieRV(CompoundRV):
    """The random variable behind `Tweedie`."""

    name = "tweedie"
    _print_name = ("Tweedie", "\\operatorname{Tweedie}")
    rule = "mu > 0, phi > 0, 1 < p < 2"

    @staticmethod
    def working(*parameters: TensorVariable) -> list[TensorVariable]:
        """Return the logs of lam, of the mean summand and of alpha."""
        mu, phi, p = parameters
        log_scale = pt.log(phi) + pt.log(2 - p)
        log_lam = (2 - p) * pt.log(mu) - log_scale
        log_summand = (p - 1) * pt.log(mu) + log_scale
        log_alpha = pt.log(2 - p) - pt.log(p - 1)
        return [log_lam, log_summand, log_alpha]

    @classmethod
    def conditions(cls, *parameters: TensorVariable) -> list[TensorVariable]:
        """Return what valid parameters satisfy."""
        mu, phi, p = parameters
        return [mu > 0, phi > 0, p > 1, p < 2]


class PoissonGammaRV(CompoundRV):
    """The random variable behind `PoissonGamma`."""

    name = "poisson_gamma"
    _print_name = ("PoissonGamma", "\\operatorname{PoissonGamma}")
    rule = "lam > 0, summand_mean > 0, alpha > 0"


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

    Examples
    --------
    >>> import pymc as pm
    >>> import cpgbayes as cpg
    >>> with pm.Model() as model:
    ...     mu = pm.LogNormal("mu")
    ...     y = cpg.Tweedie("y", mu=mu, phi=2, p=1.5, observed=[0, 2.5])
    >>> model.observed_RVs
    [y]
    """

    rv_type = TweedieRV
    rv_op = TweedieRV.rv_op
    support_point = TweedieRV.support_point
    logp = TweedieRV.logp
    logcdf = TweedieRV.logcdf
    logccdf = TweedieRV.logccdf
    icdf = TweedieRV.icdf

    @classmethod
    def dist(
        cls, mu: TensorLike, phi: TensorLike, p: TensorLike, **kwargs: object
    ) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        mu, phi, p : tensor_like of float
            As in `Tweedie`.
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
        >>> distribution = cpg.Tweedie.dist(mu=4, phi=2, p=1.5)
        >>> print(pm.logp(distribution, 2.5).eval(mode="FAST_COMPILE").round(4))
        -2.1873
        """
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

    Examples
    --------
    >>> import pymc as pm
    >>> import cpgbayes as cpg
    >>> with pm.Model() as model:
    ...     lam = pm.LogNormal("lam")
    ...     y = cpg.PoissonGamma("y", lam=lam, summand_mean=2, alpha=1, observed=[0, 2.5])
    >>> model.observed_RVs
    [y]
    """

    rv_type = PoissonGammaRV
    rv_op = PoissonGammaRV.rv_op
    support_point = PoissonGammaRV.support_point
    logp = PoissonGammaRV.logp
    logcdf = PoissonGammaRV.logcdf
    logccdf = PoissonGammaRV.logccdf
    icdf = PoissonGammaRV.icdf

    @classmethod
    def dist(
        cls, lam: TensorLike, summand_mean: TensorLike, alpha: TensorLike, **kwargs: object
    ) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        lam, summand_mean, alpha : tensor_like of float
            As in `PoissonGamma`.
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
        >>> distribution = cpg.PoissonGamma.dist(lam=2, summand_mean=2, alpha=1)
        >>> print(pm.logp(distribution, 2.5).eval(mode="FAST_COMPILE").round(4))
        -2.1873
        """
        return super().dist(as_doubles(lam, summand_mean, alpha), **kwargs)

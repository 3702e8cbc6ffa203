"""The law of leaks and its discrete version for PyMC."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, Discrete
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from cpgbayes.distributions import compound
from cpgbayes.distributions.base import Draws, ScalarRV, as_doubles
from cpgbayes.distributions.ops import DensityOp, RowOp, UndifferentiatedOp, is_connected, scaled
from cpgbayes.distributions.tweedie import CompoundRV


class _TailsOp(RowOp):
    """The logs of P(Y <= y) and P(Y > y), from y, log lam and logit p."""

    def pullback(
        self, inputs: Sequence, outputs: Sequence, cotangents: Sequence
    ) -> list[TensorVariable]:
        def through_tails(log_derivative: TensorVariable) -> TensorVariable:
            """Turn a derivative of P(Y <= y) into that of the weighted sum of the log tails."""
            parts = []
            for sign, weight, log_tail in zip((1, -1), cotangents, outputs, strict=True):
                if is_connected(weight):
                    finite_log_tail = pt.switch(pt.isinf(log_tail), 0.0, log_tail)
                    parts.append(sign * scaled(weight, pt.exp(log_derivative - finite_log_tail)))
            return sum(parts)

        by_lam, by_logit = map(through_tails, _TAIL_DERIVATIVES(*inputs))
        return [pt.zeros_like(inputs[0]), -by_lam, by_logit]


_KERNELS = "cpgbayes.stats._geometric_sums"
_DENSITY = DensityOp(f"{_KERNELS}:density_rows", slots=2)
_TAILS = _TailsOp(f"{_KERNELS}:tail_rows", outputs=2)
_TAIL_DERIVATIVES = UndifferentiatedOp(f"{_KERNELS}:tail_derivative_rows", outputs=2)
_QUANTILE = UndifferentiatedOp(f"{_KERNELS}:quantile_rows", outputs=1)


class LawOfLeaksRV(CompoundRV):
    """The random variable behind `LawOfLeaks`."""

    name = "law_of_leaks"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("LawOfLeaks", "\\operatorname{LawOfLeaks}")
    rule = "lam > 0, rho > 0"

    @staticmethod
    def working(*parameters: TensorVariable) -> list[TensorVariable]:
        """Return the logs of lam, of the mean summand and of alpha."""
        lam, rho = parameters
        return [pt.log(lam), -pt.log(rho), pt.zeros((), dtype="float64")]

    @classmethod
    def draw(cls, shape: TensorVariable, rng: Variable, *parameters: TensorVariable) -> Draws:
        """Return the next state of `rng`, and exact draws."""
        lam, rho = parameters
        # A negative lam would raise, where it should give NaN.
        rng, draws = compound.draw(pt.abs(lam), 1 / rho, 1.0, shape, rng)
        return rng, cls.nan_if_invalid(draws, parameters)


class DiscreteLawOfLeaksRV(ScalarRV):
    """The random variable behind `DiscreteLawOfLeaks`."""

    name = "discrete_law_of_leaks"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("DiscreteLawOfLeaks", "\\operatorname{DiscreteLawOfLeaks}")
    rule = "lam > 0, 0 < p <= 1"

    @staticmethod
    def working(lam: TensorVariable, p: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return log lam and logit p."""
        return pt.log(lam), pt.log(p) - pt.log1p(-p)

    @classmethod
    def conditions(cls, *parameters: TensorVariable) -> list[TensorVariable]:
        """Return what valid parameters satisfy."""
        lam, p = parameters
        return [lam > 0, p > 0, p <= 1]

    @classmethod
    def draw(cls, shape: TensorVariable, rng: Variable, *parameters: TensorVariable) -> Draws:
        """Return the next state of `rng`, and exact draws."""
        # An integer cannot be NaN, so invalid parameters must raise.
        lam, p = (cls.checked(x, parameters) for x in parameters)
        rng, clumps = pt.random.poisson(lam, size=shape, rng=rng, return_next_rng=True)
        # The animals beyond the first of each clump are negative binomial.
        rng, gamma = pt.random.gamma(clumps, scale=1.0, size=shape, rng=rng, return_next_rng=True)
        rate = gamma * (1 - p) / p
        rng, extra = pt.random.poisson(rate, size=shape, rng=rng, return_next_rng=True)
        return rng, clumps + extra

    @classmethod
    def typical_value(cls, *parameters: TensorVariable) -> TensorVariable:
        """Return the mean, rounded down."""
        lam, p = parameters
        return pt.floor(lam / p)

    @classmethod
    def logp(cls, value: TensorLike, lam: TensorVariable, p: TensorVariable) -> TensorVariable:
        """Return log P(Y = value)."""
        return cls.checked(_DENSITY.broadcast(value, *cls.working(lam, p))[0], (lam, p))

    @classmethod
    def logcdf(cls, value: TensorLike, lam: TensorVariable, p: TensorVariable) -> TensorVariable:
        """Return log P(Y <= value)."""
        log_lower, _ = _TAILS.broadcast(value, *cls.working(lam, p))
        return cls.checked(log_lower, (lam, p))

    @classmethod
    def logccdf(cls, value: TensorLike, lam: TensorVariable, p: TensorVariable) -> TensorVariable:
        """Return log P(Y > value)."""
        _, log_upper = _TAILS.broadcast(value, *cls.working(lam, p))
        return cls.checked(log_upper, (lam, p))

    @classmethod
    def icdf(cls, value: TensorLike, lam: TensorVariable, p: TensorVariable) -> TensorVariable:
        """Return the least count whose CDF reaches `value`."""
        chance = pt.as_tensor(value).astype("float64")
        count = _QUANTILE.broadcast(pt.log(chance), pt.log1p(-chance), *cls.working(lam, p))[0]
        return cls.checked_quantile(count, value, (lam, p))


class LawOfLeaks(Continuous):
    r"""The sum of a Poisson number of exponential clumps: a mass at zero and a density above it.

    It is the `PoissonGamma` with ``alpha=1``, and the `Tweedie` with ``p=1.5``. ``logp`` at zero
    is the log-probability :math:`-\lambda`.

    ========  ==========================
    Support   :math:`y \in [0, \infty)`
    Mean      :math:`\lambda / \rho`
    Variance  :math:`2 \lambda / \rho^2`
    ========  ==========================

    Parameters
    ----------
    lam : tensor_like of float
        The expected number of clumps, positive.
    rho : tensor_like of float
        The rate of a clump's weight, positive.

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
    ...     y = cpg.LawOfLeaks("y", lam=lam, rho=0.5, observed=[0, 2.5])
    >>> model.observed_RVs
    [y]
    """

    rv_type = LawOfLeaksRV
    rv_op = LawOfLeaksRV.rv_op
    support_point = LawOfLeaksRV.support_point
    logp = LawOfLeaksRV.logp
    logcdf = LawOfLeaksRV.logcdf
    logccdf = LawOfLeaksRV.logccdf
    icdf = LawOfLeaksRV.icdf

    @classmethod
    def dist(cls, lam: TensorLike, rho: TensorLike, **kwargs: object) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        lam, rho : tensor_like of float
            As in `LawOfLeaks`.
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
        >>> distribution = cpg.LawOfLeaks.dist(lam=2, rho=0.5)
        >>> print(pm.logp(distribution, 0).eval(mode="FAST_COMPILE").round(4))
        -2.0
        """
        return super().dist(as_doubles(lam, rho), **kwargs)


class DiscreteLawOfLeaks(Discrete):
    r"""The sum of a Poisson number of clumps, each geometric on 1, 2, ... (Pólya-Aeppli).

    .. math:: P(y) = e^{-\lambda} \sum_{n=1}^{y} \frac{\lambda^n}{n!} \binom{y-1}{n-1}
              p^n (1-p)^{y-n}, \qquad P(0) = e^{-\lambda}

    ========  =================================
    Support   :math:`y \in \{0, 1, 2, \ldots\}`
    Mean      :math:`\lambda / p`
    Variance  :math:`\lambda (2 - p) / p^2`
    ========  =================================

    Parameters
    ----------
    lam : tensor_like of float
        The expected number of clumps, positive.
    p : tensor_like of float
        The chance that a clump is a single animal, above 0 and at most 1.

    Examples
    --------
    >>> import pymc as pm
    >>> import cpgbayes as cpg
    >>> with pm.Model() as model:
    ...     lam = pm.LogNormal("lam")
    ...     y = cpg.DiscreteLawOfLeaks("y", lam=lam, p=0.5, observed=[0, 3])
    >>> model.observed_RVs
    [y]
    """

    rv_type = DiscreteLawOfLeaksRV
    rv_op = DiscreteLawOfLeaksRV.rv_op
    support_point = DiscreteLawOfLeaksRV.support_point
    logp = DiscreteLawOfLeaksRV.logp
    logcdf = DiscreteLawOfLeaksRV.logcdf
    logccdf = DiscreteLawOfLeaksRV.logccdf
    icdf = DiscreteLawOfLeaksRV.icdf

    @classmethod
    def dist(cls, lam: TensorLike, p: TensorLike, **kwargs: object) -> TensorVariable:
        """Return the distribution outside any model.

        Parameters
        ----------
        lam, p : tensor_like of float
            As in `DiscreteLawOfLeaks`.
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
        >>> distribution = cpg.DiscreteLawOfLeaks.dist(lam=1, p=0.5)
        >>> print(pm.logp(distribution, 1).eval(mode="FAST_COMPILE").round(4))
        -1.6931
        """
        return super().dist(as_doubles(lam, p), **kwargs)

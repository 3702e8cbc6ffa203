"""The law of leaks and its discrete version for PyMC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous, Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from cpgbayes.distributions import compound
from cpgbayes.distributions.compound import _FinalOp
from cpgbayes.distributions.ops import DensityOp, RowOp, is_connected, scaled
from cpgbayes.distributions.tweedie import CompoundRV, as_doubles


class _TailsOp(RowOp):
    """The logs of P(Y <= y) and P(Y > y), from y, log lam and logit p."""

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Any]:
        def through(log_slope: Any) -> Any:
            return sum(
                sign * scaled(weight, pt.exp(log_slope - pt.switch(pt.isinf(tail), 0.0, tail)))
                for sign, weight, tail in zip((1, -1), cotangents, outputs, strict=True)
                if is_connected(weight)
            )

        by_lam, by_logit = map(through, _SLOPES(*inputs))
        return [pt.zeros_like(inputs[0]), -by_lam, by_logit]


_DENSITY = DensityOp("cpgbayes.stats._geometric_sums:density_rows", slots=2)
_TAILS = _TailsOp("cpgbayes.stats._geometric_sums:tail_rows", outputs=2)
_SLOPES = _FinalOp("cpgbayes.stats._geometric_sums:slope_rows", outputs=2)
_QUANTILE = _FinalOp("cpgbayes.stats._geometric_sums:quantile_rows", outputs=1)


def _random_variable(cls: Any, parameters: Sequence[Any], size: Any, rng: Any) -> Any:
    """Wrap ``cls.draw`` as a random variable of that class."""
    parameters = [pt.as_tensor(x) for x in parameters]
    rng, size = normalize_rng_param(rng), normalize_size_param(size)
    # `size` itself stays None, which lets `shape`, `dims` or a value broadcast the parameters.
    shape = size
    if rv_size_is_none(size):
        shape = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
    outputs = list(cls.draw(*parameters, shape, rng))
    return cls(inputs=[rng, size, *parameters], outputs=outputs)(rng, size, *parameters)


class LawOfLeaksRV(CompoundRV):
    """The random variable behind `LawOfLeaks`."""

    name = "law_of_leaks"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("LawOfLeaks", "\\operatorname{LawOfLeaks}")
    rule = "lam > 0, rho > 0"

    @staticmethod
    def working(*parameters: Any) -> list[Any]:
        """Return the logs of lam, of the mean summand and of alpha."""
        lam, rho = parameters
        return [pt.log(lam), -pt.log(rho), pt.zeros((), dtype="float64")]

    @staticmethod
    def draw(lam: Any, rho: Any, size: Any, rng: Any) -> tuple[Any, Any]:
        """Return the next state of `rng`, and exact draws."""
        rng, draws = compound.draw(pt.abs(lam), 1 / rho, 1.0, size, rng)
        return rng, pt.switch((lam > 0) & (rho > 0), draws, np.nan)

    @classmethod
    def rv_op(cls, lam: Any, rho: Any, *, size: Any = None, rng: Any = None) -> Any:  # type: ignore[override]
        """Build the random variable."""
        return _random_variable(cls, (lam, rho), size, rng)


class DiscreteLawOfLeaksRV(SymbolicRandomVariable):
    """The random variable behind `DiscreteLawOfLeaks`."""

    name = "discrete_law_of_leaks"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("DiscreteLawOfLeaks", "\\operatorname{DiscreteLawOfLeaks}")

    @staticmethod
    def draw(lam: Any, p: Any, size: Any, rng: Any) -> tuple[Any, Any]:
        """Return the next state of `rng`, and exact draws."""
        lam, p = (_checked(x, lam, p) for x in (lam, p))
        rng, clumps = pt.random.poisson(lam, size=size, rng=rng, return_next_rng=True)
        # The animals beyond the first of each clump are negative binomial.
        rng, rate = pt.random.gamma(clumps, scale=1.0, size=size, rng=rng, return_next_rng=True)
        rng, extra = pt.random.poisson(rate * (1 - p) / p, size=size, rng=rng, return_next_rng=True)
        return rng, clumps + extra

    @classmethod
    def rv_op(cls, lam: Any, p: Any, *, size: Any = None, rng: Any = None) -> Any:
        """Build the random variable."""
        return _random_variable(cls, (lam, p), size, rng)


def _checked(result: Any, lam: Any, p: Any, check: Any = check_parameters) -> Any:
    return check(result, lam > 0, p > 0, p <= 1, msg="lam > 0, 0 < p <= 1")


def _working(lam: Any, p: Any) -> tuple[Any, Any]:
    return pt.log(lam), pt.log(p) - pt.log1p(-p)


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
    """

    rv_type = LawOfLeaksRV
    rv_op = LawOfLeaksRV.rv_op
    support_point = LawOfLeaksRV.support_point
    logp = LawOfLeaksRV.logp
    logcdf = LawOfLeaksRV.logcdf
    logccdf = LawOfLeaksRV.logccdf
    icdf = LawOfLeaksRV.icdf

    @classmethod
    def dist(cls, lam: Any, rho: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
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
    """

    rv_type = DiscreteLawOfLeaksRV
    rv_op = DiscreteLawOfLeaksRV.rv_op

    @classmethod
    def dist(cls, lam: Any, p: Any, **kwargs: Any) -> Any:
        """Return the distribution outside any model."""
        return super().dist(as_doubles(lam, p), **kwargs)

    def support_point(rv: Any, size: Any, lam: Any, p: Any) -> Any:
        """Return the mean, rounded down."""
        mean = pt.floor(lam / p)
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Any, lam: Any, p: Any) -> Any:
        """Return log P(Y = value)."""
        return _checked(_DENSITY.broadcast(value, *_working(lam, p))[0], lam, p)

    def logcdf(value: Any, lam: Any, p: Any) -> Any:
        """Return log P(Y <= value)."""
        return _checked(_TAILS.broadcast(value, *_working(lam, p))[0], lam, p)

    def logccdf(value: Any, lam: Any, p: Any) -> Any:
        """Return log P(Y > value)."""
        return _checked(_TAILS.broadcast(value, *_working(lam, p))[1], lam, p)

    def icdf(value: Any, lam: Any, p: Any) -> Any:
        """Return the least count whose CDF reaches `value`."""
        chance = pt.as_tensor(value).astype("float64")
        count = _QUANTILE.broadcast(pt.log(chance), pt.log1p(-chance), *_working(lam, p))[0]
        return _checked(check_icdf_value(count, value), lam, p, check_icdf_parameters)

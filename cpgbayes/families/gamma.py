"""The gamma family, whose inputs are the logs of the mean and of the shape."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.arrays import average, broadcast_like, log_rate
from cpgbayes.families.base import (
    NARROW,
    TRY_LOGNORMAL,
    BrokenRule,
    Guess,
    Inputs,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.compiled import CompiledFamily
from cpgbayes.jit import kernel
from cpgbayes.priors import Prior
from cpgbayes.stats._count_tails import gamma_tails
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import RowDensity
from cpgbayes.stats.special import LOG_2PI, stirling_terms


@kernel
def gamma_terms(_: float, log_shape: float) -> Floats:
    """Return what depends on the shape alone, and so need not be worked out for every row.

    That is the shape, and the *peak* with its two derivatives in log(shape). The peak is the
    log-density of log(y) where y is the mean. Stirling's remainder keeps it accurate at large
    shapes, where the usual terms cancel.
    """
    shape = math.exp(log_shape)
    remainder, remainder_first, remainder_second = stirling_terms(shape)
    peak = 0.5 * (log_shape - LOG_2PI) - remainder
    peak_first = 0.5 - remainder_first
    peak_second = -remainder_first - remainder_second
    return shape, peak, peak_first, peak_second


@kernel
def gamma_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the log-density, its gradient and its Hessian, in log(mu) and log(shape)."""
    shape, peak, peak_first, peak_second = terms
    log_y = math.log(y)
    log_ratio = log_y - inputs[0]
    relative_error = math.expm1(log_ratio)  # y / mu - 1
    half_deviance = shape * (relative_error - log_ratio)

    value = peak - half_deviance - log_y
    d_mu = shape * relative_error
    d_shape = peak_first - half_deviance
    d_mu_mu = -shape - d_mu
    d_mu_shape = d_mu
    d_shape_shape = peak_second - half_deviance
    return value, d_mu, d_shape, d_mu_mu, d_mu_shape, d_mu_shape, d_shape_shape


class GammaFamily(CompiledFamily):
    """A positive response with mean mu and shape alpha, so with variance mu**2 / alpha."""

    name = "gamma"
    has_variance_function = True
    slots = (Slot("mu"), Slot("alpha", precision_power=1.0, limits=(1e-8, 1e8)))
    measure = "continuous"
    density = RowDensity(gamma_row, gamma_terms, 2)
    dispersion_slot = 1
    alternatives = (f"family='gengamma', or {TRY_LOGNORMAL}", "family='gengamma' or 'gaussian'")
    limit_advice: ClassVar[Mapping[str, tuple[str, str]]] = {
        "alpha": (
            "The response spans too many orders of magnitude. Check its smallest values.",
            "The model fits every positive value almost exactly. Use fewer terms.",
        )
    }

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are not positive."""
        return [
            (y < 0, "negative, which a gamma response cannot be"),
            (y == 0, "zero, which a gamma response cannot be (use family='tweedie' or cpg.delta)"),
        ]

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean and the mean deviance."""
        mu_offset, shape_offset = offsets
        log_mu = log_rate(y * np.exp(-mu_offset), 0.0, frequency)
        # At a shape of 1, the mean deviance is roughly one over the true shape.
        deviance = average(self.deviance(y, [log_mu + mu_offset, 0.0]), frequency)
        if not deviance > 1e-8:
            deviance = 1.0
        log_shape = -average(shape_offset, frequency) - math.log(deviance)
        shape_prior = Prior("LogNormal", mu=log_shape, sigma=2.0)
        return [Guess(log_mu), Guess(log_shape, shape_prior, spread=NARROW)]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        log_mu, log_shape = inputs
        below, above = gamma_tails(np.exp(log_shape), np.log(y) - log_mu + log_shape)
        return Tails(below, np.full(below.shape, -np.inf), above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        log_mu, log_shape = inputs
        draws = rng.gamma(np.exp(log_shape), np.exp(log_mu - log_shape))
        # A small shape can underflow to zero, which is outside the support.
        return np.maximum(draws, np.finfo(float).tiny)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""
        return broadcast_like(np.exp(inputs[0]), inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""
        log_mu, log_shape = inputs
        return np.exp(2 * log_mu - log_shape)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-density that a row would gain if its mean were `y`."""
        log_mu, log_shape = inputs
        log_ratio = np.log(y) - log_mu
        return 2 * np.exp(log_shape) * (np.expm1(log_ratio) - log_ratio)

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        log_mu, log_shape = inputs
        rate = pm.math.exp(log_shape - log_mu)
        return pm.Gamma(name, alpha=pm.math.exp(log_shape), beta=rate, **kwargs)

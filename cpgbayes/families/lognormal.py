"""The lognormal family, whose inputs are the logs of the mean and of sigma.

The log of the response is normal, with standard deviation sigma, around a *location* that lies
sigma² / 2 below the log of the mean.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.arrays import average, broadcast_like
from cpgbayes.families.base import BrokenRule, Guess, Inputs, RowInputs, Slot, Tails, Tensor
from cpgbayes.families.compiled import CompiledFamily
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.families.gaussian import GaussianFamily
from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import RowDensity
from cpgbayes.stats.special import LOG_2PI

_OF_LOG = GaussianFamily()
# The location holds sigma², so the priors of a formula for log(sigma) must be narrow.
_SIGMA_SPREAD = 0.5


@kernel
def _lognormal_terms(_: float, log_sigma: float) -> Floats:
    """Return sigma, and the log-density of log(y) at the location."""
    return math.exp(log_sigma), -log_sigma - 0.5 * LOG_2PI


@kernel
def _lognormal_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the log-density with its derivatives in log(mu) and log(sigma)."""
    sigma, peak = terms
    log_y = math.log(y)
    from_mean = (log_y - inputs[0]) / sigma
    z = from_mean + 0.5 * sigma
    # The derivative of z in log(sigma). Its own derivative is z again.
    z_by_sigma = 0.5 * sigma - from_mean

    value = peak - 0.5 * z * z - log_y
    d_mu = z / sigma
    d_sigma = -1.0 - z * z_by_sigma
    d_mu_mu = -1.0 / (sigma * sigma)
    d_mu_sigma = -2.0 * from_mean / sigma
    d_sigma_sigma = -z_by_sigma * z_by_sigma - z * z
    return value, d_mu, d_sigma, d_mu_mu, d_mu_sigma, d_mu_sigma, d_sigma_sigma


def _inputs_of_log(inputs: Sequence[Tensor], xp: ModuleType = np) -> list[Tensor]:
    """Return the inputs of the Gaussian that log(y) follows."""
    log_mu, log_sigma = inputs
    return [log_mu - xp.exp(2 * log_sigma) / 2, log_sigma]


class LognormalFamily(CompiledFamily):
    """A positive response with mean mu, whose log is normal with standard deviation sigma."""

    name = "lognormal"
    slots = (Slot("mu"), Slot("sigma", precision_power=-0.5, limits=(1e-6, 1e6)))
    measure = "continuous"
    density = RowDensity(_lognormal_row, _lognormal_terms, 2)
    dispersion_slot = 1
    # A small sigma means what a large gamma shape does.
    limit_advice: ClassVar = {"sigma": GammaFamily.limit_advice["alpha"][::-1]}
    alternatives = (
        "family='gengamma', or a `dispersion` formula",
        "family='gamma' or 'gengamma', which allow a lighter tail",
    )

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are not positive."""
        remedy = "(use family='tweedie' or cpg.delta)"
        return [
            (y < 0, "negative, which a lognormal response cannot be"),
            (y == 0, f"zero, which a lognormal response cannot be {remedy}"),
        ]

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean and the standard deviation of the logs."""
        log_rates = np.log(y) - offsets[0]
        location = average(log_rates, frequency)
        _, sigma = _OF_LOG.guess(log_rates - location, [0 * y, offsets[1]], frequency)
        variance = average(np.exp(2 * (sigma.value + offsets[1])), frequency)
        return [Guess(location + variance / 2), replace(sigma, spread=_SIGMA_SPREAD)]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        return _OF_LOG.tails(np.log(y), _inputs_of_log(inputs))

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        draws = np.exp(_OF_LOG.draw(_inputs_of_log(inputs), rng))
        # A large sigma can underflow to zero, which is outside the support.
        return np.maximum(draws, np.finfo(float).tiny)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""
        return broadcast_like(np.exp(inputs[0]), inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""
        log_mu, log_sigma = inputs
        return np.exp(2 * log_mu) * np.expm1(np.exp(2 * log_sigma))

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the squared standardised residual of log(y)."""
        return _OF_LOG.deviance(np.log(y), _inputs_of_log(inputs))

    def without_deviance(self, inputs: Inputs) -> np.ndarray:
        """Return the median."""
        location, _ = _inputs_of_log(inputs)
        return np.exp(location)

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm
        import pytensor.tensor as pt

        location, log_sigma = _inputs_of_log(inputs, pt)
        return pm.LogNormal(name, mu=location, sigma=pt.exp(log_sigma), **kwargs)

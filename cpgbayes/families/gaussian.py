"""The Gaussian family, whose inputs are the mean and the log of the standard deviation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cpgbayes.families.arrays import average, broadcast_like
from cpgbayes.families.base import (
    NARROW,
    BrokenRule,
    Guess,
    Inputs,
    Quantity,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.compiled import CompiledFamily
from cpgbayes.jit import kernel
from cpgbayes.priors import Prior
from cpgbayes.scales import IDENTITY
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import RowDensity
from cpgbayes.stats.special import LOG_2PI


@kernel
def gaussian_terms(_: float, log_sigma: float) -> Floats:
    """Return 1 / sigma and the log-density at the mean."""
    return math.exp(-log_sigma), -log_sigma - 0.5 * LOG_2PI


@kernel
def gaussian_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the log-density with its derivatives in the mean and in log(sigma)."""
    inverse_sigma, peak = terms
    z = (y - inputs[0]) * inverse_sigma
    value = peak - 0.5 * z * z
    d_mu = z * inverse_sigma
    d_sigma = z * z - 1.0
    d_mu_mu = -inverse_sigma * inverse_sigma
    d_mu_sigma = -2.0 * z * inverse_sigma
    d_sigma_sigma = -2.0 * z * z
    return value, d_mu, d_sigma, d_mu_mu, d_mu_sigma, d_mu_sigma, d_sigma_sigma


class GaussianFamily(CompiledFamily):
    """A normal response with mean mu and standard deviation sigma."""

    name = "gaussian"
    has_variance_function = True
    slots = (Slot("mu", IDENTITY), Slot("sigma", precision_power=-0.5))
    measure = "continuous"
    density = RowDensity(gaussian_row, gaussian_terms, 2)
    dispersion_slot = 1
    alternatives = ("family='gamma' or, with zeros, family='tweedie'",) * 2

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return no rule: any finite value will do."""
        return []

    def degenerate(self, y: np.ndarray) -> str | None:
        """Refuse a constant response."""
        return None if np.ptp(y) > 0 else "the same in every row, so there is nothing to estimate"

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean and the standard deviation."""
        mu_offset, sigma_offset = offsets
        mu = average(y - mu_offset, frequency)
        squares = (y - mu_offset - mu) ** 2
        sd = math.sqrt(average(squares, frequency))
        # Sigma is the same, but for a row of unit precision.
        sigma = math.sqrt(average(squares * np.exp(-2 * sigma_offset), frequency))
        if sd == 0:
            sd = abs(mu) or 1.0
            sigma = sd
        sigma_prior = Prior("HalfStudentT", nu=4, sigma=sigma)
        return [Guess(mu, unit=sd), Guess(math.log(sigma), sigma_prior, spread=NARROW)]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        mu, log_sigma = inputs
        z = (y - mu) * np.exp(-log_sigma)
        return Tails(special.log_ndtr(z), np.full(np.shape(z), -np.inf), special.log_ndtr(-z))

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        return np.asarray(rng.normal(inputs[0], np.exp(inputs[1])))

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""
        return broadcast_like(np.array(inputs[0], dtype=float), inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""
        return broadcast_like(np.exp(2 * inputs[1]), inputs)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the squared standardised residual."""
        return (y - inputs[0]) ** 2 / self.variance(inputs)

    def quantities(self) -> dict[str, Quantity]:
        """Return the mean, which may be negative, and the variance."""
        return {**super().quantities(), "mean": Quantity(self.mean, IDENTITY)}

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        return pm.Normal(name, mu=inputs[0], sigma=pm.math.exp(inputs[1]), **kwargs)

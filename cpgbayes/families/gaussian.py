"""The Gaussian family."""

import math
from typing import Any

import numpy as np
from scipy import special

from cpgbayes.families.base import NARROW, Guess, Inputs, Quantity, Slot, Tails
from cpgbayes.families.compiled import CompiledFamily, average, broadcast_like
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
    inverse, peak = terms
    z = (y - inputs[0]) * inverse
    cross = -2.0 * z * inverse
    return (
        peak - 0.5 * z * z,
        z * inverse,
        z * z - 1.0,
        -inverse * inverse,
        cross,
        cross,
        -2.0 * z * z,
    )


class GaussianFamily(CompiledFamily):
    """A normal response with mean mu and standard deviation sigma."""

    name = "gaussian"
    has_variance_function = True
    slots = (Slot("mu", IDENTITY), Slot("sigma", precision_power=-0.5))
    measure = "continuous"
    density = RowDensity(gaussian_row, gaussian_terms, 2)
    dispersion_slot = 1
    alternatives = ("family='gamma' or, with zeros, family='tweedie'",) * 2

    def invalid(self, y: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return no rule: any finite value will do."""
        return []

    def degenerate(self, y: np.ndarray) -> str | None:
        """Refuse a constant response."""
        return None if np.ptp(y) > 0 else "the same in every row, so there is nothing to estimate"

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean and the standard deviation."""
        centre = average(y - offsets[0], frequency)
        squares = (y - offsets[0] - centre) ** 2
        spread = math.sqrt(average(squares, frequency))
        sigma = math.sqrt(average(squares * np.exp(-2 * offsets[1]), frequency))
        if spread == 0:
            spread = sigma = abs(centre) or 1.0
        return [
            Guess(centre, unit=spread),
            Guess(math.log(sigma), Prior("HalfStudentT", nu=4, sigma=sigma), spread=NARROW),
        ]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        z = (y - inputs[0]) * np.exp(-inputs[1])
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

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        return pm.Normal(name, mu=inputs[0], sigma=pm.math.exp(inputs[1]), **kwargs)

"""The gamma family."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.base import NARROW, TRY_LOGNORMAL, Guess, Inputs, Slot, Tails
from cpgbayes.families.compiled import CompiledFamily, average, broadcast_like, log_rate
from cpgbayes.jit import kernel
from cpgbayes.priors import Prior
from cpgbayes.stats._count_tails import gamma_tails
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import RowDensity
from cpgbayes.stats.special import LOG_2PI, stirling_terms


@kernel
def gamma_terms(_: float, log_shape: float) -> Floats:
    """Return the shape, and the log-density of log(y) at log(mu) with its two derivatives."""
    shape = math.exp(log_shape)
    remainder, slope, curve = stirling_terms(shape)
    return shape, 0.5 * (log_shape - LOG_2PI) - remainder, 0.5 - slope, -slope - curve


@kernel
def gamma_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the log-density with its derivatives in the logs of the mean and the shape."""
    shape, peak, peak_slope, peak_bend = terms
    log_y = math.log(y)
    log_ratio = log_y - inputs[0]
    relative = math.expm1(log_ratio)
    drop = shape * (relative - log_ratio)
    by_mean = shape * relative
    return (
        peak - drop - log_y,
        by_mean,
        peak_slope - drop,
        -shape - by_mean,
        by_mean,
        by_mean,
        peak_bend - drop,
    )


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

    def invalid(self, y: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return the rows that are not positive."""
        return [
            (y < 0, "negative, which a gamma response cannot be"),
            (y == 0, "zero, which a gamma response cannot be (use family='tweedie' or cpg.delta)"),
        ]

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean and the mean deviance."""
        centre = log_rate(y * np.exp(-offsets[0]), 0.0, frequency)
        deviance = average(self.deviance(y, [centre + offsets[0], 0.0]), frequency)
        shape = -average(offsets[1], frequency) - math.log(deviance if deviance > 1e-8 else 1.0)
        return [Guess(centre), Guess(shape, Prior("LogNormal", mu=shape, sigma=2.0), spread=NARROW)]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        below, above = gamma_tails(np.exp(inputs[1]), np.log(y) - inputs[0] + inputs[1])
        return Tails(below, np.full(below.shape, -np.inf), above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        draws = rng.gamma(np.exp(inputs[1]), np.exp(inputs[0] - inputs[1]))
        # A small shape can underflow to zero, which is outside the support.
        return np.maximum(draws, np.finfo(float).tiny)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""
        return broadcast_like(np.exp(inputs[0]), inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""
        return np.exp(2 * inputs[0] - inputs[1])

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-density that a row would gain if its mean were `y`."""
        log_ratio = np.log(y) - inputs[0]
        return 2 * np.exp(inputs[1]) * (np.expm1(log_ratio) - log_ratio)

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        rate = pm.math.exp(inputs[1] - inputs[0])
        return pm.Gamma(name, alpha=pm.math.exp(inputs[1]), beta=rate, **kwargs)

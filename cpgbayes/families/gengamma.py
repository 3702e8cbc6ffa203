"""The generalised gamma, by itself and as the positive part of a delta model."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from cpgbayes.families.base import NARROW, Caution, Guess, Inputs, Slot, Tails
from cpgbayes.families.compiled import CompiledFamily, average, broadcast_like, log_rate
from cpgbayes.families.delta import DeltaFamily
from cpgbayes.families.delta_kernels import NO_SHIFT, logit_chance, poisson_chance
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.jit import kernel
from cpgbayes.priors import Prior
from cpgbayes.scales import IDENTITY
from cpgbayes.stats._count_tails import gamma_tails
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._gengamma import LEAST_Q, gap_and_peak, gengamma_parts, gengamma_terms
from cpgbayes.stats._rowwise import RowDensity

# Halfway from the lognormal to the exponential.
_TYPICAL_Q = 0.5
# The mean is modelled, so a fit cannot pass sigma q = -1. Data beyond that press it this close.
_NO_MEAN, _NO_VARIANCE = -0.9, -0.5
_NO_PART = (0.0,) * 10


@kernel
def _gengamma(y: float, inputs: Floats, terms: Floats) -> Floats:
    value, a, s, q, aa, a_s, aq, ss, sq, qq = gengamma_parts(y, inputs[0], terms)
    return value, a, s, q, aa, a_s, aq, a_s, ss, sq, aq, sq, qq


@kernel
def _with_chance(y: float, log_weight: float, terms: Floats, chance: Floats, shift: Floats) -> Any:
    """Add the presence, b, which may also shift the log of the mean."""
    part = _NO_PART if y == 0.0 else gengamma_parts(y, log_weight + shift[0], terms)
    value, a, s, q, aa, a_s, aq, ss, sq, qq = part
    ab, bs, bq = aa * shift[1], a_s * shift[1], aq * shift[1]
    b, bb = chance[1] + a * shift[1], chance[2] + ab * shift[1] + a * shift[2]
    value += chance[0]
    return value, a, b, s, q, aa, ab, a_s, aq, ab, bb, bs, bq, a_s, bs, ss, sq, aq, bq, sq, qq


@kernel
def _logit_gengamma(y: float, inputs: Floats, terms: Floats) -> Floats:
    return _with_chance(y, inputs[0], terms, logit_chance(y, inputs[1]), NO_SHIFT)


@kernel
def _poisson_gengamma(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance, shift = poisson_chance(y, inputs[1])
    return _with_chance(y, inputs[0], terms, chance, shift)


class GeneralizedGammaFamily(CompiledFamily):
    """A positive response with mean mu: gamma at q = sigma, and lognormal at q = 0."""

    name = "gengamma"
    slots = (
        Slot("mu"),
        Slot("sigma", precision_power=-0.5, limits=(1e-6, 1e6)),
        Slot("q", IDENTITY, limits=(-10.0, 10.0)),
    )
    measure = "continuous"
    density = RowDensity(_gengamma, gengamma_terms, 3, shapes=2)
    dispersion_slot = 1
    limit_advice: ClassVar = {
        "sigma": GammaFamily.limit_advice["alpha"][::-1],
        "q": (
            "The positive values seem to stop at a floor, as they do if few or rounded. "
            "Use the lognormal or gamma family, or fit('nuts').",
            "The positive values seem to stop at a ceiling, as they do if few or capped. "
            "Use the gamma family, or fit('nuts').",
        ),
    }
    alternatives = ("a `dispersion` formula, or more terms",) * 2

    def invalid(self, y: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return the rows that are not positive."""
        return [
            (y < 0, "negative, which a generalised gamma response cannot be"),
            (y == 0, "zero, which a generalised gamma response cannot be (use cpg.delta)"),
        ]

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean, and the spread of the logs."""
        logs, weight = np.log(y) - offsets[0], average(offsets[1], frequency)
        spread = math.sqrt(average((logs - average(logs, frequency)) ** 2, frequency))
        sigma = math.log(spread if spread > 1e-6 else 1.0) - weight
        return [
            Guess(log_rate(np.exp(logs), 0.0, frequency)),
            Guess(sigma, Prior("HalfNormal", sigma=math.exp(-weight)), spread=NARROW / 2),
            Guess(_TYPICAL_Q, Prior("Normal", mu=_TYPICAL_Q, sigma=1.0)),
        ]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        log_mean, log_sigma, q = inputs
        w = (np.log(y) - log_mean + gap_and_peak(log_sigma, q)[0]) * np.exp(-log_sigma)
        near = np.abs(q) < LEAST_Q
        shape = 1 / np.where(near, 1.0, q) ** 2
        lower, upper = gamma_tails(shape, q * w + np.log(shape))
        z = w + q * (w**2 + 2) / 6  # standard normal, to first order in q
        return Tails(
            np.where(near, special.log_ndtr(z), np.where(q > 0, lower, upper)),
            np.full(np.shape(w), -np.inf),
            np.where(near, special.log_ndtr(-z), np.where(q > 0, upper, lower)),
        )

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs; NaN where there is no mean."""
        log_mean, log_sigma, q = np.broadcast_arrays(*inputs)
        gap, q = gap_and_peak(log_sigma, q)[0], np.where(np.abs(q) < LEAST_Q, LEAST_Q, q)
        # A gamma of shape k is one of shape k + 1 times U^(1/k), whose log cannot underflow.
        w = np.log(rng.gamma(1 + 1 / q**2) * q**2) / q - q * rng.exponential(size=q.shape)
        draws = np.maximum(np.exp(log_mean - gap + np.exp(log_sigma) * w), np.finfo(float).tiny)
        return np.where(np.isfinite(gap), draws, np.nan)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""
        return broadcast_like(np.exp(inputs[0]), inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance, which is infinite unless sigma q > -1/2."""
        first, second = (gap_and_peak(inputs[1] + math.log(n), inputs[2])[0] for n in (1, 2))
        return np.exp(2 * inputs[0]) * np.expm1(second - 2 * np.where(np.isinf(first), 0, first))

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-density that a row would gain if its mean fitted it best."""
        best = gap_and_peak(*inputs[1:])[1] - np.log(y)
        return 2 * np.maximum(best - self.logpdf(y, inputs), 0.0)

    def review(self, y: np.ndarray, inputs: Inputs, frequency: np.ndarray) -> list[Caution]:
        """Say where the fitted tail is too heavy for a mean, or for a variance."""
        product = float(np.min(np.exp(inputs[1]) * inputs[2]))
        if product > _NO_VARIANCE:
            return []
        words = (
            "the data point to a mean that is not finite, which begins at -1. Expected catches "
            "and the level of an index are then arbitrary"
            if product < _NO_MEAN
            else "the variance is not finite, and the mean would not be at -1. Expected catches "
            "rest on a tail far beyond the data"
        )
        message = f"The fitted tail is very heavy: with sigma times q at {product:.3g}, {words}."
        advice = "Check the largest values, and compare with fixed={'q': 0}, the lognormal."
        return [Caution("warning", message, advice)]

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        from cpgbayes.distributions.gengamma import GeneralizedGamma

        return GeneralizedGamma(name, *map(pm.math.exp, inputs[:2]), inputs[2], **kwargs)


class DeltaGeneralizedGammaFamily(DeltaFamily):
    """Zero, or else a generalised gamma value."""

    part = GeneralizedGammaFamily()
    densities: ClassVar = {
        "logit": RowDensity(_logit_gengamma, gengamma_terms, 4, shapes=2),
        "poisson": RowDensity(_poisson_gengamma, gengamma_terms, 4, shapes=2),
    }
    limit_advice = GeneralizedGammaFamily.limit_advice
    alternatives = GeneralizedGammaFamily.alternatives

    def _hurdle(self, name: str, chance: Any, inputs: Inputs, **kwargs: Any) -> Any:
        import pymc as pm

        from cpgbayes.distributions.gengamma import HurdleGeneralizedGamma

        mu, sigma = map(pm.math.exp, inputs[:2])
        return HurdleGeneralizedGamma(name, chance, mu, sigma, inputs[2], **kwargs)

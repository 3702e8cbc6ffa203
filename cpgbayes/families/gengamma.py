"""The generalised gamma, by itself and as the positive part of a delta model.

The inputs are log(mu), log(sigma) and q. With G a gamma variable of shape 1 / q² and scale 1,

    log(y) = log(mu) - gap + sigma w,      w = log(q² G) / q,

where the *gap* is whatever makes mu the mean of y. As q nears 0, w becomes standard normal.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.arrays import average, broadcast_like, log_rate
from cpgbayes.families.base import (
    NARROW,
    BrokenRule,
    Guess,
    Inputs,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.compiled import CompiledFamily
from cpgbayes.families.delta import DeltaFamily
from cpgbayes.families.delta_kernels import NO_SHIFT, logit_chance, poisson_chance
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.findings import Finding, warning
from cpgbayes.jit import kernel
from cpgbayes.priors import Prior
from cpgbayes.scales import IDENTITY
from cpgbayes.stats import _gengamma_arrays
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._gengamma import gap_and_peak, gengamma_parts, gengamma_terms
from cpgbayes.stats._rowwise import RowDensity

# Halfway from the lognormal to the exponential.
_TYPICAL_Q = 0.5
# The variance is infinite from this value of sigma * q down.
_NO_VARIANCE = -0.5
# The mean is infinite from -1 down. It is modelled, so no fit gets there, but data from beyond
# press the fit this close.
_NO_MEAN = -0.9
# What a zero gets in place of `gengamma_parts`.
_NO_PART = (0.0,) * 10


@kernel
def _gengamma_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    part = gengamma_parts(y, inputs[0], terms)
    value, d_mu, d_sigma, d_q = part[:4]
    d_mu_mu, d_mu_sigma, d_mu_q, d_sigma_sigma, d_sigma_q, d_q_q = part[4:]
    return (
        value,
        d_mu, d_sigma, d_q,
        d_mu_mu, d_mu_sigma, d_mu_q,
        d_mu_sigma, d_sigma_sigma, d_sigma_q,
        d_mu_q, d_sigma_q, d_q_q,
    )  # fmt: skip


@kernel
def _delta_row(y: float, location: float, terms: Floats, chance: Floats, shift: Floats) -> Floats:
    """Do as `delta_kernels.join` does, for a part with three inputs; pres is the presence."""
    log_chance, chance_first, chance_second = chance
    shift_value, shift_first, shift_second = shift
    part = _NO_PART if y == 0.0 else gengamma_parts(y, location + shift_value, terms)
    log_density, d_mu, d_sigma, d_q = part[:4]
    d_mu_mu, d_mu_sigma, d_mu_q, d_sigma_sigma, d_sigma_q, d_q_q = part[4:]

    d_pres = chance_first + d_mu * shift_first
    d_mu_pres = d_mu_mu * shift_first
    d_pres_pres = chance_second + d_mu_pres * shift_first + d_mu * shift_second
    d_pres_sigma = d_mu_sigma * shift_first
    d_pres_q = d_mu_q * shift_first
    return (
        log_density + log_chance,
        d_mu, d_pres, d_sigma, d_q,
        d_mu_mu, d_mu_pres, d_mu_sigma, d_mu_q,
        d_mu_pres, d_pres_pres, d_pres_sigma, d_pres_q,
        d_mu_sigma, d_pres_sigma, d_sigma_sigma, d_sigma_q,
        d_mu_q, d_pres_q, d_sigma_q, d_q_q,
    )  # fmt: skip


@kernel
def _logit_link_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    return _delta_row(y, inputs[0], terms, logit_chance(y, inputs[1]), NO_SHIFT)


@kernel
def _poisson_link_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance, shift = poisson_chance(y, inputs[1])
    return _delta_row(y, inputs[0], terms, chance, shift)


class GeneralizedGammaFamily(CompiledFamily):
    """A positive response with mean mu: gamma at q = sigma, and lognormal at q = 0."""

    name = "gengamma"
    slots = (
        Slot("mu"),
        Slot("sigma", precision_power=-0.5, limits=(1e-6, 1e6)),
        Slot("q", IDENTITY, limits=(-10.0, 10.0)),
    )
    measure = "continuous"
    density = RowDensity(_gengamma_row, gengamma_terms, 3, shapes=2)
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

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are not positive."""
        return [
            (y < 0, "negative, which a generalised gamma response cannot be"),
            (y == 0, "zero, which a generalised gamma response cannot be (use cpg.delta)"),
        ]

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean, and the spread of the logs."""
        log_rates = np.log(y) - offsets[0]
        sigma_offset = average(offsets[1], frequency)
        deviations = log_rates - average(log_rates, frequency)
        sd = math.sqrt(average(deviations**2, frequency))
        log_sigma = math.log(sd if sd > 1e-6 else 1.0) - sigma_offset
        sigma_prior = Prior("HalfNormal", sigma=math.exp(-sigma_offset))
        return [
            Guess(log_rate(np.exp(log_rates), 0.0, frequency)),
            Guess(log_sigma, sigma_prior, spread=NARROW / 2),
            Guess(_TYPICAL_Q, Prior("Normal", mu=_TYPICAL_Q, sigma=1.0)),
        ]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        _, _, q = inputs
        w = _gengamma_arrays.standardise(np.log(y), inputs)
        below, above = _gengamma_arrays.log_tails(w, q)
        return Tails(below, np.full(np.shape(w), -np.inf), above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs; NaN where there is no mean."""
        return _gengamma_arrays.draw(inputs, rng)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""
        return broadcast_like(np.exp(inputs[0]), inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance, which is infinite unless sigma q > -1/2."""
        return _gengamma_arrays.variance(inputs)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-density that a row would gain if its mean fitted it best."""
        _, log_sigma, q = inputs
        _, peak = gap_and_peak(log_sigma, q)
        best = peak - np.log(y)
        return 2 * np.maximum(best - self.logpdf(y, inputs), 0.0)

    def review(self, y: np.ndarray, inputs: RowInputs, frequency: np.ndarray) -> list[Finding]:
        """Say where the fitted tail is too heavy for a mean, or for a variance."""
        _, log_sigma, q = inputs
        sigma_q = float(np.min(np.exp(log_sigma) * q))
        if sigma_q > _NO_VARIANCE:
            return []
        if sigma_q < _NO_MEAN:
            code = "infinite-mean"
            consequence = (
                "the data point to a mean that is not finite, as it is from -1 down. Expected "
                "catches and the level of an index are then arbitrary"
            )
        else:
            code = "infinite-variance"
            consequence = (
                "the variance is not finite, and at -1 the mean would not be either. Expected "
                "catches rest on a tail far beyond the data"
            )
        message = (
            f"The fitted tail is very heavy: with sigma times q at {sigma_q:.3g}, {consequence}."
        )
        advice = "Check the largest values, and compare with fixed={'q': 0}, the lognormal."
        return [warning(code, message, advice, sigma_times_q=sigma_q)]

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        from cpgbayes.distributions.gengamma import GeneralizedGamma

        return GeneralizedGamma(name, *map(pm.math.exp, inputs[:2]), inputs[2], **kwargs)


class DeltaGeneralizedGammaFamily(DeltaFamily):
    """Zero, or else a generalised gamma value."""

    part = GeneralizedGammaFamily()
    densities: ClassVar = {
        "logit": RowDensity(_logit_link_row, gengamma_terms, 4, shapes=2),
        "poisson": RowDensity(_poisson_link_row, gengamma_terms, 4, shapes=2),
    }
    limit_advice = GeneralizedGammaFamily.limit_advice
    alternatives = GeneralizedGammaFamily.alternatives

    def _hurdle(self, name: str, chance: Tensor, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        import pymc as pm

        from cpgbayes.distributions.gengamma import HurdleGeneralizedGamma

        mu, sigma = map(pm.math.exp, inputs[:2])
        return HurdleGeneralizedGamma(name, chance, mu, sigma, inputs[2], **kwargs)

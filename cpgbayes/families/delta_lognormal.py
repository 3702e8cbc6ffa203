"""The delta-lognormal model."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.arrays import average
from cpgbayes.families.base import Guess, Inputs, RowInputs, Slot, Tails, Tensor
from cpgbayes.families.delta import DeltaFamily
from cpgbayes.families.delta_kernels import NO_PART, NO_SHIFT, join, logit_chance, poisson_chance
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.families.gaussian import GaussianFamily, gaussian_row, gaussian_terms
from cpgbayes.jit import kernel
from cpgbayes.priors import Prior
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import RowDensity

# The mean holds exp(sigma² / 2), so the priors of sigma need light tails.
_SIGMA_SPREAD = 0.25


@kernel
def _lognormal_part(y: float, location: float, terms: Floats) -> Floats:
    if y == 0.0:
        return NO_PART
    log_y = math.log(y)
    of_log = gaussian_row(log_y, (location, 0.0, 0.0), terms)
    # The Jacobian of the log changes the value, and none of its derivatives.
    return (of_log[0] - log_y, *of_log[1:])


@kernel
def _logit_link_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance = logit_chance(y, inputs[1])
    part = _lognormal_part(y, inputs[0], terms)
    return join(chance, part, NO_SHIFT, 0.0)


@kernel
def _poisson_link_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance, shift = poisson_chance(y, inputs[1])
    inverse_sigma = terms[0]
    variance = 0.0 if y == 0.0 else 1.0 / (inverse_sigma * inverse_sigma)
    # This link models the mean, which lies half a variance above the mean of the log.
    part = _lognormal_part(y, inputs[0] + shift[0] - 0.5 * variance, terms)
    return join(chance, part, shift, variance)


class _LognormalPart(GaussianFamily):
    """As much of a Gaussian family for log(y) as a delta model asks of its part."""

    name = "lognormal"
    slots = (Slot("mu"), Slot("sigma", precision_power=-0.5, limits=(1e-6, 1e6)))

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        location, sigma = super().guess(np.log(y), offsets, frequency)
        prior = Prior("HalfNormal", sigma=math.exp(-average(offsets[1], frequency)))
        return [location, Guess(sigma.value, prior, spread=_SIGMA_SPREAD)]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        return super().tails(np.log(y), inputs)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        return np.exp(super().draw(inputs, rng))

    def mean(self, inputs: Inputs) -> np.ndarray:
        location, log_sigma = inputs
        return np.exp(location + np.exp(2 * log_sigma) / 2)

    def variance(self, inputs: Inputs) -> np.ndarray:
        return self.mean(inputs) ** 2 * np.expm1(np.exp(2 * inputs[1]))

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        location, log_sigma = inputs
        return (np.log(y) - location) ** 2 * np.exp(-2 * log_sigma)


class DeltaLognormalFamily(DeltaFamily):
    """Zero, or else a value whose log is normal; under the logit link, around the first input."""

    part = _LognormalPart()
    densities: ClassVar = {
        "logit": RowDensity(_logit_link_row, gaussian_terms, 3),
        "poisson": RowDensity(_poisson_link_row, gaussian_terms, 3),
    }
    # A small sigma means what a large gamma shape does.
    limit_advice: ClassVar = {"sigma": GammaFamily.limit_advice["alpha"][::-1]}
    alternatives = (
        "delta(family='gengamma'), or a `dispersion` formula",
        "delta(family='gamma'), delta(family='gengamma') or family='tweedie' in glmm, which allow "
        "a lighter tail",
    )

    def _log_mean_excess(self, shape: Sequence[Tensor], xp: ModuleType) -> Tensor:
        return xp.exp(2 * shape[0]) / 2

    def _hurdle(self, name: str, chance: Tensor, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        import pymc as pm

        sigma = pm.math.exp(inputs[1])
        return pm.HurdleLogNormal(name, chance, mu=inputs[0], sigma=sigma, **kwargs)

"""The delta-gamma model."""

from typing import Any, ClassVar

from cpgbayes.families.base import TRY_HEAVIER, Inputs
from cpgbayes.families.delta import DeltaFamily
from cpgbayes.families.delta_kernels import NO_PART, NO_SHIFT, join, logit_chance, poisson_chance
from cpgbayes.families.gamma import GammaFamily, gamma_row, gamma_terms
from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import RowDensity


@kernel
def _gamma(y: float, location: float, terms: Floats) -> Floats:
    return NO_PART if y == 0.0 else gamma_row(y, (location, 0.0, 0.0), terms)


@kernel
def _logit_gamma(y: float, inputs: Floats, terms: Floats) -> Floats:
    return join(logit_chance(y, inputs[1]), _gamma(y, inputs[0], terms), NO_SHIFT, 0.0)


@kernel
def _poisson_gamma(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance, shift = poisson_chance(y, inputs[1])
    return join(chance, _gamma(y, inputs[0] + shift[0], terms), shift, 0.0)


class DeltaGammaFamily(DeltaFamily):
    """Zero, or else a gamma value with shape alpha."""

    part = GammaFamily()
    densities: ClassVar = {
        "logit": RowDensity(_logit_gamma, gamma_terms, 3),
        "poisson": RowDensity(_poisson_gamma, gamma_terms, 3),
    }
    limit_advice = GammaFamily.limit_advice
    alternatives = (TRY_HEAVIER, "delta(family='gengamma'), or family='tweedie' in glmm")

    def _hurdle(self, name: str, chance: Any, inputs: Inputs, **kwargs: Any) -> Any:
        import pymc as pm

        alpha, rate = pm.math.exp(inputs[1]), pm.math.exp(inputs[1] - inputs[0])
        return pm.HurdleGamma(name, chance, alpha=alpha, beta=rate, **kwargs)

"""The delta-gamma model."""

from collections.abc import Sequence
from typing import Any, ClassVar

from cpgbayes.families.base import TRY_HEAVIER, Tensor
from cpgbayes.families.delta import DeltaFamily
from cpgbayes.families.delta_kernels import NO_PART, NO_SHIFT, join, logit_chance, poisson_chance
from cpgbayes.families.gamma import GammaFamily, gamma_row, gamma_terms
from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats
from cpgbayes.stats._rowwise import RowDensity


@kernel
def _gamma_part(y: float, log_mean: float, terms: Floats) -> Floats:
    return NO_PART if y == 0.0 else gamma_row(y, (log_mean, 0.0, 0.0), terms)


@kernel
def _logit_link_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance = logit_chance(y, inputs[1])
    part = _gamma_part(y, inputs[0], terms)
    return join(chance, part, NO_SHIFT, 0.0)


@kernel
def _poisson_link_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    chance, shift = poisson_chance(y, inputs[1])
    part = _gamma_part(y, inputs[0] + shift[0], terms)
    return join(chance, part, shift, 0.0)


class DeltaGammaFamily(DeltaFamily):
    """Zero, or else a gamma value with shape alpha."""

    part = GammaFamily()
    densities: ClassVar = {
        "logit": RowDensity(_logit_link_row, gamma_terms, 3),
        "poisson": RowDensity(_poisson_link_row, gamma_terms, 3),
    }
    limit_advice = GammaFamily.limit_advice
    alternatives = (TRY_HEAVIER, "delta(family='gengamma'), or family='tweedie' in glmm")

    def _hurdle(self, name: str, chance: Tensor, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        import pymc as pm

        log_mu, log_alpha = inputs
        alpha = pm.math.exp(log_alpha)
        rate = pm.math.exp(log_alpha - log_mu)
        return pm.HurdleGamma(name, chance, alpha=alpha, beta=rate, **kwargs)

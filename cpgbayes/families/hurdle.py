"""Hurdle models: delta models whose positive part is a zero-truncated count."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.base import BrokenRule, Tensor
from cpgbayes.families.delta import DeltaFamily
from cpgbayes.families.delta_kernels import NO_PART, NO_SHIFT, join, logit_chance
from cpgbayes.families.poisson import PoissonFamily
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.jit import kernel
from cpgbayes.stats._counts import (
    Floats,
    negbinomial_terms,
    poisson_terms,
    truncated_negbinomial_row,
    truncated_poisson_row,
)
from cpgbayes.stats._rowwise import RowDensity


@kernel
def _hurdle_poisson(y: float, inputs: Floats, terms: Floats) -> Floats:
    log_chance, d_presence, d_presence_presence = logit_chance(y, inputs[1])
    part = (0.0, 0.0, 0.0) if y == 0.0 else truncated_poisson_row(y, inputs, terms)
    log_density, d_mu, d_mu_mu = part
    return log_chance + log_density, d_mu, d_presence, d_mu_mu, 0.0, 0.0, d_presence_presence


@kernel
def _hurdle_negbinomial(y: float, inputs: Floats, terms: Floats) -> Floats:
    part_inputs = (inputs[0], inputs[2], inputs[2])
    part = NO_PART if y == 0.0 else truncated_negbinomial_row(y, part_inputs, terms)
    return join(logit_chance(y, inputs[1]), part, NO_SHIFT, 0.0)


class HurdleFamily(DeltaFamily):
    """Zero, or else a positive count; the first input is the log of its mean before truncation.

    There is no Poisson link, since that could ask for a positive count with a mean below one.
    """

    measure = "count"

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are not counts."""
        return PoissonFamily().invalid(y)

    def degenerate(self, y: np.ndarray) -> str | None:
        """Also refuse a response of zeros and ones."""
        if y.max() == 1 and y.min() == 0:
            return (
                "never above 1, so the size of a positive count cannot be estimated "
                "(use cpg.glmm with family='poisson')"
            )
        return super().degenerate(y)

    def levels(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct counts, and each row's position among them."""
        return np.unique(y, return_inverse=True)

    def _hurdle(self, name: str, chance: Tensor, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        import pymc as pm

        from cpgbayes.distributions import truncated

        # PyMC's own hurdles lose their precision, and then fail, at very small and large means.
        law = (
            truncated.ZeroTruncatedNegativeBinomial
            if len(inputs) > 1
            else truncated.ZeroTruncatedPoisson
        )
        parts = [pm.DiracDelta.dist(np.int64(0)), law.dist(*map(pm.math.exp, inputs))]
        shares = pm.math.stack([1 - chance, chance], axis=-1)
        return pm.Mixture(name, shares, parts, **kwargs)


class HurdlePoissonFamily(HurdleFamily):
    """Zero, or else a zero-truncated Poisson count."""

    part = TruncatedPoissonFamily()
    densities: ClassVar = {"logit": RowDensity(_hurdle_poisson, poisson_terms, 2)}
    dispersion_slot = None
    alternatives = ("delta(family='truncated_negbinomial')",) * 2


class HurdleNegativeBinomialFamily(HurdleFamily):
    """Zero, or else a zero-truncated negative binomial count."""

    part = TruncatedNegativeBinomialFamily()
    densities: ClassVar = {"logit": RowDensity(_hurdle_negbinomial, negbinomial_terms, 3)}
    boundary_families = ("delta_truncated_poisson",)
    limit_advice: ClassVar = {
        "alpha": (
            "The positive counts follow the log-series limit, in which the intercept is "
            "arbitrary. Slopes, expected counts and indices still hold.",
            TruncatedNegativeBinomialFamily.limit_advice["alpha"][1],
        )
    }
    alternatives = ("a `dispersion` formula, or more terms",) * 2

"""The negative binomial family."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.base import TRY_HEAVIER, Inputs, Slot, Tensor
from cpgbayes.families.counts import SIZE, CountFamily
from cpgbayes.stats._counts import NEGBINOMIAL
from cpgbayes.stats._truncation import draw_poisson


class NegativeBinomialFamily(CountFamily):
    """Counts with variance mu + mu**2 / alpha; R calls the size alpha ``theta``."""

    name = "negbinomial"
    boundary_families = ("poisson",)
    alternatives = (
        f"a `dispersion` formula, or {TRY_HEAVIER}",
        "zero_inflation='~ 1', or delta(family='truncated_negbinomial')",
    )
    slots = (Slot("mu"), SIZE)
    density = NEGBINOMIAL
    dispersion_slot = 1
    limit_advice: ClassVar[Mapping[str, tuple[str, str]]] = {
        "alpha": (
            "Almost all of the total is in a few rows. Check the largest counts.",
            "The counts vary no more than Poisson counts do. Use family='poisson'.",
        )
    }

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        mean = self.mean(inputs)
        size = np.exp(inputs[1])
        # A negative binomial count is a Poisson count whose mean is gamma.
        return draw_poisson(rng.gamma(size, mean / size), rng)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the count."""
        log_mu, log_size = inputs
        return np.exp(log_mu) * (1 + np.exp(log_mu - log_size))

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        mu, alpha = map(pm.math.exp, inputs)
        return pm.NegativeBinomial(name, mu=mu, alpha=alpha, **kwargs)

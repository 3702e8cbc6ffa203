"""The Poisson family."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpgbayes.families.base import Inputs, Slot, Tensor
from cpgbayes.families.counts import CountFamily
from cpgbayes.stats._counts import POISSON
from cpgbayes.stats._truncation import draw_poisson


class PoissonFamily(CountFamily):
    """Counts with variance mu."""

    name = "poisson"
    has_variance_function = True
    slots = (Slot("mu"),)
    density = POISSON
    alternatives = ("family='negbinomial'", "family='negbinomial', or zero_inflation='~ 1'")

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the inputs."""
        return draw_poisson(self.mean(inputs), rng)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the count."""
        return self.mean(inputs)

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        return pm.Poisson(name, mu=pm.math.exp(inputs[0]), **kwargs)

"""The Poisson-Gamma family of Foster & Bravington (2013): how many summands, and how large."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.base import (
    NARROW,
    Guess,
    Inputs,
    Quantity,
    RowInputs,
    Slot,
    Tensor,
)
from cpgbayes.families.compound import CompoundFamily, match_moments
from cpgbayes.priors import Prior


class PoissonGammaFamily(CompoundFamily):
    """Sums of gamma summands; the inputs are the logs of lam, the mean summand and alpha."""

    name = "poisson_gamma"
    slots = (
        Slot("lam", precision_power=1.0),
        Slot("summand", precision_power=-1.0),
        Slot("alpha", limits=(1e-3, 1e3)),
    )
    is_tweedie = False
    limit_advice: ClassVar = {
        "alpha": (
            "The response looks like a gamma variable, so the number of summands cannot be told "
            "from their size. Use family='gamma' if it has no zeros, or a delta model.",
            "The summands look all alike, as in counts or rounded weights. "
            "Use a count family, or hold alpha with fixed={'alpha': 4}.",
        )
    }

    def compound(self, inputs: Inputs) -> Inputs:
        """Return the inputs as they are."""
        return inputs

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean, the share of zeros and, roughly, the variance."""
        log_mean, log_lam, log_alpha = match_moments(y, offsets[0] + offsets[1], frequency)
        _, summand_offset, alpha_offset = (float(np.average(x, weights=frequency)) for x in offsets)
        # All the effort was taken to act on lam, so give it the summand's share.
        log_lam += summand_offset
        return [
            Guess(log_lam),
            Guess(
                log_mean - log_lam,
                Prior("LogNormal", mu=0, sigma=2, centered=True),
                shift=log_lam - log_mean,
                spread=NARROW,
                informative=y > 0,
            ),
            Guess(log_alpha - alpha_offset, Prior("LogNormal", mu=0, sigma=1.5), spread=NARROW),
        ]

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which two slots meet: a zero says nothing of the summands' size."""
        return (y > 0) | (first == second == 0)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return lam times the mean summand."""
        log_lam, log_summand, _ = np.broadcast_arrays(*inputs)
        return np.exp(log_lam + log_summand)

    def quantities(self) -> dict[str, Quantity]:
        """Add the expected number of summands and their mean size."""
        return {
            **super().quantities(),
            "summands": Quantity(lambda inputs: np.exp(np.broadcast_arrays(*inputs)[0])),
            "summand_mean": Quantity(lambda inputs: np.exp(np.broadcast_arrays(*inputs)[1])),
        }

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add a `PoissonGamma` response to the model in context."""
        import pytensor.tensor as pt

        from cpgbayes.distributions.tweedie import PoissonGamma

        lam, summand_mean, alpha = map(pt.exp, inputs)
        return PoissonGamma(name, lam=lam, summand_mean=summand_mean, alpha=alpha, **kwargs)

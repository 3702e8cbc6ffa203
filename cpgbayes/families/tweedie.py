"""The Tweedie family with 1 < p < 2: mean mu and variance phi mu^p."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from cpgbayes.families.base import (
    NARROW,
    Derivatives,
    Guess,
    Inputs,
    Likelihood,
    RowInputs,
    Slot,
    Tensor,
)
from cpgbayes.families.compound import CompoundFamily, CompoundLikelihood, match_moments
from cpgbayes.native import Routine
from cpgbayes.priors import Prior
from cpgbayes.scales import LOG, POWER
from cpgbayes.stats._compound import tweedie_as_compound
from cpgbayes.stats._totals import quadrature, tweedie_total


class TweedieLikelihood(CompoundLikelihood):
    """Sums the series over a few nodes, not over the rows, when phi and p are scalars."""

    def third_derivatives(self, inputs: Inputs, rows: Derivatives) -> np.ndarray:
        """Derive them from the first two derivatives.

        In log(mu), the log-density is a sum of two exponentials, of rates 1 - p and 2 - p.
        """
        log_mu, _, logit_p = inputs
        first = rows.gradient[0]
        second = rows.hessian[0, 0]
        above_one = expit(logit_p)  # p - 1
        below_two = 1 - above_one  # 2 - p
        in_mu = below_two * above_one * first + (below_two - above_one) * second
        in_phi = -second
        in_p = -below_two * above_one * (first + log_mu * second)
        return np.array([in_mu, in_phi, in_p])

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        if list(lengths) != [len(self.y), 1, 1]:
            return super().routine(lengths)
        # The nodes so seldom fail that their fallback is not worth compiling.
        fallback = Likelihood.routine(self, lengths)
        data = (quadrature(self.y, self.frequency), fallback)
        return Routine(tweedie_total, data, sum(lengths), sum(lengths))


class TweedieFamily(CompoundFamily):
    """Tweedie responses; the inputs are log mu, log phi and logit(p - 1)."""

    name = "tweedie"
    has_variance_function = True
    slots = (
        Slot("mu"),
        Slot("phi", LOG, precision_power=-1.0),
        Slot("p", POWER, limits=(1.001, 1.999)),
    )
    dispersion_slot = 1
    is_tweedie = True
    limit_advice: ClassVar = {
        "p": (
            "The response looks like multiples of one amount, as counts or rounded weights do. "
            "Use a count family, or hold p with fixed={'p': 1.2}.",
            "The response looks like a gamma variable, with few zeros or none. "
            "Use family='gamma' if it has no zeros, or a delta model.",
        )
    }

    def compound(self, inputs: Inputs) -> Inputs:
        """Return the logs of lam, of the mean summand and of alpha."""
        return tweedie_as_compound(inputs)

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to a response."""
        return TweedieLikelihood(self, y, frequency)

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean, the share of zeros and, roughly, the variance."""
        log_mu, log_lam, log_alpha = match_moments(y, offsets[0], frequency)
        log_effort, phi_offset, p_offset = (np.average(x, weights=frequency) for x in offsets)
        # With alpha = (2 - p) / (p - 1), solve lam = mu^(2 - p) / (phi (2 - p)) for phi.
        below_two = 1 / (1 + np.exp(-log_alpha))
        log_phi = below_two * (log_mu + log_effort) - (log_lam + log_effort) - np.log(below_two)
        log_mean = float(np.log(np.average(y, weights=frequency)))
        return [
            Guess(log_mu),
            Guess(
                float(log_phi - phi_offset),
                Prior("LogNormal", mu=0, sigma=3, centered=True),
                shift=-2 * log_mean,
                shift_per={"p": log_mean},
                spread=NARROW,
            ),
            Guess(float(-log_alpha - p_offset), Prior("Beta", alpha=2, beta=2), spread=NARROW),
        ]

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return mu."""
        return np.exp(np.broadcast_arrays(*inputs)[0])

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add a `Tweedie` response to the model in context."""
        import pytensor.tensor as pt

        from cpgbayes.distributions.tweedie import Tweedie

        mu, phi, p = (slot.scale.natural(x, pt) for slot, x in zip(self.slots, inputs, strict=True))
        return Tweedie(name, mu=mu, phi=phi, p=p, **kwargs)

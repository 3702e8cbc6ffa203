"""The Tweedie family with 1 < p < 2: mean mu and variance phi mu^p."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from cpgbayes.families.base import NARROW, Derivatives, Guess, Inputs, Likelihood, Slot
from cpgbayes.families.compound import CompoundFamily, CompoundLikelihood, match_moments
from cpgbayes.native import Routine
from cpgbayes.priors import Prior
from cpgbayes.scales import LOG, POWER
from cpgbayes.stats._compound import tweedie_as_compound
from cpgbayes.stats._totals import quadrature, tweedie_total


class TweedieLikelihood(CompoundLikelihood):
    """Sums the series over a few nodes, not over the rows, when phi and p are scalars."""

    def third_derivatives(self, inputs: Inputs, rows: Derivatives) -> np.ndarray:
        """Derive them from the first two: in log mu, the density is a sum of two exponentials."""
        score, bend, c = rows.gradient[0], rows.hessian[0, 0], expit(inputs[2])
        q = 1 - c
        by_power = -q * c * (score + inputs[0] * bend)
        return np.array([q * c * score + (q - c) * bend, -bend, by_power])

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        if list(lengths) != [len(self.y), 1, 1]:
            return super().routine(lengths)
        # The nodes so seldom fail that their fallback is not worth compiling.
        data = quadrature(self.y, self.frequency), Likelihood.routine(self, lengths)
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

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean, the share of zeros and, roughly, the variance."""
        log_mu, log_lam, log_alpha = match_moments(y, offsets[0], frequency)
        effort, phi_offset, p_offset = (np.average(x, weights=frequency) for x in offsets)
        q = 1 / (1 + np.exp(-log_alpha))
        log_phi = q * (log_mu + effort) - (log_lam + effort) - np.log(q)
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

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add a `Tweedie` response to the model in context."""
        import pytensor.tensor as pt

        from cpgbayes.distributions.tweedie import Tweedie

        mu, phi, p = (slot.scale.natural(x, pt) for slot, x in zip(self.slots, inputs, strict=True))
        return Tweedie(name, mu=mu, phi=phi, p=p, **kwargs)

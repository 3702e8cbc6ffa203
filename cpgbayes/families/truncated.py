"""Counts recorded only when positive, with a log link on the untruncated mean."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.arrays import average, broadcast_like, log_rate
from cpgbayes.families.base import (
    TRY_LOGNORMAL,
    BrokenRule,
    Input,
    Inputs,
    Quantity,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.counts import SIZE, CountFamily
from cpgbayes.scales import LOG_ABOVE_ONE
from cpgbayes.stats import _counts, _truncation
from cpgbayes.stats._count_tails import count_tails


class TruncatedFamily(CountFamily):
    """A Poisson or negative binomial count, given that it is not zero."""

    measure = "positive count"

    def untruncated(self, inputs: Inputs) -> Inputs:
        """Return the inputs of the distribution before truncation."""
        return inputs

    def log_excess(self, inputs: Inputs) -> Input:
        """Return log(mu_t - 1), where mu_t is the truncated mean."""
        return _truncation.log_excess(*inputs)

    def _from_log_excess(self, log_excess: Input, size: Inputs) -> Input:
        """Return the first input at which the truncated mean is 1 + exp(`log_excess`).

        `size` holds a negative binomial's log size, and is empty for a Poisson.
        """
        return _truncation.log_untruncated(log_excess, *size)[0]

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are not positive counts."""
        untruncated = self.name.removeprefix("truncated_")
        zero = (
            "zero, which a zero-truncated count cannot be (drop those rows or, if every zero was "
            f"recorded, use family={untruncated!r})"
        )
        return [*super().invalid(y), (y == 0, zero)]

    def degenerate(self, y: np.ndarray) -> str | None:
        """Refuse a response of ones, whose likelihood is greatest at a mean of zero."""
        if (y > 1).any():
            return None
        return "1 in every row, so the untruncated mean cannot be told from zero"

    def _first_guess(self, y: np.ndarray, offset: np.ndarray, frequency: np.ndarray) -> float:
        log_excess = float(np.log(average(y - 1, frequency)))
        unit_size = [0.0] * (len(self.slots) - 1)
        without_offset = float(self._from_log_excess(log_excess, unit_size))
        # The offset is allowed for as if it multiplied the excess over one.
        return log_rate(y - 1, offset, frequency) + without_offset - log_excess

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        untruncated = self.untruncated(inputs)
        below, _ = count_tails(y - 1, *untruncated, truncated=True)
        _, above = count_tails(y, *untruncated, truncated=True)
        return Tails(below, self.logpdf(y, inputs), above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        return _truncation.draw_truncated(rng, *self.untruncated(inputs))

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the truncated mean: the expected count in a record."""
        return broadcast_like(1 + np.exp(self.log_excess(inputs)), inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the count in a record."""
        return _truncation.truncated_variance(*self.untruncated(inputs))

    def untruncated_mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected count, zeros included."""
        return super().mean(self.untruncated(inputs))

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of a zero, which would go unrecorded."""
        return super().zero_probability(self.untruncated(inputs))

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-probability that a row would gain if its truncated mean were `y`."""
        first = self._from_log_excess(np.log(np.maximum(y - 1, 1.0)), inputs[1:])
        # A truncated mean of 1 makes a count of 1 certain.
        best = np.where(y > 1, self.logpdf(y, [first, *inputs[1:]]), 0.0)
        return 2 * np.maximum(best - self.logpdf(y, inputs), 0.0)

    def quantities(self) -> dict[str, Quantity]:
        """Return both means, the variance and the chance of a zero."""
        return {
            **super().quantities(),
            "mean": Quantity(self.mean, LOG_ABOVE_ONE),
            "untruncated_mean": Quantity(self.untruncated_mean),
        }

    def abundance(self) -> Quantity:
        """Return the untruncated mean."""
        return self.quantities()["untruncated_mean"]


class TruncatedPoissonFamily(TruncatedFamily):
    """The zero-truncated Poisson; mu is the untruncated mean."""

    name = "truncated_poisson"
    slots = (Slot("mu"),)
    density = _counts.TRUNCATED_POISSON
    alternatives = ("family='truncated_negbinomial'",) * 2

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        from cpgbayes.distributions.truncated import ZeroTruncatedPoisson

        return ZeroTruncatedPoisson(name, mu=pm.math.exp(inputs[0]), **kwargs)


class TruncatedNegativeBinomialFamily(TruncatedFamily):
    """The zero-truncated negative binomial; mu is the untruncated mean and alpha the size."""

    name = "truncated_negbinomial"
    boundary_families = ("truncated_poisson",)
    alternatives = (TRY_LOGNORMAL, "family='gamma', or a `dispersion` formula")
    slots = (Slot("mu"), SIZE)
    density = _counts.TRUNCATED_NEGBINOMIAL
    dispersion_slot = 1
    limit_advice: ClassVar[Mapping[str, tuple[str, str]]] = {
        "alpha": (
            "The counts follow the log-series limit, in which the untruncated mean is not "
            "identified: its level and the chance of a zero are arbitrary. Slopes, relative "
            "indices and the truncated mean still hold. Fix alpha from other data, or give it "
            "a prior and use NUTS.",
            "The counts vary no more than truncated Poisson counts do. "
            "Use family='truncated_poisson'.",
        )
    }

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        from cpgbayes.distributions.truncated import ZeroTruncatedNegativeBinomial

        mu, alpha = map(pm.math.exp, inputs)
        return ZeroTruncatedNegativeBinomial(name, mu=mu, alpha=alpha, **kwargs)

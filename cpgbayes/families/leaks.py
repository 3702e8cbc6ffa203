"""The law of leaks: a Poisson number of clumps, exponential in weight or geometric in number."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from cpgbayes.families.arrays import broadcast_like, log_rate
from cpgbayes.families.base import (
    TRY_HEAVIER,
    BrokenRule,
    Derivatives,
    Family,
    Guess,
    Inputs,
    Quantity,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.scales import LOG, LOG_ABOVE_ONE, LOGIT, Scale
from cpgbayes.stats._discrete_leaks import count_derivatives, count_tails, draw_counts

_POISSON_GAMMA = PoissonGammaFamily()
_ALL_OR_NOTHING = "The strata differ more than their law can describe. Use fit('nuts')."
_ALIKE = (
    "The strata show no difference in the {}, so only {} is determined, and their intervals "
    "may be too narrow. fit('nuts') carries that uncertainty through."
)


class LeaksFamily(Family):
    """What the two laws share. The first input is log lam; the second falls as clumps grow.

    Attributes
    ----------
    discrete : bool
        Whether clumps are counted and not weighed.
    size_scale : Scale
        Takes minus the second input to the mean size of a clump.
    """

    discrete: ClassVar[bool]
    size_scale: ClassVar[Scale]
    limit_advice: ClassVar = {
        "a": (_ALL_OR_NOTHING, _ALIKE.format("density of clumps", "a / b")),
        "c": (_ALL_OR_NOTHING, _ALIKE.format("size of clumps", "c / d")),
    }

    @abstractmethod
    def distribution(self) -> Callable[..., Tensor]:
        """Return the PyMC distribution, whose arguments are named like the slots."""

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Take lam from the share of zeros, and the size of a clump from the mean."""
        zero_share = (frequency @ (y == 0) + 0.5) / (frequency.sum() + 1)
        log_lam = log_rate(-np.log(zero_share), offsets[0], frequency)
        log_mean = log_rate(y, offsets[0], frequency)
        size = np.exp(log_mean - log_lam)
        # A clump of animals holds at least one, so start a little above that.
        size = max(size, 1.25 * self.size_scale.lower)
        second = -self.size_scale.working(size) - np.average(offsets[1], weights=frequency)
        return [Guess(log_mean - np.log(size)), Guess(float(second))]

    def clumps(self, inputs: Inputs) -> np.ndarray:
        """Return the expected number of clumps."""
        return broadcast_like(np.exp(inputs[0]), inputs)

    def clump_size(self, inputs: Inputs) -> np.ndarray:
        """Return the mean size of a clump."""
        return broadcast_like(self.size_scale.natural(-inputs[1]), inputs)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the number of clumps times their size."""
        # In logs, because a stratum's few clumps can be huge.
        with np.errstate(over="ignore"):
            return self.size_scale.lower * np.exp(inputs[0]) + np.exp(inputs[0] - inputs[1])

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the number of clumps times the mean square of their size."""
        return self.mean(inputs) * (2 * self.clump_size(inputs) - self.size_scale.lower)

    def quantities(self) -> dict[str, Quantity]:
        """Add the number and size of clumps, and the chance of a zero."""
        return {
            **super().quantities(),
            "clumps": Quantity(self.clumps),
            "clump_size": Quantity(self.clump_size, self.size_scale),
            "zero_probability": Quantity(lambda inputs: np.exp(-self.clumps(inputs)), LOGIT),
        }

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the model in context."""
        import pytensor.tensor as pt

        natural = [slot.scale.natural(x, pt) for slot, x in zip(self.slots, inputs, strict=True)]
        return self.distribution()(name, *natural, **kwargs)


def _as_poisson_gamma(inputs: Inputs) -> Inputs:
    """Return the same law's inputs: an exponential clump is a gamma summand of shape 1."""
    log_lam, log_rho = inputs
    return log_lam, -log_rho, 0.0


class LawOfLeaksFamily(LeaksFamily):
    """Weights; the inputs are the logs of lam and of rho."""

    name = "law_of_leaks"
    alternatives = (TRY_HEAVIER, "family='tweedie' in glmm, with a term for the strata")
    slots = (Slot("lam"), Slot("rho"))
    measure = "mixed"
    discrete = False
    size_scale = LOG

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the negative rows."""
        return [(y < 0, "negative, which a weight cannot be")]

    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-density with its derivatives."""
        value, gradient, hessian = _POISSON_GAMMA.derivatives(y, _as_poisson_gamma(inputs))
        # The log of rho is minus the log of the mean summand.
        sign = np.array([1.0, -1.0]).reshape(2, *[1] * value.ndim)
        return Derivatives(value, sign * gradient[:2], sign * sign[:, None] * hessian[:2, :2])

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-density, which at zero is the log-probability of zero."""
        return _POISSON_GAMMA.logpdf(y, _as_poisson_gamma(inputs))

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        return _POISSON_GAMMA.tails(y, _as_poisson_gamma(inputs))

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Draw the number of clumps, then their weight."""
        return _POISSON_GAMMA.draw(_as_poisson_gamma(inputs), rng)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the deviance over phi of the Tweedie law that each row follows."""
        return _POISSON_GAMMA.deviance(y, _as_poisson_gamma(inputs))

    def distribution(self) -> Callable[..., Tensor]:
        """Return `LawOfLeaks`."""
        from cpgbayes.distributions.leaks import LawOfLeaks

        return LawOfLeaks


class DiscreteLawOfLeaksFamily(LeaksFamily):
    """Counts; the inputs are log lam and logit p."""

    name = "discrete_law_of_leaks"
    alternatives = ("family='negbinomial' in glmm, with a term for the strata",) * 2
    slots = (Slot("lam"), Slot("p", LOGIT))
    measure = "count"
    discrete = True
    size_scale = LOG_ABOVE_ONE

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are not counts."""
        return [
            (y < 0, "negative, which a count cannot be"),
            (y != np.floor(y), "fractional, which a count cannot be (rlol takes weights)"),
        ]

    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-probability with its derivatives."""
        return Derivatives.from_stacked(count_derivatives(y, inputs, 2), 2)

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-probability."""
        return count_derivatives(y, inputs, 0)[0]

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        below, _ = count_tails(y - 1, inputs)
        _, above = count_tails(y, inputs)
        return Tails(below, self.logpdf(y, inputs), above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Draw the number of clumps, then of animals."""
        return draw_counts(inputs, rng)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the gain from the best lam at the same p."""
        logit_p = inputs[1]
        positive = np.maximum(y, 1)
        log_lam = np.log(positive) - np.logaddexp(0, -logit_p)
        # The best lam equals the expected number of clumps given y. Both are nearly linear in
        # logs, so Newton's method settles in a few steps.
        for _ in range(6):
            rows = self.derivatives(positive, (log_lam, logit_p))
            # The mean and the variance of the number of clumps, given y.
            clumps = rows.gradient[0] + np.exp(log_lam)
            clumps_variance = rows.hessian[0, 1]
            log_lam = log_lam + (np.log(clumps) - log_lam) / (1 - clumps_variance / clumps)
        best = np.where(y == 0, 0.0, self.logpdf(y, (log_lam, logit_p)))
        return np.maximum(2 * (best - self.logpdf(y, inputs)), 0.0)

    def distribution(self) -> Callable[..., Tensor]:
        """Return `DiscreteLawOfLeaks`."""
        from cpgbayes.distributions.leaks import DiscreteLawOfLeaks

        return DiscreteLawOfLeaks

"""What the Tweedie and the Poisson-Gamma families share: they are one law, with other slots.

A response is the sum of a Poisson number of gamma *summands*. Their expected number is lam, and
their shape is alpha. The density is a series over that number, which `stats` sums.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from cpgbayes.families.arrays import by_node
from cpgbayes.families.base import (
    BrokenRule,
    Derivatives,
    Family,
    Inputs,
    Likelihood,
    Quantity,
    Tails,
)
from cpgbayes.native import Routine
from cpgbayes.scales import LOGIT
from cpgbayes.stats import _compound
from cpgbayes.stats._compound import UNWEIGHTED, as_rows
from cpgbayes.stats._density import RESULT_PARTS, SERIES_PARTS, assemble, series_of, summed_rows


def match_moments(
    y: np.ndarray, log_effort: np.ndarray, frequency: np.ndarray
) -> tuple[float, float, float]:
    """Return rough logs of the mean and of lam, both at unit effort, and of alpha.

    The share of zeros gives lam, and the spread of the catch rates then gives alpha. Covariates
    widen that spread, so alpha is kept to moderate values.
    """
    share = frequency / frequency.sum()
    mean_log_effort = share @ log_effort
    effort = np.exp(log_effort - mean_log_effort)
    mean = (share @ y) / (share @ effort)
    # The squared coefficient of variation, which is (1 + 1 / alpha) / lam.
    squared_cv = (share @ (y / mean - effort) ** 2) / (share @ effort**2)
    squared_cv = max(squared_cv, 1e-12)
    zero_share = share @ (y == 0)
    # Without zeros, take alpha to be 1, but lam large enough that none would be expected.
    lam = -np.log(zero_share) if zero_share > 0 else max(2 / squared_cv, np.log1p(frequency.sum()))
    alpha = 1 / np.clip(lam * squared_cv - 1, 0.25, 1.5)
    log_mean = float(np.log(mean) - mean_log_effort)
    log_lam = float(np.log(lam) - mean_log_effort)
    return log_mean, log_lam, float(np.log(alpha))


class CompoundLikelihood(Likelihood):
    """Calls the kernels directly, and keeps the series for as long as its arguments stay put."""

    def __init__(
        self, family: "CompoundFamily", y: np.ndarray, frequency: np.ndarray | None
    ) -> None:
        super().__init__(family, y, frequency)
        self._tweedie = family.is_tweedie
        self._log_y = _compound.flatten(y, ())[1]
        self._weights = UNWEIGHTED if frequency is None else as_rows(frequency)
        # The last series, with the bytes of the inputs that gave it. One tuple holds both, so that
        # a thread never sees one without the other.
        self._kept: tuple[bytes, np.ndarray] = (b"", UNWEIGHTED)

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return each row's log-density and derivatives, multiplied by its frequency."""
        first, second, third = map(as_rows, inputs)
        arguments = self._tweedie, self._log_y, first, second, third
        # A Tweedie's series does not involve its mean.
        key = b"".join((second, third) if self._tweedie else (first, second, third))
        kept_key, series = self._kept
        if key != kept_key:
            series = series_of(*arguments, SERIES_PARTS[2])
            self._kept = (key, series)
        out = np.empty((RESULT_PARTS[2], len(self._log_y)))
        assemble(*arguments, self._weights, series, out)
        return Derivatives.from_stacked(out, 3)

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Evaluate all the nodes in one call, and the series once if it is the same at each."""
        first, second, third = (as_rows(by_node(x, count)) for x in inputs)
        arguments = self._tweedie, by_node(self._log_y, count), first, second, third
        if self._tweedie and max(map(np.ndim, inputs[1:])) < 2:
            # A Tweedie's series does not involve its mean, so any mean will do.
            log_phi, logit_p = map(as_rows, inputs[1:])
            log_mu = np.zeros(1)
            series = series_of(True, self._log_y, log_mu, log_phi, logit_p, SERIES_PARTS[order])
            series = np.tile(series, count)
        else:
            series = series_of(*arguments, SERIES_PARTS[order])
        weights = UNWEIGHTED if self.frequency is None else by_node(self._weights, count)
        out = np.empty((RESULT_PARTS[order], count * len(self._log_y)))
        assemble(*arguments, weights, series, out)
        return out.reshape(len(out), count, -1)

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        starts = np.cumsum([0, *lengths])
        data = (int(self._tweedie), self._log_y, self._weights.copy(), starts)
        return Routine(summed_rows, data, sum(lengths), sum(lengths))


class CompoundFamily(Family):
    """A Poisson number of gamma summands."""

    measure = "mixed"
    is_tweedie: ClassVar[bool]

    @abstractmethod
    def compound(self, inputs: Inputs) -> Inputs:
        """Return the logs of lam, of the mean summand and of alpha."""

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the negative rows."""
        law = "Tweedie" if self.is_tweedie else "Poisson-Gamma"
        return [(y < 0, f"negative, which a {law} response cannot be")]

    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-density with its derivatives."""
        stacked = _compound.evaluate(self.is_tweedie, y, inputs, 2)
        return Derivatives.from_stacked(stacked, 3)

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to a response."""
        return CompoundLikelihood(self, y, frequency)

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-density, which at zero is the log-probability of zero."""
        return _compound.logpdf(self.is_tweedie, y, inputs)

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        at_most, above = _compound.log_tails(y, self.compound(inputs))
        # The only mass is at zero, and nothing lies below it.
        is_zero = np.asarray(y) == 0
        below = np.where(is_zero, -np.inf, at_most)
        at = np.where(is_zero, at_most, -np.inf)
        return Tails(below, at, above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Draw the number of summands, then their sum."""
        return _compound.draw(self.compound(inputs), rng)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""
        return _compound.variance(self.compound(inputs))

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the deviance over phi of the Tweedie law that each row follows."""
        return _compound.scaled_deviance(self.is_tweedie, y, inputs)

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of no summand at all."""
        log_lam, _, _ = np.broadcast_arrays(*self.compound(inputs))
        return np.exp(-np.exp(log_lam))

    def quantities(self) -> dict[str, Quantity]:
        """Add the chance of a zero."""
        return {**super().quantities(), "zero_probability": Quantity(self.zero_probability, LOGIT)}

"""What the Poisson, the negative binomial and their truncated forms have in common."""

from typing import ClassVar

import numpy as np

from cpgbayes.families.arrays import average, broadcast_like, log_rate
from cpgbayes.families.base import (
    NARROW,
    BrokenRule,
    Guess,
    Inputs,
    Quantity,
    RowInputs,
    Slot,
    Tails,
)
from cpgbayes.families.compiled import CompiledFamily
from cpgbayes.priors import Prior
from cpgbayes.scales import LOGIT
from cpgbayes.stats._count_tails import count_tails
from cpgbayes.stats._truncation import zero_rate

# The negative binomial's size: the variance is mu + mu² / alpha.
SIZE = Slot("alpha", precision_power=1.0, limits=(1e-8, 1e8))


class CountFamily(CompiledFamily):
    """Counts whose inputs are a log mean and, for a negative binomial, a log size."""

    measure: ClassVar[str] = "count"

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the rows that are not counts."""
        return [
            (y < 0, "negative, which a count cannot be"),
            (
                y != np.rint(y),
                "not a whole number, as a count must be (effort belongs in an offset, and "
                "weights in the 'tweedie' family)",
            ),
        ]

    def levels(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct counts, and each row's position among them."""
        return np.unique(y, return_inverse=True)

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean count, at a size of one."""
        guesses = [Guess(self._first_guess(y, offsets[0], frequency))]
        if len(offsets) > 1:
            log_size = -average(offsets[1], frequency)
            prior = Prior("LogNormal", mu=log_size, sigma=2.0)
            guesses.append(Guess(log_size, prior, spread=NARROW))
        return guesses

    def _first_guess(self, y: np.ndarray, offset: np.ndarray, frequency: np.ndarray) -> float:
        """Return the constant first input that matches the mean count."""
        return log_rate(y, offset, frequency)

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        below, _ = count_tails(y - 1, *inputs)
        _, above = count_tails(y, *inputs)
        return Tails(below, self.logpdf(y, inputs), above)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected count."""
        return broadcast_like(np.exp(inputs[0]), inputs)

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of a zero, before any truncation."""
        return np.exp(-zero_rate(*inputs))

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-probability that a row would gain if its mean were `y`."""
        best = self.logpdf(y, [np.log(np.maximum(y, 1.0)), *inputs[1:]])
        best = np.where(y > 0, best, 0.0)  # a mean of zero makes a zero certain
        return 2 * np.maximum(best - self.logpdf(y, inputs), 0.0)

    def quantities(self) -> dict[str, Quantity]:
        """Return the mean, the variance and the chance of a zero."""
        return {**super().quantities(), "zero_probability": Quantity(self.zero_probability, LOGIT)}

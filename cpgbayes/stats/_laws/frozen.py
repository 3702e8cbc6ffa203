"""What a distribution at given parameters can do, and how it reads its arguments."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpgbayes.errors import InputError
from cpgbayes.stats._rowwise import Numbers

# An array in the shape to which the arguments broadcast; a scalar if they all are.
type Values = NDArray[np.float64]
type Counts = NDArray[np.int64]
type Size = int | tuple[int, ...] | None
type Seed = int | np.random.Generator | np.random.SeedSequence | None


class Frozen(ABC):
    """A distribution at given parameters, which are NaN wherever they are invalid."""

    @abstractmethod
    def logpdf(self, y: ArrayLike) -> Values:
        """Return the log-density, or the log-probability where there is a mass."""

    @abstractmethod
    def log_tail(self, y: ArrayLike, *, upper: bool) -> Values:
        """Return log P(Y > y) if `upper`, or else log P(Y <= y)."""

    @abstractmethod
    def quantile(self, probability: ArrayLike, *, upper: bool) -> Values:
        """Return the least y at which the upper or the lower tail reaches `probability`."""

    @abstractmethod
    def mean(self) -> Values:
        """Return the mean."""

    @abstractmethod
    def variance(self) -> Values:
        """Return the variance."""

    @abstractmethod
    def draw(self, size: Size, random_state: Seed) -> np.ndarray:
        """Return draws, or raise an `InputError` if any parameter is invalid."""


def log_positive(value: ArrayLike) -> np.ndarray:
    """Return the log of a parameter, with NaN where that is not positive and finite."""
    value = np.asarray(value, dtype=float)
    return np.log(np.where((value > 0) & (value < np.inf), value, np.nan))


def both_log_tails(probability: ArrayLike, *, upper: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the logs of the lower and the upper tail, given the probability of one of them."""
    probability = np.asarray(probability, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        given = np.log(probability)
        other = np.log1p(-probability)
    return (other, given) if upper else (given, other)


def check_drawable(inputs: Sequence[Numbers], rule: str) -> None:
    """Refuse to draw with a parameter that is NaN; `rule` says what they should be."""
    if np.isnan(sum(inputs)).any():
        raise InputError(f"Cannot draw with these parameters: {rule}.")


def broadcast_to_size(inputs: Sequence[Numbers], size: Size) -> Sequence[Numbers]:
    """Return the inputs, one for each draw that `size` asks for."""
    try:
        return inputs if size is None else [np.broadcast_to(x, size) for x in inputs]
    except ValueError:
        raise InputError(
            f"Parameters of shape {np.shape(sum(inputs))} do not fit into size={size}."
        ) from None

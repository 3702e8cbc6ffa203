"""A zero-truncated count at given parameters, which two public distributions share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.errors import InputError
from cpgbayes.stats import _truncated_rows, _truncation
from cpgbayes.stats._laws.frozen import (
    Counts,
    Frozen,
    Seed,
    Size,
    Values,
    broadcast_to_size,
    check_drawable,
    log_positive,
)
from cpgbayes.stats._rowwise import flatten


@dataclass(frozen=True)
class FrozenTruncated(Frozen):
    """A Poisson or negative binomial count, given that it is not zero.

    Attributes
    ----------
    inputs : list of ndarray
        The log of the untruncated mean and, for the negative binomial, of the size.
    rule : str
        What valid parameters satisfy, for a message.
    """

    inputs: list[np.ndarray]
    rule: str

    def logpdf(self, y: ArrayLike) -> Values:
        order_of_derivative = 0
        return self._run(_truncated_rows.density_rows, y, order_of_derivative)[0]

    def log_tail(self, y: ArrayLike, *, upper: bool) -> Values:
        return self._run(_truncated_rows.tail_rows, y)[int(upper)]

    def quantile(self, probability: ArrayLike, *, upper: bool) -> Values:
        return self._run(_truncated_rows.quantile_rows, probability, int(upper))[0]

    def mean(self) -> Values:
        return 1 + np.exp(_truncation.log_excess(*self.inputs))

    def variance(self) -> Values:
        return _truncation.truncated_variance(*self.inputs)

    def zero_probability(self) -> Values:
        """Return the chance of a zero before truncation."""
        with np.errstate(invalid="ignore"):
            return np.exp(-_truncation.zero_rate(*self.inputs))

    def draw(self, size: Size, random_state: Seed) -> Counts:
        check_drawable(self.inputs, self.rule)
        rng = np.random.default_rng(random_state)
        draws = _truncation.draw_truncated(rng, *broadcast_to_size(self.inputs, size))
        if not np.all(draws < 2.0**63):
            raise InputError("With these parameters the draws are too large for 64-bit integers.")
        return draws.astype(np.int64)[()]

    def _run(
        self, rows_kernel: Callable[..., np.ndarray], first: ArrayLike, *constants: int
    ) -> np.ndarray:
        """Run a kernel of `_truncated_rows`; its results lie along a first axis."""
        log_size = self.inputs[1] if len(self.inputs) > 1 else np.inf
        arrays = (first, self.inputs[0], log_size)
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        out = rows_kernel(*(flatten(x, shape) for x in arrays), *constants)
        return np.where(np.isnan(sum(self.inputs)), np.nan, out.reshape(len(out), *shape))


def untruncate(truncated_mean: ArrayLike, alpha: ArrayLike | None = None) -> tuple[Values, Values]:
    """Return mu, and d log(mu) / d log(mu_t - 1); no `alpha` means the Poisson."""
    excess = np.asarray(truncated_mean, dtype=float) - 1
    log_excess = np.where(excess == 0, -np.inf, log_positive(excess))
    log_size = None if alpha is None else log_positive(alpha)
    log_mean, derivative = _truncation.log_untruncated(log_excess, log_size)
    if log_size is not None:
        log_mean = np.where(np.isnan(log_size), np.nan, log_mean)
        derivative = np.where(np.isnan(log_size), np.nan, derivative)
    return np.exp(log_mean), derivative[()]

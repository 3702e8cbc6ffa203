"""A Poisson number of geometric clumps on broadcast arrays; `inputs` are log lam and logit p."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats import _geometric_sums
from cpgbayes.stats._compound import by_element
from cpgbayes.stats._rowwise import Numbers
from cpgbayes.stats._truncation import draw_poisson


def count_derivatives(y: ArrayLike, inputs: Sequence[Numbers], order: int) -> np.ndarray:
    """Return the log-probability and its derivatives up to `order`, stacked along a first axis."""
    return by_element(lambda *rows: _geometric_sums.density_rows(*rows, order), y, *inputs)


def count_tails(y: ArrayLike, inputs: Sequence[Numbers]) -> np.ndarray:
    """Return log P(Y <= y) and log P(Y > y), stacked along a first axis."""
    return by_element(_geometric_sums.tail_rows, y, *inputs)


def count_quantile(
    log_lower: ArrayLike, log_upper: ArrayLike, inputs: Sequence[Numbers]
) -> np.ndarray:
    """Return the least count at which the two `count_tails` reach these values."""
    return by_element(_geometric_sums.quantile_rows, log_lower, log_upper, *inputs)[0]


def draw_counts(inputs: Sequence[Numbers], rng: np.random.Generator) -> np.ndarray:
    """Draw, as floats, once for each element of the inputs; NaN stays NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        log_lam, logit = np.broadcast_arrays(*inputs)
        clumps = draw_poisson(np.exp(log_lam), rng)
        # The animals beyond the first of each clump are negative binomial.
        extra = np.where(clumps == 0, 0.0, rng.standard_gamma(clumps) * np.exp(-logit))
        return clumps + draw_poisson(extra, rng)

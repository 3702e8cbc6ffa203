"""Posterior means that a few draws decide."""

import numpy as np

# The largest hundredth of a Pareto tail with k = 0.7 holds a quarter of its mean, and beyond that
# k the mean of any practical number of draws is unreliable (Vehtari et al. 2024).
_TOP, _SHARE = 0.01, 0.25


def few_draws_decide(draws: np.ndarray) -> np.ndarray:
    """Say of each column whether the largest 1% of its draws give over a quarter of its mean."""
    sizes = np.abs(draws)
    first = len(sizes) - max(1, round(_TOP * len(sizes)))
    top = np.partition(sizes, first, axis=0)[first:].sum(axis=0)
    return (top > _SHARE * sizes.sum(axis=0)) | np.isinf(top)

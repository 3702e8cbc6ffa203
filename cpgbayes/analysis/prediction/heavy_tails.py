"""Posterior means that a few draws decide."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import plain_labels
from cpgbayes.errors import name_rows
from cpgbayes.findings import warn, warning

# The largest hundredth of a Pareto tail with k = 0.7 holds a quarter of its mean, and beyond that
# k the mean of any practical number of draws is unreliable (Vehtari et al. 2024).
_TOP = 0.01
_SHARE = 0.25


def few_draws_decide(draws: np.ndarray) -> np.ndarray:
    """Say of each column whether the largest 1% of its draws give over a quarter of its mean."""
    decide = np.zeros(draws.shape[1], dtype=bool)
    with np.errstate(all="ignore"):
        sizes = np.abs(draws)
        # No column can pass unless its largest draw does, which spares sorting most of them.
        suspect = ~(_TOP * sizes.max(axis=0) <= _SHARE * sizes.mean(axis=0))
    sizes = sizes[:, suspect]
    first = len(sizes) - max(1, round(_TOP * len(sizes)))
    top = np.partition(sizes, first, axis=0)[first:].sum(axis=0)
    decide[suspect] = top > _SHARE * sizes.sum(axis=0)
    return decide | np.isinf(draws).any(axis=0)


def unstable_medians(draws: np.ndarray) -> np.ndarray:
    """Return the median of each column whose mean a few draws decide, and NaN for the others."""
    medians = np.full(draws.shape[1], np.nan)
    decide = few_draws_decide(draws)
    medians[decide] = np.median(draws[:, decide], axis=0)
    return medians


def offer_medians(predictions: pd.DataFrame) -> None:
    """Move a column of `unstable_medians`, named ``median``, into ``attrs`` and warn of them."""
    if "median" not in predictions:
        return
    medians = predictions.pop("median").dropna()
    if len(medians):
        predictions.attrs["median"] = dict(zip(plain_labels(medians.index), medians, strict=True))
        warn(
            warning(
                "heavy-tail",
                f"In {name_rows(medians.index)} a few draws decide the posterior mean, so the "
                "estimate and se are unreliable.",
                "Use the interval, and the median in attrs['median'].",
                count=len(medians),
            )
        )

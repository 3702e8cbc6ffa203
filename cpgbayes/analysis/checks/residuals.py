"""Residuals, given one value of the parameters and random effects."""

import numpy as np
from scipy.special import ndtri_exp

from cpgbayes.errors import check_choice
from cpgbayes.families.base import Family, Inputs

KINDS = ("quantile", "pearson", "deviance", "response")


def residuals(
    family: Family, y: np.ndarray, inputs: Inputs, kind: str, rng: np.random.Generator
) -> np.ndarray:
    """Return residuals of `y`. All but ``response`` are scaled by the dispersion."""
    check_choice("kind of residual", kind, KINDS)
    with np.errstate(all="ignore"):
        if kind == "quantile":
            return _quantile_residuals(family, y, inputs, rng)
        difference = y - family.mean(inputs)
        if kind == "pearson":
            return np.where(difference == 0, 0.0, difference / np.sqrt(family.variance(inputs)))
        if kind == "deviance":
            sign = np.sign(y - family.without_deviance(inputs))
            return sign * np.sqrt(np.maximum(family.deviance(y, inputs), 0))
        return difference


def _quantile_residuals(
    family: Family, y: np.ndarray, inputs: Inputs, rng: np.random.Generator
) -> np.ndarray:
    """Return the randomised quantile residuals of Dunn & Smyth (1996).

    The probability of `y` itself is split at random between the two tails. The normal quantile
    is taken from the smaller tail, in logs, so that it stays exact far out.
    """
    log_below, log_at, log_above = family.tails(y, inputs)
    share_below = rng.random(np.shape(log_at))
    log_lower_tail = np.logaddexp(log_below, log_at + np.log(share_below))
    log_upper_tail = np.logaddexp(log_above, log_at + np.log1p(-share_below))
    sign = np.where(log_lower_tail < log_upper_tail, 1, -1)
    return sign * ndtri_exp(np.minimum(log_lower_tail, log_upper_tail))

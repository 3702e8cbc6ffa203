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
            return np.sign(difference) * np.sqrt(np.maximum(family.deviance(y, inputs), 0))
        return difference


def _quantile_residuals(
    family: Family, y: np.ndarray, inputs: Inputs, rng: np.random.Generator
) -> np.ndarray:
    """Randomise within the probability of `y` (Dunn & Smyth 1996), from the nearer tail."""
    below, at, above = family.tails(y, inputs)
    share = rng.random(np.shape(at))
    lower = np.logaddexp(below, at + np.log(share))
    upper = np.logaddexp(above, at + np.log1p(-share))
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))

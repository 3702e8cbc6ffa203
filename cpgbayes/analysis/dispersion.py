"""Moment estimates of the dispersion (Smyth 1996; Candy 2004)."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.residuals import fitted_inputs, residuals
from cpgbayes.errors import InputError
from cpgbayes.structure import GaussianLaw, Structure


def residual_freedom(structure: Structure, point: np.ndarray) -> float:
    """Return the records less the mean's coefficients and Schall's count of random effects."""
    used = 0.0
    for slot, predictor in enumerate(structure.predictors):
        if slot == structure.family.dispersion_slot or predictor.design is None:
            continue
        used += np.isin(structure.free, range(structure.size)[predictor.columns]).sum()
        for term in (term for term in structure.terms if term.slot == slot):
            if not isinstance(term.law, GaussianLaw):
                raise InputError("This model has no dispersion parameter to estimate.")
            factor = term.law.factors(point[None, term.parameters])[0]
            effects = point[term.effects].reshape(term.shape)
            used += np.sum((effects @ np.linalg.pinv(factor).T) ** 2)
    if (left := structure.weights.sum() - used) <= 0:
        raise InputError("The model leaves no degrees of freedom to estimate the dispersion from.")
    return float(left)


def dispersion(structure: Structure, point: np.ndarray) -> pd.DataFrame:
    """Return the Pearson and deviance estimates, as ratios to the fitted dispersion and as phi."""
    family, inputs = structure.family, fitted_inputs(structure, point)
    freedom, rng = residual_freedom(structure, point), np.random.default_rng(0)
    ratios = {
        kind: structure.weights @ residuals(family, structure.y, inputs, kind, rng) ** 2 / freedom
        for kind in ("pearson", "deviance")
    }
    table = pd.DataFrame({"ratio": {"fitted": 1.0, **ratios}}).rename_axis("estimator")
    table.insert(0, "phi", table["ratio"] * _fitted_phi(structure, point))
    words = f"On {freedom:,.1f} residual degrees of freedom."
    if table["phi"].isna().any():
        words += " This model has no single phi, so only the ratios are given."
    return described(table, words, freedom=freedom)


def _fitted_phi(structure: Structure, point: np.ndarray) -> float:
    """Return the number that multiplies the variance function, if there is one."""
    family, slot = structure.family, structure.family.dispersion_slot
    if not family.has_variance_function:
        return np.nan
    if slot is None:
        return 1.0
    if structure.predictors[slot].design is not None:
        return np.nan
    working = point[structure.predictors[slot].columns.start]
    return float(np.exp(-working / family.slots[slot].precision_power))

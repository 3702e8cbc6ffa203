"""Moment estimates of the dispersion (Smyth 1996; Candy 2004)."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.residuals import residuals
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.kinds import table_by_kind
from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs, residual_df


def dispersion(structure: Structure, point: np.ndarray) -> pd.DataFrame:
    """Return the Pearson and deviance estimates, as ratios to the fitted dispersion and as phi."""
    # Kinds of record share the degrees of freedom in proportion to their records.
    per_record = residual_df(structure, point) / structure.weights.sum()
    return table_by_kind(structure, lambda part: _estimates(part, point, per_record))


def _estimates(structure: Structure, point: np.ndarray, df_per_record: float) -> pd.DataFrame:
    inputs = fitted_inputs(structure, point)
    degrees_of_freedom = float(df_per_record * structure.weights.sum())
    rng = np.random.default_rng(0)  # neither kind of residual draws from it
    ratios = {}
    for kind in ("pearson", "deviance"):
        squares = residuals(structure.family, structure.y, inputs, kind, rng) ** 2
        ratios[kind] = structure.weights @ squares / degrees_of_freedom

    table = pd.DataFrame({"ratio": {"fitted": 1.0, **ratios}}).rename_axis("estimator")
    table.insert(0, "phi", table["ratio"] * _fitted_phi(structure, point))
    words = f"On {degrees_of_freedom:,.1f} residual degrees of freedom."
    if table["phi"].isna().any():
        words += " This model has no single phi, so only the ratios are given."
    return described(table, words, freedom=degrees_of_freedom)


def _fitted_phi(structure: Structure, point: np.ndarray) -> float:
    """Return the number that multiplies the variance function, if there is one."""
    family = structure.family
    slot = family.dispersion_slot
    if not family.has_variance_function:
        return np.nan
    if slot is None:
        return 1.0
    if structure.predictors[slot].design is not None:  # it differs from row to row
        return np.nan
    working = point[structure.predictors[slot].columns.start]
    return float(np.exp(-working / family.slots[slot].precision_power))

"""A model's own rows at its estimates."""

import numpy as np

from cpgbayes.description.structure import Structure
from cpgbayes.errors import InputError


def fitted_inputs(structure: Structure, point: np.ndarray) -> list[np.ndarray]:
    """Return the family's inputs for the model's own rows at one state."""
    return [x[0] for x in structure.inputs(structure.training, point[None])]


def residual_df(structure: Structure, point: np.ndarray) -> float:
    """Return the residual degrees of freedom at one state.

    They are the records, less the mean's free coefficients and the effective number of random
    effects. At the estimates, that is the effects' sum of squares over their variance (Schall
    1991).
    """
    used = 0.0
    for slot, predictor in enumerate(structure.predictors):
        if slot == structure.family.dispersion_slot or predictor.design is None:
            continue
        coefficients = range(structure.size)[predictor.columns]
        used += np.isin(structure.free, coefficients).sum()
        for term in (term for term in structure.terms if term.slot == slot):
            if not term.is_gaussian:
                raise InputError("This model has no dispersion parameter to estimate.")
            used += term.squared_length(point)
    if structure.added is not None and structure.added.slots != (structure.family.dispersion_slot,):
        used += sum(variable.size for variable in structure.added.variables)
    left = structure.weights.sum() - used
    if left <= 0:
        raise InputError(
            "The model leaves no degrees of freedom to estimate the dispersion from. "
            "Remove terms, or add data."
        )
    return float(left)

"""A model's own rows at its estimates."""

import numpy as np

from cpgbayes.description.structure import Structure
from cpgbayes.errors import InputError


def fitted_inputs(structure: Structure, point: np.ndarray) -> list[np.ndarray]:
    """Return the family's inputs for the model's own rows at one state."""
    return [x[0] for x in structure.inputs(structure.training, point[None])]


def residual_freedom(structure: Structure, point: np.ndarray) -> float:
    """Return the records less the mean's coefficients and Schall's count of random effects."""
    used = 0.0
    for slot, predictor in enumerate(structure.predictors):
        if slot == structure.family.dispersion_slot or predictor.design is None:
            continue
        used += np.isin(structure.free, range(structure.size)[predictor.columns]).sum()
        for term in (term for term in structure.terms if term.slot == slot):
            if not term.is_gaussian:
                raise InputError("This model has no dispersion parameter to estimate.")
            used += term.squared_length(point)
    if (left := structure.weights.sum() - used) <= 0:
        raise InputError("The model leaves no degrees of freedom to estimate the dispersion from.")
    return float(left)

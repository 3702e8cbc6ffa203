"""Keeping the draws of a posterior's Gaussian within the bounds of the coefficients' priors."""

import numpy as np
from scipy import linalg

from cpgbayes.description import Structure
from cpgbayes.description.walls import SOFTNESS, Walls, bounded_coefficients
from cpgbayes.inference.result import Result
from cpgbayes.sparse import inverse_root


def within_bounds(structure: Structure, result: Result, states: np.ndarray) -> np.ndarray:
    """Move `states`, drawn from the result's Gaussian and shaped (draws, size), inside the bounds.

    A likelihood fit ignores the priors, so its draws are left alone.
    """
    if not result.info.get("uses_priors") or not len(bounded_coefficients(structure)):
        return states
    assert result.gaussian is not None
    count = len(structure.parameters)
    coefficients = structure.with_role("coefficient")
    is_free = np.isin(coefficients, structure.free)
    # By X'X, the other coefficients make up for a move so that the predictor changes least.
    gram = linalg.block_diag(*(design.gram for design in structure.designs))
    root = inverse_root(gram[np.ix_(is_free, is_free)])
    softness = SOFTNESS * np.linalg.norm(result.gaussian.factor[:count], axis=1)
    walls = Walls.of(structure, result.point[:count], coefficients[is_free], root, softness)
    return walls.inside(states)

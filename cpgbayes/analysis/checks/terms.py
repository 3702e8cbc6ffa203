"""What each term finds doubtful about itself, such as a basis too small or a range too short."""

from functools import cache

import numpy as np

from cpgbayes.analysis.checks.residuals import residuals
from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.errors import Finding
from cpgbayes.inference.result import Result

# Of its unit: what describes an effect smaller than this does not matter.
_NEGLIGIBLE = 0.01


def review_terms(structure: Structure, result: Result, rng: np.random.Generator) -> list[Finding]:
    """Return the terms' findings; one about a shared parameter is given once."""

    @cache
    def scores() -> np.ndarray:
        inputs = fitted_inputs(structure, result.point)
        values = residuals(structure.family, structure.y, inputs, "quantile", rng)
        return np.nan_to_num(values).clip(-8, 8)

    findings: list[Finding] = []
    for term in structure.terms:
        values, size = result.point[term.parameters], structure.parameters[term.parameters[0]]
        if term.is_structural or abs(values[0]) > _NEGLIGIBLE * size.unit:
            findings += term.review(values, scores)
    return list(dict.fromkeys(findings))

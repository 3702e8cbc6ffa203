"""What is doubtful about the random terms, such as a basis too small or a mesh too coarse."""

from functools import cache

import numpy as np

from cpgbayes.analysis.checks.neighbours import coarse_mesh
from cpgbayes.analysis.checks.residuals import residuals
from cpgbayes.analysis.space import fields_of
from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.description.level import missing_intercepts
from cpgbayes.findings import Finding
from cpgbayes.inference.result import Result
from cpgbayes.terms.base import Evidence

# Of its unit: what describes an effect smaller than this does not matter.
_NEGLIGIBLE = 0.01
_LARGEST_RESIDUAL = 8


def review_terms(structure: Structure, result: Result, rng: np.random.Generator) -> list[Finding]:
    """Return the terms' findings; one about a shared parameter is given once."""

    @cache
    def quantile_residuals() -> np.ndarray:
        inputs = fitted_inputs(structure, result.point)
        values = residuals(structure.family, structure.y, inputs, "quantile", rng)
        return np.nan_to_num(values).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)

    findings = list(missing_intercepts(structure))
    for term in structure.terms:
        values = result.point[term.parameters]
        # A term's first parameter is its standard deviation.
        sd_unit = structure.parameters[term.parameters[0]].unit
        if term.is_structural or abs(values[0]) > _NEGLIGIBLE * sd_unit:
            effects = result.point[term.effects].reshape(term.series, term.times, -1)
            findings += term.review(Evidence(values, effects, quantile_residuals))
    if fields := fields_of(structure):
        findings += coarse_mesh(structure, result, fields, rng)
    # The fit has already reported a range that cost it its standard errors.
    reported = {finding._replace(severity="note") for finding in result.findings}
    return [finding for finding in dict.fromkeys(findings) if finding not in reported]

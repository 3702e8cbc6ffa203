"""A formula that lacks a term for its overall level, or for the level of each kind of record."""

from collections.abc import Iterator

import numpy as np

from cpgbayes.description.joint_prior import inverse_gram
from cpgbayes.description.structure import Structure
from cpgbayes.findings import Finding, warning
from cpgbayes.formulas import Design
from cpgbayes.terms import Term


def missing_intercepts(structure: Structure) -> Iterator[Finding]:
    """Yield a warning for each formula in which a random term has to stand in for the intercept."""
    for slot, predictor in enumerate(structure.predictors):
        design = predictor.design
        if design is None or _holds_a_constant(design, structure.weights):
            continue
        term = next((x for x in structure.terms if x.slot == slot and _carries_a_level(x)), None)
        if term is not None:
            yield warning(
                "no-intercept",
                f"The formula {design.formula.text} has no intercept, so {term.text} must carry "
                "the overall level, though its effects are taken to lie around zero. Its sigma "
                "then comes out too large, and changes with the units of the response.",
                "Keep the intercept, by leaving out the 0 or -1. sdmTMB's ~ 0 with "
                "time_varying = ~ 1 is written ~ rw(year) here.",
                term=term.text,
            )


def kinds_without_levels(structure: Structure) -> Iterator[Finding]:
    """Yield a warning if the formula cannot give each kind of record a level of its own."""
    column = structure.family.kind_column
    if column is None or any(column in term.variables for term in structure.terms):
        return
    codes = structure.known[0]
    design = structure.designs[0]
    contrasts = (codes == code for code in range(1, int(codes.max()) + 1))
    if any(coefficients_for(x, design, structure.weights) is None for x in contrasts):
        yield warning(
            "no-kind-effect",
            f"The formula has no term for {column}, so every kind of record must have the same "
            "expected catch, whatever its gear and its unit. Any real difference between them "
            "then goes into the years and places in which each was sampled, and so into the index.",
            f"Add {column} to the formula as a factor, unless an offset calibrates the gears.",
            column=column,
        )


def coefficients_for(values: np.ndarray, design: Design, weights: np.ndarray) -> np.ndarray | None:
    """Return the coefficients that add these values to the rows, or None if there are none."""
    if not design.names:
        return None
    matrix = design.training.fixed
    coefficients = inverse_gram(design.gram) @ (matrix.T @ (weights * values))
    size = np.abs(values).max()
    if np.abs(matrix @ coefficients - values).max() > 1e-4 * size:
        return None
    # What is left of a zero after rounding would show in a printed prior.
    largest_effects = np.abs(coefficients) * abs(matrix).max(axis=0).toarray().ravel()
    return np.where(largest_effects > 1e-7 * size, coefficients, 0.0)


def _holds_a_constant(design: Design, weights: np.ndarray) -> bool:
    """Say whether some coefficients add one to every row, as those of ``0 + C(year)`` do."""
    if design.formula.has_intercept or not design.names:
        return design.formula.has_intercept
    # Regress a column of ones on the design. A perfect fit explains the whole sum of weights.
    sums = design.training.fixed.T @ weights
    explained = sums @ inverse_gram(design.gram) @ sums
    return bool(explained > (1 - 1e-6) * weights.sum())


def _carries_a_level(term: Term) -> bool:
    """Say whether a term adds one to every row when all its effects, or its intercepts, are one."""
    if not term.is_gaussian:
        return False  # its law has a mean of its own
    by_effect = term.training.values.sum(axis=1)  # (rows, effects of a level)
    return bool(np.allclose(by_effect[:, 0], 1) or np.allclose(by_effect.sum(axis=1), 1))

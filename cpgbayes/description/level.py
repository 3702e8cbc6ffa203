"""A formula that leaves its overall level to random effects, whose mean is zero."""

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

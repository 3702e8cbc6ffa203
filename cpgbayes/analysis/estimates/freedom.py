"""The effective degrees of freedom of smooths."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.mode import Mode


def smooth_freedom(structure: Structure, point: np.ndarray) -> dict[str, float]:
    """Return, by smooth, its share of the trace of the matrix that takes the data to the fit.

    As in mgcv it counts the unpenalised part, and takes the smooths' sizes as known.
    """
    if not any(term.is_structural for term in structure.terms):
        return {}
    coefficients = np.intersect1d(structure.free, structure.with_role("coefficient"))
    marginal = Marginal(structure, integrated=coefficients)
    mode = marginal.evaluate(point[: len(structure.parameters)])
    penalised = [np.nan] * len(structure.terms)
    if mode is not None:
        penalised = marginal.edf(mode, _expected_hessian(structure, mode))
    freedom = {}
    for term, count in zip(structure.terms, penalised, strict=True):
        design = structure.predictors[term.slot].design
        if term.is_structural and design is not None:
            free = design.terms[term.unpenalised.text].columns if term.unpenalised else ()
            freedom[term.name] = count + len(free)
    return freedom


def _expected_hessian(structure: Structure, mode: Mode) -> np.ndarray:
    """Give the mean its Fisher weights, as mgcv does, in the families where they are known."""
    family, hessian = structure.family, mode.rows.hessian.copy()
    if not (family.has_variance_function or family.name == "negbinomial"):
        return hessian
    rows, step = structure.rows(), 1e-5 * structure.predictors[0].unit
    first, *rest = mode.predictors
    below, at, above = (structure.apply_link(rows, [first + x, *rest]) for x in (-step, 0, step))
    slope = (family.mean(above) - family.mean(below)) / (2 * step)
    hessian[0], hessian[:, 0] = 0, 0
    hessian[0, 0] = -structure.weights * slope**2 / family.variance(at)
    return hessian


def with_freedom(
    structure: Structure, summary: pd.DataFrame, freedom: dict[str, float]
) -> pd.DataFrame:
    """Add an ``edf`` column, which is filled in the row of each smooth's first parameter."""
    rows = {
        structure.names[x.parameters[0]]: freedom[x.name]
        for x in structure.terms
        if x.name in freedom
    }
    each = listing((f"{name} {count:.2f}" for name, count in freedom.items()), len(freedom))
    words = f"Effective degrees of freedom, which only smooths have: {each}."
    return described(summary.assign(edf=pd.Series(rows)), words, edf=dict(freedom))

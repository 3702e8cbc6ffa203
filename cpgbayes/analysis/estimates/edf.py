"""The effective degrees of freedom of smooths."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.mode import Mode


def smooth_edf(structure: Structure, point: np.ndarray) -> dict[str, float]:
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

    edf = {}
    for term, penalised_edf in zip(structure.terms, penalised, strict=True):
        design = structure.predictors[term.slot].design
        if term.is_structural and design is not None:
            unpenalised = design.terms[term.unpenalised.text].columns if term.unpenalised else ()
            edf[term.name] = penalised_edf + len(unpenalised)
    return edf


def _expected_hessian(structure: Structure, mode: Mode) -> np.ndarray:
    """Give the mean its Fisher weights, as mgcv does, in the families where they are known.

    The result is shaped (predictors, predictors, rows).
    """
    family = structure.family
    hessian = mode.rows.hessian.copy()
    if not (family.has_variance_function or family.name == "negbinomial"):
        return hessian
    rows = structure.rows()
    main, *others = mode.predictors

    def inputs_at(change: float) -> list[np.ndarray]:
        return structure.apply_link(rows, [main + change, *others])

    step = 1e-5 * structure.predictors[0].unit
    mean_derivative = (family.mean(inputs_at(step)) - family.mean(inputs_at(-step))) / (2 * step)
    # In these families the mean is orthogonal to the other parameters.
    hessian[0, :] = 0
    hessian[:, 0] = 0
    # An outcome that is certain has no variance, and no weight.
    variance = np.maximum(family.variance(inputs_at(0)), np.finfo(float).tiny)
    hessian[0, 0] = -structure.weights * mean_derivative**2 / variance
    return hessian


def with_edf(structure: Structure, summary: pd.DataFrame, edf: dict[str, float]) -> pd.DataFrame:
    """Add an ``edf`` column, which is filled in the row of each smooth's first parameter."""
    by_parameter = {
        structure.names[term.parameters[0]]: edf[term.name]
        for term in structure.terms
        if term.name in edf
    }
    each = listing((f"{name} {value:.2f}" for name, value in edf.items()), most=len(edf))
    words = f"Effective degrees of freedom, which only smooths have: {each}."
    return described(summary.assign(edf=pd.Series(by_parameter)), words, edf=dict(edf))

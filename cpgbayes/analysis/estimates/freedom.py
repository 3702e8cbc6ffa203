"""The effective degrees of freedom of smooths."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.inference.laplace.marginal import Marginal


def smooth_freedom(structure: Structure, point: np.ndarray) -> dict[str, float]:
    """Return, by smooth, its share of the trace of the matrix that takes the data to the fit.

    As in mgcv it counts the unpenalised part, and takes the smooths' sizes as known.
    """
    if not any(term.is_structural for term in structure.terms):
        return {}
    coefficients = np.intersect1d(structure.free, structure.with_role("coefficient"))
    marginal = Marginal(structure, integrated=coefficients)
    mode = marginal.evaluate(point[: len(structure.parameters)])
    penalised = [np.nan] * len(structure.terms) if mode is None else marginal.freedom(mode)
    freedom = {}
    for term, count in zip(structure.terms, penalised, strict=True):
        design = structure.predictors[term.slot].design
        if term.is_structural and design is not None:
            free = design.terms[term.unpenalised.text].columns if term.unpenalised else ()
            freedom[term.name] = count + len(free)
    return freedom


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

"""One term's own part of its predictor, with its uncertainty."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.prediction.predict import predict_rows
from cpgbayes.description import Rows, Structure
from cpgbayes.families.base import Quantity
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.scales import IDENTITY
from cpgbayes.terms import Term, Unseen
from cpgbayes.terms.base import Located


def effects_at(
    structure: Structure,
    result: Result,
    terms: Sequence[Term],
    located: Located,
    level: float = LEVEL,
) -> pd.DataFrame:
    """Return ``estimate``, ``se``, ``lower`` and ``upper`` of a term's effects at some rows.

    `terms` is the term alone, or those of all its categories.
    """
    designs = [term.design(located, structure.size, fresh=False) for term in terms]
    matrix = sparse.csr_array(sum(on_fitted_cells for on_fitted_cells, _ in designs))
    unseen = tuple(on_new_cells for _, on_new_cells in designs if on_new_cells is not None)
    return _alone(structure, result, terms[0].slot, matrix, unseen, level)


def part_of_predictor(
    structure: Structure,
    result: Result,
    table: pd.DataFrame,
    slot: int,
    indices: np.ndarray,
    level: float = LEVEL,
) -> pd.DataFrame:
    """Return the same for what part of a state, such as a smooth's, adds to a predictor."""
    rows = structure.rows(table, offset=False, fresh=[term.name for term in structure.terms])
    kept = sparse.diags_array(1.0 * np.isin(np.arange(structure.size), indices))
    return _alone(structure, result, slot, sparse.csr_array(rows.matrices[slot] @ kept), (), level)


def _alone(
    structure: Structure,
    result: Result,
    slot: int,
    matrix: sparse.csr_array,
    unseen: tuple[Unseen, ...],
    level: float,
) -> pd.DataFrame:
    """Describe ``matrix @ state``, as if it were all of one predictor and the others were zero."""
    slots = range(len(structure.predictors))
    zero = np.zeros(matrix.shape[0])
    matrices = tuple(matrix if x == slot else sparse.csr_array(matrix.shape) for x in slots)
    rows = Rows(matrices, (zero,) * len(slots), zero, unseen)
    quantity = Quantity(lambda inputs: np.asarray(inputs[slot]), IDENTITY) if slot else None
    table = predict_rows(structure, result, rows, quantity, level)
    return table.drop(columns="median", errors="ignore")

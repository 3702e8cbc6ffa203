"""Finding the columns of a design that are combinations of earlier ones.

R's ``lm`` finds them by a QR decomposition of the dense design X. Here X is sparse and may have
millions of rows, so the work is done on X'WX, and only doubtful columns are tested on the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

# A column is aliased if earlier ones leave less than this share of its length, as in R's lm.
_ALIASED = 1e-7
# X'X squares that share and loses its digits, so below this it is measured on the rows.
_DOUBTFUL = 1e-3
_ROUNDING = 1e-12
_BLOCK = 128  # columns of the Cholesky factor that one matrix product updates
_CHUNK_ENTRIES = 1 << 20  # of X, made dense at a time


def gram_matrix(matrix: sparse.csr_array, frequency: np.ndarray) -> np.ndarray:
    """Return X'WX, with shape (columns, columns), where W holds the rows' frequencies."""
    rows, width = matrix.shape
    is_mostly_zero = rows * width > 8 * matrix.nnz
    if is_mostly_zero:
        entry_frequency = np.repeat(frequency, np.diff(matrix.indptr))
        weighted = sparse.csr_array(
            (matrix.data * entry_frequency, matrix.indices, matrix.indptr), matrix.shape
        )
        return (matrix.T.tocsr() @ weighted).toarray()
    gram = np.zeros((width, width))
    step = _CHUNK_ENTRIES // max(width, 1)
    for start in range(0, rows, step):
        chunk = (matrix if rows <= step else matrix[start : start + step]).toarray()
        chunk *= np.sqrt(frequency[start : start + step, None])
        gram += chunk.T @ chunk
    return gram


class Relation(NamedTuple):
    """Columns of the design, scaled to length 1, whose weighted sum is zero in the fitted rows."""

    columns: np.ndarray
    weights: np.ndarray


class Aliasing:
    """Which columns to keep, and the relations that the dropped ones obey in the fitted rows.

    This is a blocked Cholesky factorisation of X'WX, scaled to a unit diagonal, that passes over
    dependent columns. The square of a pivot is then the share of its column's sum of squares that
    the earlier columns leave unexplained.

    Parameters
    ----------
    matrix : sparse array, shape (rows, columns)
    frequency : ndarray, shape (rows,)
    gram : ndarray, shape (columns, columns)
        From `gram_matrix`.
    priority : ndarray of int, shape (columns,)
        The order in which to take the columns. Of those that are dependent, the last is dropped.
    is_indicator : ndarray of bool, shape (columns,)
        Which columns hold only 0 and 1.

    Attributes
    ----------
    keep : ndarray of bool, shape (columns,)
    scales : ndarray, shape (columns,)
        What brings each column to length 1.
    relations : list of Relation
        One for each dropped column.
    inexact : bool
        Whether a dropped column was only nearly dependent.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        frequency: np.ndarray,
        gram: np.ndarray,
        priority: np.ndarray,
        is_indicator: np.ndarray,
    ) -> None:
        lengths = np.sqrt(gram.diagonal())
        self.scales = 1 / np.where(lengths > 0, lengths, 1)
        self.keep = lengths > 0
        self.inexact = False
        self.relations = [Relation(np.array([j]), np.ones(1)) for j in np.flatnonzero(~self.keep)]

        order = priority[self.keep[priority]]
        scaled_gram = gram[np.ix_(order, order)]
        scaled_gram *= self.scales[order]
        scaled_gram *= self.scales[order, None]
        if _is_clearly_full_rank(scaled_gram):
            return
        scaled_design = sparse.diags_array(np.sqrt(frequency)) @ matrix[:, order]
        scaled_design.data *= self.scales[order][scaled_design.indices]
        factor = scaled_gram  # overwritten, to save memory
        projections = self._factorise(factor, scaled_design, order, is_indicator[order])
        if projections:
            self._add_relations(factor, projections, order)

    def _factorise(
        self,
        factor: np.ndarray,
        design: sparse.csr_array,
        order: np.ndarray,
        is_indicator: np.ndarray,
    ) -> dict[int, np.ndarray]:
        """Overwrite the lower triangle of a Gram matrix with its Cholesky factor.

        A dependent column is marked in `keep`, and becomes a column of the identity. Returns the
        row of the factor that each such column would have had, by its position in `order`.
        """
        projections = {}
        for j in range(len(factor)):
            # Subtract what the earlier blocks explain, and then the earlier columns of this block.
            block_start = j - j % _BLOCK
            if j == block_start:
                factor[j:, j : j + _BLOCK] -= factor[j:, :j] @ factor[j : j + _BLOCK, :j].T
            factor[j:, j] -= factor[j:, block_start:j] @ factor[j, block_start:j]
            if factor[j, j] > _DOUBTFUL**2:
                factor[j:, j] /= np.sqrt(factor[j, j])
                continue

            # Counts are exact, so indicators need no second look.
            is_surely_aliased = is_indicator[j] and abs(factor[j, j]) < 1e-10
            if not is_surely_aliased:
                residual, projection = _regress(j, factor, design, self.keep[order[:j]])
                factor[j, :j] = projection
                residual_length = np.linalg.norm(residual)
                if residual_length > _ALIASED:
                    factor[j:, j] = (residual @ design)[j:] / residual_length
                    factor[j, j] = residual_length
                    continue
                self.inexact |= bool(residual_length > _ROUNDING)

            self.keep[order[j]] = False
            projections[j] = np.pad(factor[j, :j], (0, len(factor) - j))
            factor[j, :j] = 0
            factor[j:, j] = 0
            factor[j, j] = 1
        return projections

    def _add_relations(
        self, factor: np.ndarray, projections: dict[int, np.ndarray], order: np.ndarray
    ) -> None:
        """Write each dropped column as its regression on the kept ones."""
        targets = np.array(list(projections.values())).T
        coefficients = linalg.solve_triangular(factor.T, targets, check_finite=False)
        for j, weights in zip(projections, coefficients.T, strict=True):
            weights[j] = -1
            weights /= np.abs(weights).max()
            used = np.abs(weights) > _ROUNDING
            self.relations.append(Relation(order[used], weights[used]))

    def not_estimable(self, matrix: sparse.csr_array) -> np.ndarray:
        """Mark the new rows whose predictions depend on which columns were dropped.

        Those are the rows that break a relation. `matrix` has all the columns, kept or not.
        """
        columns = np.concatenate([relation.columns for relation in self.relations])
        weights = np.concatenate([relation.weights for relation in self.relations])
        pointers = np.cumsum([0, *(len(relation.columns) for relation in self.relations)])
        shape = (len(self.keep), len(self.relations))
        null_space = sparse.csc_array((weights * self.scales[columns], columns, pointers), shape)
        largest_breach = abs(matrix @ null_space).max(axis=1).toarray().ravel()
        row_size = abs(matrix) @ self.scales
        return largest_breach > 10 * _ALIASED * row_size


def _is_clearly_full_rank(scaled_gram: np.ndarray) -> bool:
    try:
        return bool((np.linalg.cholesky(scaled_gram).diagonal() > _DOUBTFUL).all())
    except np.linalg.LinAlgError:
        return False


def _regress(
    j: int, factor: np.ndarray, design: sparse.csr_array, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress column j on the earlier ones; return its residuals and its row of the factor."""
    upper = np.triu(factor[:j, :j].T)
    # These weights give column j less its fitted values.
    weights = np.zeros(len(factor))
    weights[j] = 1
    weights[:j] = -linalg.solve_triangular(upper, factor[j, :j], check_finite=False)
    residual = design @ weights
    for _ in range(3):  # iterative refinement wins back the digits that X'X lost
        if np.linalg.norm(residual) < 1e-13:
            break
        gradient = (residual @ design)[:j] * kept
        weights[:j] -= linalg.cho_solve((upper, False), gradient, check_finite=False)
        residual = design @ weights
    return residual, -upper @ weights[:j]

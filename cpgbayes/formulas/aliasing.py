"""Finding the columns of a design that are combinations of earlier ones."""

import numpy as np
from scipy import linalg, sparse

# A column is aliased if earlier ones leave less than this share of its length, as in R's lm.
_ALIASED = 1e-7
# X'X squares that share and loses its digits, so below this it is measured on the rows.
_DOUBTFUL = 1e-3
_BLOCK = 128
_CHUNK_ENTRIES = 1 << 20


def gram_matrix(matrix: sparse.csr_array, frequency: np.ndarray) -> np.ndarray:
    """Return X'WX, by dense products where most of X is filled."""
    rows, width = matrix.shape
    if rows * width > 8 * matrix.nnz:
        weighted = sparse.csr_array(
            (
                matrix.data * np.repeat(frequency, np.diff(matrix.indptr)),
                matrix.indices,
                matrix.indptr,
            ),
            matrix.shape,
        )
        gram = (matrix.T.tocsr() @ weighted).toarray()
    else:
        gram = np.zeros((width, width))
        step = _CHUNK_ENTRIES // max(width, 1)
        for start in range(0, rows, step):
            part = (matrix if rows <= step else matrix[start : start + step]).toarray()
            part *= np.sqrt(frequency[start : start + step, None])
            gram += part.T @ part
    return gram


class Aliasing:
    """Which columns to keep, and the relations that the dropped ones obey in the fitted rows.

    This is a Cholesky factorisation of the unit-diagonal X'WX that passes over dependent columns,
    taking them in the order of `priority`.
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
        self.inexact = False  # whether a dropped column was only nearly dependent
        order = priority[self.keep[priority]]
        unit = gram[np.ix_(order, order)]
        unit *= self.scales[order]
        unit *= self.scales[order, None]
        # Each relation is a set of columns and the weights that sum them to zero.
        self.relations = [(np.array([j]), np.ones(1)) for j in np.flatnonzero(~self.keep)]
        if not _is_clearly_regular(unit):
            scaled = sparse.diags_array(np.sqrt(frequency)) @ matrix[:, order]
            scaled.data *= self.scales[order][scaled.indices]
            self._factorise(unit, scaled, order, is_indicator[order])

    def _factorise(
        self, work: np.ndarray, rows: sparse.csr_array, order: np.ndarray, is_indicator: np.ndarray
    ) -> None:
        # The factor overwrites the lower triangle; a dropped column becomes one of the identity.
        projections = {}
        for j in range(len(work)):
            start = j - j % _BLOCK
            if j == start:
                work[j:, j : j + _BLOCK] -= work[j:, :j] @ work[j : j + _BLOCK, :j].T
            work[j:, j] -= work[j:, start:j] @ work[j, start:j]
            if work[j, j] > _DOUBTFUL**2:
                work[j:, j] /= np.sqrt(work[j, j])
                continue
            # Counts are exact, so indicators need no second look.
            if not (is_indicator[j] and abs(work[j, j]) < 1e-10):
                residual, projection = _regress(j, work, rows, self.keep[order[:j]])
                work[j, :j] = projection
                if (length := np.linalg.norm(residual)) > _ALIASED:
                    work[j:, j] = (residual @ rows)[j:] / length
                    work[j, j] = length
                    continue
                self.inexact |= bool(length > 1e-12)
            self.keep[order[j]] = False
            projections[j] = np.pad(work[j, :j], (0, len(work) - j))
            work[j, :j] = work[j:, j] = 0
            work[j, j] = 1
        if not projections:
            return
        targets = np.array(list(projections.values())).T
        solved = linalg.solve_triangular(work.T, targets, check_finite=False)
        for j, weights in zip(projections, solved.T, strict=True):
            weights[j] = -1
            weights /= np.abs(weights).max()
            used = np.abs(weights) > 1e-12
            self.relations.append((order[used], weights[used]))

    def not_estimable(self, matrix: sparse.csr_array) -> np.ndarray:
        """Mark the rows of a full new matrix whose predictions depend on what was dropped."""
        columns, weights = (np.concatenate(parts) for parts in zip(*self.relations, strict=True))
        pointers = np.cumsum([0, *(len(used) for used, _ in self.relations)])
        shape = (len(self.keep), len(self.relations))
        relations = sparse.csc_array((weights * self.scales[columns], columns, pointers), shape)
        gaps = abs(matrix @ relations).max(axis=1).toarray().ravel()
        return gaps > 10 * _ALIASED * (abs(matrix) @ self.scales)


def _is_clearly_regular(unit: np.ndarray) -> bool:
    try:
        return bool((np.linalg.cholesky(unit).diagonal() > _DOUBTFUL).all())
    except np.linalg.LinAlgError:
        return False


def _regress(
    j: int, work: np.ndarray, rows: sparse.csr_array, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress column j on the earlier ones; return its residuals and its row of the factor."""
    upper = np.triu(work[:j, :j].T)
    weights = np.zeros(len(work))
    weights[j] = 1
    weights[:j] = -linalg.solve_triangular(upper, work[j, :j], check_finite=False)
    residual = rows @ weights
    for _ in range(3):  # iterative refinement wins back the digits that X'X lost
        if np.linalg.norm(residual) < 1e-13:
            break
        slope = (residual @ rows)[:j] * kept
        weights[:j] -= linalg.cho_solve((upper, False), slope, check_finite=False)
        residual = rows @ weights
    return residual, -upper @ weights[:j]

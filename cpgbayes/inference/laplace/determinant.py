"""The curvature of log det H / 2 in the coefficients, nearly exactly and with no new factor.

It is tr(H⁻¹ H'') / 2 - tr(H⁻¹ H' H⁻¹ H') / 2. The first part is a sum over rows. The second is
taken from the diagonals of H and H', which is close where effects are well determined.
"""

import numpy as np
from scipy import sparse

from cpgbayes.inference.laplace.row_design import Entries


def as_matrix(entries: Entries, slot: int, size: int) -> sparse.csr_array:
    """Return the design of one predictor."""
    own = entries.slots == slot
    values = entries.values[:, own]
    columns = np.broadcast_to(entries.columns[:, own], values.shape).astype(np.int32)
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), size))


def determinant_curvature(
    direct: sparse.csr_array,
    latent: sparse.csr_array,
    sensitivity: np.ndarray,
    weight_slopes: np.ndarray,
    row_bends: np.ndarray,
    diagonal: np.ndarray,
) -> np.ndarray:
    """Return it for one predictor, which coefficients move by ``direct + latent @ sensitivity``.

    `weight_slopes` is the slope of each row's weight in the predictor, `row_bends` the row's share
    of the first part for a unit move, and `diagonal` that of H.
    """

    def moved(left: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
        data = left.data * np.repeat(weights, np.diff(left.indptr))
        weighted = sparse.csr_array((data, left.indices, left.indptr), left.shape).T.tocsr()
        return (weighted @ direct).toarray() + (weighted @ latent) @ sensitivity

    first = moved(direct, row_bends) + sensitivity.T @ moved(latent, row_bends)
    squares = sparse.csr_array((latent.data**2, latent.indices, latent.indptr), latent.shape)
    relative = moved(squares, weight_slopes) / diagonal[:, None]
    return first - relative.T @ relative / 2

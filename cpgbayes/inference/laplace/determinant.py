"""The curvature of log det H / 2 in the coefficients, nearly exactly and with no new factor.

It is tr(H⁻¹ H'') / 2 - tr(H⁻¹ H' H⁻¹ H') / 2. The first part is a sum over rows. The second is
taken from the diagonals of H and H', which is close where effects are well determined.
"""

import numpy as np
from scipy import sparse


def determinant_curvature(
    direct: sparse.csr_array,
    latent: sparse.csr_array,
    sensitivity: np.ndarray,
    weight_derivatives: np.ndarray,
    row_curvatures: np.ndarray,
    diagonal: np.ndarray,
) -> np.ndarray:
    """Return it for one predictor, which coefficients move by ``direct + latent @ sensitivity``.

    `weight_derivatives` is that of each row's weight in the predictor, `row_curvatures` the row's
    share of the first part for a unit move, and `diagonal` that of H.
    """

    def times_moves(left: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
        """Return leftᵀ diag(weights) times the predictor's moves."""
        data = left.data * np.repeat(weights, np.diff(left.indptr))
        weighted = sparse.csr_array((data, left.indices, left.indptr), left.shape).T.tocsr()
        return (weighted @ direct).toarray() + (weighted @ latent) @ sensitivity

    first = times_moves(direct, row_curvatures)
    first += sensitivity.T @ times_moves(latent, row_curvatures)
    squares = sparse.csr_array((latent.data**2, latent.indices, latent.indptr), latent.shape)
    relative = times_moves(squares, weight_derivatives) / diagonal[:, None]
    return first - relative.T @ relative / 2

"""Algebra on one small matrix for each row of data.

A stack of matrices is shaped (k, k, rows), and one of vectors (k, rows). Since k is at most the
number of a family's slots, loops over it are far quicker than NumPy's batched routines.
"""

import numpy as np


def identity(size: int) -> np.ndarray:
    """Return the identity, shaped to broadcast against a stack."""
    return np.eye(size)[:, :, None]


def transposed(matrices: np.ndarray) -> np.ndarray:
    """Return each matrix transposed."""
    return matrices.swapaxes(0, 1)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return each matrix times its vector."""
    return np.einsum("ijr,jr->ir", matrices, vectors)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product of each pair of matrices."""
    return np.einsum("ijr,jkr->ikr", left, right)


def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return ``outer.T @ inner @ outer`` for each row."""
    return product(transposed(outer), product(inner, outer))


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """Return each matrix's diagonal, as a view that can be written to."""
    return np.einsum("iir->ir", matrices)


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return each lower Cholesky factor; it holds NaN if the matrix is not positive definite."""
    root = np.zeros(matrices.shape)
    for i in range(len(matrices)):
        for j in range(i + 1):
            rest = matrices[i, j] - sum(root[i, k] * root[j, k] for k in range(j))
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
    return root


def invert_lower(roots: np.ndarray) -> np.ndarray:
    """Return the inverse of each lower triangular matrix."""
    inverse = np.zeros(roots.shape)
    for i in range(len(roots)):
        inverse[i, i] = 1 / roots[i, i]
        for j in range(i):
            inverse[i, j] = -inverse[i, i] * sum(roots[i, k] * inverse[k, j] for k in range(j, i))
    return inverse

"""The leading eigenvectors of a symmetric matrix that is known by its products."""

from collections.abc import Callable

import numpy as np

_TOLERANCE = 1e-6  # of a residual, over its eigenvalue
_ROUNDING = 1e-14  # of a residual, over the largest eigenvalue


def leading_eigenpairs(
    multiply: Callable[[np.ndarray], np.ndarray], size: int, count: int, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the eigenvalues of largest magnitude, by block Lanczos with full reorthogonalisation.

    Parameters
    ----------
    multiply : callable
        Multiplies the matrix by an array of shape (size, any).
    size : int
        The order of the matrix.
    count : int
        How many eigenvalues to find.
    block : int
        How many vectors to add at a time. One at a time would miss the repeated eigenvalues that
        points on a regular grid have.

    Returns
    -------
    values : ndarray, shape (count,)
    vectors : ndarray, shape (size, count)
    """
    if size <= 4 * count + 2 * block:  # so small that a dense decomposition is as quick
        return _largest(multiply(np.eye(size)), count)
    # An orthonormal basis of the Krylov space, and the matrix times each of its vectors. They are
    # held as rows, so that the memory of unused ones is never touched.
    basis = np.empty((size, size))
    products = np.empty((size, size))
    used = 0
    next_check = 2 * count + 3 * block
    candidates = np.random.default_rng(0).standard_normal((size, block))
    while True:
        candidates = candidates[:, : size - used]
        for _ in range(2):  # once leaves rounding errors where the new part is small
            projection = basis[:used].T @ (basis[:used] @ candidates)
            candidates = np.linalg.qr(candidates - projection).Q
        new_rows = slice(used, used + candidates.shape[1])
        basis[new_rows] = candidates.T
        candidates = multiply(candidates)
        products[new_rows] = candidates.T
        used = new_rows.stop
        if used < min(next_check, size):
            continue

        # Rayleigh-Ritz: solve the small problem within the basis, and see how well it holds.
        values, coordinates = _largest(basis[:used] @ products[:used].T, count)
        vectors = basis[:used].T @ coordinates
        residuals = np.linalg.norm(products[:used].T @ coordinates - vectors * values, axis=0)
        allowed = _TOLERANCE * np.abs(values) + _ROUNDING * np.abs(values[0])
        if used == size or (residuals <= allowed).all():
            return values, vectors
        next_check = used + used // 5


def _largest(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return values[order], vectors[:, order]

"""The leading eigenvectors of a symmetric matrix that is known by its products."""

from collections.abc import Callable

import numpy as np

_TOLERANCE = 1e-6  # of a residual, over its eigenvalue
_ROUNDING = 1e-14  # of a residual, over the largest eigenvalue


def leading_eigenpairs(
    multiply: Callable[[np.ndarray], np.ndarray], size: int, count: int, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` eigenvalues of largest magnitude, and their vectors as columns.

    This is Lanczos's method on `block` vectors at a time, which finds the repeated eigenvalues
    that points on a regular grid have.
    """
    if size <= 4 * count + 2 * block:
        return _largest(multiply(np.eye(size)), count)
    vectors = np.empty((size, size))  # by rows, so that unused ones are never touched
    products = np.empty((size, size))
    fresh = np.random.default_rng(0).standard_normal((size, block))
    used, next_check = 0, 2 * count + 3 * block
    while True:
        fresh = fresh[:, : size - used]
        for _ in range(2):  # once leaves rounding errors where the new part is small
            fresh = np.linalg.qr(fresh - vectors[:used].T @ (vectors[:used] @ fresh))[0]
        new = slice(used, used + fresh.shape[1])
        vectors[new], fresh = fresh.T, multiply(fresh)
        products[new], used = fresh.T, new.stop
        if used < min(next_check, size):
            continue
        values, mixing = _largest(vectors[:used] @ products[:used].T, count)
        found = vectors[:used].T @ mixing
        residuals = np.linalg.norm(products[:used].T @ mixing - found * values, axis=0)
        allowed = _TOLERANCE * np.abs(values) + _ROUNDING * np.abs(values[0])
        if used == size or (residuals <= allowed).all():
            return values, found
        next_check = used + used // 5


def _largest(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return values[order], vectors[:, order]

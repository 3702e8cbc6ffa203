"""From the covariance of the parameters to a Gaussian for the whole state."""

import numpy as np
from scipy import sparse

from cpgbayes.description.bounds import Bounds
from cpgbayes.inference.laplace.latent import Latent
from cpgbayes.inference.laplace.mode import Mode
from cpgbayes.inference.result import Gaussian
from cpgbayes.sparse import Covariance, inverse_root


def precision_at(latent: Latent, mode: Mode) -> sparse.csr_array:
    """Return the lower triangle of H."""
    return latent.information.lower_triangle(latent.hessian(mode.scaled, mode.rows.hessian))


def state_gaussian(latent: Latent, mode: Mode, root: np.ndarray, bounds: Bounds) -> Gaussian:
    """Spread the parameters' covariance ``root @ root.T`` over the state, by the delta method."""
    factor = _through_parameters(latent, mode, root)
    precision = precision_at(latent, mode)
    effects = Covariance.none(len(factor))
    if latent.effects:
        of_terms = slice(latent.effects)
        order = latent.information.analysis.order
        effects = Covariance(
            latent.transform(mode.scaled),
            precision[of_terms, of_terms],
            order[order < latent.effects],
        )
    if len(latent.integrated):
        coefficients = _through_integrated_coefficients(latent, precision, effects)
        factor = np.hstack([factor, latent.to_state(mode.scaled, coefficients)])
    skew = latent.to_state(mode.scaled, mode.skew[:, None])[:, 0]
    return Gaussian(factor, root.shape[1], effects, skew, bounds)


def _through_parameters(latent: Latent, mode: Mode, root: np.ndarray) -> np.ndarray:
    """Return how the state moves with each column of `root`, shaped (size of a state, columns)."""
    assert mode.sensitivity is not None
    factor = latent.to_state(mode.scaled, mode.sensitivity.times(root))
    factor[: len(root)] += root
    # The effects e Fᵀ move with F as well as with the mode e.
    for item, (_, derivatives) in zip(latent.terms, mode.scaled.factors, strict=True):
        values = mode.latent[item.latent].reshape(item.term.shape)
        moves = (values @ derivatives.transpose(0, 2, 1)).reshape(len(derivatives), -1)
        factor[item.term.effects] += moves.T @ root[item.term.parameters]
    return factor


def _through_integrated_coefficients(
    latent: Latent, precision: sparse.csr_array, effects: Covariance
) -> np.ndarray:
    """Return a root of the coefficients' covariance, under the effects' regression on them.

    The result is shaped (latent values, coefficients).
    """
    cross, corner = np.hsplit(precision[latent.effects :].toarray(), [latent.effects])
    regression = -effects.cholesky.solve(cross.T) if latent.effects else cross.T
    schur_complement = corner + np.tril(corner, -1).T + cross @ regression
    root = inverse_root(schur_complement)
    return np.vstack([regression @ root, root])

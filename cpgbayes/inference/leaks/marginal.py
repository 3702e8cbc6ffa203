"""The exact likelihood in the form that the optimiser takes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.inference.leaks.survey import Clumps, Moments, Survey
from cpgbayes.inference.result import Gaussian
from cpgbayes.sparse import Covariance


class Evaluation(NamedTuple):
    """Minus the log-likelihood at the logs of a, b, c and d, with its derivatives."""

    working: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    clumps: Clumps
    moments: Moments


class ExactMarginal:
    """A `MarginalLikelihood` in which nothing is approximated."""

    exact = True
    operations = 0.0
    metric = np.eye(4)
    integrated = np.zeros(0, dtype=int)

    def __init__(self, structure: Structure, survey: Survey) -> None:
        self.structure = structure
        self.survey = survey
        # From the statistics to the two effects, log mu and log rho or logit p.
        self._to_effects = np.array([[1.0, 0, 0, 0], [0, 0, 1, -survey.discrete]])

    def evaluate(self, working: np.ndarray) -> Evaluation | None:
        """Return None where the likelihood is not finite, or its sum is too long."""
        with np.errstate(all="ignore"):
            clumps = self.survey.clumps(np.exp(working))
            if clumps is None:
                return None
            moments = clumps.moments()
            gradient, information = clumps.score(moments)
        if not np.isfinite(information).all():
            return None
        return Evaluation(working.copy(), -clumps.loglik, -gradient, information, clumps, moments)

    def curvature(self, mode: Evaluation) -> np.ndarray:
        """Return the Hessian."""
        return mode.hessian

    def reach(self, change: np.ndarray) -> float:
        """Return the largest change in the log of a parameter or of a law's mean."""
        in_means = change[::2] - change[1::2]  # the logs of a / b and of c / d
        return float(np.abs(np.r_[change, in_means]).max())

    def canonical(self, working: np.ndarray) -> np.ndarray:
        """Return the values as they are."""
        return working

    def state(self, mode: Evaluation) -> np.ndarray:
        """Return the parameters and the effects' means."""
        return np.r_[mode.working, (self._to_effects @ mode.moments.means.T).ravel()]

    def gaussian(self, mode: Evaluation, root: np.ndarray, bounds: Bounds) -> Gaussian:
        """Match the effects' exact covariance, and how their means move with the parameters."""
        # The covariance of each stratum's effects with its statistics, shaped (strata, 2, 4).
        with_statistics = self._to_effects @ (mode.moments.within + mode.moments.between)
        count = len(with_statistics)
        # In an exponential family, that is also the derivative of the effects' means in theta.
        in_log_theta = with_statistics * mode.clumps.theta
        jacobian = in_log_theta.transpose(1, 0, 2).reshape(2 * count, 4)
        factor = np.vstack([root, jacobian @ root])

        # Given the parameters, each stratum's two effects have a 2 by 2 Cholesky factor.
        covariance = with_statistics @ self._to_effects.T
        top_left = np.sqrt(covariance[:, 0, 0])
        bottom_left = covariance[:, 0, 1] / top_left
        bottom_right = np.sqrt(np.maximum(covariance[:, 1, 1] - bottom_left**2, 0))
        densities = np.arange(count)
        marks = densities + count
        values = np.concatenate([top_left, bottom_left, bottom_right])
        rows = 4 + np.concatenate([densities, marks, marks])  # below the four parameters
        columns = np.concatenate([densities, densities, marks])
        effects_root = sparse.csr_array((values, (rows, columns)), shape=(4 + 2 * count, 2 * count))
        effects = Covariance(effects_root)
        return Gaussian(factor, root.shape[1], effects, np.zeros(len(factor)), bounds)

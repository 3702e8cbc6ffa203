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
        self.structure, self.survey = structure, survey
        # From the statistics to the two effects, log mu and log rho or logit p.
        self._effects = np.array([[1.0, 0, 0, 0], [0, 0, 1, -survey.discrete]])

    def evaluate(self, working: np.ndarray) -> Evaluation | None:
        """Return None where the likelihood is not finite, or its sum is too long."""
        with np.errstate(all="ignore"):
            if (clumps := self.survey.clumps(np.exp(working))) is None:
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
        return float(np.abs(np.r_[change, change[::2] - change[1::2]]).max())

    def canonical(self, working: np.ndarray) -> np.ndarray:
        """Return the values as they are."""
        return working

    def state(self, mode: Evaluation) -> np.ndarray:
        """Return the parameters and the effects' means."""
        return np.r_[mode.working, (self._effects @ mode.moments.means.T).ravel()]

    def gaussian(self, mode: Evaluation, root: np.ndarray, bounds: Bounds) -> Gaussian:
        """Match the effects' exact covariance, and how their means move with the parameters."""
        mixed = self._effects @ (mode.moments.within + mode.moments.between)
        count = len(mixed)
        slopes = (mixed * mode.clumps.theta).transpose(1, 0, 2).reshape(2 * count, 4)
        own = mixed @ self._effects.T
        first = np.sqrt(own[:, 0, 0])
        shared = own[:, 0, 1] / first
        rest = np.sqrt(np.maximum(own[:, 1, 1] - shared**2, 0))
        # Each stratum's two effects have a 2 by 2 Cholesky factor, below the parameters' rows.
        strata = np.arange(count)
        places = 4 + np.r_[strata, strata + count, strata + count], np.r_[strata, : 2 * count]
        values = np.concatenate([first, shared, rest])
        effects = Covariance(sparse.csr_array((values, places), shape=(4 + 2 * count, 2 * count)))
        factor = np.vstack([root, slopes @ root])
        return Gaussian(factor, root.shape[1], effects, np.zeros(len(factor)), bounds)

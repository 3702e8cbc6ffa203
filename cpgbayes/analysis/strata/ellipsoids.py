"""Confidence ellipsoids for the logs of a, b, c and d, and their true coverage by simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.leaks.marginal import ExactMarginal
from cpgbayes.inference.leaks.survey import survey_of

_OUTLINE_POINTS = 121


class Refits(NamedTuple):
    """Fits to simulated surveys: their errors and covariances, and how many did not converge.

    `errors` is shaped (fits, 4) and `covariances` (fits, 4, 4), for the logs of a, b, c and d.
    """

    errors: np.ndarray
    covariances: np.ndarray
    failed: int

    def distances(self, chosen: Sequence[int]) -> np.ndarray:
        """Return how far the truth is from each estimate, in that fit's own standard errors.

        A fit that failed counts as having missed.
        """
        errors = self.errors[:, chosen]
        blocks = self.covariances[:, chosen][:, :, chosen]
        inverses = np.linalg.pinv(blocks, hermitian=True)
        squares = np.einsum("ni,nij,nj->n", errors, inverses, errors)
        return np.r_[np.sqrt(squares), np.full(self.failed, np.inf)]


def refit(structure: Structure, point: np.ndarray, n: int, rng: np.random.Generator) -> Refits:
    """Simulate `n` surveys of the same design with new strata, and fit each exactly."""
    rows = structure.rows(fresh=[term.name for term in structure.terms])
    errors: list[np.ndarray] = []
    covariances = []
    failed = 0
    while len(errors) + failed < n:
        y = simulate(structure, rows, point[None], rng)[0]
        if not y.any():
            continue  # nobody would have fitted this survey
        marginal = ExactMarginal(structure, survey_of(structure, y))
        target = Target(marginal, priors=False, start=point[:4])
        try:
            optimum = target.minimise()
        except InputError:
            optimum = None
        if optimum is None or not optimum.converged:
            failed += 1
            continue
        root = target.working_root(optimum)
        errors.append(optimum.point.detail.working - point[:4])
        covariances.append(root @ root.T)
    return Refits(np.reshape(errors, (-1, 4)), np.reshape(covariances, (-1, 4, 4)), failed)


def radii(refits: Refits, chosen: Sequence[int], levels: np.ndarray) -> pd.DataFrame:
    """Return, by level, the asymptotic radius, its coverage, and the radius that does cover."""
    asymptotic = np.sqrt(special.chdtri(len(chosen), 1 - levels))
    distances = np.r_[np.sort(refits.distances(chosen)), np.inf]
    count = len(distances) - 1
    # This rank covers at least as often as the level says, for any number of simulations.
    rank = np.ceil(levels * (count + 1) - 1e-9).astype(int)
    calibrated = distances[rank - 1]
    coverage = np.searchsorted(distances, asymptotic) / count
    columns = {
        "asymptotic": asymptotic,
        "coverage": coverage,
        "coverage_se": np.sqrt(coverage * (1 - coverage) / count),
        "calibrated": calibrated,
        "equivalent_level": special.chdtr(len(chosen), calibrated**2),
    }
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def outline(centre: np.ndarray, covariance: np.ndarray, radius: float) -> np.ndarray:
    """Return points around an ellipse in two logged parameters, on their natural scales."""
    angle = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    with np.errstate(all="ignore"):
        return np.exp(centre + radius * (circle @ np.linalg.cholesky(covariance).T))

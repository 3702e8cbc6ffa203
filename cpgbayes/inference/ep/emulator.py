"""A cheap stand-in for the evidence of the outer parameters.

The evidence costs a factorisation, so a few hundred values are all that can be had. Weighting so
few draws would leave a skewed parameter's spread uncertain by a tenth or more. Instead a
polynomial is fitted to those values, and its product with the exact prior is sampled at length.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

# Terms beyond the quadratic level off at this many standard deviations, lest they run away.
_SATURATION = 5.0
# The prior standard deviation of the polynomial's coefficients, by degree.
_COEFFICIENT_SDS = (100.0, 10.0, 3.0, 0.1, 0.02, 0.004, 0.0008)
# With more parameters than this in one part, terms in three at once are too many to estimate.
_MOST_FOR_TRIPLES = 12
# What the polynomial may miss by, near the mode.
_VALUE_ERROR = 0.08
_GRADIENT_ERROR = 0.12
_DIFFERENCE_STEP = 1e-4
# The most that points spread along an axis where the posterior is nearly normal.
_USUAL_SPREAD = 1.8
# The polynomial is trusted this much farther out than the farthest value along each axis.
_TRUSTED_REACH = 1.5
# In units of the log-density: how far it may rise above the highest value seen, and the standard
# error from which it is marked down.
_MOST_RISE = 2.0
_TOLERATED_ERROR = 3.0
_ERROR_DRAWS = 16


class Evaluation(NamedTuple):
    """The evidence at a point in smooth coordinates, and perhaps its gradient there."""

    smooth: np.ndarray
    evidence: float
    gradient: np.ndarray | None = None


def saturated(smooth: np.ndarray) -> np.ndarray:
    """Return coordinates that are the same near the mode, and bounded far from it."""
    return _SATURATION * np.tanh(smooth / _SATURATION)


class Emulator:
    """A polynomial in smooth coordinates, fitted to the evidence by ridge regression.

    No term joins parameters of different `parts`; see `OuterParameters`.
    """

    def __init__(self, evaluations: Sequence[Evaluation], parts: np.ndarray) -> None:
        places = np.array([item.smooth for item in evaluations])
        values = np.array([item.evidence for item in evaluations])
        self._highest = values.max()
        # A long tail takes the points far beyond what the curvature at the mode foretold.
        self._scale = np.maximum(places.std(axis=0) / _USUAL_SPREAD, 1.0)
        self._terms, degrees = _polynomial_terms(parts)
        self._lower = places.min(axis=0) * _TRUSTED_REACH - 2
        self._upper = places.max(axis=0) * _TRUSTED_REACH + 2

        # Values far below the highest matter little, and a polynomial could not follow them.
        depth = self._highest - values
        slack = 1 + (depth / 6) ** 2
        errors = _VALUE_ERROR * slack
        rows = [self._features(places) / errors[:, None]]
        targets = [-depth / errors]
        for item, own_slack in zip(evaluations, slack, strict=True):
            if item.gradient is not None:
                rows.append(self._feature_slopes(item.smooth) / (_GRADIENT_ERROR * own_slack))
                targets.append(item.gradient / (_GRADIENT_ERROR * own_slack))
        sds = np.array(_COEFFICIENT_SDS)[degrees]
        design = np.vstack(rows) * sds
        gram = design.T @ design + np.eye(len(sds))
        root = linalg.cholesky(gram)
        solution = linalg.cho_solve((root, False), design.T @ np.concatenate(targets))
        self._coefficients = sds * solution
        # A few draws of the coefficients' errors show where the polynomial is only guessing.
        noise = np.random.default_rng(0).standard_normal((len(sds), _ERROR_DRAWS))
        self._errors = sds[:, None] * linalg.solve_triangular(root, noise) / np.sqrt(_ERROR_DRAWS)

    def evidence(self, smooth: np.ndarray) -> np.ndarray:
        """Return the evidence at each row of `smooth`, falling off fast where it is not trusted."""
        trusted = np.clip(smooth, self._lower, self._upper)
        beyond = ((smooth - trusted) ** 2).sum(axis=1)
        features = self._features(trusted)
        # A polynomial can soar where it has no data, and would draw every point there.
        rise = np.minimum(features @ self._coefficients, _MOST_RISE)
        error = np.linalg.norm(features @ self._errors, axis=1)
        doubt = np.maximum(error - _TOLERATED_ERROR, 0)
        return self._highest + rise - doubt - beyond

    def _features(self, smooth: np.ndarray) -> np.ndarray:
        """Return the value of each of the polynomial's terms, shaped (points, terms)."""
        plain = (smooth / self._scale).T
        bounded = saturated(plain)
        powers = [np.ones((1, len(smooth))), plain, bounded]
        for _ in range(2):
            powers.append(powers[-1] * bounded)
        factors = np.vstack(powers)
        first, second, third = self._terms
        return (factors[first] * factors[second] * factors[third]).T

    def _feature_slopes(self, smooth: np.ndarray) -> np.ndarray:
        steps = _DIFFERENCE_STEP * np.eye(len(smooth))
        change = self._features(smooth + steps) - self._features(smooth - steps)
        return change / (2 * _DIFFERENCE_STEP)


def _polynomial_terms(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's three factors, as rows of `Emulator._features`' table, and its degree."""
    size = len(parts)
    one = 0
    plain, first, square, cube = (1 + np.arange(size) + size * block for block in range(4))
    pairs = [(i, j) for i, j in combinations(range(size), 2) if parts[i] == parts[j]]
    terms = [(one, one, one, 0)]
    for i in range(size):
        terms += [
            (plain[i], one, one, 1),
            (plain[i], plain[i], one, 2),
            (cube[i], one, one, 3),
            (cube[i], first[i], one, 4),
            (cube[i], square[i], one, 5),
            (cube[i], cube[i], one, 6),
        ]
    for i, j in pairs:
        terms += [
            (plain[i], plain[j], one, 2),
            (square[i], first[j], one, 3),
            (first[i], square[j], one, 3),
        ]
    if np.bincount(parts).max() <= _MOST_FOR_TRIPLES:
        for i, j in pairs:
            later = (k for k in range(j + 1, size) if parts[k] == parts[j])
            terms += [(first[i], first[j], first[k], 3) for k in later]
            terms += [
                (square[i], square[j], one, 4),
                (cube[i], first[j], one, 4),
                (first[i], cube[j], one, 4),
            ]
    table = np.array(terms).T
    return table[:3], table[3]

"""Keeping coefficients within the bounds of their priors, without bending their ridges.

The slope of a covariate far from zero, such as depth or the year, lies on a narrow straight ridge
with the intercept. On a log or logit scale that ridge is a curve, which neither Newton's method nor
a sampler can follow. So such a coefficient keeps its own scale, and is bent only near a bound, by
a softplus. Whatever it is moved by, the other coefficients make up for along the ridge.
"""

import math
from typing import NamedTuple

import numpy as np

from cpgbayes.description.bounds import Bounds
from cpgbayes.description.structure import Structure
from cpgbayes.jit import kernel

# Of a coefficient's standard error. With this, a posterior that piles up against a bound becomes
# nearly logistic, and about as wide as its Gaussian approximation.
SOFTNESS = 0.5


class Walls(NamedTuple):
    """Soft walls at the bounds of some coefficients, met one after another.

    Attributes
    ----------
    places : numpy.ndarray, shape (walls,)
        Where a state holds each bounded coefficient.
    lower, upper, softness : numpy.ndarray, shape (walls,)
        Its bounds, and the distance from them at which it starts to bend.
    ridges : numpy.ndarray, shape (walls, parameters)
        How far each parameter moves when that coefficient is moved by 1. It is 0 for the
        coefficient itself and those before it, so the map's Jacobian is triangular.
    """

    places: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    softness: np.ndarray
    ridges: np.ndarray

    @classmethod
    def of(
        cls,
        structure: Structure,
        working: np.ndarray,
        among: np.ndarray,
        root: np.ndarray,
        softness: np.ndarray,
    ) -> "Walls":
        """Build the walls around some working values.

        Parameters
        ----------
        structure : Structure
        working, softness : numpy.ndarray, shape (parameters,)
        among : numpy.ndarray
            The places, in order, of the parameters that may move.
        root : numpy.ndarray
            A root of their covariance, with a row for each.
        """
        bounds = Bounds.of_priors(structure.parameters)
        places = np.intersect1d(bounded_coefficients(structure), among)
        spread = np.zeros(len(working))
        spread[among] = np.linalg.norm(root, axis=1)
        # The nearest wall comes first, since only later coefficients can make up for it.
        room = np.minimum(working - bounds.lower, bounds.upper - working)
        places = places[np.argsort(room[places] / spread[places], kind="stable")]
        ridges = np.zeros((len(places), len(working)))
        softness = softness[places]
        root = root.copy()
        for k, row in enumerate(np.searchsorted(among, places)):
            # Regress the rest on this coefficient, then condition on it.
            own = root[row].copy()
            softness[k] *= np.linalg.norm(own) / spread[places[k]]
            regression = root @ own / (own @ own)
            root -= np.outer(regression, own)
            root[row] = 0
            regression[row] = 0
            ridges[k, among] = regression
        return cls(places, bounds.lower[places], bounds.upper[places], softness, ridges)

    def inside(self, states: np.ndarray) -> np.ndarray:
        """Return states, shaped (draws, size), with their coefficients brought within bounds."""
        moved = np.array(states, dtype=float)
        unbent = np.empty(len(self.places))
        for state in moved if len(self.places) else ():
            bend_inside(state, self, unbent)
        return moved


def bounded_coefficients(structure: Structure) -> np.ndarray:
    """Return the places of the free coefficients whose priors have a bound."""
    is_bounded = Bounds.of_priors(structure.parameters).curved
    return np.intersect1d(np.flatnonzero(is_bounded), structure.with_role("coefficient"))


@kernel
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@kernel
def _overshoots(value: float, walls: Walls, k: int) -> tuple[float, float]:
    """Return how far a value is below wall k's lower bound and above its upper, in softnesses."""
    below = (walls.lower[k] - value) / walls.softness[k]
    above = (value - walls.upper[k]) / walls.softness[k]
    return below, above


@kernel
def bend_inside(x: np.ndarray, walls: Walls, unbent: np.ndarray) -> float:
    """Bring `x` within the walls, in place; return the log Jacobian, up to a constant.

    `unbent` receives each coefficient's value as it met its wall, for `carry_through_walls`.
    """
    log_jacobian = 0.0
    for k in range(len(walls.places)):
        unbent[k] = x[walls.places[k]]
        below, above = _overshoots(unbent[k], walls, k)
        push = walls.softness[k] * (_softplus(below) - _softplus(above))
        x[walls.places[k]] += push
        for j in range(walls.ridges.shape[1]):
            x[j] += walls.ridges[k, j] * push
        log_jacobian -= _softplus(below) + _softplus(above)
    return log_jacobian


@kernel
def carry_through_walls(gradient: np.ndarray, walls: Walls, unbent: np.ndarray) -> None:
    """Turn a gradient in the bent values into one in the unbent, and add the log Jacobian's."""
    for k in range(len(walls.places) - 1, -1, -1):
        place = walls.places[k]
        below, above = _overshoots(unbent[k], walls, k)
        share_below = 1 / (1 + math.exp(-below))
        share_above = 1 / (1 + math.exp(-above))
        by_push = gradient[place]
        for j in range(walls.ridges.shape[1]):
            by_push += walls.ridges[k, j] * gradient[j]
        gradient[place] -= by_push * (share_below + share_above)
        gradient[place] += (share_below - share_above) / walls.softness[k]

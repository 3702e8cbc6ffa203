"""The outer parameters: those that expectation propagation does not take to be Gaussian.

They are the terms' parameters, the family's scalars, and any coefficient near its prior's bound.
Two sets of coordinates describe them, in arrays shaped (..., size):

- *unbounded* ones, such as the log of a standard deviation, in which they are sought and drawn;
- *smooth* ones, in which the evidence is close to quadratic. These are the working values, except
  that a standard deviation s becomes log √(s² + floor²). The evidence levels off as s nears zero,
  and this takes that whole plateau to a short stretch.
"""

from dataclasses import replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.parts import part_numbers
from cpgbayes.description.prior_density import PriorTable, log_prior, prior_table
from cpgbayes.jit import kernel


@kernel
def _log_priors(points: np.ndarray, table: PriorTable) -> np.ndarray:
    codes, numbers, links, link_weights = table
    values = np.empty(len(points))
    for row in range(len(points)):
        values[row] = log_prior(points[row], codes, numbers, links, link_weights)[0]
    return values


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """Return the R with ``R @ R.T == covariance`` whose axes are each nearest to one parameter."""
    sds = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    return sds[:, None] * (axes * np.sqrt(variances.clip(1e-15))) @ axes.T


class OuterParameters:
    """The outer parameters in unbounded coordinates, with their prior.

    Parameters
    ----------
    structure : Structure
    latent_places : numpy.ndarray
        The coefficients that are integrated out.
    origin : numpy.ndarray
        Working values of all parameters; all but the outer ones stay at these.

    Attributes
    ----------
    places : numpy.ndarray
        Where a state holds the outer parameters.
    bounds : Bounds
    is_sd : numpy.ndarray
        Marks the standard deviations among them.
    parts : numpy.ndarray
        For each, a number for its part of the model. The evidence is a sum over the parts, such as
        the two of a delta model with the logit link.
    """

    def __init__(self, structure: Structure, latent_places: np.ndarray, origin: np.ndarray) -> None:
        self.places = np.setdiff1d(structure.free, latent_places)
        self.size = len(self.places)
        self.is_sd = np.isin(self.places, structure.with_role("sd"))
        self.parts = part_numbers(structure)[self.places]
        self._origin = origin

        # A fixed scalar has no prior, but may shift that of another.
        fixed_scalars = np.setdiff1d(structure.with_role("scalar"), self.places)
        self._fixed_values = origin[fixed_scalars]
        parameters = [structure.parameters[place] for place in (*self.places, *fixed_scalars)]
        if not parameters:
            parameters = [replace(structure.parameters[0], fixed=0.0, shift=0.0, shift_per={})]
            self._fixed_values = np.zeros(1)
        bounds = Bounds.of_priors(parameters)
        self._table = prior_table(parameters, bounds)
        self.bounds = Bounds(bounds.lower[: self.size], bounds.upper[: self.size])

    def own_working(self, points: np.ndarray) -> np.ndarray:
        """Return the working values of the outer parameters alone."""
        return self.bounds.expand(points)[0]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return the derivative of each working value in its coordinate."""
        return self.bounds.expand(point)[1]

    def working(self, point: np.ndarray) -> np.ndarray:
        """Return the working values of all the parameters at one point."""
        working = self._origin.copy()
        working[self.places] = self.own_working(point)
        return working

    def log_prior(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log prior density at one point, Jacobian included, and its gradient."""
        value, gradient, _, _ = log_prior(np.r_[point, self._fixed_values], *self._table)
        return value, gradient[: self.size]

    def log_priors(self, points: np.ndarray) -> np.ndarray:
        """Return the log prior density at each of many points."""
        fixed = np.tile(self._fixed_values, (len(points), 1))
        return _log_priors(np.hstack([points, fixed]), self._table)


class SmoothCoordinates:
    """Smooth coordinates, centred at the mode and scaled so that the posterior is near standard.

    Parameters
    ----------
    outer : OuterParameters
    mode, covariance : numpy.ndarray
        Of the posterior in unbounded coordinates, roughly.
    """

    def __init__(self, outer: OuterParameters, mode: np.ndarray, covariance: np.ndarray) -> None:
        self._outer = outer
        working = outer.own_working(mode)
        sds = np.sqrt(np.diag(covariance))
        # The data cannot tell a standard deviation from zero within about two of its errors.
        self._floor = 2 * sds * outer.slopes(mode)
        self._centre = self._unscaled(working)

        slopes = outer.slopes(mode) * self._slopes(working)
        self._root = slopes[:, None] * symmetric_root(covariance)
        self._inverse_root = np.linalg.inv(self._root)
        self._nearest = outer.own_working(mode - 3 * sds)
        self._farthest = outer.own_working(mode + 3 * sds)

    def of(self, points: np.ndarray) -> np.ndarray:
        """Return the smooth coordinates of points that are given in unbounded ones."""
        unscaled = self._unscaled(self._outer.own_working(points))
        return (unscaled - self._centre) @ self._inverse_root.T

    def point_near(self, smooth: np.ndarray) -> np.ndarray:
        """Return the unbounded point at these coordinates, drawn in if that is out of range."""
        unscaled = self._centre + self._root @ smooth
        with np.errstate(over="ignore"):
            sds = np.sqrt(np.maximum(np.exp(2 * unscaled) - self._floor**2, 0))
        working = np.where(self._outer.is_sd, sds, unscaled)
        return self._outer.bounds.coordinates(np.clip(working, self._nearest, self._farthest))

    def gradient(self, point: np.ndarray, by_working: np.ndarray) -> np.ndarray:
        """Turn a gradient in all the working parameters into one in smooth coordinates."""
        slopes = self._slopes(self._outer.own_working(point))
        return (by_working[self._outer.places] / slopes) @ self._root

    def _unscaled(self, working: np.ndarray) -> np.ndarray:
        return np.where(self._outer.is_sd, np.log(working**2 + self._floor**2) / 2, working)

    def _slopes(self, working: np.ndarray) -> np.ndarray:
        return np.where(self._outer.is_sd, working / (working**2 + self._floor**2), 1.0)

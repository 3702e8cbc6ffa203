"""The covariance of the few effects that one level has, such as an intercept and a slope."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpgbayes.jit import kernel


@kernel
def covariance_factor(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Cholesky factor of a covariance, and its derivative in each value.

    The values are `size` standard deviations, then the arcsines of the partial correlations
    (1, 0), (2, 0), (2, 1), ... Any real values give a valid covariance. This is the spherical
    parametrisation of Pinheiro & Bates (1996), with sines and cosines exchanged so that angles of
    zero give no correlation. The results are shaped (size, size) and (values, size, size).
    """
    factor = np.zeros((size, size))
    derivatives = np.zeros((len(values), size, size))
    for row in range(size):
        first_angle = size + row * (row - 1) // 2
        for column in range(row + 1):
            angles = min(column + 1, row)
            # Entry = sd * product of one trigonometric factor per angle; -1 differentiates none.
            for varied in range(-1, angles):
                product = 1.0
                for k in range(angles):
                    sine = math.sin(values[first_angle + k])
                    cosine = math.cos(values[first_angle + k])
                    if k == column:
                        product *= cosine if k == varied else sine
                    else:
                        product *= -sine if k == varied else cosine
                if varied < 0:
                    factor[row, column] = values[row] * product
                    derivatives[row, row, column] = product
                else:
                    derivatives[first_angle + varied, row, column] = values[row] * product
    return factor, derivatives


@dataclass(frozen=True)
class EffectCovariance:
    """The covariance of `size` effects, in terms of the first of a term's working parameters.

    Those are standard deviations, unless it is not `scaled` and they are 1, and then, if it is
    `correlated`, the angles of `covariance_factor`.
    """

    size: int = 1
    correlated: bool = False
    scaled: bool = True

    @property
    def count(self) -> int:
        """The number of its parameters."""
        sds = self.size if self.scaled else 0
        correlations = self.size * (self.size - 1) // 2 if self.correlated else 0
        return sds + correlations

    @cached_property
    def defaults(self) -> np.ndarray:
        """The arguments of `covariance_factor`, of which the parameters replace the first."""
        return np.r_[np.ones(self.size), np.zeros(self.size * (self.size - 1) // 2)]

    def factor(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cholesky factor, and its derivative in each of the term's parameters."""
        arguments = np.r_[values[: self.count], self.defaults[self.count :]]
        derivatives = np.zeros((len(values), self.size, self.size))
        if self.size == 1:
            derivatives[: self.count] = 1
            return arguments.reshape(1, 1), derivatives
        factor, by_argument = covariance_factor(arguments, self.size)
        derivatives[: self.count] = by_argument[: self.count]
        return factor, derivatives

    def factors(self, values: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor for each row of `values`, shaped (draws, size, size)."""
        if self.count > self.size:
            return np.array([self.factor(row)[0] for row in values])
        sds = values[:, : self.size, None] if self.scaled else np.ones((len(values), 1, 1))
        return sds * np.eye(self.size)

    def correlations(self, values: np.ndarray) -> np.ndarray:
        """Return the ordinary correlations, in the order of the partial ones."""
        with_unit_sds = np.hstack([np.ones((len(values), self.size)), values[:, self.size :]])
        factors = self.factors(with_unit_sds)
        correlations = factors @ factors.transpose(0, 2, 1)
        return correlations[:, *np.tril_indices(self.size, -1)]

    def canonical(self, values: np.ndarray) -> np.ndarray:
        """Return the values with the same covariance that lie inside their ranges."""
        if self.count <= self.size:
            return np.r_[np.abs(values[: self.count]), values[self.count :]]
        sds = values[: self.size]
        angles = values[self.size : self.count]
        if (sds >= 0).all() and (np.abs(angles) <= np.pi / 2).all():
            return values
        # Move the signs of the sds into the correlations' factor, make its diagonal positive by
        # turning columns over, and read the angles back from it.
        signs = np.where(sds < 0, -1.0, 1.0)
        factor = covariance_factor(np.r_[signs, angles], self.size)[0]
        factor *= np.where(np.diag(factor) < 0, -1.0, 1.0)
        canonical_angles = [
            math.atan2(factor[row, column], np.linalg.norm(factor[row, column + 1 :]))
            for row, column in zip(*np.tril_indices(self.size, -1), strict=True)
        ]
        return np.r_[np.abs(sds), canonical_angles, values[self.count :]]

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
    (1, 0), (2, 0), (2, 1), ... Any real values give a valid covariance.
    """
    factor = np.zeros((size, size))
    slopes = np.zeros((len(values), size, size))
    for row in range(size):
        first = size + row * (row - 1) // 2
        for column in range(row + 1):
            angles = min(column + 1, row)
            # Entry = sd * product of one trigonometric factor per angle; -1 differentiates none.
            for varied in range(-1, angles):
                product = 1.0
                for k in range(angles):
                    sine, cosine = math.sin(values[first + k]), math.cos(values[first + k])
                    if k == column:
                        product *= cosine if k == varied else sine
                    else:
                        product *= -sine if k == varied else cosine
                if varied < 0:
                    factor[row, column] = values[row] * product
                    slopes[row, row, column] = product
                else:
                    slopes[first + varied, row, column] = values[row] * product
    return factor, slopes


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
        return self.size * self.scaled + self.correlated * self.size * (self.size - 1) // 2

    @cached_property
    def defaults(self) -> np.ndarray:
        """The arguments of `covariance_factor`, of which the parameters replace the first."""
        return np.r_[np.ones(self.size), np.zeros(self.size * (self.size - 1) // 2)]

    def factor(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cholesky factor, and its derivative in each of the term's parameters."""
        whole = np.r_[values[: self.count], self.defaults[self.count :]]
        slopes = np.zeros((len(values), self.size, self.size))
        if self.size == 1:
            slopes[: self.count] = 1
            return whole.reshape(1, 1), slopes
        factor, own = covariance_factor(whole, self.size)
        slopes[: self.count] = own[: self.count]
        return factor, slopes

    def factors(self, values: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor for each row of `values`."""
        if self.count > self.size:
            return np.array([self.factor(row)[0] for row in values])
        sds = values[:, : self.size, None] if self.scaled else np.ones((len(values), 1, 1))
        return sds * np.eye(self.size)

    def correlations(self, values: np.ndarray) -> np.ndarray:
        """Return the ordinary correlations, in the order of the partial ones."""
        unit = self.factors(np.hstack([np.ones((len(values), self.size)), values[:, self.size :]]))
        return (unit @ unit.transpose(0, 2, 1))[:, *np.tril_indices(self.size, -1)]

    def canonical(self, values: np.ndarray) -> np.ndarray:
        """Return the values with the same covariance that lie inside their ranges."""
        if self.count <= self.size:
            return np.r_[np.abs(values[: self.count]), values[self.count :]]
        sds, angles = values[: self.size], values[self.size : self.count]
        if (sds >= 0).all() and (np.abs(angles) <= np.pi / 2).all():
            return values
        unit = covariance_factor(np.r_[np.where(sds < 0, -1.0, 1.0), angles], self.size)[0]
        unit *= np.where(np.diag(unit) < 0, -1.0, 1.0)
        tidy = [
            math.atan2(unit[row, column], np.linalg.norm(unit[row, column + 1 :]))
            for row, column in zip(*np.tril_indices(self.size, -1), strict=True)
        ]
        return np.r_[np.abs(sds), tidy, values[self.count :]]

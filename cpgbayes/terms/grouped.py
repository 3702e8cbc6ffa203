"""Random terms: a design and a law for the effects."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cpgbayes.formulas import Group
from cpgbayes.jit import kernel


class Law(Protocol):
    """How the effects of a term's levels are distributed, given working parameter values."""

    def draw(self, values: np.ndarray, levels: int, rng: np.random.Generator) -> np.ndarray:
        """Draw effects shaped (draws, levels, effects) from `values` shaped (draws, parameters)."""

    def typical(self, values: np.ndarray) -> np.ndarray:
        """Return the population value of the effects, shaped (draws, effects)."""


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
class GaussianLaw:
    """Independent levels, each with `size` correlated Gaussian effects of mean zero."""

    size: int

    def factors(self, values: np.ndarray) -> np.ndarray:
        """Return the covariance's Cholesky factor for each row of `values`."""
        if self.size == 1:
            return values[:, :, None]
        return np.array([covariance_factor(row.copy(), self.size)[0] for row in values])

    def draw(self, values: np.ndarray, levels: int, rng: np.random.Generator) -> np.ndarray:
        """Draw effects shaped (draws, levels, effects)."""
        noise = rng.standard_normal((len(values), levels, self.size))
        return noise @ self.factors(values).transpose(0, 2, 1)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """Return zeros."""
        return np.zeros((len(values), self.size))

    def correlations(self, values: np.ndarray) -> np.ndarray:
        """Return the ordinary correlations, in the order of the partial ones."""
        unit = self.factors(np.hstack([np.ones((len(values), self.size)), values[:, self.size :]]))
        return (unit @ unit.transpose(0, 2, 1))[:, *np.tril_indices(self.size, -1)]

    def canonical(self, values: np.ndarray) -> np.ndarray:
        """Return the values with the same covariance that lie inside their ranges."""
        sds, angles = values[: self.size], values[self.size :]
        if (sds >= 0).all() and (np.abs(angles) <= np.pi / 2).all():
            return values
        unit = covariance_factor(np.r_[np.where(sds < 0, -1.0, 1.0), angles], self.size)[0]
        unit *= np.where(np.diag(unit) < 0, -1.0, 1.0)
        tidy = [
            math.atan2(unit[row, column], np.linalg.norm(unit[row, column + 1 :]))
            for row, column in zip(*np.tril_indices(self.size, -1), strict=True)
        ]
        return np.r_[np.abs(sds), tidy]


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One random term of one linear predictor.

    Attributes
    ----------
    name : str
        Such as ``1|vessel`` or ``summand_1|vessel``.
    slot, position : int
        Its predictor, and its place among the groups of that predictor's design.
    group : Group
        Its levels and effects.
    law : Law
        The distribution of the effects.
    parameters, effects : slice
        Where a state holds the law's parameters, and the effects, level by level.
    prefix : str
        What the names of its predictor's parameters start with.
    """

    name: str
    slot: int
    position: int
    group: Group
    law: Law
    parameters: slice
    effects: slice
    prefix: str = ""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of levels and of effects per level."""
        return len(self.group.levels), len(self.group.effects)

    @property
    def variables(self) -> tuple[str, ...]:
        """The table columns that say which effects a row takes."""
        return self.group.variables

    @property
    def slope_variables(self) -> tuple[str, ...]:
        """The table columns that the effects multiply, which a prediction needs like covariates."""
        return self.group.slope_variables

    @property
    def effect_names(self) -> list[str]:
        """A name per effect, such as ``1|vessel`` and ``depth|vessel``."""
        return [f"{self.prefix}{effect}|{self.group.factor}" for effect in self.group.effects]

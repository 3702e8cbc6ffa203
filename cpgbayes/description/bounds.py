"""Unbounded coordinates for bounded working values."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpgbayes.jit import kernel
from cpgbayes.parameters import Parameter


@kernel
def bounded(x: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Map a coordinate into a range: by a logistic for two bounds, and an exponential for one.

    Returns the value, its derivative, and the derivative of the log of that derivative.
    """
    if math.isfinite(lower) and math.isfinite(upper):
        share = 1 / (1 + math.exp(-x))
        rest = 1 / (1 + math.exp(x))  # 1 - share, without its cancellation
        return lower + (upper - lower) * share, (upper - lower) * share * rest, rest - share
    if math.isfinite(lower):
        return lower + math.exp(x), math.exp(x), 1.0
    if math.isfinite(upper):
        return upper - math.exp(-x), math.exp(-x), -1.0
    return x, 1.0, 0.0


@kernel
def _bounded_rows(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Apply `bounded` to rows of coordinates; the result is shaped (3, rows, parameters)."""
    result = np.empty((3, x.shape[0], x.shape[1]))
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            result[0, i, j], result[1, i, j], result[2, i, j] = bounded(x[i, j], lower[j], upper[j])
    return result


class Bounds(NamedTuple):
    """Per parameter, the working range that a log or logit stretches over the whole line."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of_priors(cls, parameters: Sequence[Parameter]) -> "Bounds":
        """Return the bounds that keep each free parameter where its prior is."""
        ranges = [
            item.working_range(*item.support()) if item.fixed is None else (-np.inf, np.inf)
            for item in parameters
        ]
        return cls(*np.array(ranges).T.copy())

    @classmethod
    def plain(cls, size: int) -> "Bounds":
        """Return no bounds at all."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    def without(self, indices: np.ndarray) -> "Bounds":
        """Return the same bounds, less those of the parameters at `indices`."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[indices] = -np.inf
        upper[indices] = np.inf
        return Bounds(lower, upper)

    @property
    def curved(self) -> np.ndarray:
        """Whether each parameter has a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return the three results of `bounded`, shaped (3, *x.shape); working values first."""
        if not self.curved.any():
            return np.array([x, np.ones_like(x), np.zeros_like(x)])
        rows = np.ascontiguousarray(x, dtype=float).reshape(-1, x.shape[-1])
        return _bounded_rows(rows, self.lower, self.upper).reshape(3, *x.shape)

    def coordinates(self, working: np.ndarray) -> np.ndarray:
        """Return the coordinates of working values; not finite for those on or past a bound."""
        with np.errstate(all="ignore"):
            above = np.where(np.isfinite(self.lower), np.log(working - self.lower), 0.0)
            below = np.where(np.isfinite(self.upper), np.log(self.upper - working), 0.0)
            return np.where(self.curved, above - below, working)

    def move(self, working: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Apply first-order changes to the coordinates, so that the result stays in range."""
        x = self.coordinates(working)
        derivatives = self.expand(x)[1]
        return self.expand(x + change / derivatives)[0]

"""Families whose log-density has a closed form, evaluated by one compiled loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpgbayes.families.base import Derivatives, Family, Inputs, Likelihood, by_node
from cpgbayes.native import Routine
from cpgbayes.stats._rowwise import RowDensity, flatten


def _as_derivatives(parts: np.ndarray, slots: int) -> Derivatives:
    hessian = parts[1 + slots :].reshape(slots, slots, *parts.shape[1:])
    return Derivatives(parts[0], parts[1 : 1 + slots], hessian)


class CompiledLikelihood(Likelihood):
    """Makes one call, free of the GIL, for each evaluation."""

    family: "CompiledFamily"

    def __init__(
        self, family: "CompiledFamily", y: np.ndarray, frequency: np.ndarray | None
    ) -> None:
        weights = None if frequency is None else flatten(frequency, np.shape(y))
        super().__init__(family, flatten(y, np.shape(y)), weights)
        self._levels = family.levels(self.y)

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return `Family.derivatives`, each row multiplied by its frequency."""
        parts, _ = self.family.density.run(self.y, inputs, 2, self.frequency, self._levels)
        return _as_derivatives(parts, len(inputs))

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Evaluate all the nodes in one call."""
        frequency = None if self.frequency is None else by_node(self.frequency, count)
        levels = self._levels[0], by_node(self._levels[1], count)
        flat = [by_node(x, count) for x in inputs]
        parts, _ = self.family.density.run(by_node(self.y, count), flat, order, frequency, levels)
        return parts.reshape(len(parts), count, -1)

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        return self.family.density.routine(self.y, lengths, self.frequency, self._levels)


class CompiledFamily(Family):
    """A family that takes its log-density and derivatives from a `RowDensity`."""

    density: RowDensity

    def levels(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of `y` that the density's terms tell apart, and each row's level."""
        return np.ones(1), np.zeros(y.size, np.intp)

    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-density, constants included, with analytic derivatives."""
        return _as_derivatives(self.density.broadcast(y, inputs, order=2), len(self.slots))

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to a response."""
        return CompiledLikelihood(self, y, frequency)

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-density, broadcast."""
        return self.density.broadcast(y, inputs)[0]


def average(values: Any, frequency: np.ndarray) -> float:
    """Return the mean over rows, each counted as often as its frequency says."""
    return float(np.sum(values * frequency) / np.sum(frequency))


def log_rate(y: np.ndarray, offset: Any, frequency: np.ndarray) -> float:
    """Return the constant that, added to `offset` on the log scale, gives the mean of `y`."""
    largest = np.max(offset)
    return float(
        np.log(average(y, frequency) / average(np.exp(offset - largest), frequency)) - largest
    )


def broadcast_like(values: Any, inputs: Inputs) -> np.ndarray:
    """Give `values` the shape of all the inputs together, though it depends on only some."""
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    return values if np.shape(values) == shape else values + np.zeros(shape)

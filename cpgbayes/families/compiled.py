"""Families whose log-density has a closed form, evaluated by one compiled loop."""

from collections.abc import Sequence

import numpy as np

from cpgbayes.families.arrays import by_node
from cpgbayes.families.base import Derivatives, Family, Inputs, Likelihood
from cpgbayes.native import Routine
from cpgbayes.stats._rowwise import RowDensity, flatten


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
        stacked, _ = self.family.density.run(self.y, inputs, 2, self.frequency, self._levels)
        return Derivatives.from_stacked(stacked, len(inputs))

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Evaluate all the nodes in one call."""
        frequency = None if self.frequency is None else by_node(self.frequency, count)
        distinct, level_of_row = self._levels
        levels = (distinct, by_node(level_of_row, count))
        y = by_node(self.y, count)
        flat_inputs = [by_node(x, count) for x in inputs]
        stacked, _ = self.family.density.run(y, flat_inputs, order, frequency, levels)
        return stacked.reshape(len(stacked), count, -1)

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        return self.family.density.routine(self.y, lengths, self.frequency, self._levels)


class CompiledFamily(Family):
    """A family that takes `logpdf`, `derivatives` and a fast `likelihood` from two kernels.

    Attributes
    ----------
    density : RowDensity
        Made of a *terms* kernel, for the costly parts that depend on the shape parameter and not
        on the mean, and a *row* kernel, which returns one flat tuple: the log-density, its
        gradient, and its Hessian row by row. In the kernels ``d_x`` names a first derivative of
        the log-density, and ``d_x_y`` a second.
    """

    density: RowDensity

    def levels(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of `y` at which to call the terms kernel, and each row's among them.

        One value serves all rows, unless the terms depend on `y`, as those of counts do.
        """
        return np.ones(1), np.zeros(y.size, np.intp)

    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-density, constants included, with analytic derivatives."""
        stacked = self.density.broadcast(y, inputs, order=2)
        return Derivatives.from_stacked(stacked, len(self.slots))

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to a response."""
        return CompiledLikelihood(self, y, frequency)

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-density, broadcast."""
        return self.density.broadcast(y, inputs)[0]

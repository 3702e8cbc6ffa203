"""Which of a term's effects each row of a table takes."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

# Given a row from each of some series, returns a key for each that is the same in any table.
SeriesNamer = Callable[[np.ndarray], list[Hashable]]


class Located(NamedTuple):
    """Where rows fall: row i takes ``values[i, k]`` times the effects at ``nodes[i, k]``.

    Attributes
    ----------
    series : numpy.ndarray of int, shape (rows,)
        Series that the model was not fitted to are numbered after the known ones.
    values : numpy.ndarray, shape (rows, nodes that a row touches, width)
        What multiplies the effects: ones, a covariate, a basis, or the weights within a triangle.
    steps : numpy.ndarray of int, shape (rows,), or None
        The time, counted from the first fitted one. None puts every row at the first time.
    nodes : numpy.ndarray of int, shape (rows or 1, nodes that a row touches), or None
        None stands for the only node.
    names : callable or None
        Names new series, so that one new vessel gets the same effect in two tables.
    categories : numpy.ndarray of int, shape (rows,), or None
        Where each category is a term of its own, the one whose term each row takes.
    """

    series: np.ndarray
    values: np.ndarray
    steps: np.ndarray | None = None
    nodes: np.ndarray | None = None
    names: SeriesNamer | None = None
    categories: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> "Located":
        """Return the same for a table of only these rows."""
        steps = None if self.steps is None else self.steps[rows]
        nodes = self.nodes
        if nodes is not None and len(nodes) == len(self.series):
            nodes = nodes[rows]
        categories = None if self.categories is None else self.categories[rows]
        name_by_row = self.names
        row_count = len(self.series)

        def names(examples: np.ndarray) -> list[Hashable]:
            assert name_by_row is not None
            return name_by_row(np.arange(row_count)[rows][examples])

        namer = None if name_by_row is None else names
        return Located(self.series[rows], self.values[rows], steps, nodes, namer, categories)

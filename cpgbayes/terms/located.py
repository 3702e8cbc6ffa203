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
    """

    series: np.ndarray
    values: np.ndarray
    steps: np.ndarray | None = None
    nodes: np.ndarray | None = None
    names: SeriesNamer | None = None

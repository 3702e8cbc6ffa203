"""How a Cholesky factor is stored."""

from typing import NamedTuple

import numpy as np

# Work is counted in operations of BLAS, of which a core does some 4e10 a second. Moving one entry
# to a later panel takes as long as this many, and so do the calls for one panel.
WORK_PER_ENTRY = 40
WORK_PER_PANEL = 1e5


class Panels(NamedTuple):
    """A lower triangle as dense panels, one for each supernode: a run of columns with equal rows.

    Rows and columns are numbered in the order of elimination. A panel's rows start with its own
    columns, so it is a square, of which the lower triangle counts, over a block of *lower rows*.

    Attributes
    ----------
    first : numpy.ndarray, shape (panels + 1,)
        Panel s has the columns from ``first[s]`` up to ``first[s + 1]``.
    row_start, value_start : numpy.ndarray, shape (panels + 1,)
        Where its rows begin in `rows`, and where its values begin, column after column.
    rows : numpy.ndarray
    owner : numpy.ndarray, shape (size,)
        Each column's panel.
    """

    first: np.ndarray
    row_start: np.ndarray
    value_start: np.ndarray
    rows: np.ndarray
    owner: np.ndarray

"""Cells that a fit has no effects for: new vessels, and years before or after a time series."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes import limits
from cpgbayes.errors import InputError
from cpgbayes.terms.located import Located
from cpgbayes.terms.process import Process

# A series is carried this many steps past its ends, or else twice its own length.
_FARTHEST_STEPS = 2_000


class FittedCells(NamedTuple):
    """The cells that a term has effects for; the fields are the `Term`'s of the same names."""

    series: int
    times: int
    cell_size: int
    process: Process | None
    text: str


@dataclass(frozen=True, eq=False)
class NewCells:
    """New cells, each of which has an innovation of its own.

    Attributes
    ----------
    parents : numpy.ndarray of int, shape (cells,)
        The cell that each one steps on from, or -1. The term's own cells are numbered first, and
        a parent comes before its child.
    name : callable
        Returns `keys`.
    is_used : numpy.ndarray of bool, shape (cells,)
        Whether any row falls in each cell. The rest are steps on the way to those.
    """

    parents: np.ndarray
    name: Callable[[], list[Hashable]]
    is_used: np.ndarray

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def keys(self) -> list[Hashable]:
        """Something to know each cell by, which is the same in any table."""
        return self.name()

    def continues(self, known: int) -> bool:
        """Say whether any steps on from one of the term's `known` cells."""
        return bool(((self.parents >= 0) & (self.parents < known)).any())

    def chain(
        self, known: int, carried: float, added: float, every_cell: bool = True
    ) -> sparse.csr_array:
        """Return the matrix that gives the cells from the known ones, then the innovations.

        It is shaped (cells, known + cells). A cell with a parent is ``carried * parent + added *
        innovation``, and one without is its innovation.

        Unless `every_cell`, the rows are left empty for cells that only lead to others. Their
        entries would grow as the square of the number of steps.
        """
        has_parent = self.parents >= 0
        innovation_weight = np.where(has_parent, added, 1.0)
        row = np.flatnonzero(self.is_used | every_cell)
        ancestor = known + row
        weight = 1.0
        rows = []
        columns = []
        entries = []
        # Go back one step at a time from every cell at once, until each is at its first ancestor.
        while len(row):
            is_new = ancestor >= known
            cell = ancestor[is_new] - known
            entry = np.full(len(row), weight)
            entry[is_new] *= innovation_weight[cell]
            rows.append(row)
            columns.append(ancestor)
            entries.append(entry)
            row = row[is_new][has_parent[cell]]
            ancestor = self.parents[cell][has_parent[cell]]
            weight *= carried
        coordinates = (np.concatenate(rows), np.concatenate(columns))
        shape = (len(self), known + len(self))
        return sparse.csr_array((np.concatenate(entries), coordinates), shape)


def find_cells(
    fitted: FittedCells, located: Located, fresh: bool
) -> tuple[np.ndarray, np.ndarray, NewCells | None]:
    """Find the cell of each row; with `fresh`, every series is taken as new.

    Returns
    -------
    cells : numpy.ndarray of int, shape (rows,)
        Its number among the fitted cells or, where `is_new`, among the new ones.
    is_new : numpy.ndarray of bool, shape (rows,)
    new_cells : NewCells or None
    """
    series = located.series
    times = fitted.times
    steps = np.zeros(len(series), dtype=np.int64) if located.steps is None else located.steps
    in_new_series = (series < 0) | (series >= fitted.series) | fresh
    is_new = in_new_series | (steps < 0) | (steps >= times)
    cells = series * times + steps
    new_rows = np.flatnonzero(is_new)
    if not len(new_rows):
        return cells, is_new, None

    # Number the series that need new cells by `codes`, and keep one row of each as an example.
    _, first_seen, codes = np.unique(series[new_rows], return_index=True, return_inverse=True)
    examples = new_rows[first_seen]
    count = len(examples)

    def series_names() -> list[Hashable]:
        return [()] * count if located.names is None else located.names(examples)

    if fitted.process is None:
        cells[new_rows] = codes
        return cells, is_new, NewCells(np.full(count, -1), series_names, np.ones(count, dtype=bool))

    _check_reach(fitted, fitted.process, steps)
    new_steps = steps[new_rows]
    earliest = np.zeros(count, dtype=np.int64)
    latest = np.zeros(count, dtype=np.int64)
    np.minimum.at(earliest, codes, new_steps)
    np.maximum.at(latest, codes, new_steps)
    # A known series goes on from its ends. A new one begins at the first time.
    start = np.where(in_new_series[examples], 0, times)
    forward = (latest - start + 1).clip(0)
    backward = -earliest
    limits.check_limit(
        f"To reach these times, {fitted.text} needs",
        int((forward + backward).sum(dtype=float)) * fitted.cell_size,
        "more effects",
        limits.EFFECTS_PER_TERM,
        "Is the time in the same units as in the fitted rows?",
    )

    # Each series has a run of cells forward in time, and then a run backward. Within a run, a
    # cell's parent is the cell before it, so only the first of each run needs setting.
    known = fitted.series * times
    first_cell = np.r_[0, np.cumsum(forward + backward)]
    parents = known + np.arange(first_cell[-1]) - 1
    codes_and_steps = []
    for code, row in enumerate(examples):
        at_first_time = known + first_cell[code] if in_new_series[row] else series[row] * times
        if forward[code]:
            parents[first_cell[code]] = -1 if in_new_series[row] else at_first_time + times - 1
        if backward[code]:
            parents[first_cell[code] + forward[code]] = at_first_time
        later_steps = range(start[code], start[code] + forward[code])
        earlier_steps = range(-1, earliest[code] - 1, -1)
        codes_and_steps += [(code, step) for step in (*later_steps, *earlier_steps)]
    offsets = np.where(new_steps < 0, forward[codes] - new_steps - 1, new_steps - start[codes])
    cells[new_rows] = first_cell[codes] + offsets

    def cell_names() -> list[Hashable]:
        by_code = series_names()
        return [(by_code[code], step) for code, step in codes_and_steps]

    is_used = np.bincount(cells[new_rows], minlength=len(parents)) > 0
    return cells, is_new, NewCells(parents, cell_names, is_used)


def _check_reach(fitted: FittedCells, process: Process, steps: np.ndarray) -> None:
    """Refuse a time so far from the fitted ones that it must be a slip, such as the year 20250."""
    beyond = np.maximum(-steps, steps - (fitted.times - 1))
    farthest = max(_FARTHEST_STEPS, 2 * fitted.times)
    if beyond.max() > farthest:
        first = process.first
        raise InputError(
            f"{fitted.text} was fitted from {first} to {first + fitted.times - 1}, and cannot be "
            f"carried to {first + steps[beyond.argmax()]}, which is over {farthest:,} steps away. "
            "Check that time for a slip, and that it is in the units of the fitted rows."
        )

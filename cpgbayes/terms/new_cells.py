"""Cells that a fit has no effects for: new vessels, and years before or after a time series."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes import limits
from cpgbayes.errors import InputError

# A series is carried this many steps past its ends, or else twice its own length.
_FARTHEST_STEPS = 2_000


@dataclass(frozen=True, eq=False)
class NewCells:
    """New cells, each of which has an innovation of its own.

    Attributes
    ----------
    parents : numpy.ndarray
        The cell that each one steps on from, or -1. The term's own cells are numbered first, and
        a parent comes before its child.
    name : callable
        Returns `keys`.
    is_used : numpy.ndarray of bool
        Whether any row falls in each cell. The rest are steps on the way to those.
    """

    parents: np.ndarray
    name: Callable[[], list]
    is_used: np.ndarray

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def keys(self) -> list:
        """Something to know each cell by, which is the same in any table."""
        return self.name()

    def continues(self, known: int) -> bool:
        """Say whether any steps on from one of the term's `known` cells."""
        return bool(((self.parents >= 0) & (self.parents < known)).any())

    def chain(
        self, known: int, carried: float, added: float, every_cell: bool = True
    ) -> sparse.csr_array:
        """Return the matrix that gives the cells from the known ones, then the innovations.

        Unless `every_cell`, the rows are left empty for cells that only lead to others. Their
        entries would grow as the square of the number of steps.
        """
        has_parent = self.parents >= 0
        own_weight = np.where(has_parent, added, 1.0)
        row = np.flatnonzero(self.is_used | every_cell)
        ancestor = known + row
        weight = 1.0
        rows, columns, entries = [], [], []
        # Go back one step at a time from every cell at once, until each is at its first ancestor.
        while len(row):
            is_new = ancestor >= known
            cell = ancestor[is_new] - known
            entry = np.full(len(row), weight)
            entry[is_new] *= own_weight[cell]
            rows.append(row)
            columns.append(ancestor)
            entries.append(entry)
            row = row[is_new][has_parent[cell]]
            ancestor = self.parents[cell][has_parent[cell]]
            weight *= carried
        places = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(entries), places), (len(self), known + len(self)))


def find_cells(
    term: Any, located: Any, fresh: bool
) -> tuple[np.ndarray, np.ndarray, NewCells | None]:
    """Return each row's cell among the term's own or the new ones, which it is, and the new."""
    series, times = located.series, term.times
    steps = np.zeros(len(series), dtype=np.int64) if located.steps is None else located.steps
    in_new_series = (series < 0) | (series >= term.series) | fresh
    is_new, cells = in_new_series | (steps < 0) | (steps >= times), series * times + steps
    if not len(rows := np.flatnonzero(is_new)):
        return cells, is_new, None
    _, examples, codes = np.unique(series[rows], return_index=True, return_inverse=True)
    examples = rows[examples]

    def series_names() -> list:
        return [()] * len(examples) if located.names is None else located.names(examples)

    if term.process is None:
        cells[rows] = codes
        count = len(examples)
        return cells, is_new, NewCells(np.full(count, -1), series_names, np.ones(count, dtype=bool))
    _check_reach(term, steps)
    low, high = np.zeros((2, len(examples)), dtype=np.int64)
    np.minimum.at(low, codes, steps[rows])
    np.maximum.at(high, codes, steps[rows])
    # A known series goes on from its ends. A new one begins at the first time.
    start = np.where(in_new_series[examples], 0, times)
    ahead = (high - start + 1).clip(0)
    limits.check_limit(
        f"To reach these times, {term.text} needs",
        int((ahead - low).sum(dtype=float)) * term.cell_size,
        "more effects",
        limits.EFFECTS_PER_TERM,
        "Is the time in the same units as in the fitted rows?",
    )
    known, first = term.series * times, np.r_[0, np.cumsum(ahead - low)]
    parents, keys = known + np.arange(first[-1]) - 1, []
    for code, row in enumerate(examples):
        origin = known + first[code] if in_new_series[row] else series[row] * times
        if ahead[code]:
            parents[first[code]] = -1 if in_new_series[row] else origin + times - 1
        if low[code]:
            parents[first[code] + ahead[code]] = origin
        own = (*range(start[code], start[code] + ahead[code]), *range(-1, low[code] - 1, -1))
        keys += [(code, step) for step in own]
    offsets = np.where(steps[rows] < 0, ahead[codes] - steps[rows] - 1, steps[rows] - start[codes])
    cells[rows] = first[codes] + offsets

    def names() -> list:
        by_code = series_names()
        return [(by_code[code], step) for code, step in keys]

    is_used = np.bincount(cells[rows], minlength=len(parents)) > 0
    return cells, is_new, NewCells(parents, names, is_used)


def _check_reach(term: Any, steps: np.ndarray) -> None:
    """Refuse a time so far from the fitted ones that it must be a slip, such as the year 20250."""
    beyond = np.maximum(-steps, steps - (term.times - 1))
    farthest = max(_FARTHEST_STEPS, 2 * term.times)
    if beyond.max() > farthest:
        first = term.process.first
        raise InputError(
            f"{term.text} was fitted from {first} to {first + term.times - 1}, and cannot be "
            f"carried to {first + steps[beyond.argmax()]}, which is over {farthest:,} steps away. "
            "Check that time for a slip, and that it is in the units of the fitted rows."
        )

"""Cells that a fit has no effects for: new vessels, and years before or after a time series."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes import limits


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
    """

    parents: np.ndarray
    name: Callable[[], list]

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def keys(self) -> list:
        """Something to know each cell by, which is the same in any table."""
        return self.name()

    def continues(self, known: int) -> bool:
        """Say whether any steps on from one of the term's `known` cells."""
        return bool(((self.parents >= 0) & (self.parents < known)).any())

    def chain(self, known: int, carried: float, added: float) -> sparse.csr_array:
        """Return the matrix that gives the cells from the known ones, then the innovations."""
        linked, count = np.flatnonzero(self.parents >= 0), len(self)
        links = sparse.csr_array(
            (np.full(len(linked), carried), (linked, self.parents[linked])), (count, known + count)
        )
        own = sparse.diags_array(np.where(self.parents >= 0, added, 1.0))
        total = part = sparse.hstack([links[:, :known], own], format="csr")
        while (part := links[:, known:] @ part).nnz:
            total = total + part
        return total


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
        return cells, is_new, NewCells(np.full(len(examples), -1), series_names)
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

    return cells, is_new, NewCells(parents, names)

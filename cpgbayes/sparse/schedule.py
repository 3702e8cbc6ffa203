"""Sharing the work on a large factor between threads.

The elimination tree is cut into small *subtrees*, which are independent, and the *top* that joins
them. Threads take whole subtrees. In the top they take different rows or columns of one panel.

No two tasks write to the same entry, and the tasks depend on the pattern alone. So every entry gets
the same operations in the same order on any number of cores, and results agree to the last bit.
"""

import threading
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cpgbayes.sparse import supernodal
from cpgbayes.sparse.panels import WORK_PER_ENTRY, WORK_PER_PANEL, Panels
from cpgbayes.sparse.supernodal import Span
from cpgbayes.threads import share_out, single_blas_thread

# Fewer operations than this do not pay for handing it to a thread.
_LEAST_TASK = 3e7
# A step is cut into at most this many tasks, and a subtree has at most this share of all the work.
_MOST_TASKS = 16
# BLAS slows down on fewer rows or columns than this.
_NARROWEST = 96
_FEWEST_RIGHT_SIDES = 24

_kept = threading.local()


class _TopStep(NamedTuple):
    """A run of the top's panels: one that is worth sharing, or several that are not."""

    run: Span
    is_shared: bool


class Schedule:
    """The tasks that factorise, invert and solve with any matrix that has these panels."""

    def __init__(self, panels: Panels) -> None:
        self._panels = panels
        self._widths = np.diff(panels.first)
        heights = np.diff(panels.row_start)
        self._below = heights - self._widths
        self._work = self._widths * heights**2.0 - self._widths**2.0 * (heights - self._widths / 3)
        self._work += WORK_PER_ENTRY * self._below**2 / 2 + WORK_PER_PANEL
        # The work of the panels before each, and last that of all.
        self._work_before = np.r_[0, np.cumsum(self._work)]
        self._is_shared = self._work_before[-1] > 4 * _LEAST_TASK
        # A panel without lower rows is the root of a tree, and no entry joins two trees.
        self._forests = self._merged(np.r_[0, np.flatnonzero(self._below == 0) + 1])
        if self._is_shared:
            self._cut_tree()

    def factorise(self, values: np.ndarray) -> bool:
        """Overwrite a matrix with its factor; return whether it was positive definite."""
        panels = self._panels
        if not self._is_shared:
            return supernodal.factorise(panels, values, *supernodal.workspace(panels))

        def factorise_subtrees(run: Span) -> bool:
            last_column = panels.first[run[1]] - 1
            return supernodal.factorise_run(panels, run, last_column, values, *self._room())

        def update_top(columns: Span) -> None:
            supernodal.update_columns(panels, self._updated_up_to, columns, values, *self._room())

        with single_blas_thread():
            if not all(share_out(factorise_subtrees, self._subtrees)):
                return False
            share_out(update_top, self._top_columns)
            return all(self._factorise_step(step, values) for step in self._top)

    def invert(self, factor: np.ndarray) -> np.ndarray:
        """Return the matrix's inverse at the entries of its factor."""
        inverse = np.empty_like(factor)
        inverse[self._panels.value_start[-1] :] = 0

        def invert_run(run: Span) -> None:
            supernodal.invert_run(self._panels, run, factor, inverse, *self._room())

        if not self._is_shared:
            invert_run((0, len(self._widths)))
            return inverse
        with single_blas_thread():
            for run, is_shared in reversed(self._top):
                if is_shared:
                    self._invert_panel(run[0], factor, inverse)
                else:
                    invert_run(run)
            share_out(invert_run, self._subtrees)
        return inverse

    def substitute(self, factor: np.ndarray, x: np.ndarray, passes: tuple[bool, ...]) -> None:
        """Multiply a vector or matrix, in place, by L⁻¹ for each False and L⁻ᵀ for each True.

        Each forest takes only the columns that are not zero in its rows, so independent fields
        cost in proportion to their number even if each has its own coefficients.
        """
        panels = self._panels
        if x.ndim == 1:
            self._solve_vector(factor, x, passes)
            return
        if 2 * panels.value_start[-1] * x.shape[1] < _LEAST_TASK:
            self._solve_columns(panels, factor, x, passes)
            return

        tasks = []
        for start, stop in self._forests:
            columns = np.flatnonzero(x[panels.first[start] : panels.first[stop]].any(axis=0))
            count = np.clip(len(columns) // _FEWEST_RIGHT_SIDES, 1, _MOST_TASKS)
            tasks += [(start, stop, part) for part in np.array_split(columns, count) if len(part)]

        def solve(task: tuple[int, int, np.ndarray]) -> None:
            start, stop, columns = task
            rows = slice(panels.first[start], panels.first[stop])
            part = np.ascontiguousarray(x[rows].take(columns, axis=1))
            self._solve_columns(self._forest_panels(start, stop), factor, part, passes)
            x[rows, columns] = part

        with single_blas_thread():
            share_out(solve, tasks)

    def _solve_vector(self, factor: np.ndarray, x: np.ndarray, passes: tuple[bool, ...]) -> None:
        first, row_start, value_start, rows, owner = self._panels

        def solve(forest: Span) -> None:
            chosen = slice(forest[0], forest[1] + 1)
            panels = Panels(first[chosen], row_start[chosen], value_start[chosen], rows, owner)
            work = np.empty(len(x))
            for transposed in passes:
                supernodal.solve_vector(panels, factor, x, work, transposed)

        is_long = WORK_PER_ENTRY * value_start[-1] > 2 * _LEAST_TASK
        share_out(solve, self._forests if is_long else [(0, len(self._widths))])

    def _solve_columns(
        self, panels: Panels, factor: np.ndarray, x: np.ndarray, passes: tuple[bool, ...]
    ) -> None:
        _, work = supernodal.workspace(panels, x.shape[1])
        for transposed in passes:
            supernodal.solve_columns(panels, factor, x, work, transposed)

    def _forest_panels(self, start: int, stop: int) -> Panels:
        """Return some whole trees, with their rows and columns numbered from zero."""
        first, row_start, value_start, rows, owner = self._panels
        return Panels(
            first[start : stop + 1] - first[start],
            row_start[start : stop + 1] - row_start[start],
            value_start[start : stop + 1],
            rows[row_start[start] : row_start[stop]] - first[start],
            owner[first[start] : first[stop]] - start,
        )

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a workspace for one task. Each thread keeps its own, as new memory is slow."""
        most = int(self._below.max())
        length = most * min(most, supernodal.STRIP)
        if not hasattr(_kept, "work") or len(_kept.work) < length:
            _kept.work = np.empty(length)
        return np.empty(most, dtype=np.uint64), _kept.work

    def _factorise_step(self, step: _TopStep, values: np.ndarray) -> bool:
        panels = self._panels
        if not step.is_shared:
            size = len(panels.owner)
            return supernodal.factorise_run(panels, step.run, size, values, *self._room())
        panel = step.run[0]
        if not supernodal.factorise_triangle(panels, panel, values):
            return False
        spans = self._spans(panel)
        share_out(lambda span: supernodal.divide_rows(panels, panel, span, values), spans)
        # The first columns are the tallest, so they are taken first.
        share_out(
            lambda span: supernodal.update_later(panels, panel, span, values, *self._room()), spans
        )
        return True

    def _invert_panel(self, panel: int, factor: np.ndarray, inverse: np.ndarray) -> None:
        panels = self._panels
        width = int(self._widths[panel])
        ratio = np.empty(width * self._below[panel])
        spans = self._spans(panel)
        tasks: list[Callable[[], None]] = [
            partial(supernodal.invert_triangle, panels, panel, factor, inverse),
            *(partial(supernodal.find_ratio, panels, panel, x, factor, ratio) for x in spans),
        ]
        share_out(lambda task: task(), tasks)

        def invert_rows(span: Span) -> None:
            supernodal.invert_rows(panels, panel, span, ratio, inverse, *self._room())

        def complete_triangle(columns: Span) -> None:
            supernodal.complete_triangle(panels, panel, columns, ratio, inverse)

        share_out(invert_rows, spans)
        share_out(complete_triangle, _even_spans(width, max(width // _NARROWEST, 1)))

    def _spans(self, panel: int) -> list[Span]:
        """Cut a panel's lower rows into an even number of strips."""
        below = int(self._below[panel])
        pairs = max(-(-below // (2 * supernodal.STRIP)), min(2, below // (2 * _NARROWEST)), 1)
        return _even_spans(below, 2 * pairs)

    def _merged(self, ends: np.ndarray) -> list[Span]:
        """Join neighbouring runs of panels, given by their `ends`, until each is worth a task."""
        least = max(_LEAST_TASK, self._work_before[-1] / (4 * _MOST_TASKS))
        # Runs that end in the same stretch of the work are joined.
        _, first_in_stretch = np.unique(self._work_before[ends] // least, return_index=True)
        return list(pairwise(np.union1d(ends[first_in_stretch], ends[-1]).tolist()))

    def _cut_tree(self) -> None:
        """Find the subtrees, the steps of the top, and how the first update the second."""
        panels = self._panels
        count = len(self._widths)
        has_parent = self._below > 0
        first_lower_row = panels.rows[(panels.row_start[:-1] + self._widths)[has_parent]]
        parent = np.full(count, count)
        parent[has_parent] = panels.owner[first_lower_row]
        subtree_work = [*self._work.tolist(), 0.0]
        for panel, above in enumerate(parent.tolist()):
            subtree_work[above] += subtree_work[panel]
        largest = max(self._work_before[-1] / _MOST_TASKS, _LEAST_TASK)
        in_top = np.array(subtree_work[:-1]) > largest

        # In a postorder, the subtrees fill the gaps between the top's panels.
        top = np.flatnonzero(in_top)
        ends_subtree = ~in_top & np.r_[in_top, True][parent]
        self._subtrees: list[Span] = []
        for before, after in pairwise([-1, *top.tolist(), count]):
            if after > before + 1:
                ends = before + 2 + np.flatnonzero(ends_subtree[before + 1 : after])
                self._subtrees += self._merged(np.r_[before + 1, ends])
        self._subtrees.sort(key=lambda run: self._work_before[run[0]] - self._work_before[run[1]])
        self._updated_up_to = np.full(count, len(panels.owner))
        for start, stop in self._subtrees:
            self._updated_up_to[start:stop] = panels.first[stop] - 1

        self._top: list[_TopStep] = []
        for panel in top.tolist():
            is_shared = bool(self._work[panel] > _LEAST_TASK and self._below[panel] > _NARROWEST)
            previous = self._top[-1] if self._top else _TopStep((0, -1), is_shared=True)
            if is_shared or previous.is_shared or previous.run[1] != panel:
                self._top.append(_TopStep((panel, panel + 1), is_shared))
            else:
                self._top[-1] = _TopStep((previous.run[0], panel + 1), is_shared=False)
        self._top_columns = self._balanced_top_columns()

    def _balanced_top_columns(self) -> list[Span]:
        """Cut the columns into ranges that get equal shares of the subtrees' updates."""
        panels = self._panels
        size = len(panels.owner)
        panel = np.repeat(np.arange(len(self._widths)), np.diff(panels.row_start))
        rows_from_here = panels.row_start[panel + 1] - np.arange(len(panel))
        work = rows_from_here * (2 * self._widths[panel] + WORK_PER_ENTRY)
        work *= panels.rows > self._updated_up_to[panel]
        work_through = np.cumsum(np.bincount(panels.rows, work, size))
        # Each further range cuts the small panels' updates into more calls.
        count = 2 * int(np.clip(work_through[-1] // (20 * _LEAST_TASK), 1, _MOST_TASKS // 2))
        cuts = np.searchsorted(work_through, work_through[-1] * np.arange(1, count) / count)
        return list(pairwise(np.unique(np.r_[0, cuts, size]).tolist()))


def _even_spans(length: int, count: int) -> list[Span]:
    return list(pairwise(length * part // count for part in range(count + 1)))

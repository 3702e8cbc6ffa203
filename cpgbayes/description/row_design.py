"""The linear predictors of a model's own rows, laid out for the loops of the fitting methods.

`Structure.rows` codes any table as SciPy's matrices, for many states at once. A fit instead takes
one state at a time, thousands of times, and needs each row's entries side by side: their products
in pairs make up the Hessian.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.description.structure import Structure
from cpgbayes.jit import kernel
from cpgbayes.threads import share_out

# With more rows than this, the sums over pairs of their entries are shared between threads.
_WORTH_SHARING = 100_000


class RowEntries(NamedTuple):
    """A sparse design with as many entries in every row.

    Row i adds ``values[i, e] * x[columns[i, e]]`` to the predictor ``slots[e]``.

    Attributes
    ----------
    columns : numpy.ndarray of uint32, shape (rows, entries)
        Or (1, entries), where all rows have the same columns.
    values : numpy.ndarray, shape (rows, entries)
    slots : numpy.ndarray of uint32, shape (entries,)
    """

    columns: np.ndarray
    values: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, values: np.ndarray, slot: int) -> "RowEntries":
        """Make the entries of one predictor."""
        return cls(
            np.array(columns, dtype=np.uint32, order="C", ndmin=2),
            np.ascontiguousarray(values, dtype=float),
            np.full(values.shape[1], slot, dtype=np.uint32),
        )

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array, indices: np.ndarray, slot: int) -> "RowEntries":
        """Pad a matrix's rows with zeros to one length; `indices` holds each column's in x."""
        lengths = np.diff(matrix.indptr)
        is_filled = np.arange(lengths.max(initial=0)) < lengths[:, None]
        columns = np.full(is_filled.shape, indices[-1] if len(indices) else 0, dtype=np.uint32)
        columns[is_filled] = indices[matrix.indices]
        values = np.zeros(is_filled.shape)
        values[is_filled] = matrix.data
        return cls.of(columns, values, slot)

    @classmethod
    def join(cls, parts: Sequence["RowEntries"], rows: int) -> "RowEntries":
        """Put entries side by side; there may be none."""
        parts = [cls.of(np.zeros(0), np.zeros((rows, 0)), 0), *parts]
        height = max(len(part.columns) for part in parts)
        columns = [np.broadcast_to(part.columns, (height, len(part.slots))) for part in parts]
        return cls(
            np.ascontiguousarray(np.hstack(columns)),
            np.hstack([part.values for part in parts]),
            np.concatenate([part.slots for part in parts]),
        )

    def matrix(self, slot: int, size: int) -> sparse.csr_array:
        """Return the design of one predictor, shaped (rows, `size` of x)."""
        in_slot = self.slots == slot
        values = self.values[:, in_slot]
        columns = np.broadcast_to(self.columns[:, in_slot], values.shape).astype(np.int32)
        row_starts = np.arange(len(values) + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), (len(values), size))

    def times(self, x: np.ndarray, slots: int) -> np.ndarray:
        """Return the predictors, shaped (slots, rows)."""
        predictors = np.zeros((slots, len(self.values)))
        add_product(self, np.ascontiguousarray(x), predictors)
        return predictors

    def transposed_times(self, by_row: np.ndarray, size: int) -> np.ndarray:
        """Turn a gradient in the predictors, shaped (slots, rows), into one in x."""
        gradient = np.zeros(size)
        add_transposed_product(self, np.ascontiguousarray(by_row), gradient)
        return gradient

    def information(
        self, other: "RowEntries", hessian: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        """Return minus the mixed derivatives in this design's x and in the `other`'s.

        `hessian` holds each row's in the predictors, shaped (slots, slots, rows).
        """
        hessian = np.ascontiguousarray(hessian)

        def of_rows(span: tuple[int, int]) -> np.ndarray:
            information = np.zeros(shape)
            _add_information(self, other, hessian, span, information)
            return information

        return reduce(np.add, share_out(of_rows, row_spans(len(self.values))))


class TermEntries(NamedTuple):
    """The design of one random term.

    Attributes
    ----------
    rows : slice or numpy.ndarray
        The rows that take the term: all, or those of one category.
    entries : RowEntries
        For those rows alone. The columns count from the term's first effect.
    """

    rows: np.ndarray | slice
    entries: RowEntries


def row_spans(rows: int) -> list[tuple[int, int]]:
    """Cut many rows into a few runs for threads. The cuts do not depend on the number of cores."""
    count = 4 if rows > _WORTH_SHARING else 1
    return list(pairwise(rows * part // count for part in range(count + 1)))


class RowDesign:
    """A structure's own rows: ``predictors = offsets + direct @ parameters + terms @ effects``.

    Parameters
    ----------
    structure : Structure
    chosen : numpy.ndarray, optional
        Only these rows.

    Attributes
    ----------
    chosen : slice or numpy.ndarray
    offsets : numpy.ndarray, shape (slots, rows)
    direct : RowEntries
        Of the coefficients and the family's scalars, which a state holds first.
    is_scalar : list of bool
        For each predictor, whether it is one parameter, the same in every row.
    units : numpy.ndarray, shape (slots,)
        What counts as a large change in each predictor.
    """

    def __init__(self, structure: Structure, chosen: np.ndarray | None = None) -> None:
        self._structure = structure
        self.chosen = slice(None) if chosen is None else chosen
        predictors = structure.predictors
        rows = len(structure.y)
        self.offsets = np.array([offset[self.chosen] for offset in structure.training_offsets[0]])
        self.units = np.array([predictor.unit for predictor in predictors])
        self.is_scalar = []
        parts = []
        for slot, predictor in enumerate(predictors):
            self.is_scalar.append(predictor.is_scalar(self.offsets[slot]))
            matrix = predictor.matrix(predictor.training, rows)
            if chosen is not None:
                matrix = matrix[chosen]
            indices = np.arange(predictor.columns.start, predictor.columns.stop)
            parts.append(RowEntries.of_matrix(matrix, indices, slot))
        self.direct = RowEntries.join(parts, self.offsets.shape[1])

    @cached_property
    def terms(self) -> list[TermEntries]:
        """Each term's entries."""
        terms = []
        for term in self._structure.terms:
            located = term.training.take(self.chosen)
            rows = term.rows_among(located)
            columns, values = term.fitted_entries(located.take(rows))
            if isinstance(rows, slice) and (columns == columns[0]).all():
                columns = columns[0]
            terms.append(TermEntries(rows, RowEntries.of(columns, values, term.slot)))
        return terms

    def without_effects(self, working: np.ndarray) -> np.ndarray:
        """Return the predictors at some parameters with every effect zero, shaped (slots, rows)."""
        return self.offsets + self.direct.times(working, len(self.offsets))

    def inputs(self, predictors: np.ndarray) -> list[float | np.ndarray]:
        """Return the predictors as a likelihood takes them, with a float for each scalar."""
        pairs = zip(predictors, self.is_scalar, strict=True)
        return [float(values[0]) if is_scalar else values for values, is_scalar in pairs]


@kernel
def add_product(entries: RowEntries, x: np.ndarray, out: np.ndarray) -> None:
    """Add the design times `x` to the predictors in `out`."""
    columns, values, slots = entries
    for i in range(values.shape[0]):
        row = min(i, len(columns) - 1)
        for e in range(values.shape[1]):
            out[slots[e], i] += values[i, e] * x[columns[row, e]]


@kernel
def add_transposed_product(entries: RowEntries, by_row: np.ndarray, out: np.ndarray) -> None:
    """Add the transposed design times `by_row`, shaped (slots, rows), to `out`."""
    columns, values, slots = entries
    for i in range(values.shape[0]):
        row = min(i, len(columns) - 1)
        for e in range(values.shape[1]):
            out[columns[row, e]] += values[i, e] * by_row[slots[e], i]


@kernel
def _add_information(
    left: RowEntries, right: RowEntries, hessian: np.ndarray, span: tuple[int, int], out: np.ndarray
) -> None:
    """Add leftᵀ W right over a `span` of rows to `out`, where W is minus each row's `hessian`."""
    for i in range(span[0], span[1]):
        left_row = min(i, len(left.columns) - 1)
        right_row = min(i, len(right.columns) - 1)
        for e in range(left.values.shape[1]):
            value = left.values[i, e]
            if value == 0:
                continue
            column = left.columns[left_row, e]
            slot = left.slots[e]
            for f in range(right.values.shape[1]):
                weight = value * hessian[slot, right.slots[f], i]
                out[column, right.columns[right_row, f]] -= weight * right.values[i, f]

"""Sparse design matrices, laid out for loops over their rows."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.jit import kernel


class Entries(NamedTuple):
    """Row i adds ``values[i, e] * x[columns[i, e]]`` to the predictor ``slots[e]``.

    Where all rows have the same columns, `columns` may have one row.
    """

    columns: np.ndarray
    values: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, values: np.ndarray, slot: int) -> "Entries":
        """Make the entries of one predictor."""
        return cls(
            np.array(columns, dtype=np.uint32, order="C", ndmin=2),
            np.ascontiguousarray(values, dtype=float),
            np.full(values.shape[1], slot, dtype=np.uint32),
        )

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array, places: np.ndarray, slot: int) -> "Entries":
        """Pad a matrix's rows to one length; `places` gives each column's index in x."""
        lengths = np.diff(matrix.indptr)
        filled = np.arange(lengths.max(initial=0)) < lengths[:, None]
        columns = np.full(filled.shape, places[-1] if len(places) else 0, dtype=np.uint32)
        values = np.zeros(filled.shape)
        columns[filled], values[filled] = places[matrix.indices], matrix.data
        return cls.of(columns, values, slot)

    @classmethod
    def join(cls, parts: Sequence["Entries"], rows: int) -> "Entries":
        """Put entries side by side."""
        parts = [cls.of(np.zeros(0), np.zeros((rows, 0)), 0), *parts]
        height = max(len(part.columns) for part in parts)
        columns = [np.broadcast_to(x.columns, (height, len(x.slots))) for x in parts]
        return cls(
            np.ascontiguousarray(np.hstack(columns)),
            np.hstack([part.values for part in parts]),
            np.concatenate([part.slots for part in parts]),
        )

    def times(self, x: np.ndarray, slots: int) -> np.ndarray:
        """Return the predictors, shaped (slots, rows)."""
        result = np.zeros((slots, len(self.values)))
        _gather(self, np.ascontiguousarray(x), result)
        return result

    def transposed_times(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Carry a gradient in the predictors back to x."""
        result = np.zeros(size)
        _scatter(self, np.ascontiguousarray(rows), result)
        return result

    def information(
        self, other: "Entries", hessian: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        """Return minus the mixed derivatives in two vectors, given each row's in the predictors."""
        result = np.zeros(shape)
        _cross(self, other, np.ascontiguousarray(hessian), result)
        return result


class LatentDesign:
    """The design of the latent values: `sparse` entries, and `dense` ones that all rows share."""

    def __init__(self, sparse: Entries, dense: Entries) -> None:
        self.sparse, self.dense = sparse, dense

    @cached_property
    def dense_spans(self) -> list[tuple[int, slice]]:
        """Each run of dense entries that are in one predictor, with that predictor."""
        slots = self.dense.slots.astype(int)
        ends = np.flatnonzero(np.diff(slots, prepend=-1, append=-1))
        return [(slots[a], slice(a, b)) for a, b in pairwise(ends)]

    def dense_blocks(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield those runs with their values."""
        return ((slot, span, self.dense.values[:, span]) for slot, span in self.dense_spans)

    def times(self, x: np.ndarray, slots: int) -> np.ndarray:
        """Return the predictors, shaped (slots, rows)."""
        result = self.sparse.times(x, slots)
        for slot, span, values in self.dense_blocks():
            result[slot] += values @ x[self.dense.columns[0, span]]
        return result

    def transposed_times(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Carry a gradient in the predictors back to the latent values."""
        result = self.sparse.transposed_times(rows, size)
        for slot, span, values in self.dense_blocks():
            result[self.dense.columns[0, span]] += rows[slot] @ values
        return result

    def information(
        self, other: Entries, hessian: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        """Return minus the mixed derivatives in the latent values and another vector."""
        result = self.sparse.information(other, hessian, shape)
        if self.dense_spans:
            _cross(self.dense, other, np.ascontiguousarray(hessian), result)
        return result


def direct_entries(structure: Structure) -> Entries:
    """Return the entries of the coefficients and of the family's scalars."""
    rows, parts = len(structure.y), []
    for slot, predictor in enumerate(structure.predictors):
        places = np.arange(predictor.columns.start, predictor.columns.stop)
        if predictor.design is not None:
            parts.append(Entries.of_matrix(predictor.design.training.fixed, places, slot))
        else:
            parts.append(Entries.of(places, np.ones((rows, 1)), slot))
    return Entries.join(parts, rows)


@kernel
def _gather(entries: Entries, x: np.ndarray, out: np.ndarray) -> None:
    columns, values, slots = entries
    for i in range(values.shape[0]):
        own = min(i, len(columns) - 1)
        for e in range(values.shape[1]):
            out[slots[e], i] += values[i, e] * x[columns[own, e]]


@kernel
def _scatter(entries: Entries, rows: np.ndarray, out: np.ndarray) -> None:
    columns, values, slots = entries
    for i in range(values.shape[0]):
        own = min(i, len(columns) - 1)
        for e in range(values.shape[1]):
            out[columns[own, e]] += values[i, e] * rows[slots[e], i]


@kernel
def _cross(left: Entries, right: Entries, hessian: np.ndarray, out: np.ndarray) -> None:
    for i in range(left.values.shape[0]):
        a, b = min(i, len(left.columns) - 1), min(i, len(right.columns) - 1)
        for e in range(left.values.shape[1]):
            row, value, slot = left.columns[a, e], left.values[i, e], left.slots[e]
            for f in range(right.values.shape[1] if value != 0 else 0):
                weight = value * hessian[slot, right.slots[f], i]
                out[row, right.columns[b, f]] -= weight * right.values[i, f]

"""Sparse design matrices with the same number of entries in every row, and their kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.description import RandomTerm, Structure
from cpgbayes.jit import kernel


class Entries(NamedTuple):
    """Row i adds ``values[i, e] * x[columns[i, e]]`` to the predictor ``slots[e]``."""

    columns: np.ndarray
    values: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, values: np.ndarray, slot: int) -> "Entries":
        """Make the entries of one predictor; `columns` broadcasts against `values`."""
        return cls(
            np.array(np.broadcast_to(columns, values.shape), dtype=np.uint32, order="C"),
            np.array(values, dtype=float, order="C"),
            np.full(values.shape[1], slot, dtype=np.uint32),
        )

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array, places: np.ndarray, slot: int) -> "Entries":
        """Pad a matrix's rows to one length; `places` gives each column's index in x."""
        lengths = np.diff(matrix.indptr)
        filled = np.arange(lengths.max(initial=0)) < lengths[:, None]
        columns = np.full(filled.shape, places[-1] if len(places) else 0)
        values = np.zeros(filled.shape)
        columns[filled], values[filled] = places[matrix.indices], matrix.data
        return cls.of(columns, values, slot)

    @classmethod
    def join(cls, parts: Sequence["Entries"], rows: int) -> "Entries":
        """Put entries side by side."""
        parts = [cls.of(np.zeros(0), np.zeros((rows, 0)), 0), *parts]
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def shifted(self, by: int) -> "Entries":
        """Return the same entries for a vector that starts `by` places later."""
        return self._replace(columns=self.columns + np.uint32(by))

    def times(self, x: np.ndarray, slots: int) -> np.ndarray:
        """Return the predictors, shaped (slots, rows)."""
        result = np.zeros((slots, len(self.values)))
        gather(self.columns, self.values, self.slots, x, result)
        return result

    def transposed_times(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Carry a gradient in the predictors back to x."""
        result = np.zeros(size)
        scatter(self.columns, self.values, self.slots, np.ascontiguousarray(rows), result)
        return result


def direct_entries(structure: Structure, *, scalars: bool = True) -> Entries:
    """Return the entries of the coefficients and, if asked, of the family's scalars."""
    rows, parts = len(structure.y), []
    for slot, predictor in enumerate(structure.predictors):
        places = np.arange(predictor.columns.start, predictor.columns.stop)
        if predictor.design is not None:
            parts.append(Entries.of_matrix(predictor.design.training.fixed, places, slot))
        elif scalars:
            parts.append(Entries.of(places, np.ones((rows, 1)), slot))
    return Entries.join(parts, rows)


def term_entries(structure: Structure, term: RandomTerm, start: int) -> Entries:
    """Return the entries of a term whose effects begin at `start`, level by level."""
    design = structure.predictors[term.slot].design
    assert design is not None
    codes, values = design.training.codes[term.position], design.training.values[term.position]
    size = term.shape[1]
    return Entries.of(start + codes[:, None] * size + np.arange(size), values, term.slot)


@kernel
def gather(
    columns: np.ndarray, values: np.ndarray, slots: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add the design times `x` to the predictors `out`."""
    for i in range(values.shape[0]):
        for e in range(values.shape[1]):
            out[slots[e], i] += values[i, e] * x[columns[i, e]]


@kernel
def scatter(
    columns: np.ndarray, values: np.ndarray, slots: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Add the transposed design times `rows` to `out`."""
    for i in range(values.shape[0]):
        for e in range(values.shape[1]):
            out[columns[i, e]] += values[i, e] * rows[slots[e], i]

"""The design A of the latent values, with the columns that every row shares kept dense for BLAS."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cpgbayes.description.row_design import RowEntries


class DenseBlock(NamedTuple):
    """A run of dense entries in one predictor; `values` is shaped (rows, entries in `span`)."""

    slot: int
    span: slice
    values: np.ndarray


class LatentDesign:
    """The design of the latent values: `sparse` entries, and `dense` ones that all rows share."""

    def __init__(self, sparse: RowEntries, dense: RowEntries) -> None:
        self.sparse = sparse
        self.dense = dense

    def dense_blocks(self) -> Iterator[DenseBlock]:
        """Yield each run of dense entries that are in one predictor."""
        for slot, span in self._dense_spans:
            yield DenseBlock(slot, span, self.dense.values[:, span])

    def times(self, latent: np.ndarray, slots: int) -> np.ndarray:
        """Return what the latent values add to the predictors, shaped (slots, rows)."""
        predictors = self.sparse.times(latent, slots)
        for slot, span, values in self.dense_blocks():
            predictors[slot] += values @ latent[self.dense.columns[0, span]]
        return predictors

    def transposed_times(self, by_row: np.ndarray, size: int) -> np.ndarray:
        """Turn a gradient in the predictors, (slots, rows), into one in the latent values."""
        gradient = self.sparse.transposed_times(by_row, size)
        for slot, span, values in self.dense_blocks():
            gradient[self.dense.columns[0, span]] += by_row[slot] @ values
        return gradient

    def information(
        self, other: RowEntries, hessian: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        """Return minus the mixed derivatives in the latent values and in the `other`'s vector."""
        information = self.sparse.information(other, hessian, shape)
        if self._dense_spans:
            information += self.dense.information(other, hessian, shape)
        return information

    @cached_property
    def _dense_spans(self) -> list[tuple[int, slice]]:
        slots = self.dense.slots.astype(int)
        ends = np.flatnonzero(np.diff(slots, prepend=-1, append=-1))
        return [(slots[start], slice(start, stop)) for start, stop in pairwise(ends)]

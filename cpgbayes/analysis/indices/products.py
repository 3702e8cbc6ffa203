"""The predictors of some cells in every draw, as one matrix product for each term that moves.

The draws are taken a *tile* at a time. Some hundreds of cells use only a few dozen coefficients
and vertices, so a tile's values of those, and its predictors, stay in the processor's cache.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.description import Rows, Structure
from cpgbayes.description.structure import Effects
from cpgbayes.jit import kernel

# Draws times cells in a tile, and the fewest draws in one.
_TILE = 100_000
_FEWEST_DRAWS = 64


class _Design(NamedTuple):
    """A sparse matrix as compressed rows, whose `columns` count among the `used` ones alone."""

    row_starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    used: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_Design":
        used, columns = np.unique(matrix.indices.astype(np.int64), return_inverse=True)
        return cls(matrix.indptr.astype(np.int64), columns, matrix.data.astype(float), used)


@kernel(fastmath={"contract"})
def _add_product(design: _Design, values: np.ndarray, out: np.ndarray) -> None:
    """Add ``design @ values.T`` to `out`, which is shaped (rows, draws)."""
    draws = len(values)
    by_column = np.empty((len(design.used), draws))
    for draw in range(draws):
        for column in range(len(design.used)):
            by_column[column, draw] = values[draw, design.used[column]]
    for row in range(len(out)):
        for k in range(design.row_starts[row], design.row_starts[row + 1]):
            entry = design.entries[k]
            source = by_column[design.columns[k]]
            for draw in range(draws):
                out[row, draw] += entry * source[draw]


def predictors_by_tile(
    structure: Structure, rows: Rows, states: np.ndarray, unseen: Effects
) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Yield some of the draws at a time, with what `Structure.linear` gives for them."""
    if structure.added is not None:
        # A term added in PyMC is no product with a design, and enters only through `linear`.
        yield slice(None), structure.linear(rows, states, unseen)
        return

    # For each slot, the designs that add to it, each with its values by draw.
    products = [[(_Design.of(matrix), states)] for matrix in rows.matrices]
    for part, effects in zip(rows.unseen, unseen, strict=True):
        if effects is not None:
            products[part.term.slot].append((_Design.of(part.matrix), effects))

    step = max(_TILE // len(rows), _FEWEST_DRAWS)
    for start in range(0, len(states), step):
        draws = slice(start, start + step)
        linear = []
        for predictor, offset, of_slot in zip(
            structure.predictors, rows.offsets, products, strict=True
        ):
            if predictor.is_scalar(offset):
                linear.append(states[draws, predictor.columns])
                continue
            by_row = np.empty((len(rows), len(states[draws])))
            by_row[:] = offset[:, None]
            for design, values in of_slot:
                _add_product(design, np.ascontiguousarray(values[draws], dtype=float), by_row)
            linear.append(by_row.T)
        yield draws, linear

"""The data's part of the latent values' Hessian, AᵀWA, in the layout of its Cholesky factor.

A row with k sparse entries adds to k (k + 1) / 2 elements of H, one for each *pair*. A dense
entry, such as a smooth's, meets every latent value: those columns of H are its *border*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description.row_design import RowEntries
from cpgbayes.inference.laplace.latent_design import LatentDesign
from cpgbayes.jit import kernel
from cpgbayes.sparse import SymbolicAnalysis


class Leverages(NamedTuple):
    """What the derivative of log det H needs from each row, whose design is A.

    Attributes
    ----------
    variances : numpy.ndarray, shape (slots, slots, rows)
        A H⁻¹ Aᵀ.
    sparse, dense : numpy.ndarray, shape (rows, entries)
        The elements of W A H⁻¹ at the row's sparse entries, and at its dense ones.
    """

    variances: np.ndarray
    sparse: np.ndarray
    dense: np.ndarray


class Information:
    """The pattern of H = Q + AᵀWA, analysed once.

    Parameters
    ----------
    design : LatentDesign
    size : int
        The number of latent values.
    prior_entries : numpy.ndarray, shape (2, entries)
        The rows and columns of Q's entries.
    pair_counts : callable
        Given the numbers of two sparse entries, marks the rows in which their product counts.

    Attributes
    ----------
    analysis : SymbolicAnalysis
    """

    def __init__(
        self,
        design: LatentDesign,
        size: int,
        prior_entries: np.ndarray,
        pair_counts: Callable[[int, int], np.ndarray],
    ) -> None:
        self.size = size
        self._dense_columns = design.dense.columns[0].astype(np.int64)
        # An element of H is named by its key, row * size + column.
        pair_keys, key_numbers = _distinct_pairs(design.sparse, size, pair_counts)
        border_keys = np.arange(size)[:, None] * size + self._dense_columns
        prior_keys = prior_entries[0] * size + prior_entries[1]
        keys = np.concatenate([pair_keys, border_keys.ravel(), prior_keys])
        self._elements = np.divmod(keys, size)
        self.analysis = SymbolicAnalysis(*self._elements, size)

        positions = self.analysis.positions(*self._elements)
        self._element_positions = positions
        # One more position than the factor has takes the products that do not count.
        self._pair_positions = np.r_[self.analysis.stored, positions].astype(np.uint32)[key_numbers]
        of_border = positions[len(pair_keys) : len(pair_keys) + border_keys.size]
        self._border_positions = of_border.reshape(border_keys.shape)

    def assemble(self, design: LatentDesign, hessian: np.ndarray) -> np.ndarray:
        """Return AᵀWA, where W is minus each row's `hessian`, shaped (slots, slots, rows)."""
        values = np.zeros(self.analysis.stored + 1)
        hessian = np.ascontiguousarray(hessian)
        if self._pair_positions.size:
            _accumulate(design.sparse, self._pair_positions, hessian, values)
            values[-1] = 0
        if len(self._dense_columns):
            values[self._border_positions] = self._border(design, hessian)
        return values

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Return the lower triangle of a matrix that is in this layout."""
        diagonal = np.arange(self.size)
        repeated_positions = np.r_[self.analysis.diagonal, self._element_positions]
        positions, first = np.unique(repeated_positions, return_index=True)
        rows, columns = (np.r_[diagonal, indices][first] for indices in self._elements)
        lower = (np.maximum(rows, columns), np.minimum(rows, columns))
        matrix = sparse.csr_array((values[positions], lower), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def leverages(
        self, design: LatentDesign, hessian: np.ndarray, inverse: np.ndarray
    ) -> Leverages:
        """Return the rows' leverages, given the selected `inverse` of H."""
        hessian = np.ascontiguousarray(hessian)
        variances = np.zeros(hessian.shape)
        at_sparse = np.zeros(design.sparse.values.shape)
        leverages = Leverages(variances, at_sparse, np.zeros(design.dense.values.shape))
        if self._pair_positions.size:
            _leverages(design.sparse, self._pair_positions, hessian, inverse, variances, at_sparse)
        if len(self._dense_columns):
            self._add_border_leverages(design, hessian, inverse[self._border_positions], leverages)
        return leverages

    def _border(self, design: LatentDesign, hessian: np.ndarray) -> np.ndarray:
        """Return the dense entries' columns of AᵀWA, shaped (size, dense entries)."""
        count = len(self._dense_columns)
        renumbered = design.dense._replace(columns=np.arange(count, dtype=np.uint32)[None])
        border = design.sparse.information(renumbered, hessian, (self.size, count))
        for left in design.dense_blocks():
            for right in design.dense_blocks():
                weighted = left.values.T * -hessian[left.slot, right.slot]
                border[self._dense_columns[left.span], right.span] = weighted @ right.values
        return border

    def _add_border_leverages(
        self, design: LatentDesign, hessian: np.ndarray, inverse: np.ndarray, out: Leverages
    ) -> None:
        """Add what pairs with a dense entry give; `inverse` is the border of H⁻¹."""
        entries = design.sparse
        for slot, span, values in design.dense_blocks():
            for other in design.dense_blocks():
                product = other.values @ inverse[self._dense_columns[other.span], span]
                out.variances[slot, other.slot] += np.einsum("ij,ij->i", product, values)
                out.dense[:, span] -= hessian[slot, other.slot, :, None] * product
            for entry, other_slot in enumerate(entries.slots):
                entry_values = entries.values[:, entry]
                gathered = inverse[entries.columns[:, entry], span]
                covariance = np.einsum("ij,ij->i", gathered, values)
                out.variances[slot, other_slot] += entry_values * covariance
                out.variances[other_slot, slot] += entry_values * covariance
                out.sparse[:, entry] -= hessian[slot, other_slot] * covariance
                out.dense[:, span] -= (hessian[slot, other_slot] * entry_values)[:, None] * gathered


def _distinct_pairs(
    entries: RowEntries, size: int, pair_counts: Callable[[int, int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys of the elements of H that rows add to, and which of them each pair adds to.

    The second result is shaped (rows, pairs). It counts from 1, with 0 for a pair that is void.
    """
    columns = entries.columns
    pairs = [(e, f) for e in range(columns.shape[1]) for f in range(e + 1)]
    key_numbers = np.empty((len(entries.values), len(pairs)), dtype=np.uint32)
    distinct_keys = [np.zeros(0, dtype=np.int64)]
    first_number = 1
    for pair, (e, f) in enumerate(pairs):
        keys = columns[:, e].astype(np.int64) * size + columns[:, f]
        keys = np.where(pair_counts(e, f), keys, -1)
        codes, distinct = pd.factorize(keys)
        key_numbers[:, pair] = np.where(keys < 0, 0, codes + first_number)
        distinct_keys.append(distinct.clip(0))
        first_number += len(distinct)
    return np.concatenate(distinct_keys), key_numbers


@kernel
def _accumulate(
    entries: RowEntries, positions: np.ndarray, hessian: np.ndarray, out: np.ndarray
) -> None:
    _, values, slots = entries
    for i in range(values.shape[0]):
        pair = 0
        for e in range(values.shape[1]):
            for f in range(e + 1):
                product = values[i, e] * values[i, f]
                out[positions[i, pair]] -= product * hessian[slots[e], slots[f], i]
                pair += 1


@kernel
def _leverages(
    entries: RowEntries,
    positions: np.ndarray,
    hessian: np.ndarray,
    inverse: np.ndarray,
    variances: np.ndarray,
    weighted: np.ndarray,
) -> None:
    _, values, slots = entries
    for i in range(values.shape[0]):
        pair = 0
        for e in range(values.shape[1]):
            for f in range(e + 1):
                # Each pair is added both ways round, so the diagonal is halved.
                covariance = inverse[positions[i, pair]] * (0.5 if e == f else 1.0)
                product = values[i, e] * values[i, f] * covariance
                variances[slots[e], slots[f], i] += product
                variances[slots[f], slots[e], i] += product
                second_derivative = hessian[slots[e], slots[f], i]
                weighted[i, e] -= second_derivative * covariance * values[i, f]
                weighted[i, f] -= second_derivative * covariance * values[i, e]
                pair += 1

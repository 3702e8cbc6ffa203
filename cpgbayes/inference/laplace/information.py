"""The data's part of the latent values' Hessian, AᵀWA, and the pattern of the whole of H.

A matrix with that pattern is held as its *elements*: one number for each entry of its lower
triangle that may not be zero. They are far fewer than the entries of the Cholesky factor.

A row with k sparse entries adds to k (k + 1) / 2 elements of H, one for each *pair*. A dense
entry, such as a smooth's, meets every latent value: those columns of H are its *border*.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description.row_design import RowEntries, row_spans
from cpgbayes.inference.laplace.latent_design import LatentDesign
from cpgbayes.jit import kernel
from cpgbayes.sparse import Cholesky, SymbolicAnalysis
from cpgbayes.threads import share_out


class Leverages(NamedTuple):
    """What the derivative of log det H needs from each row, whose design is A.

    Attributes
    ----------
    variances : numpy.ndarray, shape (slots, slots, rows)
        A H⁻¹ Aᵀ.
    sparse, dense : numpy.ndarray, shape (rows, entries)
        W A H⁻¹ at the row's sparse entries, and at its dense ones.
    inverse : numpy.ndarray, shape (elements,)
        H⁻¹ on the pattern of H.
    """

    variances: np.ndarray
    sparse: np.ndarray
    dense: np.ndarray
    inverse: np.ndarray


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
    order : numpy.ndarray, optional
        A good order of elimination, if one is known.

    Attributes
    ----------
    analysis : SymbolicAnalysis
    prior_elements : numpy.ndarray, shape (entries,)
        The number of the element that each of the `prior_entries` is.
    """

    def __init__(
        self,
        design: LatentDesign,
        size: int,
        prior_entries: np.ndarray,
        pair_counts: Callable[[int, int], np.ndarray],
        order: np.ndarray | None = None,
    ) -> None:
        self.size = size
        self._spans = row_spans(len(design.sparse.values))
        self._dense_columns = design.dense.columns[0].astype(np.int64)
        # An entry of H is named by its key, row * size + column.
        pair_keys, key_numbers = _distinct_pairs(design.sparse, size, pair_counts)
        border_keys = np.arange(size)[:, None] * size + self._dense_columns
        prior_keys = prior_entries[0] * size + prior_entries[1]
        rows, columns = np.divmod(np.r_[pair_keys, border_keys.ravel(), prior_keys], size)
        lower_keys = np.maximum(rows, columns) * size + np.minimum(rows, columns)
        element_keys, elements = np.unique(lower_keys, return_inverse=True)
        self._rows, self._columns = np.divmod(element_keys, size)
        self.analysis = SymbolicAnalysis(self._rows, self._columns, size, order)
        self._positions = self.analysis.positions(self._rows, self._columns)

        of_pairs, of_border, self.prior_elements = np.split(
            elements, np.cumsum([len(pair_keys), border_keys.size])
        )
        self._border_elements = of_border.reshape(border_keys.shape)
        # One more element, always zero in the end, takes the products that do not count.
        self._pair_elements = np.r_[len(element_keys), of_pairs].astype(np.uint32)[key_numbers]

    def assemble(self, design: LatentDesign, hessian: np.ndarray) -> np.ndarray:
        """Return the elements of AᵀWA, where W is minus each row's `hessian`."""
        hessian = np.ascontiguousarray(hessian)

        def of_rows(span: tuple[int, int]) -> np.ndarray:
            elements = np.zeros(len(self._rows) + 1)
            if self._pair_elements.size:
                _accumulate(design.sparse, self._pair_elements, hessian, span, elements)
            return elements

        elements = reduce(np.add, share_out(of_rows, self._spans))
        if len(self._dense_columns):
            elements[self._border_elements] = self._border(design, hessian)
        return elements[:-1]

    def factorise(self, elements: np.ndarray) -> Cholesky:
        """Return a matrix's Cholesky factor, or raise `numpy.linalg.LinAlgError`."""
        values = np.zeros(self.analysis.stored)
        values[self._positions] = elements
        return Cholesky(self.analysis, values)

    def selected_inverse(self, cholesky: Cholesky) -> np.ndarray:
        """Return the elements of a matrix's inverse, given its factor."""
        return cholesky.invert()[self._positions]

    def lower_triangle(self, elements: np.ndarray) -> sparse.csr_array:
        """Return a matrix's lower triangle, without its zeros."""
        kept = np.flatnonzero(elements)
        entries = (self._rows[kept], self._columns[kept])
        return sparse.csr_array((elements[kept], entries), shape=(self.size, self.size))

    def symmetric_matrix(self, elements: np.ndarray) -> sparse.csr_array:
        """Return both triangles of AᵀWA, given its elements."""
        numbers = self._data_pattern
        compressed = (elements[numbers.data], numbers.indices, numbers.indptr)
        return sparse.csr_array(compressed, shape=numbers.shape)

    def leverages(self, design: LatentDesign, hessian: np.ndarray, cholesky: Cholesky) -> Leverages:
        """Return the rows' leverages, given the factor of H."""
        hessian = np.ascontiguousarray(hessian)
        inverse = np.r_[self.selected_inverse(cholesky), 0.0]
        variances = np.zeros(hessian.shape)
        at_sparse = np.zeros(design.sparse.values.shape)
        at_dense = np.zeros(design.dense.values.shape)
        leverages = Leverages(variances, at_sparse, at_dense, inverse[:-1])

        def of_rows(span: tuple[int, int]) -> None:
            pairs = self._pair_elements
            _leverages(design.sparse, pairs, hessian, inverse, span, variances, at_sparse)

        if self._pair_elements.size:
            share_out(of_rows, self._spans)
        if len(self._dense_columns):
            self._add_border_leverages(design, hessian, inverse[self._border_elements], leverages)
        return leverages

    @cached_property
    def _data_pattern(self) -> sparse.csr_array:
        """The element's number at each entry that AᵀWA may have, in both triangles."""
        is_reached = np.zeros(len(self._rows) + 1, dtype=bool)
        is_reached[self._pair_elements] = True
        is_reached[self._border_elements] = True
        lower = np.flatnonzero(is_reached[:-1])
        upper = lower[self._rows[lower] != self._columns[lower]]
        rows = np.r_[self._rows[lower], self._columns[upper]]
        columns = np.r_[self._columns[lower], self._rows[upper]]
        return sparse.csr_array((np.r_[lower, upper], (rows, columns)), (self.size, self.size))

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
    """Return the keys of the entries of H that rows add to, and which of them each pair adds to.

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
    entries: RowEntries,
    elements: np.ndarray,
    hessian: np.ndarray,
    span: tuple[int, int],
    out: np.ndarray,
) -> None:
    _, values, slots = entries
    for i in range(span[0], span[1]):
        pair = 0
        for e in range(values.shape[1]):
            for f in range(e + 1):
                product = values[i, e] * values[i, f]
                out[elements[i, pair]] -= product * hessian[slots[e], slots[f], i]
                pair += 1


@kernel
def _leverages(
    entries: RowEntries,
    elements: np.ndarray,
    hessian: np.ndarray,
    inverse: np.ndarray,
    span: tuple[int, int],
    variances: np.ndarray,
    weighted: np.ndarray,
) -> None:
    _, values, slots = entries
    for i in range(span[0], span[1]):
        pair = 0
        for e in range(values.shape[1]):
            for f in range(e + 1):
                # Each pair is added both ways round, so the diagonal is halved.
                covariance = inverse[elements[i, pair]] * (0.5 if e == f else 1.0)
                product = values[i, e] * values[i, f] * covariance
                variances[slots[e], slots[f], i] += product
                variances[slots[f], slots[e], i] += product
                second_derivative = hessian[slots[e], slots[f], i]
                weighted[i, e] -= second_derivative * covariance * values[i, f]
                weighted[i, f] -= second_derivative * covariance * values[i, e]
                pair += 1

"""The data's part of the latent values' Hessian, AᵀWA, in the layout of its Cholesky factor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.inference.laplace.row_design import Entries, LatentDesign
from cpgbayes.jit import kernel
from cpgbayes.sparse import Analysis


class Leverages(NamedTuple):
    """What the derivative of log det H needs from each row, whose design is A.

    `variances` is A H⁻¹ Aᵀ, shaped like the rows' Hessians. `sparse` and `dense` are the elements
    of W A H⁻¹ at the row's own entries.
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
    prior : tuple of numpy.ndarray
        The rows and columns of Q's entries.
    present : callable
        Given two sparse entries' numbers, returns the rows in which their product counts.
    """

    def __init__(
        self,
        design: LatentDesign,
        size: int,
        prior: tuple[np.ndarray, np.ndarray],
        present: Callable[[int, int], np.ndarray],
    ) -> None:
        columns, count = design.sparse.columns, len(design.sparse.values)
        self.size, self._hubs = size, design.dense.columns[0].astype(np.int64)
        pairs = [(e, f) for e in range(columns.shape[1]) for f in range(e + 1)]
        # One more place than the factor has takes the products that do not count.
        self._positions = np.empty((count, len(pairs)), dtype=np.uint32)
        keys, known = [], 1
        for pair, (e, f) in enumerate(pairs):
            key = np.where(present(e, f), columns[:, e].astype(np.int64) * size + columns[:, f], -1)
            codes, distinct = pd.factorize(key)
            self._positions[:, pair] = np.where(key < 0, 0, codes + known)
            keys.append(distinct.clip(0))
            known += len(distinct)
        border = (np.arange(size)[:, None] * size + self._hubs).ravel()
        ends = np.divmod(np.concatenate([*keys, border, prior[0] * size + prior[1]]), size)
        self.analysis = Analysis(*ends, size)
        places = self.analysis.positions(*ends)
        self._positions = np.r_[self.analysis.stored, places].astype(np.uint32)[self._positions]
        self._border = places[known - 1 : known - 1 + len(border)].reshape(size, len(self._hubs))
        self._ends, self._places = ends, places
        self._others = np.setdiff1d(np.arange(size), self._hubs)

    def assemble(self, design: LatentDesign, hessian: np.ndarray) -> np.ndarray:
        """Return AᵀWA, where W is minus each row's Hessian in the predictors."""
        values, hessian = np.zeros(self.analysis.stored + 1), np.ascontiguousarray(hessian)
        if self._positions.size:
            _accumulate(design.sparse, self._positions, hessian, values)
            values[-1] = 0
        if count := len(self._hubs):
            numbered = design.dense._replace(columns=np.arange(count, dtype=np.uint32)[None])
            border = design.sparse.information(numbered, hessian, (self.size, count))
            for slot, rows, left in design.dense_blocks():
                for other, span, right in design.dense_blocks():
                    border[self._hubs[rows], span] = (left.T * -hessian[slot, other]) @ right
            values[self._border] = border
        return values

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Return the lower triangle of a matrix that is in this layout."""
        diagonal = np.arange(self.size)
        places, first = np.unique(np.r_[self.analysis.diagonal, self._places], return_index=True)
        ends = [np.r_[diagonal, end][first] for end in self._ends]
        coordinates = np.maximum(*ends), np.minimum(*ends)
        matrix = sparse.csr_array((values[places], coordinates), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def leverages(
        self, design: LatentDesign, hessian: np.ndarray, inverse: np.ndarray
    ) -> Leverages:
        """Return the rows' leverages, given the selected `inverse` of H."""
        entries, hessian = design.sparse, np.ascontiguousarray(hessian)
        result = Leverages(
            *(np.zeros(x.shape) for x in (hessian, entries.values, design.dense.values))
        )
        if self._positions.size:
            _leverages(entries, self._positions, hessian, inverse, result.variances, result.sparse)
        if not len(self._hubs):
            return result
        border = inverse[self._border]
        for slot, span, values in design.dense_blocks():
            for other, rows, left in design.dense_blocks():
                product = left @ border[self._hubs[rows], span]
                result.variances[slot, other] += np.einsum("ij,ij->i", product, values)
                result.dense[:, span] -= hessian[slot, other, :, None] * product
            for e, other in enumerate(entries.slots):
                gathered = border[entries.columns[:, e], span]
                inner, own = np.einsum("ij,ij->i", gathered, values), entries.values[:, e]
                result.variances[slot, other] += own * inner
                result.variances[other, slot] += own * inner
                result.sparse[:, e] -= hessian[slot, other] * inner
                result.dense[:, span] -= (hessian[slot, other] * own)[:, None] * gathered
        return result


@kernel
def _accumulate(
    entries: Entries, positions: np.ndarray, hessian: np.ndarray, out: np.ndarray
) -> None:
    _, values, slots = entries
    for i in range(values.shape[0]):
        pair = 0
        for e in range(values.shape[1]):
            for f in range(e + 1):
                out[positions[i, pair]] -= (
                    values[i, e] * values[i, f] * hessian[slots[e], slots[f], i]
                )
                pair += 1


@kernel
def _leverages(
    entries: Entries,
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
                # The diagonal is met once, and every other pair stands for two.
                share = inverse[positions[i, pair]] * (0.5 if e == f else 1.0)
                product, weight = (
                    values[i, e] * values[i, f] * share,
                    hessian[slots[e], slots[f], i],
                )
                variances[slots[e], slots[f], i] += product
                variances[slots[f], slots[e], i] += product
                weighted[i, e] -= weight * share * values[i, f]
                weighted[i, f] -= weight * share * values[i, e]
                pair += 1

"""Lays out the terms' precisions over time and space for the sampler's kernels."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes.inference.nuts.layout import AXIS, NONE, Entries, SparseParts
from cpgbayes.jit import address_of
from cpgbayes.sparse import Cholesky, SymbolicAnalysis
from cpgbayes.terms import Term
from cpgbayes.terms.precision import Eigenbasis

# A longer axis keeps its own nodes as its basis, since eigenvectors are dense.
_MOST_EIGENVECTORS = 4000


class Pool:
    """Arrays, to be joined into one flat array."""

    def __init__(self) -> None:
        self._parts, self._used = [np.zeros(0)], 0

    def add(self, array: np.ndarray | None) -> int:
        """Return where the array will begin."""
        if array is None:
            return NONE
        self._parts.append(array.ravel())
        self._used += array.size
        return self._used - array.size

    def joined(self) -> np.ndarray:
        """Return them all."""
        return np.concatenate(self._parts)


def tail_bases(term: Any, working: np.ndarray) -> tuple[list[Any], np.ndarray | None]:
    """Return a basis for each axis of a term, and its components' diagonals in their product.

    The vectors are scaled to have a prior variance of 1 at the mode.
    """
    bases, values = [], working[term.parameters]
    for axis in term.precisions:
        none: Any = None
        basis = Eigenbasis(none, none, np.array([matrix.diagonal() for matrix in axis.matrices]))
        if axis.size <= _MOST_EIGENVECTORS:
            basis = axis.eigenbasis(values)
        precisions = axis.weights_at(values)[0] @ basis.diagonals
        roots, diagonals = np.sqrt(precisions), basis.diagonals / precisions
        if basis.vectors is None:
            bases.append(Eigenbasis(none, none, diagonals))
        else:
            bases.append(
                Eigenbasis(basis.vectors / roots, basis.inverse * roots[:, None], diagonals)
            )
    if not bases:
        return bases, None
    diagonals = reduce(np.kron, [basis.diagonals for basis in bases])
    return bases, np.tile(diagonals, term.shape[0] // diagonals.shape[1])


class AxisTable:
    """Collects the axes of the blocks, and the components of their precisions."""

    def __init__(self) -> None:
        self._rows: list[tuple] = []
        self._weights: list[tuple[int, ...]] = []
        self._components: list[Any] = []
        # For each weight of an axis whose determinant is needed: its matrix, axis and repeats.
        self._matrices: list[tuple[Any, int, int]] = []

    @staticmethod
    def components(term: Term) -> list[sparse.csr_array]:
        """Return the matrices of a term's precision: every product of one from each axis."""
        series = sparse.eye_array(term.shape[0] // math.prod(x.size for x in term.precisions))
        return [
            reduce(lambda left, right: sparse.kron(left, right, format="csr"), parts, series)
            for parts in itertools.product(*(axis.matrices for axis in term.precisions))
        ]

    def add(self, block: Any, term: Term, bases: Sequence[Eigenbasis], matrices: Pool) -> None:
        """Add a term's axes, and note them in its `block`; only a tail block has `bases`."""
        axes, spans = term.precisions, []
        is_diagonal = bool(bases) and all(
            axis.generator is not None and basis.vectors is not None
            for axis, basis in zip(axes, bases, strict=True)
        )
        block["axis"], block["axes"], block["is_diagonal"] = len(self._rows), len(axes), is_diagonal
        for place, axis in enumerate(axes):
            first, basis = len(self._matrices), NONE
            if bases and bases[place].vectors is not None:
                basis = matrices.add(np.array([bases[place].vectors, bases[place].inverse]))
            places = np.resize(np.r_[term.parameters[list(axis.parameters)], 0], 3)
            counts = len(axis.matrices), len(axis.parameters)
            self._rows.append(
                (axis.size, address_of(axis.weights), first, *counts, places, axis.unit, basis)
            )
            repeats = 0 if is_diagonal else term.shape[0] // axis.size
            self._matrices += [(matrix, len(self._rows) - 1, repeats) for matrix in axis.matrices]
            spans.append(range(first, len(self._matrices)))
        pairs = list(itertools.product(*spans, *[[NONE]] * (2 - len(spans))))
        block["component"], block["components"] = len(self._weights), len(pairs)
        self._weights += pairs
        for matrix in (
            [sparse.csr_array((1, 1))] * len(pairs) if is_diagonal else self.components(term)
        ):
            self._components.append(sparse.coo_array(sparse.tril(matrix) + sparse.tril(matrix, -1)))

    def sparse_parts(
        self, cholesky: Cholesky | None, coupling: sparse.csr_array, dense: Sequence[np.ndarray]
    ) -> SparseParts:
        """Return them with the tail's factor, if there is a tail."""
        if cholesky is None:
            cholesky = Cholesky.of(sparse.eye_array(1))
            coupling = sparse.csr_array((1, 1))
        analysis = cholesky.analysis
        regression, follow = map(np.ascontiguousarray, dense)
        return SparseParts(
            analysis.panels,
            # Reading it is most of a step's cost, and rounding it only changes the coordinates.
            cholesky.values.astype(np.float32),
            analysis.order,
            _entries([(*x.coords, x.data) for x in [sparse.coo_array(coupling[analysis.order])]]),
            regression,
            follow,
            np.array(self._rows, dtype=AXIS),
            np.array(self._weights, dtype=np.int64).reshape(-1, 2),
            _entries([(*x.coords, x.data) for x in self._components]),
            *self._determinants(),
        )

    def _determinants(self) -> tuple[Any, Entries, np.ndarray, np.ndarray]:
        repeats = {axis: count for _, axis, count in self._matrices if count}
        sizes = [row[0] * (axis in repeats) for axis, row in enumerate(self._rows)]
        starts, lower = np.r_[0, np.cumsum(sizes, dtype=int)], []
        for matrix, axis, count in self._matrices:
            own = sparse.tril(matrix if count else sparse.csr_array((1, 1)), format="coo")
            lower.append((np.array(own.coords) + starts[axis], own.data, count))
        ends = np.hstack([np.zeros((2, 0), dtype=int), *(ends for ends, _, _ in lower)])
        analysis = SymbolicAnalysis(ends[0], ends[1], max(starts[-1], 1), sparse_always=True)
        entries = [
            (analysis.positions(*ends), count * (1 + (ends[0] != ends[1])), data)
            for ends, data, count in lower
        ]
        counts = np.repeat([repeats.get(axis, 0) for axis in range(len(sizes))], sizes)
        return (
            analysis.panels,
            _entries(entries),
            analysis.diagonal[: starts[-1]],
            counts.astype(float),
        )


def _entries(matrices: list[tuple]) -> Entries:
    parts = [np.concatenate([np.zeros(0), *(matrix[k] for matrix in matrices)]) for k in range(3)]
    starts = np.r_[0, np.cumsum([len(matrix[2]) for matrix in matrices])]
    rows, columns = (x.astype(np.uint32) for x in parts[:2])
    return Entries(starts.astype(np.uint64), rows, columns, parts[2])

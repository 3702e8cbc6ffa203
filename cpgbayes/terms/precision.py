"""Sparse precisions that are weighted sums of fixed matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from cpgbayes.sparse import Cholesky, SymbolicAnalysis

# An imaginary step this small gives a derivative that is exact to rounding (Squire & Trapp 1998).
COMPLEX_STEP = 1e-30

# The sampler's kernels have room for this many parameters of one precision.
MOST_PARAMETERS = 3

# Each gradient inverts a precision. With more nodes than this, it pays to use its zeros.
_MOST_DENSE = 128

# What a function of weights reads and writes: an array or, for PyMC, a list of PyTensor's tensors.
Vector = np.ndarray | list[Any]


class Evaluated(NamedTuple):
    """A precision Q at some parameters.

    Attributes
    ----------
    data : numpy.ndarray, shape (entries,)
        Its entries, in the order of `Precision.pattern`.
    slopes : numpy.ndarray, shape (parameters, entries)
        Their derivatives in each of the precision's parameters.
    cholesky : Cholesky
    log_determinant_slopes : numpy.ndarray, shape (parameters,)
        The derivatives of log det Q.
    """

    data: np.ndarray
    slopes: np.ndarray
    cholesky: Cholesky
    log_determinant_slopes: np.ndarray


class Eigenbasis(NamedTuple):
    """Vectors V, their `inverse`, and for each of a precision's matrices M the diagonal of VᵀMV."""

    vectors: np.ndarray
    inverse: np.ndarray
    diagonals: np.ndarray


@dataclass(frozen=True, eq=False)
class Precision:
    """The precision along one axis of a term's effects, such as time or space.

    Attributes
    ----------
    matrices : tuple of scipy.sparse.csr_array
        Symmetric, and positive definite in their weighted sum.
    weights : callable
        ``weights(values, out)`` writes each matrix's weight to `out`. It is plain arithmetic,
        since it is also run on complex numbers for its derivatives, compiled for the sampler,
        and run on tensors for PyMC. It may call NumPy's ufuncs, such as ``np.exp``, but not `math`.
        Define it at the top of a module, or a model cannot be pickled; constants that come from
        the data go in `matrices` or `unit`.
    parameters : tuple of int
        Which of the term's working parameters, each over `unit`, make up `values`. They are
        counted in the order of `Term.hyperparameters`, and are `MOST_PARAMETERS` at most.
    unit : float
    mass : numpy.ndarray or None
        The diagonal matrix against which eigenvectors are taken; by default the identity.
    generator : scipy.sparse.csr_array or None
        A matrix whose eigenvectors make all of `matrices` diagonal, if there is one.
    root : Precision or None
        A sparser matrix K with the same parameters, such that this one is ``K @ inv(mass) @ K``.
        With it, NUTS is quick on repeated fields even where there is no `generator`.
    """

    matrices: tuple[sparse.csr_array, ...]
    weights: Callable[[Vector, Vector], None]
    parameters: tuple[int, ...] = ()
    unit: float = 1.0
    mass: np.ndarray | None = None
    generator: sparse.csr_array | None = None
    root: "Precision | None" = None

    def __post_init__(self) -> None:
        if len(self.parameters) > MOST_PARAMETERS:
            raise ValueError(
                f"A precision can have {MOST_PARAMETERS} parameters at most, "
                f"not {len(self.parameters)}."
            )

    @property
    def size(self) -> int:
        """The length of the axis."""
        return self.matrices[0].shape[0]

    @cached_property
    def pattern(self) -> sparse.coo_array:
        """Every entry that any of the matrices has, in both triangles, row by row."""
        union = sparse.csr_array(sum(abs(matrix) for matrix in self.matrices))
        union.sort_indices()
        return union.tocoo()

    def weights_at(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights at a term's working parameters, and their derivatives.

        They are shaped (matrices,) and (`parameters`, matrices).
        """
        count = len(self.parameters)
        # The first column takes no step. Each of the rest takes an imaginary one in one parameter.
        steps = np.eye(count, count + 1, 1) * (1j * COMPLEX_STEP)
        out = np.zeros((len(self.matrices), count + 1), dtype=complex)
        self.weights(values[list(self.parameters), None] / self.unit + steps, out)
        derivatives = out[:, 1:].imag.T / (COMPLEX_STEP * self.unit)
        return out[:, 0].real, derivatives

    def matrix(self, data: np.ndarray) -> sparse.coo_array:
        """Return the matrix that has these entries."""
        return sparse.coo_array((data, self.pattern.coords), self.pattern.shape)

    def cholesky(self, values: np.ndarray) -> Cholesky:
        """Return the factor at a term's working parameters."""
        return self._factorise(self.weights_at(values)[0] @ self.matrix_entries)

    def evaluate(self, values: np.ndarray, with_slopes: bool = True) -> Evaluated:
        """Return all that a Laplace fit needs at a term's working parameters.

        The derivatives need an inverse, which is most of the work, so they can be left empty.
        """
        weights, weight_derivatives = self.weights_at(values)
        if not with_slopes:
            weight_derivatives = weight_derivatives[:0]
        data = weights @ self.matrix_entries
        derivatives = weight_derivatives @ self.matrix_entries
        cholesky = self._factorise(data)
        # d log det Q = trace(Q⁻¹ dQ), which needs the inverse only where Q has entries.
        traces = np.zeros(0)
        if len(derivatives):
            traces = derivatives @ cholesky.selected_inverse[self._positions]
        return Evaluated(data, derivatives, cholesky, traces)

    def eigenbasis(self, values: np.ndarray) -> Eigenbasis:
        """Return the generator's eigenvectors, or else the precision's at these parameters."""
        if self.generator is not None:
            return self.spectrum
        return self._eigenbasis(self.matrix(self.weights_at(values)[0] @ self.matrix_entries))

    @cached_property
    def spectrum(self) -> Eigenbasis:
        """The eigenvectors that serve at all parameters; there must be a `generator`."""
        assert self.generator is not None
        return self._eigenbasis(self.generator)

    def _eigenbasis(self, matrix: sparse.csr_array | sparse.coo_array) -> Eigenbasis:
        """Solve ``matrix @ v = λ mass * v``, as a symmetric problem scaled by the mass's root."""
        root = np.ones(self.size) if self.mass is None else np.sqrt(self.mass)
        rotation = linalg.eigh(matrix.toarray() / np.outer(root, root), driver="evd")[1]
        vectors = np.ascontiguousarray(rotation / root[:, None])
        diagonals = np.array([(vectors * (x @ vectors)).sum(axis=0) for x in self.matrices])
        if self.generator is not None:
            diagonals = diagonals.clip(0)  # negative only by rounding
        return Eigenbasis(vectors, np.ascontiguousarray(rotation.T * root), diagonals)

    @cached_property
    def matrix_entries(self) -> np.ndarray:
        """Each matrix's values on the `pattern`, shaped (matrices, entries)."""
        return np.array([matrix[self.pattern.coords] for matrix in self.matrices])

    @cached_property
    def _analysis(self) -> SymbolicAnalysis:
        return SymbolicAnalysis.of(self.pattern, sparse_always=self.size > _MOST_DENSE)

    @cached_property
    def _positions(self) -> np.ndarray:
        """Where the Cholesky factor stores each entry of the `pattern`."""
        return self._analysis.positions(*self.pattern.coords)

    def _factorise(self, data: np.ndarray) -> Cholesky:
        values = np.zeros(self._analysis.stored)
        values[self._positions] = data
        return Cholesky(self._analysis, values)

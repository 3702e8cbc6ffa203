"""The *tail*: the blocks too large for dense matrices, which share one sparse Cholesky factor.

They are factors with very many levels, long series, and fields that are linked over time. The
tail is Gaussian given the *head*, which is the dense blocks and the coefficients.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.inference.nuts.coordinates.gaussian import Block, JointGaussian, consecutive
from cpgbayes.inference.nuts.coordinates.term_prior import (
    MOST_EIGENVECTORS,
    Basis,
    Directions,
    TermPrior,
    has_spectrum,
)
from cpgbayes.inference.nuts.stages import factors, linear
from cpgbayes.inference.nuts.tape import Span, Tape
from cpgbayes.sparse import Cholesky, SymbolicAnalysis
from cpgbayes.terms import Term

# The tail's posterior variances are estimated from this many random vectors, so many at a time.
_PROBES = 512
_AT_ONCE = 64


class _AxisBasis(NamedTuple):
    """The directions along one axis of a term, each with a prior variance of 1 at the centre.

    `vectors` and their `inverse` are None where the axis keeps its own nodes.
    """

    vectors: np.ndarray | None
    inverse: np.ndarray | None
    diagonals: np.ndarray


def _axis_bases(term: Term, working: np.ndarray) -> list[_AxisBasis]:
    """Return the eigenvectors of the prior along each of a term's axes."""
    values = working[term.parameters]
    bases = []
    for axis in term.precisions:
        weights = axis.weights_at(values)[0]
        if axis.size > MOST_EIGENVECTORS:
            diagonals = np.array([matrix.diagonal() for matrix in axis.matrices])
            bases.append(_AxisBasis(None, None, diagonals / (weights @ diagonals)))
            continue
        vectors, inverse, diagonals = axis.eigenbasis(values)
        precisions = weights @ diagonals
        roots = np.sqrt(precisions)
        bases.append(_AxisBasis(vectors / roots, inverse * roots[:, None], diagonals / precisions))
    return bases


def _resolved(bases: Sequence[_AxisBasis], rows: np.ndarray) -> np.ndarray:
    """Return each row of a block's values along its directions."""
    array = rows.reshape(-1, *(basis.diagonals.shape[1] for basis in bases))
    for axis, basis in enumerate(bases, start=1):
        if basis.inverse is not None:
            array = np.moveaxis(np.moveaxis(array, axis, -1) @ basis.inverse.T, -1, axis)
    return array.reshape(rows.shape)


def _record_rotation(
    tape: Tape, bases: Sequence[_AxisBasis], source: Span, target: Span | None = None
) -> Span:
    """Add the directions times the source to the target or, without one, resolve the source."""
    sizes = [basis.diagonals.shape[1] for basis in bases]
    for axis, basis in enumerate(bases):
        matrix = basis.inverse if target is None else basis.vectors
        if matrix is not None:
            after = math.prod(sizes[axis + 1 :])
            source = linear.add_along_axis(tape, matrix, after, source, tape.zeros(source.size))
    return source if target is None else linear.add_multiple(tape, 1.0, source, target)


class Tail:
    """The tail of a joint Gaussian, whose `blocks` come last but for the coefficients.

    Attributes
    ----------
    rows : slice
        Where the Gaussian has its values.
    """

    def __init__(
        self, gaussian: JointGaussian, blocks: Sequence[Block], working: np.ndarray
    ) -> None:
        self._gaussian = gaussian
        self.blocks = blocks
        self._bases = [_axis_bases(block.term, working) for block in blocks]
        self._slices = consecutive([block.size for block in blocks])
        self.rows = slice(gaussian.slices[blocks[0]].start, gaussian.coefficients.start)
        self._head = np.delete(np.arange(len(gaussian.mean)), self.rows)
        own_rows = gaussian.precision[self.rows]
        self._cross = own_rows[:, self._head]
        within = own_rows[:, self.rows]
        analysis = SymbolicAnalysis.of(within, sparse_always=True)
        self._cholesky = Cholesky(analysis, analysis.values(within))
        self._factor = factors.FixedFactor.of(self._cholesky)

    def head(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the head's dense precision, with the tail integrated out, and its mean."""
        precision = self._gaussian.precision[self._head][:, self._head].toarray()
        for start in range(0, len(precision), _PROBES):
            some = slice(start, start + _PROBES)
            precision[:, some] -= self._cross.T @ self._cholesky.solve(
                self._cross[:, some].toarray()
            )
        return precision, self._gaussian.mean[self._head]

    def record(
        self,
        tape: Tape,
        priors: dict[Term, TermPrior],
        noise: Span,
        dense_values: Span,
        coefficient_root: np.ndarray,
        coefficient_mean: Span,
        coefficient_noise: Span,
    ) -> tuple[list[Span], Span]:
        """Record the tail. The coefficients are their root times the sum of their mean and noise.

        Returns
        -------
        values : list of Span
            Of each block.
        departure : Span
            How far those are from what the Gaussian at the centre would have given.
        """
        size = noise.size
        of_dense = self._cross[:, : dense_values.size]
        of_coefficients = self._cross[:, dense_values.size :]
        at_zero = self._cholesky.solve(self._cross @ self._gaussian.mean[self._head])
        mean = tape.constant(self._gaussian.mean[self.rows] + at_zero)
        self._add_regression(tape, of_dense, dense_values, mean)

        # The coefficients' noise counts as the tail's too. A year's effect and the level of its
        # field can stand in for each other, so the data fix that level far less than it seems.
        spread = factors.add_coloured(tape, self._factor, noise, tape.zeros(size))
        for source, target in ((coefficient_mean, mean), (coefficient_noise, spread)):
            change = tape.zeros(source.size)
            linear.add_dense(tape, coefficient_root, source, change, may_round=False)
            self._add_regression(tape, of_coefficients, change, target)
        departure = linear.add_multiple(tape, -1.0, mean, tape.zeros(size))
        linear.add_multiple(tape, -1.0, spread, departure)

        shares = self._shares(self._cholesky.solve(of_coefficients @ coefficient_root).T)
        values = tape.zeros(size)
        of_blocks = []
        for block, bases, rows in zip(self.blocks, self._bases, self._slices, strict=True):
            diagonals = reduce(np.kron, [np.ones((1, 1)), *(basis.diagonals for basis in bases)])
            diagonals = np.tile(diagonals, block.size // diagonals.shape[1])
            is_diagonal = all(has_spectrum(axis) for axis in block.term.precisions)
            directions = Directions(shares[rows], np.ones(block.size), diagonals, is_diagonal)
            rotate = partial(_record_rotation, tape, bases)
            own = (rows.start, rows.stop)
            resolved = (rotate(mean.part(*own)), rotate(spread.part(*own)))
            of_blocks.append(values.part(*own))
            prior = priors[block.term]
            prior.record_block(
                block.column, directions, Basis(rotate, rotate), *resolved, of_blocks[-1]
            )
        return of_blocks, linear.add_multiple(tape, 1.0, values, departure)

    def _add_regression(
        self, tape: Tape, cross: sparse.csr_array, source: Span, target: Span
    ) -> None:
        """Add how far some of the head moves the tail's mean: by a dense matrix, or by a solve."""
        if math.prod(cross.shape) < 2 * len(self._factor.values):
            slopes = -self._cholesky.solve(cross.toarray())
            linear.add_dense(tape, slopes, source, target)
        else:
            pushed = linear.add_sparse(tape, -cross, source, tape.zeros(target.size))
            factors.add_solved(tape, self._factor, pushed, target)

    def _shares(self, moves: np.ndarray) -> np.ndarray:
        """Return the posterior variance along each direction; `moves` are the coefficients'."""
        # Signs, unlike normal noise, give the exact variances where the factor is diagonal.
        rng = np.random.default_rng(0)
        variances = self._squares(moves)
        for _ in range(_PROBES // _AT_ONCE):
            signs = rng.choice([-1.0, 1.0], (moves.shape[1], _AT_ONCE))
            variances += self._squares(self._cholesky.colour(signs).T) / _PROBES
        return np.minimum(variances, 1)

    def _squares(self, rows: np.ndarray) -> np.ndarray:
        """Return the sum of squares, along each direction, of some rows of the tail's values."""
        pairs = zip(self._bases, self._slices, strict=True)
        resolved = np.hstack([_resolved(bases, rows[:, own]) for bases, own in pairs])
        return (resolved**2).sum(axis=0)

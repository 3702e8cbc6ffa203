"""The dense blocks, and the coefficients: each is Gaussian given the values before it.

They are found from the last to the first, by block elimination. Each `condition` function reads
its own rows of a dense precision, and then integrates its values out of it, in place.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from cpgbayes.inference.nuts.coordinates.gaussian import (
    Block,
    components,
    mended_root,
    prior_precision,
)
from cpgbayes.inference.nuts.coordinates.term_prior import Basis, Directions, TermPrior
from cpgbayes.inference.nuts.stages import linear
from cpgbayes.inference.nuts.tape import Span, Tape
from cpgbayes.terms import Term

# How much of the prior's derivative goes into the choice of a basis, and its difference step.
_NUDGE = 0.15
_STEP = 1e-4


class Regression(NamedTuple):
    """The mean of some values along their directions: ``intercept + slopes @ earlier values``."""

    intercept: np.ndarray
    slopes: np.ndarray

    @classmethod
    def through(cls, mean: np.ndarray, slopes: np.ndarray, earlier: np.ndarray) -> "Regression":
        """Return the one that gives this `mean` at the `earlier` values."""
        return cls(mean - slopes @ earlier, slopes)

    def record(self, tape: Tape, values: Span) -> Span:
        """Record it; the earlier values are the first of `values`."""
        earlier = values.part(0, self.slopes.shape[1])
        return linear.add_dense(tape, self.slopes, earlier, tape.constant(self.intercept))


def integrate_out(precision: np.ndarray, cross: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Integrate some values out of the precision of those before; return their slopes on those.

    `within` is their own precision, or its diagonal, and `cross` that with the earlier values.
    """
    slopes = -cross / within[:, None] if within.ndim == 1 else -np.linalg.solve(within, cross)
    earlier = cross.shape[1]
    precision[:earlier, :earlier] += cross.T @ slopes
    return slopes


class Coefficients(NamedTuple):
    """The coefficients given the earlier values: `root` times the sum of a mean and white noise."""

    root: np.ndarray
    regression: Regression


def condition_coefficients(
    precision: np.ndarray, mean: np.ndarray, rows: slice, metric: np.ndarray
) -> Coefficients:
    """Return the law of the coefficients, which are these `rows`, and integrate them out."""
    root = mended_root(precision[rows, rows], metric)
    cross = root.T @ precision[rows, : rows.start]
    slopes = integrate_out(precision, cross, np.ones(len(root)))
    return Coefficients(root, Regression.through(np.zeros(len(root)), slopes, mean[: rows.start]))


class DenseBlock(NamedTuple):
    """A block given the earlier values. Its directions are the columns of `vectors`."""

    block: Block
    rows: slice
    vectors: np.ndarray
    directions: Directions
    regression: Regression

    def record(self, tape: Tape, prior: TermPrior, noise: Span, values: Span) -> Span:
        """Record the block's stages, and return its own part of `values`."""
        vectors = self.vectors
        basis = Basis(
            lambda source, target: linear.add_dense(tape, vectors, source, target),
            # Such a term's levels are independent, so its vectors are orthonormal.
            lambda source: linear.add_dense(tape, vectors.T, source, tape.zeros(source.size)),
        )
        mean = self.regression.record(tape, values)
        own_values = values.part(self.rows.start, self.rows.stop)
        prior.record_block(self.block.column, self.directions, basis, mean, noise, own_values)
        return own_values


def condition_block(
    precision: np.ndarray, mean: np.ndarray, rows: slice, block: Block, working: np.ndarray
) -> DenseBlock:
    """Return the law of a block, whose values are these `rows`, and integrate them out.

    Its directions make both its prior and its posterior precision diagonal, or nearly.
    """
    term = block.term
    posterior = precision[rows, rows]
    matrices = components(term)
    prior = prior_precision(term, working[term.parameters])
    is_diagonal = len(matrices) == 1
    nudged = posterior if is_diagonal else posterior + _nudge(term, working[term.parameters])
    vectors = linalg.eigh(nudged, prior.toarray() if term.precisions else None)[1]

    rotated = vectors.T @ posterior @ vectors
    # Where the likelihood curves the wrong way, the prior stands in for the posterior.
    diagonal = np.maximum(np.diag(rotated), 1)
    np.fill_diagonal(rotated, diagonal)
    cross = vectors.T @ precision[rows, : rows.start]
    slopes = integrate_out(precision, cross, diagonal if is_diagonal else rotated)

    diagonals = np.array([(vectors * (matrix @ vectors)).sum(axis=0) for matrix in matrices])
    directions = Directions(1 / diagonal, diagonal**-0.5, diagonals, is_diagonal)
    regression = Regression.through(vectors.T @ (prior @ mean[rows]), slopes, mean[: rows.start])
    return DenseBlock(block, rows, vectors, directions, regression)


def _nudge(term: Term, values: np.ndarray) -> np.ndarray:
    """Return a small multiple of the derivative of a term's precision in its parameters.

    Where the data say little, any directions would serve at the centre. Adding this picks those
    in which the prior stays nearly diagonal as its parameters move.
    """
    step = np.zeros(len(values))
    for axis in term.precisions:
        # One axis's parameters move by unequal steps, or they might only scale it.
        step[list(axis.parameters)] = _STEP * axis.unit / 2.0 ** np.arange(len(axis.parameters))
    prior = prior_precision(term, values).toarray()
    change = prior_precision(term, values + step).toarray() - prior
    size = np.abs(linalg.eigvalsh(change, prior)).max()
    return change * (_NUDGE / size if size else 0)

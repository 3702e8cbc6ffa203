"""A field that starts afresh each year, or in each category: its prior, corrected in low rank.

One year's tows inform few directions of that year's field, some 10 to 30 of 700. So each field is
white noise, *coloured* by an exact root of its prior at the present range and σ. Only along the
informed directions is that noise first moved and narrowed to what the data say.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from cpgbayes.inference.nuts.coordinates.dense import Regression, integrate_out
from cpgbayes.inference.nuts.coordinates.gaussian import Block, JointGaussian, consecutive
from cpgbayes.inference.nuts.coordinates.term_prior import (
    MOST_EIGENVECTORS,
    Directions,
    TermPrior,
)
from cpgbayes.inference.nuts.stages import effects, factors, linear
from cpgbayes.inference.nuts.stages.linear import DenseBlocks
from cpgbayes.inference.nuts.tape import Span, Tape
from cpgbayes.terms import Term
from cpgbayes.terms.precision import Precision

# A direction is informed if the data's precision along it is over this share of the prior's.
_LEAST_INFORMATION = 0.25
# On a finer mesh, solving with the sparse root is quicker than a product with the eigenvectors.
_MOST_NODES_FOR_EIGENVECTORS = 1000
# The noise is corrected along any combination whose variance is wrong by this factor.
_WORST_VARIANCE = 1.5


def is_repeated_field(term: Term) -> bool:
    """Say whether a term is several independent fields, whose prior has a known root."""
    has_root = term.within is not None and term.within.root is not None
    is_repeated = term.series > 1 and term.process is None
    return has_root and is_repeated and term.nodes <= MOST_EIGENVECTORS


def _uses_eigenvectors(within: Precision) -> bool:
    return within.generator is not None and within.size <= _MOST_NODES_FOR_EIGENVECTORS


@dataclass(frozen=True)
class Informed:
    """The informed directions of each of a term's fields.

    Attributes
    ----------
    block : Block
    white : list of numpy.ndarray, shape (directions, nodes)
        For each field, orthonormal directions of its white noise.
    coloured : list of numpy.ndarray, shape (directions, nodes)
        What each of those is on the mesh, at the centre.
    information : numpy.ndarray
        The data's precision along each, over the prior's.
    white_mean : numpy.ndarray, shape (fields, nodes)
        The white noise that gives the fields at the centre.
    """

    block: Block
    white: list[np.ndarray]
    coloured: list[np.ndarray]
    information: np.ndarray
    white_mean: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """The `white_mean` along each direction."""
        return np.concatenate([x @ y for x, y in zip(self.white, self.white_mean, strict=True)])


def informed_directions(gaussian: JointGaussian, block: Block, working: np.ndarray) -> Informed:
    """Find what the data say of each field, beyond what the coefficients can account for."""
    term = block.term
    within = term.within
    assert within is not None
    values = working[term.parameters]
    prior = sparse.csr_array(within.matrix(within.evaluate(values, with_slopes=False).data))
    root = _prior_root(within, values)
    covariance = root @ root.T

    white = []
    information = []
    for field in consecutive([term.nodes] * term.series, gaussian.slices[block].start):
        rows = gaussian.precision[field]
        of_data = rows[:, field] - prior
        # Only the vertices around this year's tows have any, which makes the problem smaller.
        touched = np.flatnonzero(np.abs(of_data.diagonal()) > 1e-9 * prior.diagonal())
        explained = rows[touched][:, gaussian.coefficients] @ gaussian.given_effects
        remaining = of_data[touched][:, touched].toarray() - explained @ explained.T
        lower = np.linalg.cholesky(covariance[np.ix_(touched, touched)])
        strengths, axes = np.linalg.eigh(lower.T @ remaining @ lower)
        is_informed = strengths > _LEAST_INFORMATION
        loadings = linalg.solve_triangular(lower, axes[:, is_informed], lower=True, trans="T")
        white.append(loadings.T @ root[touched])
        information.append(strengths[is_informed])

    fields = gaussian.mean[gaussian.slices[block]].reshape(term.series, term.nodes)
    coloured = [directions @ root.T for directions in white]
    return Informed(block, white, coloured, np.concatenate(information), fields @ prior @ root)


def _prior_root(within: Precision, values: np.ndarray) -> np.ndarray:
    """Return the dense matrix that `_coloured` multiplies by, at some working parameters."""
    if _uses_eigenvectors(within):
        spectrum = within.spectrum
        return spectrum.vectors / np.sqrt(within.weights_at(values)[0] @ spectrum.diagonals)
    assert within.root is not None
    assert within.mass is not None
    return within.root.cholesky(values).solve(np.diag(np.sqrt(within.mass)))


def _coloured(tape: Tape, prior: TermPrior, weights: Span, white: Span) -> Span:
    """Record the fields that have their prior law if `white` is standard normal."""
    within = prior.term.within
    assert within is not None
    if _uses_eigenvectors(within):
        spectrum = within.spectrum
        sds = effects.square_root(tape, prior.along(spectrum.diagonals, weights), inverse=True)
        scaled = effects.rows_times(tape, white, sds)
        return linear.add_along_axis(tape, spectrum.vectors, 1, scaled, tape.zeros(white.size))
    assert within.root is not None
    assert within.mass is not None
    scale = effects.square_root(tape, prior.scale())
    root_weights = effects.add_outer_product(tape, scale, prior.matrix_weights(within.root))
    scales = np.sqrt(within.mass)
    return factors.solve_with_root(tape, within.root.matrices, root_weights, scales, white)


def reduced(
    gaussian: JointGaussian, dense: slice, terms: Sequence[Informed]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision and mean of the dense values, the informed ones and the coefficients."""
    # Each piece is some of the values, and the directions among them that are kept; None for all.
    pieces: list[tuple[slice, np.ndarray | None]] = [(dense, None)]
    for informed in terms:
        term = informed.block.term
        fields = consecutive([term.nodes] * term.series, gaussian.slices[informed.block].start)
        pieces += zip(fields, informed.coloured, strict=True)
    pieces.append((gaussian.coefficients, None))
    kept = consecutive([x.stop - x.start if y is None else len(y) for x, y in pieces])
    piece_starts = [values.start for values, _ in pieces]

    precision = np.zeros((kept[-1].stop, kept[-1].stop))
    for first, (values, directions) in enumerate(pieces):
        rows = gaussian.precision[values]
        met = np.unique(np.searchsorted(piece_starts, rows.indices, side="right") - 1)
        for second in met[met <= first]:
            other_values, other_directions = pieces[second]
            between = rows[:, other_values]
            between = between.toarray() if directions is None else directions @ between
            if other_directions is not None:
                between = between @ other_directions.T
            precision[kept[first], kept[second]] = between
            precision[kept[second], kept[first]] = between.T
    means = [gaussian.mean[dense], *(x.mean for x in terms), gaussian.mean[gaussian.coefficients]]
    return precision, np.concatenate(means)


class RepeatedBlock(NamedTuple):
    """A term's fields given the earlier values, of which its informed ones are these `rows`.

    The fields meet through the coefficients and the later terms. `joint_axes` are the few
    combinations of their noise whose spread that changes much, and `joint_spreads` say how much.
    """

    informed: Informed
    rows: slice
    directions: Directions
    regression: Regression
    joint_axes: np.ndarray
    joint_spreads: np.ndarray

    def record(self, tape: Tape, prior: TermPrior, noise: Span, values: Span) -> Span:
        """Record the stages, and return the fields. This turns `noise` into their white noise."""
        informed = self.informed
        count = len(informed.information)
        weights = prior.weights()
        directions = DenseBlocks.of(*informed.white)

        # The noise along the informed directions, and what the posterior makes of it.
        along = linear.add_blocks(tape, directions, noise, tape.zeros(count))
        correction = linear.add_multiple(tape, -1.0, along, tape.constant(-informed.mean))
        joint = linear.add_dense(
            tape, self.joint_axes.T, along, tape.zeros(len(self.joint_spreads))
        )
        linear.add_dense(tape, self.joint_axes * (self.joint_spreads - 1), joint, along)
        mean = self.regression.record(tape, values)
        precision = prior.along(self.directions.diagonals, weights)
        rescaled = values.part(self.rows.start, self.rows.stop)
        share, spread = self.directions.share, self.directions.spread
        effects.add_rescaled(tape, share, spread, precision, mean, along, rescaled)

        # Colouring will scale these by their prior sd, so that is taken out first.
        standardised = effects.rows_times(tape, rescaled, effects.square_root(tape, precision))
        effects.count_logs(tape, 0.5, precision)
        linear.add_multiple(tape, 1.0, standardised, correction)

        linear.add_multiple(tape, 1.0, tape.constant(informed.white_mean), noise)
        white = linear.add_transposed_blocks(tape, directions, correction, noise)
        effects.count_standard_normal(tape, white)
        return _coloured(tape, prior, weights, white)


def condition_repeated(
    precision: np.ndarray, mean: np.ndarray, rows: slice, informed: Informed
) -> RepeatedBlock:
    """Return the law of a term's informed values, these `rows`, and integrate them out."""
    within = informed.block.term.within
    assert within is not None
    posterior = precision[rows, rows].copy()
    diagonal = np.maximum(np.diag(posterior), 1)
    np.fill_diagonal(posterior, diagonal)
    spread = diagonal**-0.5
    relative, axes = np.linalg.eigh(posterior * np.outer(spread, spread))
    # No combination is wider than its prior.
    relative = np.maximum(relative, (axes**2).T @ spread**2)
    is_far = np.abs(np.log(relative)) > np.log(_WORST_VARIANCE)

    scaled_axes = axes / spread[:, None]
    mended = scaled_axes * relative @ scaled_axes.T
    slopes = integrate_out(precision, precision[rows, : rows.start], mended)
    regression = Regression.through(mean[rows], slopes, mean[: rows.start])
    vectors = np.vstack(informed.coloured).T
    diagonals = np.array([(vectors * (x @ vectors)).sum(axis=0) for x in within.matrices])
    directions = Directions(1 / diagonal, spread, diagonals, is_diagonal=False)
    joint = (axes[:, is_far], relative[is_far] ** -0.5)
    return RepeatedBlock(informed, rows, directions, regression, *joint)

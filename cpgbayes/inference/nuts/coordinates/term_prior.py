"""A term's prior as its parameters move, and how one of its blocks follows that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.inference.nuts.coordinates.gaussian import components
from cpgbayes.inference.nuts.stages import effects, factors, linear, parameters
from cpgbayes.inference.nuts.tape import Span, Tape
from cpgbayes.terms import Term
from cpgbayes.terms.covariance import covariance_factor
from cpgbayes.terms.precision import Precision


class Directions(NamedTuple):
    """Directions in which a block is rescaled. Each has a prior variance of 1 at the centre.

    Attributes
    ----------
    share : numpy.ndarray, shape (directions,)
        The posterior variance there: 0 if the data fix the direction, 1 if they say nothing of it.
    spread : numpy.ndarray, shape (directions,)
        What multiplies its noise.
    diagonals : numpy.ndarray, shape (components, directions)
        vᵀMv for each direction v and each component M of the term's precision.
    is_diagonal : bool
        Whether the components have nothing else, so that the directions' priors stay independent.
    """

    share: np.ndarray
    spread: np.ndarray
    diagonals: np.ndarray
    is_diagonal: bool


class Basis(NamedTuple):
    """Two functions that record products with a block's directions, V.

    ``expand(source, target)`` adds V times the source to the target. ``resolve(source)`` returns
    V⁻¹ times the source; only a term with several effects to a level needs it.
    """

    expand: Callable[[Span, Span], object]
    resolve: Callable[[Span], Span]


class TermPrior:
    """Records the stages that depend on one term's parameters.

    Parameters
    ----------
    tape : Tape
    term : Term
    at_centre : numpy.ndarray
        All the working parameters at the centre.
    working : Span
        Where the tape holds them now.
    """

    def __init__(self, tape: Tape, term: Term, at_centre: np.ndarray, working: Span) -> None:
        self.term = term
        self._tape = tape
        self._positions = working.start + term.parameters
        self._innovations: list[Span] = []
        covariance = term.covariance
        self._factor = covariance.factor(at_centre[term.parameters])[0]

        arguments = covariance.defaults.copy()
        arguments[: covariance.count] = at_centre[term.parameters[: covariance.count]]
        is_read = np.arange(len(arguments)) < covariance.count
        # An sd that is held at zero counts as 1 here. Its row of the factor hides those values.
        is_off = (arguments == 0) & (np.arange(len(arguments)) < covariance.size)
        arguments[is_off] = 1
        positions = tape.constant(arguments).indices
        read = np.flatnonzero(is_read & ~is_off)
        positions[read] = self._positions[read]
        factor = covariance_factor(arguments, covariance.size)[0]
        self._regressions = parameters.effect_regressions(tape, positions, factor)
        for axis in term.precisions:
            _check_root(axis, at_centre[term.parameters])
        self._axis_weights = [self.matrix_weights(axis) for axis in term.precisions]

    def matrix_weights(self, precision: Precision) -> Span:
        """Return the weights of the matrices of one of its axes, or of that axis's root."""
        return parameters.matrix_weights(self._tape, precision, self._positions)

    def scale(self, column: int = 0) -> Span:
        """Return what multiplies a block's precision: for most terms, (σ at the centre / σ)²."""
        return self._regression(column, column)

    def weights(self, column: int = 0) -> Span:
        """Return the weight of each component of a block's precision, its `scale` included."""
        weights = self.scale(column)
        for of_axis in self._axis_weights:
            weights = effects.add_outer_product(self._tape, weights, of_axis)
        return weights

    def along(self, diagonals: np.ndarray, weights: Span) -> Span:
        """Return the prior precision along each of some directions, given their `diagonals`."""
        precision = self._tape.zeros(diagonals.shape[1])
        return linear.add_dense(self._tape, diagonals.T, weights, precision, may_round=False)

    def record_block(
        self,
        column: int,
        directions: Directions,
        basis: Basis,
        mean: Span,
        noise: Span,
        values: Span,
    ) -> None:
        """Record a block's values and their prior, from its mean and noise along the directions.

        A term's blocks must be recorded in order.
        """
        tape = self._tape
        innovations = values
        if column:
            # The level's earlier effects move this one's prior mean, and its posterior follows as
            # far as the data let it.
            innovations = tape.zeros(values.size)
            prior_mean = tape.zeros(values.size)
            for earlier, source in enumerate(self._innovations):
                multiple = self._regression(column, earlier)
                effects.add_outer_product(tape, multiple, source, prior_mean)
            held_back = sparse.diags_array(directions.share - 1)
            linear.add_sparse(tape, held_back, basis.resolve(prior_mean), mean)
            linear.add_multiple(tape, 1.0, prior_mean, values)

        weights = self.weights(column)
        precision = self.along(directions.diagonals, weights)
        rescaled = tape.zeros(values.size)
        share, spread = directions.share, directions.spread
        effects.add_rescaled(tape, share, spread, precision, mean, noise, rescaled)
        basis.expand(rescaled, innovations)
        if column:
            linear.add_multiple(tape, 1.0, innovations, values)
        self._innovations.append(innovations)

        if directions.is_diagonal:
            effects.count_independent_normal(tape, precision, rescaled)
        else:
            effects.count_quadratic(tape, components(self.term), weights, innovations)
            self._count_log_determinant(column)

    def add_effects(self, column: int, values: Span, target: Span) -> None:
        """Add what a block's values contribute to the term's effects, which are the `target`."""
        if len(self._factor) == 1:
            linear.add_multiple(self._tape, self._factor[0, 0], values, target)
        else:
            loadings = sparse.kron(sparse.eye_array(values.size), self._factor[:, [column]])
            linear.add_sparse(self._tape, loadings, values, target)

    def _regression(self, row: int, column: int) -> Span:
        start = row * len(self._factor) + column
        return self._regressions.part(start, start + 1)

    def _count_log_determinant(self, column: int) -> None:
        """Add half the log-determinant of a block's precision, axis by axis."""
        tape = self._tape
        levels = self.term.shape[0]
        effects.count_logs(tape, levels / 2, self.scale(column))
        for axis, weights in zip(self.term.precisions, self._axis_weights, strict=True):
            repeats = levels // axis.size
            if not axis.parameters:
                continue
            if has_spectrum(axis):
                effects.count_logs(tape, repeats / 2, self.along(axis.spectrum.diagonals, weights))
            elif axis.root is not None:
                root_weights = self.matrix_weights(axis.root)
                factors.count_log_determinant(tape, repeats, axis.root.matrices, root_weights)
            else:
                factors.count_log_determinant(tape, repeats / 2, axis.matrices, weights)


def _check_root(axis: Precision, values: np.ndarray) -> None:
    """Refuse a root that is not the precision's, for it would silently change the prior."""
    if axis.root is None or axis.mass is None:
        return

    def times(precision: Precision, x: np.ndarray) -> np.ndarray:
        pairs = zip(precision.weights_at(values)[0], precision.matrices, strict=True)
        return np.sum([weight * (matrix @ x) for weight, matrix in pairs], axis=0)

    probe = np.random.default_rng(0).standard_normal(axis.size)
    expected = times(axis, probe)
    found = times(axis.root, times(axis.root, probe) / axis.mass)
    if np.linalg.norm(found - expected) > 1e-8 * np.linalg.norm(expected):
        raise AssertionError("a term's precision is not root @ inv(mass) @ root")


# Eigenvectors are dense, so a longer axis does without.
MOST_EIGENVECTORS = 4000


def has_spectrum(axis: Precision) -> bool:
    """Say whether one set of eigenvectors serves at all its parameters, and is worth finding."""
    return axis.generator is not None and axis.size <= MOST_EIGENVECTORS

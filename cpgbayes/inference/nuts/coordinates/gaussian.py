"""The joint Gaussian of a part's effects and coefficients at the centre, in blocks.

A term's *values* are its effects, standardised by the factor of their covariance at the centre.
The coefficients' values are the changes in their unbounded coordinates.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from cpgbayes.inference.nuts.centre import Centre
from cpgbayes.inference.nuts.submodel import Submodel
from cpgbayes.sparse import inverse_root
from cpgbayes.terms import Term

# The least curvature that is granted to the coefficients, in units of `Marginal.metric`.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True)
class Block:
    """One effect of one term, at all its levels; `column` says which of a level's effects."""

    term: Term
    column: int = 0

    @property
    def size(self) -> int:
        """The number of its values."""
        return self.term.shape[0]


def blocks_of(terms: Sequence[Term]) -> list[Block]:
    """Return the terms' blocks, in order."""
    return [Block(term, column) for term in terms for column in range(term.shape[1])]


def consecutive(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """Return slices of these sizes, one after another."""
    ends = list(itertools.accumulate(sizes, initial=start))
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def components(term: Term) -> list[sparse.csr_array]:
    """Return the matrices of a term's precision: every product of one from each of its axes."""
    series = sparse.eye_array(
        term.shape[0] // math.prod(axis.size for axis in term.precisions), format="csr"
    )
    choices = itertools.product(*(axis.matrices for axis in term.precisions))
    return [
        reduce(lambda left, right: sparse.kron(left, right, format="csr"), choice, series)
        for choice in choices
    ]


def component_weights(term: Term, values: np.ndarray) -> np.ndarray:
    """Return the weights of the `components` at the term's working parameters."""
    return reduce(np.kron, [axis.weights_at(values)[0] for axis in term.precisions], np.ones(1))


def prior_precision(term: Term, values: np.ndarray) -> sparse.csr_array:
    """Return the precision of one of a term's blocks, at its working parameters."""
    pairs = zip(component_weights(term, values), components(term), strict=True)
    return sparse.csr_array(sum(weight * matrix for weight, matrix in pairs))


class JointGaussian:
    """The mean and precision of some blocks' values, followed by those of the coefficients.

    Attributes
    ----------
    mean : numpy.ndarray
    precision : scipy.sparse.csr_array
    slices : dict
        Where each block's values are.
    coefficients : slice
    coefficient_positions : numpy.ndarray
        Where a state holds the coefficients.
    metric : numpy.ndarray
        `Marginal.metric` among them.
    given_effects : numpy.ndarray
        A root of their covariance given all the effects.
    """

    def __init__(self, part: Submodel, centre: Centre, blocks: Sequence[Block]) -> None:
        structure = part.structure
        free = np.intersect1d(structure.free, part.parameters)
        positions = self.coefficient_positions = np.setdiff1d(free, centre.outer)
        *of_blocks, self.coefficients = consecutive([*(x.size for x in blocks), len(positions)])
        self.slices = dict(zip(blocks, of_blocks, strict=True))

        means = []
        priors = []
        to_state = []
        for block in blocks:
            term = block.term
            values = centre.working[term.parameters]
            effects = np.arange(term.effects.start, term.effects.stop)
            latent = centre.latent[effects - len(structure.parameters)].reshape(term.shape)
            means.append(latent[:, block.column])
            priors.append(prior_precision(term, values))
            loadings = term.covariance.factor(values)[0][:, block.column]
            entries = (effects, np.repeat(np.arange(block.size), len(loadings)))
            shape = (structure.size, block.size)
            to_state.append(sparse.coo_array((np.tile(loadings, block.size), entries), shape))
        means.append(np.zeros(len(positions)))
        priors.append(sparse.csr_array(centre.prior_precision[np.ix_(positions, positions)]))
        entries = (positions, np.arange(len(positions)))
        shape = (structure.size, len(positions))
        to_state.append(sparse.coo_array((centre.derivatives[positions], entries), shape))

        self.mean = np.concatenate(means)
        self.precision = sparse.csr_array(sparse.block_diag(priors))
        self.precision += _information(part, centre, sparse.hstack(to_state, format="csr"))
        self.metric = centre.metric[np.ix_(positions, positions)]
        among_coefficients = self.precision[self.coefficients, self.coefficients].toarray()
        self.given_effects = mended_root(among_coefficients, self.metric)


def _information(part: Submodel, centre: Centre, to_state: sparse.csr_array) -> sparse.csr_array:
    """Return the rows' precision for the values, of which a state changes by `to_state` times."""
    designs = {slot: part.structure.training.matrices[slot] @ to_state for slot in part.slots}
    total = sparse.csr_array((to_state.shape[1], to_state.shape[1]))
    for first, second in itertools.combinations_with_replacement(part.slots, 2):
        weights = centre.row_weights[first, second]
        if weights.any():
            product = designs[first].T.tocsr() @ (sparse.diags_array(weights) @ designs[second])
            total += product if first == second else product + product.T
    return total


def mended_root(precision: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return a root of the inverse, having mended any curvature that is not positive."""
    try:
        return inverse_root(precision)
    except np.linalg.LinAlgError:
        basis = inverse_root(metric)
        curvatures, axes = np.linalg.eigh(basis.T @ precision @ basis)
        return basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))

"""A map from near-standard-normal values to the parameters and effects, built from a quick fit.

One fixed linear map would leave a funnel wherever a variance is near zero, so this one follows
the variances. They come first. Each random effect is then a block, placed by its Gaussian law
given the blocks before it, with those after it integrated out. In the eigenvectors of a block's
information L, effects of prior standard deviation s are

    s * (s * r / (1 + s² L) + z / sqrt(1 + s² L)),

where r is the data's pull on them: non-centred where the data are weak, centred where they are
strong. The coefficients and the family's scalars are a block too. The map is exact and invertible
whatever the approximation's quality, which decides only how fast the sampler moves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgbayes.description import RandomTerm
from cpgbayes.description.prior_density import PriorTable, prior_curvature
from cpgbayes.inference.arrow import Arrow, inverse_root
from cpgbayes.inference.entries import Entries, direct_entries, term_entries
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.result import Gaussian
from cpgbayes.terms.grouped import covariance_factor

# A term with more levels comes last, where its information is diagonal and needs no rotation.
_MOST_ROTATED = 400


class Whitening(NamedTuple):
    """The map, as arrays for the kernels of `whitened`.

    Attributes
    ----------
    blocks : numpy.ndarray
        A row per block: its start among the values, its size, where `matrices` holds its rotation
        (-1: none) and its coupling, the coupling's width, its term's first parameter and number of
        effects (0: the coefficients' block), and which of the effects it is.
    places : numpy.ndarray
        Each value's place in a state: first the blocks, then the variances.
    vectors : numpy.ndarray
        Per value, the pull and the information.
    matrices : numpy.ndarray
    origin : numpy.ndarray
        The unbounded coordinates of the quick fit's parameters.
    outer_root : numpy.ndarray
        The root of the covariance of the variances' coordinates.
    """

    blocks: np.ndarray
    places: np.ndarray
    vectors: np.ndarray
    matrices: np.ndarray
    origin: np.ndarray
    outer_root: np.ndarray


@dataclass
class _Block:
    places: np.ndarray
    term: RandomTerm | None = None
    column: int = 0
    start: int = 0
    rotation: np.ndarray | None = None
    information: np.ndarray | None = None
    pull: np.ndarray | None = None
    coupling: np.ndarray | None = None

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.places))


def whiten(
    marginal: Marginal, point: np.ndarray, gaussian: Gaussian, priors: PriorTable
) -> Whitening:
    """Build the map around the posterior mode `point`."""
    structure, count = marginal.structure, len(marginal.structure.parameters)
    origin = gaussian.bounds.coordinates(point[:count])
    slopes = gaussian.bounds.expand(origin)[1]
    direct = np.intersect1d(structure.free, structure.with_role("coefficient", "scalar"))
    outer = np.setdiff1d(structure.free, direct)
    # Earlier blocks take later variances as known, so the best known terms go first.
    terms = [item.term for item in marginal.terms]
    large = terms.pop(0) if terms and terms[0].shape[0] > _MOST_ROTATED else None
    blocks = [block for term in terms for block in _columns(term)] + [_Block(direct)]
    size = sum(len(block.places) for block in blocks)
    blocks += _columns(large) if large else []
    for block, start in zip(blocks, np.cumsum([0, *(len(b.places) for b in blocks)]), strict=False):
        block.start = int(start)
    places = np.concatenate([block.places for block in blocks])

    # The Gaussian's linear term is set so that its mode is the quick fit's.
    lead, border, information = _information(marginal, point, large, places[:size], slopes)
    own = slice(size - len(direct), size)
    steps = 1e-4 * np.where(gaussian.bounds.curved, 1, [item.unit for item in structure.parameters])
    information[own, own] += prior_curvature(origin, priors, steps)[np.ix_(direct, direct)]
    centre = np.where(places[:size] >= count, point[places[:size]], 0.0)
    if large:
        effects, precision = (
            point[large.effects].reshape(large.shape),
            _inverse_factor(large, point),
        )
        precision = precision.T @ precision
        for block in blocks[-large.shape[1] :]:
            column = block.column
            block.information = lead[:, column, column].clip(0)
            block.coupling = border[column :: large.shape[1]]
            block.pull = block.information * effects[:, column] + block.coupling @ centre
            block.pull += effects @ precision[column]
        values, vectors = np.linalg.eigh(lead)
        lead = vectors * values.clip(0)[:, None] @ vectors.transpose(0, 2, 1) + precision
        solved = np.linalg.solve(lead, border.reshape(*large.shape, size)).reshape(border.shape)
        information -= border.T @ solved
    _eliminate(
        [b for b in blocks if b.term is None or b.term is not large],
        information,
        centre,
        point,
        marginal,
    )

    root = gaussian.factor[outer] / slopes[outer, None]
    return _pack(blocks, np.r_[places, outer], origin, _tamed_root(root @ root.T))


def _columns(term: RandomTerm) -> list[_Block]:
    places = np.arange(term.effects.start, term.effects.stop).reshape(term.shape)
    return [_Block(places[:, column], term, column) for column in range(term.shape[1])]


def _inverse_factor(term: RandomTerm, point: np.ndarray) -> np.ndarray:
    factor = covariance_factor(point[term.parameters].copy(), term.shape[1])[0]
    # A standard deviation may be fixed at zero.
    return np.linalg.inv(factor + np.diag(1e-6 * (np.diag(factor) == 0)))


def _information(
    marginal: Marginal,
    point: np.ndarray,
    large: RandomTerm | None,
    places: np.ndarray,
    slopes: np.ndarray,
) -> Arrow:
    """Return the likelihood's information: the large term's, then that of `places`, in order."""
    structure = marginal.structure
    shape = large.shape if large else (0, 0)
    lead = shape[0] * shape[1]
    # Fixed parameters all land in one spare place, which is dropped.
    position = np.full(structure.size, lead + len(places), dtype=np.uint32)
    position[places] = lead + np.arange(len(places))
    parts = [term_entries(structure, t, t.effects.start) for t in structure.terms if t is not large]
    rest = Entries.join([*parts, direct_entries(structure)], len(structure.y))
    parts = [rest._replace(columns=position[rest.columns])]
    if large:
        parts.insert(0, term_entries(structure, large, 0))
    predictors = marginal.offsets + [matrix @ point for matrix in structure.training.matrices]
    blocks, border, corner = Arrow.information(
        Entries.join(parts, len(structure.y)),
        marginal.derivatives(predictors).hessian,
        shape,
        lead + len(places) + 1,
    )
    scale = np.r_[slopes, np.ones(structure.size - len(slopes))][places]
    return Arrow(blocks, border[:, :-1] * scale, corner[:-1, :-1] * np.outer(scale, scale))


def _eliminate(
    blocks: list[_Block],
    information: np.ndarray,
    centre: np.ndarray,
    point: np.ndarray,
    marginal: Marginal,
) -> None:
    """From the last block to the first, record each one's law and then integrate it out."""
    for block in reversed(blocks):
        own, before = block.span, slice(0, block.start)
        if block.term is None:
            block.rotation = root = _direct_root(
                information[own, own], marginal.metric, block.places
            )
            block.information = np.zeros(len(root))
            block.coupling = root.T @ information[own, before]
            block.pull = block.coupling @ centre[before]
            information[before, before] -= block.coupling.T @ block.coupling
            continue
        values, block.rotation = np.linalg.eigh(information[own, own])
        block.information = values.clip(0)
        block.coupling = block.rotation.T @ information[own, before]
        # The prior of this effect given the term's earlier ones, at the quick fit's variances.
        weights, levels = (
            _inverse_factor(block.term, point)[block.column, : block.column + 1],
            len(values),
        )
        family = slice(block.start - block.column * levels, own.stop)
        prior_pull = weights[-1] * (weights @ centre[family].reshape(-1, levels))
        block.pull = block.information * (block.rotation.T @ centre[own])
        block.pull += block.coupling @ centre[before] + block.rotation.T @ prior_pull
        information[family, family] += np.kron(np.outer(weights, weights), np.eye(levels))
        reduced = block.rotation.T @ information[own, before]
        reduced /= np.sqrt(block.information + weights[-1] ** 2)[:, None]
        information[before, before] -= reduced.T @ reduced


def _direct_root(information: np.ndarray, metric: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the root of the inverse, mending curvature that is not positive."""
    try:
        return inverse_root(information)
    except np.linalg.LinAlgError:
        basis = inverse_root(metric[np.ix_(places, places)])
        values, vectors = np.linalg.eigh(basis.T @ information @ basis)
        return basis @ vectors / np.sqrt(np.maximum(np.abs(values), 0.1))


def _tamed_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric root, so that each value stays tied to one variance; at most 2 wide."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(1e-12, 4)) @ vectors.T


def _pack(
    blocks: list[_Block], places: np.ndarray, origin: np.ndarray, outer_root: np.ndarray
) -> Whitening:
    rows, matrices, used = [], [np.zeros(0)], 0
    for block in blocks:
        assert block.coupling is not None
        offsets = []
        for matrix in (block.rotation, block.coupling):
            offsets.append(-1 if matrix is None else used)
            if matrix is not None:
                matrices.append(matrix.ravel())
                used += matrix.size
        term = (block.term.parameters.start, block.term.shape[1]) if block.term else (0, 0)
        rows.append(
            (block.start, len(block.places), *offsets, block.coupling.shape[1], *term, block.column)
        )
    vectors = np.hstack([np.array([block.pull, block.information]) for block in blocks])
    return Whitening(
        np.array(rows, dtype=np.int64),
        places.astype(np.int64),
        np.ascontiguousarray(vectors),
        np.concatenate(matrices),
        origin,
        np.ascontiguousarray(outer_root),
    )

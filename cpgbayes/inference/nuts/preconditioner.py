"""Builds the sampler's coordinates from a Laplace fit; see `layout`, and docs/engine.md.

The map is exact and invertible whatever the approximation's quality, which decides only how fast
the sampler moves.
"""

import itertools
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cpgbayes.description.walls import SOFTNESS, Walls
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.mode import Mode
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.nuts.axes import AxisTable, Pool, tail_bases
from cpgbayes.inference.nuts.layout import BLOCK, NONE, Coordinates, SparseParts
from cpgbayes.sparse import Cholesky, SymbolicAnalysis, inverse_root
from cpgbayes.terms import Term

# A term joins the head if it has at most this many levels, and the head at most this many values.
_MOST_LEVELS, _MOST_HEAD = 400, 900
_PROBES = 512
_NUDGE = 0.15


@dataclass
class _Block:
    """One block; `places` are among the latent values and then the coefficients and scalars."""

    places: np.ndarray
    term: Term | None = None
    column: int = 0
    start: int = 0
    basis: Any = None
    coupling: Any = None
    diagonals: Any = None
    bases: list = field(default_factory=list)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.places))


class Preconditioner:
    """The coordinates around a posterior mode.

    Parameters
    ----------
    marginal, mode, target
        Of the search that found the mode.
    root : numpy.ndarray
        The root of the covariance of the working parameters.

    Attributes
    ----------
    coordinates : Coordinates
    parts : SparseParts or None
    """

    def __init__(self, marginal: Marginal, mode: Mode, target: Target, root: np.ndarray) -> None:
        bounds = target.bounds
        structure = self._structure = marginal.structure
        self._working, origin = mode.working, bounds.coordinates(mode.working)
        slopes = bounds.expand(origin)[1]
        direct = np.intersect1d(structure.free, structure.with_role("coefficient", "scalar"))
        outer = np.setdiff1d(structure.free, direct)
        head, tail = self._blocks(len(direct))
        places = np.concatenate([block.places for block in head + tail])
        curvature = target.prior_curvature(origin)[np.ix_(direct, direct)]
        joint = _joint_precision(marginal, mode, direct, slopes[direct], curvature)[places][
            :, places
        ]
        self._centre = np.r_[mode.latent, np.zeros(len(direct))][places]
        self._pull, self._share, self._spread = np.zeros((3, len(places)))
        split = head[-1].span.stop
        precision, cholesky, coupling = joint[:split, :split].toarray(), None, joint[split:, :split]
        if tail:
            cholesky = self._integrate_tail(tail, joint[split:, split:], coupling, precision)
        metric = marginal.metric[np.ix_(direct, direct)]
        for block in reversed(head):
            self._integrate(block, precision, metric)
        dense = [np.zeros((0, 0))] * 2
        given = _direct_root(joint[head[-1].span, head[-1].span].toarray(), metric)
        # For grouped terms alone, two solves with the factor may be quicker than dense products.
        if cholesky is not None and (
            any(block.bases for block in tail) or np.prod(coupling.shape) < len(cholesky.values)
        ):
            dense = self._regressions(head[-1], given, tail, cholesky, coupling.toarray())
        own_root = root[outer] / slopes[outer, None]
        matrices, axes = Pool(), AxisTable()
        blocks, law_places = self._pack(head + tail, matrices, axes)
        self.coordinates = Coordinates(
            blocks,
            len(head),
            origin,
            *bounds,
            direct,
            outer,
            _tamed_root(own_root @ own_root.T),
            np.zeros((len(outer), len(places))),
            self._pull,
            self._share,
            self._spread,
            law_places,
            matrices.joined(),
            Walls.of(
                structure, mode.working, direct, given, SOFTNESS * np.linalg.norm(root, axis=1)
            ),
        )
        self.parts: SparseParts | None = None
        if tail or blocks["axes"].any():
            self.parts = axes.sparse_parts(cholesky, coupling, dense)

    def _blocks(self, direct: int) -> tuple[list[_Block], list[_Block]]:
        """Return the head and the tail.

        Earlier blocks take later variances as known, so the best known terms go first.
        """
        structure, count = self._structure, len(self._structure.parameters)
        small: list[_Block] = []
        large, room = [], _MOST_HEAD
        for term in sorted(structure.terms, key=lambda term: np.prod(term.shape)):
            places = np.arange(term.effects.start, term.effects.stop).reshape(term.shape) - count
            blocks = [_Block(own, term, column) for column, own in enumerate(places.T)]
            room -= places.size
            # A precision with parameters needs its own eigenvectors, not those of the data.
            has_spectrum = term.within is not None and not term.is_structural
            fits = term.shape[0] <= _MOST_LEVELS and room >= 0 and not has_spectrum
            if fits or term.is_structural:
                small = blocks + small
            else:
                large += blocks
        head = [*small, _Block(structure.size - count + np.arange(direct))]
        for before, block in itertools.pairwise(head + large):
            block.start = before.span.stop
        return head, large

    def _integrate_tail(
        self,
        tail: list[_Block],
        own: sparse.csr_array,
        coupling: sparse.csr_array,
        head: np.ndarray,
    ) -> Cholesky:
        """Record the tail's law given the head, and integrate it out of the head's precision."""
        analysis = SymbolicAnalysis.of(own, sparse_always=True)
        cholesky, split = Cholesky(analysis, analysis.values(own)), len(head)
        for at in range(0, split, _PROBES):
            head[:, at : at + _PROBES] -= coupling.T @ cholesky.solve(
                coupling[:, at : at + _PROBES].toarray()
            )
        self._pull[split:] = self._centre[split:] + cholesky.solve(coupling @ self._centre[:split])
        self._spread[split:] = 1
        # Signs, unlike normal noise, give the exact variances where the factor is diagonal.
        rng, batches = np.random.default_rng(0), 8
        for block in tail:
            block.bases, block.diagonals = tail_bases(block.term, self._working)
        for _ in range(batches):
            noise = cholesky.colour(rng.choice([-1.0, 1.0], (analysis.size, _PROBES // batches)))
            self._share[split:] += (_in_bases(tail, noise.T) ** 2).sum(axis=0)
        self._share[split:] = np.minimum(self._share[split:] / _PROBES, 1)
        return cholesky

    def _regressions(
        self,
        direct: _Block,
        root_given_tail: np.ndarray,
        tail: list[_Block],
        cholesky: Cholesky,
        coupling: np.ndarray,
    ) -> list[np.ndarray]:
        """Return `regression` and `follow`, and count the coefficients' spread in the tail's."""
        split, moves = tail[0].start, -cholesky.solve(coupling).T
        moves[direct.span] = direct.basis.T @ moves[direct.span]
        regression = _in_bases(tail, np.vstack([self._pull[split:], moves]))
        spread = (regression[1 + direct.start :] ** 2).sum(axis=0)
        self._share[split:] = np.minimum(self._share[split:] + spread, 1)
        follow = -root_given_tail @ root_given_tail.T @ coupling[:, direct.span].T
        return [regression, _in_bases(tail, follow, slopes=True)]

    def _integrate(self, block: _Block, precision: np.ndarray, metric: np.ndarray) -> None:
        """Record a head block's law given the values before it, then integrate it out."""
        own, before, term = block.span, slice(block.start), block.term
        if term is None:
            block.basis, variances = _direct_root(precision[own, own], metric), np.ones(len(metric))
            centre = np.zeros(len(metric))
        else:
            prior, components = None, [sparse.eye_array(term.shape[0])]
            information = nudged = precision[own, own]
            if term.precisions:
                components = AxisTable.components(term)
                prior, nudge = _prior_and_nudge(term, components, self._working[term.parameters])
                nudged = information + nudge
            block.basis = linalg.eigh(nudged, prior)[1]
            rotated = block.basis.T @ information @ block.basis
            variances = self._share[own] = 1 / np.maximum(np.diag(rotated), 1)
            block.diagonals = np.array(
                [(block.basis * (x @ block.basis)).sum(0) for x in components]
            )
            centre = block.basis.T @ (
                self._centre[own] if prior is None else prior @ self._centre[own]
            )
        cross = block.basis.T @ precision[own, before]
        block.coupling = variances[:, None] * cross
        if term is not None and term.precisions:
            np.fill_diagonal(rotated, 1 / variances)
            block.coupling = np.linalg.solve(rotated, cross)
        self._pull[own] = centre + block.coupling @ self._centre[before]
        self._spread[own] = np.sqrt(variances)
        precision[before, before] -= cross.T @ block.coupling

    def _pack(
        self, blocks: list[_Block], matrices: Pool, axes: AxisTable
    ) -> tuple[np.ndarray, np.ndarray]:
        table, law_places = np.zeros(len(blocks), BLOCK), Pool()
        for row, block in zip(table, blocks, strict=True):
            row["start"], row["size"], row["column"] = block.start, len(block.places), block.column
            row["basis"], row["coupling"] = matrices.add(block.basis), matrices.add(block.coupling)
            if (term := block.term) is None:
                continue
            covariance, values = term.covariance, self._working[term.parameters]
            law = np.full(len(covariance.defaults), NONE)
            law[: covariance.count] = term.parameters[: covariance.count]
            row["width"], row["effects"], row["law"] = (
                covariance.size,
                term.effects.start,
                law_places.add(law),
            )
            row["factor"], row["is_diagonal"] = matrices.add(covariance.factor(values)[0]), True
            if term.precisions:
                row["diagonals"] = matrices.add(block.diagonals)
                axes.add(row, term, block.bases, matrices)
        return table, law_places.joined().astype(np.int64)


def _prior_and_nudge(term: Term, components: list, values: np.ndarray) -> tuple[Any, Any]:
    """Return a head term's precision, and a small multiple of its slope in its parameters.

    Where the data say little, any basis would serve at the mode. The nudge picks the one in which
    the prior stays nearly diagonal as those parameters move.
    """
    weights = [axis.weights_at(values) for axis in term.precisions]
    at_mode, moved = (
        sum(w * x.toarray() for w, x in zip(reduce(np.kron, each), components, strict=True))
        for each in ([w for w, _ in weights], [w + 1e-3 * s.sum(axis=0) for w, s in weights])
    )
    size = np.abs(linalg.eigvalsh(moved - at_mode, at_mode)).max()
    return at_mode, (moved - at_mode) * (_NUDGE / size if size else 0)


def _in_bases(tail: list[_Block], rows: np.ndarray, slopes: bool = False) -> np.ndarray:
    """Return each row of the tail's values, or of `slopes` in them, in its blocks' bases."""
    parts, split = [], tail[0].start
    for block in tail:
        values = rows[:, block.start - split : block.span.stop - split]
        values = values.reshape(-1, *(len(basis.diagonals.T) for basis in block.bases))
        for place, basis in enumerate(block.bases, start=1):
            if basis.inverse is not None:
                matrix = basis.vectors if slopes else basis.inverse.T
                values = np.moveaxis(np.moveaxis(values, place, -1) @ matrix, -1, place)
        parts.append(values.reshape(len(rows), -1))
    return np.hstack(parts)


def _joint_precision(
    marginal: Marginal, mode: Mode, direct: np.ndarray, slopes: np.ndarray, prior: np.ndarray
) -> sparse.csr_array:
    """Return the posterior precision of the latent values and the `direct` coordinates."""
    entries, hessian, count = marginal.design.direct, mode.rows.hessian, len(mode.working)
    corner = entries.information(entries, hessian, (count, count))[np.ix_(direct, direct)]
    corner = sparse.csr_array(corner * np.outer(slopes, slopes) + prior)
    if marginal.exact:
        return corner
    lower = marginal.precision(mode)
    cross = mode.scaled.design.information(entries, hessian, (lower.shape[0], count))
    cross = sparse.csr_array(cross[:, direct] * slopes)
    whole = lower + sparse.tril(lower, -1).T
    return sparse.block_array([[whole, cross], [cross.T, corner]], format="csr")


def _direct_root(information: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return the root of the inverse, mending curvature that is not positive."""
    try:
        return inverse_root(information)
    except np.linalg.LinAlgError:
        basis = inverse_root(metric)
        values, vectors = np.linalg.eigh(basis.T @ information @ basis)
        return basis @ vectors / np.sqrt(np.maximum(np.abs(values), 0.1))


def _tamed_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric root, so that each value stays tied to one variance; at most 2 wide."""
    values, vectors = np.linalg.eigh(covariance)
    return np.ascontiguousarray(vectors * np.sqrt(values.clip(1e-12, 4)) @ vectors.T)

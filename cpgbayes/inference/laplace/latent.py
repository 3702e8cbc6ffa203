"""The latent values that Laplace's approximation integrates out, and their prior.

A term's effects are u = e Fᵀ, level by level, where F is the factor of its `EffectCovariance` and
e has the precision Q. So a standard deviation of zero is an ordinary point. Under REML some
coefficients are latent too, after all the terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.description.row_design import RowDesign, RowEntries
from cpgbayes.inference.laplace.information import Information, Leverages
from cpgbayes.inference.laplace.latent_design import LatentDesign
from cpgbayes.inference.laplace.latent_prior import LatentPrior, PriorPoint
from cpgbayes.sparse import Cholesky
from cpgbayes.terms import Term, whole_terms

# A coefficient's column that fills more of the rows than this is kept with the dense ones.
_DENSE_FILL = 0.5


@dataclass
class LatentTerm:
    """One term among the latent values.

    Attributes
    ----------
    term : Term
    rows : slice or numpy.ndarray
        The rows that take it.
    entries : RowEntries
        Its design in those rows, before F scales it. The columns count within `latent`.
    latent : slice
        Where the latent values hold its own.
    prior : LatentPrior or None
        None where Q is the identity.
    span : slice
        Where the design's sparse entries, or its dense ones, hold its own. The terms of one
        call's categories have different rows, and share a span.
    prior_elements : numpy.ndarray
        Which element of H each entry of Q is, or each of its diagonal if it is the identity.
    """

    term: Term
    rows: np.ndarray | slice
    entries: RowEntries
    latent: slice
    prior: LatentPrior | None
    span: slice = field(init=False)
    prior_elements: np.ndarray = field(init=False)

    @property
    def is_dense(self) -> bool:
        """Whether every row takes the same effects, as with a smooth."""
        return isinstance(self.rows, slice) and len(self.entries.columns) == 1

    def transposed_times(self, by_row: np.ndarray) -> np.ndarray:
        """Turn a gradient in all rows' predictors, (slots, rows), into one in its effects."""
        size = self.latent.stop - self.latent.start
        return self.entries.transposed_times(by_row[:, self.rows], size)


def interleaved(items: Sequence[LatentTerm], parts: Sequence[RowEntries], rows: int) -> RowEntries:
    """Return entries for all rows, given `parts` for the rows of each of one call's terms.

    Every row has one category, so their entries fit in the same places, and a row has no more of
    them however many categories there are.
    """
    if isinstance(items[0].rows, slice):
        return parts[0]
    shape = (rows, len(parts[0].slots))
    columns = np.zeros(shape, dtype=np.uint32)
    values = np.zeros(shape)
    for item, part in zip(items, parts, strict=True):
        columns[item.rows] = part.columns
        values[item.rows] = part.values
    return RowEntries(columns, values, parts[0].slots)


class Scaled(NamedTuple):
    """What depends on the terms' parameters.

    Attributes
    ----------
    design : LatentDesign
        A, which has each term's F in it.
    factors : list of tuple
        For each term, F and its derivatives: (width, width) and (its parameters, width, width).
    priors : list of PriorPoint or None
        For each term, Q unless that is the identity.
    ridge : numpy.ndarray
        The prior precision of the integrated coefficients.
    """

    design: LatentDesign
    factors: list[tuple[np.ndarray, np.ndarray]]
    priors: list[PriorPoint | None]
    ridge: np.ndarray


class ModeMovement(NamedTuple):
    """What the gradient needs where W moves with the mode, as it does in Laplace's method.

    The rows' `scores` are shaped (slots, rows), and the `adjoint` (latent values,).
    """

    scores: np.ndarray
    adjoint: np.ndarray


class Latent:
    """A structure's latent values: its terms' standardised effects, then some coefficients.

    Parameters
    ----------
    structure : Structure
    rows : RowDesign
    integrated : numpy.ndarray
        Where a state holds the latent coefficients.
    ridge : numpy.ndarray
        Their prior precision. A `Scaled` may carry another, if that is zero wherever this one is.
    order : numpy.ndarray, optional
        A good order of elimination, if one is known.

    Attributes
    ----------
    effects, size : int
        The number of latent values that belong to terms, and the number of all of them.
    terms : list of LatentTerm
    wholes : list of list of LatentTerm
        The same, each alone or with the terms of its call's other categories.
    unscaled : LatentDesign
        A, as it would be if every F were the identity.
    slots : numpy.ndarray
        The predictors that hold latent values.
    information : Information
    """

    def __init__(
        self,
        structure: Structure,
        rows: RowDesign,
        integrated: np.ndarray,
        ridge: np.ndarray,
        order: np.ndarray | None = None,
    ) -> None:
        self.structure = structure
        self._chosen = rows.chosen
        self._observed = structure.observed[rows.chosen]
        self.integrated = integrated
        self.ridge = ridge
        count = len(structure.parameters)
        self.effects = structure.size - count
        self.size = self.effects + len(integrated)
        self.terms: list[LatentTerm] = []
        for term, (term_rows, entries) in zip(structure.terms, rows.terms, strict=True):
            latent = slice(term.effects.start - count, term.effects.stop - count)
            if term.category in (None, 0):
                # The terms of one call's categories have the same Q, which is worked out once.
                prior = LatentPrior(term) if term.precisions else None
            self.terms.append(LatentTerm(term, term_rows, entries, latent, prior))
        item_of = {item.term: item for item in self.terms}
        self.wholes = [[item_of[term] for term in terms] for terms in whole_terms(structure.terms)]
        self.unscaled = self._unscaled_design()
        self.slots = np.unique(np.r_[self.unscaled.sparse.slots, self.unscaled.dense.slots])
        self.information = self._analyse(order)

    def scaled(self, working: np.ndarray, with_derivatives: bool = True) -> Scaled:
        """Return the design and prior at some parameters; may raise `numpy.linalg.LinAlgError`.

        Only a gradient needs the priors' derivatives.
        """
        sparse_part, dense_part = (
            entries._replace(values=entries.values.copy())
            for entries in (self.unscaled.sparse, self.unscaled.dense)
        )
        factors = []
        priors = []
        for item in self.terms:
            factor, derivatives = item.term.covariance.factor(working[item.term.parameters])
            values = (dense_part if item.is_dense else sparse_part).values[:, item.span]
            if len(factor) == 1:
                values[item.rows] *= factor[0, 0]
            else:
                by_level = item.entries.values.reshape(-1, len(factor))
                values[item.rows] = (by_level @ factor).reshape(item.entries.values.shape)
            factors.append((factor, derivatives))
            priors.append(None if item.prior is None else item.prior.at(working, with_derivatives))
        return Scaled(LatentDesign(sparse_part, dense_part), factors, priors, self.ridge)

    def penalty(self, scaled: Scaled, latent: np.ndarray) -> np.ndarray:
        """Return Q times the latent values."""
        product = latent.copy()
        product[self.effects :] = scaled.ridge @ latent[self.effects :]
        for item, prior in self.with_priors(scaled):
            product[item.latent] = prior.matrix @ latent[item.latent]
        return product

    def hessian(self, scaled: Scaled, row_hessians: np.ndarray) -> np.ndarray:
        """Return the elements of H = Q + AᵀWA, where W is minus the `row_hessians`."""
        elements = self.information.assemble(scaled.design, row_hessians)
        elements[self._ridge_elements] += scaled.ridge[self._ridge_entries]
        for item, prior in zip(self.terms, scaled.priors, strict=True):
            # Both triangles name the same elements, and only one of the two sums is kept.
            elements[item.prior_elements] += 1 if prior is None else prior.matrix.data
        return elements

    def factorise(self, scaled: Scaled, row_hessians: np.ndarray) -> Cholesky:
        """Return the Cholesky factor of H, or raise `numpy.linalg.LinAlgError`."""
        return self.information.factorise(self.hessian(scaled, row_hessians))

    def concave(self, row_hessians: np.ndarray) -> np.ndarray:
        """Return Hessians of about the size of the rows', with which H is positive definite."""
        concave = np.zeros_like(row_hessians)
        for slot in self.slots:
            concave[slot, slot] = -np.abs(row_hessians[slot, self.slots]).sum(axis=0)
        return concave

    def with_priors(self, scaled: Scaled) -> list[tuple[LatentTerm, PriorPoint]]:
        """Return the terms whose Q is not the identity, each with its Q."""
        pairs = zip(self.terms, scaled.priors, strict=True)
        return [(item, prior) for item, prior in pairs if prior is not None]

    def log_det_prior(self, scaled: Scaled) -> float:
        """Return log det Q, for the terms alone."""
        return sum(prior.log_determinant for _, prior in self.with_priors(scaled))

    def term_gradient(
        self,
        scaled: Scaled,
        values: np.ndarray,
        by_predictor: np.ndarray,
        leverages: Leverages,
        movement: ModeMovement | None = None,
    ) -> np.ndarray:
        """Return the gradient of minus the log marginal likelihood in the terms' parameters.

        It has an element for every parameter; docs/engine.md gives the formulas.

        Parameters
        ----------
        scaled : Scaled
        values : numpy.ndarray
            The latent values at the centre of their Gaussian.
        by_predictor : numpy.ndarray, shape (slots, rows)
            The derivative in each predictor of each row.
        leverages : Leverages
        movement : ModeMovement, optional
        """
        gradient = np.zeros(len(self.structure.parameters))
        # Through F. Each pair (r, v) adds rᵀ ∂A v.
        pairs: list[tuple[np.ndarray, np.ndarray]] = [(by_predictor, values)]
        if movement is not None:
            pairs.append(movement)
        for item, (factor, derivatives) in zip(self.terms, scaled.factors, strict=True):
            width = len(factor)
            weighted = (leverages.dense if item.is_dense else leverages.sparse)[
                item.rows, item.span
            ]
            by_factor = item.entries.values.reshape(-1, width).T @ weighted.reshape(-1, width)
            for by_row, latent in pairs:
                by_effect = item.transposed_times(by_row)
                by_factor += by_effect.reshape(-1, width).T @ latent[item.latent].reshape(-1, width)
            gradient[item.term.parameters] += (derivatives * by_factor).sum(axis=(1, 2))

        # Through Q: leftᵀ ∂Q e + tr(H⁻¹ ∂Q) / 2 - ∂ log det Q / 2.
        left = values / 2 if movement is None else values / 2 - movement.adjoint
        for item, point in self.with_priors(scaled):
            prior = item.prior
            assert prior is not None
            by_entry = left[item.latent][prior.rows] * values[item.latent][prior.columns]
            by_entry += leverages.inverse[item.prior_elements] / 2
            by_parameter = point.derivatives @ by_entry - point.log_determinant_derivatives / 2
            gradient[prior.varied] += by_parameter
        return gradient

    def transform(self, scaled: Scaled) -> sparse.csr_array:
        """Return the matrix that turns the terms' latent values into changes of the state."""
        blocks = [
            sparse.kron(sparse.eye_array(item.term.shape[0]), factor, format="coo")
            for item, (factor, _) in zip(self.terms, scaled.factors, strict=True)
        ]
        of_parameters = sparse.coo_array((len(self.structure.parameters), 0))
        return sparse.block_diag([of_parameters, *blocks], format="csr")

    def to_state(self, scaled: Scaled, latent: np.ndarray) -> np.ndarray:
        """Map columns of latent values to columns of changes in the state."""
        count = latent.shape[1]
        changes = np.zeros((self.structure.size, count))
        changes[self.integrated] = latent[self.effects :]
        for item, (factor, _) in zip(self.terms, scaled.factors, strict=True):
            values = latent[item.latent].reshape(*item.term.shape, count)
            effects = factor * values if len(factor) == 1 else factor @ values
            changes[item.term.effects] = effects.reshape(np.prod(item.term.shape), count)
        return changes

    def _unscaled_design(self) -> LatentDesign:
        """Put the terms' entries side by side, and after them the integrated coefficients'."""
        sparse_parts: list[RowEntries] = []
        dense_parts: list[RowEntries] = []
        rows = len(self._observed)
        for items in self.wholes:
            parts = dense_parts if items[0].is_dense else sparse_parts
            start = sum(len(entries.slots) for entries in parts)
            among_all = []
            for item in items:
                item.span = slice(start, start + len(item.entries.slots))
                columns = item.entries.columns + np.uint32(item.latent.start)
                among_all.append(item.entries._replace(columns=columns))
            parts.append(interleaved(items, among_all, rows))

        for slot, predictor in enumerate(self.structure.predictors):
            first = predictor.columns.start
            chosen = (self.integrated >= first) & (self.integrated < predictor.columns.stop)
            if not chosen.any() or predictor.design is None:
                continue
            matrix = predictor.design.training.fixed[:, self.integrated[chosen] - first]
            matrix = matrix[self._chosen]
            indices = self.effects + np.flatnonzero(chosen)
            is_full = np.bincount(matrix.indices, minlength=len(indices)) > _DENSE_FILL * rows
            sparse_parts.append(RowEntries.of_matrix(matrix[:, ~is_full], indices[~is_full], slot))
            dense_parts.append(RowEntries.of(indices[is_full], matrix[:, is_full].toarray(), slot))
        return LatentDesign(RowEntries.join(sparse_parts, rows), RowEntries.join(dense_parts, rows))

    def _pair_counts(self, first: int, second: int) -> np.ndarray:
        """Mark the rows in which two sparse entries meet in the likelihood."""
        entries = self.unscaled.sparse
        slots = (entries.slots[first], entries.slots[second])
        counts = self.structure.family.couples(self._observed, *slots)
        # The coefficients' entries, which follow the terms', are padded with zeros.
        of_terms = max((item.span.stop for item in self.terms if not item.is_dense), default=0)
        for entry in (first, second):
            if entry >= of_terms:
                counts = counts & (entries.values[:, entry] != 0)
        return counts

    def _analyse(self, order: np.ndarray | None) -> Information:
        """Analyse the pattern of H, and note which of its elements each entry of Q is."""
        blocks = []
        for item in self.terms:
            if item.prior is None:
                blocks.append(np.tile(np.arange(item.latent.start, item.latent.stop), (2, 1)))
            else:
                blocks.append(np.array([item.prior.rows, item.prior.columns]) + item.latent.start)
        self._ridge_entries = np.nonzero(np.tril(self.ridge))
        blocks.append(np.array(self._ridge_entries) + self.effects)

        entries = np.hstack(blocks)
        information = Information(self.unscaled, self.size, entries, self._pair_counts, order)
        ends = np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int)
        *of_terms, self._ridge_elements = np.split(information.prior_elements, ends)
        for item, elements in zip(self.terms, of_terms, strict=True):
            item.prior_elements = elements
        return information

"""The latent values that Laplace's approximation integrates out, and their prior.

A term's effects are u = e Fᵀ, level by level, where F is the factor of its `EffectCovariance` and
e has the precision Q. So a standard deviation of zero is an ordinary point. Under REML some
coefficients are latent too, after all the terms.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.inference.laplace.information import Information, Leverages
from cpgbayes.inference.laplace.latent_prior import LatentPrior, PriorPoint
from cpgbayes.inference.laplace.row_design import Entries, LatentDesign
from cpgbayes.terms import Term

# A coefficient's column that fills more of the rows than this is kept with the dense ones.
_DENSE_FILL = 0.5


@dataclass
class LatentTerm:
    """A term's place among the latent values, and among the sparse or the dense entries.

    `positions` says where the Hessian's layout holds each entry of a `prior`.
    """

    term: Term
    entries: Entries
    latent: slice
    is_dense: bool
    prior: LatentPrior | None
    span: Any = None
    positions: Any = None


class Scaled(NamedTuple):
    """What depends on the terms' parameters: the design A, and by term F, its slopes and Q.

    `ridge` is the prior precision of the integrated coefficients.
    """

    design: LatentDesign
    factors: list[tuple[np.ndarray, np.ndarray]]
    priors: list[Any]
    ridge: np.ndarray


class Latent:
    """A structure's latent values; `ridge` is the precision of the `integrated` coefficients.

    A `Scaled` may carry another ridge, if that is zero wherever this one is.
    """

    def __init__(self, structure: Structure, integrated: np.ndarray, ridge: np.ndarray) -> None:
        self.structure, self.integrated, self.ridge = structure, integrated, ridge
        count = len(structure.parameters)
        self.effects = structure.size - count
        self.size = self.effects + len(integrated)
        self.terms = []
        for term in structure.terms:
            latent = slice(term.effects.start - count, term.effects.stop - count)
            columns, values = term.training_entries()
            is_dense = bool((columns == columns[0]).all())
            entries = Entries.of(
                (columns[0] if is_dense else columns) + latent.start, values, term.slot
            )
            prior = LatentPrior(term) if term.precisions else None
            self.terms.append(LatentTerm(term, entries, latent, is_dense, prior))
        self._design, self._first_padded = self._lay_out()
        self.slots = np.unique(np.r_[self._design.sparse.slots, self._design.dense.slots])
        self.information = self._analyse()

    def scaled(self, working: np.ndarray, with_slopes: bool = True) -> Scaled:
        """Return the design and prior at some parameters; may raise `numpy.linalg.LinAlgError`.

        Only a gradient needs the priors' slopes.
        """
        parts = [
            x._replace(values=x.values.copy()) for x in (self._design.sparse, self._design.dense)
        ]
        factors = [
            item.term.covariance.factor(working[item.term.parameters]) for item in self.terms
        ]
        for item, (factor, _) in zip(self.terms, factors, strict=True):
            values = parts[item.is_dense].values[:, item.span]
            if len(factor) == 1:
                values *= factor[0, 0]
            else:
                values[:] = (values.reshape(-1, len(factor)) @ factor).reshape(values.shape)
        priors = [item.prior and item.prior.at(working, with_slopes) for item in self.terms]
        return Scaled(LatentDesign(*parts), factors, priors, self.ridge)

    def penalty(self, scaled: Scaled, latent: np.ndarray) -> np.ndarray:
        """Return Q times the latent values."""
        result = latent.copy()
        result[self.effects :] = scaled.ridge @ latent[self.effects :]
        for item, prior in self.with_priors(scaled):
            result[item.latent] = prior.matrix @ latent[item.latent]
        return result

    def hessian(self, scaled: Scaled, rows: np.ndarray) -> np.ndarray:
        """Return H = Q + AᵀWA in the factor's layout, given each row's Hessian."""
        values = self.information.assemble(scaled.design, rows)
        values[self._identity_positions] += 1
        values[self._ridge_positions] += scaled.ridge[self._ridge_entries]
        for item, prior in self.with_priors(scaled):
            # Both triangles name the same places, and only one of the two sums is kept.
            values[item.positions] += prior.matrix.data
        return values

    def concave(self, rows: np.ndarray) -> np.ndarray:
        """Return Hessians of about the size of the rows', with which H is positive definite."""
        concave = np.zeros_like(rows)
        for slot in self.slots:
            concave[slot, slot] = -np.abs(rows[slot, self.slots]).sum(axis=0)
        return concave

    def with_priors(self, scaled: Scaled) -> list[tuple[Any, PriorPoint]]:
        """Return the terms whose Q is not the identity, each with its Q."""
        return [pair for pair in zip(self.terms, scaled.priors, strict=True) if pair[1] is not None]

    def term_gradient(
        self,
        scaled: Scaled,
        values: np.ndarray,
        slope: np.ndarray,
        leverages: Leverages,
        inverse: np.ndarray,
        movement: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return the gradient of minus the log marginal likelihood in the terms' parameters.

        It has an element for every parameter; docs/engine.md gives the formulas.

        Parameters
        ----------
        scaled : Scaled
        values : numpy.ndarray
            The latent values at the centre of their Gaussian.
        slope : numpy.ndarray
            The derivative in each predictor of each row, shaped (slots, rows).
        leverages : Leverages
        inverse : numpy.ndarray
            The selected inverse of H.
        movement : tuple of numpy.ndarray, optional
            The rows' scores and the adjoint, where W moves with the mode, as in Laplace's method.
        """
        gradient = np.zeros(len(self.structure.parameters))
        products = [(slope, values)] if movement is None else [(slope, values), movement]
        for item, (factor, slopes) in zip(self.terms, scaled.factors, strict=True):
            entries, width = item.entries, len(factor)
            weighted = (leverages.dense if item.is_dense else leverages.sparse)[:, item.span]
            by_factor = entries.values.reshape(-1, width).T @ weighted.reshape(-1, width)
            for rows, latent in products:
                sums = entries.transposed_times(rows, self.size)[item.latent]
                by_factor += sums.reshape(-1, width).T @ latent[item.latent].reshape(-1, width)
            gradient[item.term.parameters] += (slopes * by_factor).sum(axis=(1, 2))
        left = values / 2 if movement is None else values / 2 - movement[1]
        for item, point in self.with_priors(scaled):
            prior = item.prior
            pairs = left[item.latent][prior.rows] * values[item.latent][prior.columns]
            by_entry = pairs + inverse[item.positions] / 2
            gradient[prior.varied] += point.slopes @ by_entry - point.log_determinant_slopes / 2
        return gradient

    def transform(self, scaled: Scaled) -> sparse.csr_array:
        """Return the matrix that turns the terms' latent values into changes of the state."""
        blocks = [
            sparse.kron(sparse.eye_array(item.term.shape[0]), factor, format="coo")
            for item, (factor, _) in zip(self.terms, scaled.factors, strict=True)
        ]
        above = sparse.coo_array((len(self.structure.parameters), 0))
        return sparse.block_diag([above, *blocks], format="csr")

    def to_state(self, scaled: Scaled, latent: np.ndarray) -> np.ndarray:
        """Map columns of latent values to columns of changes in the state."""
        result = np.zeros((self.structure.size, latent.shape[1]))
        result[self.integrated] = latent[self.effects :]
        for item, (factor, _) in zip(self.terms, scaled.factors, strict=True):
            values = latent[item.latent].reshape(*item.term.shape, latent.shape[1])
            effects = result[item.term.effects]
            effects[:] = (factor * values if len(factor) == 1 else factor @ values).reshape(
                effects.shape
            )
        return result

    def _lay_out(self) -> tuple[LatentDesign, int]:
        """Return the unscaled design, and the first sparse entry that may be padding."""
        parts: tuple[list[Entries], list[Entries]] = ([], [])
        for item in self.terms:
            start = sum(len(entries.slots) for entries in parts[item.is_dense])
            item.span = slice(start, start + len(item.entries.slots))
            parts[item.is_dense].append(item.entries)
        first_padded, rows = sum(len(entries.slots) for entries in parts[0]), len(self.structure.y)
        for slot, predictor in enumerate(self.structure.predictors):
            columns = predictor.columns
            own = np.flatnonzero(
                (self.integrated >= columns.start) & (self.integrated < columns.stop)
            )
            if len(own) and predictor.design is not None:
                matrix = predictor.design.training.fixed[:, self.integrated[own] - columns.start]
                full = np.bincount(matrix.indices, minlength=len(own)) > _DENSE_FILL * rows
                places = self.effects + own
                parts[0].append(Entries.of_matrix(matrix[:, ~full], places[~full], slot))
                parts[1].append(Entries.of(places[full], matrix[:, full].toarray(), slot))
        return LatentDesign(*(Entries.join(part, rows) for part in parts)), first_padded

    def _analyse(self) -> Information:
        structure, entries = self.structure, self._design.sparse

        def present(e: int, f: int) -> np.ndarray:
            rows = structure.family.couples(structure.observed, entries.slots[e], entries.slots[f])
            for entry in (entry for entry in (e, f) if entry >= self._first_padded):
                rows = rows & (entries.values[:, entry] != 0)
            return rows

        plain = [np.arange(self.size)[item.latent] for item in self.terms if item.prior is None]
        ones, ridged = (
            np.concatenate([np.zeros(0, dtype=int), *plain]),
            np.nonzero(np.tril(self.ridge)),
        )
        ends = [np.array([np.r_[ones, end + self.effects] for end in ridged])]
        structured = [(item, item.prior) for item in self.terms if item.prior is not None]
        ends += [np.array([x.rows, x.columns]) + item.latent.start for item, x in structured]
        information = Information(self._design, self.size, tuple(np.hstack(ends)), present)
        constant, *places = (information.analysis.positions(*pair) for pair in ends)
        self._identity_positions, self._ridge_positions = np.split(constant, [len(ones)])
        self._ridge_entries = ridged
        for (item, _), positions in zip(structured, places, strict=True):
            item.positions = positions
        return information

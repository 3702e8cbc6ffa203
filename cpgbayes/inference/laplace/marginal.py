"""The likelihood with Gaussian random effects integrated out by Laplace's approximation.

With latent values e of precision Q, and H their observed information at the mode, minus the log
marginal likelihood is

    -loglik(predictors) + eᵀQe / 2 + (log det H - log det Q) / 2.

docs/engine.md derives its gradient in the symbols used here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.families.base import Derivatives
from cpgbayes.inference.laplace.determinant import as_matrix, determinant_curvature
from cpgbayes.inference.laplace.latent import Latent, Scaled
from cpgbayes.inference.laplace.row_design import Entries, direct_entries
from cpgbayes.inference.result import Gaussian
from cpgbayes.sparse import Cholesky, Covariance, inverse_root

_INNER_STEPS = 100
_INNER_TOLERANCE = 1e-17
_DIFFERENCE_STEP = 1e-4
# Far too weak to move an estimate, this keeps REML finite when a level holds only zeros.
_REML_RIDGE = 1e-10
# An old factor serves for as long as each step cuts the distance to the mode by this much, if a
# new one would take this many operations for each row of data, or the mode is very near.
_CONTRACTION, _DEAR_FACTOR, _NEAR = 0.05, 2000, 1e-7


@dataclass
class Mode:
    """The latent values' mode at some parameter values, and the marginal likelihood there.

    `skew` is the latent values' mean less their mode, and `sensitivity` the mode's derivative in
    the parameters.
    """

    working: np.ndarray
    latent: np.ndarray
    predictors: np.ndarray
    rows: Derivatives
    value: float
    gradient: Any = None
    scaled: Any = None
    cholesky: Any = None
    skew: Any = None
    sensitivity: Any = None


class Marginal:
    """Minus the log marginal likelihood of a structure's working parameters.

    Parameters
    ----------
    structure : Structure
    reml : bool
        Integrate the first predictor's free coefficients out too.
    integrated : numpy.ndarray, optional
        Or these coefficients.
    """

    def __init__(
        self, structure: Structure, reml: bool = False, integrated: np.ndarray | None = None
    ) -> None:
        self.structure = structure
        self.likelihood = structure.likelihood()
        self.direct = direct_entries(structure)
        self.offsets = np.array(structure.training_offsets[0])
        self.is_scalar = [
            predictor.design is None and not offset.any()
            for predictor, offset in zip(structure.predictors, self.offsets, strict=True)
        ]
        self.units = np.array([predictor.unit for predictor in structure.predictors])
        self.metric = self._metric()
        if integrated is None:
            integrated = structure.free[
                structure.free < structure.predictors[0].columns.stop * reml
            ]
        self.integrated = integrated
        self.exact = not (structure.terms or len(integrated))
        if not self.exact:
            ridge = _REML_RIDGE * self.metric[np.ix_(integrated, integrated)]
            self.latent = Latent(structure, integrated, ridge)
        self.operations = 0.0 if self.exact else self.latent.information.analysis.operations
        self.anchor: Mode | None = None

    def evaluate(self, working: np.ndarray) -> Mode | None:
        """Return the value and gradient, or None where the likelihood is not finite.

        Under REML the integrated coefficients in `working` are the origin of their latent values.
        """
        base = self.fixed_predictors(working)
        with np.errstate(all="ignore"):
            try:
                mode = (
                    self._at(working, base, np.zeros(0), 0.0)
                    if self.exact
                    else self._mode(working, base)
                )
            except np.linalg.LinAlgError:
                return None
            if mode is None or not np.isfinite(mode.value):
                return None
            mode.gradient = self._gradient(mode)
        return mode if np.isfinite(mode.gradient).all() else None

    def curvature(self, mode: Mode) -> np.ndarray:
        """Return the Hessian: exact without latent values, else good enough to step by.

        Later evaluations start their search from this mode.
        """
        count, hessian = len(mode.working), mode.rows.hessian
        if self.exact:
            return self.direct.information(self.direct, hessian, (count, count))
        moves, pull, drift = self._moves(mode)
        entries = Entries.join([self.direct, *moves], len(self.structure.y))
        cross = mode.scaled.design.information(entries, hessian, pull.shape)
        covariances = self.structure.with_role("sd", "correlation", "dependence")
        solved = mode.cholesky.solve(np.hstack([cross, pull[:, covariances]]))
        mode.sensitivity = drift - solved[:, :count]
        mode.sensitivity[:, covariances] += solved[:, count:]
        self.anchor = mode
        result = entries.information(entries, hessian, (count, count)) - cross.T @ solved[:, :count]
        # Average information for the covariances. It vanishes at a fold, such as a standard
        # deviation of zero, where the curvature comes instead from the slope in the variance.
        own_block = 2 * result[np.ix_(covariances, covariances)]
        result[covariances] = result[:, covariances] = 0
        result[np.ix_(covariances, covariances)] = own_block
        for index in self.structure.folded:
            result[index, index] += self._fold_curvature(mode, index, 0.0)
        for index in self.structure.with_role("correlation"):
            fold = np.copysign(np.pi / 2, mode.working[index])
            result[index, index] += self._fold_curvature(mode, index, fold)
        return result

    def refinement(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """Return what `curvature`, called first, leaves out for coefficients, and their mask."""
        latent, design, hessian = self.latent, mode.scaled.design, mode.rows.hessian
        count, cholesky = len(mode.working), mode.cholesky
        result, known = np.zeros((count, count)), np.zeros(count, dtype=bool)
        variances = latent.information.leverages(design, hessian, cholesky.selected_inverse)[0]
        shifts = design.times(mode.skew, len(hessian))
        diagonal = latent.hessian(mode.scaled, hessian)[cholesky.analysis.diagonal]
        for slot in latent.slots:
            size, own = 10 * _DIFFERENCE_STEP * self.units[slot], self.structure.predictors[slot]
            below, above = (
                self.derivatives(mode.predictors + np.eye(1, len(hessian), slot).T * step).hessian[
                    slot, slot
                ]
                for step in (-size, size)
            )
            slopes = (below - above) / (2 * size)
            bends = (2 * hessian[slot, slot] - below - above) / size**2
            result[own.columns, own.columns] = determinant_curvature(
                as_matrix(self.direct, slot, count),
                sum(as_matrix(x, slot, latent.size) for x in (design.sparse, design.dense)),
                mode.sensitivity,
                slopes,
                bends * variances[slot, slot] / 2 + slopes * shifts[slot],
                diagonal,
            )[own.columns, own.columns]
            known[own.columns] = True
        return result, known

    def reach(self, change: np.ndarray) -> float:
        """Return the most that a change moves any predictor or covariance, in their units."""
        moved = np.abs(self.direct.times(change, len(self.units))).max(axis=1) / self.units
        direct = max(predictor.columns.stop for predictor in self.structure.predictors)
        rest = np.abs(change[direct:]) * np.sqrt(np.diag(self.metric)[direct:])
        return float(max(moved.max(), 4 * rest.max(initial=0)))

    def canonical(self, working: np.ndarray) -> np.ndarray:
        """Return equivalent values with standard deviations and correlations in range."""
        working = working.copy()
        for term in self.structure.terms:
            working[term.parameters] = term.covariance.canonical(working[term.parameters])
        working[self.structure.folded] = np.abs(working[self.structure.folded])
        return working

    def state(self, mode: Mode) -> np.ndarray:
        """Return the parameters and effects at a mode."""
        if self.exact:
            return mode.working.copy()
        state = self.latent.to_state(mode.scaled, mode.latent[:, None])[:, 0]
        state[: len(mode.working)] += mode.working
        return state

    def precision(self, mode: Mode) -> sparse.csr_array:
        """Return the lower triangle of H."""
        return self.latent.information.matrix(self.latent.hessian(mode.scaled, mode.rows.hessian))

    def gaussian(self, mode: Mode, root: np.ndarray, bounds: Bounds) -> Gaussian:
        """Spread the parameters' covariance ``root @ root.T`` over the whole state."""
        if self.exact:
            return Gaussian(
                root, root.shape[1], Covariance.none(len(root)), 0 * mode.working, bounds
            )
        if mode.sensitivity is None:
            self.curvature(mode)
        latent, scaled, own = self.latent, mode.scaled, slice(self.latent.effects)
        factor = latent.to_state(scaled, mode.sensitivity @ root)
        factor[: len(root)] += root
        for item, (_, slopes) in zip(latent.terms, scaled.factors, strict=True):
            values = mode.latent[item.latent].reshape(item.term.shape)
            moves = (values @ slopes.transpose(0, 2, 1)).reshape(len(slopes), -1)
            factor[item.term.effects] += moves.T @ root[item.term.parameters]
        precision, order = self.precision(mode), latent.information.analysis.order
        effects = Covariance.none(len(factor))
        if latent.effects:
            effects = Covariance(
                latent.transform(scaled), precision[own, own], order[order < own.stop]
            )
        if len(self.integrated):
            # The coefficients' spread goes in the dense factor, with the effects that follow it.
            cross, corner = np.hsplit(precision[own.stop :].toarray(), [own.stop])
            follow = -effects.cholesky.solve(cross.T) if latent.effects else cross.T
            inner = inverse_root(corner + np.tril(corner, -1).T + cross @ follow)
            factor = np.hstack(
                [factor, latent.to_state(scaled, np.vstack([follow @ inner, inner]))]
            )
        skew = latent.to_state(scaled, mode.skew[:, None])[:, 0]
        return Gaussian(factor, root.shape[1], effects, skew, bounds)

    def freedom(self, mode: Mode, hessian: np.ndarray) -> list[float]:
        """Return each term's trace of I - H⁻¹Q, where H is made from each row's `hessian`."""
        cholesky = self._factorise(mode.scaled, mode.rows._replace(hessian=hessian))[0]
        inverse, diagonal = cholesky.selected_inverse, cholesky.analysis.diagonal
        traces = [
            inverse[diagonal[item.latent]].sum()
            if prior is None
            else inverse[item.positions] @ prior.matrix.data
            for item, prior in zip(self.latent.terms, mode.scaled.priors, strict=True)
        ]
        sizes = (np.prod(term.shape) for term in self.structure.terms)
        return [max(float(size - trace), 0.0) for size, trace in zip(sizes, traces, strict=True)]

    def derivatives(self, predictors: np.ndarray) -> Derivatives:
        """Return each row's log-likelihood and derivatives in the predictors."""
        return self.likelihood.derivatives(self.inputs(predictors))

    def fixed_predictors(self, working: np.ndarray) -> np.ndarray:
        """Return the predictors with every latent value at zero, shaped (slots, rows)."""
        return self.offsets + self.direct.times(working, len(self.offsets))

    def inputs(self, predictors: np.ndarray) -> list[Any]:
        """Return the predictors as a likelihood takes them, with a float for each scalar."""
        pairs = zip(predictors, self.is_scalar, strict=True)
        return [float(row[0]) if scalar else row for row, scalar in pairs]

    def _metric(self) -> np.ndarray:
        """Return M such that change' M change is the mean squared move, in units."""
        metric = np.diag([parameter.unit**-2.0 for parameter in self.structure.parameters])
        for predictor in self.structure.predictors:
            if predictor.design is not None:
                scale = self.structure.weights.sum() * predictor.unit**2
                metric[predictor.columns, predictor.columns] = predictor.design.gram / scale
        return metric

    def _moves(self, mode: Mode) -> tuple[list[Entries], np.ndarray, np.ndarray]:
        """Return how the terms' parameters move the predictors if the effects scale with their law.

        Also returns the `pull` that they then add to the latent values' score, and the `drift` of
        the latent values that such scaling is.
        """
        latent, parts = self.latent, []
        pull, drift = np.zeros((2, latent.size, len(mode.working)))
        for item, (factor, slopes), prior in zip(
            latent.terms, mode.scaled.factors, mode.scaled.priors, strict=True
        ):
            term, own, values = item.term, item.term.parameters, mode.latent[item.latent]
            score = item.entries.transposed_times(mode.rows.gradient, latent.size)[item.latent]
            pull[item.latent, own] = (score.reshape(term.shape) @ slopes).reshape(len(own), -1).T
            if item.prior is not None:
                varied = item.prior.varied
                drift[item.latent, varied] = -item.prior.relative_slopes(prior, values).T / 2
                pull[item.latent, varied] += prior.matrix @ drift[item.latent, varied]
            moves = np.zeros((len(own), latent.size))
            scaled = values.reshape(term.shape) @ slopes.transpose(0, 2, 1)
            moves[:, item.latent] = (
                scaled.reshape(len(own), -1) + factor[0, 0] * drift[item.latent, own].T
            )
            rows = [item.entries.times(move, term.slot + 1)[term.slot] for move in moves]
            parts.append(Entries.of(own, np.array(rows).T, term.slot))
        return parts, pull, drift

    def _fold_curvature(self, mode: Mode, index: int, fold: float) -> float:
        """Return a parameter's gradient over its distance from a fold, if that is positive."""
        parameter, distance = self.structure.parameters[index], mode.working[index] - fold
        near = _DIFFERENCE_STEP * parameter.unit
        if abs(distance) > near / 10:
            return max(mode.gradient[index] / distance, 0)
        if parameter.fixed is not None:
            return 0.0
        # Here the ratio is lost in rounding, and the direction would pass for a flat one.
        working = mode.working.copy()
        working[index] = fold + (near if fold <= 0 else -near)
        moved = self.evaluate(working)
        return 0.0 if moved is None else abs(moved.gradient[index]) / near

    def _at(
        self, working: np.ndarray, predictors: np.ndarray, latent: np.ndarray, penalty: float
    ) -> Mode:
        rows = self.derivatives(predictors)
        value = float(penalty - rows.value.sum())
        return Mode(working, latent, predictors, rows, value if np.isfinite(value) else np.inf)

    def _mode(self, working: np.ndarray, base: np.ndarray) -> Mode | None:
        """Find the latent values' mode by Newton's method, and add the log-determinants."""
        latent, anchor, scaled = self.latent, self.anchor, self.latent.scaled(working)

        def at(values: np.ndarray) -> Mode:
            predictors = base + scaled.design.times(values, len(base))
            return self._at(
                working, predictors, values, values @ latent.penalty(scaled, values) / 2
            )

        mode = cholesky = None
        if anchor is not None:
            mode = at(anchor.latent + anchor.sensitivity @ (working - anchor.working))
            cholesky = anchor.cholesky
        if mode is None or mode.value == np.inf:
            mode = at(np.zeros(latent.size))
        is_dear = self.operations > _DEAR_FACTOR * len(self.structure.y)
        previous = np.inf
        for _ in range(_INNER_STEPS):
            if mode.value == np.inf:
                return None
            score = scaled.design.transposed_times(mode.rows.gradient, latent.size)
            score -= latent.penalty(scaled, mode.latent)
            decrement = 0.0
            if cholesky is not None:
                decrement = score @ (step := cholesky.solve(score))
            near = latent.size if is_dear else _NEAR
            if not _INNER_TOLERANCE / 10 < decrement < min(_CONTRACTION * previous, near):
                cholesky, is_exact = self._factorise(scaled, mode.rows)
                decrement = score @ (step := cholesky.solve(score))
                # Rounding sets a floor that depends on the data, so a stall ends it too.
                if decrement < _INNER_TOLERANCE or 1e-12 > decrement > 0.7 * previous:
                    mode.scaled, mode.cholesky = scaled, cholesky
                    priors = sum(prior.log_determinant for _, prior in latent.with_priors(scaled))
                    constant = len(self.integrated) * np.log(2 * np.pi)
                    mode.value += (cholesky.log_determinant - priors - constant) / 2
                    return mode if is_exact else None
            previous = decrement
            for halvings in range(40):
                trial = at(mode.latent + step / 2**halvings)
                if trial.value < mode.value or (decrement < 1e-5 and trial.value < np.inf):
                    break
            else:
                return None
            mode = trial
        return None

    def _factorise(self, scaled: Scaled, rows: Derivatives) -> tuple[Cholesky, bool]:
        """Return H's factor, or else that of a matrix that is sure to give an uphill step."""
        latent, analysis = self.latent, self.latent.information.analysis
        try:
            return Cholesky(analysis, latent.hessian(scaled, rows.hessian)), True
        except np.linalg.LinAlgError:
            return Cholesky(analysis, latent.hessian(scaled, latent.concave(rows.hessian))), False

    def _tilt(self, mode: Mode, variances: np.ndarray) -> np.ndarray:
        """Return the slope of log det H / 2 in each predictor of each row.

        It needs third derivatives. By their symmetry it is enough to difference the Hessian along
        the predictors that hold latent values.
        """
        slots = self.latent.slots
        if list(slots) == [0]:
            third = self.likelihood.third_derivatives(self.inputs(mode.predictors), mode.rows)
            if third is not None:
                return third * (variances[0, 0] / -2)
        tilt = np.zeros_like(mode.rows.gradient)
        for slot in slots:
            step = np.eye(1, len(tilt), slot).T * _DIFFERENCE_STEP * self.units[slot]
            below = self.derivatives(mode.predictors - step).hessian[slots]
            below -= self.derivatives(mode.predictors + step).hessian[slots]
            for other, change in zip(slots, below, strict=True):
                tilt += change * (variances[slot, other] / (4 * step[slot, 0]))
        return tilt

    def _gradient(self, mode: Mode) -> np.ndarray:
        count, score, hessian = len(mode.working), mode.rows.gradient, mode.rows.hessian
        if self.exact:
            return -self.direct.transposed_times(score, count)
        latent, design, inverse = self.latent, mode.scaled.design, mode.cholesky.selected_inverse
        leverages = latent.information.leverages(design, hessian, inverse)
        tilt = self._tilt(mode, leverages.variances)
        # The mode moves with the parameters, and carries the log-determinant along.
        adjoint = mode.cholesky.solve(design.transposed_times(tilt, latent.size))
        mode.skew = -adjoint
        moved = design.times(adjoint, len(score))
        slope = tilt - score
        for slot in latent.slots:
            slope += hessian[slot] * moved[slot]
        by_terms = latent.term_gradient(
            mode.scaled, mode.latent, slope, leverages, inverse, (score, adjoint)
        )
        return self.direct.transposed_times(slope, count) + by_terms

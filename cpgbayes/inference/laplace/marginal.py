"""The likelihood with Gaussian random effects integrated out by Laplace's approximation.

With latent values e of precision Q, and H their observed information at the mode, minus the log
marginal likelihood is

    -loglik(predictors) + eᵀQe / 2 + (log det H - log det Q) / 2.

docs/engine.md derives its gradient in the symbols used here.
"""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.parts import part_numbers
from cpgbayes.description.row_design import RowDesign
from cpgbayes.families.base import Derivatives
from cpgbayes.inference.laplace.blocks import Blocks, find_blocks
from cpgbayes.inference.laplace.curvature import approximate_curvature
from cpgbayes.inference.laplace.determinant import DeterminantCurvature
from cpgbayes.inference.laplace.latent import Latent, ModeMovement
from cpgbayes.inference.laplace.mode import (
    TOLERANCE,
    Mode,
    ModeSearch,
    factorise,
    finite_or_infinite,
)
from cpgbayes.inference.laplace.spread import precision_at, state_gaussian
from cpgbayes.inference.result import Gaussian
from cpgbayes.sparse import Covariance

# In units of a predictor or of a parameter.
_DIFFERENCE_STEP = 1e-4
# Far too weak to move an estimate, this keeps REML finite when a level holds only zeros.
_REML_RIDGE = 1e-10
# An evaluation is slow, taking a twentieth of a second or so, with a factor of this many operations
# or with this many rows.
_SLOW_OPERATIONS = 1e8
_SLOW_ROWS = 100_000
# A fit to this many rows starts from a fit to this share of them.
_WORTH_THINNING = 200_000
_THINNED_SHARE = 1 / 16
# Fewer rows leave the factor as large, so they save little if it takes this much for each row.
_FACTOR_DOMINATES = 10_000


class Marginal:
    """Minus the log marginal likelihood of a structure's working parameters.

    Parameters
    ----------
    structure : Structure
    reml : bool
        Integrate the first predictor's free coefficients out too.
    integrated : numpy.ndarray, optional
        Or these coefficients.
    chosen : numpy.ndarray, optional
        Use only these rows.

    Attributes
    ----------
    likelihood : Likelihood
    design : RowDesign
    metric : numpy.ndarray, shape (parameters, parameters)
        M such that changeᵀ M change is the mean squared move of the predictors, in their units.
    exact : bool
        Whether there are no latent values, so that nothing is approximated.
    latent : Latent
        Unless `exact`.
    operations : float
        The work of one factorisation of H.
    is_slow : bool
    anchor : Mode or None
        From which the next search for the latent values' mode starts.
    """

    def __init__(
        self,
        structure: Structure,
        reml: bool = False,
        integrated: np.ndarray | None = None,
        chosen: np.ndarray | None = None,
    ) -> None:
        self.structure = structure
        self.design = RowDesign(structure, chosen)
        self.likelihood = structure.likelihood(self.design.chosen)
        self.metric = _metric(structure)
        if integrated is None:
            stop = structure.predictors[0].columns.stop if reml else 0
            integrated = structure.free[structure.free < stop]
        self.integrated = integrated
        self.exact = not (structure.terms or len(integrated))
        self.operations = 0.0
        if not self.exact:
            ridge = _REML_RIDGE * self.metric[np.ix_(integrated, integrated)]
            self.latent = Latent(structure, self.design, integrated, ridge)
            self.operations = self.latent.information.analysis.operations
        rows = self.design.offsets.shape[1]
        self.is_slow = self.operations > _SLOW_OPERATIONS or rows > _SLOW_ROWS
        self.anchor: Mode | None = None
        self._curvature_at_fold: dict[int, float] = {}

    @cached_property
    def parts(self) -> np.ndarray:
        """The number of each parameter's independent part."""
        return part_numbers(self.structure)

    @cached_property
    def blocks(self) -> Blocks:
        """What is independent given the shared parameters; there must be latent values."""
        return find_blocks(self.latent, self.design.direct)

    def cheaper(self) -> "Marginal | None":
        """Return a cheaper form of a large model, whose maximum makes a good start.

        With very many rows, it has a random part of them. With a large factor, it has no effects.
        """
        rows = self.design.offsets.shape[1]
        if rows >= _WORTH_THINNING and self.operations <= _FACTOR_DOMINATES * rows:
            chosen = np.flatnonzero(np.random.default_rng(0).random(rows) < _THINNED_SHARE)
            return Marginal(self.structure, integrated=self.integrated, chosen=chosen)
        # Under REML the coefficients are not searched for, so there is little to start.
        if self.operations <= _SLOW_OPERATIONS or len(self.integrated):
            return None
        without_effects = copy(self)
        without_effects.exact = True
        return without_effects

    def value(self, working: np.ndarray, accuracy: float) -> float:
        """Return the value alone, far from the anchor, or infinity where it is not finite."""
        # So far off, the anchor's own latent values are a better start than its derivatives give.
        anchor = copy(self.anchor)
        if anchor is not None:
            anchor.working = working
        # The log-determinant moves by some ten times the distance that remains to the mode.
        with np.errstate(all="ignore"):
            mode = self._mode(working, anchor, tolerance=(accuracy / 10) ** 2)
        return np.inf if mode is None else finite_or_infinite(mode.value)

    def evaluate(self, working: np.ndarray) -> Mode | None:
        """Return the value and gradient, or None where the likelihood is not finite.

        Under REML the integrated coefficients in `working` are the origin of their latent values.
        """
        with np.errstate(all="ignore"):
            mode = self._mode(working, self.anchor, self._mode_tolerance(working))
            if mode is None or not np.isfinite(mode.value):
                return None
            mode.gradient = self._gradient(mode)
        return mode if np.isfinite(mode.gradient).all() else None

    def curvature(self, mode: Mode) -> np.ndarray:
        """Return the Hessian: exact without latent values, else good enough to step by.

        Later evaluations start their search from this mode.
        """
        direct = self.design.direct
        if self.exact:
            count = len(mode.working)
            return direct.information(direct, mode.rows.hessian, (count, count))
        if mode.curvature is not None:
            self.anchor = mode
            return mode.curvature.copy()
        packing = self.blocks.packing
        hessian, mode.sensitivity = approximate_curvature(self.latent, direct, packing, mode)
        self.anchor = mode
        # The average information vanishes at a fold, such as a standard deviation of zero. There
        # the curvature comes instead from the derivative in the variance.
        for index, curvature in self._fold_curvatures(mode).items():
            hessian[index, index] += curvature
        mode.curvature = hessian.copy()
        return hessian

    def refinement(self, mode: Mode, coefficients: np.ndarray) -> DeterminantCurvature:
        """Return what `curvature`, called first, leaves out among some coefficients."""
        return DeterminantCurvature(self.latent, self.design, self.derivatives, mode, coefficients)

    def direct_change(self, before: Mode, after: Mode, block: int) -> np.ndarray:
        """Return what one block adds to the gradient's change, in the coefficients and scalars."""
        change = (after.by_predictor - before.by_predictor) * (self.blocks.of_row == block)
        return self.design.direct.transposed_times(change, len(before.working))

    def reach(self, change: np.ndarray) -> float:
        """Return the most that a change moves any predictor or covariance, in their units."""
        units = self.design.units
        of_predictors = np.abs(self.design.direct.times(change, len(units))).max(axis=1) / units
        first = max(predictor.columns.stop for predictor in self.structure.predictors)
        of_terms = np.abs(change[first:]) * np.sqrt(np.diag(self.metric)[first:])
        # One unit of a term's parameter moves its largest effects by several.
        return float(max(of_predictors.max(), 4 * of_terms.max(initial=0)))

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
        return precision_at(self.latent, mode)

    def gaussian(self, mode: Mode, root: np.ndarray, bounds: Bounds) -> Gaussian:
        """Spread the parameters' covariance ``root @ root.T`` over the whole state."""
        if self.exact:
            no_effects = Covariance.none(len(root))
            return Gaussian(root, root.shape[1], no_effects, 0 * mode.working, bounds)
        if mode.sensitivity is None:
            self.curvature(mode)
        return state_gaussian(self.latent, mode, root, bounds)

    def edf(self, mode: Mode, row_hessians: np.ndarray) -> list[float]:
        """Return each term's effective degrees of freedom, its share of the trace of I - H⁻¹Q."""
        cholesky, _ = factorise(self.latent, mode.scaled, row_hessians)
        inverse = self.latent.information.selected_inverse(cholesky)
        degrees = []
        for item, prior in zip(self.latent.terms, mode.scaled.priors, strict=True):
            at_prior = inverse[item.prior_elements]
            trace = at_prior.sum() if prior is None else at_prior @ prior.matrix.data
            degrees.append(max(float(np.prod(item.term.shape) - trace), 0.0))
        return degrees

    def derivatives(self, predictors: np.ndarray) -> Derivatives:
        """Return each row's log-likelihood and derivatives in the predictors."""
        return self.likelihood.derivatives(self.design.inputs(predictors))

    def _mode_tolerance(self, working: np.ndarray) -> float:
        """Say how nearly the mode must be found. After a long step of a slow search, not very."""
        anchor = self.anchor
        if not self.is_slow or anchor is None or anchor.curvature is None:
            return TOLERANCE
        step = working - anchor.working
        squared_length = abs(step @ anchor.curvature @ step)  # in standard errors
        return float(np.clip(1e-6 * min(squared_length, squared_length**2), TOLERANCE, 1e-4))

    def _mode(self, working: np.ndarray, anchor: Mode | None, tolerance: float) -> Mode | None:
        base = self.design.without_effects(working)
        if self.exact:
            rows = self.derivatives(base)
            return Mode(working, np.zeros(0), base, rows, finite_or_infinite(-rows.value.sum()))
        try:
            search = ModeSearch(self.latent, self.derivatives, working, base)
            return search.run(anchor, tolerance, self.is_slow)
        except np.linalg.LinAlgError:
            return None

    def _gradient(self, mode: Mode) -> np.ndarray:
        count = len(mode.working)
        scores = mode.rows.gradient
        if self.exact:
            return -self.design.direct.transposed_times(scores, count)
        latent = self.latent
        design = mode.scaled.design
        leverages = latent.information.leverages(design, mode.rows.hessian, mode.cholesky)
        mode.variances = leverages.variances
        log_det_gradient = self._log_det_gradient(mode, leverages.variances)

        # The mode moves with the parameters, and carries the log-determinant along.
        adjoint = mode.cholesky.solve(design.transposed_times(log_det_gradient, latent.size))
        mode.skew = -adjoint
        # What remains of the way to the mode is allowed for, to first order.
        mode.value += adjoint @ mode.score - mode.score @ mode.remaining_step / 2
        adjoint = adjoint - mode.remaining_step
        adjoint_by_row = design.times(adjoint, len(scores))
        by_predictor = log_det_gradient - scores
        for slot in latent.slots:
            by_predictor += mode.rows.hessian[slot] * adjoint_by_row[slot]
        mode.by_predictor = by_predictor

        movement = ModeMovement(scores, adjoint)
        of_terms = latent.term_gradient(mode.scaled, mode.latent, by_predictor, leverages, movement)
        return self.design.direct.transposed_times(by_predictor, count) + of_terms

    def _log_det_gradient(self, mode: Mode, variances: np.ndarray) -> np.ndarray:
        """Return the derivative of log det H / 2 in each predictor of each row: (slots, rows).

        It needs third derivatives. By their symmetry it is enough to difference the Hessian along
        the predictors that hold latent values.
        """
        slots = self.latent.slots
        if list(slots) == [0]:
            inputs = self.design.inputs(mode.predictors)
            third = self.likelihood.third_derivatives(inputs, mode.rows)
            if third is not None:
                return third * (variances[0, 0] / -2)
        gradient = np.zeros_like(mode.rows.gradient)
        for slot in slots:
            step = _DIFFERENCE_STEP * self.design.units[slot]
            weight_changes = self._moved_hessians(mode, slot, -step)[slots]
            weight_changes -= self._moved_hessians(mode, slot, step)[slots]
            for other, change in zip(slots, weight_changes, strict=True):
                gradient += change * (variances[slot, other] / (4 * step))
        return gradient

    def _moved_hessians(self, mode: Mode, slot: int, step: float) -> np.ndarray:
        """Return the rows' Hessians with one predictor moved by `step`."""
        predictors = mode.predictors.copy()
        predictors[slot] += step
        return self.derivatives(predictors).hessian

    def _fold_curvatures(self, mode: Mode) -> dict[int, float]:
        """Return each parameter's gradient over its distance from a fold, if that is positive."""
        structure = self.structure
        folds = dict.fromkeys(structure.folded.tolist(), 0.0)
        for index in structure.with_role("correlation").tolist():
            folds[index] = np.copysign(np.pi / 2, mode.working[index])

        curvatures = {}
        to_measure = {}
        for index, fold in folds.items():
            parameter = structure.parameters[index]
            distance = mode.working[index] - fold
            if abs(distance) > _DIFFERENCE_STEP * parameter.unit / 10:
                curvatures[index] = max(mode.gradient[index] / distance, 0)
            elif parameter.fixed is None:
                # Here the ratio is lost in rounding, and the direction would pass for a flat one.
                # So it is measured a little way off. The gradient is zero, so a slow search does
                # that only once.
                if self.is_slow and index in self._curvature_at_fold:
                    curvatures[index] = self._curvature_at_fold[index]
                else:
                    to_measure[index] = fold
        return curvatures | self._measured_at_folds(mode, to_measure)

    def _measured_at_folds(self, mode: Mode, folds: dict[int, float]) -> dict[int, float]:
        """Measure the curvature beside some folds. Those of different blocks move together."""
        column_of = self.blocks.packing.column_of
        curvatures: dict[int, float] = {}
        for column in np.unique(column_of[list(folds)]):
            indices = [index for index in folds if column_of[index] == column]
            steps = [_DIFFERENCE_STEP * self.structure.parameters[index].unit for index in indices]
            working = mode.working.copy()
            for index, step in zip(indices, steps, strict=True):
                working[index] = folds[index] + (step if folds[index] <= 0 else -step)
            moved = self.evaluate(working)
            if moved is not None:
                curvatures |= dict(zip(indices, abs(moved.gradient[indices]) / steps, strict=True))
        self._curvature_at_fold |= curvatures
        return curvatures


def _metric(structure: Structure) -> np.ndarray:
    metric = np.diag([parameter.unit**-2.0 for parameter in structure.parameters])
    for predictor in structure.predictors:
        if predictor.design is not None:
            scale = structure.weights.sum() * predictor.unit**2
            metric[predictor.columns, predictor.columns] = predictor.design.gram / scale
    return metric
